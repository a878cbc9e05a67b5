#' Coefficients and likelihood of a fit
#'
#' A constant effect, or a searched curve's mean, has its column's name. The others describe a curve, which
#' [conf_band()] and [contrast()] show more readably. Errors and intervals take the listed changepoints as given.
#'
#' @param object A fit from [ajl()] or [ajl_regularized()].
#' @param parm Rows to keep: positions, names such as `"albumin:trt"`, or a coefficient's name for all outcomes.
#' @param level The confidence level.
#' @param complete As in [stats::vcov()]. No coefficient is `NA`, so it changes nothing.
#' @param ... Not used.
#' @return As for a multivariate `lm()`, `coef()` is a matrix of coefficients by outcomes, and the rows of `vcov()`
#'   and `confint()` are named `outcome:coefficient`. `nobs()` counts the rows used. `logLik()` is Gaussian under the
#'   working covariance, and `NA` under Huber's loss; `AIC()` and `BIC()` work through it. `sigma()` is each
#'   outcome's error standard deviation. `df.residual()` is one less than the number of subjects or clusters, which is
#'   what mice pools on; each test has [degrees of freedom of its own][tidy.ajl].
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ sex + trt, survival::pbcseq, time = "day", groups = "id")
#' coef(fit)
#' confint(fit, "trt")
#' sqrt(diag(vcov(fit)))
#' c(nobs(fit), logLik(fit), AIC(fit))
#' @importFrom stats coef vcov confint nobs logLik sigma df.residual
#' @export
coef.ajl <- function(object, ..., complete = TRUE) {
  warn_of_unused(...)
  table <- coefficient_table(object)
  matrix(table$estimate, ncol = length(object$outcomes),
         dimnames = list(table$term[table$outcome == object$outcomes[1]], object$outcomes))
}

#' @rdname coef.ajl
#' @export
vcov.ajl <- function(object, ..., complete = TRUE) {
  warn_of_unused(...)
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
  percent <- paste(format(50 * c(1 - level, 1 + level), trim = TRUE, scientific = FALSE, digits = 4), "%")
  limits <- matrix(c(table$conf.low, table$conf.high), ncol = 2, dimnames = list(names, percent))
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

coefficient_table <- function(fit, level = 0.95) {
  ask(fit, "coefficients", list(alpha = level_to_alpha(level)))
}

stacked_names <- function(fit, table) {
  is_one <- inherits(fit, "ajl_outcome") || (is_pooled(fit) && length(outcomes_of(fit)) == 1)
  if (is_one) table$term else paste(table$outcome, table$term, sep = ":")
}

# The coefficients as one vector, in the order of vcov().
stacked_coef <- function(fit) {
  table <- coefficient_table(fit)
  stats::setNames(table$estimate, stacked_names(fit, table))
}
