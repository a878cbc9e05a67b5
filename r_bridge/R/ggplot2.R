utils::globalVariables(".data")

#' @rdname plot.ajl
#' @exportS3Method ggplot2::autoplot
autoplot.ajl <- function(object, terms = NULL, outcomes = NULL, alpha = 0.05, # nolint: object_name_linter.
                         simultaneous = FALSE, ..., by = NULL, at = NULL, data = NULL, counterfactual = FALSE) {
  warn_of_unused(...)
  object <- with_data(object, data)
  if (is.null(by) && is.null(at) && isFALSE(counterfactual)) {
    return(as_ggplot(curve_picture(object, terms, outcomes, alpha, simultaneous)))
  }
  if (!is.null(terms) || !missing(alpha) || !missing(simultaneous)) {
    caution("terms, alpha and simultaneous are not used in a plot of means.")
  }
  as_ggplot(mean_picture(object, by, outcomes, at, TRUE, counterfactual))
}

# nolint start: object_usage_linter.
as_ggplot <- function(picture) {
  # It has no bars for the subjects.
  caption <- paste(strwrap(sub("Grey bars: [^.]*\\.", "", picture$caption), 100), collapse = "\n")
  (if (is.null(picture$overview)) ggplot_panels(picture) else ggplot_overview(as_cells(picture$overview))) +
    ggplot2::labs(caption = caption) + ggplot2::theme(plot.caption = ggplot2::element_text(hjust = 0, size = 8))
}

ggplot_overview <- function(cells) {
  ggplot2::ggplot(cells, ggplot2::aes(.data$column, .data$outcome)) +
    ggplot2::geom_tile(ggplot2::aes(fill = .data$tvalue)) +
    ggplot2::geom_point(data = cells[cells$is_clear, ], shape = 21, colour = "white", fill = "black") +
    ggplot2::scale_fill_distiller(palette = "RdBu", limits = c(-largest_t, largest_t)) +
    ggplot2::guides(x = ggplot2::guide_axis(angle = 40)) +
    ggplot2::labs(x = NULL, y = NULL, fill = "t value")
}

ggplot_panels <- function(picture) {
  labels <- unique(picture$panels$label)
  # The facets share one axis title, so each says what it shows where they differ.
  titles <- make.unique(trimws(paste0(picture$panels$title, "\n", if (length(labels) > 1) picture$panels$label)))
  columns <- unique(picture$band$column)
  effects <- list(zeros = data.frame(panel = which(picture$panels$is_effect)))
  parts <- lapply(c(picture[c("band", "points", "breaks")], effects), function(part) {
    part <- on_event_clock(part, picture$panels$clock[part$panel] == "event")
    part$panel <- factor(part$panel, seq_along(titles), titles)
    if (!is.null(part$column)) part$column <- factor(part$column, columns)
    part[] <- lapply(part, on_axis)
    part
  })
  aes <- ggplot2::aes
  clocks <- unique(vapply(seq_along(titles), time_label, "", picture = picture))
  bars <- parts$band[parts$band$is_barred, ]
  curves <- parts$band[!parts$band$is_barred, ]
  scales <- if (all(picture$panels$clock == "study")) "free_y" else "free"
  ggplot2::ggplot(parts$band, aes(.data$time, .data$estimate, colour = .data$column, fill = .data$column)) +
    ggplot2::geom_hline(aes(yintercept = 0 * as.integer(.data$panel)), parts$zeros, colour = "grey55") +
    ggplot2::geom_rect(aes(xmin = .data$lower, xmax = .data$upper), parts$breaks, ymin = -Inf, ymax = Inf,
                       fill = "firebrick", alpha = 0.1, inherit.aes = FALSE, na.rm = TRUE) +
    ggplot2::geom_vline(aes(xintercept = .data$time), parts$breaks, colour = "firebrick", linetype = 2) +
    ggplot2::geom_ribbon(aes(ymin = .data$lower, ymax = .data$upper), curves, colour = NA, alpha = 0.2, na.rm = TRUE) +
    ggplot2::geom_line(data = curves, na.rm = TRUE) +
    (if (nrow(bars)) ggplot2::geom_pointrange(aes(ymin = .data$lower, ymax = .data$upper), bars, size = 0.2)) +
    ggplot2::geom_line(aes(y = .data$unbroken), parts$band[!is.na(parts$band$unbroken), ], linetype = 2) +
    ggplot2::geom_point(aes(y = .data$value, size = 1.5 * sqrt(.data$area)), parts$points, shape = 1) +
    ggplot2::scale_size_identity() +
    (if (any(nzchar(titles))) ggplot2::facet_wrap("panel", ncol = panel_columns(picture), scales = scales)) +
    ggplot2::labs(x = paste(clocks, collapse = ", or "), y = if (length(labels) == 1) labels, colour = NULL,
                  fill = NULL)
}
# nolint end
