"""Two more clocks: the phase within a cycle, and the time since a subject's own event."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array

NEVER = -1e100  # the time since an event that does not happen
# Calendar months and years differ in length by less than this part of one.
SLACK = 0.15
_FINEST = 2.0**-30  # of a gap; less is rounding error


class Cycle(NamedTuple):
    """The cosine and the sine of each of the first so many ``harmonics`` of a ``period``."""

    period: float
    harmonics: int


def harmonic_numbers(cycles: Sequence[Cycle]) -> Array:
    """Of each function of these cycles."""
    return np.array([k for cycle in cycles for k in range(1, cycle.harmonics + 1)], dtype=int).repeat(2)


def frequencies(cycles: Sequence[Cycle]) -> Array:
    """Of each function, in radians."""
    return 2 * np.pi * harmonic_numbers(cycles) / [cycle.period for cycle in cycles for _ in range(2 * cycle.harmonics)]


def fourier_functions(cycles: Sequence[Cycle], times: Array, derivative: int = 0) -> Array:
    """Times × functions. The derivative −1 is the integral."""
    rates = frequencies(cycles)
    quarter_turns = derivative - np.arange(len(rates)) % 2
    return rates**derivative * np.cos(times[:, None] * rates + np.pi / 2 * quarter_turns)


class Event(NamedTuple):
    """The clock of the column ``start``, on which visits are typically a ``gap`` apart.

    If the visits come an ``offset`` and whole gaps after their events, give or take the ``slack`` of a calendar, they
    count as exactly so. Both are in gaps. Before an event, a visit counts as so many gaps before it as its lead is:
    by its place in the ``schedule``, if the subjects share one.
    """

    start: str
    gap: float
    offset: float = 0.0
    slack: float = 0.0
    schedule: tuple[float, ...] = ()

    def since(self, times: Array, starts: Array) -> Array:
        """A start that is NaN or infinite is never."""
        happens = np.isfinite(starts)
        starts = np.where(happens, starts, 0)
        gaps = _without_rounding_error((times - starts) / self.gap)
        leads = np.ceil(self.offset - gaps - self.slack - _FINEST)
        if self.schedule:
            leads = np.ceil(self._place(starts)) - np.floor(self._place(times))
        return np.where(
            happens, np.where(gaps < 0, -self.gap * np.maximum(leads, 1), self.rounded(times - starts)), NEVER
        )

    def _place(self, times: Array) -> Array:
        """In the schedule, which goes on by gaps past its ends."""
        beyond = (times - np.clip(times, self.schedule[0], self.schedule[-1])) / self.gap
        beyond = np.where(np.abs(beyond - np.round(beyond)) < self.slack, np.round(beyond), beyond)
        return _without_rounding_error(np.interp(times, self.schedule, np.arange(len(self.schedule))) + beyond)

    def rounded(self, since: Array) -> Array:
        """From the event on, so that three months are one time, whichever three they are."""
        gaps = _without_rounding_error(since / self.gap)
        whole = self.offset + np.maximum(np.round(gaps - self.offset), 0)
        return self.gap * np.where(np.abs(gaps - whole) <= self.slack + _FINEST, whole, gaps) + 0.0

    def lead(self, since: Array) -> Array:
        """1 at the last visit before the event, 2 at the one before that, and 0 from the event on."""
        return np.where(since < 0, np.maximum(np.ceil(-since / self.gap - SLACK), 1), 0)


def _without_rounding_error(gaps: Array) -> Array:
    return np.round(gaps / _FINEST) * _FINEST
