"""Each subject's level and slope in several outcomes: what its errors say of them.

The level is the mean of a subject's errors over the span of the times, apart from noise, and the slope is that of their
least-squares line. Under ``cov_struct="slopes"`` they are the random effects. Standardised and made uncorrelated they
are u, and an error is Φu plus a remainder. With U an orthonormal basis of the subject's WΦ, its whitened errors e hold
all that they say of u in the two scores

    z = U'e = A u + the remainder's part,    where A = U'WΦ, and z has unit variance.

A score that the subject's visits cannot give is 0.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeGuard

import numpy as np

from ajlstat.arrays import Array, ranges, run_products, run_sums
from ajlstat.covariance.components import Components
from ajlstat.covariance.protocol import Covariance, Visits, Whitener

_GRID = np.linspace(-1, 1, 21)
_TO_LINE = np.column_stack([np.ones(len(_GRID)) / len(_GRID), _GRID / (_GRID @ _GRID)])
# A variance under this, where that of an error is about 1, is rounding.
_NONE = 1e-9


def has_lines(covariance: Covariance) -> TypeGuard[Components]:
    """The rest of this module is for one that does."""
    return isinstance(covariance, Components) and not covariance.is_independent


def line_root(covariance: Covariance) -> Array:
    """The lower triangle that takes u to the level and the slope. One with no variance of its own has a column of 0."""
    assert has_lines(covariance)
    times = _grid_times(covariance)
    (level, both), (_, slope) = _TO_LINE.T @ covariance.between(times[:, None], times) @ _TO_LINE
    first = np.array([level, both]) / np.sqrt(level) if level > _NONE else np.zeros(2)
    left = slope - first[1] ** 2
    return np.column_stack([first, [0.0, np.sqrt(left) if left > _NONE else 0.0]])


def line_loadings(covariance: Covariance, times: Array, weights: Array) -> Array:
    """Φ, for visits of these weights. It is 0 where they are."""
    assert has_lines(covariance)
    distinct, place = np.unique(times, return_inverse=True)
    parts = covariance.trend_and_serial(distinct[:, None], _grid_times(covariance))
    trend, serial = ((part @ _to_scores(covariance))[place] for part in parts)
    spread = _spread(weights)[:, None]
    return trend * (spread if covariance.weighs_trend else spread > 0) + serial * spread


@lru_cache(maxsize=256)
def _to_scores(covariance: Components) -> Array:
    return _TO_LINE @ np.linalg.pinv(line_root(covariance)).T


def _grid_times(covariance: Components) -> Array:
    return covariance.lower + (1 + _GRID) / 2 * (covariance.upper - covariance.lower)


def _spread(weights: Array) -> Array:
    return np.divide(1, np.sqrt(weights), out=np.zeros(len(weights)), where=weights > 0)


class OutcomeLines(NamedTuple):
    """For one outcome: U (rows × 2), and each subject's A (2 × 2) and the diagonal of AA', which is all of it.

    The ``remainders`` (rows × 2) weigh those of the visits, in units of their ``spread``, in each score.
    """

    whitener: Whitener
    basis: Array
    loadings: Array
    shares: Array
    remainders: Array
    spread: Array

    @staticmethod
    def of(covariance: Covariance, visits: Visits) -> "OutcomeLines":
        assert has_lines(covariance)
        whitener, sizes = covariance.whitener(visits), np.diff(visits.starts)
        whitened = whitener.forward(line_loadings(covariance, visits.time, visits.weights))
        shares, axes = np.linalg.eigh(run_products(whitened, whitened, sizes))
        shares = np.where(shares > _NONE, np.minimum(shares, 1.0), 0.0)
        basis = _by_subject(whitened, axes * _inverse_roots(shares)[:, None], visits)
        spread = covariance.scale(covariance.position(visits.time)) * _spread(visits.weights)
        # This is exact if the remainder is noise. Scaled to the remainder's variance, it serves for any.
        weights = spread[:, None] * whitener.backward(basis.copy())
        values, vectors = np.linalg.eigh(run_products(weights, weights, sizes))
        values = np.where(values > _NONE * values[:, 1:], values, 0.0)
        scaling = (vectors * _inverse_roots(values)[:, None]) @ vectors.swapaxes(1, 2) * np.sqrt(1 - shares)[:, None]
        loadings = np.sqrt(shares)[:, :, None] * axes.swapaxes(1, 2)
        return OutcomeLines(whitener, basis, loadings, shares, _by_subject(weights, scaling, visits), spread)


def _inverse_roots(values: Array) -> Array:
    return _spread(values.ravel()).reshape(values.shape)


def _by_subject(values: Array, matrices: Array, visits: Visits) -> Array:
    """Each row times its subject's matrix."""
    return np.einsum("na,nab->nb", values, matrices[visits.subject])


