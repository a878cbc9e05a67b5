"""Numbers that tell rows, or whole outcomes, apart by their contents."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.tables.order import generic_numbers
from ajlstat.tables.rows import LARGEST
from ajlstat.tables.variables import Variables

# Ranks need all of a column's distinct values in one place.
_MAX_RANKED = 50_000


def fingerprint(columns: Iterable[tuple[str, str]], variables: Variables, rows: Array, weights: Array) -> Array:
    """For each row, from its weight and these (column, kind) pairs. It does not depend on the columns' units."""
    passes, pairs = variables.passes, sorted(columns)
    total = passes.map(np.zeros_like, weights)
    for factor, pair in zip(generic_numbers(len(pairs)), pairs, strict=True):
        total = passes.map(_with_places, total, _places(*pair, variables, rows), factor)
    return passes.map(np.add, total, weights)


def _with_places(total: Array, places: Array, factor: float) -> Array:
    return total + factor * np.sqrt(places + 1.0)


def _places(name: str, kind: str, variables: Variables, rows: Array) -> Array:
    """Each value's rank among the distinct ones or, if they are too many, its place in their range."""
    passes = variables.passes
    if kind not in ("number", "boolean"):
        labels, link = variables.read(name, kind)
        codes = variables.tables.visits.linked(pd.factorize(labels, sort=True)[0], link, -1)
        return passes.numbered(passes.take(codes, rows))
    values = passes.map(np.clip, variables.values(name, kind, rows), -LARGEST, LARGEST)
    distinct = np.unique(np.concatenate(passes.collect(lambda values: pd.unique(values)[: _MAX_RANKED + 1], values)))
    if len(distinct) <= _MAX_RANKED:
        return passes.map(np.searchsorted, distinct, values)
    low, high = passes.range(values)
    return passes.map(lambda values: np.nan_to_num(_MAX_RANKED * (values - low) / (high - low), nan=0.5), values)


def digests(study: Study) -> tuple[str, ...]:
    """Of each outcome's values and the ranks of their times, in any order."""
    totals = study.passes.sum(_hash_sums, study.outcomes, study.time_index)
    return tuple(f"{total % 2**64:016x}" for total in totals)


def _hash_sums(outcomes: Array, time_index: Array) -> tuple[int, ...]:
    times = pd.util.hash_array(time_index)
    bits = (((column + 0.0).view(np.uint64) ^ times)[~np.isnan(column)] for column in outcomes.T)
    return tuple(int(pd.util.hash_array(of_outcome).sum()) for of_outcome in bits)
