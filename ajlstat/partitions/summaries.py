"""What is no plain sum over the rows, found exactly from a few numbers of each partition."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.partitions.array import from_partitions, is_partitioned, summed

# Each partition marks its sorted values at so many places, and then sends those between two of the marks.
_MARKS = 1000


def inner(left: Array, right: Array) -> Array:
    """``left.T @ right``."""
    return summed(lambda left, right: left.T @ right, left, right)


def condensed(matrix: Array) -> Array:
    """A matrix in memory whose columns have the same inner products."""
    if not is_partitioned(matrix):
        return matrix
    return np.vstack(from_partitions(lambda own: np.linalg.qr(own, mode="r"), matrix))


def some(values: Array, count: int) -> Array:
    """That many of the rows, or all if they are fewer."""
    return np.concatenate(from_partitions(lambda own: own[:count], values))[:count]


def numbered(values: Array) -> Array:
    """Each value's position among the distinct ones."""
    return np.searchsorted(np.unique(values), values)


def order_statistics(values: Array, ranks: Array) -> Array:
    """``np.sort(values)[ranks]``."""
    if not is_partitioned(values):
        return np.partition(values, ranks)[ranks]
    marks = np.unique(np.concatenate(from_partitions(lambda own: np.sort(own)[:: -1 - len(own) // _MARKS], values)))
    up_to = summed(lambda own: np.searchsorted(np.sort(own), marks, side="right"), values)
    stretches = np.searchsorted(up_to, ranks, side="right")
    found = from_partitions(
        lambda own: np.unique(own[np.isin(np.searchsorted(marks, own), stretches)], return_counts=True), values
    )
    near, counts = (np.concatenate(each) for each in zip(*found, strict=True))
    order = np.argsort(near)
    near, running = near[order], np.cumsum(counts[order])
    # Counted back from the mark that ends each rank's stretch.
    at_marks = running[np.searchsorted(near, marks[stretches], side="right") - 1]
    return near[np.searchsorted(running, at_marks - (up_to[stretches] - ranks), side="right")]


def quantiles(values: Array, shares: list[float]) -> Array:
    """``np.quantile(values, shares)``."""
    places = (len(values) - 1) * np.array(shares)
    below, above = np.split(order_statistics(values, np.append(np.floor(places), np.ceil(places)).astype(int)), 2)
    return below + (above - below) * (places % 1)
