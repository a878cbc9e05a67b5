"""Numbers that tell rows, or whole outcomes, apart by their contents."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.partitions.array import from_partitions, summed
from ajlstat.partitions.summaries import numbered
from ajlstat.tables.rows import LARGEST, generic_numbers
from ajlstat.tables.table import linked
from ajlstat.tables.variables import Variables

# Ranks need all of a column's distinct values in one place.
_MAX_RANKED = 50_000


def fingerprint(columns: Iterable[tuple[str, str]], variables: Variables, rows: Array) -> Array:
    """For each row, from these (column, kind) pairs. It does not depend on their units."""
    pairs, total = sorted(columns), np.zeros_like(rows, dtype=float)
    for weight, pair in zip(generic_numbers(len(pairs)), pairs, strict=True):
        total += weight * np.sqrt(_places(*pair, variables, rows) + 1.0)
    return total


def _places(name: str, kind: str, variables: Variables, rows: Array) -> Array:
    """Each value's rank among the distinct ones or, if they are too many, its place in their range."""
    if kind not in ("number", "boolean"):
        labels, link = variables.read(name, kind)
        return numbered(linked(pd.factorize(labels, sort=True)[0], link, -1)[rows])
    values = np.clip(variables.values(name, kind, rows), -LARGEST, LARGEST)
    distinct = np.unique(np.concatenate(from_partitions(lambda own: pd.unique(own)[: _MAX_RANKED + 1], values)))
    if len(distinct) <= _MAX_RANKED:
        return np.searchsorted(distinct, values)
    return _MAX_RANKED * (values - values.min()) / np.ptp(values)


def digests(outcomes: Array, time_index: Array) -> tuple[str, ...]:
    """Of each outcome's values and the ranks of their times, in any order."""
    return tuple(f"{total % 2**64:016x}" for total in summed(_hash_sums, outcomes, time_index))


def _hash_sums(outcomes: Array, time_index: Array) -> tuple[int, ...]:
    times = pd.util.hash_array(time_index)
    bits = (((own + 0.0).view(np.uint64) ^ times)[~np.isnan(own)] for own in outcomes.T)
    return tuple(int(pd.util.hash_array(own).sum()) for own in bits)
