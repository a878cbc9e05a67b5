"""The array type, and helpers for indexing."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
T = TypeVar("T")


def ranges(starts: Array, stops: Array) -> Array:
    """``arange(start, stop)`` for each pair, joined."""
    sizes = stops - starts
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def run_starts(codes: Array) -> Array:
    """Where each run of equal codes starts, and then their length."""
    return np.append(np.flatnonzero(np.diff(codes, prepend=-1)), len(codes))


def run_numbers(starts: Array) -> Array:
    """The inverse of `run_starts`: each entry's run."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def run_firsts(values: Any, starts: Array) -> Any:
    """The first row of each run."""
    return values[starts[:-1]]


def first_known_rows(is_gap: Array, starts: Array) -> Array:
    """Along the last axis, the first position of each run that is no gap, or else its last."""
    lasts = np.repeat(starts[1:] - 1, np.diff(starts))
    return np.minimum.reduceat(np.where(is_gap, lasts, np.arange(len(lasts))), starts[:-1], axis=-1)


def run_sums(values: Array, starts: Array) -> Array:
    """The sum over each run of rows. That of booleans is a count."""
    return np.add.reduceat(values, starts[:-1])


def run_batches(starts: Array, n_rows: int) -> list[tuple[int, int]]:
    """The first run and the stop of each batch of whole runs, which have about so many rows together."""
    edges = np.unique(np.append(np.searchsorted(starts, np.arange(0, starts[-1], n_rows)), len(starts) - 1))
    return list(pairwise(edges.tolist()))


def runs_by_length(lengths: Array) -> Iterator[tuple[Array | slice, Array | slice, tuple[int, int]]]:
    """For each length of run: the runs that have it, their rows, and the shape that those stack to."""
    if lengths.min() == lengths.max():
        yield slice(None), slice(None), (len(lengths), int(lengths[0]))
        return
    starts = np.cumsum(lengths) - lengths
    for length in np.unique(lengths).tolist():
        runs = np.flatnonzero(lengths == length)
        yield runs, (starts[runs, None] + np.arange(length)).ravel(), (len(runs), length)


def run_products(left: Array, right: Array, lengths: Array) -> Array:
    """``left.T @ right`` over each run of rows."""
    products = np.empty((len(lengths), left.shape[1], right.shape[1]))
    for runs, rows, shape in runs_by_length(lengths):
        stack, other = (each[rows].reshape(*shape, each.shape[1]) for each in (left, right))
        products[runs] = stack.swapaxes(1, 2) @ other
    return products


def filled_in(values: Array, is_present: Array, absent: float) -> Array:
    """The values where ``is_present``, in order."""
    filled = np.full((len(is_present), *values.shape[1:]), absent)
    filled[is_present] = values
    return filled


def positions_by_value(values: Iterable[T]) -> dict[T, list[int]]:
    """Where each distinct value stands, in the order in which they first appear."""
    positions: dict[T, list[int]] = {}
    for position, value in enumerate(values):
        positions.setdefault(value, []).append(position)
    return positions
