"""The figure of residual diagnostics."""

from typing import Any

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Covariance
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.inference.report import Report
from ajlstat.results.catalog import Catalog
from ajlstat.results.plots.figure import PLAIN, add_caption, label_time, panels, positions, wrap
from ajlstat.results.plots.panels import MAX_OUTCOMES
from ajlstat.results.sample import Sample
from ajlstat.results.summary.working_covariance import structure_label

_MAX_POINTS, _MAX_PAIRS, _BINS = 3000, 200_000, 12
_DOTS: dict[str, Any] = {"s": 4, "alpha": 0.3, "linewidths": 0, "color": "C0"}


def _thinned(rows: Array, most: int) -> Array:
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def _binned(x: Array, y: Array) -> tuple[Array, Array]:
    """The means of x and y in bins of about equal counts."""
    bins = np.unique(np.searchsorted(np.quantile(x, np.arange(1, _BINS) / _BINS), x), return_inverse=True)[1]
    return np.bincount(bins, x) / np.bincount(bins), np.bincount(bins, y) / np.bincount(bins)


def _pairs(study: Study) -> tuple[Array, Array]:
    """Pairs of rows of one subject, near and far apart, without forming them all."""
    steps = np.unique(np.geomspace(1, max(study.visits.max() - 1, 1), 20).round().astype(int))
    firsts = [
        _thinned(np.flatnonzero(study.subject[s:] == study.subject[:-s]), _MAX_PAIRS // len(steps)) for s in steps
    ]
    return np.concatenate(firsts), np.concatenate([first + step for first, step in zip(firsts, steps, strict=True)])


def _draw_correlation(
    panel: Any, study: Study, residuals: Array, covariance: Covariance, first: Array, second: Array
) -> None:
    """The correlation of these pairs of rows by their lag: in the residuals, and by the working covariance."""
    spread = np.sqrt(covariance.variance(study.time))
    scaled, lag = residuals * np.sqrt(study.precision_weights) / spread, study.time[second] - study.time[first]
    a, b = scaled[first], scaled[second]
    (lags, products), squares = _binned(lag, a * b), _binned(lag, (a**2 + b**2) / 2)[1]
    panel.plot(lags, products / np.maximum(squares, 1e-300), "o", markersize=4)
    expected = covariance.between(study.time[first], study.time[second]) / (spread[first] * spread[second])
    panel.plot(*_binned(lag, expected), ".-", color="C3", markersize=3)
    panel.set_ylabel(wrap(structure_label(covariance), 24), color="C3", fontsize=8)


def plot_diagnostics(sample: Sample, report: Report, catalog: Catalog) -> Any:
    study, (residuals, weights), fitted = sample.prepared.study, sample.linearized(), sample.means
    working = WorkingModel.independent(study, weights * (study.precision_weights / study.weights)[:, None]).under(
        report.covariances
    )
    whitened = working.whiten(residuals)
    residuals = residuals * np.sqrt(weights / study.weights[:, None])  # Pearson's
    if study.fixed_effects:
        residuals = residuals - working.subject_means(residuals)[study.subject]
    first, second = _pairs(study)
    figure, axes = panels(min(study.n_outcomes, MAX_OUTCOMES), 4, (3.0, 2.1))
    for k, (by_time, by_fit, quantiles, by_lag) in enumerate(axes):
        seen = np.flatnonzero(study.observed[:, k])
        dots, of_outcome = _thinned(seen, _MAX_POINTS), residuals[:, k]
        for panel, x in ((by_time, study.time), (by_fit, fitted[:, k])):
            centers, means = _binned(x[seen], of_outcome[seen])
            shown = [positions(catalog.time, part) if panel is by_time else part for part in (x[dots], centers)]
            panel.scatter(shown[0], of_outcome[dots], **_DOTS)
            panel.plot(shown[1], means, color="C3")
            panel.axhline(0, color="0.4", linewidth=0.6)
        covariance, deviation = report.covariances[k], report.error_sd[k]
        grid = np.unique(np.quantile(study.time[seen], np.linspace(0, 1, 100), method="nearest"))
        for side in (-2, 2):
            spread = side * deviation * np.sqrt(covariance.variance(grid))
            by_time.plot(positions(catalog.time, grid), spread, color="C3", linestyle=":", linewidth=1)
        by_time.set_ylabel(wrap(study.outcome_names[k], 24), **PLAIN)
        label_time(by_time, catalog.time)
        by_fit.set_xlabel("fitted value")

        innovations = np.sort(whitened[working.visits[k].informative, k]) / deviation
        ranks = np.unique(np.linspace(0, len(innovations) - 1, _MAX_POINTS).astype(int))
        quantiles.scatter(special.ndtri((ranks + 0.5) / len(innovations)), innovations[ranks], **_DOTS | {"alpha": 0.8})
        quantiles.axline((0, 0), slope=1, color="C3", linewidth=1)
        quantiles.set_xlabel("normal quantile")

        both = study.observed[first, k] & study.observed[second, k]
        if both.any():
            _draw_correlation(by_lag, study, of_outcome, covariance, first[both], second[both])
        by_lag.set_xlabel("time lag" if catalog.time.kind == "number" else "time lag (days)")
    has_dropout = any(visits.share_leaving > 0 for visits in working.visits)
    titles = (
        f"{'Residuals' if study.is_linear else 'Pearson residuals'} over time",
        "Residuals against fit",
        "Whitened residuals",
        "Correlation within subjects",
    )
    for panel, title in zip(axes[0], titles, strict=True):
        panel.set_title(title, fontsize=9)
    add_caption(
        figure,
        "Dots: residuals. Solid red lines: their running means, which should stay near 0, and the line that normal "
        "errors would follow. Dotted: twice the working standard deviation. On the right, the residuals' correlation "
        "should follow the red line of the working covariance."
        + " Under dropout the residuals drift, and only the whitened ones need not."
        * has_dropout,
    )
    return figure
