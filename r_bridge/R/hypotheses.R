# Tests of coefficients through lmtest, car and multcomp, on the fit's own degrees of freedom.

# Combinations of a view's coefficients, as Python takes them: by column, among those of all outcomes.
among_all <- function(fit, combinations, size = length(stacked_coef(fit))) {
  if (!is.numeric(combinations) || ncol(combinations) != size || !all(is.finite(combinations))) {
    refuse("A hypothesis needs one finite number for each of the ", size, " coefficients, in the order of vcov().")
  }
  own <- own_columns(fit, size / length(outcomes_of(fit)) * length(fit$outcomes))
  whole <- matrix(0, nrow(combinations), length(own))
  whole[, own] <- combinations
  as.vector(whole)
}

wald_test <- function(fit, combinations, constants) {
  ask(fit, "wald", payload = list(matrix = among_all(fit, combinations), constants = constants))
}

# nolint start: object_name_linter.

#' @exportS3Method lmtest::coeftest
coeftest.ajl <- function(x, vcov. = NULL, df = NULL, ...) {
  warn_of_other_errors(vcov., df)
  warn_of_unused(...)
  table <- coefficient_table(x)
  tests <- as.matrix(table[c("estimate", "std.error", "statistic", "p.value")])
  dimnames(tests) <- list(stacked_names(x, table), c("Estimate", "Std. Error", "t value", "Pr(>|t|)"))
  structure(tests, class = c("ajl_coeftest", "coeftest"), method = "t test of coefficients", df = table$df,
            nobs = nobs(x), object = x)
}

# lmtest's own method would take the first coefficients' degrees of freedom for all.
#' @export
confint.ajl_coeftest <- function(object, parm = NULL, level = 0.95, ...) {
  coefci.ajl(attr(object, "object"), parm, level, ...)
}

#' @exportS3Method lmtest::waldtest
waldtest.ajl <- function(object, ..., test = "F") {
  if (!any(vapply(list(...), inherits, NA, "ajl"))) refuse("waldtest() needs two fits. Make the other with update().")
  warn_of_other_test(test)
  anova(object, ...)
}

#' @exportS3Method lmtest::coefci
coefci.ajl <- function(x, parm = NULL, level = 0.95, vcov. = NULL, df = NULL, ...) {
  warn_of_other_errors(vcov., df)
  warn_of_unused(...)
  if (is.null(parm)) confint(x, level = level) else confint(x, parm, level)
}

warn_of_other_errors <- function(vcov., df) {
  if (!is.null(vcov.) || !is.null(df)) {
    caution("vcov. and df are not used: the errors are the fit's own. For others, use update(fit, cov_type = ...).")
  }
}

warn_of_other_test <- function(test) {
  if (!identical(test, "F")) caution(paste(quoted(toString(test)), "is not used: the fit's own F test is given."))
}

#' @exportS3Method car::Anova
Anova.ajl <- function(mod, type = "III", test.statistic = "F", ...) {
  warn_of_unused(...)
  warn_of_other_test(test.statistic)
  is_third <- !missing(type) && toString(type) %in% c("III", "3")
  if (!is_third && any(attr(terms(mod), "order") > 1)) {
    caution("These tests are of type III: each term is tested with all others in the model, its interactions too.")
  }
  anova(mod)
}

#' @exportS3Method car::linearHypothesis
linearHypothesis.ajl <- function(model, hypothesis.matrix, rhs = NULL, test = "F", ...) {
  warn_of_unused(...)
  warn_of_other_test(test)
  names <- names(stacked_coef(model))
  if (is.character(hypothesis.matrix)) {
    read <- rbind(car::makeHypothesis(names, hypothesis.matrix, rhs))
    hypothesis.matrix <- read[, seq_along(names), drop = FALSE]
    rhs <- read[, ncol(read)]
  }
  combinations <- rbind(hypothesis.matrix)
  if (is.null(rhs)) rhs <- numeric(nrow(combinations))
  if (!is.numeric(rhs) || length(rhs) != nrow(combinations)) refuse("rhs must have a number for each hypothesis.")
  # As in car's own tables, the second row is the fit, and the first the restricted model.
  table <- rbind(f_columns(no_test), f_columns(wald_test(model, combinations, rhs)))[c(2, 1, 3, 4)]
  as_anova(table, c("Linear hypothesis test\n\nHypothesis:", car::printHypothesis(combinations, rhs, names), ""))
}

# multcomp takes one whole number of degrees of freedom, so it gets the least of the hypotheses', rounded down. It does
# not pass them on, but glht() has them as `linfct`.
#' @exportS3Method multcomp::modelparm
modelparm.ajl <- function(model, coef. = stacked_coef, vcov. = vcov, df = NULL, ...) {
  linfct <- get0("linfct", parent.frame(), inherits = FALSE)
  if (is.null(df) && is.matrix(linfct)) {
    each <- ask(model, "dof", list(for_means = FALSE), list(matrix = among_all(model, linfct)))
    df <- max(1, floor(min(each) + 1e-8))
  }
  utils::getS3method("modelparm", "default", envir = asNamespace("multcomp"))(model, coef., vcov., df, ...)
}
# nolint end
