"""The times of a fit on one clock: reading those that the user asks for, and choosing and writing some."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import SLACK, Event
from ajlstat.basis.functions import Basis
from ajlstat.errors import DataError
from ajlstat.tables.rounding import snapped
from ajlstat.tables.timescale import TimeScale

_DEFAULT_TIMES, _FINE_TIMES, _BREAK_SLACK = 101, 30, 2e-10
_MOST_HOURLY_DAYS = 10  # Over more days than these, a time of day is not worth showing.


@dataclass(frozen=True)
class Axis:
    """The ``bases`` are those of the terms on the clock. A factor may have a level for each of ``times_as_levels``."""

    scale: TimeScale
    bases: tuple[Basis, ...]
    times_as_levels: Sequence[float] = ()

    @property
    def event(self) -> Event | None:
        return self.bases[0].event

    @property
    def ends(self) -> tuple[float, float]:
        return self.bases[0].lower, self.bases[0].upper

    def distinct_texts(self, times: Array) -> list[str]:
        """The times as short text, with as many digits as it takes to tell them apart."""
        for digits in (4, 7, 11, 17):
            texts = [self.scale.format(time, digits) for time in times]
            if len(set(texts)) == len(texts):
                return texts
        return [f"{text} ({number + 1})" for number, text in enumerate(texts)]

    def outside(self, times: Array) -> Array:
        """Those at which the curves are not known. Before an event they are, and a cycle alone always is."""
        lower, upper = self.ends
        if self.event is not None:
            return times[times > upper + SLACK * self.event.gap]
        if all(basis.is_periodic for basis in self.bases) and any(basis.cycles for basis in self.bases):
            return times[np.isinf(times)]
        return times[np.abs(times - times.clip(lower, upper)) > 1e-9 * (upper - lower)]

    def check_range(self, times: Array, what: str, remedy: str) -> None:
        if len(outside := self.outside(times)):
            text, (lower, upper) = self.scale.format, self.ends
            shown = ", ".join(text(time) if np.isfinite(time) else "inf" for time in np.unique(outside)[:3])
            since = "" if self.event is None else f" since {self.event.start!r}"
            raise DataError(
                f"{what} has times{since} outside the fitted range, {text(lower)} to {text(upper)}: {shown}. {remedy}"
            )

    def at_breaks(self, times: Array) -> Array:
        """The times, with those that miss a break by rounding error moved onto it."""
        breaks = np.concatenate([basis.break_times for basis in self.bases])
        # Less than the fit allowed for, since a break that was searched for can lie between two close times.
        return snapped(times, breaks, _BREAK_SLACK * np.ptp(self.ends))

    def times(self, asked: Any, what: str) -> Array:
        times = self.at_breaks(self.scale.to_axis(asked, what))
        self.check_range(times, what, "The curves are known only within it.")
        return times

    @property
    def _lead_times(self) -> Array:
        return max((basis.lead_times for basis in self.bases), key=len)

    @property
    def visit_times(self) -> Array | None:
        """If the model has a value for each visit, and none between them."""
        by_visit = (np.append(self._lead_times, basis.centers) for basis in self.bases if basis.kind == "visits")
        return next(by_visit, np.array(self.times_as_levels) if self.times_as_levels else None)

    def default_times(self) -> Array:
        """An even grid and any leads, or the visit times if the model has a value for each."""
        if (visits := self.visit_times) is not None:
            return visits
        return np.unique([*self._lead_times, *np.linspace(*self.ends, _DEFAULT_TIMES)])

    def fine_times(self) -> Array:
        """Some tens or hundreds of round times over the range, or the visits if the curves have a corner at each."""
        if (visits := self.visit_times) is not None:
            return visits[len(self._lead_times) :]
        if shocks := max((basis.shocks for basis in self.bases), key=len):
            return np.array(shocks)
        lower, upper = self.ends
        step = 10.0 ** np.floor(np.log10((upper - lower or 1.0) / _FINE_TIMES))
        step = max(step, 1.0) if self.scale.kind == "date" and upper - lower > _MOST_HOURLY_DAYS else step
        grid = np.round(np.arange(np.ceil(lower / step), upper / step) * step, 12 - int(np.log10(step)))
        return np.unique([lower, *grid])

    def round_times(self, most: int) -> Array:
        """A few times that span the range: its ends, and round ones between. With a value for each visit, visits."""
        every = self.default_times()[len(self._lead_times) :]
        if self.visit_times is not None:
            return every[np.unique(np.linspace(0, len(every) - 1, most).round().astype(int))]
        span = every[-1] - every[0]
        steps = [unit * 10.0 ** np.floor(np.log10(span / most or 1.0)) for unit in (1, 2, 2.5, 5, 10, 20)]
        for step in steps:
            step = max(np.round(step), 1.0) if self.scale.kind == "date" and span > most else step
            inner = np.round(np.arange(np.ceil(every[0] / step), every[-1] / step) * step, 12 - int(np.log10(step)))
            inner = inner[(inner > every[0] + step / 2.5) & (inner < every[-1] - step / 2.5)] + 0.0
            if len(inner) + 2 <= most:
                break
        return np.unique([every[0], *inner, every[-1]])
