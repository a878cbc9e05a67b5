"""Turning a factor's values into columns, the same way on the study and on new data."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from ajlstat import limits
from ajlstat.design.study import Array
from ajlstat.errors import DataError, FormulaError, listing, suggestion
from ajlstat.formula.columns import holds_numbers, level_key, read_labels
from ajlstat.formula.expression import Categories, Factor, evaluate, freeze_summaries
from ajlstat.formula.variables import Variables


@dataclass(frozen=True)
class Coding:
    """All that a factor learnt from the study.

    A numeric factor has ``levels`` None. A categorical one is coded by the rows of ``contrasts``
    (levels × ``names``), or by one indicator a level where its term needs that.
    ``replays`` is False if a row's value depends on the other rows, as a rank does.
    """

    factor: Factor
    names: tuple[str, ...]
    kinds: tuple[str, ...]
    levels: tuple[Any, ...] | None = None
    contrasts: Array | None = None
    states: list[dict] = field(default_factory=list)
    replays: bool = True

    def column_names(self, full: bool) -> tuple[str, ...]:
        return tuple(f"{self.factor.label}[{level}]" for level in self.levels or ()) if full else self.names

    def columns(self, values: Array, full: bool) -> Array:
        """Rows × columns, from a numeric factor's matrix or a categorical one's level numbers."""
        if self.levels is None or self.contrasts is None:
            return values
        return (np.eye(len(self.levels)) if full else self.contrasts)[values]

    def replay(self, variables: Variables, rows: Array, context: Mapping[str, Any]) -> Array:
        """The factor's values on new rows, none of which is missing."""
        label = self.factor.label
        if not self.replays:
            raise FormulaError(
                f"{label!r} depends on the other rows of the table, so it cannot be computed on new data. "
                "Make it a column and fit again."
            )
        inputs = [variables.series(*pair, rows) for pair in zip(self.factor.variables, self.kinds, strict=True)]
        result = _result(self.factor, inputs, copy.deepcopy(self.states), context)
        if self.levels is None:
            return _matrix(result, label, len(rows))[0]
        found = _labels(result, label, len(rows), [])
        known = {level_key(level): number for number, level in enumerate(self.levels)}
        unseen = [level for level in found.categories if level_key(level) not in known]
        if unseen:
            raise DataError(
                f"{label!r} has the level {listing(unseen)}, which the fit never saw. "
                f"{suggestion(unseen[0], map(str, self.levels))}"
            )
        return np.array([*(known[level_key(level)] for level in found.categories), -1])[found.codes]


def learn(factor: Factor, variables: Variables, rows: Array, context: Mapping[str, Any]) -> tuple[Coding, Array]:
    """Evaluate a factor on the study's rows: its coding, and its values as `Coding.columns` takes them."""
    kinds = variables.kinds(factor)
    if factor.code is None and kinds[0] in ("number", "boolean"):
        columns = [variables.values(*pair, rows) for pair in zip(factor.variables, kinds, strict=True)]
        names = factor.variables if len(columns) > 1 else (factor.label,)
        return Coding(factor, names, kinds), np.column_stack(columns)
    inputs = [variables.series(*pair, rows) for pair in zip(factor.variables, kinds, strict=True)]
    states: list[dict] = []
    if factor.code is not None:
        factor = freeze_summaries(factor, inputs, context)
    result = _result(factor, inputs, states, context)
    if _is_categorical(result):
        coding, values = _learn_levels(factor, result, len(rows), variables.notes)
    else:
        values, suffixes = _matrix(result, factor.label, len(rows))
        coding = Coding(factor, tuple(factor.label + suffix for suffix in suffixes), kinds)
    coding = replace(coding, kinds=kinds, states=states)
    if factor.code is not None:
        coding = replace(coding, replays=_replays(coding, values, variables, rows, context))
    return coding, values


def _replays(coding: Coding, values: Array, variables: Variables, rows: Array, context: Mapping) -> bool:
    some = np.unique(np.linspace(0, len(rows) - 1, 7).astype(int))[::-1]
    try:
        again = coding.replay(variables, rows[some], context)
    except DataError:
        return False
    scale = np.abs(values[np.isfinite(values)]).max(initial=0)
    return bool(np.allclose(again, values[some], rtol=1e-9, atol=1e-9 * scale, equal_nan=True))


