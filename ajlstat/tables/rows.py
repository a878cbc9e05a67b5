"""Which rows take part, and the checks of their values."""

from collections.abc import Iterable
from functools import partial, reduce

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import DataError, counted
from ajlstat.language import keyword, literal
from ajlstat.rowwise import Passes
from ajlstat.tables.table import Tables
from ajlstat.tables.variables import without_gaps

LARGEST = 1e150  # whose square is still finite
_MANY_ROWS = 0.1


def usable_rows(
    gaps: Iterable[tuple[str, Array | None]],
    observed: dict[str, Array],
    tables: Tables,
    refuse: bool,
    notes: list[str],
    left_out: Array | None,
) -> Array:
    """The rows that have an outcome and lack nothing else, from (column, where it is missing) pairs.

    ``observed`` says where each outcome is. Heavy losses are noted. A row with no outcome is no column's fault, and
    nor is one that is ``left_out``.
    """
    passes, found = tables.passes, {name: missing for name, missing in gaps if missing is not None}
    found = {name: missing for name, missing in found.items() if passes.count(missing)}
    for name, missing in found.items() if refuse else ():
        raise missing_error(name, missing, tables)
    is_complete = passes.map(without_gaps, tables.visits.filled(True), list(found.values()))
    has_outcome = passes.map(partial(reduce, np.logical_or), list(observed.values()))

    def counts(is_chosen: Array) -> tuple[int, int]:
        return passes.sum(lambda chosen, complete: (chosen.sum(), (chosen & complete).sum()), is_chosen, is_complete)

    for outcome, present in observed.items():
        n_present, n_complete = counts(present)
        if not n_present:
            raise DataError(f"The outcome {outcome!r} is missing in every row. Leave it out.")
        if refuse and n_present < len(tables.visits):
            raise missing_error(outcome, passes.map(np.invert, present), tables)
        if not n_complete:
            which = f"that has the outcome {outcome!r} " if passes.count(is_complete) else ""
            causes = _causes(found, present, passes)
            raise DataError(f"No row {which}is complete. Rows are missing in {causes}. Impute these or leave them out.")
    n_rows, n_complete = counts(has_outcome)
    if n_rows - n_complete >= _MANY_ROWS * n_rows:
        notes.append(
            f"{n_rows - n_complete:,} of {n_rows:,} rows were dropped for missing values in "
            f"{_causes(found, has_outcome, passes)}. Impute these columns or leave them out to keep the rows."
        )
    is_used = passes.map(np.logical_and, has_outcome, is_complete)
    return tables.visits.rows_where(is_used if left_out is None else passes.map(without_gaps, is_used, [left_out]))


def _causes(gaps: dict[str, Array], rows: Array, passes: Passes) -> str:
    """The columns that cost most of these rows, each with its count."""
    counts = passes.sum(lambda gaps, rows: np.array([missing[rows].sum() for missing in gaps.values()]), gaps, rows)
    costs = {name: int(cost) for name, cost in zip(gaps, counts, strict=True) if cost}
    worst = sorted(costs, key=lambda name: (-costs[name], name))
    causes = ", ".join(f"{name!r} ({costs[name]:,})" for name in worst[:5])
    return causes + (f" and {counted(len(worst) - 5, 'more column')}" if len(worst) > 5 else "")


def missing_error(name: str, is_missing: Array, tables: Tables) -> DataError:
    rows = tables.describe_rows(tables.visits.rows_where(is_missing))
    return DataError(
        f"{name!r} is missing in {rows}. Fill it in, or pass {keyword('missing', 'auto')} or {literal('drop')}."
    )


def is_infinite(values: Array) -> Array:
    """The rows (of a vector or a matrix) with a value that is undefined, or too large to square."""
    return np.asarray(~(np.abs(values) < LARGEST).all(axis=tuple(range(1, values.ndim))))


def check_finite(values: Array, name: str, rows: Array, tables: Tables) -> None:
    """Refuse infinite or undefined values (rows, or rows × columns) that did not come in as missing."""
    if wrong := tables.offending(is_infinite, values, rows):
        raise DataError(
            f"{name!r} is infinite, undefined or too large to square in {wrong.rows}, as the log of 0 or of a negative "
            "number is. Correct those values, set them to missing, or change the transform."
        )


def check_weights(weights: Array, name: str, rows: Array, tables: Tables) -> None:
    check_finite(weights, name, rows, tables)
    if wrong := tables.offending(lambda weights: weights <= 0, weights, rows):
        raise DataError(
            f"The weights {name!r} must be positive, but are {wrong.values} in {wrong.rows}. Remove those rows."
        )
