"""Where jumps lie: the gain of a step at every gap between visit times, from running sums over the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ajlstat.arrays import Array
from ajlstat.compiled import kernel
from ajlstat.design.study import Study
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.gains import Scorer
from ajlstat.estimators.default.structure import Refit, Spaces, Structure
from ajlstat.linalg import symmetric_power

_MIN_ROWS_BESIDE = 3
_FULL_GRID, _COARSE_GRID = 60, 32
# The search's Gram matrix is quadratic in its grid. With many rows, the scan finds the places instead.
_MANY_ROWS, _SPARSE_GRID = 30_000, 8
_SCANNED, _NEIGHBOURS = 5000, 1000
_MAX_SCAN_CELLS = 20_000_000


class Gaps:
    """Gap g lies between the distinct times g − 1 and g. A break in it stands midway, or where the user put one."""

    def __init__(self, study: Study) -> None:
        self.times = study.distinct_times
        self.rows_before = np.append(0, np.cumsum(np.bincount(study.time_index)))
        self.open = np.flatnonzero(np.minimum(self.rows_before, study.n_rows - self.rows_before) >= _MIN_ROWS_BESIDE)
        # Times one rounding error apart have no midpoint between them.
        self.breaks = np.append(
            np.nan, np.maximum((self.times[:-1] + self.times[1:]) / 2, np.nextafter(self.times[:-1], np.inf))
        )
        for time in {time for term in study.terms for time in term.options.breaks or ()}:
            if 0 < self.gap_of(time) < len(self.times):
                self.breaks[self.gap_of(time)] = time

    def gap_of(self, time: float) -> int:
        return int(np.searchsorted(self.times, time))

    @property
    def grid_is_full(self) -> bool:
        return len(self.open) <= _FULL_GRID

    def spread(self, count: int) -> Array:
        """All open gaps, or ``count`` of them with about equally many rows between."""
        if len(self.open) <= count:
            return self.open
        marks = np.linspace(0, self.rows_before[-1], count + 2)[1:-1]
        return np.unique(self.open[np.minimum(np.searchsorted(self.rows_before[self.open], marks), len(self.open) - 1)])

    def grid(self) -> Array:
        """The breaks that the shape search always tries."""
        count = _COARSE_GRID if self.rows_before[-1] < _MANY_ROWS else _SPARSE_GRID
        return self.breaks[self.open if self.grid_is_full else self.spread(count)]

    def apart(self, wanted: list[float]) -> list[float]:
        """The wanted breaks and then the grid's, less any within a few rows of an earlier one.

        Two steps so close would fit the rows between them exactly, and hide where a jump belongs.
        """
        kept: dict[float, int] = {}
        for time in [*wanted, *self.grid()]:
            rows = self.rows_before[self.gap_of(time)]
            if self.grid_is_full or all(abs(rows - other) >= _MIN_ROWS_BESIDE for other in kept.values()):
                kept[time] = rows
        return list(kept)


@dataclass(frozen=True)
class Profile:
    """The gain of one jump at each of ``gaps``, which lie between ``after`` and ``before``, with all else refitted."""

    term: int
    time: float
    gaps: Array
    gains: Array
    after: int
    before: int

    def plausible(self, cutoff: float) -> Array:
        return self.gaps[self.gains >= self.gains.max() - cutoff]


@kernel
def _add_outer_products(sums: Array, bins: Array, left: Array, right: Array) -> None:
    """sums[bins[n]] += outer(left[n], right[n]) for every row n."""
    for row in range(len(bins)):
        for a in range(left.shape[1]):
            total, factor, line = sums[bins[row], a], left[row, a], right[row]
            for b in range(len(line)):
                total[b] += factor * line[b]


class _Steps:
    """For one term and a step at each of its ``gaps``: its products with the design, the residuals and itself."""

    def __init__(self, study: Study, number: int, gaps: Array, size: int) -> None:
        self.columns, self.gaps = study.terms[number].columns, gaps
        shape = (len(study.pattern_rows), len(gaps) + 1, len(self.columns))
        self.cross, self.own = np.zeros((*shape, size)), np.zeros((*shape, len(self.columns)))

    def add(self, pattern: int, time_index: Array, values: Array, weighted: Array, own: Array) -> None:
        """Each row counts for the steps at or before it; `finish` accumulates that."""
        bins = np.searchsorted(self.gaps, time_index, side="right")
        for sums, right in ((self.cross, weighted), (self.own, own)):
            _add_outer_products(sums[pattern], bins, np.ascontiguousarray(values), np.ascontiguousarray(right))

    def finish(self) -> None:
        self.cross, own = (np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1] for sums in (self.cross, self.own))
        self.own = own + own.swapaxes(2, 3)


class JumpScan:
    """``profiles`` of the structure's searched jumps, and ``proposals``: places where a new one would pay."""

    def __init__(self, fit: Refit, spaces: Spaces, gaps: Gaps) -> None:
        self.fit, self.gaps = fit, gaps
        study = fit.regression.design.study
        self.scorer = Scorer(study.pattern, fit.decorrelator)
        jumps = {number: spaces.searched_breaks(number, fit.structure[number]) for number in fit.structure}
        scanned = [
            number
            for number, times in jumps.items()
            if spaces.searches_jumps(number) and fit.bases[number].kind != "visits" and len(gaps.open)
            if times or not gaps.grid_is_full
        ]
        self.profiles: list[Profile] = []
        self.proposals: list[float] = []
        for number, steps in self._accumulate({j: jumps[j] for j in scanned}).items():
            self._profile(number, steps, jumps[number])

    def _accumulate(self, jumps: dict[int, tuple[float, ...]]) -> dict[int, _Steps]:
        regression = self.fit.regression
        design, study = regression.design, regression.design.study
        size = len(regression.to_reported) + study.n_outcomes
        cells_a_gap = len(study.columns_of(list(jumps))) * size * len(study.pattern_rows)
        count = int(np.clip(_MAX_SCAN_CELLS // max(cells_a_gap, 1), 2 * _FULL_GRID, _SCANNED))
        taken = [self.gaps.gap_of(time) for times in jumps.values() for time in times]
        steps = {}
        for number, times in jumps.items():
            reach = min(_NEIGHBOURS, count // 4)
            centers = np.searchsorted(self.gaps.open, [self.gaps.gap_of(time) for time in times]).astype(int)
            near = self.gaps.open[np.clip(centers[:, None] + np.arange(-reach, reach + 1), 0, len(self.gaps.open) - 1)]
            steps[number] = _Steps(study, number, np.unique([*self.gaps.spread(count), *near.ravel(), *taken]), size)
        residuals = design.whitener.precision(regression.residuals)
        for chunk in study.chunks(size) if steps else ():
            values = {number: study.values(own.columns, chunk) for number, own in steps.items()}
            for pattern, whitened in enumerate(design.whitened(regression.blocks, chunk)):
                weighted = np.hstack([design.whitener.backward(whitened, pattern, chunk.rows), residuals[chunk.rows]])
                for number, own in steps.items():
                    diagonal, later = design.whitener.precision_parts(values[number], pattern, chunk.rows)
                    half = later + diagonal[:, None] * values[number] / 2
                    own.add(pattern, study.time_index[chunk.rows], values[number], weighted, half)
        for own in steps.values():
            own.finish()
        return steps

    def _profile(self, number: int, steps: _Steps, jumps: tuple[float, ...]) -> None:
        regression, roots = self.fit.regression, self.fit.roots
        study, size = regression.design.study, len(regression.to_reported)
        lengths = np.einsum("pgaa->pg", steps.own) / len(steps.columns)
        shared = [
            (cross[..., :size].reshape(-1, size) @ root).reshape(*cross.shape[:2], -1)
            for cross, root in zip(steps.cross, roots, strict=True)
        ]
        information = steps.own - np.array([np.einsum("gar,gbr->gab", part, part) for part in shared])
        scores = steps.cross[..., size:]

        def gains(information: Array, scores: Array) -> Array:
            return self.scorer.gains(self.scorer.roots(information, lengths) @ scores)

        added = gains(information, scores)
        locations = thresholds.n_locations(len(self.gaps.times))
        # The search may then trade smoothness for the jump, so half its charge is enough to be tried.
        if added.max() > thresholds.jump_charge(len(steps.columns) * study.n_outcomes, locations) / 2:
            self.proposals.append(float(self.gaps.breaks[steps.gaps[np.argmax(added)]]))
        for time in jumps:
            # Take the jump out of the fit, by the formula for deleting regressors.
            rows = regression.curves.by_label[study.terms[number].label].jump_rows(time)
            variance = np.array([root[rows] @ root[rows].T for root in roots])
            precision = symmetric_power(variance, -1.0, 1e-12 * variance.max())[:, None]
            pull = np.array([part @ root[rows].T for part, root in zip(shared, roots, strict=True)])
            freed = information + pull @ precision @ pull.swapaxes(2, 3)
            profile = gains(freed, scores + pull @ (precision @ regression.curves.coefficients[rows]))
            # A jump that passed one of its neighbours would be another jump.
            edges = [0, *map(self.gaps.gap_of, self.fit.bases[number].breaks), len(self.gaps.times)]
            position = self.fit.bases[number].breaks.index(time)
            between = (steps.gaps > edges[position]) & (steps.gaps < edges[position + 2])
            between |= steps.gaps == edges[position + 1]
            self.profiles.append(
                Profile(number, time, steps.gaps[between], profile[between], edges[position], edges[position + 2])
            )

    def relocated(self) -> Structure:
        """The structure with each jump at its best place.

        Slopes whose jumps the data cannot tell apart in time share one place. Otherwise the intercept would
        inherit several steps a few rows apart, with nothing but noise between them.
        """
        groups: list[tuple[list[Profile], Array]] = []
        for profile in sorted(self.profiles, key=lambda profile: -profile.gains.max()):
            plausible = self._window(profile)
            for position, (members, common) in enumerate(groups):
                apart = all(0 != other.term != profile.term != 0 for other in members)
                if apart and len(both := np.intersect1d(common, plausible)):
                    groups[position] = [*members, profile], both
                    break
            else:
                groups.append(([profile], plausible))
        moves: dict[tuple[int, float], float] = {}
        for members, common in groups:
            total = sum(profile.gains[np.searchsorted(profile.gaps, common)] for profile in members)
            best = float(self.gaps.breaks[common[np.argmax(total >= np.max(total) * (1 - 1e-9))]])
            moves |= {(profile.term, profile.time): best for profile in members}
        return {
            number: basis.with_breaks(moves.get((number, time), time) for time in basis.breaks)
            for number, basis in self.fit.structure.items()
        }

    def _window(self, profile: Profile) -> Array:
        """Plausible places. On a full grid the search has weighed moves itself, and only sharing is left."""
        own = self.gaps.gap_of(profile.time)
        if profile.term == 0 and self.gaps.grid_is_full:
            return np.array([own])
        return profile.plausible(2 * thresholds.LOCATION_CUTOFF)

    def interval(self, profile: Profile, design_effect: float) -> tuple[float, float]:
        """The visit times that enclose every place that the likelihood ratio does not reject."""
        cutoff = thresholds.LOCATION_CUTOFF * max(design_effect, 1.0)
        gaps = np.append(profile.plausible(cutoff), self.gaps.gap_of(profile.time))
        # Reach to the nearest rejected place, where the scan has skipped gaps between.
        scanned = np.array([profile.after, *profile.gaps, profile.before])
        first, last = np.searchsorted(profile.gaps, [gaps.min(), gaps.max()])
        return float(self.gaps.times[scanned[first]]), float(self.gaps.times[scanned[last + 2] - 1])
