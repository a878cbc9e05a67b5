#' Fit time-varying effects to several outcomes
#'
#' `ajl()` selects the terms, chooses each one's shape and changepoints, and smooths as far as the data ask.
#' `ajl_regularized()` is Chen and Ran's penalised estimator, an adaptive group lasso with fused spline coefficients.
#' Both are computed by the Python package ajlstat, and their options have its names.
#'
#' @section The formula:
#' Outcomes are written `cbind(y1, y2)` or `y1 + y2`. On the right, `tv(x)` is a coefficient curve that is kept or
#' dropped for all outcomes together, and a bare `x` is a constant effect that always stays. `tv()` takes formula
#' algebra, as in `tv(a * b)` and `tv(. - a)`, and these options:
#'
#' * `select = FALSE`: never drop the term.
#' * `shape`: `"auto"`, `"constant"`, `"linear"`, `"smooth"`, `"step"`, `"segmented"` or `"visits"`.
#' * `df`: the number of spline functions.
#' * `breaks`, `bends`: jumps, or changes of slope, at known times, and no search for others.
#'
#' `tv(1, ...)` sets them for the intercept curve. Variables may be any R expression of the columns, such as
#' `log(x)`, `poly(x, 2)` or a function of your own. Factors, ordered or not, are coded against their first level.
#'
#' @section Set-up:
#' In a terminal, with the Python that has ajlstat, run `python -m ajlstat.rbridge --install`. The environment
#' variable `RETICULATE_PYTHON` names another Python.
#'
#' @param formula Outcomes, `~`, then terms.
#' @param data A data frame with one row a visit, in any order.
#' @param time The name of the column of visit times: numbers, `Date`, `POSIXct` or `difftime`.
#' @param groups The name of the column of subjects, several names that identify them together, or `NULL` for a single
#'   series.
#' @param baseline A data frame with one row a subject, joined on `groups` without being repeated for each visit.
#' @param weights The name of a column of positive precision weights.
#' @param df The ceiling on smoothness in `ajl()`, and the basis size in `ajl_regularized()`.
#' @param degree The degree of the splines.
#' @param knots `"quantile"`, `"uniform"`, or the interior knots.
#' @param missing `"drop"` or `"raise"`. A missing outcome costs its cell. A missing covariate, time, weight or
#'   subject costs the row.
#' @param cov_struct The working covariance within a subject: `"auto"`, `"independence"`, `"exchangeable"`, `"ar1"`,
#'   `"mixed"`, `"slopes"`, `"mixed+slopes"` or `"unstructured"`.
#' @param cov_type `"CR0"`, `"CR1"`, `"CR1S"`, `"CR2"` or `"CR3"` for a sandwich by subject, or `"model"`.
#' @param loss `"squared"`, or `"huber"` to resist outliers in the outcomes.
#' @param fdr A false discovery rate to select for, such as 0.1. By default selection is strict.
#' @param max_changepoints The most breaks to search for in one term.
#' @param progress `TRUE`, `FALSE`, or `"auto"` for a bar after two seconds in a terminal.
#' @param lambda_g,lambda_alpha,lambda_beta The penalties on terms, on the intercept's differences and on the
#'   slopes' differences. `NULL` is tuned.
#' @param adaptive Whether to weight the penalties by a pilot fit.
#' @param gamma The power in the adaptive weights.
#' @param two_stage Whether to screen first and then fuse, rather than solve all three penalties at once.
#' @param tuning `"cv"` for folds of whole subjects, or `"hbic"`.
#' @param standardize Whether to penalise at unit variance. Results are in the original units either way.
#' @param solver `"bcd"` or `"admm"`.
#' @param seed For the folds. R's `set.seed()` has no effect on them.
#' @param n_jobs How many folds to run at once.
#' @param clusters The name of a column of independent units above the subjects, such as schools.
#' @param fixed_effects Whether each subject has a free level, so that effects come from changes within subjects.
#'   `ajl_regularized()` refuses it.
#' @return An object of class `ajl`. Read it with [summary.ajl()], [selected_terms()], [conf_band()], [contrast()],
#'   [coef.ajl()], [predict.ajl()] and [plot.ajl()]. `saveRDS()` stores the model and none of the rows of the study.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' liver <- survival::pbcseq
#' fit <- ajl(cbind(log(bili), albumin) ~ sex + tv(trt) + tv(age), liver, time = "day", groups = "id")
#' summary(fit)
#'
#' ajl_regularized(log(bili) + albumin ~ tv(trt + edema), liver, time = "day", groups = "id",
#'                 lambda_g = 0.02, lambda_alpha = 0.01, adaptive = FALSE)
#' @export
ajl <- function(formula, data, time, groups, baseline = NULL, weights = NULL,
                df = NULL, degree = 3, knots = "quantile", missing = "drop",
                cov_struct = "auto", cov_type = "CR2", loss = "squared", max_changepoints = NULL, progress = "auto",
                clusters = NULL, fixed_effects = FALSE, fdr = NULL) {
  fit_model(formula, data, baseline, read_roles(time, groups, weights, clusters), parent.frame(), list(
    fixed_effects = check_flag(fixed_effects, "fixed_effects"), fdr = fdr,
    regularized = FALSE, df = df, degree = degree, knots = knots, missing = missing, cov_struct = cov_struct,
    cov_type = cov_type, loss = loss, max_changepoints = max_changepoints, progress = progress
  ))
}

