"""Values for each row or subject, whether they are in memory or in partitions of whole clusters.

Code that may meet either kind does arithmetic and sums over the rows as on any array, and all else through
`by_partition`, `summed` or `from_partitions`. In memory those only call their function. On a partition that function
sees no other rows, so any size, mean or range of the whole study must be handed to it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cached_property, partial, reduce
from operator import getitem, methodcaller
from typing import Any, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ajlstat.arrays import Array
from ajlstat.partitions.tasks import Pieces, check_client, computed, folded, persisted, recorded, tasks_of

T = TypeVar("T")

# These work row by row. Positions, as `np.flatnonzero` gives and indexing takes, are within a partition.
_BY_ROW = {
    np.clip,
    np.column_stack,
    np.flatnonzero,
    np.isin,
    np.nan_to_num,
    np.ones_like,
    np.round,
    np.searchsorted,
    np.where,
    np.zeros_like,
}


class HoldsRows:
    """An object whose rows may be partitioned. What it has cached is not pickled, and so is not sent to the workers."""

    @property
    def is_partitioned(self) -> bool:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {
            name: own for name, own in vars(self).items() if not isinstance(getattr(kind, name, 0), cached_property)
        }


class Partitioned(Pieces, NDArrayOperatorsMixin):
    """Stands in for an array whose rows are on the workers. What would bring them here raises a TypeError."""

    __hash__ = None  # type: ignore[assignment]

    @cached_property
    def _length(self) -> int:
        return summed(len, self)

    def __len__(self) -> int:
        return self._length

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("These rows are on the workers.")

    __iter__ = __bool__ = __array__

    def __getitem__(self, key: Any) -> Any:
        rows = key[0] if isinstance(key, tuple) else key
        if not (isinstance(rows, Partitioned) or rows is Ellipsis or (isinstance(rows, slice) and rows == slice(None))):
            raise TypeError("A position among all rows means nothing on a partition.")
        return by_partition(getitem, self, key)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = (), **options: Any) -> Any:
        if method != "__call__" or any(each is not self for each in out):
            return NotImplemented
        if ufunc is np.matmul and isinstance(inputs[1], Partitioned):
            return summed(ufunc, *inputs)
        return by_partition(partial(ufunc, **options), *inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Sequence[Any], options: Any) -> Any:
        if function in _BY_ROW:
            return by_partition(partial(function, **options), *arguments)
        return _OVER_ROWS[function](*arguments, **options) if function in _OVER_ROWS else NotImplemented

    @cached_property
    def _reductions(self) -> dict[Any, Any]:
        return {}

    def _reduced(self, ufunc: Any, axis: int | None = None) -> Any:
        if axis not in (0, None):
            return by_partition(ufunc.reduce, self, axis)
        if (ufunc, axis) not in self._reductions:
            self._reductions[ufunc, axis] = ufunc.reduce(np.concatenate(from_partitions(_reduce, self, ufunc, axis)))
        return self._reductions[ufunc, axis].copy()

    def sum(self, axis: int | None = None) -> Any:
        return self._reduced(np.add, axis)

    def any(self, axis: int | None = None) -> Any:
        return self._reduced(np.logical_or, axis)

    def all(self, axis: int | None = None) -> Any:
        return self._reduced(np.logical_and, axis)

    def min(self, axis: int | None = None) -> Any:
        return self._reduced(np.minimum, axis)

    def max(self, axis: int | None = None, initial: float | None = None) -> Any:
        found = self._reduced(np.maximum, axis)
        return found if initial is None else np.maximum(found, initial)

    def mean(self, axis: int | None = None) -> Any:
        """Over the rows: of a vector, or with ``axis=0``."""
        return self.sum(axis) / len(self)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        return by_partition(methodcaller("astype", dtype, copy=copy), self)

    def ravel(self) -> Any:
        return by_partition(np.ravel, self)

    @cached_property
    def _tally(self) -> tuple[Array, Array]:
        values, counts = zip(*from_partitions(partial(np.unique, return_counts=True), self), strict=True)
        distinct, position = np.unique(np.concatenate(values), return_inverse=True)
        return distinct, np.bincount(position, np.concatenate(counts)).astype(int)


def _reduce(values: Array, ufunc: Any, axis: int | None) -> Array:
    """As one row, or as none if there is nothing to take the least or greatest of."""
    if ufunc.identity is None and not len(values):
        return values if axis == 0 else values.ravel()
    return np.asarray(ufunc.reduce(values, axis))[None]


def _nanmean(values: Any, axis: int | None = None) -> Any:
    return _nansum(values, axis) / (~np.isnan(values)).sum(axis)


def _nanstd(values: Any, axis: int | None = None, ddof: int = 0) -> Any:
    return np.sqrt(_nansum((values - _nanmean(values, axis)) ** 2, axis) / ((~np.isnan(values)).sum(axis) - ddof))


def _nansum(values: Any, axis: int | None = None) -> Any:
    return np.where(np.isnan(values), 0.0, values).sum(axis)


_OVER_ROWS: dict[Any, Callable[..., Any]] = {
    np.nanmax: lambda values, axis=None: values._reduced(np.fmax, axis),
    np.nanmean: _nanmean,
    np.nanmin: lambda values, axis=None: values._reduced(np.fmin, axis),
    np.nanstd: _nanstd,
    np.nansum: _nansum,
    np.ptp: lambda values, axis=None: values.max(axis) - values.min(axis),
    np.unique: lambda values, return_counts=False: values._tally if return_counts else values._tally[0],
}


def is_partitioned(*values: Any) -> bool:
    """Whether any of these is, or any entry of a list or tuple among them."""
    for value in values:
        if isinstance(value, Partitioned) or (isinstance(value, HoldsRows) and value.is_partitioned):
            return True
        if isinstance(value, list | tuple) and is_partitioned(*value):
            return True
    return False


def by_partition(function: Callable[..., T], *arguments: Any) -> T:
    """``function(*arguments)``, which gives values for the rows or subjects that it sees. They stay where those are.

    On the workers they are computed whenever they are used, unless they are `kept`.
    """
    if not is_partitioned(*arguments):
        return function(*arguments)
    return Partitioned(None, *recorded(function, arguments))  # type: ignore[return-value]


def taken(values: Any, positions: Any) -> Any:
    """``values[positions]``, where either may be partitioned."""
    return by_partition(getitem, values, positions)


def unpacked(values: Any, count: int) -> tuple[Any, ...]:
    """The entries of a tuple that `by_partition` gave."""
    return tuple(taken(values, position) for position in range(count))


def from_partitions(function: Callable[..., T], *arguments: Any) -> list[T]:
    """``function(*arguments)`` from each partition. Rows in memory are one partition."""
    found = by_partition(function, *arguments)
    return computed(tasks_of(found)) if isinstance(found, Partitioned) else [found]


def summed(function: Callable[..., Any], *arguments: Any) -> Any:
    """The sum of ``function(*arguments)`` over the partitions, by `added`."""
    found = by_partition(function, *arguments)
    return folded(tasks_of(found), _total) if isinstance(found, Partitioned) else found


def on_one_worker(function: Callable[[list[Any]], T], values: Any) -> T:
    """``function`` of the list of all partitions' ``values``, for what cannot be learnt from sums."""
    from dask import delayed

    pieces: Any = by_partition(lambda own: own, values)
    return computed([delayed(function, pure=False)(tasks_of(pieces))])[0]


