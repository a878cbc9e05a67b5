#' One outcome of a fit
#'
#' A view whose `coef()`, `fitted()`, `residuals()` and `predict()` are vectors, as other packages expect of a model.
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

as_named_vector <- function(table, outcome) {
  stats::setNames(table[[outcome]], row.names(table))
}

#' @export
coef.ajl_outcome <- function(object, ..., complete = TRUE) {
  warn_of_unused(...)
  stacked_coef(object)
}

#' @export
predict.ajl_outcome <- function(object, ...) {
  result <- NextMethod()
  if (is.character(result[["outcome"]])) result else as_named_vector(result, object$only)
}

#' @export
residuals.ajl_outcome <- function(object, ...) {
  as_named_vector(NextMethod(), object$only)
}
