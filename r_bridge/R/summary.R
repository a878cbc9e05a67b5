#' Summarise a fit
#'
#' @param object A fit from [ajl()] or [ajl_regularized()].
#' @param digits,width The fewest significant digits of an estimate, and the columns that a line may take.
#' @param ... Not used.
#' @return A list that prints as the Python summary, whose tables are cut to fit a screen or two. It has them whole:
#'
#' * `terms`: every term, with `selected`, `shape`, `n_params`, the F `statistic` and `pvalue` for no effect on any
#'   outcome at any time, `pvalue_varying` for an effect that is constant in time, and a candidate's `probability`.
#' * `params`: the coefficients, as [tidy.ajl()] gives them. `coef(summary(fit))` has them as for [glm()].
#' * `changepoints`, and `rsquared` by outcome.
#' * `working_covariance`: the covariance between `outcomes`; each one's structure and parameters, `by_outcome`; the
#'   matrix of each that is unstructured, `by_visit`; and the correlations of their subjects' levels and slopes,
#'   `between_outcomes`.
#' * `tuning`: the chosen lambdas, the adaptive `weights` and the `grid` of the criterion.
#' * `fit_history`: the moves of the search, each with its `round`, `term` and `objective`.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ sex + tv(edema), survival::pbcseq, time = "day", groups = "id")
#' summary(fit)
#' summary(fit)$terms
#' @export
summary.ajl <- function(object, ..., digits = max(3, getOption("digits") - 3), width = getOption("width")) {
  check_no_more(...)
  check_page(digits, width)
  text <- ask(object, "summary", list(outcome = object[["only"]], width = width, digits = digits))
  outcomes <- object$outcomes
  working <- object$working_covariance
  if (is.null(working$by_outcome)) working <- ask(object, "later_fields")$working_covariance
  between <- working[["between_outcomes"]]
  if (!is.null(between)) between <- structure(as.matrix(between), dimnames = list(names(between), names(between)))
  working <- c(working[c("outcomes", "by_outcome", "by_visit")], list(between_outcomes = between))
  working$outcomes <- matrix(working$outcomes, length(outcomes), dimnames = list(outcomes, outcomes))
  structure(class = "summary.ajl", list(
    text = text, terms = object$term_table, params = coefficient_table(object),
    changepoints = object$changepoints, rsquared = stats::setNames(object$rsquared, outcomes)[outcomes_of(object)],
    working_covariance = working, tuning = object$tuning, fit_history = object[["fit_history"]],
    coefficients = coefficient_tests(object)
  ))
}

#' @export
print.summary.ajl <- function(x, ...) {
  if (...length()) caution("A summary is already text. Give digits or width to summary(), not to print().")
  writeLines(x$text)
  invisible(x)
}

#' @export
print.ajl <- function(x, ...) {
  count <- function(n) format(n, big.mark = ",")
  terms <- x$term_table[-1, ]
  kept <- paste0(terms$term, " (", terms$shape, ")")[terms$selected]
  if (length(kept) > 20) kept <- c(kept[1:20], paste("and", count(length(kept) - 20), "more"))
  writeLines(strwrap(exdent = 2, c(
    paste("AJL fit:", toString(x$formula_text, width = 200)),
    if (!is.null(x[["only"]])) paste0("Outcome: ", x$only, "."),
    paste0("Rows: ", count(x$statistics$nobs), ". Subjects: ", count(x$statistics$n_groups), "."),
    paste0("Terms kept, ", count(sum(terms$selected)), " of ", count(nrow(terms)), if (length(kept)) ": ",
           toString(kept), "."),
    paste0("Changepoints: ", nrow(unique(x$changepoints[c("term", "time")])), "."),
    if (!x$statistics$converged) "The fit did not converge, so its numbers may be off."
  )))
  invisible(x)
}

check_page <- function(digits, width) {
  for (size in list(digits, width)) {
    if (!is.numeric(size) || length(size) != 1 || !isTRUE(size >= 1 && size %% 1 == 0)) {
      refuse("digits and width must each be one whole number, 1 or more.")
    }
  }
}