def added(total: Any, part: Any) -> Any:
    """By ``+=``, so that arrays sum and lists join. Tuples add entry by entry."""
    if isinstance(total, tuple):
        return tuple(added(*pair) for pair in zip(total, part, strict=True))
    total += part
    return total


def _total(parts: Sequence[Any]) -> Any:
    """A task must leave its inputs as they are, since it may be run again."""
    return reduce(added, parts[1:], deepcopy(parts[0]))


def kept(values: T) -> T:
    """The same values, computed once and held by the workers. Those of a list or tuple are computed together."""
    if not is_partitioned(values):
        return values
    if not isinstance(values, list | tuple):
        return kept([values])[0]
    due = [each for each in values if isinstance(each, Partitioned) and each.held is None]
    if not due:
        return values
    together: Any = by_partition(tuple, due)
    held = persisted(tasks_of(together), len(due))
    new = {
        id(old): Partitioned(dict(zip(together.numbers, own, strict=True))) for old, own in zip(due, held, strict=True)
    }
    return type(values)(new.get(id(each), each) for each in values)


def handed_out(values: Sequence[Any], like: Any) -> Any:
    """The inverse of `from_partitions`: one of the values for each partition of ``like``."""
    if not isinstance(like, Partitioned):
        return values[0]
    from dask import delayed

    pieces = (delayed(value, pure=False, traverse=False) for value in values)
    return kept(by_partition(lambda own: own, Partitioned(dict(zip(like.numbers, pieces, strict=True)))))


def where_any(values: T) -> T:
    """The values on only those partitions that have some. What is computed from them skips the others."""
    if not isinstance(values, Partitioned):
        return values
    own: Any = kept(values)
    sizes = from_partitions(len, own)
    own = Partitioned({number: own.held[number] for number, size in zip(own.numbers, sizes, strict=True) if size})
    return own


def check_held(values: Any) -> None:
    """Refuse values that were lost with their cluster."""
    if isinstance(values, Partitioned):
        check_client(tasks_of(values)[0])


def n_runs(starts: Array) -> int:
    """How many runs these mark, which on each partition are followed by their end."""
    return len(starts) - (len(starts.numbers) if isinstance(starts, Partitioned) else 1)
