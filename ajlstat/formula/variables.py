"""The columns that a formula uses, each read once and looked up by visit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ajlstat.design.study import Array
from ajlstat.formula.columns import holds_times, read_covariate, read_labels, read_numbers
from ajlstat.formula.expression import Factor
from ajlstat.formula.table import Tables


class Variables:
    """A column's kind is "number", "boolean", "label" or, inside an expression only, "time".

    The study's own data decide the kind. New data are then read as that kind, whatever their dtype.
    """

    def __init__(self, tables: Tables, notes: list[str]) -> None:
        self.tables, self.notes = tables, notes
        self._read: dict[tuple[str, str], tuple[Any, Array | None]] = {}
        self._kinds: dict[str, str] = {}

    def kinds(self, factor: Factor) -> tuple[str, ...]:
        pairs = zip(factor.variables, factor.as_labels, strict=True)
        return tuple("label" if as_label else self._kind(name, factor.code is not None) for name, as_label in pairs)

    def _kind(self, name: str, in_expression: bool) -> str:
        if name not in self._kinds:
            column, link = self.tables.column(name)
            if in_expression and holds_times(column):
                return "time"
            values = read_covariate(column, name, self.notes)
            kind = "label" if isinstance(values, pd.Categorical) else "number"
            self._kinds[name] = "boolean" if column.dtype.kind == "b" else kind
            self._read[name, self._kinds[name]] = values, link
        return self._kinds[name]

    def read(self, name: str, kind: str) -> tuple[Any, Array | None]:
        """The column as its own table holds it, and the link from visits to that table."""
        if (name, kind) not in self._read:
            column, link = self.tables.column(name)
            if kind == "time":
                values = column.array
            else:
                values = (read_labels if kind == "label" else read_numbers)(column, name, self.notes)
            self._read[name, kind] = values, link
        return self._read[name, kind]

    def missing(self, name: str, kind: str) -> Array | None:
        """The visits that lack a value, or None if none does."""
        values, link = self.read(name, kind)
        missing = np.asarray(pd.isna(values))
        if link is None:
            return missing if missing.any() else None
        return np.append(missing, True)[link] if missing.any() or self.tables.has_unlinked else None

    def values(self, name: str, kind: str, rows: Array) -> Any:
        values, link = self.read(name, kind)
        return values[rows if link is None else link[rows]]

    def series(self, name: str, kind: str, rows: Array) -> pd.Series:
        """The values as an expression sees them."""
        values = self.values(name, kind, rows)
        if kind == "label" and not isinstance(self.tables.column(name)[0].dtype, pd.CategoricalDtype):
            return pd.Series(np.asarray(values), dtype=object).infer_objects()
        return pd.Series(values.astype(bool) if kind == "boolean" else values)
