"""What the rest of the package may ask of a working covariance.

V is the covariance of one outcome's errors over the rows, up to the outcome's own variance. It is block diagonal by
subject, and V⁻¹ = W'W with W lower triangular.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from ajlstat.arrays import Array, ranges, run_numbers
from ajlstat.partitions.array import HoldsRows, by_partition, is_partitioned, n_runs


@dataclass(frozen=True, eq=False)
class Visits(HoldsRows):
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

    @property
    def is_partitioned(self) -> bool:
        return is_partitioned(self.time)

    @property
    def n_subjects(self) -> int:
        return n_runs(self.starts)

    @cached_property
    def observed(self) -> Array:
        return self.weights > 0

    @cached_property
    def root_weights(self) -> Array:
        return np.sqrt(self.weights)

    @cached_property
    def subject(self) -> Array:
        return by_partition(run_numbers, self.starts)

    @cached_property
    def gaps(self) -> Array:
        """The time since the row before, or −1 at a subject's first."""
        return by_partition(_gaps, self.time, self.starts)

    @cached_property
    def first_rows(self) -> Array:
        """The first observed row of each subject who has one."""
        return by_partition(_first_rows, self.observed, self.subject)

    @cached_property
    def informative(self) -> Array:
        """The rows that whitening does not take to 0."""
        return by_partition(_without, self.observed, self.first_rows) if self.fixed_effects else self.observed

    @cached_property
    def n_informative(self) -> int:
        return int(self.informative.sum())

    @cached_property
    def share_leaving(self) -> float:
        """The share of subjects who are not seen in the last tenth of the times."""
        time = self.time[self.observed]
        is_late = self.observed & (self.time >= time.max() - np.ptp(time) / 10)
        return 1 - len(by_partition(_first_rows, is_late, self.subject)) / len(self.first_rows)

    def take(self, subjects: Array) -> Visits:
        rows = ranges(self.starts[subjects], self.starts[subjects + 1])
        starts = np.append(0, np.cumsum(np.diff(self.starts)[subjects]))
        return Visits(self.time[rows], starts, self.weights[rows], self.fixed_effects, self.is_pearson)


def _gaps(time: Array, starts: Array) -> Array:
    gaps = np.diff(time, prepend=time[0])
    gaps[starts[:-1]] = -1.0
    return gaps


def _first_rows(is_seen: Array, subject: Array) -> Array:
    rows = np.flatnonzero(is_seen)
    return rows[np.diff(subject[rows], prepend=-1) > 0]


def _without(is_seen: Array, rows: Array) -> Array:
    is_seen = is_seen.copy()
    is_seen[rows] = False
    return is_seen


class Whitener(Protocol):
    """Applies W on given visits. ``values`` has a line for each of ``rows``, which are whole subjects'.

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
