"""Figures of the tuning and the path."""

from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import DataError
from ajlstat.results.plots.figure import MAX_LEGEND, add_caption, legend, panels

_CRITERIA = {"cv": "cross-validated error", "hbic": "HBIC", "refit": "criterion of the refit"}
# Over a narrower range of lambdas, a log axis has too few round numbers to label.
_LEAST_LOG_RATIO = 10
# Up to this ratio there is room to label 2 and 5 times each power of ten.
_MOST_FINE_RATIO = 100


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
    is_proposal = tuning["criterion"] == "refit"
    add_caption(figure, "Dots: the penalties tried." + " The lowest only proposes the first terms." * is_proposal)
    return figure


def _lambda_axis(panel: Any, lambdas: Array) -> None:
    if (lambdas > 0).all():
        ratio = lambdas.max() / lambdas.min()
        if ratio >= _LEAST_LOG_RATIO:
            panel.set_xscale("log")
            panel.xaxis.get_major_locator().set_params(subs=(1, 2, 5) if ratio <= _MOST_FINE_RATIO else (1,))
            panel.xaxis.set_major_formatter("{x:g}")
            panel.tick_params(axis="x", which="minor", labelbottom=False)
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
        style = {"color": f"C{number}"} if number < MAX_LEGEND else {"color": "0.75", "linewidth": 0.6, "zorder": 1}
        lines += panel.plot(lambdas[order], values[order], **style)
    _lambda_axis(panel, lambdas)
    panel.set(xlabel="lambda_g", ylabel="norm of the spline coefficients")
    if lines:
        legend(panel, lines[:MAX_LEGEND], list(norms)[:MAX_LEGEND], title="first to enter")
    return figure
