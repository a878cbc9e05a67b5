"""Which rows take part, and an order for them that depends on their contents alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np

from ajlstat.arrays import Array, run_starts
from ajlstat.errors import DataError, counted, listing
from ajlstat.partitions.array import by_partition, from_partitions, handed_out, kept, unpacked
from ajlstat.tables.table import Tables

LARGEST = 1e150  # whose square is still finite
_MANY_ROWS = 0.1


def usable_rows(
    gaps: Iterable[tuple[str, Array | None]], observed: dict[str, Array], tables: Tables, refuse: bool, notes: list[str]
) -> Array:
    """The rows that have an outcome and lack nothing else, from (column, where it is missing) pairs.

    ``observed`` says where each outcome is. Heavy losses are noted. A row with no outcome is no column's fault.
    """
    found = {name: missing for name, missing in gaps if missing is not None and missing.any()}
    lost = tables.visits.filled(False)
    for name, missing in found.items():
        if refuse:
            raise missing_error(name, np.flatnonzero(missing), tables)
        lost |= missing
    has_outcome = reduce(np.logical_or, observed.values())
    for outcome, present in observed.items():
        if not present.any():
            raise DataError(f"The outcome {outcome!r} is missing in every row. Leave it out.")
        if refuse and not present.all():
            raise missing_error(outcome, np.flatnonzero(~present), tables)
        if lost[present].all():
            which = "No row is complete" if lost.all() else f"No row that has the outcome {outcome!r} is complete"
            raise DataError(f"{which}. Rows are missing in {_causes(found, present)}. Impute these or leave them out.")
    n_lost, n_rows = lost[has_outcome].sum(), has_outcome.sum()
    if n_lost >= _MANY_ROWS * n_rows:
        notes.append(
            f"{n_lost:,} of {n_rows:,} rows were dropped for missing values in {_causes(found, has_outcome)}. "
            "Impute these columns or leave them out to keep the rows."
        )
    return np.flatnonzero(has_outcome & ~lost)


def _causes(gaps: dict[str, Array], rows: Array) -> str:
    """The columns that cost most of these rows, each with its count."""
    costs = {name: cost for name, missing in gaps.items() if (cost := int(missing[rows].sum()))}
    worst = sorted(costs, key=lambda name: (-costs[name], name))
    causes = ", ".join(f"{name!r} ({costs[name]:,})" for name in worst[:5])
    return causes + (f" and {counted(len(worst) - 5, 'more column')}" if len(worst) > 5 else "")


def missing_error(name: str, rows: Array, tables: Tables) -> DataError:
    return DataError(f"{name!r} is missing in {tables.describe_rows(rows)}. Fill it in, or pass missing='drop'.")


def check_finite(values: Array, name: str, rows: Array, tables: Tables) -> None:
    """Refuse infinite or undefined values (rows, or rows × columns) that did not come in as missing."""
    if all(from_partitions(lambda own: np.abs(own).max(initial=0) < LARGEST, values)):
        return
    bad = by_partition(lambda own: ~(np.abs(np.column_stack([own])) < LARGEST).all(axis=1), values)
    raise DataError(
        f"{name!r} is infinite, undefined or too large to square in {tables.describe_rows(rows[bad])}, as the "
        "log of 0 or of a negative number is. Correct those values, set them to missing, or change the transform."
    )


def check_weights(weights: Array, name: str, rows: Array, tables: Tables) -> None:
    if (weights <= 0).any():
        raise DataError(
            f"The weights {name!r} must be positive, but are {listing(np.unique(weights[weights <= 0]), 3)} in "
            f"{tables.describe_rows(rows[weights <= 0])}. Remove those rows."
        )


def generic_numbers(count: int) -> Array:
    """Fixed numbers in (1, 2) with no simple relation between them, to fingerprint data by a weighted sum."""
    return 1.5 + 0.5 * np.sin(np.arange(1.0, count + 1) ** 1.5)


def canonical_order(
    subject: Array, cluster: Array, time: Array, outcomes: Array, tie_breaker: Callable[[], Array]
) -> tuple[Array, Array]:
    """Sort rows by cluster, subject and time, with subjects ranked by their data and never by label or position.

    Random draws of subjects then give the same result however the table was arranged. ``tie_breaker``
    gives a fingerprint of each row's covariates, and is called only if times and outcomes leave ties.

    Returns the order, and the rank of each subject in it. Those of a partition are sorted among themselves.
    """
    low, high = np.nanmin(outcomes, axis=0), np.nanmax(outcomes, axis=0)
    mark = by_partition(_weighted_sum, np.nan_to_num((outcomes - low) / (high - low), nan=-1.0))
    order, ranks, has_ties = _order(subject, cluster, time, [mark])
    return _order(subject, cluster, time, [mark, tie_breaker()])[:2] if has_ties else (order, ranks)


def _weighted_sum(columns: Array) -> Array:
    """Column by column, so that equal rows give equal sums to the last bit."""
    total = np.zeros(len(columns))
    for weight, column in zip(generic_numbers(columns.shape[1]), columns.T, strict=True):
        total += weight * column
    return total


def _order(subject: Array, cluster: Array, time: Array, marks: list[Array]) -> tuple[Array, Array, bool]:
    within, visits, described = kept(unpacked(by_partition(_by_subject, subject, cluster, time - time.min(), marks), 3))
    keys, clusters, tied_rows = zip(*from_partitions(tuple, described), strict=True)
    every = np.hstack(keys)
    ranking = np.lexsort(every[::-1])
    tied_subjects = (np.diff(every[:, ranking]) == 0).all(axis=0).any()
    # Clusters keep the order in which their subjects first come.
    _, first, position = np.unique(np.concatenate(clusters)[ranking], return_index=True, return_inverse=True)
    if len(first) < sum(len(np.unique(own)) for own in clusters):
        raise DataError(
            "The Dask frame has labels of one subject or cluster that differ in type between its partitions, so their "
            "rows cannot be brought together. Give that column one dtype."
        )
    ranks = np.argsort(ranking[np.argsort(first[position], kind="stable")])
    ranks = handed_out(np.split(ranks, np.cumsum([len(own) for own in clusters[:-1]], dtype=int)), within)
    order = by_partition(
        lambda own, ranks, visits: own[np.argsort(ranks.repeat(visits), kind="stable")], within, ranks, visits
    )
    return order, by_partition(np.sort, ranks), bool(any(tied_rows) or tied_subjects)


def _by_subject(subject: Array, cluster: Array, time: Array, marks: list[Array]) -> tuple[Array, Array, Any]:
    """The rows in order within each subject, its number of them, and its keys and cluster with whether rows tie."""
    within = np.lexsort((*marks[::-1], time, subject))
    subject, time, marks = subject[within], time[within], [mark[within] for mark in marks]
    starts = run_starts(subject)
    visits, starts = np.diff(starts), starts[:-1]
    weights = generic_numbers(visits.max())[np.arange(len(subject)) - np.repeat(starts, visits)]
    keys = np.array([np.add.reduceat(weights * values, starts) for values in (*marks, time)])
    tied_rows = (np.diff(subject) == 0) & (np.diff(time) == 0) & (np.diff(marks[0]) == 0)
    return within, visits, (keys, cluster[within[starts]], tied_rows.any())
