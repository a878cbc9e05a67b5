"""Reading one column, of any dtype, as numbers or as labels. Every table passes through here."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import DataError, listing
from ajlstat.formula.syntax import as_written
from ajlstat.language import as_factor, spelt

_BLANK = {"", "."}
# Among numbers and times only: as a label, "NA" may be a real one.
NO_VALUE = _BLANK | {"na", "n/a", "nan", "null", "none", "<na>", "#n/a"}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
_NUMBER_LIKE = re.compile(r"[<>≤≥=~(+\-−$€£\s']*[.,]?\d[\d.,'\s]*(e[+-]?\d+)?[\s%)*€$£-]*")
_WITH_UNIT = re.compile(r"[<>+-]?\d[\d.,]*\s*[^\d\s][^\d]*")
_DATE_LIKE = re.compile(r"\d{1,4}[-/.]\w{1,9}[-/.]\d{2,4}([ t].*)?")
_PADDED = re.compile(r"0\d+")
_FEW_CODES, _FEW_CATEGORIES = 10, 50


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "fiub"


def holds_booleans(column: pd.Series) -> bool:
    """As a dtype, as objects with gaps between, or as the text that a file gives."""
    if holds_numbers(column):
        return column.dtype.kind == "b"
    return {str(value).strip().casefold() for value in column.dropna().unique()} - NO_VALUE <= {"true", "false"}


def is_single_precision(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4


def holds_times(column: pd.Series) -> bool:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if holds_numbers(column):
        return False
    first = column.dropna().head(1).tolist()
    return bool(first) and isinstance(first[0], datetime.date | datetime.timedelta | np.datetime64)


def factorized(column: pd.Series, name: str) -> tuple[Array, Any]:
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"The column {name!r} holds lists or other containers. Give one value a cell.") from None


def distinct(column: pd.Series, name: str) -> tuple[Array, list[Any]]:
    """Codes (-1 where missing or blank) and the distinct values as plain Python objects."""
    codes, found = factorized(column, name)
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
        value = int(value) if value.is_finite() and value == value.to_integral_value() else float(value)
    return None if isinstance(value, float) and np.isnan(value) else value


def _number(value: Any) -> float | None:
    """The value as a number, NaN for a marker of a missing one, or None if it is neither."""
    if isinstance(value, int | float):
        return float(str(value)) if isinstance(value, int) and abs(value) > 1e300 else float(value)
    text = value.strip().casefold().replace("−", "-") if isinstance(value, str) else "?"
    if text in NO_VALUE:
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
    if unread := [code for code, number in enumerate(numbers) if number is None]:
        texts = [values[code] for code in unread]
        raise DataError(
            f"The column {name!r} should hold numbers, but has {listing(texts, 3)} "
            f"(first at index {listing(column.index[codes == unread[0]][:1])}). {_remedy(map(str, texts))}"
        )
    if any(isinstance(value, str) for value in values):
        notes.append(f"The column {name!r} is text, and was read as numbers; blanks, '.' and 'NA' are missing.")
    return np.array([*numbers, np.nan])[codes]


def _remedy(texts: Iterable[str]) -> str:
    joined = "|".join(texts)
    remedy = "Correct these or set them to missing."
    if re.search(r"\d[,'\s]\d|\d\.\d+\.\d", joined):
        remedy += f" For commas, read the file with {spelt('decimal= or thousands=', 'dec =')}."
    if re.search(r"[<>≤≥]", joined):
        remedy += " For a bound such as '<0.1', choose a number."
    return remedy


def holds_words(column: pd.Series, name: str) -> bool:
    """Whether most of a column is labels, and not numbers with some slips among them."""
    if holds_numbers(column) or holds_times(column):
        return False
    codes, values = distinct(column, name)
    texts = [str(value).strip().casefold() for value in values]
    is_amount = np.array([bool(_NUMBER_LIKE.fullmatch(text) or _WITH_UNIT.fullmatch(text)) for text in texts], bool)
    is_word = np.array([_number(value) is None for value in values], bool) & ~is_amount
    is_known = np.array([text not in NO_VALUE for text in texts], bool)
    return bool(2 * is_word[codes[codes >= 0]].sum() > is_known[codes[codes >= 0]].sum())


def read_labels(column: pd.Series, name: str) -> pd.Categorical:
    """Levels in use, in the column's own order if it has one and else sorted."""
    codes, values = distinct(column, name)
    if values and all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        # A gap turns a column of integers into floats, which must not rename its levels.
        values = [int(value) for value in values] if all(value % 1 == 0 for value in values) else values
        keys = values
    elif all(isinstance(value, bool) for value in values):
        keys = values
    else:
        keys = values = [str(value) if isinstance(value, bool) else level_key(value) for value in values]
    if isinstance(column.dtype, pd.CategoricalDtype):
        rank = np.zeros(len(values) + 1, dtype=int)
        rank[codes] = column.cat.codes.to_numpy()
        keys = rank[:-1].tolist()
    levels = list(dict.fromkeys(values[i] for i in sorted(range(len(values)), key=keys.__getitem__)))
    position = {level: number for number, level in enumerate(levels)}
    recoded = np.array([*(position[value] for value in values), -1])[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(levels, dtype=object))


