"""What the data say of one term's functions, once the other terms are integrated out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ajlstat.arrays import Array
from ajlstat.linalg import NEGLIGIBLE_SHARE, inverse_root


@dataclass(frozen=True)
class Pool:
    """A term's features net of the other terms, in r orthonormal coordinates, for outcomes that share them.

    ``features`` is r × columns × functions, and ``scores`` is r × outcomes, at unit variance. ``raw`` is the functions'
    Gram matrix before profiling, averaged over the columns.
    """

    outcomes: Array
    features: Array
    scores: Array
    raw: Array

    def vectors(self, functions: Array) -> Array:
        """The features of some functions, given by their coefficients: r × functions × columns."""
        rank, width, size = self.features.shape
        by_column = (self.features.reshape(-1, size) @ functions).reshape(rank, width, functions.shape[1])
        return np.ascontiguousarray(by_column.swapaxes(1, 2))

    def lengths(self, functions: Array) -> Array:
        return ((self.raw @ functions) * functions).sum(axis=0)

    def span(self, functions: Array) -> Array:
        """An orthonormal basis of their features."""
        vectors = flat(self.vectors(functions))
        return vectors @ inverse_root(vectors.T @ vectors, self.lengths(functions).repeat(self.features.shape[1]))[0]

    def estimators(self, functions: Array, variances: Array | None) -> Array:
        """What takes scores to the coefficients of some functions: free ones, or with each outcome's ``variances``."""
        vectors, width = flat(self.vectors(functions)), self.features.shape[1]
        precision = 1e-3 * NEGLIGIBLE_SHARE * self.lengths(functions)[None] + 1e-280
        precision = (precision if variances is None else precision + 1 / variances).repeat(width, axis=1)
        return np.linalg.solve(vectors.T @ vectors + precision[:, None] * np.eye(precision.shape[1]), vectors.T[None])

    def net_vectors(self, functions: Array, others: Array, variances: Array | None) -> tuple[Array, Array]:
        """The features of some functions (r × ·), and what is left of them once the ``others`` are fitted to them."""
        vectors = flat(self.vectors(functions))
        return vectors, vectors - flat(self.vectors(others)) @ (self.estimators(others, variances) @ vectors)

    def without(self, span: Array) -> Pool:
        features = self.features - (span @ (span.T @ flat(self.features))).reshape(self.features.shape)
        return Pool(self.outcomes, features, self.scores - span @ (span.T @ self.scores), self.raw)


def flat(array: Array) -> Array:
    return array.reshape(len(array), math.prod(array.shape[1:]))
