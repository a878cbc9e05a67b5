"""Reading one column, of any dtype, as numbers or as labels. Every table passes through here."""

from __future__ import annotations

import datetime
import re
from collections import defaultdict
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.design.study import Array
from ajlstat.errors import DataError, listing

_BLANK = {"", "."}
# Among numbers only: as a label, "NA" may be a real one.
_NO_NUMBER = _BLANK | {"na", "n/a", "nan", "null", "none", "<na>", "#n/a"}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
_NUMBER_LIKE = re.compile(r"[<>≤≥=~(+\-−$€£\s']*[.,]?\d[\d.,'\s]*(e[+-]?\d+)?[\s%)*€$£-]*")
_WITH_UNIT = re.compile(r"[<>+-]?\d[\d.,]*\s*[^\d\s][^\d]*")
_DATE_LIKE = re.compile(r"\d{1,4}[-/.]\w{1,9}[-/.]\d{2,4}([ t].*)?")
_FEW_CODES = 10


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "fiub"


def holds_times(column: pd.Series) -> bool:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if holds_numbers(column):
        return False
    first = column.dropna().head(1).tolist()
    return bool(first) and isinstance(first[0], datetime.date | datetime.timedelta | np.datetime64)


def distinct(column: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Codes (-1 where missing or blank) and the distinct values as plain Python objects."""
    try:
        codes, found = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"The column {name!r} holds lists or other containers. Give one value a cell.") from None
    values = [_plain(value) for value in found.tolist()]
    blank = np.array([value is None for value in values] + [True])
    kept = [value for value in values if value is not None]
    return np.where(blank[codes], -1, (np.cumsum(~blank) - 1)[codes]), kept


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if isinstance(value, str):
        return None if value.strip() in _BLANK else str(value)
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    if isinstance(value, Decimal):
        value = float(value)
    return None if isinstance(value, float) and np.isnan(value) else value


def _number(value: Any) -> float | None:
    """The value as a number, NaN for a marker of a missing one, or None if it is neither."""
    if isinstance(value, Real):
        return float(value)
    text = value.strip().casefold().replace("−", "-") if isinstance(value, str) else "?"
    if text in _NO_NUMBER:
        return np.nan
    if text in ("true", "false"):
        return float(text == "true")
    return float(text) if _NUMBER.fullmatch(text) else None


def read_numbers(column: pd.Series, name: str, notes: list[str]) -> Array:
    """Floats, NaN where missing. Text is converted only where it can mean nothing else."""
    if holds_numbers(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if holds_times(column):
        raise DataError(
            f"The column {name!r} holds dates or durations, where numbers are needed. "
            "Convert it (to days since entry, say), or leave it out."
        )
    codes, values = distinct(column, name)
    numbers = [_number(value) for value in values]
    unread = [value for value, number in zip(values, numbers, strict=True) if number is None]
    if unread:
        raise DataError(
            f"The column {name!r} should hold numbers, but has {listing(unread, 3)}. Correct these or set them "
            "to missing (for decimal commas, read the file with decimal=','; for a unit or a bound such as "
            "'<0.1', choose a number)."
        )
    if any(isinstance(value, str) for value in values):
        notes.append(f"The column {name!r} is text, and was read as numbers; blanks, '.' and 'NA' are missing.")
    return np.array([*numbers, np.nan])[codes]


def read_labels(column: pd.Series, name: str, notes: list[str]) -> pd.Categorical:
    """Levels in use, in the column's own order if it has one and else sorted."""
    codes, values = distinct(column, name)
    if values and all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        # A gap turns a column of integers into floats, which must not rename its levels.
        values = [int(value) for value in values] if all(value % 1 == 0 for value in values) else values
        keys = values
    elif all(isinstance(value, bool) for value in values):
        keys = values
    else:
        keys = values = [str(value) for value in values]
    if isinstance(column.dtype, pd.CategoricalDtype):
        rank = np.zeros(len(values) + 1, dtype=int)
        rank[codes] = column.cat.codes.to_numpy()
        keys = rank[:-1].tolist()
    levels = list(dict.fromkeys(values[i] for i in sorted(range(len(values)), key=keys.__getitem__)))
    position = {level: number for number, level in enumerate(levels)}
    _note_lookalikes(levels, name, notes)
    recoded = np.array([*(position[value] for value in values), -1])[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(levels, dtype=object))


def _note_lookalikes(levels: list[Any], name: str, notes: list[str]) -> None:
    alike = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            alike[level.strip().casefold()].append(level)
    twins = [level for group in alike.values() if len(group) > 1 for level in group]
    if twins:
        notes.append(
            f"The column {name!r} has values that differ only by case or outer spaces: {listing(twins, 6)}. "
            "They are kept apart; merge them if they mean the same."
        )


def read_covariate(column: pd.Series, name: str, notes: list[str]) -> Array | pd.Categorical:
    """Numbers or labels, whichever the column plainly is. A doubtful one is refused."""
    if holds_numbers(column) or holds_times(column):
        return read_numbers(column, name, notes)
    codes, values = distinct(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype) and len(values) <= 5 * _FEW_CODES:
        return read_labels(column, name, notes)
    numbers = [_number(value) for value in values]
    texts = [value.strip().casefold() for value in values if isinstance(value, str)]
    if all(number is not None for number in numbers):
        whole = all(number is not None and number % 1 == 0 for number in numbers)
        has_markers = (codes < 0).sum() > column.isna().sum()
        if whole and 2 < len(texts) <= _FEW_CODES and not has_markers:
            raise DataError(
                f"The column {name!r} holds whole numbers as text ({listing(sorted(texts), 3)}), which may be "
                f"amounts or codes. Write C({name}) for a factor, or convert it to numbers."
            )
        return read_numbers(column, name, notes)
    if texts and all(_DATE_LIKE.fullmatch(text) for text in texts):
        raise DataError(
            f"The column {name!r} holds dates ({listing(texts[:2])}), not a covariate. Leave it out, as in "
            f"tv(. - {name}), convert it to numbers, or write C({name}) for a factor."
        )
    alike = len(values) - len(texts) + sum(bool(_NUMBER_LIKE.fullmatch(text)) for text in texts)
    if len(values) > _FEW_CODES:
        alike += sum(bool(_WITH_UNIT.fullmatch(text)) for text in texts)
    some_plain = any(number is not None for number in numbers) or any("," in text for text in texts)
    if alike > len(values) / 2 and (some_plain or len(values) > _FEW_CODES):
        try:
            return read_numbers(column, name, notes)
        except DataError as error:
            raise DataError(f"{error} If it is a factor, write C({name}).") from None
    if (codes < 0).sum() > column.isna().sum():
        notes.append(f"Blanks and '.' in the column {name!r} were read as missing.")
    return read_labels(column, name, notes)


def level_key(value: Any) -> Any:
    """What a label is matched by across tables, so that 1, 1.0 and "1" meet but "01" stays apart."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(int(value) if isinstance(value, bool) else value)
