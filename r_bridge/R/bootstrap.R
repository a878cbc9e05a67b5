#' Refit everything on resampled subjects
#'
#' Each refit selects its own terms, shapes and changepoints. If broom is attached after ajlstat, write
#' `ajlstat::bootstrap()`, since broom has a function of the same name.
#'
#' @param fit A fit from [ajl()] or [ajl_regularized()].
#' @param n_boot The number of resamples.
#' @param seed For the resamples. R's `set.seed()` has no effect on them.
#' @param n_jobs How many refits to run at once. The result does not depend on it.
#' @param progress As in [ajl()].
#' @param data As in [predict.ajl()].
#' @return An object for [conf_band()] and [changepoints()], with `n_boot`, the resamples that could be fitted, and
#'   `selection_frequency`, a data frame of the share of them that kept each term. A resample holds less information,
#'   so a weak effect is kept less often: compare terms with each other, and do not read a frequency as a
#'   probability.
#' @examples
#' set.seed(1)
#' visits <- data.frame(id = rep(1:40, each = 10), week = 1:10, dose = rep(rnorm(40), each = 10), noise = rnorm(400))
#' visits$score <- 2 * visits$dose * (visits$week > 6) + rnorm(400)
#' resampled <- bootstrap(ajl(score ~ tv(dose + noise), visits, time = "week", groups = "id"), n_boot = 10)
#' resampled
#' conf_band(resampled, "dose", times = c(2, 9))
#' @export
bootstrap <- function(fit, n_boot = 200, seed = 0, n_jobs = NULL, progress = "auto", data = NULL) {
  check_fit(fit)
  fit <- with_data(fit, data)
  answer <- ask(fit, "bootstrap", list(n_boot = n_boot, seed = seed, n_jobs = n_jobs, progress = progress))
  structure(c(answer$fields, list(handle = hold(answer$token))), class = "ajl_bootstrap")
}

#' @export
print.ajl_bootstrap <- function(x, ...) {
  cat("Bootstrap of an AJL fit, on ", x$n_boot, " resamples of subjects\n", sep = "")
  table <- x$selection_frequency
  if (nrow(table)) print(utils::head(table[order(-table$frequency), ], 20), row.names = FALSE, ...)
  if (nrow(table) > 20) cat("Not shown: ", nrow(table) - 20, " more; see $selection_frequency.\n", sep = "")
  invisible(x)
}
