#' Plot the coefficient curves
#'
#' A panel for each term and outcome, in base graphics or with ggplot2. Each curve has its band, and points show what
#' the data say by themselves at each time. A changepoint is a dashed line, within the shaded 95% interval for its
#' time. The intercept's panel shows the average subject. A cycle is also drawn over one period, and an event over
#' the time since it. A fit of over eight outcomes is drawn as an overview of terms by outcomes, unless some are named.
#'
#' @param x,object A fit from [ajl()] or [ajl_regularized()].
#' @param terms,outcomes Labels of those to show. By default, the intercept with the five strongest terms other than
#'   constant adjusters, and the first four outcomes.
#' @param alpha,simultaneous As in [conf_band()].
#' @param ... For `plot()`: `main`, `xlab`, `ylab`, `xlim`, `ylim`, `col`, and parameters for [graphics::par()].
#' @param data As in [predict.ajl()]. Without its rows a fit is drawn without points.
#' @param by,at,counterfactual If any is given, `autoplot()` draws what [plot_means()] does.
#' @return `plot()` returns the bands that were drawn, invisibly, as [conf_band()] lays them out, or the cells of an
#'   overview.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ tv(edema), survival::pbcseq, time = "day", groups = "id")
#' plot(fit)
#' plot(fit, "edema", "albumin", simultaneous = TRUE, main = "Oedema")
#' @export
plot.ajl <- function(x, terms = NULL, outcomes = NULL, alpha = 0.05, simultaneous = FALSE, ..., data = NULL) {
  draw_picture(curve_picture(with_data(x, data), terms, outcomes, alpha, simultaneous), ...)
}

curve_picture <- function(fit, terms, outcomes, alpha, simultaneous) {
  ask(fit, "curves", list(terms = terms, outcomes = if (is.null(outcomes)) fit[["only"]] else outcomes, alpha = alpha,
                          simultaneous = check_flag(simultaneous, "simultaneous")))
}

draw_picture <- function(picture, ..., main = NULL, xlab = NULL, ylab = NULL, xlim = NULL, ylim = NULL,
                         col = NULL) {
  is_parameter <- argument_names(list(...)) %in% names(graphics::par(no.readonly = TRUE))
  do.call(warn_of_unused, list(...)[!is_parameter])
  is_overview <- !is.null(picture$overview)
  caption <- strwrap(picture$caption, 16 * graphics::par("din")[1])
  settings <- c(if (is_overview) list(mfrow = c(1, 1), mar = c(6, 9, 0.5, 4)) else panel_settings(picture),
                list(tcl = -0.3, mgp = c(1.8, 0.5, 0),
                     omi = c(0.25 + 0.13 * length(caption), 0.04, if (is.null(main)) 0.05 else 0.3, 0)))
  settings <- utils::modifyList(settings, list(...)[is_parameter])
  before <- graphics::par(unique(c("mfrow", "cex", "mex", names(settings))))
  on.exit(graphics::par(before))
  graphics::par(settings)
  drawn <- if (is_overview) draw_overview(picture$overview) else draw_panels(picture, xlab, ylab, xlim, ylim, col)
  graphics::mtext(paste(caption, collapse = "\n"), 1, 0.22 / graphics::par("csi") - 0.7, TRUE, adj = 0, padj = 1,
                  cex = 0.62, col = "grey25")
  if (!is.null(main)) graphics::title(main, outer = TRUE, line = 0.3)
  invisible(drawn)
}

has_clocks <- function(picture) {
  length(unique(picture$panels$time_name)) > 1
}

panel_settings <- function(picture) {
  n_columns <- panel_columns(picture)
  list(mfrow = c(ceiling(nrow(picture$panels) / n_columns), n_columns), mar = c(1.8 + has_clocks(picture), 3, 1.4, 0.8))
}

largest_t <- 6

