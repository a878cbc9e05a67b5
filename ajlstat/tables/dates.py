"""Dates and durations that arrive as text or as objects. Text is read only where it can mean nothing else."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.errors import DataError, listing

# Not from the calendar module, whose names follow the locale.
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NAME, _YEAR, _DAY, _GAP = (
    r"(?P<name>[a-z]{3,9})\.?",
    r"(?P<year>\d{4})",
    r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    r"[-/., ]*",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_ZONE = r"\s?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:(?:T|:|,? )(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?:{_ZONE})?))?"
_FORMS = [
    re.compile(_WEEKDAY + form, re.IGNORECASE)
    for form in (
        _YEAR + r"(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)" + _DAY + _CLOCK,
        _GAP.join([_DAY, _NAME, _YEAR]) + _CLOCK,
        _NAME + _GAP + _DAY + r"[-/., ]+" + _YEAR + _CLOCK,
        _GAP.join([_YEAR, _NAME, _DAY]) + _CLOCK,
        _NAME + _GAP + _YEAR,
        _YEAR + _GAP + _NAME,
        _YEAR + r"[-/m](?P<month>\d\d?)",
        _YEAR + r"[- ]?q(?P<quarter>[1-4])",
        r"q(?P<quarter>[1-4])[- ]" + _YEAR,
    )
]
_SEASON = re.compile(r"\d\d(\d\d)[-/](\d\d)")
_OTHER_DATE = re.compile(r".*(\d[-/.:]\w+[-/.:]\d|\d[-/:]\d|[a-z]{3}.*\d{4}|\d{1,2}[ -]?[a-z]{3}[ -]?\d).*", re.I)
_DURATION = re.compile(r"-?\d+ days?( \+?\d\d:\d\d:\d\d(\.\d+)?)?|\d+:\d\d:\d\d(\.\d+)?")


def is_duration(value: Any) -> bool:
    if isinstance(value, str):
        return _DURATION.fullmatch(value) is not None
    return isinstance(value, datetime.timedelta | np.timedelta64)


def is_like_a_date(value: Any) -> bool:
    if isinstance(value, str):
        return _OTHER_DATE.fullmatch(value) is not None
    return isinstance(value, datetime.date | np.datetime64)


def _in_iso_order(text: str) -> str | None:
    """A date whose year comes first or whose month is named, year first. A month or quarter starts on its first day."""
    for form in _FORMS:
        if match := form.fullmatch(text):
            parts = match.groupdict()
            named = [
                number for number, name in enumerate(_MONTHS, 1) if name.startswith(parts.get("name", "?").lower())
            ]
            month = (
                int(parts.get("month") or 3 * int(parts.get("quarter", 0)) - 2) if "name" not in parts else sum(named)
            )
            if 1 <= month <= len(_MONTHS):
                return f"{parts['year']}-{month:02}-{int(parts.get('day', 1)):02} {parts.get('clock') or ''}".strip()
    return None


def _stamp(value: Any) -> pd.Timestamp | None:
    value = _in_iso_order(value) if isinstance(value, str) else value if is_like_a_date(value) else None
    try:
        return None if value is None else pd.Timestamp(value)
    except ValueError:
        return None


def read_dates(values: list[Any], name: str) -> pd.DatetimeIndex | None:
    """The values as dates, or None if any is not clearly one. None among them is missing."""
    stamps: list[Any] = []
    for value in values:
        stamps.append(pd.NaT if value is None else _stamp(value))
        if stamps[-1] is None:
            return None
    # 2001-02, 2002-03 and so on are school years or seasons.
    seasons = [_SEASON.fullmatch(str(value)) for value in values if value is not None]
    if len(seasons) > 1 and all(match and int(match[2]) == int(match[1]) + 1 for match in seasons):
        return None
    zones = {str(stamp.tz) for stamp in stamps if stamp is not pd.NaT}
    if "None" in zones and len(zones) > 1:
        raise DataError(f"The time {name!r} mixes values with and without a time zone. Give all or none one.")
    return pd.to_datetime(stamps, utc=len(zones) > 1)


def unclear_dates(values: list[Any], name: str) -> DataError:
    unclear = [value for value in values if _stamp(value) is None] or values
    return DataError(
        f"The time {name!r} has text that is not a valid ISO date (2020-03-14), nor another with its year first or "
        f"its month named: {listing(unclear, 3)}. The order of day and month is never guessed: convert it first, with "
        "pd.to_datetime(..., format=...)."
    )