#' @rdname ajl
#' @export
ajl_regularized <- function(formula, data, time, groups, baseline = NULL, weights = NULL,
                            df = NULL, degree = 3, knots = "quantile", missing = "drop",
                            lambda_g = NULL, lambda_alpha = NULL, lambda_beta = 0, adaptive = TRUE, gamma = 1.5,
                            two_stage = TRUE, tuning = "cv", standardize = TRUE, solver = "bcd", cov_type = "CR2",
                            seed = 0, n_jobs = NULL, progress = "auto", clusters = NULL, fixed_effects = FALSE) {
  fit_model(formula, data, baseline, read_roles(time, groups, weights, clusters), parent.frame(), list(
    fixed_effects = check_flag(fixed_effects, "fixed_effects"),
    regularized = TRUE, df = df, degree = degree, knots = knots, missing = missing, lambda_g = lambda_g,
    lambda_alpha = lambda_alpha, lambda_beta = lambda_beta, adaptive = check_flag(adaptive, "adaptive"),
    gamma = gamma, two_stage = check_flag(two_stage, "two_stage"), tuning = tuning,
    standardize = check_flag(standardize, "standardize"), solver = solver, cov_type = cov_type, seed = seed,
    n_jobs = n_jobs, progress = progress
  ))
}

read_roles <- function(time, groups, weights, clusters) {
  read <- function(value, role) {
    value <- tryCatch(value, error = function(error) NA)
    is_counted <- length(value) == 1 || (role == "groups" && length(value) > 1)
    if (!(is.character(value) && is_counted && !anyNA(value)) && !(is.null(value) && role != "time")) {
      refuse(role, " must be the name of one column, in quotes", if (role != "time") ", or NULL", ".")
    }
    value
  }
  list(
    time = read(time, "time"), groups = read(groups, "groups"), weights = read(weights, "weights"),
    clusters = read(clusters, "clusters")
  )
}

as_formula <- function(formula, caller) {
  if (is.character(formula) && length(formula) == 1) formula <- str2lang(formula)
  if (!is_call_to(formula, "~")) refuse("The formula must be one such as y ~ tv(x), not a ", class(formula)[1], ".")
  if (is.null(environment(formula))) environment(formula) <- caller
  formula
}

fit_model <- function(formula, data, baseline, roles, caller, options) {
  formula <- as_formula(formula, caller)
  scope <- environment(formula)
  data <- as_table(data, "data")
  if (!is.null(baseline)) baseline <- as_table(baseline, "baseline")
  columns <- all_columns(data, baseline)
  for (name in intersect(unlist(roles), names(Filter(is_wide, columns)))) {
    refuse("The column ", quoted(name), " is a matrix, but the time, groups, clusters and weights are one column each.")
  }
  parts <- read_formula(formula, names(columns), unlist(roles))
  factors <- distinct_factors(parts)
  expressions <- lapply(computed_factors(factors, columns), respell)
  sources <- Map(expression_sources, expressions, names(expressions), list(names(columns)), nrow(data), list(scope))
  plain <- setdiff(names(factors), names(expressions))

  used <- c(plain, unlist(sources), unlist(roles))
  draft <- call_python("draft", options = roles, payload = list(
    formula = formula_payload(parts, sources), data = table_payload(data, used),
    baseline = table_payload(baseline, used)
  ))
  on.exit(release(draft$token))
  rows <- Filter(length, draft$rows)
  needed <- match(names(rows), as_utf8(names(expressions)))
  expressions <- expressions[needed]
  inputs <- Map(column_reader(data, baseline, draft$link), sources[needed], rows)
  values <- Map(evaluate, expressions, names(expressions), inputs, list(scope))
  Map(warn_if_ordered_by_rows, expressions, names(expressions), inputs, values, list(scope))
  check_no_contrasts(c(columns[plain], values))

  answer <- call_python("fit", draft$token, options, list(values = record(Map(as_columns, values, names(values)))))
  fit <- new_fit(answer, own_copy(data))
  fit$units <- column_units(columns[intersect(names(columns), used)])
  kept <- as_utf8(names(expressions)) %in% fit$factors
  fit$replay <- learn_replay(expressions[kept], inputs[kept], values[kept], scope)
  fit$needs <- c(fit$time, fit$groups, fit$factors, unlist(fit$replay$sources, use.names = FALSE))
  fit
}

formula_payload <- function(parts, sources) {
  factors <- lapply(parts$terms, `[[`, "factors")
  list(
    text = parts$text, outcomes = names(parts$outcomes), tvs = parts$tvs, sources = record(sources),
    factors = factor_labels(unlist(factors, recursive = FALSE)), size = lengths(factors),
    tv = term_field(parts$terms, "tv", 0L), added = term_field(parts$terms, "added", NA),
    swept = term_field(parts$terms, "swept", NA)
  )
}

new_fit <- function(answer, data = NULL) {
  structure(c(answer$fields, list(handle = hold(answer$token, data))), class = "ajl")
}

# Called by ajlstat.rbridge.to_r().
fit_from_python <- function(reply) {
  new_fit(open_reply(reply))
}
