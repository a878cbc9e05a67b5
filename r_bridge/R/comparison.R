#' Compare fits, and test their terms
#'
#' @param fit,object A fit from [ajl()] or [ajl_regularized()].
#' @param folds The number of folds of whole subjects. Each is predicted from a new fit, selection included.
#' @param seed,n_jobs,data As in [bootstrap()].
#' @param ... Fits of the same rows and outcomes.
#' @return `cross_validate()` gives a data frame of the prediction error of each outcome, and `compare()` one of each
#'   fit's criteria.
#'
#'   `anova()` of one fit gives the test that each term in the model has no effect on any outcome at any time. Of
#'   several, it gives their criteria and, where the coefficients of one fit are among those of the next or of the one
#'   before, the Wald test of the others. Tests are conditional on the selection. The test of a term does not invert
#'   the sandwich, so with few subjects it differs from a Wald test.
#' @examples
#' smaller <- ajl(weight ~ tv(1, shape = "linear"), ChickWeight, time = Time, groups = Chick)
#' larger <- update(smaller, . ~ . + tv(Diet, shape = "linear", select = FALSE))
#' anova(larger)
#' anova(smaller, larger)
#' compare(smaller, larger)
#' cross_validate(larger)
#' @export
compare <- function(...) {
  fits <- list(...)
  lapply(fits, check_fit)
  table <- call_python("compare", payload = list(tokens = vapply(fits, token_of, "", USE.NAMES = FALSE)))
  if (all(nzchar(argument_names(fits))) && !anyDuplicated(names(fits))) row.names(table) <- names(fits)
  table
}

#' @rdname compare
#' @export
cross_validate <- function(fit, folds = 5, seed = 0, n_jobs = NULL, data = NULL) {
  check_fit(fit)
  fit <- with_data(fit, data)
  ask(fit, "cross_validate", list(folds = folds, seed = seed, n_jobs = n_jobs))
}

#' @rdname compare
#' @importFrom stats anova
#' @export
anova.ajl <- function(object, ...) {
  is_fit <- vapply(list(...), inherits, NA, "ajl")
  do.call(warn_of_unused, list(...)[!is_fit])
  fits <- c(list(object), unname(list(...)[is_fit]))
  if (length(fits) == 1) return(anova_of_terms(object))
  criteria <- do.call(compare, fits)
  tests <- lapply(seq_along(fits), function(i) if (i == 1) no_test else test_of_nested(fits[[i - 1]], fits[[i]]))
  table <- cbind(stats::setNames(criteria[c("df_model", "aic", "bic", "qic")], c("Parameters", "AIC", "BIC", "QIC")),
                 do.call(rbind, lapply(tests, f_columns)))
  as_anova(table, c("Wald tests of nested fits\n", paste0("Model ", seq_along(fits), ": ", criteria$terms)))
}

anova_of_terms <- function(fit) {
  is_view <- length(outcomes_of(fit)) < length(fit$outcomes)
  terms <- if (is_view) terms_by_outcome(fit) else fit$term_table[fit$term_table$selected, ]
  terms <- terms[terms$term != "Intercept", ]
  table <- data.frame(terms$statistic, terms$pvalue, row.names = terms$term)
  as_anova(stats::setNames(table, c("F", "Pr(>F)")), paste0("Tests of no effect on ", toString(outcomes_of(fit)), "\n"))
}

no_test <- list(df_num = NA, df_denom = NA, F = NA, pvalue = NA)

test_of_nested <- function(first, second) {
  names <- lapply(list(first, second), function(fit) names(stacked_coef(fit)))
  larger <- which.max(lengths(names))
  is_added <- !names[[larger]] %in% names[[3 - larger]]
  if (!any(is_added) || !all(names[[3 - larger]] %in% names[[larger]])) return(no_test)
  wald_test(list(first, second)[[larger]], diag(length(is_added))[is_added, , drop = FALSE], numeric(sum(is_added)))
}

f_columns <- function(test) {
  stats::setNames(as.data.frame(test[c("df_num", "df_denom", "F", "pvalue")]), c("Df", "Res.Df", "F", "Pr(>F)"))
}

as_anova <- function(table, heading) {
  structure(table, heading = heading, class = c("anova", "data.frame"))
}
