"""A line of numbers for each cluster, whose products make a covariance. Of many clusters only those are kept."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ajlstat.arrays import Array
from ajlstat.design.study import Study

# With this many clusters, and so many for each number in a line, no test gains from knowing them apart.
_MANY_CLUSTERS, _CLUSTERS_A_NUMBER = 5000, 4


def are_summed(study: Study, width: int) -> bool:
    """Whether lines of this width are too many to keep. Those of a resample stay, since its copies must be merged."""
    return study.n_clusters > max(_MANY_CLUSTERS, _CLUSTERS_A_NUMBER * width) and study.repetition == 1


class Lines:
    """Those of some clusters, as a part of `sum_over_clusters`."""

    def __init__(self, lines: Array, is_summed: bool) -> None:
        self.pieces = [] if is_summed else [lines]
        self.products: Array | None = lines.T @ lines if is_summed else None

    def __iadd__(self, other: Lines) -> Lines:
        self.pieces += other.pieces
        if self.products is not None:
            self.products += other.products
        return self

    def stacked(self) -> Array:
        """The lines, or fewer that have the same products."""
        if self.products is None:
            return np.concatenate(self.pieces)
        scale = np.sqrt(np.maximum(self.products.diagonal(), 1e-300))
        upper, order, rank, _ = lapack.dpstrf(self.products / scale / scale[:, None])
        return np.triu(upper[: max(rank, 1)])[:, np.argsort(order)] * scale
