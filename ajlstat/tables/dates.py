"""Dates and durations that arrive as text or as objects. Text is read only where it can mean nothing else."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.errors import DataError, listing
from ajlstat.language import spelt

# What pandas does not read, or misreads: 2020m3 (Stata), 2020Mar04, a colon before the clock (SAS), and UTC+3.
_RESPELLINGS = {
    r"^(\d{4})m(?=\d\d?$)": r"\1-",
    r"^(\d{4})([a-z]{3,})": r"\1 \2 ",
    r"^([^:]*(\d{4}|([-/.]|[a-z]{3} +)\d\d?)):(?=\d\d?:)": r"\1 ",
    r"(utc|gmt)(?=[+-])": "",
}
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- ](\d{4})", re.IGNORECASE)
_FULL_YEAR, _NUMBER = re.compile(r"(?<!\d)\d{4}(?!\d)"), re.compile(r"\d+([., ]\d+)?")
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


def _stamp(value: Any) -> pd.Timestamp | None:
    """pandas reads any text that it can. It is believed if the year is written in full, and the month is plain."""
    if not isinstance(value, str):
        return pd.Timestamp(value) if is_like_a_date(value) else None
    if quarter := _QUARTER.fullmatch(value):
        return pd.Period(f"{quarter[1] or quarter[4]}Q{quarter[2] or quarter[3]}").start_time
    for pattern, spelling in _RESPELLINGS.items():
        value = re.sub(pattern, spelling, value, flags=re.IGNORECASE)
    is_due = _FULL_YEAR.search(value) and not _NUMBER.fullmatch(value)
    if not is_due or pd.isna(stamp := pd.to_datetime(value, errors="coerce", format="mixed")):
        return None
    numbers, text = [int(number) for number in re.findall(r"\d+", value)], value.casefold()
    is_named = stamp.month_name()[:3].casefold() in text
    return stamp if stamp.year in numbers and (is_named or numbers[:2] == [stamp.year, stamp.month]) else None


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
        f"{spelt('pd.to_datetime(..., format=...)', 'as.Date(..., format = ...)')}."
    )
