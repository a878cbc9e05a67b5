"""Turning a factor's values into columns, the same way on the study and on new data."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.encoding.contrasts import contrast_matrix
from ajlstat.errors import AJLError, DataError, FormulaError, listing, suggestion
from ajlstat.formula.evaluation import evaluate, freeze_summaries
from ajlstat.formula.expression import Factor
from ajlstat.formula.transforms import Categories
from ajlstat.language import spelt
from ajlstat.tables.columns import holds_booleans, holds_numbers, level_key, read_labels
from ajlstat.tables.order import generic_numbers
from ajlstat.tables.rows import check_finite
from ajlstat.tables.variables import Variables

_EXAMPLES = 100
EVENT = "event"  # the kind of the start of since()


@dataclass(frozen=True)
class Coding:
    """All that a factor learnt from the study.

    A numeric factor has ``levels`` None. A categorical one is coded by the rows of ``contrasts``
    (levels × ``names``), or by one indicator a level where its term needs that.
    ``replays`` is False if a row's value depends on the other rows, as a rank does. A boolean is one column of 0 and 1,
    but has an indicator for each value where its term needs that.
    """

    factor: Factor
    names: tuple[str, ...]
    kinds: tuple[str, ...]
    levels: tuple[Any, ...] | None = None
    contrasts: Array | None = None
    states: list[dict] = field(default_factory=list)
    replays: bool = True
    is_boolean: bool = False

    @property
    def is_event(self) -> bool:
        return self.kinds == (EVENT,)

    def column_names(self, full: bool) -> tuple[str, ...]:
        return tuple(f"{self.factor.label}[{level}]" for level in self.levels or (False, True)) if full else self.names

    def columns(self, values: Array, full: bool) -> Array:
        """Rows × columns, from a numeric factor's matrix, or a categorical one's level numbers or `indicators`."""
        if self.levels is None or self.contrasts is None:
            return np.hstack([1 - values, values]) if full else values
        if values.dtype.kind == "f":
            return self.indicators(values) if full else self.indicators(values) @ self.contrasts
        return (np.eye(len(self.levels)) if full else self.contrasts)[values]

    def indicators(self, values: Array) -> Array:
        """Level numbers as a column for each level, which is NaN where they are. A matrix stays as it is."""
        if values.ndim > 1:
            return values
        return np.where(np.isnan(values)[:, None], np.nan, values[:, None] == np.arange(len(self.levels or ())))

    def replay(self, variables: Variables, rows: Array, context: Mapping[str, Any]) -> Array:
        """The factor's values on new rows, none of which is missing."""
        if not self.replays:
            raise FormulaError(
                f"{self.factor.label!r} depends on the other rows of the table, so it cannot be computed on new data. "
                "Make it a column and fit again."
            )
        return self.values_from(variables.series(self.factor, self.kinds, rows), context)

    def values_from(self, inputs: list[pd.Series], context: Mapping[str, Any]) -> Array:
        label, states, n_rows = self.factor.label, copy.deepcopy(self.states), len(inputs[0])
        if not n_rows:
            return np.empty((0, len(self.names))) if self.levels is None else np.empty(0, dtype=int)
        result = _result(self.factor, inputs, states, context)
        if list(map(set, states)) != list(map(set, self.states)):
            # The transform has learnt afresh, as it would if another version kept its state under other names.
            raise DataError(f"What {label!r} learnt from the study is incomplete in this model. Fit it again.")
        if self.levels is None:
            matrix = _matrix(result, label, n_rows)
            if matrix.shape[1] != len(self.names) and not np.isnan(matrix).all():
                raise DataError(f"{label!r} does not give the {len(self.names)} columns that it gave in the fit.")
            return matrix if matrix.shape[1] == len(self.names) else np.full((n_rows, len(self.names)), np.nan)
        return self.level_numbers(_labels(result, label, n_rows))

    def level_numbers(self, found: pd.Categorical) -> Array:
        label, levels = self.factor.label, self.levels or ()
        known = {level_key(level): number for number, level in enumerate(levels)}
        unseen = [level for level in found.categories if level_key(level) not in known]
        if unseen:
            raise DataError(
                f"{label!r} has the level {listing(unseen)}, which the fit never saw. "
                f"Recode or remove those rows. {suggestion(unseen[0], map(str, levels))}"
            )
        return np.array([*(known[level_key(level)] for level in found.categories), -1])[found.codes]


