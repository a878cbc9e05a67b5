# A program written against the first release. It uses every exported name, method, argument and column.
#
# Add to it when a release adds to the surface. Never change what is here to make it pass. A later release may correct
# numbers, and add arguments and columns after those that there are.
library(ajlstat)

opens_with <- function(names, expected) identical(names[seq_along(expected)], expected)
has_columns <- function(table, ...) is.data.frame(table) && opens_with(names(table), c(...))
has_arguments <- function(f, ...) opens_with(setdiff(names(formals(f)), "..."), c(...))
method <- function(generic, from = "stats") utils::getS3method(generic, "ajl", envir = asNamespace(from))

model_arguments <- c("formula", "data", "time", "groups", "baseline", "weights", "df", "degree", "knots", "missing")
stopifnot(
  has_arguments(ajl, model_arguments, "cov_struct", "cov_type", "loss", "max_changepoints", "progress"),
  has_arguments(ajl_regularized, model_arguments, "lambda_g", "lambda_alpha", "lambda_beta", "adaptive", "gamma",
                "two_stage", "tuning", "standardize", "solver", "cov_type", "seed", "n_jobs", "progress"),
  has_arguments(bootstrap, "fit", "n_boot", "seed", "n_jobs", "progress"),
  has_arguments(conf_band, "fit", "term", "times", "alpha", "simultaneous"),
  has_arguments(contrast, "fit", "columns", "at", "minus", "alpha"),
  has_arguments(method("confint"), "object", "parm", "level"),
  has_arguments(method("predict"), "object", "newdata", "baseline", "extrapolate", "interval", "level"),
  has_arguments(method("plot", "base"), "x", "terms", "outcomes", "alpha", "simultaneous"),
  has_arguments(method("tidy", "generics"), "x", "conf.int", "conf.level"),
  has_arguments(method("augment", "generics"), "x", "data", "newdata", "baseline", "extrapolate")
)

set.seed(1)
subjects <- data.frame(id = 1:50, dose = rnorm(50), age = runif(50, 30, 80))
visits <- data.frame(id = rep(1:50, each = 10), week = 1:10, noise = rnorm(500), w = runif(500, 1, 2))
signal <- 3 * subjects$dose[visits$id] * (visits$week > 6)
visits$y1 <- signal + rnorm(500)
visits$y2 <- signal / 2 + rnorm(500)
outcomes <- c("y1", "y2")
formula <- cbind(y1, y2) ~ tv(age, select = FALSE, shape = "constant") + tv(dose) + tv(noise, df = 4)

fits <- list(
  ajl(formula = formula, data = visits, time = "week", groups = "id", baseline = subjects, weights = "w", df = 7,
      degree = 3, knots = "uniform", missing = "raise", cov_struct = "exchangeable", cov_type = "CR1", loss = "squared",
      max_changepoints = 2, progress = FALSE),
  ajl_regularized(formula = y1 + y2 ~ age + tv(dose + noise), data = visits, time = "week", groups = "id",
                  baseline = subjects, weights = "w", df = 6, degree = 3, knots = "quantile", missing = "drop",
                  lambda_g = 0.05, lambda_alpha = 0.01, lambda_beta = 0, adaptive = FALSE, gamma = 1, two_stage = TRUE,
                  tuning = "hbic", standardize = TRUE, solver = "bcd", cov_type = "CR2", seed = 1, n_jobs = NULL,
                  progress = FALSE)
)
band_columns <- c("term", "column", "outcome", "time", "estimate", "se", "lower", "upper")
tidy_columns <- c("outcome", "term", "estimate", "std.error", "statistic", "df", "p.value", "conf.low", "conf.high")
grDevices::pdf(NULL)

