"""The columns that a formula uses, each read once and looked up by visit."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.formula.expression import Factor
from ajlstat.tables.columns import holds_numbers, holds_times, read_covariate, read_levels, read_numbers
from ajlstat.tables.table import Tables

_NUMERIC = ("number", "boolean")


class Variables:
    """A column's kind is "number", "boolean", "label" or, inside an expression only, "time".

    The study's own data decide the kind. New data are then read as that kind, whatever their dtype. ``incomplete`` has
    the (column, kind) pairs in which a gap has been seen.
    """

    def __init__(self, tables: Tables, notes: list[str]) -> None:
        self.tables, self.notes, self.passes = tables, notes, tables.passes
        self._read: dict[tuple[str, str], tuple[Any, Array | None]] = {}
        self._kinds: dict[str, str] = {}
        self._plain: set[str] = set()
        self.incomplete: set[tuple[str, str]] = set()

    def read_plain_floats(self, names: Collection[str]) -> None:
        """Read at once those of these columns that are plain floats. One by one, pandas costs more than a fit."""
        for table, link in ((self.tables.visits, None), (self.tables.baseline, self.tables.link)):
            if table is None or (link is not None and self.tables.has_unlinked):
                continue
            plain = [name for name in names if name in table.positions and self.tables.holders(name) == 1]
            for name, (values, has_gap) in table.plain_floats(plain).items():
                self._kinds[name], self._read[name, "number"] = "number", (values, link)
                self._plain.add(name)
                self.incomplete.update([(name, "number")] * bool(has_gap))

    def kinds(self, factor: Factor) -> tuple[str, ...]:
        pairs = zip(factor.variables, factor.as_labels, strict=True)
        return tuple("label" if as_label else self._kind(name, factor.code is not None) for name, as_label in pairs)

    def _kind(self, name: str, in_expression: bool) -> str:
        if name not in self._kinds:
            specimen = self.tables.specimen(name)
            if in_expression and holds_times(specimen):
                return "time"
            if holds_numbers(specimen):
                self._kinds[name] = "boolean" if specimen.dtype.kind == "b" else "number"
            else:
                column, link = self.tables.column(name)
                values = read_covariate(column, name, self.notes)
                self._kinds[name] = "label" if isinstance(values, pd.Categorical) else "number"
                self._read[name, self._kinds[name]] = values, link
        return self._kinds[name]

    def read(self, name: str, kind: str) -> tuple[Any, Array | None]:
        """The column as its own table holds it, and the link from visits to those values."""
        if (name, kind) not in self._read:
            self._read[name, kind] = self._reading(name, kind)
        return self._read[name, kind]

    def _reading(self, name: str, kind: str) -> tuple[Any, Array | None]:
        table, link = self.tables.holder(name)
        if kind in _NUMERIC and holds_numbers(table.specimen(name)):
            return table.numbers(name), link
        column, link = self.tables.column(name)
        if kind == "time":
            return column.array, link
        # The subjects' column has notes of its own, which keep their labels out of saved files.
        notes = [] if name in self.tables.groups else self.notes
        return (read_levels if kind == "label" else read_numbers)(column, name, notes), link

    def was_read_as(self, name: str, kind: str) -> bool:
        return (name, kind) in self._read

    def quietly(self) -> Variables:
        """The same columns, for a reading that adds no note."""
        other = copy.copy(self)
        other.notes = []
        return other

    def is_ordinary(self, factors: tuple[Factor, ...]) -> bool:
        """Whether a term is just one of the columns of `read_plain_floats`."""
        factor = factors[0] if len(factors) == 1 else None
        return bool(
            factor
            and factor.code is None
            and not factor.is_event
            and factor.as_labels == (False,)
            and factor.variables[0] in self._plain
        )

    def missing(self, name: str, kind: str) -> Array | None:
        """The visits that lack a value, or None if none does."""
        values, link = self.read(name, kind)
        missing = self.passes.map(_is_missing, values) if link is None else _is_missing(values)
        if not (self.passes.count(missing) if link is None else missing.any() or self.tables.has_unlinked):
            return None
        self.incomplete.add((name, kind))
        return self.tables.visits.linked(missing, link, True)

    def present_at(self, factor: Factor, rows: Array) -> Array | None:
        """Which of these visits have all of a factor's variables, or None if all do."""
        pairs = [pair for pair in zip(factor.variables, self.kinds(factor), strict=True) if pair in self.incomplete]
        is_present = self.passes.take(self.present(pairs), rows) if pairs else None
        return None if is_present is None or all(self.passes.collect(np.all, is_present)) else is_present

    def present(self, columns: Iterable[tuple[str, str]]) -> Array:
        """The visits that have a value in all of these (column, kind) pairs."""
        gaps = [missing for pair in columns if (missing := self.missing(*pair)) is not None]
        return self.passes.map(without_gaps, self.tables.visits.filled(True), gaps)

    def values(self, name: str, kind: str, rows: Array) -> Any:
        return self.passes.map(at_rows, *self.read(name, kind), rows, kind)

    def series(self, factor: Factor, kinds: tuple[str, ...], rows: Array) -> list[pd.Series]:
        """The values of a factor's variables, as its expression sees them."""
        found = []
        for name, kind in zip(factor.variables, kinds, strict=True):
            is_plain = kind == "label" and not isinstance(self.tables.specimen(name).dtype, pd.CategoricalDtype)
            found.append(self.passes.map(_as_series, self.values(name, kind, rows), kind, is_plain))
        return found


def _is_missing(values: Any) -> Array:
    return np.asarray(pd.isna(values))


def without_gaps(is_present: Array, gaps: Iterable[Array]) -> Array:
    for missing in gaps:
        is_present = is_present & ~missing
    return is_present


def at_rows(values: Any, link: Array | None, rows: Array, kind: str = "number") -> Any:
    """The values at some visits, of a column as `Variables.read` gives it."""
    positions = rows if link is None else link[rows]
    is_unlinked = link is not None and positions.min(initial=0) < 0
    values = pd.api.extensions.take(values, positions, allow_fill=True) if is_unlinked else values[positions]
    return values.astype(float, copy=False) if kind in _NUMERIC else values


def _as_series(values: Any, kind: str, are_plain_labels: bool) -> pd.Series:
    if are_plain_labels:
        return pd.Series(np.asarray(values), dtype=object).infer_objects()
    # New data may give a share, such as 0.5, for what was True or False.
    return pd.Series(values.astype(bool) if kind == "boolean" and np.isin(values, (0, 1)).all() else values)
