"""The rows from which a factor of a Dask frame learns its coding."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.partitions.array import from_partitions, on_one_worker

T = TypeVar("T")


def from_witnesses(
    learn: Callable[[list[pd.Series]], T], inputs: list[pd.Series], choose: Callable[[list[pd.Series]], Array]
) -> T:
    """``learn`` on the few rows that ``choose`` picks from each partition that has any."""

    def chosen(own: list[pd.Series]) -> list[pd.Series]:
        rows = choose(own) if len(own[0]) else np.empty(0, dtype=int)
        return [column.iloc[rows] for column in own]

    return learn(_joined(from_partitions(chosen, inputs)))


def from_whole_columns(learn: Callable[[list[pd.Series]], T], inputs: list[pd.Series]) -> T:
    """``learn`` on all rows of these few columns, which one worker holds for the while."""
    return on_one_worker(lambda parts: learn(_joined(parts)), inputs)


def _joined(parts: list[list[pd.Series]]) -> list[pd.Series]:
    filled = [part for part in parts if len(part[0])]
    return [pd.concat(pieces, ignore_index=True) for pieces in zip(*filled, strict=True)]
