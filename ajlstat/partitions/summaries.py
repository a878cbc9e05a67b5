"""What is no plain sum over the rows, found exactly from a few numbers of each partition."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.partitions.array import from_partitions, is_partitioned, summed

_MARKS = 200  # of each partition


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


def quantiles(columns: Sequence[Array], shares: list[float]) -> list[Array]:
    """``np.quantile`` of each. Partitions count their values up to some marks, and then send those that are near."""
    if not is_partitioned(columns):
        return [np.quantile(values, shares) for values in columns]
    found = from_partitions(lambda own: [np.sort(values)[:: -1 - len(values) // _MARKS] for values in own], columns)
    marks = [np.unique(np.concatenate(each)) for each in zip(*found, strict=True)]
    up_to = summed(
        lambda own: tuple(np.searchsorted(np.sort(a), b, side="right") for a, b in zip(own, marks, strict=True)),
        columns,
    )
    places = [(counts[-1] - 1) * np.array(shares) for counts in up_to]
    ranks = [np.append(np.floor(own), np.ceil(own)).astype(int) for own in places]
    stretches = [np.searchsorted(*pair, side="right") for pair in zip(up_to, ranks, strict=True)]
    found = from_partitions(lambda own: list(map(_tally_within, own, marks, stretches)), columns)
    values = []
    for j, tallies in enumerate(zip(*found, strict=True)):
        ends = stretches[j]
        below, above = np.split(_counted_back(tallies, marks[j][ends], up_to[j][ends] - ranks[j]), 2)
        values.append(below + (above - below) * (places[j] % 1))
    return values


def _tally_within(values: Array, marks: Array, stretches: Array) -> Any:
    """The distinct values, with their counts, in the stretches that end at some of the marks."""
    return np.unique(values[np.isin(np.searchsorted(marks, values), stretches)], return_counts=True)


def _counted_back(tallies: Sequence[Any], ends: Array, steps: Array) -> Array:
    """The values that stand so many places from the last that equals each of the ``ends``, which is the first place."""
    values, counts = (np.concatenate(each) for each in zip(*tallies, strict=True))
    order = np.argsort(values)
    values, running = values[order], np.cumsum(counts[order])
    at_ends = running[np.searchsorted(values, ends, side="right") - 1]
    return values[np.searchsorted(running, at_ends - steps, side="right")]
