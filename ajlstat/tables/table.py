"""The user's tables, looked up by column name and never changed."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import DataError, counted, listing, suggestion
from ajlstat.language import keyword, spelt
from ajlstat.rowwise import IN_MEMORY, Passes
from ajlstat.tables.columns import level_key, read_labels

_CHECKED_CELLS, _LISTED = 100_000, 5
_LARGEST_PLAIN = 1e140  # A column's sum of squares is then finite.


def is_dask(data: Any) -> bool:
    """Whether it is a Dask frame, told without importing Dask."""
    return type(data).__module__.split(".")[0] in ("dask", "dask_expr") and hasattr(type(data), "columns")


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas view of a pandas, polars or Arrow table, a record array, or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        raise DataError(
            f"{what} cannot be a Dask frame here: only the data of ajl() and of predict() can. Pass its .compute()."
        )
    library = type(data).__module__.split(".")[0]
    if library == "polars" and hasattr(type(data), "columns"):
        frame = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in frame}, copy=False)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        same_index(data)
    elif getattr(getattr(data, "dtype", None), "names", None) is None:
        raise DataError(f"{what} must be a data frame or a dict of columns, not a {type(data).__name__}.")
    try:
        scalars = isinstance(data, Mapping) and all(np.ndim(column) == 0 for column in data.values())
        return pd.DataFrame([data] if scalars else data, copy=False)
    except (ValueError, TypeError) as error:
        raise DataError(f"The columns of {what} must be flat and of one length: {error}.") from None


def _from_polars(column: Any) -> Any:
    """Without pyarrow, which polars does not require."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Datetime" and column.dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(column.dtype.time_zone)
    return pd.Series(column.to_list()) if column.dtype.is_nested() else column.to_numpy()


