#' Fit time-varying effects to several outcomes
#'
#' `ajl()` selects the terms, chooses each one's shape and changepoints, and smooths as far as the data ask.
#' `ajl_regularized()` is Chen and Ran's penalised estimator, an adaptive group lasso with fused spline coefficients.
#' Both are computed by the Python package ajlstat, and their options have its names.
#'
#' @section The formula:
#' Outcomes are written `cbind(y1, y2)` or `y1 + y2`. On the right, [tv()] marks the effects that may change over
#' time, and a bare `x` is a constant effect that always stays. Variables may be any R expression of the columns, such
#' as `log(x)`, `poly(x, 2)` or a function of your own. Factors, ordered or not, are coded against their first level.
#' [since()] is an effect that begins at each subject's own event.
#'
#' @param formula Outcomes, `~`, then terms.
#' @param data A data frame with one row a visit, in any order. Inside `with()`, as for mice, leave it out.
#' @param time The column of visit times: numbers, `Date`, `POSIXct` or `difftime`. Here and below, a column is named
#'   as `"week"`, `week` or `~week`.
#' @param groups The name of the column of subjects, several names that identify them together, or `NULL` for a single
#'   series.
#' @param baseline A data frame with one row a subject, joined on `groups` without being repeated for each visit.
#' @param weights The name of a column of positive precision weights, which divide a row's variance.
#' @param probability_weights The name of a column of sampling, propensity or dropout weights, in any unit. Errors are
#'   then always the sandwich's, and means are those of the weighted population.
#' @param df The ceiling on smoothness in `ajl()`, and the basis size in `ajl_regularized()`.
#' @param degree The degree of the splines.
#' @param knots `"quantile"`, `"uniform"`, or the interior knots.
#' @param missing A missing outcome costs its cell. A gap in the time, the subject, a weight or a forced term costs the
#'   row. `"auto"` fills a gap in a candidate from the other covariates, `"drop"` leaves out its row too, and `"raise"`
#'   stops at any gap.
#' @param cov_struct The working covariance within a subject: `"auto"`, `"independence"`, `"exchangeable"`, `"ar1"`,
#'   `"mixed"`, `"slopes"`, `"mixed+slopes"` or `"unstructured"`; or several, named by outcomes.
#' @param cov_type `"CR0"`, `"CR1"`, `"CR1S"`, `"CR2"` or `"CR3"` for a sandwich by subject, or `"model"`.
#' @param loss `"squared"`, or `"huber"` to resist outliers in the outcomes.
#' @param fdr A false discovery rate to select for, such as 0.1. By default a term is kept if its probability is
#'   over 0.8.
#' @param verbose Whether to print each move of the search, with its objective. `summary(fit)$fit_history` keeps them.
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
#' @param n_jobs Threads for the passes over a large study or, in `ajl_regularized()`, folds to run at once.
#' @param clusters The name of a column of independent units above the subjects, such as schools.
#' @param fixed_effects Whether each subject has a free level, so that effects come from changes within subjects.
#'   `ajl_regularized()` refuses it.
#' @param family As in [glm()], or a list of families named by outcomes. The dispersion is always estimated.
#' @param offset,exposure A column that is added to the linear predictor, or whose log is; or a list of columns named
#'   by outcomes. `offset` may also be an expression, as may `offset()` in the formula.
#' @param subset Which rows of `data` to fit, as in [glm()].
#' @param na.action `na.exclude`, the default, leaves `NA` in [fitted()] and [residuals()] for rows that were not
#'   used. `na.omit` leaves those rows out, and `na.fail` is `missing = "raise"`.
#' @param keep_data Whether the fit carries its tables, so that every method works after `saveRDS()`, a knitr cache
#'   or `parallel::mclapply()`. Otherwise the methods that need the rows then take them as `data`.
#' @return An object of class `ajl`. Read it with [summary.ajl()], [selected_terms()], [conf_band()], [contrast()],
#'   [coef.ajl()], [predict.ajl()] and [plot.ajl()]. `saveRDS()` stores the model and, without `keep_data`, no rows.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' liver <- survival::pbcseq
#' fit <- ajl(cbind(log(bili), albumin) ~ sex + tv(trt) + tv(age), liver, time = "day", groups = "id")
#' summary(fit)
#'
#' ajl_regularized(log(bili) + albumin ~ tv(trt + edema), liver, time = "day", groups = "id",
#'                 lambda_g = 0.02, lambda_alpha = 0.01, adaptive = FALSE)
#' @export
ajl <- function(formula, data, time, groups, baseline = NULL, weights = NULL,
                df = NULL, degree = 3, knots = "quantile", missing = "auto",
                cov_struct = "auto", cov_type = "CR2", loss = "squared", max_changepoints = NULL, progress = "auto",
                clusters = NULL, fixed_effects = FALSE, fdr = NULL, family = NULL, offset = NULL, exposure = NULL,
                subset = NULL, na.action = NULL, keep_data = FALSE, n_jobs = NULL, # nolint: object_name_linter.
                probability_weights = NULL, verbose = FALSE) {
  fit_model(stored_call(match.call(), environment(), "ajl"), environment(), parent.frame(), list(
    fixed_effects = check_flag(fixed_effects, "fixed_effects"), fdr = fdr, verbose = check_flag(verbose, "verbose"),
    regularized = FALSE, df = df, degree = degree, knots = knots, missing = missing, cov_type = cov_type,
    cov_struct = if (is.null(names(cov_struct))) cov_struct else as.list(cov_struct),
    loss = loss, max_changepoints = max_changepoints, progress = progress, n_jobs = n_jobs
  ))
}

