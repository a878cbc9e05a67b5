#' Adjusted means and their differences
#'
#' The mean of each group at each time, with numbers at their means and the other factors at their shares, as
#' emmeans gives with `weights = "proportional"`. Differences are odds or rate ratios under a logit or log link.
#'
#' @param fit A fit from [ajl()] or [ajl_regularized()] or, apart from the plot, from [pool_fits()].
#' @param by Names of the columns that make the groups, as text or `~ a + b`. Differences are between the levels of
#'   the first.
#' @param times Times within the fitted range. By default the visits, or some round times.
#' @param at A list of values for other columns, as in `list(age = c(50, 70))`.
#' @param reference The level that the others are compared with: by default the first.
#' @param pairwise Whether to compare every pair of levels.
#' @param alpha,simultaneous As in [conf_band()].
#' @param scale `"response"` gives differences of risks or rates in place of ratios, by the delta method.
#' @param counterfactual Whether to draw the course without the breaks and events too, dashed.
#' @param outcomes Labels of the outcomes to draw.
#' @param data Whether to draw the observed means. For a saved fit that did not keep its table, give the table.
#' @param ... As in [plot.ajl()].
#' @return A data frame with a row for each group, outcome and time. Under a link, `se_scale` names the scale of
#'   `se`. `plot_means()` returns its bands, invisibly.
#' @examples
#' fit <- ajl(weight ~ tv(Diet, select = FALSE), ChickWeight, time = Time, groups = Chick)
#' marginal_means(fit, "Diet", times = c(10, 21))
#' mean_differences(fit, "Diet", times = 21)
#' plot_means(fit, "Diet")
#' @export
marginal_means <- function(fit, by = NULL, times = NULL, at = NULL, alpha = 0.05, simultaneous = FALSE) {
  simultaneous <- check_flag(simultaneous, "simultaneous")
  ask_of_grid(fit, list(by = by, at = at, times = times, alpha = alpha, simultaneous = simultaneous), "marginal_means")
}

#' @rdname marginal_means
#' @export
mean_differences <- function(fit, by, times = NULL, at = NULL, reference = NULL, pairwise = FALSE, alpha = 0.05,
                             simultaneous = FALSE, scale = "link") {
  if (!length(by)) refuse("by must name the column whose levels are compared.")
  simultaneous <- check_flag(simultaneous, "simultaneous")
  ask_of_grid(fit, list(by = by, at = at, times = times, alpha = alpha, simultaneous = simultaneous),
              "mean_differences", list(reference = reference, pairwise = check_flag(pairwise, "pairwise"),
                                       scale = scale))
}

#' @rdname marginal_means
#' @export
plot_means <- function(fit, by = NULL, outcomes = NULL, at = NULL, data = TRUE, ..., counterfactual = FALSE) {
  draw_picture(mean_picture(fit, by, outcomes, at, data, counterfactual), ...)
}

mean_picture <- function(fit, by, outcomes, at, data, counterfactual) {
  check_fit(fit)
  if (is.list(data)) fit <- with_data(fit, data)
  options <- list(outcomes = if (is.null(outcomes)) fit[["only"]] else outcomes,
                  data = is.list(data) || check_flag(data, "data"),
                  counterfactual = check_flag(counterfactual, "counterfactual"))
  ask_of_grid(fit, list(by = by, at = at, is_plotted = TRUE), "mean_picture", options)
}

# Python lays out the grid, R computes the formula's expressions on it, and Python averages.
ask_of_grid <- function(fit, layout, operation, options = list()) {
  if (!is_pooled(fit)) check_fit(fit)
  if (inherits(layout$by, "formula")) layout$by <- all.vars(layout$by)
  if (!is.null(layout$at)) layout$at <- if (length(layout$at)) as.list(layout$at) else record()
  if (is_pooled(fit)) return(ask_of_pooled_grid(fit, layout, operation, options))
  grid <- ask(fit, "grid", layout)
  table <- NULL
  on.exit(release(c(grid$token, table)))
  if (!is.null(fit[["replay"]])) table <- send_rows(fit, grid$table, is_grid = TRUE)
  own_outcomes(fit, call_python(operation, grid$token, c(options, list(table = table))))
}
