"""Figures of the curves, the tuning and the path."""

from __future__ import annotations

from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import DataError
from ajlstat.inference.report import Report
from ajlstat.results.bands import curve_band
from ajlstat.results.catalog import Catalog
from ajlstat.results.figure import MAX_OUTCOMES, PLAIN, clip, label_time, legend, panels, positions
from ajlstat.results.panels import choose_panels, plotted_basis, plotted_times

_MAX_TERMS, _MAX_LEGEND = 15, 10
_CRITERIA = {"cv": "cross-validated error", "hbic": "HBIC", "refit": "criterion of the refit"}


def plot_curves(report: Report, catalog: Catalog, terms: Any, outcomes: Any) -> Any:
    labels, shown, is_partial = choose_panels(
        report, catalog, terms, outcomes, max_terms=_MAX_TERMS, max_outcomes=MAX_OUTCOMES
    )
    figure, axes = panels(len(labels), len(shown), (3.0, 1.8), sharex=True)
    for label, row in zip(labels, axes, strict=True):
        _draw_term(report, catalog, label, dict(zip(shown, row, strict=True)))
        names = catalog.names(label)
        row[0].set_ylabel(clip(names[0] if len(names) == 1 else label, 24), **PLAIN)
    figure.align_ylabels(axes[:, 0])
    for outcome, top, bottom in zip(shown, axes[0], axes[-1], strict=True):
        top.set_title(clip(catalog.description.outcomes[outcome]), fontsize=10, **PLAIN)
        label_time(bottom, catalog.time)
    if is_partial:
        figure.suptitle("The strongest terms and the first outcomes; name others with terms= and outcomes=", fontsize=9)
    return figure


def _draw_term(report: Report, catalog: Catalog, label: str, row: dict[int, Any]) -> None:
    basis = plotted_basis(catalog, label)
    axis = plotted_times(basis)
    times, names, lines = positions(catalog.time, axis), catalog.names(label), []
    marker = "o" if basis.kind == "visits" or len(axis) == 1 else ""
    for column in range(len(names)):
        band, color = curve_band(report, label, column, axis, 0.05, False), f"C{column}"
        for k, panel in row.items():
            panel.fill_between(times, band.lower[:, k], band.upper[:, k], color=color, alpha=0.2, linewidth=0)
            (line,) = panel.plot(times, band.estimate[:, k], color=color, marker=marker, markersize=3, linewidth=1.4)
        lines.append(line)
    for k, panel in row.items():
        if label != catalog.curves.terms[0].label:
            panel.axhline(0, color="0.4", linewidth=0.6)
        for ends in {(p.at.time, p.lower, p.upper) for p in report.changepoints if (p.label, p.outcome) == (label, k)}:
            time, lower, upper = positions(catalog.time, np.array(ends))
            panel.axvline(time, color="C3", linestyle="--", linewidth=0.8)
            if ends[2] > ends[1]:
                panel.axvspan(lower, upper, color="C3", alpha=0.1, linewidth=0)
    if 1 < len(names) <= _MAX_LEGEND:
        legend(list(row.values())[-1], lines, list(names))


def plot_tuning(tuning: dict[str, Any]) -> Any:
    grid = tuning["grid"]
    if grid.empty:
        raise DataError("Nothing was tuned in this fit, so there is no criterion to plot.")
    stages = list(grid.groupby("stage", sort=False))
    figure, axes = panels(1, len(stages), (4.6, 3.2))
    for (stage, rows), panel in zip(stages, axes[0], strict=True):
        across, *others = [n for n in rows if n.startswith("lambda") and rows[n].nunique() > 1] or ["lambda_g"]
        groups = list(rows.groupby(others[0])) if others else [(None, rows)]
        for number, (level, group) in enumerate(groups):
            group = group.sort_values(across)
            shade = (0.12, 0.25 + 0.6 * number / len(groups), 0.7)
            is_end = others and number in (0, len(groups) - 1)
            panel.plot(
                group[across],
                group["criterion"],
                ".-",
                color=shade,
                linewidth=1,
                label=f"{others[0]} = {level:.2g}" if is_end else None,
            )
        best = rows.loc[rows["criterion"].idxmin()]
        panel.plot(best[across], best["criterion"], "o", color="C3", fillstyle="none", markersize=10, label="lowest")
        _lambda_axis(panel, rows[across].to_numpy())
        panel.set(
            title=stage, xlabel=across, ylabel=_CRITERIA["hbic" if stage == "refinement" else tuning["criterion"]]
        )
        panel.legend(fontsize=8, frameon=False)
    return figure


def _lambda_axis(panel: Any, lambdas: Array) -> None:
    if (lambdas > 0).all():
        panel.set_xscale("log")
    elif lambdas.any():
        panel.set_xscale("symlog", linthresh=lambdas[lambdas > 0].min())
        panel.set_xlim(left=0)


def plot_path(lambdas: Array, norms: dict[str, Array]) -> Any:
    """Draw the group-lasso path.

    ``norms`` has each column's norm at every lambda, in the order in which they enter.
    """
    figure, axes = panels(1, 1, (7.0, 3.6))
    panel, order, lines = axes[0, 0], np.argsort(lambdas), []
    for number, values in enumerate(norms.values()):
        style = {"color": f"C{number}"} if number < _MAX_LEGEND else {"color": "0.75", "linewidth": 0.6, "zorder": 1}
        lines += panel.plot(lambdas[order], values[order], **style)
    _lambda_axis(panel, lambdas)
    panel.set(xlabel="lambda_g", ylabel="norm of the spline coefficients")
    if lines:
        legend(panel, lines[:_MAX_LEGEND], list(norms)[:_MAX_LEGEND], title="first to enter")
    return figure
