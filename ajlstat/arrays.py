"""The array type, and helpers for indexing."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
T = TypeVar("T")


def ranges(starts: Array, stops: Array) -> Array:
    """``arange(start, stop)`` for each pair, joined."""
    sizes = stops - starts
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def positions_by_value(values: Iterable[T]) -> dict[T, list[int]]:
    """Where each distinct value stands, in the order in which they first appear."""
    positions: dict[T, list[int]] = {}
    for position, value in enumerate(values):
        positions.setdefault(value, []).append(position)
    return positions
