"""A factor's contrasts, from any of the ways in which patsy and formulaic let them be asked for."""

import dataclasses
from numbers import Integral
from typing import Any

import numpy as np
import patsy
from formulaic.transforms.contrasts import Contrasts

from ajlstat.arrays import Array
from ajlstat.errors import DataError, FormulaError, listing, suggestion
from ajlstat.tables.columns import level_key


def contrast_matrix(scheme: Any, levels: list[Any], declared: list[Any], label: str) -> tuple[Array, tuple[str, ...]]:
    """Levels × columns, and the columns' names. ``declared`` also has the levels that no row in use holds."""
    if len(levels) < 2:
        return np.ones((len(levels), 1)), (label,)
    try:
        scheme = patsy.Treatment() if scheme is None else scheme() if isinstance(scheme, type) else scheme
        scheme = _for_used_levels(scheme, levels, declared, label)
        if isinstance(scheme, Contrasts):
            frame = scheme.get_coding_matrix(levels, reduced_rank=True)
            style = scheme.get_factor_format(levels, reduced_rank=True)
            matrix, names = frame.to_numpy(dtype=float), [style.format(name=label, field=key) for key in frame.columns]
        else:
            coded = patsy.contrasts.code_contrast_matrix(False, levels, scheme)
            matrix, names = np.asarray(coded.matrix, dtype=float), [label + end for end in coded.column_suffixes]
        if matrix.shape != (len(levels), len(names)) or not names:
            raise ValueError("they need one row a level")
    except DataError:
        raise
    except (patsy.PatsyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise FormulaError(
            f"The contrasts of {label!r} do not fit its levels, {listing(levels)}: {str(error).rstrip('.')}."
        ) from None
    return matrix, tuple(names)


def _for_used_levels(scheme: Any, levels: list[Any], declared: list[Any], label: str) -> Any:
    """The scheme with its reference as one of ``levels``. A number that is no level counts among the ``declared``."""
    option = next((name for name in ("reference", "omit", "base") if hasattr(scheme, name)), None)
    named = None if option is None else getattr(scheme, option)
    if option is None or not isinstance(named, str | Integral | float):
        return scheme
    if isinstance(named, Integral) and option != "base" and named not in declared:
        named = declared[int(named)]
    used = [level for level in levels if level == named or level_key(level) == level_key(named)]
    if not used:
        raise DataError(f"{label!r} has no level {named!r} in the rows used. {suggestion(named, map(str, levels))}")
    return dataclasses.replace(scheme, base=used[0]) if option == "base" else type(scheme)(used[0])
