"""What the rest of the package may ask of a working covariance.

V is the covariance of one outcome's errors over the rows, up to the outcome's own variance. It is block diagonal by
subject, and V⁻¹ = W'W with W lower triangular.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ajlstat.arrays import Array, ranges, run_numbers
from ajlstat.rowwise import IN_MEMORY, CachesRows, Passes


class Layout(NamedTuple):
    """The first and last time of some `Visits`, and counts of their rows and subjects.

    ``n_seen`` subjects have the ``n_observed`` rows, and ``n_ties`` rows repeat their subject's time.
    """

    lower: float
    upper: float
    n_rows: int
    n_subjects: int
    n_seen: int
    n_observed: int
    n_ties: int


@dataclass(frozen=True, eq=False)
class Visits(CachesRows):
    """The rows as one outcome sees them: sorted by subject and then time, with weight 0 where it is missing.

    Subject i has rows ``starts[i]:starts[i + 1]``. A row's variance is inversely proportional to its weight. With
    ``fixed_effects`` each subject has a free level, so that only changes from its first visit carry information. If
    ``is_pearson``, the weights undo a family's variance, and a covariance is the correlation of Pearson residuals.
    """

    time: Array
    starts: Array
    weights: Array
    fixed_effects: bool = False
    is_pearson: bool = False
    passes: Passes = IN_MEMORY

    @cached_property
    def layout(self) -> Layout:
        parts = np.array(self.passes.collect(_layout, self))
        n_rows, n_subjects, n_seen, n_observed, n_ties = parts[:, 2:].sum(axis=0).astype(int).tolist()
        return Layout(
            float(parts[:, 0].min()), float(parts[:, 1].max()), n_rows, n_subjects, n_seen, n_observed, n_ties
        )

    @property
    def n_subjects(self) -> int:
        return self.layout.n_subjects

    @property
    def n_informative(self) -> int:
        return self.layout.n_observed - self.fixed_effects * self.layout.n_seen

    @cached_property
    def has_middle(self) -> bool:
        """Whether there is a third distinct time."""
        lower, upper = self.layout[:2]
        return bool(self.passes.sum(lambda time: ((time > lower) & (time < upper)).sum(), self.time))

    @cached_property
    def observed_times(self) -> Array:
        return self.passes.tally(self.passes.map(lambda visits: visits.time[visits.observed], self))[0]

    @cached_property
    def share_leaving(self) -> float:
        """The share of subjects who are not seen in the last tenth of the times."""
        first, last = self.observed_times[[0, -1]]

        def n_staying(visits: Visits) -> int:
            return len(_first_rows(visits.observed & (visits.time >= last - (last - first) / 10), visits.subject))

        return 1 - self.passes.sum(n_staying, self) / self.layout.n_seen

    @cached_property
    def common(self) -> Visits | None:
        """One subject's, if all have the same times and weights."""
        first, *others = self.passes.collect(_common_schedule, self.starts, self.time, self.weights)
        if first is None or not all(np.array_equal(first, other) for other in others):
            return None
        return replace(self, time=first[0], starts=np.array([0, len(first[0])]), weights=first[1], passes=IN_MEMORY)

    # The rest is for use within a pass.

    @cached_property
    def observed(self) -> Array:
        return self.weights > 0

    @cached_property
    def root_weights(self) -> Array:
        return np.sqrt(self.weights)

    @cached_property
    def subject(self) -> Array:
        return run_numbers(self.starts)

    @cached_property
    def gaps(self) -> Array:
        """The time since the row before, or −1 at a subject's first."""
        gaps = np.diff(self.time, prepend=self.time[0])
        gaps[self.starts[:-1]] = -1.0
        return gaps

    @cached_property
    def n_distinct_rows(self) -> int:
        """One subject's, if all the others repeat its times and weights."""
        is_repeated = _common_schedule(self.starts, self.time, self.weights) is not None
        return int(self.starts[1 if is_repeated else -1])

    @cached_property
    def first_rows(self) -> Array:
        """The first observed row of each subject who has one."""
        return _first_rows(self.observed, self.subject)

    @cached_property
    def informative(self) -> Array:
        """The rows that whitening does not take to 0."""
        if not self.fixed_effects:
            return self.observed
        is_informative = self.observed.copy()
        is_informative[self.first_rows] = False
        return is_informative

    def take(self, subjects: Array) -> Visits:
        rows = ranges(self.starts[subjects], self.starts[subjects + 1])
        starts = np.append(0, np.cumsum(np.diff(self.starts)[subjects]))
        return Visits(self.time[rows], starts, self.weights[rows], self.fixed_effects, self.is_pearson)


