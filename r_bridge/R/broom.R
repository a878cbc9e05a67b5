#' Tidy a fit for broom
#'
#' Methods for the generics that broom exports. They return plain data frames.
#'
#' @param x A fit from [ajl()] or [ajl_regularized()].
#' @param conf.int,conf.level Whether to add confidence limits, and their level.
#' @param exponentiate Whether to give the estimates and limits as ratios, under a log or logit link.
#' @param effects,parametric mice passes these. All coefficients are fixed effects. Of a searched curve mice gets only
#'   the mean, and for a fit with candidates it gets an error: use [pool_fits()].
#' @param data The table that the model was fitted to, for a fit that was made in Python, or saved without it.
#' @param newdata,baseline,extrapolate As in [predict.ajl()].
#' @param ... Not used.
#' @return `tidy()` has a row for each `outcome` and coefficient (`term`), with `estimate`, `std.error`, `statistic`,
#'   its `df` and `p.value`. With several outcomes `y.level` repeats the outcome, so that mice pools each apart.
#'   `glance()` has one row. `augment()` adds `.fitted` to the rows and, without `newdata`,
#'   `.resid`; with several outcomes each has its own, as in `.fitted_albumin`.
#' @examplesIf requireNamespace("survival", quietly = TRUE) && requireNamespace("generics", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ sex + tv(edema), survival::pbcseq, time = "day", groups = "id")
#' generics::tidy(fit, conf.int = TRUE)
#' generics::glance(fit)
#' head(generics::augment(fit))
#' @exportS3Method generics::tidy
tidy.ajl <- function(x, conf.int = FALSE, conf.level = 0.95, ..., # nolint: object_name_linter.
                     exponentiate = FALSE, effects = "fixed", parametric = TRUE) {
  warn_of_unused(...)
  if (!"fixed" %in% effects || !isTRUE(parametric)) {
    refuse("The fit has only fixed effects. Its variances are in summary(fit)$working_covariance.")
  }
  table <- coefficient_table(x, conf.level)
  # Only mice passes `parametric`.
  if (!missing(parametric)) {
    if (later_field(x, "has_candidates")) refuse_pooling("mice")
    table <- table[later_field(x, "is_comparable"), ]
  }
  tidied(table, x, conf.int, exponentiate)
}

tidied <- function(table, x, has_limits, exponentiate) {
  if (check_flag(exponentiate, "exponentiate")) {
    has_no_ratios <- x$outcomes[!later_field(x, "links") %in% c("log", "logit")]
    for (outcome in intersect(has_no_ratios, outcomes_of(x))) {
      caution(paste0(quoted(outcome), " was exponentiated, but has no log or logit link."))
    }
    table[c("estimate", "conf.low", "conf.high")] <- exp(table[c("estimate", "conf.low", "conf.high")])
  }
  if (length(outcomes_of(x)) > 1) table$y.level <- table$outcome
  if (check_flag(has_limits, "conf.int")) table else table[setdiff(names(table), c("conf.low", "conf.high"))]
}

#' @rdname tidy.ajl
#' @exportS3Method generics::glance
glance.ajl <- function(x, ...) { # nolint: object_name_linter.
  warn_of_unused(...)
  found <- x$statistics
  data.frame(
    nobs = found$nobs, n_groups = found$n_groups, n_selected = length(x$selected_terms), df = found$df_model,
    logLik = found$llf, AIC = found$aic, BIC = found$bic, HBIC = found$hbic, converged = found$converged,
    df.residual = df.residual(x), QIC = qic(x)
  )
}

#' @rdname tidy.ajl
#' @exportS3Method generics::augment
augment.ajl <- function(x, data = NULL, newdata = NULL, baseline = NULL, # nolint: object_name_linter.
                        extrapolate = FALSE, ...) {
  check_no_more(...)
  if (is.null(newdata) && is.null(own_data(x)) && !is.null(x[["study"]])) x <- with_data(x, data)
  if (omits(x)) x$study$omits <- FALSE
  named <- function(values, prefix) {
    if (has_one_outcome(x)) stats::setNames(list(unname(values)), prefix) else
      stats::setNames(values, paste0(prefix, "_", names(values)))
  }
  added <- as.list(named(predict.ajl(x, newdata, baseline, extrapolate), ".fitted"))
  rows <- newdata
  if (is.null(newdata)) {
    added <- c(added, named(residuals.ajl(x), ".resid"))
    rows <- if (is.null(data)) own_data(x) else in_subset(as_table(data, "data"), x[["study"]]$subset)
    if (NROW(rows) != length(added[[1]])) {
      refuse("data must be the table that the model was fitted to, with ", length(added[[1]]), " rows.")
    }
    check_same_rows(rows, own_data(x), c(x$time, x$groups))
  }
  rows <- as.data.frame(as_table(rows, "data"))
  for (name in intersect(names(added), names(rows))) {
    refuse("The data already have a column ", quoted(name), ". Drop or rename it.")
  }
  rows[names(added)] <- added
  rows
}

check_same_rows <- function(given, own, keys) {
  for (name in intersect(intersect(keys, names(given)), names(own))) {
    if (!identical(as.character(given[[name]]), as.character(own[[name]]))) {
      refuse("The rows of data are not in the order that was fitted: ", quoted(name), " differs. Leave data out, ",
             "or pass it as newdata.")
    }
  }
}
