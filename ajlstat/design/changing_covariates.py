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
_COPIES = 45
_MAX_HARMONICS, _MAX_NODES = 6, 7
# A penalty of this part of the information decides only what the data leave open: the course where none was measured.
_SMOOTHING = 1e-3


class _BrokenLines:
    """One for each of a few times. They include the second, when treatments start."""

    def __init__(self, study: Study) -> None:
        times = study.distinct_times
        self.nodes = times[np.unique([min(1, len(times) - 1), *np.linspace(0, len(times) - 1, _MAX_NODES).astype(int)])]

    def __call__(self, time: Array) -> Array:
        return np.array([np.interp(time, self.nodes, peak) for peak in np.eye(len(self.nodes))])

    @property
    def roughness(self) -> Array:
        """The quadratic form of the squared changes of slope."""
        gaps = np.diff(self.nodes)
        bends = np.diff(np.diff(np.eye(len(self.nodes)), axis=0) * (gaps.mean() / gaps)[:, None], axis=0)
        return np.asarray(bends.T @ bends)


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
    ``shares`` the `neighbours`. ``centres`` are the broken lines' means over each incomplete column's observed rows.
    """

    columns: Columns
    incomplete: Array
    trend: Trend
    same_visit: Regressions
    broken_lines: _BrokenLines
    centres: Array
    slopes: Array = field(default_factory=partial(np.empty, 0))
    shares: Array = field(default_factory=partial(np.empty, 0))

    @staticmethod
    def of(columns: Columns) -> ChangingCovariates:
        """The parts that need no levels."""
        study, trend = columns.study, trend_of(columns.study, columns.read, columns.width)
        lines = _BrokenLines(study)

        def within(chunk: Chunk) -> tuple[Array, Array]:
            values, weights = columns.read(chunk)
            return within_subjects(values - trend.at(study.time[chunk.rows]), study.visits[chunk.subjects]), weights

        def totals(chunk: Chunk) -> tuple[Array, Array]:
            is_gap = np.isnan(columns.read(chunk)[0])
            return is_gap.sum(axis=1), lines(study.time[chunk.rows]) @ ~is_gap.T

        gaps, sums = sum_over_clusters(study, totals, width=columns.width)
        incomplete, centres = np.flatnonzero(gaps), sums / np.maximum(study.n_rows - gaps, 1)
        same_visit = regressions(study, within, columns.width)
        return ChangingCovariates(columns, incomplete, trend, same_visit, lines, centres[:, incomplete])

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
        # The lines alone mend the trend where those who were measured are not like the others.
        lines = self.broken_lines(time)[:, None] - self.centres[:, :, None]
        predictors = np.concatenate([same_visit[None], lines, level * lines])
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

        (gram, cross), roughness = normal_equations(study, within, width), self.broken_lines.roughness
        of_levels = gram[:, -len(roughness) :, -len(roughness) :]
        of_levels += _SMOOTHING * of_levels.diagonal(0, 1, 2).mean(axis=1)[:, None, None] * roughness
        model = replace(self, slopes=least_squares(gram, cross))

        def remainders(chunk: Chunk) -> tuple[Array, Array, Array]:
            values, expected, around, weights = model._expected(levels, chunk)
            return values - expected, around, weights

        return replace(model, shares=weights_of_neighbours(*normal_equations(study, remainders, width)))

    def filled(self, levels: Array, chunk: Chunk) -> Array:
        """Rows × incomplete columns."""
        values, expected, around, _ = self._expected(levels, chunk)
        return np.where(np.isnan(values), expected + np.einsum("jcn,cj->cn", around, self.shares), values).T
