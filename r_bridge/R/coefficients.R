#' Coefficients and likelihood of a fit
#'
#' A constant effect, or a searched curve's mean, has its column's name. The others describe a curve, which
#' [conf_band()] and [contrast()] show more readably. Errors and intervals take the listed changepoints as given.
#'
#' @param object A fit from [ajl()] or [ajl_regularized()].
#' @param parm Rows to keep: positions, names such as `"albumin:trt"`, or a coefficient's name for all outcomes.
#' @param level The confidence level.
#' @param complete As in [stats::vcov()]. No coefficient is `NA`, so it changes nothing.
#' @param data As in [predict.ajl()].
#' @param ... Not used.
#' @return With one outcome, `coef()` is a vector. With several it is a matrix of coefficients by outcomes, as for a
#'   multivariate `lm()`, and the rows of `vcov()` and `confint()` are named `outcome:coefficient`. `family()` and
#'   `deviance()` are as for [glm()], with one for each of several outcomes.
#'   `nobs()` counts the rows used. `logLik()` is Gaussian under the
#'   working covariance, and `NA` under Huber's loss; `AIC()` and `BIC()` work through it. `sigma()` is each
#'   outcome's error standard deviation. `df.residual()` is one less than the number of subjects or clusters, which is
#'   what mice pools on; each test has [degrees of freedom of its own][tidy.ajl].
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ sex + trt, survival::pbcseq, time = "day", groups = "id")
#' coef(fit)
#' confint(fit, "trt")
#' sqrt(diag(vcov(fit)))
#' c(nobs(fit), logLik(fit), AIC(fit))
#' @importFrom stats coef vcov confint nobs logLik sigma df.residual family deviance
#' @export
coef.ajl <- function(object, ..., complete = TRUE) {
  warn_of_unused(...)
  if (has_one_outcome(object)) return(stacked_coef(object))
  table <- coefficient_table(object)
  matrix(table$estimate, ncol = length(object$outcomes),
         dimnames = list(table$term[table$outcome == object$outcomes[1]], object$outcomes))
}

#' @rdname coef.ajl
#' @export
vcov.ajl <- function(object, ..., complete = TRUE) {
  warn_of_unused(...)
  check_not_pooled_by_name(object)
  names <- names(stacked_coef(object))
  values <- ask(object, "vcov")
  own <- own_columns(object, sqrt(length(values)))
  structure(matrix(values, length(own), byrow = TRUE)[own, own, drop = FALSE], dimnames = list(names, names))
}

#' @rdname coef.ajl
#' @export
confint.ajl <- function(object, parm, level = 0.95, ...) {
  check_no_more(...)
  table <- coefficient_table(object, level)
  names <- stacked_names(object, table)
  limits <- matrix(c(table$conf.low, table$conf.high), ncol = 2, dimnames = list(names, percents(level)))
  if (missing(parm)) return(limits)
  if (is.character(parm)) {
    parm <- unlist(lapply(as_utf8(parm), function(name) {
      rows <- which(names == name | table$term == name)
      if (!length(rows)) refuse("The model has no coefficient ", quoted(name), ". See the row names of coef().")
      rows
    }))
  }
  limits[parm, , drop = FALSE]
}

#' @rdname coef.ajl
#' @export
nobs.ajl <- function(object, ...) {
  object$statistics$nobs
}

#' @rdname coef.ajl
#' @export
logLik.ajl <- function(object, ...) {
  warn_of_unused(...)
  structure(object$statistics$llf, df = object$statistics$df_model, nobs = nobs(object), class = "logLik")
}

#' @rdname coef.ajl
#' @export
sigma.ajl <- function(object, ...) {
  warn_of_unused(...)
  stats::setNames(later_field(object, "sigma"), object$outcomes)[outcomes_of(object)]
}

#' @rdname coef.ajl
#' @export
df.residual.ajl <- function(object, ...) {
  warn_of_unused(...)
  later_field(object, "df_residual")
}

#' @rdname coef.ajl
#' @export
deviance.ajl <- function(object, ..., data = NULL) {
  warn_of_unused(...)
  colSums(as.matrix(residuals(object, type = "deviance", data = data))^2, na.rm = TRUE)
}

#' @rdname coef.ajl
#' @export
family.ajl <- function(object, ...) {
  warn_of_unused(...)
  parts <- lapply(c("families", "links", "family_parameters"), later_field, fit = object)
  families <- stats::setNames(do.call(Map, c(as_family, parts)), object$outcomes)[outcomes_of(object)]
  if (has_one_outcome(object)) families[[1]] else families
}

as_family <- function(name, link, parameter) {
  link <- link_named(link)
  if (name == "negative binomial") return(MASS::negative.binomial(1 / parameter, link))
  if (name == "tweedie") return(mgcv::Tweedie(parameter, link))
  getExportedValue("stats", switch(name, gamma = "Gamma", chartr(" ", ".", name)))(link)
}

link_named <- function(name) {
  if (name != "loglog") return(stats::make.link(sub("cauchy", "cauchit", name)))
  structure(class = "link-glm", list(
    linkfun = function(mu) -log(-log(mu)), linkinv = function(eta) exp(-exp(-eta)),
    mu.eta = function(eta) exp(-eta - exp(-eta)), valideta = function(eta) TRUE, name = name
  ))
}

percents <- function(level) {
  paste(format(50 * c(1 - level, 1 + level), trim = TRUE, scientific = FALSE, digits = 4), "%")
}

# As coef(summary()) of a glm.
coefficient_tests <- function(fit, table = coefficient_table(fit)) {
  tests <- as.matrix(table[c("estimate", "std.error", "statistic", "p.value")])
  structure(tests, dimnames = list(stacked_names(fit, table), c("Estimate", "Std. Error", "t value", "Pr(>|t|)")))
}

coefficient_table <- function(fit, level = 0.95) {
  ask(fit, "coefficients", list(alpha = level_to_alpha(level)))
}

stacked_names <- function(fit, table) {
  if (has_one_outcome(fit)) table$term else paste(table$outcome, table$term, sep = ":")
}

# The coefficients as one vector, in the order of vcov().
stacked_coef <- function(fit) {
  table <- coefficient_table(fit)
  stats::setNames(table$estimate, stacked_names(fit, table))
}
