"""Passes over all the rows of a table or a study. There are two kinds: a map, and a sum.

Code outside a pass hands the values of the rows from one pass to the next, and never looks into them. The function of a
pass is ordinary NumPy. It may be given only some of the clusters at a time, so any size, mean or range of the whole
must be handed to it, and it must leave its arguments as they are.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from operator import getitem
from typing import Any, TypeVar

import numpy as np

from ajlstat.arrays import Array

T = TypeVar("T")


class Passes:
    """Those over rows that are all in memory, which only call their function."""

    #: Whether a map may overwrite arrays that its caller has no more use for. A task that may be run again must not.
    may_overwrite = True

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(*arguments)``: a value for each row or subject, or a tuple of such arrays."""
        return function(*arguments)

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(*arguments)``: a sum over the rows, whose parts are joined by `added`."""
        return function(*arguments)

    def gathered(self, function: Callable[[list[Any]], T], part: Callable[..., Any], *arguments: Any) -> T:
        """``function`` of a list of every ``part(*arguments)``. Only its value leaves the place where the rows are."""
        return function([part(*arguments)])

    def tally(self, values: Array) -> tuple[Array, Array]:
        """The sorted distinct values, and how often each occurs."""
        return np.unique(values, return_counts=True)

    def quantiles(self, columns: Sequence[Array], shares: list[float]) -> list[Array]:
        return [np.quantile(values, shares) for values in columns]

    def check_open(self) -> None:
        """Refuse rows that can no longer be read."""

    def check_random_access(self, what: str, remedy: str) -> None:
        """Refuse ``what``, which takes any row at any time, if the rows can only be passed over."""

    # The rest are common maps and sums.

    def take(self, values: Any, positions: Any) -> Any:
        """``values[positions]``."""
        return self.map(getitem, values, positions)

    def collect(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """The parts of a summary that is no plain sum, for the caller to join."""
        return self.sum(lambda *values: [function(*values)], *arguments)

    def count(self, is_counted: Array) -> Any:
        """The true entries of a vector, or of each column."""
        return self.sum(np.sum, is_counted, 0)

    def range(self, values: Array) -> tuple[Any, Any]:
        """The least and the greatest entry of a vector, or of each column, apart from NaN."""
        lows, highs = zip(*self.collect(_range, values), strict=True)
        return np.fmin.reduce(lows), np.fmax.reduce(highs)

    def mean(self, values: Array) -> Any:
        """Of a vector, or of each column, apart from NaN."""
        total, count = self.sum(lambda x: (np.nansum(x, axis=0), (~np.isnan(x)).sum(axis=0)), values)
        return total / count

    def deviation(self, values: Array, ddof: int = 0) -> Any:
        """The standard deviation of a vector, or of each column, apart from NaN."""
        mean = self.mean(values)
        squares, count = self.sum(lambda x: (np.nansum((x - mean) ** 2, axis=0), (~np.isnan(x)).sum(axis=0)), values)
        return np.sqrt(squares / (count - ddof))

    def numbered(self, values: Array) -> Array:
        """Each value's position among the distinct ones."""
        return self.map(np.searchsorted, self.tally(values)[0], values)


def _range(values: Array) -> tuple[Any, Any]:
    columns = np.ascontiguousarray(values.T, dtype=float)  # NumPy is slow along a tall matrix's rows.
    return np.fmin.reduce(columns, axis=-1, initial=np.nan), np.fmax.reduce(columns, axis=-1, initial=np.nan)


IN_MEMORY = Passes()


def added(total: Any, part: Any) -> Any:
    """By ``+=``, so that arrays sum and lists join. Tuples add entry by entry."""
    if isinstance(total, tuple):
        return tuple(added(*pair) for pair in zip(total, part, strict=True))
    total += part
    return total


class CachesRows:
    """An object whose cached properties come from its rows. They are not pickled, and a copy finds its own."""

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(kind, name, None), cached_property)
        }
