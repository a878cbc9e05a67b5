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
#' * In emmeans the time is a variable of the grid, and several outcomes are the factor `outcome`. Means are for an
#'   offset of 0, and equal [marginal_means()] with `weights = "proportional"`. The mean of a time that is a date or a
#'   duration is shown as a number, and a number in `at` is read so: as `as.numeric()` of the column. emmeans averages
#'   over the classes of `cut(age, ...)`, where [marginal_means()] takes that of the mean age. It cannot go beyond the
#'   fitted times, and undoes a transform such as `log(y)` only for [one_outcome()].
#' * `car::Anova()` and `lmtest::waldtest()` give the F tests of [anova.ajl()]. Those of terms are of type III.
#' * multcomp takes one whole number of degrees of freedom, and is given the least of its hypotheses', rounded down.
#'   `mcp()` serves one outcome and a factor with constant effects; for others use `emmeans::as.glht()`.
#' * marginaleffects gives z tests, as for any model, unless it is given `df = df.residual(fit)`. Its errors
#'   come from `vcov()`, and so take the selected shapes as known, which the bands do not.
#' * mice needs the same coefficients in every imputation, so fix the terms and their shapes, as in
#'   `tv(arm, shape = "visits", select = FALSE)`.
#' @keywords internal
"_PACKAGE"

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
#' @examples
#' ajl(weight ~ tv(Diet, shape = "linear", select = FALSE), ChickWeight, time = Time, groups = Chick)
#' @name tv
NULL