# A cell for each outcome and column, in the order given, with the first outcome on top.
as_cells <- function(cells) {
  cells$outcome <- factor(cells$outcome, rev(unique(cells$outcome)))
  cells$column <- factor(cells$column, unique(cells$column))
  cells$tvalue <- pmin(pmax(cells$tvalue, -largest_t), largest_t)
  cells
}

draw_overview <- function(overview) {
  cells <- as_cells(overview)
  colours <- grDevices::hcl.colors(4 * largest_t + 1, "RdBu", rev = TRUE)
  colour_of <- function(t) colours[round(2 * (t + largest_t)) + 1]
  x <- as.integer(cells$column)
  y <- as.integer(cells$outcome)
  graphics::plot(range(x) + c(-0.5, 0.5), range(y) + c(-0.5, 0.5), type = "n", axes = FALSE, xlab = "", ylab = "",
                 xaxs = "i", yaxs = "i")
  graphics::rect(x - 0.5, y - 0.5, x + 0.5, y + 0.5, col = colour_of(cells$tvalue), border = NA)
  graphics::points(x[cells$is_clear], y[cells$is_clear], pch = 21, col = "white", bg = "black", cex = 0.8)
  for (side in 1:2) {
    labels <- levels(cells[[c("column", "outcome")[side]]])
    graphics::mtext(vapply(labels, toString, "", width = 26), side, 0.3, at = seq_along(labels), las = 2, cex = 0.65)
  }
  keys <- seq(largest_t, -largest_t, by = -2)
  graphics::legend(max(x) + 0.5, max(y) + 0.5, keys, fill = colour_of(keys), title = "t value", bty = "n", xpd = NA,
                   cex = 0.7)
  overview
}

draw_panels <- function(picture, xlab, ylab, xlim, ylim, col) {
  n_columns <- panel_columns(picture)
  for (number in seq_len(nrow(picture$panels))) {
    panel <- lapply(picture[c("band", "points", "breaks", "subjects")], function(part) {
      part <- part[part$panel == number, ]
      if (picture$panels$clock[number] == "event") on_event_clock(part, TRUE) else part
    })
    draw_panel(c(panel, picture$panels[number, ]), xlim, ylim, col)
    graphics::title(ylab = if (is.null(ylab)) toString(picture$panels$label[number], width = 32) else ylab)
    margin_text(toString(picture$panels$title[number], width = 120 %/% n_columns), 3, 0.3, font = 2)
    if (has_clocks(picture)) margin_text(if (is.null(xlab)) time_label(picture, number) else xlab, 1, 1.6)
  }
  if (!has_clocks(picture)) margin_text(if (is.null(xlab)) time_label(picture, 1) else xlab, 1, 0, outer = TRUE)
  picture$band[!names(picture$band) %in% c("panel", "is_barred", if (all(is.na(picture$band$unbroken))) "unbroken")]
}

panel_columns <- function(picture) {
  is_one_row <- nrow(picture$panels) == picture$n_outcomes && picture$n_outcomes > 3
  if (picture$n_outcomes > 1 && !is_one_row) picture$n_outcomes else ceiling(sqrt(nrow(picture$panels)))
}

time_label <- function(picture, panel) {
  is_duration <- inherits(picture$band$time, "difftime") && picture$panels$clock[panel] != "event"
  paste0(picture$panels$time_name[panel], if (is_duration) " (days)")
}

# Beside dates, the days since an event are in columns of their own. These take the dates' place in the `rows` given.
on_event_clock <- function(part, rows) {
  places <- c(since = "time", since_lower = "lower", since_upper = "upper")
  for (name in intersect(names(places), names(part))) {
    dates <- part[[places[name]]]
    years <- if (inherits(dates, "difftime")) as.double(dates) else 1970 + as.double(as.POSIXct(dates)) / 31556952
    part[[places[name]]] <- ifelse(rep_len(rows, nrow(part)), part[[name]], years)
  }
  part
}

on_axis <- function(times) {
  if (inherits(times, "difftime")) as.double(times) else times
}

