"""Figures of the curves and of the adjusted means, over what the data show."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ajlstat.results.fitted import Fitted
from ajlstat.results.plots.figure import MAX_LEGEND, PLAIN, legend, positions, wrap, wrapped_panels
from ajlstat.results.plots.panels import MAX_OUTCOMES, Panel, curve_picture, mean_picture, plotted_means
from ajlstat.tables.timescale import TimeScale

_MAX_PANELS, _MAX_TERMS, _MAX_COLUMNS = 60, 24, 4
# The bars of subjects take this part of a panel's height, and up to so many of them are also given as numbers.
_BARS, _MAX_NUMBERED = 0.09, 8
_DODGE = 0.012  # the part of the range by which groups' bars at one visit stand apart
_POINT_SIZE, _GREY = 4.0, "0.25"


def plot_curves(fitted: Fitted, terms: Any, outcomes: Any) -> Any:
    most = min(_MAX_PANELS // (len(fitted.catalog.outcomes(outcomes)[:MAX_OUTCOMES]) or 1), _MAX_TERMS)
    panels, n_outcomes, is_partial = curve_picture(fitted, terms, outcomes, max_terms=most, max_outcomes=MAX_OUTCOMES)
    # Each term has a row, unless there are so few outcomes that the figure would be a narrow strip.
    side_by_side = max(min(int(np.sqrt(len(panels)) + 0.6), _MAX_COLUMNS) // n_outcomes, 1)
    size = (3.2, 2.1) if len(panels) > 2 else (4.4, 2.9) if len(panels) == 2 else (6.0, 3.2)
    figure, axes = wrapped_panels([(panel.clock, panel.scale) for panel in panels], side_by_side * n_outcomes, size)
    for position, (panel, ax) in enumerate(zip(panels, axes, strict=True), start=1):
        lines = _draw(ax, panel, is_numbered=len(panels) <= 2)
        ax.set_title(wrap(panel.title, 36), fontsize=9, **PLAIN)
        ax.set_ylabel(wrap(panel.label, 26), fontsize=9, **PLAIN)
        if 1 < len(lines) <= MAX_LEGEND and position % n_outcomes == 0:
            legend(ax, lines, [series.name for series in panel.series], fontsize=7)
    if is_partial:
        figure.suptitle("The strongest terms and the first outcomes; name others with terms= and outcomes=", fontsize=9)
    return figure


def plot_means(fitted: Fitted, by: Any, outcomes: Any, at: Any, data: bool) -> Any:
    panels = mean_picture(plotted_means(fitted, by, at), outcomes, data).panels
    n_columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
    size = (3.8, 2.8) if len(panels) > 1 else (6.0, 3.4)
    figure, axes = wrapped_panels([(panel.clock, panel.scale) for panel in panels], n_columns, size)
    for panel, ax in zip(panels, axes, strict=True):
        lines = _draw(ax, panel, is_numbered=True)[: 2 * MAX_LEGEND]
        ax.set_ylabel(wrap(panel.label, 34), **PLAIN)
    labels = [series.name for series in panel.series[: len(lines)]]
    if panel.series[0].points is not None:
        lines.append(
            Line2D([], [], color=_GREY, marker="o", markersize=_POINT_SIZE, fillstyle="none", linestyle="none")
        )
        labels.append("observed, not adjusted")
    most = max(int(14 * figure.get_figwidth() / (max(map(len, labels[:-1] or labels)) + 8)), 1)
    legend(figure, lines, labels, loc="outside upper center", ncols=min(len(labels), most))
    return figure


def _draw(axes: Any, panel: Panel, *, is_numbered: bool) -> list[Any]:
    """Returns the line of each series."""
    count, scale, lines = len(panel.series), panel.scale, []
    barred, banded = slice(panel.n_barred), slice(panel.n_barred, None)
    for j, (_, band, _) in enumerate(panel.series):
        color = f"C{j % 10}"
        if len(x := positions(scale, panel.times[banded])):
            axes.fill_between(x, band.lower[banded], band.upper[banded], color=color, alpha=0.18, linewidth=0)
            (line,) = axes.plot(x, band.estimate[banded], color=color, linewidth=1.5)
        if len(x := positions(scale, panel.times[barred] + _DODGE * (j - (count - 1) / 2) * np.ptp(panel.times))):
            axes.vlines(x, band.lower[barred], band.upper[barred], color=color, linewidth=1.2)
            style = "o" if panel.clock == "event" else "o-"
            (line,) = axes.plot(x, band.estimate[barred], style, color=color, markersize=4, linewidth=1.5)
        lines.append(line)
    if panel.clock == "event":
        axes.axvline(panel.times[panel.times < 0][-1] / 2, color="0.3", linestyle=":", linewidth=0.8)
    if panel.is_effect:
        axes.axhline(0, color="0.4", linewidth=0.6, zorder=1)
    _draw_points(axes, panel, scale)
    for ends in panel.breaks:
        time, lower, upper = positions(scale, np.array(ends))
        axes.axvline(time, color="0.3", linestyle="--", linewidth=0.8)
        if ends[2] > ends[1]:
            axes.axvspan(lower, upper, color="0.3", alpha=0.12, linewidth=0)
    _draw_subjects(axes, panel, scale, is_numbered=is_numbered)
    return lines


def _draw_points(axes: Any, panel: Panel, scale: TimeScale) -> None:
    """An effect's points can be wild where a period has few rows, and may at most triple the range."""
    (low, high), size = axes.get_ylim(), _POINT_SIZE * (1.0 if len(panel.periods) <= 30 else 0.7)
    for j, series in enumerate(panel.series):
        if series.points is not None:
            style = {"facecolors": "none", "edgecolors": f"C{j % 10}" if len(panel.series) > 1 else _GREY}
            axes.scatter(positions(scale, panel.periods), series.points, s=size**2, linewidths=0.7, zorder=1.5, **style)
    if panel.is_effect and panel.series[0].band.estimate.any():
        axes.set_ylim(np.clip(axes.get_ylim(), 2 * low - high, 2 * high - low))


def _draw_subjects(axes: Any, panel: Panel, scale: TimeScale, *, is_numbered: bool) -> None:
    """Bars under the curves for the subjects seen at each time, and their number for the tallest or for each of few."""
    if panel.subjects is None:
        return
    (times, counts), (low, high) = panel.subjects, axes.get_ylim()
    axes.set_ylim(low - 1.8 * _BARS * (high - low), high)
    x, heights, along = positions(scale, times), _BARS * counts / counts.max(), axes.get_xaxis_transform()
    axes.vlines(x, 0, heights, color="0.8", linewidth=min(110 / len(times), 4.0), transform=along, zorder=1)
    is_each = is_numbered and len(times) <= _MAX_NUMBERED
    for j in range(len(times)) if is_each else [int(counts.argmax())]:
        text = f"n = {counts[j]:,}" if j == 0 or not is_each else f"{counts[j]:,}"
        side = "left" if j == 0 else "right" if j == len(times) - 1 and not is_each else "center"
        axes.text(x[j], heights[j] + 0.005, text, transform=along, ha=side, va="bottom", fontsize=7, color="0.4")