#' @rdname ajl
#' @export
ajl_regularized <- function(formula, data, time, groups, baseline = NULL, weights = NULL,
                            df = NULL, degree = 3, knots = "quantile", missing = "auto",
                            lambda_g = NULL, lambda_alpha = NULL, lambda_beta = 0, adaptive = TRUE, gamma = 1.5,
                            two_stage = TRUE, tuning = "cv", standardize = TRUE, solver = "bcd", cov_type = "CR2",
                            seed = 0, n_jobs = NULL, progress = "auto", clusters = NULL, fixed_effects = FALSE,
                            family = NULL, offset = NULL, exposure = NULL,
                            subset = NULL, na.action = NULL, keep_data = FALSE, # nolint: object_name_linter.
                            probability_weights = NULL) {
  fit_model(stored_call(match.call(), environment(), "ajl_regularized"), environment(), parent.frame(), list(
    fixed_effects = check_flag(fixed_effects, "fixed_effects"),
    regularized = TRUE, df = df, degree = degree, knots = knots, missing = missing, lambda_g = lambda_g,
    lambda_alpha = lambda_alpha, lambda_beta = lambda_beta, adaptive = check_flag(adaptive, "adaptive"),
    gamma = gamma, two_stage = check_flag(two_stage, "two_stage"), tuning = tuning,
    standardize = check_flag(standardize, "standardize"), solver = solver, cov_type = cov_type, seed = seed,
    n_jobs = n_jobs, progress = progress
  ))
}

# `arguments` is the frame of ajl() or ajl_regularized().
fit_model <- function(call, arguments, caller, options) {
  keep_data <- check_flag(argument("keep_data", arguments), "keep_data")
  formula <- as_formula(argument("formula", arguments), caller)
  tables <- read_tables(arguments, formula)
  roles <- read_roles(arguments, names(all_columns(tables$data, tables$baseline)))
  call$formula <- as.call(as.list(formula))
  if (is.call(roles$offset)) {
    formula[[3]] <- call("+", formula[[3]], call("offset", roles$offset))
    roles$offset <- record()
  }
  na_action <- read_na_action(argument("na.action", arguments))
  if (na_action == "na.fail") options$missing <- "raise"
  study <- list(
    formula = formula, roles = roles, family = read_family(argument("family", arguments)), options = options,
    subset = read_subset(written("subset", arguments), tables$data, list(environment(formula), caller))
  )

  sent <- send_study(study, tables)
  fit <- new_fit(sent$answer, tables)
  fit <- with_replays(fit, sent, environment(formula))
  used <- free_names(as.call(c(quote(list), unname(sent$expressions))))
  used$values <- setdiff(used$values, names(sent$columns))
  environment(study$formula) <- minimal_scope(used, environment(formula))
  fit$study <- c(study, list(tvs = sent$parts$tvs, events = sent$parts$events, omits = na_action == "na.omit"))
  fit$call <- call
  if (keep_data) fit$tables <- tables
  fit
}

