"""Figures of the curves and of the adjusted means, over what the data show."""

import math
from typing import Any

import numpy as np

from ajlstat.results.fitted import Fitted
from ajlstat.results.plots import figure as figures
from ajlstat.results.plots.figure import MAX_LEGEND, PLAIN, add_caption, clip, legend, positions, wrap, wrapped_panels
from ajlstat.results.plots.overview import overview
from ajlstat.results.plots.panels import (
    MAX_OUTCOMES,
    curve_picture,
    mean_picture,
    plotted_means,
    wants_an_overview,
)
from ajlstat.results.plots.picture import Panel
from ajlstat.tables.timescale import TimeScale

_MAX_PANELS, _MAX_TERMS, _MAX_COLUMNS = 60, 24, 4
# The bars of subjects take this part of a panel's height, and up to so many of them are also given as numbers.
_BARS, _MAX_NUMBERED = 0.09, 8
_DODGE = 0.012  # the part of the range by which groups' bars at one visit stand apart
_POINT_AREA, _GREY, _LARGEST_T = 18.0, "0.25", 6.0


def plot_curves(fitted: Fitted, terms: Any, outcomes: Any) -> Any:
    if wants_an_overview(fitted, terms, outcomes):
        return _plot_overview(fitted)
    most = min(_MAX_PANELS // (len(fitted.catalog.outcomes(outcomes)[:MAX_OUTCOMES]) or 1), _MAX_TERMS)
    panels, n_outcomes, caption = curve_picture(fitted, terms, outcomes, max_terms=most, max_outcomes=MAX_OUTCOMES)
    # Each term has a row. With few outcomes several stand side by side, and with many a term takes more rows.
    side_by_side = max(min(int(np.sqrt(len(panels)) + 0.6), _MAX_COLUMNS) // n_outcomes, 1)
    n_columns = math.ceil(n_outcomes / math.ceil(n_outcomes / (_MAX_COLUMNS + (len(panels) > n_outcomes))))
    clocks: list[tuple[str, TimeScale] | None] = []
    for first in range(0, len(panels), n_outcomes):
        clocks += [(panels[first].clock, panels[first].scale)] * n_outcomes + [None] * (-n_outcomes % n_columns)
    size = (3.2, 2.1) if len(panels) > 2 else (4.4, 2.9) if len(panels) == 2 else (6.0, 3.2)
    figure, axes = wrapped_panels(clocks, side_by_side * n_columns, size)
    for position, (panel, ax) in enumerate(zip(panels, axes, strict=True), start=1):
        lines = _draw(ax, panel, is_numbered=len(panels) <= 2)
        ax.set_title(wrap(panel.title, 36), fontsize=9, **PLAIN)
        ax.set_ylabel(wrap(panel.label, 26), **PLAIN)
        if 1 < len(lines) <= MAX_LEGEND and position % n_outcomes == 0:
            legend(ax, lines, [series.name for series in panel.series], fontsize=7)
    add_caption(figure, caption)
    return figure


def _plot_overview(fitted: Fitted) -> Any:
    outcomes, columns, tvalues, is_clear, caption = overview(fitted)
    figure, ((ax,),) = figures.panels(1, 1, (3.5 + 0.35 * len(columns), 1.0 + 0.17 * len(outcomes)))
    image = ax.imshow(tvalues, cmap="RdBu_r", vmin=-_LARGEST_T, vmax=_LARGEST_T, aspect="auto")
    ax.scatter(*np.nonzero(is_clear.T), s=14, color="black", edgecolors="white", linewidths=0.6)
    ax.set_yticks(range(len(outcomes)), list(map(clip, outcomes)), **PLAIN)
    ax.set_xticks(
        range(len(columns)), list(map(clip, columns)), rotation=40, ha="right", rotation_mode="anchor", **PLAIN
    )
    figure.colorbar(image, ax=ax, extend="both", shrink=0.6, label="t value").ax.tick_params(labelsize=8)
    add_caption(figure, caption)
    return figure


def plot_means(fitted: Fitted, by: Any, outcomes: Any, at: Any, data: bool, counterfactual: bool) -> Any:
    panels, _, caption = mean_picture(plotted_means(fitted, by, at), outcomes, data, counterfactual)
    n_columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
    size = (3.8, 2.8) if len(panels) > 1 else (6.0, 3.4)
    figure, axes = wrapped_panels([(panel.clock, panel.scale) for panel in panels], n_columns, size)
    for panel, ax in zip(panels, axes, strict=True):
        lines = _draw(ax, panel, is_numbered=True)[: 2 * MAX_LEGEND]
        ax.set_ylabel(wrap(panel.label, 34), **PLAIN)
    labels = [series.name for series in panel.series[: len(lines)]]
    most = max(int(14 * figure.get_figwidth() / (max(map(len, labels)) + 8)), 1)
    legend(figure, lines, labels, loc="outside upper center", ncols=min(len(labels), most))
    add_caption(figure, caption)
    return figure


def _draw(axes: Any, panel: Panel, *, is_numbered: bool) -> list[Any]:
    """Returns the line of each series."""
    count, scale, lines = len(panel.series), panel.scale, []
    barred, banded = slice(panel.n_barred), slice(panel.n_barred, None)
    for j, series in enumerate(panel.series):
        band, color = series.band, f"C{j % 10}"
        if series.unbroken is not None:
            axes.plot(positions(scale, panel.times), series.unbroken, color=color, linestyle="--", linewidth=1.2)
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
    """An effect's points can be wild where a period has few rows. Those beyond thrice the range are left out."""
    low, high = axes.get_ylim()
    is_bounded = panel.is_effect and panel.series[0].band.estimate.any()
    for j, series in enumerate(panel.series):
        if series.points is not None:
            points = np.where(
                is_bounded & (np.abs(series.points - (low + high) / 2) > 1.5 * (high - low)), np.nan, series.points
            )
            style = {"facecolors": "none", "edgecolors": f"C{j % 10}" if len(panel.series) > 1 else _GREY}
            areas = (_POINT_AREA if len(panel.periods) <= 30 else _POINT_AREA / 2) * panel.areas(series)
            axes.scatter(positions(scale, panel.periods), points, s=areas, linewidths=0.7, zorder=1.5, **style)


def _draw_subjects(axes: Any, panel: Panel, scale: TimeScale, *, is_numbered: bool) -> None:
    """Bars under the curves for the subjects seen at each time. The tallest and last are numbered, or all of few."""
    if panel.subjects is None:
        return
    (times, counts), (low, high) = panel.subjects, axes.get_ylim()
    ticks = axes.get_yticks()
    axes.set_yticks(ticks[(ticks >= low) & (ticks <= high)])
    axes.set_ylim(low - 2.2 * _BARS * (high - low), high)
    x, heights, along = positions(scale, times), _BARS * counts / counts.max(), axes.get_xaxis_transform()
    axes.vlines(x, 0, heights, color="0.8", linewidth=min(110 / len(times), 4.0), transform=along, zorder=1)
    is_each, tallest, last = is_numbered and len(times) <= _MAX_NUMBERED, int(counts.argmax()), len(times) - 1
    is_apart = counts[last] < counts[tallest] and times[last] - times[tallest] > np.ptp(times) / 4
    for position, j in enumerate(range(len(times)) if is_each else [tallest, last][: 1 + is_apart]):
        side = "left" if j == 0 else "right" if j == last and not is_each else "center"
        text = f"{'n = ' * (position == 0)}{counts[j]:,}"
        axes.text(x[j], heights[j] + 0.005, text, transform=along, ha=side, va="bottom", fontsize=7, color="0.4")
