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
  table <- with_other_errors(x, vcov., df, ...)
  structure(coefficient_tests(x, table), class = c("ajl_coeftest", "coeftest"), method = "t test of coefficients",
            df = table$df, nobs = nobs(x), object = if (is.null(vcov.) && is.null(df)) x)
}

# lmtest's own method would take the first coefficients' degrees of freedom for all.
#' @export
confint.ajl_coeftest <- function(object, parm = NULL, level = 0.95, ...) {
  check_no_more(...)
  if (!is.null(attr(object, "object"))) return(coefci.ajl(attr(object, "object"), parm, level))
  margin <- stats::qt(1 - level_to_alpha(level) / 2, attr(object, "df")) * object[, 2]
  limits <- matrix(object[, 1] + c(-margin, margin), ncol = 2, dimnames = list(rownames(object), percents(level)))
  if (is.null(parm)) limits else limits[parm, , drop = FALSE]
}

#' @exportS3Method lmtest::coefci
coefci.ajl <- function(x, parm = NULL, level = 0.95, vcov. = NULL, df = NULL, ...) {
  limits <- if (is.null(parm)) confint(x, level = level) else confint(x, parm, level)
  tests <- coeftest.ajl(x, vcov., df, ...)
  if (is.null(vcov.) && is.null(df)) limits else confint(tests, rownames(limits), level)
}

# The coefficients under the caller's covariance or degrees of freedom. As in lmtest, 0 of those means a z test.
with_other_errors <- function(fit, vcov., df, ...) {
  table <- coefficient_table(fit)
  if (is.function(vcov.)) vcov. <- vcov.(fit, ...) else warn_of_unused(...)
  if (!is.null(vcov.)) {
    if (!identical(dim(vcov.), rep(nrow(table), 2))) refuse("vcov. must be a matrix laid out as vcov(fit).")
    table$std.error <- sqrt(diag(as.matrix(vcov.)))
    table$statistic <- table$estimate / table$std.error
  }
  if (!is.null(df)) table$df <- ifelse(df > 0, df, Inf)
  if (!is.null(vcov.) || !is.null(df)) table$p.value <- 2 * stats::pt(-abs(table$statistic), table$df)
  table
}

# Other packages take other errors under these names.
check_own_errors <- function(...) {
  if (any(grepl("^(vcov|white)", ...names()))) refuse(unsupported$sandwich$remedy)
}

warn_of_other_test <- function(test) {
  if (!identical(test, "F")) caution(paste(quoted(toString(test)), "is not used: the fit's own F test is given."))
}

#' @exportS3Method car::deltaMethod
deltaMethod.ajl <- function(object, g., vcov. = vcov(object), parameterNames = names(stacked_coef(object)), ...,
                            envir = parent.frame()) {
  if (is.function(vcov.)) vcov. <- vcov.(object)
  car::deltaMethod(stats::setNames(stacked_coef(object), parameterNames), g., vcov., ..., envir = envir)
}

#' @exportS3Method nlme::fixef
fixef.ajl <- function(object, ...) {
  coef(object, ...)
}

#' @exportS3Method car::linearHypothesis
linearHypothesis.ajl <- function(model, hypothesis.matrix, rhs = NULL, test = "F", ...) {
  check_own_errors(...)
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
