#' Predicted means, fitted values and residuals
#'
#' Transforms such as `poly()`, `scale()` and `factor()` are computed on new data as they were in the fit. One whose
#' value depends on the other rows, as `rank()` does, is refused.
#'
#' @param object A fit from [ajl()] or [ajl_regularized()].
#' @param newdata A data frame with the time and the selected terms' columns. By default, the study's own rows, which
#'   a fit from `readRDS()` does not have.
#' @param baseline One row a subject, as in [ajl()].
#' @param extrapolate Whether to allow times outside the fitted range, holding the curves at their ends.
#' @param interval `"confidence"` adds standard errors and intervals for the means.
#' @param level Their confidence level.
#' @param ... Not used.
#' @return A data frame with one column an outcome and one row for each row of the data, `NA` where it cannot be
#'   computed. With `interval = "confidence"` it is long: `outcome`, `row` (the position in the data), `estimate`,
#'   `se`, `lower` and `upper`.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ poly(age, 2) + tv(edema), survival::pbcseq, time = "day", groups = "id")
#' visits <- data.frame(day = c(0, 730), age = 50, edema = 0.5)
#' predict(fit, visits)
#' predict(fit, visits, interval = "confidence")
#' head(fitted(fit))
#' head(residuals(fit))
#' @importFrom stats predict fitted residuals
#' @export
predict.ajl <- function(object, newdata = NULL, baseline = NULL, extrapolate = FALSE, interval = "none",
                        level = 0.95, ...) {
  check_no_more(...)
  if (!identical(interval, "none") && !identical(interval, "confidence")) {
    refuse("interval must be \"none\" or \"confidence\".")
  }
  options <- list(alpha = if (interval == "confidence") level_to_alpha(level))
  if (is.null(newdata)) {
    if (!is.null(baseline)) refuse("baseline was given without newdata. Pass the visits to predict too.")
    result <- ask(object, "predict", options)
    newdata <- own_data(object)
  } else {
    newdata <- as_table(newdata, "newdata")
    if (!is.null(baseline)) baseline <- as_table(baseline, "baseline")
    result <- predict_new(object, newdata, baseline, c(options, extrapolate = check_flag(extrapolate, "extrapolate")))
  }
  if (interval == "none") with_row_names(result, newdata) else result
}

predict_new <- function(fit, data, baseline, options) {
  data <- in_fitted_units(data, fit[["units"]])
  baseline <- in_fitted_units(baseline, fit[["units"]])
  columns <- all_columns(data, baseline)
  replay <- fit[["replay"]]
  # A fit from Python computes its own terms, from any column that can be sent.
  used <- if (is.null(fit[["needs"]])) names(Filter(is_flat, columns)) else fit$needs
  for (name in setdiff(intersect(names(Filter(is_wide, columns)), used), unlist(replay$sources))) {
    if (!is.null(fit[["needs"]]) || name %in% c(fit$time, fit$factors)) {
      refuse("The column ", quoted(name), " is a matrix, but was one column in the fit.")
    }
    used <- setdiff(used, name)
  }
  pending <- ask(fit, "new_data", payload = list(
    data = table_payload(data, used), baseline = table_payload(baseline, used), sources = record(replay$sources)
  ))
  on.exit(release(pending$token))
  values <- replay_values(replay, pending$rows, column_reader(data, baseline, pending$link))
  call_python("predict_new", pending$token, options, list(values = values))
}

#' @rdname predict.ajl
#' @export
fitted.ajl <- function(object, ...) {
  check_no_more(...)
  predict(object)
}

#' @rdname predict.ajl
#' @export
residuals.ajl <- function(object, ...) {
  check_no_more(...)
  with_row_names(ask(object, "residuals"), own_data(object))
}
