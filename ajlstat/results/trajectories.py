"""Figures of the curves and of the adjusted means, over what the data show."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError
from ajlstat.families import GAUSSIAN, Family
from ajlstat.results.bands import Band, average_band, curve_band
from ajlstat.results.effects import AVERAGE
from ajlstat.results.figure import MAX_LEGEND, MAX_OUTCOMES, PLAIN, clip, legend, positions, wrap, wrapped_panels
from ajlstat.results.fitted import Fitted
from ajlstat.results.means import Means
from ajlstat.results.observed import Observed
from ajlstat.results.panels import choose_panels, mean_times, plotted_basis, plotted_times

_MAX_PANELS, _MAX_TERMS, _MAX_COLUMNS = 60, 24, 4
# The bars of subjects take this part of a panel's height, and up to so many of them are also given as numbers.
_BARS, _MAX_NUMBERED = 0.09, 8
# Groups at one visit stand apart by this part of the range. Points further out than so many bands' ranges are cut off.
_DODGE, _MAX_REACH, _MAX_BARRED_VISITS = 0.012, 1.0, 12
_POINTS: dict[str, Any] = {"marker": "o", "markersize": 4.0, "fillstyle": "none", "linestyle": "none"}


def plot_curves(fitted: Fitted, terms: Any, outcomes: Any) -> Any:
    report, catalog = fitted.report, fitted.catalog
    n_outcomes = len(catalog.outcomes(outcomes)[:MAX_OUTCOMES]) or 1
    labels, shown, is_partial = choose_panels(
        report,
        catalog,
        terms,
        outcomes,
        max_terms=min(_MAX_PANELS // n_outcomes, _MAX_TERMS),
        max_outcomes=MAX_OUTCOMES,
    )
    count = len(labels) * len(shown)
    # Each term has a row, unless there are so few outcomes that the figure would be a narrow strip.
    side_by_side = max(min(int(np.sqrt(count) + 0.6), _MAX_COLUMNS) // len(shown), 1)
    size = (3.2, 2.1) if count > 1 else (6.0, 3.2)
    figure, axes = wrapped_panels(count, side_by_side * len(shown), size, catalog.time)
    observed = None if fitted.sample is None else Observed(fitted.sample)
    for position, label in enumerate(labels):
        row = dict(zip(shown, axes[position * len(shown) :], strict=False))
        (_draw_average if label == catalog.curves.terms[0].label else _draw_term)(fitted, label, row, observed)
        for k, panel in row.items():
            _draw_changepoints(panel, fitted, [label], k)
            _draw_subjects(panel, fitted, observed, k, is_numbered=count <= 2)
    if is_partial:
        figure.suptitle("The strongest terms and the first outcomes; name others with terms= and outcomes=", fontsize=9)
    return figure


def _draw_average(fitted: Fitted, label: str, row: dict[int, Any], observed: Observed | None) -> None:
    report, description, times = fitted.report, fitted.catalog.description, mean_times(fitted.catalog)
    is_known = not np.isnan(report.column_means).any()
    band = average_band(report, times) if is_known else curve_band(report, label, 0, times, 0.05, False)
    for k, panel in row.items():
        _draw_band(panel, fitted, times, band, k, "C0", description.families[k])
        if observed:
            family, points = description.families[k], observed.means(k)
            if not family.is_linear and len(report.terms) > 1:
                # Under a link, the mean of all subjects is not the average subject's.
                points = family.mean(average_band(report, observed.times).estimate[:, k] + observed.mean_residuals(k))
            _draw_points(panel, fitted, observed.times, points, "0.25")
        title = f"{label}: {AVERAGE.lower() if is_known else 'at covariates of 0'}" if len(report.terms) > 1 else "Mean"
        panel.set_title(title, fontsize=9)
        panel.set_ylabel(wrap(description.outcomes[k], 24), fontsize=9, **PLAIN)


def _draw_term(fitted: Fitted, label: str, row: dict[int, Any], observed: Observed | None) -> None:
    report, catalog = fitted.report, fitted.catalog
    times, names = plotted_times(plotted_basis(catalog, label)), catalog.names(label)
    bands = [curve_band(report, label, column, times, 0.05, False) for column in range(len(names))]
    for k, panel in row.items():
        panel.axhline(0, color="0.4", linewidth=0.6)
        shifts = _shifts(len(names))
        lines = [
            _draw_band(panel, fitted, times, band, k, f"C{j % 10}", shift=shifts[j]) for j, band in enumerate(bands)
        ]
        if observed and label in fitted.stored.columns and len(names) <= MAX_LEGEND:
            low, high = panel.get_ylim()
            departures = observed.departures(label, k)
            for j in range(len(names)):
                own = catalog.curves.values(label, j, observed.times)[:, k] + departures[:, j]
                _draw_points(panel, fitted, observed.times, own, f"C{j}" if len(names) > 1 else "0.25")
            reach = _MAX_REACH * (high - low)
            panel.set_ylim(np.clip(panel.get_ylim(), low - reach, high + reach) if label in report.terms else None)
        family, outcome = catalog.description.families[k], catalog.description.outcomes[k]
        panel.set_title(wrap(names[0] if len(names) == 1 else label, 36), fontsize=9, **PLAIN)
        panel.set_ylabel(
            wrap(f"effect on {outcome if family.is_linear else f'{family.link} {outcome}'}", 24), fontsize=9, **PLAIN
        )
    if 1 < len(names) <= MAX_LEGEND:
        legend(panel, lines, list(names), fontsize=7)


def plot_means(fitted: Fitted, by: Any, outcomes: Any, at: Any, data: bool) -> Any:
    catalog, description = fitted.catalog, fitted.catalog.description
    shown = catalog.outcomes(None)[:MAX_OUTCOMES] if outcomes is None else catalog.outcomes(outcomes)
    if not shown:
        raise FormulaError("There is nothing to plot: name at least one outcome.")
    means = Means(fitted, by, catalog.time.from_axis(mean_times(catalog)), at, 0.05, False)
    grid, rows = means.grid, means.grid.averaged()
    bands = [means.trajectory(rows, position).band for position in range(len(grid.settings))]
    observed = Observed(fitted.sample) if data and fitted.sample else None
    choices = {name: list(dict.fromkeys(setting[name] for setting in grid.settings)) for name in grid.shown}
    settings = [{name: setting[name] for name in grid.shown} for setting in grid.settings]
    groups = [observed.rows_at(setting, choices) for setting in settings] if observed else []
    changing = [label for label in grid.kept if set(grid.shown) & set(grid.population.reads[label])]
    n_columns = len(shown) if len(shown) <= 3 else 2 if len(shown) == 4 else 3
    figure, axes = wrapped_panels(len(shown), n_columns, (3.8, 2.8) if len(shown) > 1 else (6.0, 3.4), catalog.time)
    for k, panel in zip(shown, axes, strict=True):
        family, colors = description.families[k], [f"C{j % 10}" for j in range(len(bands))]
        lines = [
            _draw_band(panel, fitted, means.times, band, k, color, family, shift)
            for band, color, shift in zip(bands, colors, _shifts(len(bands)), strict=True)
        ]
        if observed:
            for members, color in zip(groups, colors if len(bands) > 1 else ["0.25"], strict=True):
                _draw_points(panel, fitted, observed.times, observed.means(k, members), color)
        _draw_changepoints(panel, fitted, [catalog.curves.terms[0].label, *changing], k)
        _draw_subjects(panel, fitted, observed, k, is_numbered=True)
        event = description.events[k]
        name = description.outcomes[k] if event is None else f"P({description.outcomes[k]} = {event})"
        panel.set_ylabel(wrap(name, 34), **PLAIN)
    labels = [
        ", ".join(f"{name} = {_short(value)}" for name, value in own.items()) or "fitted mean" for own in settings
    ]
    lines, labels = lines[: 2 * MAX_LEGEND], labels[: 2 * MAX_LEGEND]
    if observed:
        lines, labels = [*lines, Line2D([], [], color="0.25", **_POINTS)], [*labels, "observed, not adjusted"]
    legend(figure, lines, labels, loc="outside upper center", ncols=min(len(labels), 3 * n_columns + 1))
    return figure


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else clip(str(value))


def _shifts(count: int) -> Array:
    return _DODGE * (np.arange(count) - (count - 1) / 2)


def _draw_band(
    panel: Any,
    fitted: Fitted,
    times: Array,
    band: Band,
    outcome: int,
    color: str,
    scale: Family = GAUSSIAN,
    shift: float = 0.0,
) -> Any:
    """As a ribbon, or as bars where there is a value for each of a few visits. Returns the line."""
    estimate, lower, upper = (scale.mean(part[:, outcome]) for part in (band.estimate, band.lower, band.upper))
    if len(times) > _MAX_BARRED_VISITS:
        x = positions(fitted.catalog.time, times)
        panel.fill_between(x, lower, upper, color=color, alpha=0.18, linewidth=0)
        return panel.plot(x, estimate, color=color, linewidth=1.5)[0]
    x = positions(fitted.catalog.time, times + shift * np.ptp(times))
    panel.vlines(x, lower, upper, color=color, linewidth=1.2)
    return panel.plot(x, estimate, "o-", color=color, markersize=4, linewidth=1.5)[0]


def _draw_points(panel: Any, fitted: Fitted, times: Array, values: Array, color: str) -> None:
    size = _POINTS["markersize"] * (1.0 if len(times) <= 30 else 0.7)
    x = positions(fitted.catalog.time, times)
    panel.scatter(x, values, s=size**2, facecolors="none", edgecolors=color, linewidths=0.7, alpha=0.75, zorder=1.5)


def _draw_changepoints(panel: Any, fitted: Fitted, labels: Collection[str], outcome: int) -> None:
    points = [point for point in fitted.report.changepoints if point.label in labels and point.outcome == outcome]
    for ends in {(point.at.time, point.lower, point.upper) for point in points}:
        time, lower, upper = positions(fitted.catalog.time, np.array(ends))
        panel.axvline(time, color="0.3", linestyle="--", linewidth=0.8)
        if ends[2] > ends[1]:
            panel.axvspan(lower, upper, color="0.3", alpha=0.12, linewidth=0)


def _draw_subjects(panel: Any, fitted: Fitted, observed: Observed | None, outcome: int, *, is_numbered: bool) -> None:
    """Bars under the curves for the subjects seen at each time, and their number for the tallest or for each of few."""
    if observed is None or observed.study.n_subjects == 1:
        return
    times, counts = observed.subjects(outcome)
    low, high = panel.get_ylim()
    panel.set_ylim(low - 1.8 * _BARS * (high - low), high)
    x, along = positions(fitted.catalog.time, times), panel.get_xaxis_transform()
    width = min(110 / len(times), 4.0)
    panel.vlines(x, 0, _BARS * counts / counts.max(), color="0.8", linewidth=width, transform=along, zorder=1)
    is_each = is_numbered and len(times) <= _MAX_NUMBERED
    for j in range(len(times)) if is_each else [int(counts.argmax())]:
        text = f"n = {counts[j]:,}" if j == 0 or not is_each else f"{counts[j]:,}"
        side = "left" if j == 0 else "right" if j == len(times) - 1 and not is_each else "center"
        panel.text(
            x[j],
            _BARS * counts[j] / counts.max() + 0.005,
            text,
            transform=along,
            ha=side,
            va="bottom",
            fontsize=7,
            color="0.4",
        )
