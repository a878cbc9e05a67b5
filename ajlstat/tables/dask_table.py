"""A Dask frame as a `Table`, whose rows stay on the workers in partitions of whole clusters."""

import math
from collections.abc import Collection, Sequence
from itertools import accumulate, compress
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.dataframe.utils import has_known_categories, make_meta

from ajlstat.arrays import Array
from ajlstat.errors import DataError
from ajlstat.partitions.map_sum import PartitionPasses
from ajlstat.partitions.tasks import Pieces, check_client, computed, held, tasks_of
from ajlstat.tables.columns import factorized, holds_numbers
from ajlstat.tables.rows import LARGEST
from ajlstat.tables.table import Table

# A partition has about this many values, or 64 MB. A small frame keeps a few of the partitions that it came in.
_CELLS, _FEW_PARTITIONS = 8_000_000, 4
_MAX_REPEATS = 1_000_000
_DESTINATION, _POSITION = "(ajlstat destination)", "(ajlstat position)"


def without_rows(frame: Any) -> pd.DataFrame:
    """A pandas frame with the columns of a Dask frame."""
    return make_meta(frame)


class DaskTable(Table):
    """The columns that are ``used``. Rows that agree in the ``units`` columns are brought to one partition."""

    def __init__(self, frame: Any, used: Collection[str], units: Sequence[str]) -> None:
        super().__init__(without_rows(frame))
        for name in used:
            super().column(name)
        self.used = list(dict.fromkeys(used))
        frame = frame[[self.frame.columns[self.positions[name]] for name in self.used if name in self.positions]]
        check_client(frame)
        frame = frame.rename(columns={label: str(label) for label in frame.columns})  # as a cluster's shuffle needs
        if not (n_rows := len(frame)):
            raise DataError("data has no rows. Check how it was read or filtered.")
        count = max(math.ceil(n_rows * len(self.used) / _CELLS), min(frame.npartitions, _FEW_PARTITIONS))
        frame = _with_known_categories(frame)
        numeric = {name: holds_numbers(Table(without_rows(frame)).column(name)) for name in units}
        shuffled = frame.map_partitions(_addressed, numeric).shuffle(on=_DESTINATION, npartitions=count)
        index, *columns = held(tasks_of(_columns, (_partitions(shuffled), self.used)))
        self.passes, self._n_rows = PartitionPasses(index), n_rows
        self._index, self._columns = self._not_empty(index), dict(zip(self.used, columns, strict=True))
        self._distinct: dict[str, tuple[pd.Series, Array, Array]] = {}

    def __len__(self) -> int:
        return self._n_rows

    def _not_empty(self, values: Any) -> Any:
        """The values on only those partitions that have some. What is computed from them skips the others."""
        return values.only(compress(values.keys, self.passes.collect(len, values)))

    def rows_where(self, is_chosen: Array) -> Array:
        return self._not_empty(self.passes.map(np.flatnonzero, is_chosen))

    @property
    def index(self) -> Any:
        return self._index

    @property
    def float_names(self) -> list[str]:
        return [name for name in super().float_names if name in self.used]

    def column(self, name: str) -> pd.Series:
        raise TypeError("These rows are on the workers.")

    def plain_floats(self, names: list[str]) -> dict[str, tuple[Array, bool]]:
        """Integers too, since nothing is copied."""
        names = [name for name in names if name in self.used and Table.column(self, name).dtype.kind in "fiu"]
        columns = [self.numbers(name) for name in names]

        def outline(_: Any) -> list[tuple[Any, Any]]:
            return [(np.fmax.reduce(np.abs(values)), np.isnan(values).any()) for values in columns]

        parts = np.array(self.passes.collect(outline, self._index), dtype=float)
        found = zip(names, columns, np.fmax.reduce(parts), strict=True)
        return {name: (values, bool(has_gap)) for name, values, (largest, has_gap) in found if largest < LARGEST}

    def specimen(self, name: str) -> pd.Series:
        return column if holds_numbers(column := super().column(name)) else self.values_of(name)[0]

    def numbers(self, name: str) -> Array:
        return self._on_rows(lambda column: Table(column.to_frame(name)).numbers(name), name)

    def values_of(self, name: str) -> tuple[pd.Series, Array | None]:
        return self._tallied(name)[:2]

    def repeats(self, name: str) -> Array | None:
        """In proportion, so that they add up to no more than memory holds."""
        return -(-self._tallied(name)[2] // math.ceil(len(self) / _MAX_REPEATS))

    def row_keys(self, names: Sequence[str]) -> Array:
        return self.passes.map(
            lambda columns, _: row_keys(columns), [self._columns[name] for name in names], self._index
        )

    def _on_rows(self, function: Any, name: str) -> Any:
        """Only on the partitions that have any."""
        return self.passes.map(lambda column, index: function(column.set_axis(index)), self._columns[name], self._index)

    def _tallied(self, name: str) -> tuple[pd.Series, Array, Array]:
        """Each partition's distinct values, each row's place among them all, and how many rows each stands for."""
        if name not in self._distinct:
            values, link, repeats = self._on_rows(lambda column: _tally(column, name), name)
            values, repeats = zip(*self.passes.collect(tuple, (values, repeats)), strict=True)
            starts = accumulate(map(len, values[:-1]), initial=0)
            offsets = Pieces.of(dict(zip(link.keys, map(dask.delayed, starts), strict=True)))
            self._distinct[name] = pd.concat(values), self.passes.map(np.add, link, offsets), np.concatenate(repeats)
        return self._distinct[name]


def _partitions(frame: Any) -> Pieces:
    return Pieces.of(dict(enumerate(frame.to_delayed())))


def _with_known_categories(frame: Any) -> Any:
    """In an order that does not depend on that of the partitions."""
    categorical = [name for name, column in without_rows(frame).select_dtypes("category").items()]
    if not (unknown := [name for name in categorical if not has_known_categories(frame[name])]):
        return frame
    heads = computed(list, tasks_of(lambda partition: partition.iloc[:0].copy(), [_partitions(frame[unknown])]))
    dtypes = {name: _joined_dtype([head[name] for head in heads]) for name in unknown}
    return frame.map_partitions(_with_dtypes, dtypes, meta=_with_dtypes(without_rows(frame), dtypes))


def _joined_dtype(columns: list[pd.Series]) -> pd.CategoricalDtype:
    """The order that the partitions declare. If each has merely sorted its own, all are sorted, as in memory."""
    declared = [column.cat.categories for column in columns if len(column.cat.categories)]
    every = sorted(declared, key=len) or [pd.Index([])]
    levels, is_ordered = every[0].append(every[1:]).unique(), any(column.cat.ordered for column in columns)
    is_declared = not all(categories.is_monotonic_increasing for categories in every)
    if is_declared and all(every[-1][every[-1].isin(categories)].equals(categories) for categories in every):
        return pd.CategoricalDtype(every[-1], is_ordered)
    if is_declared and is_ordered:
        raise DataError(
            f"The partitions of the Dask frame order the categories of {str(columns[0].name)!r} in different ways. "
            "Give that column one CategoricalDtype."
        )
    return pd.CategoricalDtype(pd.Categorical(levels).categories, is_ordered)


def _with_dtypes(partition: pd.DataFrame, dtypes: dict[Any, pd.CategoricalDtype]) -> pd.DataFrame:
    partition = partition.copy(deep=False)
    for name, dtype in dtypes.items():
        partition[name] = partition[name].cat.set_categories(dtype.categories, ordered=dtype.ordered)
    return partition


def _addressed(partition: pd.DataFrame, units: dict[str, bool], partition_info: Any = None) -> pd.DataFrame:
    """With a hash of each row's unit, and its position: a shuffle that is repeated gives rows in another order.

    ``units`` says of each of their columns whether the frame declares it as numbers.
    """
    table = Table(partition)
    if any(holds_numbers(table.column(name)) != units[name] and table.column(name).notna().any() for name in units):
        raise DataError(
            "The Dask frame has labels of one subject or cluster that differ in type between its partitions, so their "
            "rows cannot be brought together. Give that column one dtype."
        )
    first = (partition_info or {"number": 0})["number"] << 40
    destination = row_keys([table.column(name) for name in units])
    return partition.assign(**{_DESTINATION: destination, _POSITION: first + np.arange(len(partition))})


def row_keys(columns: Sequence[pd.Series]) -> Array:
    """A hash of each row's values, which is the same in whatever partition it lies."""
    values = pd.DataFrame(dict(enumerate(map(_as_matched, columns))))
    return pd.util.hash_pandas_object(values, index=False).to_numpy()


def _as_matched(column: pd.Series) -> Array:
    """Equal for labels that may be one, as 1 and 1.0 are when only some partitions have a gap."""
    if holds_numbers(column):
        return column.to_numpy(dtype=float, na_value=np.nan) + 0.0
    codes, found = factorized(column, str(column.name))
    return np.array([*(str(label).removesuffix(".0") for label in found), ""], dtype=object)[codes]


def _columns(partition: pd.DataFrame, names: list[str]) -> tuple[Any, ...]:
    """Copies, so that each can be spilled or released alone."""
    order, table = np.argsort(partition[_POSITION].to_numpy()), Table(partition)
    index = partition.index[order]
    return index, *(pd.Series(table.column(name).array[order]) for name in names)


def _tally(column: pd.Series, name: str) -> tuple[pd.Series, Array, Array]:
    _, first, link, repeats = np.unique(factorized(column, name)[0], True, True, True)
    return column.iloc[first], link, repeats
