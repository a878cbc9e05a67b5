"""The model that fills the gaps of covariates that change from visit to visit.

Such a covariate is the sum of

1. its mean at the time;
2. its subject's level, as the subject's other covariates predict it;
3. what other covariates, cycles and events predict within the subject, and how the part of that level changes in time;
4. a remainder, which is predicted from those of the subject's other visits.

What the first three lacked would be missing from each filled value, and the fit would give its effect to other terms.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import fourier_functions
from ajlstat.design.imputation import Incomplete, Regressions, regressions
from ajlstat.design.other_visits import (
    Trend,
    least_squares,
    neighbours,
    normal_equations,
    subject_means,
    trend_of,
    weights_of_neighbours,
    within_subjects,
)
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk, Study

# About how many numbers are held for each changing value while it is worked on.
_COPIES = 30
_MAX_HARMONICS, _MAX_NODES = 6, 7


class _BrokenLines:
    """One for each of a few times, less its mean over the rows. They include the second, when treatments start."""

    def __init__(self, study: Study) -> None:
        times = study.distinct_times
        self.nodes = times[np.unique([min(1, len(times) - 1), *np.linspace(0, len(times) - 1, _MAX_NODES).astype(int)])]
        self.means = self._peaks(times) @ study.time_counts / study.n_rows

    def _peaks(self, time: Array) -> Array:
        return np.array([np.interp(time, self.nodes, peak) for peak in np.eye(len(self.nodes))])

    def __call__(self, time: Array) -> Array:
        return self._peaks(time) - self.means[:, None]


@dataclass(frozen=True)
class Columns:
    """A ``group`` of the ``table``'s columns, and then the study's clocks. The subjects have these ``weights``."""

    study: Study
    table: Incomplete
    group: Array
    weights: Array
    first_time: float

    @property
    def width(self) -> int:
        return _COPIES * len(self.group)

    def read(self, chunk: Chunk) -> tuple[Array, Array]:
        study, rows = self.study, chunk.rows
        cycles = sorted({cycle for term in study.terms for cycle in term.cycles})
        cycles = [cycle._replace(harmonics=min(cycle.harmonics, _MAX_HARMONICS)) for cycle in cycles]
        parts = [self.table.values(self.group, rows), fourier_functions(cycles, study.time[rows] - self.first_time).T]
        for event, since in study.event_times.items():
            visits = np.maximum(since[rows] / event.gap, 0)
            parts.append(np.array([since[rows] >= 0, visits, np.log1p(visits)]))
        return np.vstack(parts), self.weights[study.subject[rows]]


@dataclass(frozen=True)
class ChangingCovariates:
    """Of the ``columns``, those at the positions ``incomplete`` are filled.

    ``same_visit`` regresses each on the others within subjects. ``slopes`` weigh the third part's predictors, and
    ``shares`` the `neighbours`.
    """

    columns: Columns
    incomplete: Array
    trend: Trend
    same_visit: Regressions
    broken_lines: _BrokenLines
    slopes: Array = field(default_factory=partial(np.empty, 0))
    shares: Array = field(default_factory=partial(np.empty, 0))

    @staticmethod
    def of(columns: Columns) -> ChangingCovariates:
        """The parts that need no levels."""
        study, trend = columns.study, trend_of(columns.study, columns.read, columns.width)

        def within(chunk: Chunk) -> tuple[Array, Array]:
            values, weights = columns.read(chunk)
            return within_subjects(values - trend.at(study.time[chunk.rows]), study.visits[chunk.subjects]), weights

        gaps = sum_over_clusters(study, lambda chunk: np.isnan(columns.read(chunk)[0]).sum(axis=1), width=columns.width)
        return ChangingCovariates(
            columns, np.flatnonzero(gaps), trend, regressions(study, within, columns.width), _BrokenLines(study)
        )

    def means(self, chunk: Chunk) -> Array:
        """Each subject's, less the trend."""
        study = self.columns.study
        deviations = self.columns.read(chunk)[0] - self.trend.at(study.time[chunk.rows])
        return subject_means(deviations, study.visits[chunk.subjects])

    def _parts(self, levels: Array, chunk: Chunk) -> tuple[Array, Array, Array, Array]:
        """The values, their first two parts, the predictors of the third, and the rows' weights."""
        (values, weights), study = self.columns.read(chunk), self.columns.study
        time, level = study.time[chunk.rows], levels[:, study.subject[chunk.rows]]
        trend = self.trend.at(time)
        others = np.nan_to_num(within_subjects(values - trend, study.visits[chunk.subjects]))
        same_visit = self.same_visit.predicted(others, self.incomplete)
        predictors = np.array([same_visit, *(level * line for line in self.broken_lines(time))])
        return values[self.incomplete], trend[self.incomplete] + level, predictors, weights

    def _expected(self, levels: Array, chunk: Chunk) -> tuple[Array, Array, Array, Array]:
        """The values, their first three parts, the neighbours of what these leave, and the rows' weights."""
        (values, expected, predictors, weights), study = self._parts(levels, chunk), self.columns.study
        expected += np.einsum("jcn,cj->cn", predictors, self.slopes)
        return (
            values,
            expected,
            neighbours(values - expected, study.time[chunk.rows], study.visits[chunk.subjects]),
            weights,
        )

    def given(self, levels: Array) -> ChangingCovariates:
        """With all parts, given the ``levels`` (incomplete columns × subjects)."""
        study, width = self.columns.study, self.columns.width

        def within(chunk: Chunk) -> tuple[Array, Array, Array]:
            values, expected, predictors, weights = self._parts(levels, chunk)
            predictors = within_subjects(np.where(np.isnan(values), np.nan, predictors), study.visits[chunk.subjects])
            return values - expected, predictors, weights

        model = replace(self, slopes=least_squares(*normal_equations(study, within, width)))

        def remainders(chunk: Chunk) -> tuple[Array, Array, Array]:
            values, expected, around, weights = model._expected(levels, chunk)
            return values - expected, around, weights

        return replace(model, shares=weights_of_neighbours(*normal_equations(study, remainders, width)))

    def filled(self, levels: Array, chunk: Chunk) -> Array:
        """Rows × incomplete columns."""
        values, expected, around, _ = self._expected(levels, chunk)
        return np.where(np.isnan(values), expected + np.einsum("jcn,cj->cn", around, self.shares), values).T
