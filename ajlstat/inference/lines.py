"""A line of numbers for each cluster, whose products make a covariance. Of many clusters only those are kept."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ajlstat.arrays import Array
from ajlstat.design.study import Study

# With this many clusters, and so many for each number in a line, no test gains from knowing them apart.
_MANY_CLUSTERS, _CLUSTERS_A_NUMBER = 5000, 4
_LINES_AT_A_TIME = 1000


def are_summed(study: Study, width: int) -> bool:
    """Whether lines of this width are too many to keep. Those of a resample stay, since its copies must be merged."""
    return study.n_clusters > max(_MANY_CLUSTERS, _CLUSTERS_A_NUMBER * width) and study.repetition == 1


class Lines:
    """Those of some clusters, as a part of `sum_over_clusters`. If they are summed, that is done many at a time."""

    def __init__(self, lines: Array, is_summed: bool, products: Array | None = None) -> None:
        self.pieces, self.is_summed, self.products = [lines], is_summed, products

    def __iadd__(self, other: Lines) -> Lines:
        self.pieces += other.pieces
        self._add(other.products)
        if sum(map(len, self.pieces)) > _LINES_AT_A_TIME:
            self._sum()
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the sums leave a worker."""
        lines, products = np.concatenate(self.pieces), self.products
        if not self.is_summed:
            return Lines, (lines, False)
        return Lines, (lines[:0], True, lines.T @ lines + (0 if products is None else products))

    def _add(self, products: Array | None) -> None:
        if products is not None:
            self.products = products if self.products is None else self.products + products

    def _sum(self) -> None:
        if self.is_summed:
            lines = np.concatenate(self.pieces)
            self.pieces = [lines[:0].copy()]
            self._add(lines.T @ lines)

    def stacked(self) -> Array:
        """The lines, or fewer that have the same products."""
        self._sum()
        if self.products is None:
            return np.concatenate(self.pieces)
        scale = np.sqrt(np.maximum(self.products.diagonal(), 1e-300))
        upper, order, rank, _ = lapack.dpstrf(self.products / scale / scale[:, None])
        return np.triu(upper[: max(rank, 1)])[:, np.argsort(order)] * scale