# Reads the formula, computes its expressions and has Python fit or, given the `stored` fit, only read the rows.
send_study <- function(study, tables, stored = NULL) {
  data <- in_subset(tables$data, study$subset)
  baseline <- tables$baseline
  scope <- environment(study$formula)
  roles <- unlist(study$roles, use.names = FALSE)
  columns <- all_columns(data, baseline)
  for (name in intersect(roles, names(Filter(is_wide, columns)))) {
    refuse("The column ", quoted(name), " is a matrix, but the time, groups, clusters and weights are one column each.")
  }
  parts <- read_formula(study$formula, names(columns), roles, study$tvs, study$events)
  factors <- distinct_factors(parts)
  expressions <- lapply(computed_factors(factors, columns), respell)
  sources <- Map(expression_sources, expressions, names(expressions), list(names(columns)), nrow(data), list(scope))
  plain <- setdiff(names(factors), names(expressions))

  used <- c(plain, unlist(sources), roles, term_field(parts$events, "start", ""))
  options <- c(study$roles, list(family = study$family, missing = study$options$missing))
  draft <- call_python("draft", options = options, payload = list(
    formula = formula_payload(parts, sources), data = table_payload(data, used),
    baseline = table_payload(baseline, used)
  ))
  on.exit(release(draft$token))
  rows <- Filter(length, draft$rows)
  needed <- match(names(rows), as_utf8(names(expressions)))
  inputs <- Map(column_reader(data, baseline, draft$link), sources[needed], rows)
  values <- Map(evaluate, expressions[needed], names(expressions)[needed], inputs, list(scope))
  Map(warn_if_ordered_by_rows, expressions[needed], names(values), inputs, values, list(scope))
  check_no_contrasts(c(columns[plain], values))

  payload <- list(values = record(Map(as_columns, values, names(values))), stored = stored)
  list(
    answer = call_python("fit", draft$token, study$options, payload), parts = parts, expressions = expressions,
    inputs = inputs, values = values, columns = columns[intersect(names(columns), used)]
  )
}

# What new data need: the expressions of the kept terms, of the offsets and, for a history, of the outcomes.
with_replays <- function(fit, sent, scope) {
  learn <- function(labels) {
    labels <- names(sent$values)[as_utf8(names(sent$values)) %in% as_utf8(labels)]
    learn_replay(sent$expressions[labels], sent$inputs[labels], sent$values[labels], scope)
  }
  fit$units <- column_units(sent$columns)
  fit$replay <- learn(setdiff(fit$factors, as_utf8(names(sent$parts$offsets))))
  fit$offset_replay <- learn(names(sent$parts$offsets))
  fit$outcome_replay <- learn(fit$outcomes)
  fit$needs <- c(fit$time, fit$groups, fit$factors, unlist(c(fit$starts, fit[["replay"]]$sources), use.names = FALSE))
  fit
}

formula_payload <- function(parts, sources) {
  factors <- lapply(parts$terms, `[[`, "factors")
  list(
    text = parts$text, outcomes = names(parts$outcomes), tvs = parts$tvs, sources = record(sources),
    outcome_texts = vapply(parts$outcomes, spell, ""), offsets = as.character(names(parts$offsets)),
    factors = factor_labels(unlist(factors, recursive = FALSE)), size = lengths(factors),
    tv = term_field(parts$terms, "tv", 0L), added = term_field(parts$terms, "added", NA),
    swept = term_field(parts$terms, "swept", NA), events = parts$events
  )
}

new_fit <- function(answer, tables = NULL) {
  structure(c(answer$fields, list(handle = hold(answer$token, tables))), class = "ajl")
}

# Called by ajlstat.rbridge.to_r().
fit_from_python <- function(reply) {
  new_fit(open_reply(reply))
}
