#' Compare fits
#'
#' @param fit A fit from [ajl()] or [ajl_regularized()].
#' @param folds The number of folds of whole subjects. Each is predicted from a new fit, selection included.
#' @param seed,n_jobs,data As in [bootstrap()].
#' @param ... Fits of the same rows and outcomes.
#' @return `cross_validate()` gives a data frame of the prediction error of each outcome, and `compare()` one of each
#'   fit's criteria.
#' @examples
#' smaller <- ajl(weight ~ tv(1, shape = "linear"), ChickWeight, time = Time, groups = Chick)
#' larger <- update(smaller, . ~ . + tv(Diet, shape = "linear", select = FALSE))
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
