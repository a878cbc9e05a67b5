"""Two more clocks: the phase within a cycle, and the time since a subject's own event."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array

NEVER = -1e100  # the time since an event that does not happen
# Calendar months and years differ in length by less than this part of one.
SLACK = 0.1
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
    """The clock of the column ``start``. Visits are typically a ``gap`` apart.

    It ``is_calendar`` if all keep to that gap, but only roughly, as the dates of months and years do.
    """

    start: str
    gap: float
    is_calendar: bool

    def since(self, times: Array, starts: Array) -> Array:
        """A start that is NaN or infinite is never."""
        return np.where(np.isfinite(starts), self.rounded(times - np.where(np.isfinite(starts), starts, 0)), NEVER)

    def rounded(self, since: Array) -> Array:
        """So that three months are one time, whichever three they are."""
        gaps = since / self.gap
        # A visit just before the event stays before it.
        is_whole = self.is_calendar & (np.abs(gaps - np.round(gaps)) < SLACK) & (np.round(gaps) != 0)
        return self.gap * np.where(is_whole, np.round(gaps), np.round(gaps / _FINEST) * _FINEST) + 0.0

    def lead(self, since: Array) -> Array:
        """1 at the last visit before the event, 2 at the one before that, and 0 from the event on."""
        return np.where(since < 0, np.maximum(np.ceil(-since / self.gap - SLACK), 1), 0)
