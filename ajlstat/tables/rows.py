"""Which rows take part, and an order for them that depends on their contents alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import DataError, counted, listing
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
    lost = np.zeros(len(tables.visits), dtype=bool)
    for name, missing in found.items():
        if refuse:
            raise missing_error(name, np.flatnonzero(missing), tables)
        lost |= missing
    has_outcome = np.logical_or.reduce(list(observed.values()))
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
    if np.abs(values).max(initial=0) < LARGEST:
        return
    bad = ~(np.abs(values.reshape(len(values), -1)) < LARGEST).all(axis=1)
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


def canonical_order(subject: Array, time: Array, outcomes: Array, tie_breaker: Callable[[], Array]) -> Array:
    """Sort rows by subject and time, with subjects ranked by their data and never by label or position.

    Random draws of subjects then give the same result however the table was arranged. ``tie_breaker``
    gives a fingerprint of each row's covariates, and is called only if times and outcomes leave ties.
    """
    spread = np.nanmax(outcomes, axis=0) - np.nanmin(outcomes, axis=0)
    scaled = np.nan_to_num((outcomes - np.nanmin(outcomes, axis=0)) / spread, nan=-1.0)
    # Summed column by column, so that equal rows give equal sums to the last bit.
    mark = np.zeros(len(scaled))
    for weight, column in zip(generic_numbers(scaled.shape[1]), scaled.T, strict=True):
        mark += weight * column
    order, has_ties = _order(subject, time, [mark])
    return _order(subject, time, [mark, tie_breaker()])[0] if has_ties else order


def _order(subject: Array, time: Array, marks: list[Array]) -> tuple[Array, bool]:
    within = np.lexsort((*marks[::-1], time, subject))
    subject, time, marks = subject[within], time[within], [mark[within] for mark in marks]
    starts = np.flatnonzero(np.diff(subject, prepend=-1))
    visits = np.diff(starts, append=len(subject))
    weights = generic_numbers(visits.max())[np.arange(len(subject)) - np.repeat(starts, visits)]
    keys = np.array([np.add.reduceat(weights * values, starts) for values in (*marks, time - time.min())])
    ranking = np.lexsort(keys[::-1])
    tied_rows = (np.diff(subject) == 0) & (np.diff(time) == 0) & (np.diff(marks[0]) == 0)
    tied_subjects = (np.diff(keys[:, ranking]) == 0).all(axis=0)
    order = within[np.argsort(np.repeat(np.argsort(ranking), visits), kind="stable")]
    return order, bool(tied_rows.any() or tied_subjects.any())
