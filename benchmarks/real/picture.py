"""A fit drawn over its data."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.real.checks import RealFit

_MAX_LINES = 60


def draw(fit: RealFit, path: Path) -> None:
    """A row for each outcome: the subjects with the observed and fitted means, and then each term's curves."""
    results, time = fit.results, fit.data[fit.time]
    terms = ["Intercept", *results.selected_terms]
    figure = Figure((3.2 * (1 + len(terms)), 2.4 * len(fit.observed.columns)), layout="constrained")
    axes = figure.subplots(len(fit.observed.columns), 1 + len(terms), squeeze=False)
    band = results.conf_band(times=np.union1d(np.linspace(time.min(), time.max(), 400), fit.times))
    periods = time if len(fit.times) <= 120 else (time.rank(pct=True) * 30).round()
    for (outcome, observed), (over_data, *panels) in zip(fit.observed.items(), axes, strict=True):
        for _, rows in list(time.groupby(fit.data[fit.groups]))[:_MAX_LINES]:
            over_data.plot(rows.sort_values(), observed[rows.sort_values().index], color="0.75", linewidth=0.5)
        seen = observed.dropna().index
        for values, style in ((observed, "k."), (results.fittedvalues[outcome], "C1-")):
            over_data.plot(time[seen].groupby(periods).mean(), values[seen].groupby(periods).mean(), style)
        over_data.set_ylabel(str(outcome))
        for term, panel in zip(terms, panels, strict=True):
            for _, own in band.query("term == @term and outcome == @outcome").groupby("column"):
                panel.plot(own["time"], own["estimate"])
                panel.fill_between(own["time"], own["lower"], own["upper"], alpha=0.2)
            for at in results.changepoints.query("term == @term")["time"].unique():
                for each in (panel, over_data):
                    each.axvline(at, color="C3", linestyle="--", linewidth=0.8)
            panel.set_title(f"{term}: {results.terms.loc[term, 'shape']}", fontsize=9)
    axes[0, 0].set_title(fit.name)
    figure.savefig(path, dpi=70)
