"""Where jumps lie: the gain of a step at every gap between visit times, from running sums over the rows.

For a term with columns x, the step at time b has the features S = x · 1(t ≥ b). Added to a fit with design Z and
residuals e, it has

    scores       U = S'V⁻¹e
    information  I = S'V⁻¹S − S'V⁻¹Z (Z'V⁻¹Z)⁻¹ Z'V⁻¹S

and gains U'I⁻¹U, summed over the decorrelated outcomes. S'V⁻¹e and S'V⁻¹Z are sums over the rows with t ≥ b. So is
S'V⁻¹S, once each pair of a subject's rows is counted at the earlier of the two. One pass therefore serves every b.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.compiled import kernel
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Design
from ajlstat.design.study import Chunk
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.gains import Scorer, first_best
from ajlstat.estimators.default.gaps import FULL_GRID, Gaps
from ajlstat.estimators.default.structure import Refit, Spaces, Structure
from ajlstat.linalg import symmetric_power

# The most gaps scanned across the range, and to each side of a jump; and the most numbers in the running sums.
_SCANNED, _NEIGHBOURS = 5000, 1000
_MAX_SCAN_CELLS = 20_000_000


@dataclass(frozen=True)
class Profile:
    """The gain of one jump at each of ``gaps``, which lie between ``after`` and ``before``, with all else refitted."""

    term: int
    jump: Break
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


class _Rows(NamedTuple):
    """One chunk's part of the sums, for one term and group of outcomes.

    ``weighted`` is V⁻¹[Z, e]. ``half`` is x times the upper triangle of V⁻¹, with half of its diagonal.
    """

    group: int
    time_index: Array
    values: Array
    weighted: Array
    half: Array


class _StepSums:
    """One term's sums over the rows between each two of its ``gaps``."""

    def __init__(self, design: Design, term: int, gaps: Array, size: int) -> None:
        self.columns, self.gaps = design.study.terms[term].columns, gaps
        shape = (len(design.working.groups), len(gaps) + 1, len(self.columns))
        self.cross, self.half = np.zeros((*shape, size)), np.zeros((*shape, len(self.columns)))

    def __iadd__(self, parts: list[_Rows]) -> _StepSums:
        for rows in parts:
            bins, values = np.searchsorted(self.gaps, rows.time_index, side="right"), np.ascontiguousarray(rows.values)
            _add_outer_products(self.cross[rows.group], bins, values, np.ascontiguousarray(rows.weighted))
            _add_outer_products(self.half[rows.group], bins, values, np.ascontiguousarray(rows.half))
        return self

    def products(self) -> tuple[Array, Array]:
        """S'V⁻¹[Z, e] and S'V⁻¹S for the step at each gap: groups × gaps × columns × ·."""
        cross, half = (np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1] for sums in (self.cross, self.half))
        return cross, half + half.swapaxes(2, 3)


