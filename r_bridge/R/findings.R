#' What a fit found
#'
#' @param fit A fit from [ajl()] or [ajl_regularized()]. `changepoints()` also takes a [bootstrap()].
#' @return `selected_terms()` gives the labels of the terms in the model, in formula order, without the intercept.
#'
#'   `changepoints()` gives a data frame with a row for each break, column and outcome: its `time`, midway between
#'   the visit times on either side, with a 95% interval (`lower`, `upper`), and the `jump` with its `se` and a
#'   `pvalue` adjusted for the search. The `kind` is `"jump"` or `"bend"`, and `change` is what the curve does
#'   between the visits on either side. `ajl_regularized()` leaves the interval and the p-value `NA`. For a bootstrap
#'   it gives the `time` and `jump` of each break in each `replicate`.
#'
#'   `hbic()` gives the high-dimensional BIC. Lower is better, among fits to the same rows and outcomes.
#'   `qic()` stands in for it where there is no likelihood.
#'
#'   `terms_by_outcome()` gives a data frame that tests each term of the model on each outcome alone. Its
#'   `qvalue` is Benjamini and Hochberg's adjustment over all those pairs, with the dropped candidates' counted too.
#' @examples
#' set.seed(1)
#' visits <- data.frame(id = rep(1:40, each = 10), week = 1:10, dose = rep(rnorm(40), each = 10), noise = rnorm(400))
#' visits$score <- 2 * visits$dose * (visits$week > 6) + rnorm(400)
#' fit <- ajl(score ~ tv(dose + noise), visits, time = "week", groups = "id")
#' selected_terms(fit)
#' changepoints(fit)
#' hbic(fit)
#' @export
selected_terms <- function(fit) {
  check_fit(fit)
  fit$selected_terms
}

#' @rdname selected_terms
#' @export
changepoints <- function(fit) {
  if (!inherits(fit, "ajl_bootstrap")) check_fit(fit)
  fit$changepoints
}

#' @rdname selected_terms
#' @export
hbic <- function(fit) {
  check_fit(fit)
  fit$statistics$hbic
}

#' @rdname selected_terms
#' @export
qic <- function(fit) {
  check_fit(fit)
  if (is.null(fit$statistics$qic)) NA_real_ else fit$statistics$qic
}

#' @rdname selected_terms
#' @export
terms_by_outcome <- function(fit) {
  check_fit(fit)
  ask(fit, "terms_by_outcome")
}

#' Coefficient curves with confidence bands
#'
#' Bands from a fit take its changepoints as given. Those from a [bootstrap()] are percentile bands over fits that each
#' repeat the whole search.
#'
#' @param fit A fit from [ajl()] or [ajl_regularized()], or its [bootstrap()].
#' @param term Labels of terms: by default the intercept and every selected term. A dropped term is 0 with no band.
#' @param times Times within the fitted range, of the time column's type. By default 101, evenly spaced.
#'   For [since()] they are times since the event, in days for dates.
#' @param alpha One minus the level.
#' @param simultaneous Whether to cover each whole curve, rather than each point.
#' @param derivative 1 for each curve's rate of change, apart from its jumps and the shocks of single visits.
#' @param part `"cycle"` or `"trend"`, for one part of a curve with a `period`.
#' @return A data frame with `term`, `column`, `outcome`, `time`, `estimate`, `se`, `lower` and `upper`.
#'   `estimate` is the curve that `predict()` uses, and the band is about it. Beside dates, the days since an event
#'   are in a column `since`.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ tv(edema), survival::pbcseq, time = "day", groups = "id")
#' conf_band(fit, "edema", times = c(0, 365, 730), simultaneous = TRUE)
#' @export
conf_band <- function(fit, term = NULL, times = NULL, alpha = 0.05, simultaneous = FALSE, derivative = 0,
                      part = NULL) {
  if (!inherits(fit, "ajl_bootstrap")) {
    if (!is_pooled(fit)) check_fit(fit)
  } else if (!is_living(fit)) {
    refuse("A saved bootstrap does not hold its curves. Run bootstrap() again, and save what conf_band() returns.")
  }
  check_flag(simultaneous, "simultaneous")
  options <- list(term = term, times = times, alpha = alpha, simultaneous = simultaneous, derivative = derivative,
                  part = part)
  if (is_pooled(fit)) check_pointwise(simultaneous)
  ask(fit, "conf_band", if (is_pooled(fit)) options[names(options) != "simultaneous"] else options)
}

#' An effect at a time, or its change between two
#'
#' emmeans has a function of this name. Each hands the other's objects over, so either package may be attached last.
#'
#' @param fit A fit from [ajl()] or [ajl_regularized()].
#' @param columns The name of one column of the model, or weights named by columns, as in
#'   `c("arm[T.B]" = 1, "arm[T.C]" = -1)`.
#' @param at,minus Each a time, or `c(start, end)` to average over. The result is the value at `at` less that at
#'   `minus`.
#' @param alpha One minus the level of `lower` and `upper`.
#' @param ... For emmeans.
#' @return A data frame with a row an outcome: `outcome`, `estimate`, `se`, `lower`, `upper` and `pvalue`.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ tv(trt, select = FALSE, shape = "linear"), survival::pbcseq,
#'            time = "day", groups = "id")
#' contrast(fit, "trt", at = 730, minus = 0)
#' @export
contrast <- function(fit, columns, at, minus = NULL, alpha = 0.05, ...) {
  is_for_emmeans <- if (missing(fit)) "object" %in% ...names() else inherits(fit, c("emmGrid", "emm_list"))
  if (is_for_emmeans) {
    call <- sys.call()
    call[[1]] <- quote(emmeans::contrast)
    return(eval.parent(call))
  }
  if (!is_pooled(fit)) check_fit(fit)
  check_no_more(...)
  weights <- read_weights(columns)
  ask(fit, "contrast", list(at = at, minus = minus, alpha = alpha), list(columns = names(weights), weights = weights))
}

read_weights <- function(columns) {
  if (is.character(columns) && length(columns) == 1) columns <- stats::setNames(1, columns)
  if (is.list(columns) && all(lengths(columns) == 1)) columns <- unlist(columns)
  if (!is.numeric(columns) || is.null(names(columns)) || anyDuplicated(names(columns)) || !all(is.finite(columns))) {
    refuse("columns must be one column's name, or finite weights with distinct names, as in c(a = 1, b = -1).")
  }
  columns
}
