"""Notes on levels and columns that mark just one subject or cluster."""

from __future__ import annotations

from typing import Any

import numpy as np

from ajlstat.arrays import Array, run_numbers
from ajlstat.design.study import Covariates, Term
from ajlstat.errors import listing
from ajlstat.partitions.array import by_partition, n_runs, summed
from ajlstat.partitions.summaries import some


def lone_level_notes(label: str, levels: tuple[Any, ...], values: Array, starts: Array) -> list[str]:
    """On the levels of a factor that only one subject has."""
    subjects_with = summed(_subjects_with, values, starts, len(levels))
    lone = [level for level, count in zip(levels, subjects_with, strict=True) if count == 1]
    if not lone or n_runs(starts) == 1:
        return []
    return [
        f"In one subject only, {label!r} has the level {listing(lone)}, so its effect cannot be told "
        "from that subject's own. Merge it with another level."
    ]


def lone_column_notes(terms: list[Term], held: Covariates, starts: Array, cluster_starts: Array) -> list[str]:
    """On each of these terms' columns that has one value in all but one cluster."""
    if n_runs(cluster_starts) <= 2:
        return []
    unit = "subject" if n_runs(cluster_starts) == n_runs(starts) else "cluster"
    is_lone = np.zeros(len(held.slot), dtype=bool)
    is_lone[~held.is_varying] = _in_one_run(held.baseline, cluster_starts)
    is_lone[held.is_varying] = _in_one_run(held.varying, starts[cluster_starts])
    return [
        f"In one {unit} only, {name!r} differs from its usual value, so its effect cannot be told "
        f"from that {unit}'s own. Its error assumes that the others vary as that one would."
        for term in terms
        for j, name in enumerate(term.names, term.start)
        if is_lone[j]
    ]


def _subjects_with(levels: Array, starts: Array, n_levels: int) -> Array:
    """For each level, from a level for each row or for each subject."""
    n_subjects = len(starts) - 1
    subject = np.arange(n_subjects) if len(levels) == n_subjects else run_numbers(starts)
    return np.bincount(np.unique(levels * n_subjects + subject) // n_subjects, minlength=n_levels)


def _in_one_run(columns: Array, starts: Array) -> Array:
    """For each column, whether just one run of its values departs from a common one."""
    first = some(by_partition(lambda own, starts: own[:, starts[:-1][:3]].T, columns, starts), 3)
    # Two of any three runs have the common value, if there is one. Most columns end here.
    lowest, common, highest = np.sort(first, axis=0)
    suspects = np.flatnonzero((common == lowest) | (common == highest))

    def n_departing(own: Array, starts: Array) -> Array:
        return np.array([np.logical_or.reduceat(own[j] != common[j], starts[:-1]).sum() for j in suspects])

    return np.isin(np.arange(len(common)), suspects[summed(n_departing, columns, starts) == 1])
