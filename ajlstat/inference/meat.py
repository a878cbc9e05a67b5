"""The meat of a sandwich: Σ v v' over a vector v for each cluster. Of many clusters only that sum is kept."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ajlstat.arrays import Array
from ajlstat.design.study import Study

# With this many clusters, and so many for each entry of a vector, no test gains from knowing them apart.
_MANY_CLUSTERS, _CLUSTERS_A_NUMBER = 5000, 4
_ROWS_AT_A_TIME = 1000


def are_summed(study: Study, width: int) -> bool:
    """Whether vectors of this size are too many to keep. Those of a resample stay, since its copies must be merged."""
    return study.n_clusters > max(_MANY_CLUSTERS, _CLUSTERS_A_NUMBER * width) and study.repetition == 1


class Meat:
    """The vectors of some clusters, as a part of `sum_over_clusters`. They may be summed, many at a time."""

    def __init__(self, vectors: Array, is_summed: bool, products: Array | None = None) -> None:
        self.pieces, self.is_summed, self.products = [vectors], is_summed, products

    def __iadd__(self, other: Meat) -> Meat:
        self.pieces += other.pieces
        self._add(other.products)
        if sum(map(len, self.pieces)) > _ROWS_AT_A_TIME:
            self._sum()
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the sums are pickled."""
        vectors, products = np.concatenate(self.pieces), self.products
        if not self.is_summed:
            return Meat, (vectors, False)
        return Meat, (vectors[:0], True, vectors.T @ vectors + (0 if products is None else products))

    def _add(self, products: Array | None) -> None:
        if products is not None:
            self.products = products if self.products is None else self.products + products

    def _sum(self) -> None:
        if self.is_summed:
            vectors = np.concatenate(self.pieces)
            self.pieces = [vectors[:0].copy()]
            self._add(vectors.T @ vectors)

    def stacked(self) -> Array:
        """The vectors as rows, or fewer that have the same products."""
        self._sum()
        if self.products is None:
            return np.concatenate(self.pieces)
        scale = np.sqrt(np.maximum(self.products.diagonal(), 1e-300))
        upper, order, rank, _ = lapack.dpstrf(self.products / scale / scale[:, None])
        return np.triu(upper[: max(rank, 1)])[:, np.argsort(order)] * scale
