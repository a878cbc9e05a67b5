"""A free covariance between scheduled visits, as in a mixed model for repeated measures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Parameters, StateSpace, Visits, Whitener
from ajlstat.errors import DataError
from ajlstat.language import keyword

# A visit with less than this part of the mean variance left, given the earlier ones, is determined by them.
_MIN_LOG_VARIANCE = -18.0
_MIN_EIGENVALUE = 1e-6  # of the correlation matrix
# Visits are irregular if subjects attend under this part of them. Each pair then needs so many subjects for each visit.
_LEAST_ATTENDANCE, _PAIRS_A_VISIT = 2 / 3, 2


@dataclass(frozen=True)
class Unstructured:
    """Any covariance between the visits at ``times``.

    Its ``values`` regress each visit's error on the earlier ones: first the logs of the residual variances, and then
    the coefficients, visit by visit. Any values give a valid covariance (Pourahmadi 1999).
    """

    times: tuple[float, ...]
    values: tuple[float, ...]

    name: ClassVar[str] = "unstructured"
    is_independent: ClassVar[bool] = False
    has_changing_scale: ClassVar[bool] = False

    @staticmethod
    def identity(times: Array) -> Unstructured:
        return Unstructured(tuple(times.tolist()), (0.0,) * (len(times) * (len(times) + 1) // 2))

    @cached_property
    def parameters(self) -> Parameters:
        point = np.array(self.values)
        lower = np.where(np.arange(len(point)) < len(self.times), _MIN_LOG_VARIANCE, -np.inf)
        size = np.maximum(np.abs(point) * np.isinf(lower), 1.0)
        return Parameters(point, lower, np.full(len(point), np.inf), size, np.zeros(len(point), dtype=bool))

    @property
    def is_singular(self) -> bool:
        deviation = np.sqrt(self.matrix.diagonal())
        is_collinear = np.linalg.eigvalsh(self.matrix / deviation / deviation[:, None])[0] < _MIN_EIGENVALUE
        return bool(is_collinear) or min(self.values[: len(self.times)]) < _MIN_LOG_VARIANCE + 2

    def at(self, point: Array) -> Self:
        return replace(self, values=tuple(point.tolist()))

    def normalized(self) -> Self:
        """The multiple of this whose variances have mean 1."""
        point, size = np.array(self.values), len(self.times)
        point[:size] = np.maximum(point[:size] - np.log(self.matrix.diagonal().mean()), _MIN_LOG_VARIANCE)
        return self.at(point)

    def _matrices(self, points: Array) -> Array:
        size = len(self.times)
        to_innovations = np.tile(np.eye(size), (len(points), 1, 1))
        to_innovations[:, *np.tril_indices(size, -1)] = -points[:, size:]
        root = np.linalg.inv(to_innovations) * np.exp(points[:, None, :size] / 2)
        return root @ root.swapaxes(1, 2)

    @cached_property
    def matrix(self) -> Array:
        return self._matrices(np.array([self.values]))[0]

    def whitener(self, visits: Visits) -> Whitener:
        return DenseWhitener(self.matrix, _Schedules.of(visits, self.times), visits)

    def spreads(self, points: Array, visits: Visits, blocks: Sequence[Array]) -> Array:
        """Subjects with the same visits need only their summed products, so a point costs nothing for each row."""
        schedules, matrices = _Schedules.of(visits, self.times), self._matrices(points)
        cubes = [schedules.spread(block * visits.root_weights[:, None]) for block in blocks]
        found = np.zeros((len(points), 1 + len(blocks)))
        found[:, 0] = -np.log(visits.weights[visits.observed]).sum()
        for position, seen in enumerate(schedules.seen):
            members, submatrices = schedules.of_subject == position, matrices[:, seen][:, :, seen]
            found[:, 0] += members.sum() * np.linalg.slogdet(submatrices)[1]
            parts = (cube[members][:, seen] for cube in cubes)
            products = np.array([np.tensordot(part, part, ((0, 2), (0, 2))) for part in parts])
            found[:, 1:] += np.tensordot(np.linalg.inv(submatrices), products, ((1, 2), (1, 2)))
        return found

    def _nearest(self, times: Array) -> Array:
        return np.abs(times[..., None] - np.array(self.times)).argmin(axis=-1)

    def between(self, first: Array, second: Array) -> Array:
        return self.matrix[self._nearest(first), self._nearest(second)]

    def state_space(self, times: Array, weights: Array) -> StateSpace:
        loadings = np.eye(len(self.times))[self._nearest(times)] / np.sqrt(weights)[..., None]
        return StateSpace(self.matrix, np.ones(loadings.shape), loadings, np.zeros(times.shape))

    def variance(self, times: Array) -> Array:
        return self.between(times, times)

    def describe(self) -> dict[str, float | str]:
        return {"weights_of": "all"}


class _Schedules:
    """Which of the scheduled times each subject was seen at: ``seen[of_subject[i]]``."""

    known: ClassVar[WeakKeyDictionary[Visits, _Schedules]] = WeakKeyDictionary()

    def __init__(self, visits: Visits, times: tuple[float, ...]) -> None:
        self.times, self.subject, self.observed = times, visits.subject, visits.observed
        self.slot = np.minimum(np.searchsorted(times, visits.time), len(times) - 1)
        seen = np.zeros((visits.n_subjects, len(times)), dtype=bool)
        seen[self.subject[self.observed], self.slot[self.observed]] = True
        _, first, self.of_subject = np.unique(seen @ 2 ** np.arange(len(times)), return_index=True, return_inverse=True)
        self.seen = seen[first]

    @classmethod
    def of(cls, visits: Visits, times: tuple[float, ...]) -> _Schedules:
        """Estimation asks for the same ones hundreds of times."""
        known = cls.known.get(visits)
        if known is None or known.times != times:
            known = cls.known[visits] = cls(visits, times)
        return known

    def spread(self, values: Array, rows: slice = slice(None)) -> Array:
        """Subjects × times × columns, with 0 where there is no observation."""
        subject, observed = self.subject[rows] - self.subject[rows][0], self.observed[rows]
        cube = np.zeros((subject[-1] + 1, len(self.times), values.shape[1]))
        cube[subject[observed], self.slot[rows][observed]] = values[observed]
        return cube

    def multiply(self, matrices: Array, values: Array, rows: slice) -> Array:
        """Each subject's rows of ``values``, times the matrix of its schedule."""
        subject = self.subject[rows]
        products = matrices[self.of_subject[subject[0] : subject[-1] + 1]] @ self.spread(values, rows)
        return products[subject - subject[0], self.slot[rows]] * self.observed[rows, None]