def same_index(parts: Mapping[str, Any]) -> pd.Index | None:
    """The index that the pandas objects among ``parts`` share. Rows are never silently realigned."""
    indexed = [(name, part.index) for name, part in parts.items() if isinstance(part, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise DataError(
                f"{name!r} and {indexed[0][0]!r} have different indexes, so their rows may not match. "
                "Align them, or pass plain arrays."
            )
    return indexed[0][1] if indexed else None


class Table:
    """Named columns of one frame. Named levels of its index can be asked for too, but ``.`` skips them."""

    passes: Passes = IN_MEMORY

    def __init__(self, data: Any, what: str = "data") -> None:
        self.frame, self.what = as_frame(data, what), what
        if isinstance(self.frame.columns, pd.MultiIndex):
            raise DataError(f"{what} has several levels of column names. Flatten them to one.")
        labels = [str(label) for label in self.frame.columns]
        self.positions = {label: position for position, label in enumerate(labels)}
        self.repeated = {label for label, count in Counter(labels).items() if count > 1}
        self.levels = [name for name in self.frame.index.names if isinstance(name, str) and name not in self.positions]
        self._taken: dict[str, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: object) -> bool:
        return name in self.positions or name in self.levels

    def column(self, name: str) -> pd.Series:
        if name in self.repeated or self.levels.count(name) > 1:
            raise DataError(f"{self.what} has more than one column named {name!r}. Rename or drop one.")
        if name in self.positions:
            if name not in self._taken:
                self._taken[name] = self.frame.iloc[:, self.positions[name]]
            return self._taken[name]
        if name in self.levels:
            return pd.Series(self.frame.index.get_level_values(name))
        raise DataError(f"{self.what} has no column {name!r}. {self._misread() or suggestion(name, self.positions)}")

    @property
    def index(self) -> Any:
        return self.frame.index

    @property
    def float_names(self) -> list[str]:
        return [
            name for name, at in self.positions.items() if name not in self.repeated and self._dtypes[at].kind == "f"
        ]

    @cached_property
    def _dtypes(self) -> list[Any]:
        return self.frame.dtypes.tolist()

    def filled(self, value: Any) -> Array:
        """The value for each row."""
        return self.passes.map(lambda index: np.full(len(index), value), self.index)

    def rows_where(self, is_chosen: Array) -> Array:
        """The positions of some rows."""
        return np.flatnonzero(is_chosen)

    def linked(self, values: Array, link: Array | None, absent: Any) -> Array:
        """A value for each row, from a column as `Tables.column` gives it."""
        return values if link is None else self.passes.take(np.append(values, absent), link)

    def specimen(self, name: str) -> pd.Series:
        """Enough of a column to tell what kind of values it holds."""
        return self.column(name)

    def numbers(self, name: str) -> Array:
        """A numeric column. NumPy's own numbers stay as they are, so that float32 or integers are not copied."""
        column = self.column(name)
        return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(float, na_value=np.nan)

    def values_of(self, name: str) -> tuple[pd.Series, Array | None]:
        """A column and None, or else its distinct values and each row's position among them."""
        return self.column(name), None

    def repeats(self, name: str) -> Array | None:
        """How many rows each of `values_of` stands for, if not one."""
        return None

    def plain_floats(self, names: list[str]) -> dict[str, tuple[Array, bool]]:
        """Those of these columns that are 64-bit floats, finite or missing, and whether each has a gap."""
        wanted = {self.positions[name]: name for name in names if name not in self.repeated}
        columns = [
            (wanted[position], column.to_numpy())
            for position, (_, column) in enumerate(self.frame.items())
            if position in wanted and self._dtypes[position] == np.float64
        ]
        count, found = max(_CHECKED_CELLS // max(len(self), 1), 1), dict[str, tuple[Array, bool]]()
        for batch in (columns[start : start + count] for start in range(0, len(columns), count)):
            block = np.array([values for _, values in batch])
            is_finite = np.fmax.reduce(np.abs(block), axis=1) < _LARGEST_PLAIN
            checks = zip(batch, is_finite, np.isnan(block).any(axis=1), strict=True)
            found |= {name: (values, has_gap) for (name, values), finite, has_gap in checks if finite}
        return found

    def _misread(self) -> str:
        """How the file was read wrongly, if the names of the columns show it."""
        names = list(self.positions)
        if len(names) == 1 and (separator := next((mark for mark in ";\t|," if mark in names[0]), None)):
            return f"Its only column is {listing(names)}: read the file again with {keyword('sep', separator)}."
        if 0 < len(names) <= 2 * sum(name.startswith("Unnamed: ") or name.isdecimal() for name in names):
            return (
                f"Its columns are {listing(names, 3)}: read the file again with the right {keyword('header')} or "
                f"{keyword(spelt('skiprows', 'skip'))}."
            )
        return ""


class Offence(NamedTuple):
    """Some wrong ``values`` and their ``rows``, as a message names them."""

    values: str
    rows: str


class Tables:
    """The visits, and the baseline table if there is one, joined on the ``groups`` columns without being expanded."""

    def __init__(self, data: Any, baseline: Any, groups: tuple[str, ...], what: str = "data") -> None:
        self.visits = data if isinstance(data, Table) else Table(data, what)
        self.baseline = None if baseline is None else Table(baseline, "baseline")
        self.groups, self.passes = groups, self.visits.passes
        self.link = np.empty(0, dtype=int)
        if self.baseline is not None:
            if not groups:
                raise DataError(f"baseline is joined on the subjects: name their column with {keyword('groups')}.")
            self.link = _link(self.visits, self.baseline, groups)
        self.has_unlinked = bool((self.link < 0).any())

    @property
    def names(self) -> dict[str, None]:
        """The columns in order, as the keys of a dict."""
        return dict.fromkeys([*self.visits.positions, *(() if self.baseline is None else self.baseline.positions)])

    def holders(self, name: str) -> int:
        return (name in self.visits) + (self.baseline is not None and name in self.baseline)

    def is_baseline(self, name: str) -> bool:
        return self.baseline is not None and name in self.baseline and name not in self.groups

    def holder(self, name: str) -> tuple[Table, Array | None]:
        """The table that has a column and, if that is the baseline table, each visit's position in it (-1 for none)."""
        if self.baseline is None or not self.is_baseline(name):
            return self.visits, None
        if name in self.visits:
            raise DataError(f"The column {name!r} is in both data and baseline. Drop or rename one.")
        return self.baseline, self.link

    def column(self, name: str) -> tuple[pd.Series, Array | None]:
        """A column's values and, unless there is one for each visit, the link from visits to them."""
        table, link = self.holder(name)
        return table.values_of(name) if link is None else (table.column(name), link)

    def specimen(self, name: str) -> pd.Series:
        return self.holder(name)[0].specimen(name)

    def describe_rows(self, rows: Array) -> str:
        """The rows at these positions, by their index labels."""
        count, first = self.passes.sum(
            lambda index, rows: (len(rows), index[np.sort(rows)[:_LISTED]].tolist()), self.visits.index, rows
        )
        return f"{counted(count, 'row')} (index {listing(first, _LISTED, total=count)})"

    def offending(self, is_wrong: Callable[[Array], Array], values: Array, rows: Array) -> Offence | None:
        """Those of the ``rows`` whose ``values`` are wrong, if there are any."""
        if not self.passes.sum(lambda values: is_wrong(values).sum(), values):
            return None
        marks = self.passes.map(is_wrong, values)
        wrong = self.passes.tally(self.passes.take(values, marks))[0]
        return Offence(listing(wrong, 3), self.describe_rows(self.passes.take(rows, marks)))


def combined_codes(columns: list[Array], passes: Passes = IN_MEMORY) -> Array:
    """A number for each distinct combination of these columns' codes, and −1 where any is missing."""
    codes = columns[0]
    for column in columns[1:]:
        pairs = passes.map(_paired, codes, column, int(np.fmax(passes.range(column)[1], 0)) + 1)
        codes = passes.map(lambda pairs, numbers: np.where(pairs < 0, -1, numbers), pairs, passes.numbered(pairs))
    return codes


def _paired(first: Array, second: Array, n_seconds: int) -> Array:
    return np.where((first < 0) | (second < 0), -1, first * n_seconds + second)


def _subject_keys(table: Table, groups: tuple[str, ...]) -> tuple[Array, dict[int, tuple[Any, ...]]]:
    """Each row's subject as a number, and the labels that each number stands for."""
    columns = [read_labels(table.column(name), name) for name in groups]
    codes = combined_codes([np.asarray(column.codes, dtype=int) for column in columns])
    distinct, first = np.unique(codes, return_index=True)
    labels = zip(*(np.asarray(column[first[distinct >= 0]], dtype=object) for column in columns), strict=True)
    return codes, dict(zip(distinct[distinct >= 0].tolist(), labels, strict=True))


def matched_subjects(first: Table, second: Table, groups: tuple[str, ...]) -> tuple[Array, Array]:
    """A number for the subject of each row of two tables, the same in both. It is −1 where that is missing."""
    if not groups:
        return np.zeros(len(first), dtype=int), np.zeros(len(second), dtype=int)
    numbers: dict[tuple[str, ...], int] = {}

    def numbered(table: Table) -> Array:
        codes, labels = _subject_keys(table, groups)
        found = np.full(codes.max(initial=-1) + 2, -1)
        for code, subject_labels in labels.items():
            found[code] = numbers.setdefault(tuple(map(level_key, subject_labels)), len(numbers))
        return found[codes]

    return numbered(first), numbered(second)


def _link(visits: Table, baseline: Table, groups: tuple[str, ...]) -> Array:
    def shown(labels: Iterable[tuple[Any, ...]]) -> str:
        return listing([each[0] if len(each) == 1 else each for each in labels], 3)

    (wanted, wanted_labels), (offered, offered_labels) = _subject_keys(visits, groups), _subject_keys(baseline, groups)
    keys = {code: tuple(map(level_key, labels)) for code, labels in offered_labels.items()}
    row_of: dict[tuple[str, ...], int] = {}
    for row, code in enumerate(offered.tolist()):
        first = row_of.setdefault(keys[code], row) if code >= 0 else row
        if first != row and not baseline.frame.iloc[first].equals(baseline.frame.iloc[row]):
            raise DataError(
                f"baseline has different rows for the subject {shown([offered_labels[code]])} of {listing(groups)}. "
                "Keep one row a subject; a covariate that changes over time belongs in data."
            )
    found = np.full(wanted.max(initial=-1) + 2, -1)
    for code, labels in wanted_labels.items():
        found[code] = row_of.get(tuple(map(level_key, labels)), -1)
    if wanted_labels and (found < 0).all():
        raise DataError(
            f"No subject of {listing(groups)} in data ({shown(wanted_labels.values())}) is in baseline "
            f"({shown(offered_labels.values())}). Give them the same labels."
        )
    return found[wanted]
