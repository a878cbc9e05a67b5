"""Offsets and exposures: the known parts of the linear predictors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ajlstat.arrays import Array, filled_in
from ajlstat.encoding.coding import learn
from ajlstat.encoding.inputs import Inputs
from ajlstat.encoding.recipe import Offset
from ajlstat.errors import DataError, FormulaError, listing, suggestion
from ajlstat.families import Family
from ajlstat.formula.expression import Factor, column_factor
from ajlstat.partitions.array import by_partition, is_partitioned
from ajlstat.tables.rows import check_finite
from ajlstat.tables.variables import Variables


class Asked(NamedTuple):
    factor: Factor
    outcomes: tuple[int, ...]
    is_exposure: bool


def asked_offsets(inputs: Inputs, families: Sequence[Family], notes: list[str]) -> list[Asked]:
    """One for all outcomes serves them all if it is an offset, and those with a log link if it is an exposure."""
    names, everyone = [outcome.label for outcome in inputs.formula.outcomes], tuple(range(len(families)))
    found = [Asked(factor, everyone, False) for factor in inputs.formula.offsets]
    for role, given in (("offset", inputs.roles.offset), ("exposure", inputs.roles.exposure)):
        for outcome, column in (given or {}).items():
            if outcome is not None and outcome not in names:
                raise FormulaError(f"{role} names {outcome!r}, which is no outcome. {suggestion(outcome, names)}")
            outcomes = everyone if outcome is None else (names.index(outcome),)
            outcomes = tuple(k for k in outcomes if role == "offset" or families[k].link == "log")
            if not outcomes:
                raise FormulaError(
                    f"exposure={column!r} needs an outcome with a log link, such as family='poisson' gives. For "
                    "another link, use offset=."
                )
            found.append(Asked(column_factor(column), outcomes, role == "exposure"))
    for each in found:
        if len({families[k].link for k in each.outcomes}) > 1:
            notes.append(
                f"The offset {each.factor.label!r} is added for every outcome, though their links differ. To give it "
                "to some, pass offset= a dict by outcome."
            )
    return found


def read_offsets(
    asked: list[Asked], variables: Variables, rows: Array, observed: Array, n_outcomes: int, context: Mapping[str, Any]
) -> tuple[Array | None, tuple[Offset, ...]]:
    """Their sum for each of ``rows`` and outcome, and how to compute them again. Cells not ``observed`` may get NaN."""
    total, recipes = np.zeros_like(observed, dtype=float), []
    for factor, outcomes, is_exposure in asked:
        used = observed[:, outcomes].any(axis=1)
        coding, values = learn(factor, variables, rows[used], context)
        if coding.levels is not None or len(coding.names) != 1:
            raise DataError(f"The offset or exposure {factor.label!r} must be one column of numbers. Convert it.")
        check_finite(values, factor.label, rows[used], variables.tables)
        if is_exposure and (is_empty := values[:, 0] <= 0).any():
            raise DataError(
                f"The exposure {factor.label!r} must be positive, but is {listing(np.unique(values[is_empty]), 3)} in "
                f"{variables.tables.describe_rows(rows[used][is_empty])}. Remove those rows."
            )
        recipes.append(offset := Offset(coding, outcomes, is_exposure))
        own = by_partition(filled_in, (np.log(values) if is_exposure else values).ravel(), used, np.nan)
        # The other cells have fitted values too. Those of a Dask frame are predicted from the frame itself.
        if coding.replays and not is_partitioned(rows) and not used.all():
            own = np.where(used, own, offset.values(variables, context)[rows])
        total = total + offset.by_outcome(own, n_outcomes)
    return total if asked else None, tuple(recipes)