def lookalikes(levels: Iterable[Any]) -> list[str]:
    """The levels that differ from another only by case or outer spaces, or by characters that print alike."""
    alike = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            alike[_as_printed(level)].append(level)
    return [level for group in alike.values() if len(group) > 1 for level in group]


def likeness(twins: list[str]) -> str:
    """In what these `lookalikes` differ."""
    is_plain = len({text.strip().casefold() for text in twins}) == len(set(map(_as_printed, twins)))
    return ("" if is_plain else "have characters that print alike, or ") + "differ only by case or outer spaces"


def _as_printed(text: str) -> str:
    if not text.isascii():
        kinds = ((character, unicodedata.category(character)) for character in unicodedata.normalize("NFKC", text))
        text = "".join("-" if kind == "Pd" else character for character, kind in kinds if kind != "Cf")
    return " ".join(text.replace("\u2019", "'").replace("−", "-").split()).casefold()


def read_levels(column: pd.Series, name: str, notes: list[str]) -> pd.Categorical:
    """A factor's labels, with a note on whatever in them may be a slip."""
    labels = read_labels(column, name)
    if twins := lookalikes(labels.categories):
        notes.append(
            f"The column {name!r} has values that {likeness(twins)}: {listing(twins, 6)}. "
            "They are kept apart; merge them if they mean the same."
        )
    if labels.isna().sum() > column.isna().sum():
        notes.append(f"Blanks and '.' in the column {name!r} were read as missing.")
    if markers := [level for level in labels.categories if str(level).strip().casefold() in NO_VALUE - {"none"}]:
        notes.append(
            f"In the column {name!r}, {listing(markers)} is kept as a level. Set it to missing if it is not one."
        )
    return labels


def read_covariate(column: pd.Series, name: str, notes: list[str]) -> Array | pd.Categorical:
    """Numbers or labels, whichever the column plainly is. A doubtful one is refused."""
    if holds_numbers(column) or holds_times(column):
        return read_numbers(column, name, notes)
    codes, values = distinct(column, name)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical and len(values) <= _FEW_CATEGORIES:
        return read_levels(column, name, notes)
    numbers = [number for number in map(_number, values) if number is not None]
    texts = sorted(value.strip().casefold() for value in values if isinstance(value, str))
    factor = as_factor(as_written(name))
    if len(numbers) == len(values):
        # A blank or an "NA" explains why a column of amounts became text.
        has_markers = (codes < 0).sum() > column.isna().sum()
        few_whole = 2 < len(texts) <= _FEW_CODES and all(number % 1 == 0 for number in numbers) and not has_markers
        if few_whole or is_categorical or any(map(_PADDED.fullmatch, texts)):
            raise DataError(
                f"The column {name!r} holds numbers as labels ({listing(texts or values, 3)}), which may be "
                f"amounts or codes. Write {factor} for a factor, or convert it to numbers."
            )
        return read_numbers(column, name, notes)
    if sum(bool(_DATE_LIKE.fullmatch(text)) for text in texts) > len(values) / 2:
        raise DataError(
            f"The column {name!r} holds what look like dates ({listing(texts[:2])}). Leave it out, as in "
            f"tv(. - {as_written(name)}), convert it to numbers, or write {factor} for a factor."
        )
    is_many = len(values) > _FEW_CODES
    alike = sum(bool(_NUMBER_LIKE.fullmatch(text) or (is_many and _WITH_UNIT.fullmatch(text))) for text in texts)
    if len(texts) - alike < len(values) / 2 and (is_many or numbers or any("," in text for text in texts)):
        try:
            return read_numbers(column, name, notes)
        except DataError as error:
            raise DataError(f"{error} If it is a factor, write {factor}.") from None
    return read_levels(column, name, notes)


def level_key(value: Any) -> Any:
    """What a label is matched by across tables, so that 1, 1.0 and "1" meet but "01" stays apart."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(int(value) if isinstance(value, bool) else value)
