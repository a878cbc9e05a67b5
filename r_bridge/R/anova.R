#' Test terms, and nested fits
#'
#' Tests are conditional on the selection.
#'
#' @section One fit:
#' `anova()` tests that each term has no effect on any outcome at any time. That test does not invert the sandwich, so
#' with few subjects it differs from a Wald test. A term with interactions gets Wald's test of type III, whatever the
#' contrasts: the other factors in them are averaged over with equal weights, and the other numbers are at 0. If any of
#' those curves was searched for, they are averaged over time too. `car::Anova()` gives type II or III.
#'
#' `drop1()` has the tests of the terms that no interaction contains, with the deviance of a new fit to the same rows
#' without each, and its AIC if it has the same structure of covariance.
#'
#' @section Several fits:
#' `anova()` and `lmtest::waldtest()` give their criteria and, where one fit is nested in the next or in the one before,
#' the Wald test of the difference. A spline is not tested against another shape of the same term.
#' `lmtest::lrtest()` needs nested Gaussian fits with the same structure of covariance, and takes that for the truth.
#'
#' @param object A fit from [ajl()] or [ajl_regularized()].
#' @param ... For `anova()`, further fits of the same rows and outcomes.
#' @param scope The terms to drop, as labels or a formula.
#' @param data As in [predict.ajl()].
#' @param test The test is always the fit's own F.
#' @return A table of class `anova`.
#' @examples
#' smaller <- ajl(weight ~ tv(1, shape = "linear"), ChickWeight, time = Time, groups = Chick)
#' larger <- update(smaller, . ~ . + tv(Diet, shape = "linear", select = FALSE))
#' anova(larger)
#' drop1(larger)
#' anova(smaller, larger)
#' @importFrom stats anova drop1
#' @export
anova.ajl <- function(object, ...) {
  is_fit <- vapply(list(...), inherits, NA, "ajl")
  if (any(vapply(list(...)[!is_fit], is.object, NA))) refuse("Compare only fits from ajl(). Fit the other with it too.")
  do.call(check_own_errors, list(...)[!is_fit])
  do.call(warn_of_unused, list(...)[!is_fit])
  fits <- c(list(object), unname(list(...)[is_fit]))
  if (length(fits) == 1) return(anova_of_terms(object, "III"))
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

anova_of_terms <- function(fit, type) {
  terms <- if (is_partial_view(fit)) terms_by_outcome(fit) else fit$term_table[fit$term_table$selected, ]
  terms <- terms[terms$term != "Intercept", ]
  # A fit from the first release has no degrees of freedom.
  terms[setdiff(c("df_num", "df_denom"), names(terms))] <- rep(NA_real_, nrow(terms))
  table <- f_columns(c(terms, list(F = terms$statistic)))
  row.names(table) <- terms$term
  margins <- ask(fit, "margins")
  for (label in names(margins)) {
    table[match(label, terms$term), ] <- f_columns(test_of_margin(fit, margins[[label]], type))
  }
  as_anova(table, paste0("Tests of no effect on ", toString(outcomes_of(fit)),
                         if (length(margins)) paste(", of type", type), "\n"))
}

# Type II takes the part of a term's estimates that does not correlate with its interactions' (Fox and Weisberg).
test_of_margin <- function(fit, hypotheses, type) {
  parts <- lapply(hypotheses, for_each_outcome, fit = fit)
  combinations <- parts$averaged
  if (type == "II") {
    covariance <- vcov(fit)
    shared <- parts$interactions %*% replace(covariance, is.na(covariance), 0)
    slopes <- solve(tcrossprod(shared, parts$interactions), tcrossprod(shared, parts$own))
    combinations <- parts$own - crossprod(slopes, parts$interactions)
  }
  wald_test(fit, combinations, numeric(nrow(combinations)))
}

# From a matrix for one outcome's coefficients, by column.
for_each_outcome <- function(values, fit) {
  n_outcomes <- length(outcomes_of(fit))
  kronecker(diag(n_outcomes), matrix(values, ncol = nrow(coefficient_table(fit)) / n_outcomes))
}

no_test <- list(df_num = NA, df_denom = NA, F = NA, pvalue = NA)

# The `larger` of two fits, and the `combinations` of its coefficients that are 0 in the other. NULL if there are none.
nesting <- function(fits) {
  larger <- which.max(vapply(fits, function(fit) length(unique(coefficient_table(fit)$term)), 0L))
  found <- ask(fits[[larger]], "restrictions", list(smaller = token_of(fits[[3 - larger]])))
  if (length(found)) list(larger = larger, combinations = for_each_outcome(found, fits[[larger]]))
}

test_of_nested <- function(first, second) {
  fits <- list(first, second)
  found <- nesting(fits)
  if (is.null(found)) return(no_test)
  wald_test(fits[[found$larger]], found$combinations, numeric(nrow(found$combinations)))
}

#' @rdname anova.ajl
#' @export
drop1.ajl <- function(object, scope, test = "F", ..., data = NULL) {
  warn_of_unused(...)
  if (!identical(test, "none")) warn_of_other_test(test)
  object <- with_data(object, data)
  labels <- object$selected_terms
  written <- attr(terms(object), "term.labels")
  asked <- if (missing(scope)) stats::drop.scope(terms(object)) else labels_in(scope, terms(object))
  dropped <- labels[written %in% asked | labels %in% asked]
  if (length(dropped) < length(unique(asked))) refuse("scope must name terms of the model. See selected_terms().")
  criteria <- vapply(lapply(dropped, without_term, fit = object), function(fit) {
    c(sum(deviance(fit)), if (have_one_covariance(list(object, fit))) stats::AIC(fit) else NA)
  }, numeric(2))
  tests <- rbind(f_columns(no_test), anova(object)[dropped, ])
  table <- data.frame(tests[1:2], rbind(c(sum(deviance(object)), stats::AIC(object)), t(criteria)), tests[3:4],
                      row.names = c("<none>", dropped))
  as_anova(stats::setNames(table, c("Df", "Res.Df", "Deviance", "AIC", "F value", "Pr(>F)")), "Single term deletions\n")
}

labels_in <- function(scope, formula) {
  if (is.character(scope)) return(scope)
  pieces <- lapply(split_sum(scope[[length(scope)]])$pieces, function(x) if (is_call_to(x, "tv")) x[[2]] else x)
  scope[[length(scope)]] <- join_sum(pieces, split_sum(scope[[length(scope)]])$added)
  attr(terms(stats::update.formula(formula, scope)), "term.labels")
}

# Fitted again to the same rows of the fit's own tables.
without_term <- function(fit, label) {
  is_used <- used_rows(fit)
  if (is.null(fit[["study"]])) refuse("This fit was made in Python or by an earlier version. Use anova().")
  study <- fit$study
  study$formula[[3]] <- call("-", study$formula[[3]], term_code(label, fit))
  study$subset <- NULL
  tables <- list(data = own_data(fit)[is_used, , drop = FALSE], baseline = own_tables(fit)$baseline)
  smaller <- new_fit(suppressWarnings(classes = "ajlstat_warning", send_study(study, tables)$answer), tables)
  if (is.null(fit[["only"]])) smaller else one_outcome(smaller, fit$only)
}

# nolint start: object_name_linter.

#' @exportS3Method car::Anova
Anova.ajl <- function(mod, type = "II", test.statistic = "F", ...) {
  check_own_errors(...)
  warn_of_unused(...)
  warn_of_other_test(test.statistic)
  types <- c("2" = "II", "3" = "III", II = "II", III = "III")
  anova_of_terms(mod, types[[check_choice(as.character(type), "type", names(types))]])
}

#' @exportS3Method lmtest::waldtest
waldtest.ajl <- function(object, ..., test = "F") {
  if (!any(vapply(list(...), inherits, NA, "ajl"))) refuse("waldtest() needs two fits. Make the other with update().")
  warn_of_other_test(test)
  anova(object, ...)
}

#' @exportS3Method lmtest::lrtest
lrtest.ajl <- function(object, ...) {
  fits <- list(object, ...)
  if (length(fits) < 2 || !all(vapply(fits, inherits, NA, "ajl"))) {
    refuse("lrtest() needs two fits from ajl(). Make the other with update().")
  }
  criteria <- do.call(compare, unname(fits))
  if (anyNA(criteria$llf) || any(vapply(fits, later_field, "", "method") != "default")) {
    refuse("Only a whole Gaussian fit by ajl() and least squares has a likelihood to test. Use anova().")
  }
  df <- c(NA, vapply(seq_along(fits)[-1], function(i) added_coefficients(fits[c(i - 1, i)]), 0))
  statistic <- pmax(2 * c(NA, diff(criteria$llf)) * sign(df), 0)
  table <- data.frame(criteria$df_model[1] + cumsum(c(0, df[-1])), criteria$llf, df, statistic,
                      stats::pchisq(statistic, abs(df), lower.tail = FALSE))
  as_anova(stats::setNames(table, c("#Df", "LogLik", "Df", "Chisq", "Pr(>Chisq)")), c(
    "Likelihood ratio test\n", paste0("Model ", seq_along(fits), ": ", vapply(fits, terms_with_shapes, ""))
  ))
}
# nolint end

# Whether each outcome's covariance has the same parameters in both.
have_one_covariance <- function(fits) {
  forms <- lapply(fits, function(fit) {
    each <- ask(fit, "later_fields")$working_covariance$by_outcome
    list(each$structure, unname(is.na(each)))
  })
  identical(forms[[1]], forms[[2]])
}

added_coefficients <- function(fits) {
  found <- nesting(fits)
  if (is.null(found) || !have_one_covariance(fits)) {
    refuse("These fits are not nested: they differ in their other curves or their covariance, or not at all. Test the ",
           "term with anova() of the larger, or give both the same shapes and cov_struct.")
  }
  nrow(found$combinations) * if (found$larger == 2) 1 else -1
}

f_columns <- function(test) {
  stats::setNames(as.data.frame(test[c("df_num", "df_denom", "F", "pvalue")]), c("Df", "Res.Df", "F", "Pr(>F)"))
}

as_anova <- function(table, heading) {
  structure(table, heading = heading, class = c("anova", "data.frame"))
}
