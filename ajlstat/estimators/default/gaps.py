"""The places where a jump may stand."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.design.study import Study

_MIN_ROWS_BESIDE = 3
FULL_GRID, _COARSE_GRID = 60, 32
# The search's Gram matrix is quadratic in its grid. With many rows, the scan finds the places instead.
_MANY_ROWS, _SPARSE_GRID = 30_000, 8


class Gaps:
    """Gap g lies between the distinct times g − 1 and g. A break in it stands midway, or where the user put one."""

    def __init__(self, study: Study) -> None:
        self.times = study.distinct_times
        self.rows_before = np.append(0, np.cumsum(np.bincount(study.time_index)))
        self.open = np.flatnonzero(np.minimum(self.rows_before, study.n_rows - self.rows_before) >= _MIN_ROWS_BESIDE)
        # Times one rounding error apart have no midpoint between them.
        self.places = np.append(
            np.nan, np.maximum((self.times[:-1] + self.times[1:]) / 2, np.nextafter(self.times[:-1], np.inf))
        )
        for time in {time for term in study.terms for time in term.options.breaks or ()}:
            if 0 < (gap := self.gap_of(Break(time))) < len(self.times):
                self.places[gap] = time

    def gap_of(self, at: Break) -> int:
        return int(np.searchsorted(self.times, at.time))

    def jump_in(self, gap: int) -> Break:
        return Break(float(self.places[gap]))

    @property
    def grid_is_full(self) -> bool:
        return len(self.open) <= FULL_GRID

    def spread(self, count: int) -> Array:
        """All open gaps, or ``count`` of them with about equally many rows between."""
        if len(self.open) <= count:
            return self.open
        marks = np.linspace(0, self.rows_before[-1], count + 2)[1:-1]
        return np.unique(self.open[np.minimum(np.searchsorted(self.rows_before[self.open], marks), len(self.open) - 1)])

    def grid(self) -> list[Break]:
        """The breaks that the shape search always tries."""
        count = _COARSE_GRID if self.rows_before[-1] < _MANY_ROWS else _SPARSE_GRID
        gaps = self.open if self.grid_is_full else self.spread(count)
        return [self.jump_in(gap) for gap in gaps.tolist()]

    def apart(self, wanted: list[Break]) -> list[Break]:
        """The wanted breaks and then the grid's, less any within a few rows of an earlier one.

        Two steps so close would fit the rows between them exactly, and hide where a jump belongs.
        """
        kept: dict[Break, int] = {}
        for jump in [*wanted, *self.grid()]:
            rows = self.rows_before[self.gap_of(jump)]
            if self.grid_is_full or all(abs(rows - other) >= _MIN_ROWS_BESIDE for other in kept.values()):
                kept[jump] = rows
        return list(kept)
