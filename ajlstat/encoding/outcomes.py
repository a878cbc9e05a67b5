"""The left side of the formula: evaluated cell by cell, and checked."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.encoding.coding import learn
from ajlstat.errors import DataError, FormulaError, listing
from ajlstat.formula.expression import Factor
from ajlstat.formula.syntax import as_written
from ajlstat.tables.columns import holds_words, read_labels
from ajlstat.tables.rows import check_finite
from ajlstat.tables.variables import Variables


def observed_rows(outcome: Factor, variables: Variables) -> Array:
    """For each visit, whether all the columns of an outcome have a value."""
    if outcome.code is None:
        name = outcome.variables[0]
        column = variables.tables.column(name)[0]
        if outcome.as_labels[0] or holds_words(column, name):
            raise _labels_error(outcome, read_labels(column, name).categories.tolist())
    kinds = ("number",) if outcome.code is None else variables.kinds(outcome)
    present = np.ones(len(variables.tables.visits), dtype=bool)
    for name, kind in zip(outcome.variables, kinds, strict=True):
        missing = variables.missing(name, kind)
        present &= True if missing is None else ~missing
    return present


def _labels_error(outcome: Factor, levels: list[Any]) -> DataError:
    coded = (
        f"I({as_written(outcome.label) if outcome.variables == (outcome.label,) else outcome.label} == {levels[-1]!r})"
    )
    remedy = (
        f"Code it as 0 and 1, as {coded} does." if len(levels) <= 2 else f"Give each a score, or model one as {coded}."
    )
    return DataError(f"The outcome {outcome.label!r} should hold numbers, but has labels ({listing(levels)}). {remedy}")


def read_outcome(
    outcome: Factor, variables: Variables, rows: Array, present: Array, context: Mapping[str, Any]
) -> Array:
    """The outcome at each of ``rows``, NaN where it is not ``present``."""
    if outcome.code is None:
        found = variables.values(outcome.variables[0], "number", rows[present])
    else:
        coding, found = learn(outcome, variables, rows[present], context)
        if coding.levels is not None or found.shape[1] != 1:
            raise FormulaError(f"The outcome {outcome.label!r} must be one column of numbers. Recode it.")
    check_finite(found, outcome.label, rows[present], variables.tables)
    values = np.full(len(rows), np.nan)
    values[present] = found.ravel()
    return values


def check_outcomes(outcomes: Array, names: list[str], notes: list[str]) -> None:
    """Refuse outcomes with nothing of their own to model, and note those that a linear model suits badly."""
    by_range: dict[tuple[float, float], list[int]] = defaultdict(list)
    for k, (name, values) in enumerate(zip(names, outcomes.T, strict=True)):
        values = values[~np.isnan(values)]
        low, high = values.min(), values.max()
        if high - low <= max(1e-13 * abs(high), 1e-150):
            raise DataError(f"The outcome {name!r} is constant ({high:g}), so there is nothing to fit. Remove it.")
        for other in by_range[low, high]:
            if np.array_equal(outcomes[:, other], outcomes[:, k], equal_nan=True):
                raise _repeat_error([names[other], name])
        by_range[low, high].append(k)
        if ((values == low) | (values == high)).all():
            notes.append(
                f"The outcome {name!r} is binary. The model is linear: effects are differences in its mean, "
                "and predictions can fall outside its range."
            )
    complete = outcomes[~np.isnan(outcomes).any(axis=1)]
    if len(complete) < len(names) + 10:
        return
    varies = np.flatnonzero(np.ptp(complete, axis=0) > 0)
    if len(varies) > 1:
        values, vectors = np.linalg.eigh(np.corrcoef(complete[:, varies].T))
        if values[0] < 1e-12:
            raise _repeat_error([names[k] for k in varies[np.abs(vectors[:, 0]) > 1e-4]])


def _repeat_error(names: list[str]) -> DataError:
    return DataError(
        f"The outcomes {listing(names)} are identical or exactly collinear, so one adds nothing. Remove one."
    )
