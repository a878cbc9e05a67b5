"""The order of a factor's levels: that of R's ``factor()`` in its locale, or the one that a saved fit had."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from ajlstat.encoding.recipe import Recipe
from ajlstat.errors import DataError
from ajlstat.tables.columns import level_key, read_covariate


def fitted_orders(recipe: Recipe) -> dict[str, Sequence[Any]]:
    codings = (coding for coding in recipe.every_coding if coding.levels)
    return {coding.factor.variables[0]: coding.levels or () for coding in codings}


def in_order(table: pd.DataFrame, orders: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """The table with these columns as factors. Text that may be numbers or dates is left to be judged."""
    table = table.copy(deep=False)
    for name in orders.keys() & set(table.columns.drop_duplicates(keep=False)):
        column, rank = table[name], {level_key(level): place for place, level in enumerate(orders[name])}
        with suppress(DataError):
            if isinstance(column.dtype, pd.CategoricalDtype) or isinstance(
                read_covariate(column, name, []), pd.Categorical
            ):
                levels = sorted(
                    pd.Categorical(column).categories, key=lambda level: rank.get(level_key(level), len(rank))
                )
                table[name] = pd.Categorical(column, pd.Index(levels, dtype=object))
    return table
