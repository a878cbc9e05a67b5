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
  which <- type_to_which(type)
  table <- send_rows(model, as.data.frame(newdata), also = "offset_replay")
  on.exit(release(table))
  coefficients <- among_all(model, rbind(get_coef.ajl(model)))
  values <- ask(model, "predict_with", list(table = table, which = which), list(coefficients = coefficients))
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
  structure(list(conditional = plain_formula(x, x$time)), class = c("insight_formula", "list"))
}
# nolint end
