"""The time column's own units, to and from the numeric axis that the model works on."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import DataError, listing
from ajlstat.language import keyword, spelt
from ajlstat.tables.columns import NO_VALUE, distinct, holds_numbers, is_single_precision, read_numbers
from ajlstat.tables.dates import is_duration, is_like_a_date, read_dates, unclear_dates
from ajlstat.tables.rounding import merged
from ajlstat.tables.visits import learn_visits, times_of, unordered_labels

_MICROSECONDS_A_DAY = 86_400e6
_NOUNS = {"number": "numbers", "date": "dates", "duration": "durations"}


@dataclass(frozen=True)
class TimeScale:
    """Numbers stay as they are. Dates become days since ``origin`` (microseconds since 1970, UTC if zoned),
    and durations days. Where visits were named, ``labels`` has the number that each stands for. Numbers
    that are ``in_days`` may also be typed as durations."""

    name: str
    kind: Literal["number", "date", "duration"]
    origin: int = 0
    zone: str | None = None
    labels: dict[str, float] = field(default_factory=dict)
    in_days: bool = False

    @staticmethod
    def learn(column: pd.Series, name: str, notes: list[str], repeats: Array | None = None) -> tuple[TimeScale, Array]:
        """The scale of a time column, and the column on it. Each value may stand for so many rows."""
        times = _read(column, name, notes, repeats=repeats)
        if isinstance(times, _Labels):
            if not (labels := learn_visits(column, times.labels, name, notes)):
                raise times.error(name)
            scale = TimeScale(name, "number", labels=labels)
        elif isinstance(times, pd.DatetimeIndex):
            origin = int(times.dropna().as_unit("us").asi8.min()) if times.notna().any() else 0
            scale = TimeScale(name, "date", origin, _zone_name(times))
        elif isinstance(times, pd.TimedeltaIndex):
            scale = TimeScale(name, "duration")
        else:
            _refuse_packed_dates(times, name)
            scale = TimeScale(name, "number")
        return scale, merged(scale._on_axis(times), name, notes, repeats)

    def since(self, start: str) -> TimeScale:
        """That of the time since an event."""
        in_days = self.kind != "number"
        return TimeScale(f"{'days' if in_days else self.name} since {start}", "number", in_days=in_days)

    @property
    def midnight(self) -> float | None:
        """Where the first date begins on the axis."""
        if self.kind != "date":
            return None
        first = self.from_axis(np.zeros(1))[0].tz_localize(None)
        return float((first.normalize() - first) / pd.Timedelta(days=1))

    def column_to_axis(self, column: pd.Series, name: str | None = None) -> Array:
        """New data's time column on the axis, or one of another ``name`` that holds times."""
        name = name or self.name
        if column.isna().all():
            return np.full(len(column), np.nan)
        return merged(self._on_axis(_read(column, name, [], self.labels), f"The column {name!r}"), name, [])

    def to_axis(self, values: Any, what: str) -> Array:
        """Times typed by the user on the axis. A date with no zone is taken to be in the column's."""
        column = pd.Series(list(values) if np.iterable(values) and not isinstance(values, str) else [values])
        if column.empty:
            return np.empty(0)
        times = _read(column, what, [], self.labels)
        if isinstance(times, pd.DatetimeIndex) and times.tz is None and self.zone:
            times = times.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
        axis = self._on_axis(times, what)
        if not np.isfinite(axis).all():
            raise DataError(f"{what} has a missing or infinite time. Remove it.")
        return axis

    def from_axis(self, axis: Array) -> Any:
        """Positions on the axis in the time column's own units."""
        axis = np.asarray(axis, dtype=float)
        if self.kind == "number":
            return axis
        ticks = np.round(np.nan_to_num(axis) * _MICROSECONDS_A_DAY).astype(np.int64) + self.origin
        ticks[np.isnan(axis)] = np.iinfo(np.int64).min
        if self.kind == "duration":
            return pd.TimedeltaIndex(ticks.view("m8[us]"))
        dates = pd.DatetimeIndex(ticks.view("M8[us]"))
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone else dates

    def format(self, position: float, digits: int = 6) -> str:
        """One position as short text."""
        if np.isnan(position):
            return ""
        if self.kind != "date":
            whole = len(str(int(abs(position))))
            text = f"{position:.{max(digits, min(whole + 1, 16))}g}"
            return text + " days" if self.kind == "duration" else text
        stamp = self.from_axis(np.array([position]))[0]
        return stamp.strftime("%Y-%m-%d %H:%M:%S").removesuffix(":00").removesuffix(" 00:00")

    def _on_axis(self, times: Any, what: str | None = None) -> Array:
        if isinstance(times, _Labels):
            if not self.labels:
                raise times.error(what or self.name, is_new=True)
            return np.array([*times_of(times.labels, self.labels, what or f"The column {self.name!r}"), np.nan])[
                times.codes
            ]
        kind = {pd.DatetimeIndex: "date", pd.TimedeltaIndex: "duration"}.get(type(times), "number")
        what = what or f"The column {self.name!r}"
        if kind != self.kind and not (self.in_days and kind == "duration"):
            raise DataError(
                f"{what} holds {_NOUNS[kind]}, but the model's time {self.name!r} is in {_NOUNS[self.kind]}. "
                "Convert it."
            )
        if kind == "number":
            return times
        if kind == "date" and (times.tz is None) != (self.zone is None):
            raise DataError(
                f"{what} has {'a' if times.tz else 'no'} time zone, unlike the fitted {self.name!r}. "
                f"Use {spelt('tz_localize', 'as.POSIXct() or as.Date()')} to make them agree."
            )
        ticks = np.where(times.isna(), self.origin, times.as_unit("us").asi8) - self.origin
        return np.where(times.isna(), np.nan, ticks / _MICROSECONDS_A_DAY)


