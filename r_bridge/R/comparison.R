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
#'   several, it gives their criteria and, where one fit is nested in the next or in the one before, the Wald test of
#'   the difference. A spline is not tested against another shape of the same term. Tests are conditional on the
#'   selection. The test of a term does not invert the sandwich, so with few subjects it differs from a Wald test.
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
  table[vapply(fits, is_partial_view, NA), c("llf", "aic", "bic", "hbic", "qic")] <- NA_real_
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
  if (!all(vapply(fits, function(fit) setequal(outcomes_of(fit), outcomes_of(object)), NA))) {
    refuse("The fits must show the same outcomes. Take the same one_outcome() of each.")
  }
  tests <- lapply(seq_along(fits), function(i) if (i == 1) no_test else test_of_nested(fits[[i - 1]], fits[[i]]))
  table <- cbind(stats::setNames(criteria[c("df_model", "aic", "bic", "qic")], c("Parameters", "AIC", "BIC", "QIC")),
                 do.call(rbind, lapply(tests, f_columns)))
  untested <- which(is.na(table$Df))[-1]
  as_anova(table, c(
    "Wald tests of nested fits\n", paste0("Model ", seq_along(fits), ": ", vapply(fits, terms_with_shapes, "")),
    sprintf("Models %d and %d have no test: they are the same, not nested, or differ in a spline.", untested - 1L,
            untested)
  ))
}

terms_with_shapes <- function(fit) {
  terms <- fit$term_table[fit$term_table$selected, ]
  paste0(terms$term, " (", terms$shape, ")", collapse = " + ")
}

anova_of_terms <- function(fit) {
  terms <- if (is_partial_view(fit)) terms_by_outcome(fit) else fit$term_table[fit$term_table$selected, ]
  terms <- terms[terms$term != "Intercept", ]
  table <- data.frame(terms$statistic, terms$pvalue, row.names = terms$term)
  as_anova(stats::setNames(table, c("F", "Pr(>F)")), paste0("Tests of no effect on ", toString(outcomes_of(fit)), "\n"))
}

no_test <- list(df_num = NA, df_denom = NA, F = NA, pvalue = NA)

test_of_nested <- function(first, second) {
  fits <- list(first, second)
  sizes <- vapply(fits, function(fit) length(unique(coefficient_table(fit)$term)), 0L)
  larger <- which.max(sizes)
  found <- ask(fits[[larger]], "restrictions", list(smaller = token_of(fits[[3 - larger]])))
  if (!length(found)) return(no_test)
  combinations <- kronecker(diag(length(outcomes_of(first))), matrix(found, ncol = sizes[larger]))
  wald_test(fits[[larger]], combinations, numeric(nrow(combinations)))
}

f_columns <- function(test) {
  stats::setNames(as.data.frame(test[c("df_num", "df_denom", "F", "pvalue")]), c("Df", "Res.Df", "F", "Pr(>F)"))
}

as_anova <- function(table, heading) {
  structure(table, heading = heading, class = c("anova", "data.frame"))
}
