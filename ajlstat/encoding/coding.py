"""Turning a factor's values into columns, the same way on the study and on new data."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.encoding.contrasts import contrast_matrix
from ajlstat.encoding.witnesses import from_whole_columns, from_witnesses
from ajlstat.errors import AJLError, DataError, FormulaError, listing, suggestion
from ajlstat.formula.evaluation import evaluate, freeze_summaries, learns_from_rows
from ajlstat.formula.expression import Factor
from ajlstat.formula.transforms import Categories
from ajlstat.partitions.array import by_partition, from_partitions, is_partitioned, kept
from ajlstat.tables.columns import holds_booleans, holds_numbers, level_key, read_labels
from ajlstat.tables.rows import check_finite, generic_numbers
from ajlstat.tables.variables import Variables

_WITNESSES = 100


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

    def column_names(self, full: bool) -> tuple[str, ...]:
        return tuple(f"{self.factor.label}[{level}]" for level in self.levels or (False, True)) if full else self.names

    def columns(self, values: Array, full: bool) -> Array:
        """Rows × columns, from a numeric factor's matrix or a categorical one's level numbers."""
        if self.levels is None or self.contrasts is None:
            return np.hstack([1 - values, values]) if full else values
        return (np.eye(len(self.levels)) if full else self.contrasts)[values]

    def replay(self, variables: Variables, rows: Array, context: Mapping[str, Any]) -> Array:
        """The factor's values on new rows, none of which is missing."""
        if not self.replays:
            raise FormulaError(
                f"{self.factor.label!r} depends on the other rows of the table, so it cannot be computed on new data. "
                "Make it a column and fit again."
            )
        inputs = [variables.series(*pair, rows) for pair in zip(self.factor.variables, self.kinds, strict=True)]
        return self.values_from(inputs, context)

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


def learn(factor: Factor, variables: Variables, rows: Array, context: Mapping[str, Any]) -> tuple[Coding, Array]:
    """Evaluate a factor on the study's rows: its coding, and its values as `Coding.columns` takes them."""
    kinds = variables.kinds(factor)
    if factor.code is None and kinds[0] in ("number", "boolean"):
        plain = [variables.values(*pair, rows) for pair in zip(factor.variables, kinds, strict=True)]
        if len(plain) > 1:
            return Coding(factor, factor.variables, kinds), np.column_stack(plain)
        is_boolean = holds_booleans(variables.tables.specimen(factor.variables[0]))
        return Coding(factor, (factor.label,), kinds, is_boolean=is_boolean), plain[0][:, None]
    inputs = [variables.series(*pair, rows) for pair in zip(factor.variables, kinds, strict=True)]
    labelled = [name for name, kind in zip(factor.variables, kinds, strict=True) if kind == "label"]
    columns = {name: variables.tables.column(name)[0] for name in labelled if factor.code is not None}
    context = {name: context[name] for name in factor.functions if name in context}
    if is_partitioned(rows):
        coding = _coding_of_partitions(factor, kinds, inputs, columns, context)
        values = kept(by_partition(_values_by_row, coding, inputs, context))
    else:
        coding, values = _learnt(factor, kinds, inputs, columns, context)
    if not np.isfinite(values).all():
        # An infinite input is the cause, where there is one, and may have spoilt other rows than its own.
        for name, kind in zip(factor.variables, kinds, strict=True):
            if kind == "number":
                check_finite(variables.values(name, kind, rows), name, rows, variables.tables)
    check_finite(
        values if coding.levels is None else np.where(values < 0, np.nan, 0), factor.label, rows, variables.tables
    )
    if factor.code is None:
        return coding, values
    replays = all(from_partitions(_replays, coding, values, inputs, context))
    if not is_partitioned(rows):
        _check_order_plays_no_part(factor, coding, values, inputs, context)
    elif not replays:
        raise _not_by_row(factor)
    return replace(coding, replays=replays), values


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
    return replace(coding, kinds=kinds, states=states), values


def _coding_of_partitions(
    factor: Factor, kinds: tuple[str, ...], inputs: list[pd.Series], columns: dict[str, pd.Series], context: Mapping
) -> Coding:
    """What works row by row needs a row of each level from each partition, or any row if it gives numbers."""

    def coding_of(own: list[pd.Series]) -> Coding:
        return _learnt(factor, kinds, own, columns, context)[0]

    def one_of_each(own: list[pd.Series]) -> Array:
        result = _result(factor, own, [], context)
        if not _is_categorical(result, factor.label):
            return np.arange(min(len(own[0]), _WITNESSES))
        return np.unique(_labels(result, factor.label, len(own[0])).codes, return_index=True)[1]

    if factor.code is not None and learns_from_rows(factor, context):
        return from_whole_columns(coding_of, inputs)
    return from_witnesses(coding_of, inputs, one_of_each)


def _values_by_row(coding: Coding, inputs: list[pd.Series], context: Mapping) -> Array:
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
            f"{label!r} gives dates or durations, where numbers are needed. Write (end - start).dt.days, say."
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
    whole = [columns[name] for name, own in pairs if own is result.data and name in columns]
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
