"""The places where a break may stand."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import BEND, Break
from ajlstat.basis.clocks import Event
from ajlstat.design.study import Study
from ajlstat.estimators.default.settings import SETTINGS

# For each term that has had a scan, the places where a further break might pay.
Proposals = dict[int, list[Break]]


class Gaps:
    """Gap g lies between the distinct times g − 1 and g. A break in it stands midway, or where the user put one."""

    def __init__(self, study: Study, event: Event | None) -> None:
        self.study, (self.times, counts) = study, study.tally_on(event)
        self.rows_before = np.append(0, np.cumsum(counts))
        fewest = np.minimum(self.rows_before, self.rows_before[-1] - self.rows_before)
        self.open = np.flatnonzero(fewest >= SETTINGS.rows_beside)
        # Times one rounding error apart have no midpoint between them.
        before, after = self.times[:-1], self.times[1:]
        self.places = np.append(np.nan, np.maximum((before + after) / 2, np.nextafter(before, np.inf)))
        known = {Break(time) for term in study.terms if term.event == event for time in term.options.breaks or ()}
        for at in known:
            if 0 < (gap := self.gap_of(at)) < len(self.times):
                self.places[gap] = at.time

    def gap_of(self, at: Break) -> int:
        return int(np.searchsorted(self.times, at.time))

    def in_place(self, at: Break) -> Break:
        """A jump that was found among some of the rows, at the place of its gap among all."""
        return at if at.order == BEND else Break(float(self.places[self.gap_of(at)]))

    def roughly(self, at: Break) -> Break | int:
        """A jump's place as a whole number, which a few of very many rows seldom change."""
        share = self.rows_before[self.gap_of(at)] / self.rows_before[-1]
        return at if at.order == BEND else round(SETTINGS.finest_places * share)

    def share_between(self, first: Break, second: Break) -> float:
        """Of the rows."""
        return float(np.ptp(self.rows_before[[self.gap_of(first), self.gap_of(second)]]) / self.rows_before[-1])

    @property
    def grid_is_full(self) -> bool:
        return len(self.open) <= SETTINGS.full_grid

    def spread(self, count: int) -> Array:
        """All open gaps, or ``count`` of them with about equally many rows between."""
        if len(self.open) <= count:
            return self.open
        marks = np.linspace(0, self.rows_before[-1], count + 2)[1:-1]
        return np.unique(self.open[np.minimum(np.searchsorted(self.rows_before[self.open], marks), len(self.open) - 1)])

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

    def candidates(self, term: int, order: int, wanted: list[Break], everywhere: bool) -> list[Break]:
        """The breaks that are ``wanted``, and then those of a grid or of all gaps."""
        gaps = self.open if everywhere or self.grid_is_full else self.spread(SETTINGS.coarse_grid)
        wanted = [each for each in wanted if each.order == order]
        if order == BEND:
            # Further places cost nothing where the term's dictionary has a value for each visit.
            places = self.bends_in(gaps, SETTINGS.fine_grid if everywhere else 0)[0]
            # Two bends that have shared out one between them can only be replaced from a place between.
            times = np.unique([each.time for each in wanted])
            found = np.concatenate([times, (times[1:] + times[:-1]) / 2, places])
            return [Break(time, BEND) for time in found[self.allows(term, np.searchsorted(self.times, found))].tolist()]
        gaps = self._apart([*map(self.gap_of, wanted), *gaps.tolist()], everywhere or self.grid_is_full)
        return list(map(Break, self.places[gaps[self.allows(term, gaps)]].tolist()))

    def _apart(self, gaps: list[int], keep_all: bool) -> Array:
        """The gaps, less any within a few rows of an earlier one.

        On a grid, two steps so close would fit the rows between them exactly, and hide where a jump belongs.
        """
        kept: list[int] = []
        for gap in dict.fromkeys(gaps):
            if keep_all or (np.abs(self.rows_before[kept] - self.rows_before[gap]) >= SETTINGS.rows_beside).all():
                kept.append(gap)
        return np.array(kept, dtype=int)