class SubjectLines:
    """The `OutcomeLines` of K outcomes on the same rows. A subject's 2K scores are in order of outcome."""

    def __init__(self, covariances: Sequence[Covariance], visits: Sequence[Visits]) -> None:
        pairs = list(zip(covariances, visits, strict=True))
        distinct = {pair: OutcomeLines.of(*pair) for pair in dict.fromkeys(pairs)}
        self.outcomes, self.visits, self.sizes = [distinct[pair] for pair in pairs], visits, np.diff(visits[0].starts)
        self.loadings = np.stack([each.loadings for each in self.outcomes], axis=1)

    def whitened(self, errors: Array) -> Array:
        """Rows × K."""
        columns = (np.where(visits.observed, column, 0.0) for visits, column in zip(self.visits, errors.T, strict=True))
        return np.hstack([each.whitener.forward(x[:, None]) for each, x in zip(self.outcomes, columns, strict=True)])

    def scores(self, whitened: Array) -> Array:
        """Subjects × 2K."""
        products = np.hstack([each.basis for each in self.outcomes]) * whitened.repeat(2, axis=1)
        return run_sums(products, self.visits[0].starts)

    def within(self, whitened: Array, scores: Array) -> Array:
        """Rows × K: what each subject's lines leave of its errors, standardised."""
        at_rows, found = scores[self.visits[0].subject].reshape(len(whitened), -1, 2), np.empty(whitened.shape)
        for k, each in enumerate(self.outcomes):
            left = whitened[:, k] - (each.basis * at_rows[:, k]).sum(axis=1)
            found[:, k] = each.spread * each.whitener.backward(left[:, None])[:, 0]
        return found

    def overlap(self, subjects: Array) -> Array:
        """For each, the covariance of the remainders' parts of its scores, if the outcomes had one remainder."""
        starts, every = self.visits[0].starts, np.arange(2 * len(self.outcomes))
        rows = ranges(starts[subjects], starts[subjects + 1])
        weights = np.hstack([each.remainders[rows] for each in self.outcomes])
        found = run_products(weights, weights, self.sizes[subjects])
        found[:, every, every] = 1 - np.hstack([each.shares[subjects] for each in self.outcomes])
        return found

    def schedules(self) -> tuple[Array, Array]:
        """The first subject with each distinct set of times and weights, and each subject's position among those."""
        first = self.visits[0]
        columns = [first.time, *(visits.weights for visits in dict.fromkeys(self.visits))]
        row_codes = _distinct_rows(np.stack(columns, axis=1))[1]
        table = np.full((len(self.sizes), self.sizes.max()), -1)
        table[first.subject, np.arange(len(row_codes)) - first.starts[first.subject]] = row_codes
        return _distinct_rows(table)


def _distinct_rows(table: Array) -> tuple[Array, Array]:
    """The first of each, and every row's position among those. Rows sort far quicker as bytes than by column."""
    return np.unique(table.view(f"V{table[0].nbytes}").ravel(), return_index=True, return_inverse=True)[1:]