class FactorLearner:
    """Evaluates factors on a study's rows. ``context`` has the user's functions that they may call."""

    def __init__(self, variables: Variables, context: Mapping[str, Any]) -> None:
        self.variables, self.context, self.passes = variables, context, variables.passes

    def learn(self, factor: Factor, rows: Array) -> tuple[Coding, Array]:
        """A factor's coding, and its values at these rows as `Coding.columns` takes them."""
        variables, kinds = self.variables, self.variables.kinds(factor)
        if factor.code is None and kinds[0] in ("number", "boolean"):
            plain = [variables.values(*pair, rows) for pair in zip(factor.variables, kinds, strict=True)]
            is_boolean = len(plain) == 1 and holds_booleans(variables.tables.specimen(factor.variables[0]))
            names = factor.variables if len(plain) > 1 else (factor.label,)
            return Coding(factor, names, kinds, is_boolean=is_boolean), self.passes.map(np.column_stack, plain)
        inputs = variables.series(factor, kinds, rows)
        coding, values = self.coded(factor, kinds, inputs)
        self._check_finite(coding, values, rows)
        if factor.code is not None and not all(
            self.passes.collect(_replays, coding, values, inputs, self.functions(factor))
        ):
            return self.depending_on_other_rows(coding), values
        return coding, values

    def functions(self, factor: Factor) -> dict[str, Any]:
        return {name: self.context[name] for name in factor.functions if name in self.context}

    def coder(self, factor: Factor, kinds: tuple[str, ...]) -> Callable[[list[pd.Series]], tuple[Coding, Array]]:
        """The function from a factor's inputs to its coding and values."""
        labelled = [name for name, kind in zip(factor.variables, kinds, strict=True) if kind == "label"]
        columns = {name: self.variables.tables.column(name)[0] for name in labelled if factor.code is not None}
        return partial(_learnt, factor, kinds, columns=columns, context=self.functions(factor))

    def coded(self, factor: Factor, kinds: tuple[str, ...], inputs: list[pd.Series]) -> tuple[Coding, Array]:
        return self.coder(factor, kinds)(inputs)

    def depending_on_other_rows(self, coding: Coding) -> Coding:
        return replace(coding, replays=False)

    def _check_finite(self, coding: Coding, values: Array, rows: Array) -> None:
        variables, factor = self.variables, coding.factor
        if coding.levels is not None:
            values = self.passes.map(lambda numbers: np.where(numbers < 0, np.nan, 0), values)
        elif self.passes.sum(lambda values: (~np.isfinite(values)).sum(), values):
            # An infinite input is the cause, where there is one, and may have spoilt other rows than its own.
            for name, kind in zip(factor.variables, coding.kinds, strict=True):
                if kind == "number":
                    check_finite(variables.values(name, kind, rows), name, rows, variables.tables)
        check_finite(values, factor.label, rows, variables.tables)


def examples(factor: Factor, inputs: list[pd.Series], context: Mapping[str, Any]) -> list[pd.Series]:
    """The inputs at rows that are enough to code a factor which works row by row: one of each level, or any few."""
    n_rows, rows = len(inputs[0]), np.arange(min(len(inputs[0]), _EXAMPLES))
    if n_rows and _is_categorical(result := _result(factor, inputs, [], context), factor.label):
        rows = np.unique(_labels(result, factor.label, n_rows).codes, return_index=True)[1]
    return [column.iloc[rows] for column in inputs]


def _learnt(
    written: Factor, kinds: tuple[str, ...], inputs: list[pd.Series], columns: dict[str, pd.Series], context: Mapping
) -> tuple[Coding, Array]:
    """``columns`` has all values of the inputs that are labels, in the rows that are not used too."""
    states: list[dict] = []
    factor, n_rows = written if written.code is None else freeze_summaries(written, inputs, context), len(inputs[0])
    result = _result(factor, inputs, states, context)
    if _is_categorical(result, factor.label):
        coding, values = _learn_levels(factor, result, n_rows, _declared_levels(factor, result, inputs, columns))
    else:
        values = _matrix(result, factor.label, n_rows)
        names, is_boolean = _column_names(factor, result, values.shape[1]), _is_column(result)
        coding = Coding(factor, names, kinds, is_boolean=is_boolean and holds_booleans(pd.Series(result)))
    coding = replace(coding, kinds=kinds, states=states)
    if written.code is not None and np.isfinite(values).all() and (coding.levels is None or values.min() >= 0):
        _check_order_plays_no_part(written, coding, values, inputs, context)
    return coding, values


def _check_order_plays_no_part(
    written: Factor, coding: Coding, values: Array, inputs: list[pd.Series], context: Mapping[str, Any]
) -> None:
    """Compute the expression afresh on shuffled rows, and on sorted ones, whose first and last surely differ."""
    shuffled, slack = np.argsort(generic_numbers(len(values))), 1e-9 * np.abs(values).max()
    by_value = shuffled[np.lexsort([pd.factorize(column, sort=True)[0][shuffled] for column in inputs])]
    for order in (shuffled, by_value, by_value[::-1]):
        try:
            result = evaluate(written, [column.iloc[order].reset_index(drop=True) for column in inputs], [], context)
            if coding.levels is None:
                again = _matrix(result, written.label, len(order))
            else:
                again = coding.level_numbers(_labels(result, written.label, len(order)))
        except AJLError:
            again = np.empty(0)
        if again.shape != values.shape or not np.allclose(again, values[order], rtol=1e-9, atol=slack):
            raise FormulaError(
                f"{written.label!r} depends on the order of the rows, or on values from outside the table, and "
                "the model sorts its rows. Make it a column of the table."
            )