def _layout(visits: Visits) -> tuple[Any, ...]:
    time, n_seen = visits.time, np.count_nonzero(np.logical_or.reduceat(visits.observed, visits.starts[:-1]))
    n_observed, n_ties = np.count_nonzero(visits.observed), np.count_nonzero(visits.gaps == 0)
    return time.min(), time.max(), len(time), len(visits.starts) - 1, n_seen, n_observed, n_ties


def _common_schedule(starts: Array, time: Array, weights: Array) -> Any:
    """The times and the weights that every subject has, or None."""
    if (np.diff(starts) != starts[1]).any():
        return None
    grids = [values.reshape(-1, starts[1]) for values in (time, weights)]
    return np.array([grid[0] for grid in grids]) if all((grid == grid[0]).all() for grid in grids) else None


def _first_rows(is_seen: Array, subject: Array) -> Array:
    rows = np.flatnonzero(is_seen)
    return rows[np.diff(subject[rows], prepend=-1) > 0]


class Whitener(Protocol):
    """Applies W on given visits. ``values`` has a row for each of ``rows``, which are whole subjects'.

    Rows that are not informative come out as 0, so that all outcomes share one layout.
    """

    log_determinant: float  # of V, over the informative rows

    @property
    def diagonal(self) -> Array:
        """Of W: one over each row's standard deviation given its subject's earlier rows."""

    def forward(self, values: Array, rows: slice = slice(None)) -> Array:
        """W @ values. May overwrite ``values``."""

    def backward(self, values: Array, rows: slice = slice(None)) -> Array:
        """W' @ values. May overwrite ``values``."""

    def precision_parts(self, values: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        """The diagonal of V⁻¹, and the part of V⁻¹ above it times ``values``."""


class Parameters(NamedTuple):
    """A covariance as estimation sees it: a ``point`` between bounds. One direction in it only scales V.

    A change of each parameter by its ``size`` is a large one. ``is_between`` marks variances between subjects.
    """

    point: Array
    lower: Array
    upper: Array
    size: Array
    is_between: Array


class StateSpace(NamedTuple):
    """A visit's error is its ``loadings`` times a state, plus ``noise``. These lead with subjects × visits.

    The state has the covariance ``stationary`` at every visit. Each of its parts keeps ``decay`` of its last value.
    """

    stationary: Array
    decay: Array
    loadings: Array
    noise: Array

    @property
    def shared(self) -> Array:
        """Each visit's variance, apart from noise."""
        return ((self.loadings @ self.stationary) * self.loadings).sum(axis=-1)


class Covariance(Protocol):
    """A structure with values for its parameters. It is frozen, and holds nothing for a row or a subject."""

    @property
    def name(self) -> str: ...

    @property
    def is_independent(self) -> bool: ...

    @property
    def has_changing_scale(self) -> bool:
        """Whether a factor that is smooth in time multiplies the errors."""

    @property
    def parameters(self) -> Parameters: ...

    def at(self, point: Array) -> Self:
        """The same structure, with other values."""

    def normalized(self) -> Self:
        """The multiple of this whose typical variance is 1."""

    def whitener(self, visits: Visits) -> Whitener: ...

    def spreads(self, points: Array, visits: Visits, blocks: Sequence[Array]) -> Array:
        """At each of many points: log det V, and then the sum of squares of each block of columns, once whitened."""

    def between(self, first: Array, second: Array) -> Array:
        """The covariance of two different visits of one subject, at each pair of these times."""

    def state_space(self, times: Array, weights: Array) -> StateSpace:
        """The errors of subjects × visits, which are in order of time."""

    def variance(self, times: Array) -> Array:
        """Of a visit of weight 1."""

    def describe(self) -> dict[str, float | str]:
        """Those of the shares and the other figures in `AJLResults.working_covariance` that it has."""


def n_parameters(covariance: Covariance) -> int:
    """How many were estimated, beside the outcome's variance."""
    return len(covariance.parameters.point) - 1
