"""Exact quantiles of rows in partitions, from three sums."""

from collections.abc import Sequence

import numpy as np

from ajlstat.arrays import Array
from ajlstat.rowwise import Passes

_MARKS = 200  # of each partition


def merged_tally(tallies: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The distinct values and their counts, from those of each partition."""
    values, counts = (np.concatenate(each) for each in zip(*tallies, strict=True))
    distinct, position = np.unique(values, return_inverse=True)
    return distinct, np.bincount(position, counts).astype(int)


def merged_quantiles(passes: Passes, columns: Sequence[Array], shares: Array) -> list[Array]:
    """``np.quantile`` of each column. Partitions count their values up to some marks, and then send those near."""
    found = passes.collect(lambda columns: [np.sort(x)[:: -1 - len(x) // _MARKS] for x in columns], columns)
    marks = [np.unique(np.concatenate(each)) for each in zip(*found, strict=True)]
    up_to = passes.sum(lambda columns: tuple(map(_count_up_to, columns, marks)), columns)
    places = [(counts[-1] - 1) * shares for counts in up_to]
    ranks = [np.append(np.floor(place), np.ceil(place)).astype(int) for place in places]
    stretches = [np.searchsorted(*pair, side="right") for pair in zip(up_to, ranks, strict=True)]
    near = passes.collect(lambda columns: list(map(_tally_within, columns, marks, stretches)), columns)
    quantiles = []
    for j, tallies in enumerate(zip(*near, strict=True)):
        values, counts = merged_tally(tallies)
        # An order statistic is counted back from the mark that ends its stretch.
        running, ends = np.cumsum(counts), stretches[j]
        positions = running[np.searchsorted(values, marks[j][ends])] - (up_to[j][ends] - ranks[j])
        below, above = np.split(values[np.searchsorted(running, positions, side="right")], 2)
        quantiles.append(below + (above - below) * (places[j] % 1))
    return quantiles


def _count_up_to(values: Array, marks: Array) -> Array:
    return np.searchsorted(np.sort(values), marks, side="right")


def _tally_within(values: Array, marks: Array, stretches: Array) -> tuple[Array, Array]:
    """The distinct values, with their counts, in the stretches that end at some of the marks."""
    return np.unique(values[np.isin(np.searchsorted(marks, values), stretches)], return_counts=True)
