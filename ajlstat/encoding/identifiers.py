"""Telling an identifier, or free text, from a covariate."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.encoding.coding import Coding
from ajlstat.errors import DataError, listing
from ajlstat.formula.syntax import as_written
from ajlstat.language import as_factor
from ajlstat.rowwise import Passes
from ajlstat.tables.table import Tables

_FEW_LEVELS, _MANY_LEVELS = 10, 100
_FEW_UNITS, _LONG_RUN = 5, 20
# What pandas, polars and R call a file's column of row numbers.
_ROW_NUMBERS = re.compile(r"(Unnamed: \d+|\.\.\.\d+|rownames|index|)")


def check_not_identifier(
    coding: Coding, values: Array, by_subject: Callable[[Array], Array | None], tables: Tables, swept: bool
) -> None:
    """Refuse a bare column that is unlikely to be meant as a covariate. Only a ``swept`` one can be a number.

    ``by_subject`` takes the values to one a subject, or to None if they change within a subject.
    """
    name, levels, passes = coding.factor.variables[0], coding.levels, tables.passes
    if levels is None and passes.sum(lambda values: np.count_nonzero(values % 1), values):
        return
    units = values if (first := by_subject(values)) is None else first
    if levels is None:
        if _counts(units, name, passes):
            raise _swept_error(name, f"numbers the {'rows' if first is None else 'subjects'}", as_written(name))
    elif swept and _labels_units(len(levels), passes.sum(len, units)):
        raise _swept_error(name, f"has {len(levels):,} levels", as_factor(as_written(name)))
    elif len(levels) > _MANY_LEVELS and not isinstance(tables.specimen(name).dtype, pd.CategoricalDtype):
        raise DataError(
            f"The column {name!r} is text with {len(levels):,} different values ({listing(levels, 3)}). If they "
            f"stand for numbers, convert them. If it is a factor, write {as_factor(as_written(name))}."
        )


def _labels_units(n_levels: int, n_units: int) -> bool:
    """Whether a factor has too many levels to be a covariate, or one for each row or subject."""
    is_one_each = n_levels == n_units and n_units > _FEW_UNITS
    return is_one_each or n_levels > max(_FEW_LEVELS, min(n_units / 2, _MANY_LEVELS))


def _counts(values: Array, name: str, passes: Passes) -> bool:
    """Whether some whole numbers are distinct, and in one unbroken run or under a row number's name."""
    (low, high), count = np.ravel(passes.range(values)), passes.sum(len, values)
    is_run = count >= _LONG_RUN and high == low + count - 1
    return (is_run or bool(_ROW_NUMBERS.fullmatch(name))) and len(passes.tally(values)[0]) == count


def _swept_error(name: str, evidence: str, term: str) -> DataError:
    return DataError(
        f"'.' swept in the column {name!r}, which {evidence} and looks like an identifier. Leave it out with "
        f"tv(. - {as_written(name)}), or add tv({term}) if it is a covariate."
    )
