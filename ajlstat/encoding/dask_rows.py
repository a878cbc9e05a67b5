"""The way from a study back to the rows of its Dask frame, which lie in other partitions than its own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.recipe import Context, Recipe
from ajlstat.tables.table import Tables
from ajlstat.tables.variables import Variables


@dataclass(frozen=True)
class DaskRows:
    """A Dask frame, and how to find the study's rows in any partition of it.

    They have a value in each of the ``needed`` columns, read as that kind. This ``recipe`` has no terms, and every
    outcome's coding.
    """

    frame: Any
    recipe: Recipe
    needed: tuple[tuple[str, str], ...]

    @staticmethod
    def of(
        frame: Any,
        recipe: Recipe,
        outcomes: Sequence[Coding],
        columns: Iterable[tuple[str, str]],
        context: Mapping[str, Any],
    ) -> DaskRows:
        needed = [*columns, *((name, "label") for name in recipe.groups)]
        recipe = replace(recipe.only(()), outcomes=tuple(outcomes))
        functions = {name: context[name] for coding in recipe.every_coding for name in coding.factor.functions}
        return DaskRows(frame, replace(recipe, context=Context(functions)), tuple(needed))

    def used(self, tables: Tables) -> tuple[Array, Array]:
        """Their positions in a partition, and their outcomes."""
        variables, recipe = Variables(tables, []), self.recipe
        is_complete = ~np.isnan(recipe.time.column_to_axis(tables.visits.column(recipe.time.name)))
        for missing in (variables.missing(*pair) for pair in self.needed):
            is_complete &= True if missing is None else ~missing
        rows = np.flatnonzero(is_complete)
        complete = Tables(tables.visits.frame.iloc[rows], None, recipe.groups)
        outcomes = recipe.encode_outcomes(complete, [own.factor.label for own in recipe.outcomes if own])
        has_outcome = ~np.isnan(outcomes + recipe.encode(complete).offsets).all(axis=1)
        return rows[has_outcome], outcomes[has_outcome]
