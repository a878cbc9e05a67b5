#' Predicted means, fitted values and residuals
#'
#' Transforms such as `poly()`, `scale()` and `factor()` are computed on new data as they were in the fit. One whose
#' value depends on the other rows, as `rank()` does, is refused.
#'
#' @param object A fit from [ajl()] or [ajl_regularized()].
#' @param newdata A data frame with the time and the selected terms' columns. By default, the study's own rows.
#' @param baseline One row a subject, as in [ajl()].
#' @param extrapolate Whether to allow times outside the fitted range, holding the curves at their ends.
#' @param interval `"confidence"` adds standard errors and intervals for the means, and `"prediction"` gives the
#'   intervals of new observations instead.
#' @param level Their confidence level.
#' @param history Earlier visits with their outcomes, from which each subject's own means are forecast.
#' @param which `"mean"`, or `"linear"` for the scale of the link.
#' @param type The same choice in the words of [predict.glm()]: `"response"` or `"link"`. For `residuals()`,
#'   `"response"`, `"pearson"`, `"deviance"` or `"working"`, as in [residuals.glm()].
#' @param se.fit Whether to give a list of the `fit`, its `se.fit` and the `residual.scale`, as [predict.glm()] does.
#' @param re.form lme4's `NA` or `~0`: predictions are the population's.
#' @param data The table that was fitted, for a saved fit that did not keep it. Merge a baseline table into it.
#' @param ... Not used.
#' @return A value for each row of the data, `NA` where it cannot be computed: a vector for one outcome, and a data
#'   frame for several. With an `interval` it is a long data frame:
#'   `outcome`, `row` (the position in the data), `estimate`,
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
                        level = 0.95, ..., history = NULL, which = "mean", type = NULL, data = NULL,
                        se.fit = FALSE, re.form = NA) { # nolint: object_name_linter.
  check_no_more(...)
  check_choice(interval, "interval", c("none", "confidence", "prediction"))
  if (!deparse1(re.form) %in% c("NA", "~0") || isTRUE(level %in% 0:1)) {
    refuse("Predictions are the population's. For a subject's own, pass its earlier visits as history =.")
  }
  if (interval == "none" && !missing(level)) caution("level is not used without an interval.")
  if (check_flag(se.fit, "se.fit") && interval != "none") refuse("An interval has a column se. Leave out se.fit.")
  if (!is.null(type)) {
    if (!missing(which)) refuse("Give which or type, not both.")
    which <- type_to_which(type)
  }
  if (is.null(newdata) && !is.null(baseline)) refuse("baseline was given without newdata. Pass the visits too.")
  options <- list(alpha = level_to_alpha(level), which = which, extrapolate = check_flag(extrapolate, "extrapolate"))
  predictions(with_data(object, data), newdata, baseline, history, options, interval, se.fit)
}

predictions <- function(fit, newdata, baseline, history, options, interval, has_se) {
  options <- c(options, list(data = NULL, history = NULL))
  on.exit(release(as.character(c(options$data, options$history))))
  if (!is.null(newdata)) {
    newdata <- as_table(newdata, "newdata")
    options$data <- send_rows(fit, newdata, baseline, "offset_replay")
  }
  if (!is.null(history)) {
    options$history <- send_rows(fit, as_table(history, "history"), baseline, c("offset_replay", "outcome_replay"))
  }
  asked <- function(what) ask(fit, "predict", c(options, interval = what))
  if (interval != "none") {
    result <- asked(interval)
    return(result[if (is.null(newdata) && omits(fit)) used_rows(fit)[result$row] else TRUE, ])
  }
  by_row <- function(result) {
    if (is.null(newdata)) as_own_rows(fit, result) else by_outcome(fit, with_row_names(result, newdata))
  }
  if (!has_se) return(by_row(asked("none")))
  list(fit = by_row(asked("none")), se.fit = by_row(asked("se")), residual.scale = unname(sigma(fit)))
}

type_to_which <- function(type) {
  c(response = "mean", link = "linear")[[check_choice(type, "type", c("response", "link"))]]
}

# The token of new rows, with the columns that the terms' expressions give, and those of the replays named in `also`.
# A grid of means has no subjects, and its numbers are in the fit's units.
send_rows <- function(fit, data, baseline = NULL, also = NULL, is_grid = FALSE) {
  if (!is.null(baseline)) baseline <- in_fitted_units(as_table(baseline, "baseline"), fit[["units"]])
  if (!is_grid) data <- in_fitted_units(data, fit[["units"]])
  columns <- all_columns(data, baseline)
  replays <- Filter(Negate(is.null), unname(unclass(fit)[c("replay", also)]))
  sources <- do.call(c, lapply(replays, `[[`, "sources"))
  # A fit from Python computes its own terms, from any column that can be sent.
  used <- if (is.null(fit[["needs"]])) names(Filter(is_flat, columns)) else
    c(fit$needs, unlist(sources), if ("outcome_replay" %in% also) c(fit$outcomes, fit[["study"]]$roles$clusters),
      fit[["study"]]$roles$weights)
  for (name in setdiff(intersect(names(Filter(is_wide, columns)), used), unlist(sources))) {
    if (!is.null(fit[["needs"]]) || name %in% c(fit$time, fit$factors)) {
      refuse("The column ", quoted(name), " is a matrix, but was one column in the fit.")
    }
    used <- setdiff(used, name)
  }
  pending <- ask(fit, "new_data", list(is_grid = is_grid), list(
    data = table_payload(data, used), baseline = table_payload(baseline, used), sources = record(sources)
  ))
  on.exit(release(pending$token))
  read <- column_reader(data, baseline, pending$link)
  values <- lapply(replays, function(replay) replay_values(replay, pending$rows[as_utf8(names(replay$sources))], read))
  call_python("extend", pending$token, payload = list(values = record(do.call(c, values))))
}

#' @rdname predict.ajl
#' @export
fitted.ajl <- function(object, ..., data = NULL) {
  check_no_more(...)
  predict(object, data = data)
}

#' @rdname predict.ajl
#' @export
residuals.ajl <- function(object, type = "response", ..., data = NULL) {
  check_no_more(...)
  if (!is.null(calling_frame("stats", "lm.influence"))) refuse(unsupported$influence$remedy)
  check_choice(type, "type", c("response", "pearson", "deviance", "working"))
  object <- with_data(object, data)
  as_own_rows(object, ask(object, "residuals", list(kind = type)))
}

omits <- function(fit) {
  isTRUE(fit[["study"]]$omits)
}

used_rows <- function(fit) {
  rowSums(!is.na(ask(fit, "residuals", list(kind = "response"))[outcomes_of(fit)])) > 0
}

as_own_rows <- function(fit, result) {
  result <- with_row_names(result, own_data(fit))
  by_outcome(fit, if (omits(fit)) result[used_rows(fit), , drop = FALSE] else result)
}