def _replays(coding: Coding, values: Array, inputs: list[pd.Series], context: Mapping) -> bool:
    """Whether rows give the same values apart from the others."""
    if not len(values):
        return True
    first, slack = values.reshape(len(values), -1)[:, 0], 1e-9 * np.abs(values).max()

    def apart(rows: Any) -> Array:
        return coding.values_from([column.iloc[rows].reset_index(drop=True) for column in inputs], context)

    try:
        return all(
            np.allclose(apart(rows), values[rows], rtol=1e-9, atol=slack)
            for rows in ([first.argmin()], [first.argmax()], np.arange(0, len(values), len(values) // 7 + 1))
        )
    except AJLError:
        return False


def _result(factor: Factor, inputs: list[pd.Series], states: list[dict], context: Mapping[str, Any]) -> Any:
    if factor.code is not None:
        return evaluate(factor, inputs, states, context)
    return inputs[0] if len(inputs) == 1 else np.column_stack(inputs)


def _is_column(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return all(map(np.isscalar, result))
    return getattr(result, "ndim", 0) == 1


def _is_categorical(result: Any, label: str) -> bool:
    if isinstance(result, Categories | pd.Categorical):
        return True
    if not _is_column(result):
        return False
    column = pd.Series(result).infer_objects()
    if column.dtype.kind in "mM":
        raise DataError(
            f"{label!r} gives dates or durations, where numbers are needed. Write "
            f"{spelt('(end - start).dt.days', 'as.numeric(end - start)')}, say."
        )
    return not holds_numbers(column) and column.dtype.kind != "c"


def _matrix(result: Any, label: str, n_rows: int) -> Array:
    """A numeric result as rows × columns."""
    try:
        matrix = np.asarray(pd.DataFrame(result) if isinstance(result, dict) else result)
        if matrix.dtype.kind not in "fiubO":
            raise TypeError
        matrix = matrix.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"{label!r} does not give numbers. Check it and its columns.") from None
    if matrix.ndim not in (1, 2) or len(matrix) != n_rows or not matrix.size:
        raise FormulaError(f"{label!r} does not give one value a row. Rewrite it so that it does.")
    return matrix.reshape(n_rows, -1)


def _column_names(factor: Factor, result: Any, width: int) -> tuple[str, ...]:
    """Columns are numbered from 0 as in patsy, but a polynomial's by their degree."""
    if width == 1:
        return (factor.label,)
    first = int(str(factor.code).startswith("poly("))
    keys = result if isinstance(result, dict | pd.DataFrame) else range(first, first + width)
    return tuple(f"{factor.label}[{key}]" for key in keys)


def _labels(result: Any, label: str, n_rows: int) -> pd.Categorical:
    data = result.data if isinstance(result, Categories) else result
    if not _is_column(data) or len(data) != n_rows:
        raise FormulaError(f"{label!r} does not give one label a row. Rewrite it so that it does.")
    return read_labels(pd.Series(data), label)


def _declared_levels(
    factor: Factor, result: Any, inputs: list[pd.Series], columns: dict[str, pd.Series]
) -> list[Any] | None:
    """The levels that patsy would count, whether or not the rows that are used have them, where contrasts care."""
    if not isinstance(result, Categories) or result.contrast is None:
        return None
    if result.levels is not None:
        return np.array(result.levels, dtype=object, ndmin=1).tolist()
    pairs = zip(factor.variables, inputs, strict=True)
    whole = [columns[name] for name, column in pairs if column is result.data and name in columns]
    column = whole[0] if whole else pd.Series(result.data) if _is_column(result.data) else pd.Series()
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    return (column.cat.categories if is_declared else read_labels(column, factor.label).categories).tolist()


def _learn_levels(factor: Factor, result: Any, n_rows: int, declared: list[Any] | None) -> tuple[Coding, Array]:
    found = _labels(result, factor.label, n_rows)
    asked = result if isinstance(result, Categories) else Categories(result)
    levels, codes = found.categories.tolist(), np.asarray(found.codes, dtype=int)
    if len(levels) > limits.MAX_LEVELS:
        raise DataError(
            f"{factor.label!r} has {len(levels):,} levels, past the limit of {limits.MAX_LEVELS:,}. "
            "If it holds numbers, convert it; if it identifies rows or subjects, leave it out."
        )
    if asked.levels is not None:
        rank = {
            level_key(level): number
            for number, level in enumerate(np.array(asked.levels, dtype=object, ndmin=1).tolist())
        }
        if unlisted := [level for level in levels if level_key(level) not in rank]:
            raise DataError(f"{factor.label!r} does not list the level {listing(unlisted)}. Add it to levels=.")
        order = np.argsort([rank[level_key(level)] for level in levels])
        levels, codes = [levels[i] for i in order], np.append(np.argsort(order), -1)[codes]
    contrasts, names = contrast_matrix(asked.contrast, levels, declared or levels, factor.label)
    return Coding(factor, names, (), tuple(levels), contrasts), codes
