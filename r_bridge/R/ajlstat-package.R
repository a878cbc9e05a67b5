#' ajlstat: time-varying effects, selection and changepoints
#'
#' From one formula, which covariates matter for several outcomes, how each effect changes over time, when it changed
#' abruptly, and how sure that is. The Python package of the same name computes; this one converts and presents.
#'
#' * Set up with [install_ajlstat()].
#' * Fit with [ajl()], marking the effects that may change with [tv()].
#' * Read the fit with [summary.ajl()], [plot.ajl()], [conf_band()], [contrast()] and [changepoints()].
#' * Report it with [marginal_means()], [mean_differences()] and [plot_means()].
#' * Check it with [bootstrap()], [cross_validate()] and [compare()].
#'
#' `vignette("ajlstat")` is a whole analysis.
#'
#' @section Other packages:
#' emmeans, marginaleffects, mice, lmtest, car, multcomp, broom, modelsummary and ggplot2 take a fit, or
#' [one_outcome()] of it.
#'
#' * In emmeans the time is a variable of the grid, and several outcomes are the factor `outcome`. Means equal
#'   [marginal_means()] with `weights = "proportional"` and `offset = 0`. The mean of a time that is a date or a
#'   duration is shown as a number, and a number in `at` is read so: as `as.numeric()` of the column. It cannot go
#'   beyond the fitted times.
#' * `car::Anova()`, `drop1()`, `lmtest::waldtest()` and `lmtest::lrtest()` are described with [anova.ajl()].
#' * multcomp takes one whole number of degrees of freedom, and is given the least of its hypotheses', rounded down.
#'   `mcp()` serves one outcome and a factor with constant effects; for others use `emmeans::as.glht()`.
#' * marginaleffects gives z tests, as for any model. For t tests, give it `df = df.residual(fit)`.
#' * `mice::pool()` serves fits without candidates. [pool_fits()] serves all.
#' * A function that would need independent rows or random effects stops, and says what to use.
#' @keywords internal
"_PACKAGE"

.onLoad <- function(libname, pkgname) {
  options(marginaleffects_model_classes = union(getOption("marginaleffects_model_classes"), "ajl"))
  register_refusals()
}

#' Effects that may change over time
#'
#' In a formula for [ajl()], `tv(x)` is a coefficient curve that is kept or dropped for all outcomes together. A bare
#' `x` is a constant effect that always stays. `tv()` takes formula algebra, as in `tv(a * b)` and `tv(. - a)`, and
#' `tv(1, ...)` sets the options of the intercept curve. It is part of the formula's grammar, and is never called.
#'
#' @section Options:
#' * `select = FALSE`: never drop the term.
#' * `shape`: `"auto"`, `"constant"`, `"linear"`, `"smooth"`, `"step"`, `"segmented"` or `"visits"`.
#' * `df`: the number of spline functions.
#' * `breaks`, `bends`: jumps, or changes of slope, at known times, and no search for others.
#' * `period`: the curve has a cycle of this length, or several, in the time's unit (days, for dates).
#'   `tv(1, period = 12)` is a seasonal intercept. Where the data span more than one period, a trend and jumps are
#'   searched for beside it.
#' @examples
#' ajl(weight ~ tv(Diet, shape = "linear", select = FALSE), ChickWeight, time = Time, groups = Chick)
#' @name tv
NULL

#' An effect that begins at each subject's own event
#'
#' In a formula for [ajl()], `since(start)` is a curve in the time since the event, and 0 before it. `start` is a column
#' on the time's scale, in which `NA` means never. The term is always in the model, and `since(start) * x` lets it
#' depend on a baseline covariate. It is part of the formula's grammar, and is never called.
#'
#' @section Options:
#' * `leads`: also estimate the effect at so many visits before the event, and test them together.
#' * `shape`, `df`, `breaks`, `bends`: as in [tv()], with times since the event (days, for dates).
#' @examples
#' set.seed(1)
#' panel <- data.frame(state = rep(1:30, each = 12), year = 2001:2012, law = rep(c(2005, 2008, NA), each = 12))
#' panel$deaths <- rnorm(360) - 0.5 * pmax(panel$year - panel$law + 1, 0, na.rm = TRUE)
#' fit <- ajl(deaths ~ since(law, leads = 2), panel, time = year, groups = state, fixed_effects = TRUE)
#' conf_band(fit, "since(law)", times = c(-1, 0, 4))
#' @name since
NULL
