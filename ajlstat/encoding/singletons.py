"""Notes on levels and columns that mark just one subject or cluster."""

from typing import Any

import numpy as np

from ajlstat.arrays import Array, run_numbers
from ajlstat.design.study import Study, Term
from ajlstat.errors import listing
from ajlstat.rowwise import Passes


def singleton_level_notes(
    label: str, levels: tuple[Any, ...], values: Array, starts: Array, passes: Passes
) -> list[str]:
    """On the levels of a factor that only one subject has."""
    subjects_with, n_subjects = passes.sum(_subjects_with, values, starts, len(levels))
    singletons = [level for level, count in zip(levels, subjects_with, strict=True) if count == 1]
    if not singletons or n_subjects == 1:
        return []
    return [
        f"In one subject only, {label!r} has the level {listing(singletons)}, so its effect cannot be told "
        "from that subject's own. Merge it with another level."
    ]


def singleton_column_notes(study: Study, terms: list[Term]) -> list[str]:
    """On each of these terms' columns that has one value in all but one cluster."""
    if study.n_clusters <= 2:
        return []
    held, unit = study.covariates, "subject" if study.n_clusters == study.n_subjects else "cluster"
    is_singleton = np.zeros(study.n_columns, dtype=bool)
    is_singleton[~held.is_varying] = _in_one_run(held.baseline, study.cluster_starts, study.passes)
    is_singleton[held.is_varying] = _in_one_run(held.varying, study.cluster_rows, study.passes)
    return [
        f"In one {unit} only, {name!r} differs from its usual value, so its effect cannot be told "
        f"from that {unit}'s own. Its error assumes that the others vary as that one would."
        for term in terms
        for j, name in enumerate(term.names, term.start)
        if is_singleton[j]
    ]


def _subjects_with(levels: Array, starts: Array, n_levels: int) -> tuple[Array, int]:
    """How many have each level, from a level for each row or for each subject, and how many there are."""
    n_subjects = len(starts) - 1
    subject = np.arange(n_subjects) if len(levels) == n_subjects else run_numbers(starts)
    pairs = np.unique((levels * n_subjects + subject)[~np.isnan(levels)]).astype(int)
    return np.bincount(pairs // n_subjects, minlength=n_levels), n_subjects


def _in_one_run(columns: Array, starts: Array, passes: Passes) -> Array:
    """For each column, whether just one run of its values departs from a common one."""
    first = np.vstack(passes.collect(lambda columns, starts: columns[:, starts[:-1][:3]].T, columns, starts))[:3]
    # Two of any three runs have the common value, if there is one. Most columns end here.
    lowest, common, highest = np.sort(first, axis=0)
    suspects = np.flatnonzero((common == lowest) | (common == highest))

    def n_departing(columns: Array, starts: Array) -> Array:
        return np.array([np.logical_or.reduceat(columns[j] != common[j], starts[:-1]).sum() for j in suspects])

    return np.isin(np.arange(len(common)), suspects[passes.sum(n_departing, columns, starts) == 1])
