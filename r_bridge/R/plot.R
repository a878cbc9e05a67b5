#' Plot the coefficient curves
#'
#' A grid of terms by outcomes, in base graphics. Each curve has its band. A changepoint is a dashed line, within
#' the shaded 95% interval for its time.
#'
#' @param x A fit from [ajl()] or [ajl_regularized()].
#' @param terms,outcomes Labels of those to show. By default, the intercept with the five strongest terms, and the
#'   first four outcomes.
#' @param alpha,simultaneous As in [conf_band()].
#' @param ... Graphical parameters for [graphics::par()].
#' @return The bands that were drawn, invisibly, as [conf_band()] lays them out.
#' @examplesIf requireNamespace("survival", quietly = TRUE)
#' fit <- ajl(log(bili) + albumin ~ tv(edema), survival::pbcseq, time = "day", groups = "id")
#' plot(fit)
#' plot(fit, "edema", "albumin", simultaneous = TRUE)
#' @export
plot.ajl <- function(x, terms = NULL, outcomes = NULL, alpha = 0.05, simultaneous = FALSE, ...) {
  check_flag(simultaneous, "simultaneous")
  curves <- ask(x, "curves", list(terms = terms, outcomes = outcomes, alpha = alpha, simultaneous = simultaneous))
  band <- curves$band
  labels <- unique(band$term)
  before <- graphics::par(c("mfrow", "cex", "mex", "mar", "oma", "mgp", "tcl", ...names()))
  on.exit(graphics::par(before))
  graphics::par(mfrow = c(length(labels), length(curves$outcomes)), mar = c(1.8, 3, 0.5, 0.8),
                oma = c(1.5, 0.2, 1.3 + 1.2 * curves$is_partial, 0), mgp = c(1.8, 0.5, 0), tcl = -0.3, ...)
  for (label in labels) {
    for (outcome in curves$outcomes) {
      breaks <- x$changepoints[x$changepoints$term == label & x$changepoints$outcome == outcome, ]
      own <- band[band$term == label & band$outcome == outcome, ]
      is_first <- outcome == curves$outcomes[1]
      at_visits <- x$term_table$shape[x$term_table$term == label] == "visits"
      draw_panel(own, breaks, at_visits, if (is_first) legend_keys(unique(own$column), label))
      if (is_first) graphics::title(ylab = toString(label, width = 24))
      if (label == labels[1]) margin_text(toString(outcome, width = 32), 3, 0.4, font = 2)
    }
  }
  margin_text(paste0(x$time, if (inherits(band$time, "difftime")) " (days)"), 1, 0.2, outer = TRUE)
  if (curves$is_partial) {
    margin_text("The strongest terms and first outcomes; name others with terms = and outcomes =", 3, 1.3, outer = TRUE)
  }
  invisible(band)
}

margin_text <- function(text, side, line, ...) {
  graphics::mtext(text, side, line, cex = graphics::par("cex"), ...)
}

curve_colours <- function(n) {
  rep_len(unname(grDevices::palette.colors(9, "Okabe-Ito"))[c(6, 2, 4, 8, 3, 9, 1)], n)
}

draw_panel <- function(band, breaks, at_visits, keys) {
  is_effect <- band$term[1] != "Intercept"
  limits <- range(band$estimate, band$lower, band$upper, if (is_effect) 0, finite = TRUE)
  if (length(keys)) limits[2] <- limits[2] + 0.25 * diff(limits) * ceiling(length(keys) / 2)
  times <- if (inherits(band$time, "difftime")) as.double(band$time) else band$time
  graphics::plot(times, band$estimate, type = "n", ylim = limits, xlab = "", ylab = "")
  if (is_effect) graphics::abline(h = 0, col = "grey55")
  breaks <- unique(data.frame(lapply(breaks[c("time", "lower", "upper")], as.double)))
  if (nrow(breaks)) {
    edges <- graphics::par("usr")
    graphics::rect(breaks$lower, edges[3], breaks$upper, edges[4], col = grDevices::adjustcolor("firebrick", 0.1),
                   border = NA)
    graphics::abline(v = breaks$time, col = "firebrick", lty = 2)
  }
  columns <- unique(band$column)
  colours <- curve_colours(length(columns))
  for (j in seq_along(columns)) {
    curve <- band[band$column == columns[j], ]
    time <- as.double(curve$time)
    # The band has a gap wherever the data do not determine the curve.
    known <- !is.na(curve$lower)
    for (run in split(which(known), cumsum(!known)[known])) {
      graphics::polygon(c(time[run], rev(time[run])), c(curve$lower[run], rev(curve$upper[run])),
                        col = grDevices::adjustcolor(colours[j], 0.2), border = NA)
    }
    graphics::lines(time, curve$estimate, type = if (at_visits || length(time) == 1) "o" else "l", pch = 20,
                    col = colours[j], lwd = 1.6)
  }
  if (length(keys)) {
    graphics::legend("topleft", keys, col = colours, lwd = 1.6, seg.len = 1, ncol = 2, bty = "n", cex = 0.85)
  }
}

# The names of a term's columns, without the label that the axis already has.
legend_keys <- function(columns, label) {
  if (identical(columns, label) || length(columns) > 7) return(NULL)
  ifelse(startsWith(columns, paste0(label, "[")), substring(columns, nchar(label) + 1), columns)
}