def _zone_name(times: pd.DatetimeIndex) -> str | None:
    """A name that restores the zone, or UTC for a changing zone that has none."""
    if times.tz is None:
        return None
    # dateutil names a zone by its file.
    name = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(times.tz))
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        offset = times.tz.utcoffset(None)
        return "UTC" if offset is None else str(datetime.timezone(offset))
    return name


class _Labels(NamedTuple):
    """Times as text that is neither numbers nor dates. ``codes`` are −1 where missing."""

    labels: list[str]
    codes: Array

    def error(self, name: str, *, is_new: bool = False) -> DataError:
        if any(map(is_like_a_date, self.labels)):
            return unclear_dates(self.labels, name)
        if is_new:
            return DataError(
                f"{name!r} has {listing(self.labels, 3)}, but the model's times have no labels. Convert it."
            )
        return unordered_labels(self.labels, name)


def _read(
    column: pd.Series, name: str, notes: list[str], known: Collection[str] = (), repeats: Array | None = None
) -> Any:
    """An array of numbers, a DatetimeIndex, a TimedeltaIndex or `_Labels`, as it is if it has any of the ``known``."""
    if holds_numbers(column):
        numbers = read_numbers(column, name, notes)
        return _as_typed(merged(numbers, name, notes, repeats)) if is_single_precision(column) else numbers
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind in "mM":
        return pd.Index(column)
    codes, values = distinct(column, name)
    values = [value.strip() if isinstance(value, str) else value for value in values]
    values = [None if isinstance(value, str) and value.casefold() in NO_VALUE else value for value in values]
    present = [value for value in values if value is not None]
    is_present = np.array([value is not None for value in values] + [False])
    labels = _Labels(list(map(str, present)), np.where(is_present, np.cumsum(is_present) - 1, -1)[codes])
    if not set(labels.labels).isdisjoint(known):
        return labels
    try:
        if present and all(map(is_duration, present)):
            return pd.to_timedelta([*values, None]).as_unit("us")[codes]
        if present and (dates := read_dates([*values, None], name)) is not None:
            return dates[codes]
    except DataError:
        raise
    except (ValueError, OverflowError) as error:
        raise DataError(f"The time {name!r} has a value out of range ({error}). Correct it.") from None
    try:
        return read_numbers(column, name, notes)
    except DataError:
        is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
        # Numbers with a few slips among them, or with decimal commas, keep that error.
        n_worded = sum(any(map(str.isalpha, label)) for label in labels.labels)
        if is_ordered or 2 * n_worded > len(present) or any(map(is_like_a_date, present)):
            return labels
        raise


def _as_typed(numbers: Array) -> Array:
    """Single-precision times as the decimals that they stand for, so that a visit at 0.7 is not before 0.7."""
    found, position = np.unique(numbers.astype(np.float32), return_inverse=True)
    return found.astype(str).astype(float)[position]


def _refuse_packed_dates(numbers: Array, name: str) -> None:
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) and numbers.min() > 19_000_000 and numbers.max() < 21_000_000 and not (numbers % 1).any():
        texts = np.unique(numbers).astype(int).astype(str)
        if pd.to_datetime(texts, format="%Y%m%d", errors="coerce").notna().all():
            parse = spelt("pd.to_datetime(...", "as.Date(as.character(...)")
            raise DataError(
                f"The time {name!r} looks like dates written as numbers ({texts[0]}), whose differences are not "
                f"days. Convert it with {parse}, {keyword('format', '%Y%m%d')}), or subtract its minimum if it is not."
            )
