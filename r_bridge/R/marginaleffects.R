# marginaleffects, and insight, through which it reads a model. It differentiates predictions in the coefficients.

# nolint start: object_name_linter.

#' @exportS3Method marginaleffects::get_coef
get_coef.ajl <- function(model, ...) {
  if (is.null(model[["trial_coef"]])) stacked_coef(model) else model$trial_coef
}

#' @exportS3Method marginaleffects::set_coef
set_coef.ajl <- function(model, coefs, ...) {
  model$trial_coef <- coefs
  model
}

#' @exportS3Method marginaleffects::get_vcov
get_vcov.ajl <- function(model, vcov = NULL, ...) {
  if (isFALSE(vcov)) return(NULL)
  if (is.matrix(vcov)) return(vcov)
  if (!is.null(vcov) && !isTRUE(vcov)) refuse("vcov must be a matrix here. For other errors, use cov_type in ajl().")
  stats::vcov(model)
}

#' @exportS3Method marginaleffects::get_predict
get_predict.ajl <- function(model, newdata = model.frame(model), type = "response", ...) {
  check_not_pooled_by_name(model)
  check_no_slope_in_clocks(model)
  which <- type_to_which(type)
  table <- send_rows(model, as.data.frame(newdata), also = "offset_replay")
  on.exit(release(table))
  coefficients <- among_all(model, rbind(get_coef.ajl(model)))
  # In a comparison, marginaleffects loses the error of the second prediction, and fails later with its own.
  values <- withCallingHandlers(
    ask(model, "predict_with", list(table = table, which = which), list(coefficients = coefficients)),
    ajlstat_error = function(error) message(conditionMessage(error))
  )
  outcomes <- outcomes_of(model)
  rows <- if (is.null(newdata[["rowid"]])) seq_len(nrow(newdata)) else newdata$rowid
  result <- data.frame(rowid = rows, group = rep(outcomes, each = length(rows)),
                       estimate = values[own_columns(model, length(values))])
  if (length(outcomes) > 1) result else result[c("rowid", "estimate")]
}

#' @exportS3Method insight::get_data
get_data.ajl <- function(x, ...) {
  model.frame(x)
}

#' @exportS3Method insight::find_formula
find_formula.ajl <- function(x, ...) {
  structure(list(conditional = plain_formula(x, c(x$time, offset_columns(x)))), class = c("insight_formula", "list"))
}

#' @exportS3Method insight::get_parameters
get_parameters.ajl <- function(x, ...) {
  data.frame(Parameter = names(stacked_coef(x)), Estimate = unname(get_coef.ajl(x)))
}

#' @exportS3Method insight::get_df
get_df.ajl <- function(x, type = "residual", ...) {
  switch(type, model = x$statistics$df_model, normal = Inf, df.residual(x))
}
# nolint end

offset_columns <- function(fit) {
  unique(c(unlist(fit[["offset_replay"]]$sources), unlist(fit[["study"]]$roles[c("offset", "exposure")])))
}

# An event's effect jumps at its start, so a small step in the time or the start gives no slope.
check_no_slope_in_clocks <- function(fit) {
  frame <- if (length(fit[["starts"]])) calling_frame("marginaleffects", "comparisons")
  asked <- if (is.list(frame$variables)) names(frame$variables) else frame$variables
  if (!is.null(frame) && (is.null(asked) || any(c(fit$time, unlist(fit$starts)) %in% asked))) {
    refuse("Leave the time and the start of since() out of variables =. For the event's effect, use conf_band().")
  }
}
