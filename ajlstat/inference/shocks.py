"""Common shocks as a variance component: an error of variance τ² that all rows of one time share.

The sandwich takes clusters as independent, so it lacks the products of different clusters' rows at one time. With g the
sums of V⁻¹Z over the rows of a time, or of one cluster at a time, those add to its meat

    τ² M,    M = Σ_times g g' − Σ_clusters at times g g'

τ² is estimated by the method of moments, from the same products of the residuals V⁻¹e. One cluster's replicates at one
time are thus no evidence of shocks.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ajlstat.arrays import Array, run_numbers, run_sums
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Design
from ajlstat.design.study import Chunk, Study
from ajlstat.inference.projection import Projection
from ajlstat.linalg import symmetric_power
from ajlstat.regression.frame import MIN_SHOCKS
from ajlstat.regression.regression import Regression

_CRITICAL_VALUE = 2.33  # of the score test for τ² > 0, at 1%
# What shocks of variance 1 would give is found from so many made-up series of them. With fewer times that is exact.
_N_SERIES = 16


class Periods(NamedTuple):
    """The whole study's distinct ``times``, and the ``numbers`` of their periods, or −1 where a row is alone."""

    times: Array
    numbers: Array

    @property
    def size(self) -> int:
        return int(self.numbers.max()) + 1

    def sums(self, times: Array, values: Array) -> Array:
        """Over the rows of each period."""
        sums = np.zeros((self.size + 1, *values.shape[1:]))
        np.add.at(sums, self.numbers[np.searchsorted(self.times, times)], values)
        return sums[:-1]


class _Cells:
    """A chunk's rows at the times that several rows of the study share, gathered by cluster and time."""

    def __init__(self, study: Study, chunk: Chunk, places: Periods) -> None:
        self.place, n_times = places.numbers[np.searchsorted(places.times, study.time[chunk.rows])], places.size
        rows = np.flatnonzero(self.place >= 0)
        keys = run_numbers(study.cluster_edges(chunk))[rows] * n_times + self.place[rows]
        cells, cell = np.unique(keys, return_inverse=True)
        self.of_rows = sparse.csr_array((np.ones(len(rows)), (cell, rows)), (len(cells), len(self.place)))
        layout = cells % n_times, np.arange(len(cells))
        self.by_time = sparse.csr_array((np.ones(len(cells)), layout), (n_times, len(cells)))

    def sums(self, values: Array) -> tuple[Array, Array]:
        """The sums at each time, and the products of the cells' sums with themselves."""
        cells = self.of_rows @ values
        return self.by_time @ cells, cells.T @ cells


def _periods(study: Study) -> list[Periods]:
    """What may share a shock: a time itself, or its day, which for a number is its whole part."""
    # A change to summer time moves midnight by an hour.
    days = np.floor(study.distinct_times - (0.0 if study.midnight is None else study.midnight - 1 / 23))
    found = {}
    for values in (study.distinct_times, days):
        starts = np.flatnonzero(np.concatenate([[True], values[1:] > values[:-1], [True]]))
        if (is_shared := run_sums(study.time_counts, starts) > 1).sum() >= MIN_SHOCKS:
            numbers = np.where(is_shared, np.cumsum(is_shared) - 1, -1)
            found[len(starts)] = Periods(study.distinct_times, numbers.repeat(np.diff(starts)))
    return list(found.values())


class _Evidence(NamedTuple):
    """The ``products`` (K × K) of different clusters' V⁻¹e within ``places``, and each outcome's score test of τ²."""

    places: Periods
    products: Array
    statistics: Array


def _evidence(design: Design, residuals: Array, places: Periods) -> _Evidence:
    study, working = design.study, design.working

    def part(chunk: Chunk) -> tuple[Array, ...]:
        cells, weighted = _Cells(study, chunk, places), working.precision_of(residuals, chunk.rows)
        squares = (cells.of_rows @ weighted) ** 2
        return *cells.sums(weighted), cells.by_time @ squares, (squares**2).sum(axis=0)

    totals, within, squares, fourths = sum_over_clusters(study, part, width=4 * study.n_outcomes)
    products, variances = totals.T @ totals - within, 2 * ((squares**2).sum(axis=0) - fourths)
    return _Evidence(places, products, products.diagonal() / np.sqrt(np.maximum(variances, 1e-12 * fourths + 1e-300)))


def _clearest(regression: Regression) -> _Evidence | None:
    study = regression.design.study
    periods = _periods(study) if regression.allow_for_shocks and study.n_clusters > 1 else []
    found = (_evidence(regression.design, regression.residuals, places) for places in periods)
    shown = (each for each in found if each.statistics.max() > _CRITICAL_VALUE)
    return max(shown, key=lambda each: each.statistics.max(), default=None)


