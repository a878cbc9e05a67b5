"""The likelihood of a covariance on the residuals of a fit. It is quick, and serves to choose a structure.

When subjects drop out, each covariance implies its own trend, and the residuals favour the one that made them. So a
quadratic in time is then fitted afresh under each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ajlstat.arrays import Array, positions_by_value, ranges, run_batches
from ajlstat.covariance.estimation import Score, innovation_score
from ajlstat.covariance.protocol import Covariance, Visits
from ajlstat.parallel import on_threads
from ajlstat.rowwise import IN_MEMORY, Passes, added

# A sample of about this many rows, and at least this many subjects, settles the structure of a large study.
_MAX_ROWS, _MIN_SUBJECTS = 30_000, 40
# From this share of subjects leaving, the covariance is taken to decide the estimates.
_DROPOUT = 0.1
# A trend that fits exactly counts as leaving this part of the squares, since less is lost to rounding.
_ROUNDING = 1e-12


class _Group(NamedTuple):
    """Outcomes with the same visits, and their residuals, which are 0 if missing. Each row counts ``repeats`` times."""

    visits: Visits
    outcomes: list[int]
    values: Array
    repeats: float = 1.0

    def condensed(self) -> _Group:
        """If many subjects share T visits, T made-up ones with the same mean products give the same likelihood."""
        n_subjects, n_visits = self.visits.n_subjects, self.visits.n_distinct_rows
        if n_subjects < 2 * n_visits:
            return self
        repeats, by_outcome = n_subjects / n_visits, self.values.T.reshape(-1, n_subjects, n_visits)
        values = np.reshape(np.linalg.qr(by_outcome, mode="r"), (len(by_outcome), -1)).T / np.sqrt(repeats)
        return _Group(self.visits.take(np.arange(n_visits)), self.outcomes, np.ascontiguousarray(values), repeats)


@dataclass(frozen=True)
class Residuals:
    """For some outcomes, each one's visits and residuals. Outcomes with the same visits share the object."""

    visits: tuple[Visits, ...]
    values: tuple[Array, ...]

    @staticmethod
    def of(visits: Sequence[Visits], values: Array) -> Residuals:
        """From an N × K matrix."""
        return Residuals(tuple(visits), tuple(visits[0].passes.map(lambda values: tuple(values.T), values)))

    @staticmethod
    def sampled(visits: Sequence[Visits], values: Array, ranks: Array) -> Residuals:
        """The same, but of a large study only subjects that are evenly spread in their ``ranks``."""
        layout, passes, distinct = visits[0].layout, visits[0].passes, list(dict.fromkeys(visits))
        stride = max(min(layout.n_rows // _MAX_ROWS, layout.n_subjects // _MIN_SUBJECTS), 1)
        # An outcome that few subjects have needs them all.
        rare = [each for each in distinct if stride > 1 and passes.sum(_n_chosen, each, ranks, stride) < _MIN_SUBJECTS]
        parts = passes.collect(_of_subjects, distinct, values, ranks, stride, rare)
        time, counts, weights, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        starts = np.append(0, np.cumsum(counts))
        thinned = {
            schedule: replace(schedule, time=time, starts=starts, weights=column.copy(), passes=IN_MEMORY)
            for schedule, column in zip(distinct, weights.T, strict=True)
        }
        return Residuals.of([thinned[schedule] for schedule in visits], values)

    @property
    def passes(self) -> Passes:
        return self.visits[0].passes

    def __len__(self) -> int:
        return len(self.values)

    def only(self, outcomes: Sequence[int]) -> Residuals:
        return Residuals(tuple(self.visits[k] for k in outcomes), tuple(self.values[k] for k in outcomes))

    @cached_property
    def counts(self) -> Array:
        return np.array([schedule.n_informative for schedule in self.visits])

    @cached_property
    def groups(self) -> list[_Group]:
        groups = [
            _Group(schedule, ks, self.passes.map(_side_by_side, [self.values[k] for k in ks], schedule))
            for schedule, ks in positions_by_value(self.visits).items()
        ]
        return [each.condensed() for each in groups] if self.passes is IN_MEMORY and not self.has_dropout else groups

    @cached_property
    def has_dropout(self) -> bool:
        return any(visits.share_leaving >= _DROPOUT for visits in self.visits)

    @cached_property
    def trend(self) -> Array:
        """The columns that are fitted afresh under dropout."""
        time, (lower, upper) = self.visits[0].time, self.visits[0].layout[:2]
        middle = self.passes.mean(time)
        return self.passes.map(lambda time: np.vander((time - middle) / (upper - lower or 1.0), 3), time)

    def likelihood(self, covariance: Covariance) -> ResidualLikelihood:
        return ResidualLikelihood(self, covariance)


def _side_by_side(columns: list[Array], visits: Visits) -> Array:
    values = np.column_stack(columns)
    values[~visits.observed] = 0.0
    return values


def _has_outcome(visits: Visits) -> Array:
    return np.logical_or.reduceat(visits.observed, visits.starts[:-1])


def _n_chosen(visits: Visits, ranks: Array, stride: int) -> int:
    return int((_has_outcome(visits) & (ranks % stride == stride // 2)).sum())


def _of_subjects(
    visits: list[Visits], values: Array, ranks: Array, stride: int, rare: list[Visits]
) -> tuple[Array, ...]:
    """Of every so many subjects, and all with a ``rare`` outcome: times, numbers of visits, weights and values."""
    is_chosen = np.logical_or.reduce([ranks % stride == stride // 2, *map(_has_outcome, rare)])
    starts, subjects = visits[0].starts, np.flatnonzero(is_chosen)
    rows = ranges(starts[subjects], starts[subjects + 1])
    weights = np.column_stack([schedule.weights[rows] for schedule in visits])
    return visits[0].time[rows], np.diff(starts)[subjects], weights, values[rows]


def _in_parts(
    function: Callable[..., tuple[Any, ...]], covariance: Covariance, visits: Visits, *columns: Any
) -> tuple[Any, ...]:
    """The sum of ``function(covariance, visits, *columns)`` over some subjects at a time, which bounds its memory."""
    if len(visits.time) <= 2 * _MAX_ROWS:
        return tuple(function(covariance, visits, *columns))

    def part(ends: tuple[int, int]) -> tuple[Any, ...]:
        rows = slice(*visits.starts[list(ends)])
        in_rows = (None if each is None else each[rows] for each in columns)
        return function(covariance, visits.take(np.arange(*ends)), *in_rows)

    return reduce(added, on_threads(part, run_batches(visits.starts, _MAX_ROWS)))


def _whitened_products(
    covariance: Covariance, visits: Visits, values: Array, trend: Array | None
) -> tuple[float, Array, Array, Array]:
    """log det V, the values' sums of squares, and the products of any trend with itself and with them."""
    whitener = covariance.whitener(visits)
    whitened = whitener.forward(values.copy())
    trend = whitened[:, :0] if trend is None else whitener.forward(trend.copy())
    return whitener.log_determinant, np.einsum("nk,nk->k", whitened, whitened), trend.T @ trend, trend.T @ whitened


def _scaled_score(covariance: Covariance, visits: Visits, values: Array, deviations: Array) -> Score:
    return innovation_score(covariance, visits, values / deviations)


class ResidualLikelihood:
    """Σ n log σ² + log det V over the outcomes, taken as independent. `Likelihood` has the contract."""

    def __init__(self, residuals: Residuals, covariance: Covariance) -> None:
        self.residuals, self.covariance = residuals, covariance
        self.groups: list[_Group] = []
        squares, log_determinants = np.empty((2, len(residuals)))
        trend = residuals.trend if residuals.has_dropout else None
        for visits, outcomes, values, repeats in residuals.groups:
            found = residuals.passes.sum(_in_parts, _whitened_products, covariance, visits, values, trend)
            log_determinant, sums_of_squares, gram, cross = found
            if trend is not None:
                shift = np.linalg.lstsq(gram, cross, rcond=1e-11)[0]
                values = residuals.passes.map(lambda y, x, b: y - x @ b, values, trend, shift)
                sums_of_squares = np.maximum(sums_of_squares - (shift * cross).sum(axis=0), _ROUNDING * sums_of_squares)
            self.groups.append(_Group(visits, outcomes, values, repeats))
            squares[outcomes], log_determinants[outcomes] = repeats * sums_of_squares, repeats * log_determinant
        self.variances = np.maximum(squares / np.maximum(residuals.counts, 1), 1e-300)
        self.by_outcome = residuals.counts * np.log(self.variances) + log_determinants
        self.deviance = float(self.by_outcome.sum())

    def score(self) -> Score:
        size = len(self.covariance.parameters.point)
        gradient, information = np.empty((len(self.residuals), size)), np.zeros((size, size))
        for visits, outcomes, values, repeats in self.groups:
            scaled = partial(_scaled_score, deviations=np.sqrt(self.variances[outcomes]))
            of_group = Score(*visits.passes.sum(_in_parts, scaled, self.covariance, visits, values))
            gradient[outcomes] = repeats * of_group.gradient
            information += repeats * of_group.information
        return Score(gradient, information)