def _result(factor: Factor, inputs: list[pd.Series], states: list[dict], context: Mapping[str, Any]) -> Any:
    if factor.code is not None:
        return evaluate(factor, inputs, states, context)
    return inputs[0] if len(inputs) == 1 else np.column_stack(inputs)


def _is_categorical(result: Any) -> bool:
    if isinstance(result, Categories | pd.Categorical):
        return True
    if isinstance(result, dict) or np.ndim(result) != 1:
        return False
    return not holds_numbers(pd.Series(result).infer_objects())


def _matrix(result: Any, label: str, n_rows: int) -> tuple[Array, list[str]]:
    """A numeric result as rows × columns, and the suffix of each column's name."""
    try:
        if isinstance(result, dict | pd.DataFrame):
            keys = list(result.keys())
            matrix = np.column_stack([np.asarray(result[key], dtype=float) for key in keys])
        else:
            matrix = np.asarray(result, dtype=float)
            keys = [] if matrix.ndim < 2 else list(range(1, matrix.shape[1] + 1))
    except (TypeError, ValueError):
        raise DataError(f"{label!r} does not give numbers. Check it and its columns.") from None
    if matrix.ndim not in (1, 2) or len(matrix) != n_rows:
        raise FormulaError(f"{label!r} does not give one value a row. Rewrite it so that it does.")
    return matrix.reshape(n_rows, -1), [f"[{key}]" for key in keys] or [""]


def _labels(result: Any, label: str, n_rows: int, notes: list[str]) -> pd.Categorical:
    data = result.data if isinstance(result, Categories) else result
    if np.ndim(data) != 1 or len(data) != n_rows:
        raise FormulaError(f"{label!r} does not give one label a row. Rewrite it so that it does.")
    return read_labels(pd.Series(data), label, notes)


def _learn_levels(factor: Factor, result: Any, n_rows: int, notes: list[str]) -> tuple[Coding, Array]:
    # Look-alike levels of a plain column were noted when it was read.
    found = _labels(result, factor.label, n_rows, [] if factor.code is None else notes)
    asked = result if isinstance(result, Categories) else Categories(result)
    levels, codes = found.categories.tolist(), np.asarray(found.codes, dtype=int)
    if len(levels) > limits.MAX_LEVELS:
        raise DataError(
            f"{factor.label!r} has {len(levels):,} levels, past the limit of {limits.MAX_LEVELS:,}. "
            "If it holds numbers, convert it; if it identifies rows or subjects, leave it out."
        )
    if asked.levels is not None:
        rank = {level_key(level): number for number, level in enumerate(np.ravel(asked.levels).tolist())}
        if unlisted := [level for level in levels if level_key(level) not in rank]:
            raise DataError(f"{factor.label!r} does not list the level {listing(unlisted)}. Add it to levels=.")
        order = np.argsort([rank[level_key(level)] for level in levels])
        levels, codes = [levels[i] for i in order], np.append(np.argsort(order), -1)[codes]
    contrasts, names = _contrasts(asked.contrasts, levels, factor.label)
    return Coding(factor, names, (), tuple(levels), contrasts), codes


def _contrasts(scheme: Any, levels: list[Any], label: str) -> tuple[Array, tuple[str, ...]]:
    if len(levels) < 2:
        return np.ones((len(levels), 1)), (label,)
    if scheme is None or inspect.isclass(scheme):
        scheme = (scheme or TreatmentContrasts)()
    base = getattr(scheme, "base", None)
    if isinstance(base, int | str) and not isinstance(base, type(TreatmentContrasts().base)) and base not in levels:
        # As in patsy, a number that is not a level counts from the first level.
        if isinstance(base, str) or not -len(levels) <= base < len(levels):
            raise DataError(f"{label!r} has no reference level {base!r}. {suggestion(base, map(str, levels))}")
        scheme = TreatmentContrasts(base=levels[base])
    try:
        if not isinstance(scheme, Contrasts):
            scheme = CustomContrasts(scheme)
        matrix = scheme.get_coding_matrix(levels, reduced_rank=True)
    except (ValueError, TypeError, IndexError) as error:
        raise FormulaError(f"The contrasts of {label!r} do not fit its {len(levels)} levels: {error}") from None
    style = scheme.get_factor_format(levels, reduced_rank=True)
    names = tuple(style.format(name=label, field=column) for column in matrix.columns)
    return matrix.to_numpy(dtype=float), names
