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

    def __init__(self, lines: Array, is_summed: bool) -> None:
        self.pieces, self.is_summed = [lines], is_summed
        self.products: Array | float = 0.0

    def __iadd__(self, other: Lines) -> Lines:
        self.pieces += other.pieces
        if not isinstance(other.products, float):
            self.products = self.products + other.products
        if sum(map(len, self.pieces)) > _LINES_AT_A_TIME:
            self._sum()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Only the sums leave a worker."""
        own = object.__new__(Lines)
        own.pieces, own.is_summed, own.products = self.pieces, self.is_summed, self.products
        own._sum()
        return vars(own)

    def _sum(self) -> None:
        if self.is_summed and self.pieces:
            lines = np.concatenate(self.pieces)
            self.pieces, self.products = [], self.products + lines.T @ lines

    def stacked(self) -> Array:
        """The lines, or fewer that have the same products."""
        self._sum()
        if isinstance(self.products, float):
            return np.concatenate(self.pieces)
        scale = np.sqrt(np.maximum(self.products.diagonal(), 1e-300))
        upper, order, rank, _ = lapack.dpstrf(self.products / scale / scale[:, None])
        return np.triu(upper[: max(rank, 1)])[:, np.argsort(order)] * scale
