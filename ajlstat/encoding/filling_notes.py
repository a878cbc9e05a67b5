"""What the summary says of the gaps that were filled."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array, run_firsts
from ajlstat.design.study import Study
from ajlstat.errors import counted
from ajlstat.language import keyword
from ajlstat.tables.variables import Variables, at_rows

_NAMED = 3


def filled_cells(columns: Iterable[tuple[str, str]], variables: Variables, rows: Array, study: Study) -> dict[str, int]:
    """The gaps in each of these (column, kind) pairs that has any, as cells of the user's own table."""
    read = {pair: variables.read(*pair) for pair in columns if pair in variables.incomplete}
    at_baseline = {name for name, _ in read if variables.tables.is_baseline(name)}

    def counts(read: dict[tuple[str, str], tuple[Any, Any]], rows: Array, starts: Array) -> Array:
        firsts = run_firsts(rows, starts)
        values = (at_rows(*read[name, kind], firsts if name in at_baseline else rows, kind) for name, kind in read)
        return np.array([np.count_nonzero(pd.isna(each)) for each in values])

    found = study.passes.sum(counts, read, rows, study.starts) if read else ()
    return {name: int(count) for (name, _), count in zip(read, found, strict=True) if count}


def filling_notes(filled: dict[str, int]) -> list[str]:
    if not filled:
        return []
    most = sorted(filled, key=lambda name: (-filled[name], name))
    where = ", ".join(f"{name!r} ({filled[name]:,})" for name in most[:_NAMED])
    where += f" and {counted(len(most) - _NAMED, 'more column')}" if len(most) > _NAMED else ""
    return [
        f"Filled {counted(sum(filled.values()), 'missing value')} of candidates from the other covariates, in {where}. "
        f"{keyword('missing', 'drop')} leaves out their rows instead."
    ]
