"""The places where a break may stand."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import BEND, JUMP, Break
from ajlstat.design.study import Study
from ajlstat.estimators.default.structure import MANY_ROWS

MIN_ROWS_BESIDE = 3
FULL_GRID, _COARSE_GRID = 60, 32
# The search's Gram matrix is quadratic in its grid. With many rows, the scan finds the places instead.
_SPARSE_GRID = 8
_ROWS_FOR_A_FIRST_SCAN = 6_000
# Places for a bend that cost nothing more, because the term's dictionary has a value for each visit.
_BEND_GRID = 200

# For each term that has had a scan, the places where a further break might pay.
Proposals = dict[int, list[Break]]


class Gaps:
    """Gap g lies between the distinct times g − 1 and g. A break in it stands midway, or where the user put one."""

    def __init__(self, study: Study) -> None:
        self.study, self.times = study, study.distinct_times
        self.rows_before = np.append(0, np.cumsum(study.time_counts))
        self.open = np.flatnonzero(np.minimum(self.rows_before, study.n_rows - self.rows_before) >= MIN_ROWS_BESIDE)
        # Times one rounding error apart have no midpoint between them.
        self.places = np.append(
            np.nan, np.maximum((self.times[:-1] + self.times[1:]) / 2, np.nextafter(self.times[:-1], np.inf))
        )
        self.known = {Break(time) for term in study.terms for time in term.options.breaks or ()}
        for at in self.known:
            if 0 < (gap := self.gap_of(at)) < len(self.times):
                self.places[gap] = at.time

    def gap_of(self, at: Break) -> int:
        return int(np.searchsorted(self.times, at.time))

    def jump_in(self, gap: int) -> Break:
        return Break(float(self.places[gap]))

    def placed(self, at: Break) -> Break:
        """A break that was found among fewer times, at the place that its gap has here."""
        return self.jump_in(self.gap_of(at)) if at.order == JUMP and at not in self.known else at

    @property
    def needs_a_first_scan(self) -> bool:
        """Whether the rows place a jump so sharply that wiggles would fit it better than any on the grid."""
        return not self.grid_is_full and self.rows_before[-1] > _ROWS_FOR_A_FIRST_SCAN

    @property
    def grid_is_full(self) -> bool:
        return len(self.open) <= FULL_GRID

    def spread(self, count: int) -> Array:
        """All open gaps, or ``count`` of them with about equally many rows between."""
        if len(self.open) <= count:
            return self.open
        marks = np.linspace(0, self.rows_before[-1], count + 2)[1:-1]
        return np.unique(self.open[np.minimum(np.searchsorted(self.rows_before[self.open], marks), len(self.open) - 1)])

    def grid(self) -> Array:
        """The gaps that are always tried."""
        count = _COARSE_GRID if self.rows_before[-1] < MANY_ROWS else _SPARSE_GRID
        return self.open if self.grid_is_full else self.spread(count)

    def allows(self, term: int, gaps: Array) -> Array:
        """Whether each has two times on either side. With one, a break would only be the start or end of a curve.

        A term that is all steps has no curve to take it for.
        """
        margin = 1 if self.study.terms[term].options.shape == "step" else 2
        return (gaps >= margin) & (gaps <= len(self.times) - margin)

    def bends_in(self, gaps: Array, count: int) -> tuple[Array, Array]:
        """Places within these gaps and at their far ends, about ``count`` to the whole range; and each one's gap."""
        widths = self.times[gaps] - self.times[gaps - 1]
        parts = np.ceil(count * widths / np.ptp(self.times) - 1e-6).clip(1).astype(int)
        which = np.repeat(np.arange(len(gaps)), parts)
        left = (np.cumsum(parts)[which] - 1 - np.arange(len(which))) / parts[which]
        return self.times[gaps[which]] - left * widths[which], which

    def candidates(
        self, term: int, order: int, standing: list[Break], proposals: Proposals, everywhere: bool
    ) -> list[Break]:
        """The standing breaks of all terms, the proposals, and then the grid's breaks or those of all gaps.

        Among many rows a term that has had a scan needs only its own proposals.
        """
        gaps, proposed = self.open if everywhere else self.grid(), [at for own in proposals.values() for at in own]
        if self.rows_before[-1] >= MANY_ROWS and term in proposals and not (everywhere or self.grid_is_full):
            gaps, proposed = gaps[:0], proposals[term]
        wanted = [each for each in (*standing, *proposed) if each.order == order]
        if order == BEND:
            places = self.bends_in(gaps, _BEND_GRID if everywhere else 0)[0]
            # Two bends that have shared out one between them can only be replaced from a place between.
            times = np.unique([each.time for each in wanted])
            found = [Break(time, BEND) for time in (*times, *(times[1:] + times[:-1]) / 2, *places)]
        else:
            found = self._apart(
                [*(self.jump_in(self.gap_of(each)) for each in wanted), *map(self.jump_in, gaps.tolist())], everywhere
            )
        is_allowed = self.allows(term, np.searchsorted(self.times, [each.time for each in found]))
        return [Break(float(each.time), order) for each, allowed in zip(found, is_allowed, strict=True) if allowed]

    def _apart(self, jumps: list[Break], keep_all: bool) -> list[Break]:
        """The jumps, less any within a few rows of an earlier one.

        On a grid, two steps so close would fit the rows between them exactly, and hide where a jump belongs.
        """
        kept: dict[Break, int] = {}
        for jump in jumps:
            rows = self.rows_before[self.gap_of(jump)]
            if keep_all or self.grid_is_full or all(abs(rows - other) >= MIN_ROWS_BESIDE for other in kept.values()):
                kept[jump] = rows
        return list(kept)