class JumpScan:
    """One pass that weighs every place for a jump, against one fit.

    ``profiles`` of the structure's searched jumps, and ``proposals``: places where a new one would pay.
    """

    def __init__(self, fit: Refit, spaces: Spaces, gaps: Gaps) -> None:
        self.fit, self.spaces, self.gaps = fit, spaces, gaps
        self.scorer = Scorer(fit.regression.design.working.group_of, fit.decorrelator)
        jumps = {term: spaces.searched_breaks(term, basis) for term, basis in fit.structure.items()}
        jumps = {term: own for term, own in jumps.items() if self._needs_scan(term, own)}
        self.profiles: list[Profile] = []
        self.proposals: list[Break] = []
        for term, sums in zip(jumps, self._sums(jumps), strict=True):
            self._profile(term, sums, jumps[term])

    def _needs_scan(self, term: int, jumps: tuple[Break, ...]) -> bool:
        """On a full grid the shape search has tried every new place, so only standing jumps need a profile."""
        may_jump = self.spaces.searches_jumps(term) and self.fit.bases[term].kind != "visits"
        return may_jump and len(self.gaps.open) > 0 and (len(jumps) > 0 or not self.gaps.grid_is_full)

    def _gaps_to_scan(self, own: tuple[Break, ...], taken: list[int], count: int) -> Array:
        """Gaps spread over the range, all near a term's ``own`` jumps, and those ``taken`` by any term."""
        side = min(_NEIGHBOURS, count // 4)
        centers = np.searchsorted(self.gaps.open, [self.gaps.gap_of(jump) for jump in own]).astype(int)
        near = self.gaps.open[np.clip(centers[:, None] + np.arange(-side, side + 1), 0, len(self.gaps.open) - 1)]
        return np.unique([*self.gaps.spread(count), *near.ravel(), *taken])

    def _sums(self, jumps: dict[int, tuple[Break, ...]]) -> tuple[_StepSums, ...]:
        if not jumps:
            return ()
        regression = self.fit.regression
        design, study, groups = regression.design, regression.design.study, regression.design.working.groups
        size = len(regression.to_reported) + study.n_outcomes
        cells_a_gap = len(study.columns_of(list(jumps))) * size * len(groups)
        count = int(np.clip(_MAX_SCAN_CELLS // cells_a_gap, 2 * FULL_GRID, _SCANNED))
        taken = [self.gaps.gap_of(jump) for own in jumps.values() for jump in own]
        zeros = tuple(_StepSums(design, j, self._gaps_to_scan(own, taken, count), size) for j, own in jumps.items())
        residuals = design.working.precision(regression.residuals)

        def part(chunk: Chunk) -> tuple[list[_Rows], ...]:
            values = [study.values(study.terms[term].columns, chunk) for term in jumps]
            by_term: tuple[list[_Rows], ...] = tuple([] for _ in jumps)
            for group, whitened in enumerate(design.whitened(regression.blocks, chunk)):
                whitener = groups[group].whitener
                weighted = np.hstack([whitener.backward(whitened, chunk.rows), residuals[chunk.rows]])
                for columns, found in zip(values, by_term, strict=True):
                    diagonal, later = whitener.precision_parts(columns, chunk.rows)
                    half = later + diagonal[:, None] * columns / 2
                    found.append(_Rows(group, study.time_index[chunk.rows], columns, weighted, half))
            return by_term

        return sum_over_clusters(study, part, width=size, start=zeros)

    def _profile(self, term: int, sums: _StepSums, jumps: tuple[Break, ...]) -> None:
        """Propose the term's best new step, and find what each of its jumps would gain at other places.

        For the latter the jump is first taken out of the fit. If its coefficients are a, with variance C, and
        P = S'V⁻¹Z (Z'V⁻¹Z)⁻¹ at their columns, then I becomes I + P C⁻¹P' and U becomes U + P C⁻¹a.
        """
        regression, roots = self.fit.regression, self.fit.roots
        study, size = regression.design.study, len(regression.to_reported)
        cross, squares = sums.products()
        lengths = np.einsum("pgaa->pg", squares) / len(sums.columns)
        shared = [
            (part[..., :size].reshape(-1, size) @ root).reshape(*part.shape[:2], -1)
            for part, root in zip(cross, roots, strict=True)
        ]
        information = squares - np.array([np.einsum("gar,gbr->gab", part, part) for part in shared])
        scores = cross[..., size:]

        def gains(information: Array, scores: Array) -> Array:
            return self.scorer.gains(self.scorer.roots(information, lengths) @ scores)

        added = gains(information, scores)
        # The search may then trade smoothness for the jump, so half its penalty is enough to be tried.
        if added.max() > thresholds.jump_penalty(len(sums.columns) * study.n_outcomes, self.spaces.n_locations) / 2:
            self.proposals.append(self.gaps.jump_in(sums.gaps[np.argmax(added)]))
        breaks = self.fit.bases[term].breaks
        edges = [0, *map(self.gaps.gap_of, breaks), len(self.gaps.times)]
        for jump in jumps:
            rows = regression.curves.by_label[study.terms[term].label].break_rows(jump)
            variance = np.array([root[rows] @ root[rows].T for root in roots])
            precision = symmetric_power(variance, -1.0, 1e-12 * variance.max())[:, None]
            pull = np.array([part @ root[rows].T for part, root in zip(shared, roots, strict=True)])
            freed = information + pull @ precision @ pull.swapaxes(2, 3)
            profile = gains(freed, scores + pull @ (precision @ regression.curves.coefficients[rows]))
            # A jump that passed one of its neighbours would be another jump.
            position = breaks.index(jump)
            after, here, before = edges[position : position + 3]
            between = ((sums.gaps > after) & (sums.gaps < before)) | (sums.gaps == here)
            self.profiles.append(Profile(term, jump, sums.gaps[between], profile[between], after, before))

    def relocated(self) -> Structure:
        """The structure with each jump at its best place.

        Slopes whose jumps the data cannot tell apart in time share one place. Otherwise the intercept would
        inherit several steps a few rows apart, with nothing but noise between them.
        """
        sharing: list[tuple[list[Profile], Array]] = []
        for profile in sorted(self.profiles, key=lambda profile: -profile.gains.max()):
            plausible = self._window(profile)
            for position, (members, common) in enumerate(sharing):
                both = np.intersect1d(common, plausible)
                if len(both) and all(_may_share(profile, other) for other in members):
                    sharing[position] = [*members, profile], both
                    break
            else:
                sharing.append(([profile], plausible))
        moved: dict[tuple[int, Break], Break] = {}
        for members, common in sharing:
            total = sum(profile.gains[np.searchsorted(profile.gaps, common)] for profile in members)
            best = self.gaps.jump_in(common[first_best(np.asarray(total))])
            moved |= {(profile.term, profile.jump): best for profile in members}
        return {
            term: basis.with_breaks(moved.get((term, jump), jump) for jump in basis.breaks)
            for term, basis in self.fit.structure.items()
        }

    def _window(self, profile: Profile) -> Array:
        """Plausible places. On a full grid the search has weighed other places itself, and only sharing is left."""
        if profile.term == 0 and self.gaps.grid_is_full:
            return np.array([self.gaps.gap_of(profile.jump)])
        return profile.plausible(2 * thresholds.LOCATION_CUTOFF)

    def interval(self, profile: Profile, design_effect: float) -> tuple[float, float]:
        """The visit times that enclose every place that the likelihood ratio does not reject."""
        cutoff = thresholds.LOCATION_CUTOFF * max(design_effect, 1.0)
        gaps = np.append(profile.plausible(cutoff), self.gaps.gap_of(profile.jump))
        # Go on to the nearest rejected place, where the scan has skipped gaps between.
        scanned = np.array([profile.after, *profile.gaps, profile.before])
        first, last = np.searchsorted(profile.gaps, [gaps.min(), gaps.max()])
        return float(self.gaps.times[scanned[first]]), float(self.gaps.times[scanned[last + 2] - 1])


def _may_share(first: Profile, second: Profile) -> bool:
    are_slopes = first.term > 0 and second.term > 0
    return are_slopes and first.term != second.term
