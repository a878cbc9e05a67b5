#' One outcome of a fit
#'
#' A view whose `coef()`, `fitted()`, `residuals()` and `predict()` are vectors, as those of a fit of one outcome are.
#' Its tables have that outcome's rows, and its coefficients are named without the outcome. Nothing is fitted again.
#'
#' @param fit A fit from [ajl()] or [ajl_regularized()].
#' @param outcome An outcome's label. It may be left out where there is one.
#' @return An object for the same functions as `fit`. The likelihood and the criteria belong to all outcomes together,
#'   so a view of one among several has `NA` for them. `nobs()` and the tests of terms remain the whole fit's.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ sex + trt, survival::pbcseq, time = day, groups = id)
#' coef(one_outcome(fit, "albumin"))
#' @export
one_outcome <- function(fit, outcome = NULL) {
  check_fit(fit)
  known <- outcomes_of(fit)
  if (is.null(outcome) && length(known) == 1) outcome <- known
  fit$only <- check_choice(if (is.character(outcome)) as_utf8(outcome), "outcome", known)
  fit$changepoints <- own_outcomes(fit, fit$changepoints)
  if (length(known) > 1) fit$statistics[c("llf", "aic", "bic", "hbic", "qic")] <- NA_real_
  structure(fit, class = c("ajl_outcome", "ajl"))
}

outcomes_of <- function(fit) {
  if (is.null(fit[["only"]])) fit$outcomes else fit$only
}

is_partial_view <- function(fit) {
  length(outcomes_of(fit)) < length(fit$outcomes)
}

# Of an answer about all outcomes, the rows that a view has.
own_outcomes <- function(fit, answer) {
  if (is.null(fit[["only"]]) || !is.data.frame(answer) || !is.character(answer[["outcome"]])) return(answer)
  answer <- answer[answer$outcome == fit$only, , drop = FALSE]
  row.names(answer) <- NULL
  answer
}

# Which of `size` coefficients, outcome after outcome, a view has.
own_columns <- function(fit, size) {
  rep(fit$outcomes %in% outcomes_of(fit), each = size / length(fit$outcomes))
}

has_one_outcome <- function(fit) {
  length(outcomes_of(fit)) == 1
}

# A frame with a column for each outcome is a named vector where there is one.
by_outcome <- function(fit, table) {
  if (has_one_outcome(fit)) stats::setNames(table[[outcomes_of(fit)]], row.names(table)) else table
}