def periods_with_shocks(regression: Regression) -> Periods | None:
    """The periods whose rows share a shock, if the residuals show any."""
    return None if (shown := _clearest(regression)) is None else shown.places


class Shocks(NamedTuple):
    """What shocks add to a sandwich: ``influence`` vectors (· × K × q), and the same for each design at unit variance.

    τ² is known on ``dof`` degrees of freedom.
    """

    influence: Array
    by_design: list[Array]
    dof: float


def common_shocks(regression: Regression, designs: list[Projection], covariance: Array) -> Shocks | None:
    """``covariance`` is that of the whitened outcomes."""
    if (shown := _clearest(regression)) is None:
        return None
    places, products, statistics = shown
    products = products * np.outer(statistics > _CRITICAL_VALUE, statistics > _CRITICAL_VALUE)
    stops = np.cumsum([projection.rank for projection in designs]).tolist()
    spans = [slice(stop - projection.rank, stop) for projection, stop in zip(designs, stops, strict=True)]
    totals, within = _design_sums(regression, designs, places)
    meat, scale = totals.T @ totals - within, np.empty(len(products))
    of_unit_shocks = _of_unit_shocks(regression, designs, places, totals, spans)
    for projection, span, expected in zip(designs, spans, of_unit_shocks, strict=True):
        scale[projection.outcomes] = expected**-0.5 if expected > 0 else 0.0
        # The fit makes the residuals of different clusters correlate negatively.
        shocked = np.ix_(*[projection.outcomes[products.diagonal()[projection.outcomes] > 0]] * 2)
        products[shocked] += covariance[shocked] * max(np.trace(meat[span, span]), 0.0)
    mixing = symmetric_power(products * scale * scale[:, None] / np.outer(*[covariance.diagonal() ** 0.5] * 2), 0.5)
    values, vectors = np.linalg.eigh(meat)
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9 * np.abs(values).max()].T
    parts, by_design = np.empty((len(root), len(covariance), len(regression.to_reported))), []
    for projection, span in zip(designs, spans, strict=True):
        by_design.append(root[:, span] * np.sqrt((mixing[:, projection.outcomes] ** 2).sum(axis=0).mean()))
        for outcome, maps in projection.maps.items():
            parts[:, outcome] = covariance[outcome, outcome] ** 0.5 * root[:, span] @ maps.of_scores.T
    influence = (mixing[:, None, :, None] * parts).reshape(-1, *parts.shape[1:])
    return Shocks(influence, by_design, len(totals) - 2.0)


def _unwhitened(design: Design, projection: Projection, whitened: Array, chunk: Chunk) -> Array:
    return design.working.groups[projection.group].whitener.backward(whitened, chunk.rows)


def _design_sums(regression: Regression, designs: list[Projection], places: Periods) -> tuple[Array, Array]:
    """`_Cells.sums` of V⁻¹Z, in the coordinates of all designs side by side."""
    design, study = regression.design, regression.design.study

    def part(chunk: Chunk) -> tuple[Array, Array]:
        features = design.whitened_features(regression.arrangement, chunk)
        weighted = np.hstack(
            [_unwhitened(design, projection, projection.basis(features), chunk) for projection in designs]
        )
        return _Cells(study, chunk, places).sums(weighted)

    return sum_over_clusters(study, part, width=sum(projection.rank for projection in designs), least_rows=places.size)


def _of_unit_shocks(
    regression: Regression, designs: list[Projection], places: Periods, totals: Array, spans: list[slice]
) -> Array:
    """For each design, the mean of `_Evidence.products` for shocks of variance 1, once the fit has taken its part."""
    design, study = regression.design, regression.design.study
    times = np.arange(len(totals))
    series = np.zeros((len(totals) + 1, _N_SERIES))
    series[times, times % _N_SERIES] = np.random.default_rng(0).choice([-1.0, 1.0], len(totals))
    fitted = [totals[:, span].T @ series[:-1] for span in spans]

    def part(chunk: Chunk) -> tuple[Array, Array]:
        features = design.whitened_features(regression.arrangement, chunk)
        cells, columns = _Cells(study, chunk, places), []
        for projection, coefficients in zip(designs, fitted, strict=True):
            whitened = design.working.groups[projection.group].whitener.forward(series[cells.place], chunk.rows)
            columns.append(_unwhitened(design, projection, whitened - projection.basis(features) @ coefficients, chunk))
        sums = cells.of_rows @ np.hstack(columns)
        return cells.by_time @ sums, (sums**2).sum(axis=0)

    by_time, within = sum_over_clusters(study, part, width=totals.shape[1], least_rows=len(totals))
    return ((by_time**2).sum(axis=0) - within).reshape(len(designs), -1).sum(axis=1)