class DenseWhitener:
    """One Cholesky factor for each schedule of visits. `Whitener` has the contract."""

    def __init__(self, matrix: Array, schedules: _Schedules, visits: Visits) -> None:
        self.schedules, self.root_weights = schedules, visits.root_weights[:, None]
        both = schedules.seen[:, :, None] & schedules.seen[:, None]
        self.roots = np.linalg.inv(np.linalg.cholesky(np.where(both, matrix, np.eye(len(matrix))))) * both
        self.diagonal = self._by_row(self.roots.diagonal(0, 1, 2)) * visits.root_weights
        self.log_determinant = -2 * float(np.log(self.diagonal[visits.observed]).sum())

    def _by_row(self, values: Array, rows: slice = slice(None)) -> Array:
        return values[self.schedules.of_subject[self.schedules.subject[rows]], self.schedules.slot[rows]]

    def forward(self, values: Array, rows: slice = slice(None)) -> Array:
        return self.schedules.multiply(self.roots, values * self.root_weights[rows], rows)

    def backward(self, values: Array, rows: slice = slice(None)) -> Array:
        return self.schedules.multiply(self.roots.swapaxes(1, 2), values, rows) * self.root_weights[rows]

    def precision_parts(self, values: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        precision, weights = self.roots.swapaxes(1, 2) @ self.roots, self.root_weights[rows]
        later = self.schedules.multiply(np.triu(precision, 1), values * weights, rows) * weights
        return self._by_row(precision.diagonal(0, 1, 2), rows) * weights[:, 0] ** 2, later


def roughness_notes(n_subjects: int, n_times: int) -> list[str]:
    """With fewer than ten subjects for each visit, tests reject too often."""
    note = (
        f"An unstructured covariance of {n_times} visits is rough with {n_subjects} subjects, and errors do not allow "
        f"for that. Those of terms without {keyword('shape', 'visits')} can be much too small. "
        f"{keyword('cov_struct', 'auto')} is safer."
    )
    return [note] if n_subjects < 10 * n_times else []


def check_schedule(visits: Visits, outcome: str) -> None:
    """Refuse visits that cannot support a free covariance."""
    times = visits.observed_times
    if len(times) > limits.MAX_UNSTRUCTURED_VISITS:
        raise unsupported(
            outcome,
            f"it needs scheduled visits, and there are {len(times):,} distinct times, past the limit of "
            f"{limits.MAX_UNSTRUCTURED_VISITS}",
        )

    def seen_together(schedule: Visits) -> tuple[Array, int, int]:
        counts = np.zeros((schedule.n_subjects, len(times)))
        np.add.at(
            counts, (schedule.subject[schedule.observed], np.searchsorted(times, schedule.time[schedule.observed])), 1
        )
        return counts.T @ counts, int((counts > 1).sum()), int(counts.all(axis=1).sum())

    together, n_doubled, n_complete = visits.passes.sum(seen_together, visits)
    if n_doubled:
        raise unsupported(outcome, "a subject has two rows at one time")
    if together.min() < 2:
        first, second = sorted(np.argwhere(together < 2)[0] + 1)
        where = f"visit {first}" if first == second else f"both visits {first} and {second}"
        raise unsupported(outcome, f"fewer than two subjects were seen at {where} of the {len(times)}")
    if visits.layout.n_seen <= len(times):
        raise unsupported(outcome, f"{visits.layout.n_seen} subjects are too few for {len(times)} visits")
    # With so few complete subjects the likelihood has no maximum, and only many subjects give it a local one.
    is_irregular = visits.n_informative < _LEAST_ATTENDANCE * len(times) * visits.layout.n_seen
    if n_complete <= len(times) and together.min() < (_PAIRS_A_VISIT if is_irregular else 1) * len(times):
        reason = (
            f"subjects are seen at different ones of the {len(times)} times, and only {together.min():.0f} at some pair"
        )
        raise unsupported(outcome, f"it needs scheduled visits, but {reason}")


def unsupported(outcome: str, reason: str) -> DataError:
    return DataError(
        f"The data cannot support an unstructured covariance for {outcome!r}: {reason}. Use "
        f"{keyword('cov_struct', 'auto')}, or a structure with fewer parameters."
    )
