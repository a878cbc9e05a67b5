#' Pool fits to imputed tables
#'
#' Rubin's rules, with Barnard and Rubin's degrees of freedom. Curves are pooled at given times, so the fits may differ
#' in their shapes and changepoints. A fit that dropped a term counts with 0.
#'
#' @param fits A list of two or more fits of one formula, or the `mira` that `with()` gives for mice's imputations.
#' @return An object for [conf_band()], [contrast()], [marginal_means()] and [mean_differences()], whose bands are
#'   pointwise, and for `summary()`, `coef()`, `confint()` and `tidy()`. A searched term's coefficient is its mean over
#'   the rows. Its `terms` are a data frame of each candidate's mean `probability`, and the share that `kept` it.
#' @examples
#' set.seed(1)
#' tables <- replicate(3, transform(ChickWeight, size = rnorm(50)[Chick]), simplify = FALSE)
#' pooled <- pool_fits(lapply(tables, function(each) ajl(weight ~ tv(Diet) + size, each, time = Time, groups = Chick)))
#' summary(pooled)
#' conf_band(pooled, "Diet", times = 21)
#' @export
pool_fits <- function(fits) {
  if (inherits(fits, "mira")) fits <- fits$analyses
  if (!is.list(fits) || inherits(fits, "ajl") || length(fits) < 2 || !all(vapply(fits, inherits, NA, "ajl"))) {
    refuse("Pooling takes a list of two or more fits, one for each imputed table, or a mira of them.")
  }
  fits <- unname(unclass(fits))
  answer <- pool_in_python(fits)
  structure(class = "ajl_pooled", list(
    terms = answer$fields$term_table, fits = fits, outcomes = fits[[1]]$outcomes, only = fits[[1]][["only"]],
    handle = hold(answer$token)
  ))
}

pool_in_python <- function(fits) {
  call_python("pool", payload = list(tokens = vapply(fits, token_of, "")))
}

is_pooled <- function(x) {
  inherits(x, "ajl_pooled")
}

# Other packages pool fits coefficient by coefficient, and by name. A method sees only one of those fits.
refuse_pooling <- function(package) {
  refuse(package, " pools coefficients by name, but these fits choose their own terms or shapes. Use pool_fits(), ",
         "which counts a dropped term as 0, with conf_band(), contrast() or marginal_means().")
}

check_not_pooled_by_name <- function(fit) {
  poolers <- list(emmeans = c("recover_data.mira", "emm_basis.mira"), mitools = "MIcombine",
                  mitml = c("testEstimates", "testModels", "testConstraints"), mice = c("D1", "D2", "D3"),
                  marginaleffects = "process_imputation")
  for (package in names(poolers)) {
    if (is.null(calling_frame(package, poolers[[package]]))) next
    if (later_field(fit, "has_candidates") || !all(later_field(fit, "is_comparable"))) refuse_pooling(package)
  }
}

check_pointwise <- function(simultaneous) {
  if (simultaneous) refuse("Pooled bands are pointwise. Leave out simultaneous = TRUE.")
}

# As ask_of_grid(), with a table for each fit.
ask_of_pooled_grid <- function(pooled, layout, operation, options) {
  check_pointwise(layout$simultaneous)
  grid <- ask(pooled, "pooled_grid", layout[names(layout) != "simultaneous"])
  tables <- character()
  on.exit(release(c(grid$token, tables)))
  for (i in seq_along(pooled$fits)) {
    fit <- pooled$fits[[i]]
    tables[i] <- if (is.null(fit[["replay"]])) "" else send_rows(fit, grid$tables[[i]], is_grid = TRUE)
  }
  own_outcomes(pooled, call_python(operation, grid$token, c(options, list(table = tables))))
}

#' @export
summary.ajl_pooled <- function(object, ..., digits = max(3, getOption("digits") - 3), width = getOption("width")) {
  check_no_more(...)
  check_page(digits, width)
  text <- ask(object, "pooled_summary", list(width = width, digits = digits))
  structure(list(text = text, terms = object$terms, params = coefficient_table(object),
                 coefficients = coefficient_tests(object)), class = "summary.ajl")
}

#' @export
print.ajl_pooled <- function(x, ...) {
  print(summary(x, ...))
  invisible(x)
}

#' @export
coef.ajl_pooled <- function(object, ...) {
  coef.ajl(object, ...)
}

#' @export
confint.ajl_pooled <- function(object, parm, level = 0.95, ...) {
  confint.ajl(object, parm, level, ...)
}

#' @exportS3Method generics::tidy
tidy.ajl_pooled <- function(x, conf.int = FALSE, conf.level = 0.95, ..., # nolint: object_name_linter.
                            exponentiate = FALSE) {
  warn_of_unused(...)
  tidied(coefficient_table(x, conf.level), x$fits[[1]], conf.int, exponentiate)
}