for (fit in fits) {
  stacked <- paste(rep(outcomes, each = nrow(coef(fit))), rownames(coef(fit)), sep = ":")
  found <- summary(fit)
  resampled <- bootstrap(fit = fit, n_boot = 3, seed = 1, n_jobs = NULL, progress = FALSE)
  new <- visits[1:3, ]
  stopifnot(
    inherits(fit, "ajl"),
    opens_with(selected_terms(fit = fit), c("age", "dose")),
    has_columns(changepoints(fit = fit), "term", "column", "outcome", "time", "lower", "upper", "jump", "se", "pvalue"),
    is.finite(hbic(fit = fit)),
    nobs(fit) == 500,
    inherits(logLik(fit), "logLik"),
    AIC(fit) < BIC(fit),
    is.matrix(coef(fit)),
    identical(colnames(coef(fit)), outcomes),
    identical(dimnames(vcov(fit)), list(stacked, stacked)),
    identical(dimnames(confint(fit, parm = "age", level = 0.9)), list(c("y1:age", "y2:age"), c("5 %", "95 %"))),
    has_columns(conf_band(fit, term = "dose", times = c(2, 9), alpha = 0.1, simultaneous = TRUE), band_columns),
    has_columns(contrast(fit, columns = c(dose = 1), at = c(7, 10), minus = 2, alpha = 0.1),
                "outcome", "estimate", "se", "lower", "upper", "pvalue"),
    isTRUE(all.equal(fitted(fit) + residuals(fit), visits[outcomes], check.attributes = FALSE)),
    isTRUE(all.equal(predict(fit, newdata = new, baseline = subjects, extrapolate = TRUE), fitted(fit)[1:3, ])),
    has_columns(predict(fit, new, subjects, interval = "confidence", level = 0.9),
                "outcome", "row", "estimate", "se", "lower", "upper"),
    has_columns(plot(fit, terms = "dose", outcomes = "y1", alpha = 0.1, simultaneous = TRUE), band_columns),
    any(grepl("dose", capture.output(print(fit)))),

    inherits(found, "summary.ajl"),
    opens_with(names(found), c("text", "terms", "params", "changepoints", "rsquared", "working_covariance", "tuning")),
    any(grepl("dose", capture.output(print(found)))),
    has_columns(found$terms, "term", "selected", "shape", "n_params", "statistic", "pvalue", "pvalue_varying"),
    has_columns(found$params, tidy_columns),
    identical(names(found$rsquared), outcomes),
    opens_with(names(found$working_covariance), c("outcomes", "by_outcome", "by_visit")),
    identical(dim(found$working_covariance$outcomes), c(2L, 2L)),
    c("lambda_g", "criterion", "weights", "grid") %in% names(found$tuning),

    has_columns(generics::tidy(fit, conf.int = TRUE, conf.level = 0.9), tidy_columns),
    has_columns(generics::glance(fit),
                "nobs", "n_groups", "n_selected", "df", "logLik", "AIC", "BIC", "HBIC", "converged"),
    has_columns(generics::augment(fit, data = visits),
                names(visits), ".fitted_y1", ".fitted_y2", ".resid_y1", ".resid_y2"),
    has_columns(generics::augment(fit, newdata = new, baseline = subjects, extrapolate = TRUE),
                names(new), ".fitted_y1", ".fitted_y2"),

    inherits(resampled, "ajl_bootstrap"),
    resampled$n_boot == 3,
    has_columns(resampled$selection_frequency, "term", "frequency"),
    has_columns(changepoints(resampled), "replicate", "term", "column", "outcome", "time", "jump"),
    has_columns(conf_band(resampled, "dose", times = 5), band_columns),
    any(grepl("dose", capture.output(print(resampled))))
  )
}

one <- ajl(y1 ~ tv(dose, shape = "step", breaks = 6.5), visits, "week", "id", subjects, loss = "huber")
stopifnot(
  has_columns(generics::augment(one), names(visits), ".fitted", ".resid"),
  "dose[jump at 6.5]" %in% names(coef(one))
)
cat("The program ran\n")
