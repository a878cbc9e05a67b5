"""An order for the rows that depends on their contents alone.

Random draws of subjects then give the same result however the table was arranged.
"""

from collections.abc import Callable

import numpy as np

from ajlstat.arrays import Array, run_starts
from ajlstat.rowwise import Passes


def generic_numbers(count: int) -> Array:
    """Fixed numbers in (1, 2) with no simple relation between them, to fingerprint data by a weighted sum."""
    return 1.5 + 0.5 * np.sin(np.arange(1.0, count + 1) ** 1.5)


def canonical_order(
    passes: Passes, subject: Array, cluster: Array, time: Array, outcomes: Array, tie_breaker: Callable[[], Array]
) -> tuple[Array, Array]:
    """Sort rows by cluster, subject and time, with subjects ranked by their data and never by label or position.

    ``tie_breaker`` gives a fingerprint of each row's covariates, and is called only if times and outcomes leave ties.
    Returns the order, and the rank of each subject in it.
    """
    marks, start = [passes.map(_outcome_marks, outcomes, *passes.range(outcomes))], passes.range(time)[0]
    within, rank_of, has_ties = _ranked(passes, subject, cluster, time, start, marks)
    if has_ties:
        within, rank_of, _ = _ranked(passes, subject, cluster, time, start, [*marks, tie_breaker()])
    order, ranks = passes.map(_by_rank, within, subject, rank_of)
    return order, ranks


def _outcome_marks(outcomes: Array, low: Array, high: Array) -> Array:
    """A weighted sum of each row, taken column by column, so that equal rows give equal sums to the last bit."""
    total, columns = np.zeros(len(outcomes)), np.nan_to_num((outcomes - low) / (high - low), nan=-1.0).T
    for weight, column in zip(generic_numbers(len(columns)), columns, strict=True):
        total += weight * column
    return total


def _ranked(
    passes: Passes, subject: Array, cluster: Array, time: Array, start: float, marks: list[Array]
) -> tuple[Array, Array, bool]:
    """The rows in order within each subject, the rank of each subject's number, and whether rows or subjects tie."""
    within = passes.map(lambda subject, time, marks: np.lexsort((*marks[::-1], time, subject)), subject, time, marks)
    parts = passes.collect(_subject_keys, within, subject, cluster, time, start, marks)
    subjects, clusters, keys, tied_rows = zip(*parts, strict=True)
    every = np.hstack(keys)
    ranking = np.lexsort(every[::-1])
    tied_subjects = (np.diff(every[:, ranking]) == 0).all(axis=0).any()
    # Clusters keep the order in which their subjects first come.
    _, first, position = np.unique(np.concatenate(clusters)[ranking], return_index=True, return_inverse=True)
    in_order = np.concatenate(subjects)[ranking[np.argsort(first[position], kind="stable")]]
    rank_of = np.zeros(in_order.max() + 1, dtype=int)
    rank_of[in_order] = np.arange(len(in_order))
    return within, rank_of, bool(any(tied_rows) or tied_subjects)


def _subject_keys(
    within: Array, subject: Array, cluster: Array, time: Array, start: float, marks: list[Array]
) -> tuple[Array, Array, Array, bool]:
    """Each subject's number, cluster and sorting keys, and whether two rows of one tie."""
    subject, time, marks = subject[within], time[within] - start, [mark[within] for mark in marks]
    starts = run_starts(subject)
    visits, starts = np.diff(starts), starts[:-1]
    weights = generic_numbers(visits.max())[np.arange(len(subject)) - np.repeat(starts, visits)]
    keys = np.array([np.add.reduceat(weights * values, starts) for values in (*marks, time)])
    tied_rows = (np.diff(subject) == 0) & (np.diff(time) == 0) & (np.diff(marks[0]) == 0)
    return subject[starts], cluster[within[starts]], keys, bool(tied_rows.any())


def _by_rank(within: Array, subject: Array, rank_of: Array) -> tuple[Array, Array]:
    ranks = rank_of[subject[within]]
    return within[np.argsort(ranks, kind="stable")], np.sort(ranks[run_starts(ranks)[:-1]])
