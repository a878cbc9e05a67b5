"""R's tables, and the columns that R computes from them.

An expression such as ``poly(age, 2)`` is R's to evaluate, but which rows it may see is decided here. So a request has
two steps: Python names the rows, and R returns the values on them.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.rbridge import wire
from ajlstat.tables.columns import holds_numbers, holds_times
from ajlstat.tables.table import Tables
from ajlstat.tables.variables import Variables


class RTables:
    """The visits and the baseline table, as R sent them."""

    def __init__(self, data: dict[str, Any], baseline: dict[str, Any] | None, groups: tuple[str, ...]) -> None:
        self.data = wire.table(data["columns"], data["names"], _index(data))
        self.baseline = baseline and wire.table(baseline["columns"], baseline["names"], _index(baseline))
        # R's order for the text in each column.
        self.orders = {name: texts for table in (data, baseline) if table for name, texts in table["sorted"].items()}
        self.joined = Tables(self.data, self.baseline, groups)
        self._variables = Variables(self.joined, [])

    def present(self, names: Iterable[str]) -> Array:
        """For each visit, whether all of these columns have a value."""
        columns = {name: self.joined.column(name)[0] for name in names}
        kinds = ("number" if holds_numbers(x) else "time" if holds_times(x) else "label" for x in columns.values())
        return self._variables.present(zip(columns, kinds, strict=True))

    def positions(self, rows: Mapping[str, Array]) -> dict[str, Any]:
        """What R needs to evaluate: each expression's rows and each visit's baseline row, counted from 1."""
        return {"rows": {key: np.flatnonzero(mask) + 1 for key, mask in rows.items()}, "link": self.joined.link + 1}

    def extended(self, computed: Mapping[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """The two tables with computed columns among the visits', in place of any with the same names."""
        data = pd.concat([_without(self.data, computed), pd.DataFrame(computed, self.data.index)], axis=1)
        return data, None if self.baseline is None else _without(self.baseline, computed)


def _index(table: dict[str, Any]) -> pd.Index:
    """R's row names, so that a message points at rows as R shows them."""
    rows = table["rows"]
    return pd.Index(rows.astype(int) if rows.dtype.kind == "f" else rows)


def _without(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    replaced = frame.columns.isin(list(names))
    return frame.loc[:, ~replaced] if replaced.any() else frame


def spread(values: Any, rows: Array, present: Array) -> Any:
    """A whole column from its ``values`` on ``rows``, missing wherever its inputs are not ``present``.

    A row that is lost for another reason gets a stand-in, so that this column is not blamed for the loss.
    """
    if not rows.any():
        return np.where(present, 0.0, np.nan)
    source = np.where(present, 0, -1)
    source[rows] = np.arange(rows.sum())
    return pd.api.extensions.take(values, source, allow_fill=True)
