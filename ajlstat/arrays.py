"""The array type, and a helper for indexing."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def ranges(starts: Array, stops: Array) -> Array:
    """``arange(start, stop)`` for each pair, joined."""
    sizes = stops - starts
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