margin_text <- function(text, side, line, ...) {
  graphics::mtext(text, side, line, cex = graphics::par("cex"), ...)
}

curve_colours <- function(n) {
  rep_len(unname(grDevices::palette.colors(9, "Okabe-Ito"))[c(6, 2, 4, 8, 3, 9, 1)], n)
}

draw_panel <- function(panel, xlim, ylim, col) {
  band <- panel$band
  columns <- unique(band$column)
  colours <- if (is.null(col)) curve_colours(length(columns)) else rep_len(col, length(columns))
  keys <- legend_keys(columns, band$term[1])
  if (is.null(ylim)) {
    ylim <- range(band$estimate, band$lower, band$upper, band$unbroken, panel$points$value, if (panel$is_effect) 0,
                  finite = TRUE)
    ylim[1] <- ylim[1] - 0.06 * diff(ylim) * (nrow(panel$subjects) > 0)
    ylim[2] <- ylim[2] + 0.12 * diff(ylim) * ceiling(length(keys) / 2)
  }
  graphics::plot(on_axis(band$time), band$estimate, type = "n", xlim = xlim, ylim = ylim, xlab = "", ylab = "")
  edges <- graphics::par("usr")
  if (nrow(panel$subjects)) {
    times <- as.double(panel$subjects$time)
    heights <- 0.06 * (edges[4] - edges[3]) * panel$subjects$count / max(panel$subjects$count)
    graphics::segments(times, edges[3], times, edges[3] + heights, col = "grey75", lwd = 3, lend = "butt")
  }
  if (panel$is_effect) graphics::abline(h = 0, col = "grey55")
  if (panel$clock == "event") graphics::abline(v = max(band$time[band$time < 0]) / 2, col = "grey55", lty = 3)
  if (nrow(panel$breaks)) {
    breaks <- lapply(panel$breaks, as.double)
    graphics::rect(breaks$lower, edges[3], breaks$upper, edges[4], col = grDevices::adjustcolor("firebrick", 0.1),
                   border = NA)
    graphics::abline(v = breaks$time, col = "firebrick", lty = 2)
  }
  for (j in seq_along(columns)) {
    draw_curve(band[band$column == columns[j], ], colours[j])
    points <- panel$points[panel$points$column == columns[j], ]
    graphics::points(as.double(points$time), points$value, col = colours[j], cex = 0.7 * sqrt(points$area))
  }
  if (length(keys)) {
    graphics::legend("topleft", keys, col = colours, lwd = 1.6, seg.len = 1, ncol = 2, bty = "n", cex = 0.85)
  }
}

# The band has a gap wherever the data do not determine the curve.
draw_curve <- function(curve, colour) {
  graphics::lines(as.double(curve$time), curve$unbroken, col = colour, lty = 2)
  bars <- curve[curve$is_barred, ]
  graphics::segments(as.double(bars$time), bars$lower, y1 = bars$upper, col = colour)
  graphics::points(as.double(bars$time), bars$estimate, pch = 20, col = colour)
  curve <- curve[!curve$is_barred, ]
  time <- as.double(curve$time)
  known <- !is.na(curve$lower)
  for (run in split(which(known), cumsum(!known)[known])) {
    graphics::polygon(c(time[run], rev(time[run])), c(curve$lower[run], rev(curve$upper[run])),
                      col = grDevices::adjustcolor(colour, 0.2), border = NA)
  }
  graphics::lines(time, curve$estimate, type = if (length(time) == 1) "p" else "l", pch = 20, col = colour, lwd = 1.6)
}

# The names of a term's columns, without the label that the panel already has.
legend_keys <- function(columns, label) {
  if (length(columns) > 7 || (length(columns) == 1 && !startsWith(columns, paste0(label, "[")))) return(NULL)
  ifelse(startsWith(columns, paste0(label, "[")), substring(columns, nchar(label) + 1), columns)
}
