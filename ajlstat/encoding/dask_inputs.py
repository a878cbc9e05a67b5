"""A formula on a Dask frame: its columns in partitions, each factor's coding learnt once, and the way back to it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any, cast

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.encoding.coding import Coding, FactorLearner, examples
from ajlstat.encoding.inputs import Inputs, from_formula
from ajlstat.encoding.recipe import Context, Recipe
from ajlstat.encoding.roles import Roles
from ajlstat.errors import DataError, FormulaError
from ajlstat.formula.evaluation import learns_from_rows
from ajlstat.formula.expression import Factor
from ajlstat.partitions.tasks import computed, tasks_of
from ajlstat.tables.dask_table import DaskTable, row_keys, without_rows
from ajlstat.tables.table import Tables
from ajlstat.tables.variables import Variables


def from_dask(text: str, data: Any, baseline: Any, roles: Roles, context: Mapping[str, Any]) -> Inputs:
    """The formula is read against the frame's columns. Only those that it uses are then sorted into partitions."""
    if baseline is not None:
        raise DataError(
            "baseline= cannot serve a Dask frame. Merge it into data: a column that never changes within a subject is "
            "then held once for each anyway."
        )
    if roles.groups is None:
        raise DataError(
            "groups=None cannot serve a Dask frame, since one series is one partition. Pass its .compute()."
        )
    _check_named(roles)
    found = from_formula(text, without_rows(data), None, roles, context)
    formula, named = found.formula, found.roles
    factors = [*formula.outcomes, *formula.offsets, *(factor for term in formula.terms for factor in term.factors)]
    used = [*named.columns, *(name for factor in factors for name in factor.variables)]
    table = DaskTable(data, used, named.groups if named.clusters is None else [named.clusters])
    tables = Tables(table, None, named.groups)
    return replace(found, tables=tables, learner=_PartitionLearner, row_finder=partial(DaskRows.of, data, named))


def _check_named(roles: Roles) -> None:
    for role in ("time", "groups", "weights", "probability_weights", "clusters", "offset", "exposure"):
        given = getattr(roles, role)
        is_several = role == "groups" and isinstance(given, list | tuple)
        every = given.values() if isinstance(given, Mapping) else given if is_several else [given]
        if not all(each is None or isinstance(each, str | int) for each in every):
            raise DataError(
                f"With a Dask frame, {role} must be the name of a column, and not its values. Assign it first."
            )


class _PartitionLearner(FactorLearner):
    """Learns a coding once, and replays it on each partition.

    A transform that learns from the data needs its few columns whole, which one worker holds for the while. Any other
    needs only some examples from each partition.
    """

    def coded(self, factor: Factor, kinds: tuple[str, ...], inputs: list[pd.Series]) -> tuple[Coding, Array]:
        learn, context = self.coder(factor, kinds), self.functions(factor)

        def coding_of(parts: list[list[pd.Series]]) -> Coding:
            filled = [part for part in parts if len(part[0])]
            return learn([pd.concat(pieces, ignore_index=True) for pieces in zip(*filled, strict=True)])[0]

        if factor.code is not None and learns_from_rows(factor, context):
            coding = computed(coding_of, tasks_of(list, [inputs]))
        else:
            coding = coding_of(self.passes.collect(examples, factor, inputs, context))
        return coding, self.passes.map(_replayed, coding, inputs, context)

    def depending_on_other_rows(self, coding: Coding) -> Coding:
        raise _not_by_row(coding.factor)


def _replayed(coding: Coding, inputs: list[pd.Series], context: Mapping[str, Any]) -> Array:
    try:
        return coding.values_from(inputs, context)
    except DataError:
        # It has already been computed on these rows, so its levels or columns must depend on which are together.
        raise _not_by_row(coding.factor) from None


def _not_by_row(factor: Factor) -> FormulaError:
    return FormulaError(
        f"{factor.label!r} depends on the other rows of the table, so it cannot be computed on the partitions of a "
        "Dask frame. Make it a column."
    )


@dataclass(frozen=True)
class DaskRows:
    """A Dask frame, and how to find the study's rows in any partition of it.

    They have a value in each of the ``needed`` columns, read as that kind. This ``recipe`` has no terms, and every
    outcome's coding. If candidates were filled, each of the study's rows has one of the ``keys``, from the columns that
    are ``keyed``, and ``gaps`` marks those that lacked each variable.
    ``left_out`` has the keys of rows that lack nothing, but were not used.
    """

    frame: Any
    recipe: Recipe
    needed: tuple[tuple[str, str], ...]
    keyed: tuple[str, ...]
    keys: Array | None
    gaps: dict[str, Array]
    left_out: Array

    @staticmethod
    def of(
        frame: Any,
        roles: Roles,
        recipe: Recipe,
        outcomes: Sequence[Coding],
        columns: Iterable[tuple[str, str]],
        filled: Iterable[tuple[str, str]],
        variables: Variables,
        rows: Array,
        left_out: Array | None,
        context: Mapping[str, Any],
    ) -> DaskRows:
        needed, take = [*columns, *((name, "label") for name in recipe.groups)], variables.passes.take
        recipe = replace(recipe.only(()), outcomes=tuple(outcomes))
        functions = {name: context[name] for coding in recipe.every_coding for name in coding.factor.functions}
        keyed = (*roles.columns, *(name for coding in outcomes for name in coding.factor.variables))
        gaps = {pair[0]: take(variables.missing(*pair), rows) for pair in filled if pair in variables.incomplete}
        every = cast(DaskTable, variables.tables.visits).row_keys(keyed) if gaps or left_out is not None else None
        unused = [np.empty(0, np.uint64)] if left_out is None else variables.passes.collect(getitem, every, left_out)
        recipe, keys = replace(recipe, context=Context(functions)), take(every, rows) if gaps else None
        return DaskRows(frame, recipe, tuple(needed), keyed, keys, gaps, np.concatenate(unused))

    def keys_of(self, tables: Tables) -> Array:
        return row_keys([tables.visits.column(name) for name in self.keyed])

    def used(self, tables: Tables) -> tuple[Array, Array]:
        """Their positions in a partition, and their outcomes."""
        recipe, time = self.recipe, self.recipe.time.column_to_axis(tables.visits.column(self.recipe.time.name))
        rows = np.flatnonzero(~np.isnan(time) & Variables(tables, []).present(self.needed))
        rows = rows[~np.isin(self.keys_of(tables)[rows], self.left_out)] if len(self.left_out) else rows
        complete = Tables(tables.visits.frame.iloc[rows], None, recipe.groups)
        outcomes = recipe.encode_outcomes(complete, [coding.factor.label for coding in recipe.outcomes if coding])
        has_outcome = ~np.isnan(outcomes + recipe.encode(complete).offsets).all(axis=1)
        return rows[has_outcome], outcomes[has_outcome]
