"""Where breaks lie: the gain of one in every gap between visit times, from running sums over the rows.

For a term with columns x, the step at time b has the features S = x · 1(t ≥ b). Added to a fit with design Z, penalty P
and residuals e, it has

    scores       U = S'V⁻¹e
    information  I = S'V⁻¹S − S'V⁻¹Z (Z'V⁻¹Z + P)⁻¹ Z'V⁻¹S

and gains U'I⁻¹U, summed over the decorrelated outcomes. S'V⁻¹e and S'V⁻¹Z are sums over the rows with t ≥ b. So is
S'V⁻¹S, once each pair of a subject's rows is counted at the earlier of the two. One pass therefore serves every b.

A bend at b has the features x t · 1(t ≥ b) − b S. So the steps of x and of x t give it anywhere within a gap.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.breaks import BEND, JUMP, Break
from ajlstat.basis.clocks import Event
from ajlstat.compiled import kernel
from ajlstat.design.features import Block
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Design
from ajlstat.design.study import Chunk, Study
from ajlstat.estimators.default.gaps import Gaps, Proposals
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.linalg import NEGLIGIBLE_SHARE, symmetric_power
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.structure import Shape, Structure

_MAX_SCAN_CELLS = 20_000_000  # in the running sums


@dataclass(frozen=True)
class Profile:
    """The gain of the break ``at`` if it stood at each of ``places``, with all else refitted.

    They lie in ``gaps``, between its neighbours' gaps ``after`` and ``before``. To first order a bend that
    moves is a jump beside it. For each set of outcomes, ``shifts`` (· × q × columns) is what a standard error of that
    jump does to the fit's coefficients (Muggeo 2003).
    """

    term: int
    at: Break
    places: Array
    gaps: Array
    gains: Array
    after: int
    before: int
    shifts: Array

    def is_plausible(self, factor: float) -> Array:
        """At a multiple of the cut-off of a 95% interval."""
        return self.gains >= self.gains.max() - factor * SETTINGS.location_cutoffs[self.at.order]


@kernel
def _add_outer_products(sums: Array, bins: Array, left: Array, right: Array) -> None:
    """sums[bins[n]] += outer(left[n], right[n]) for every row n."""
    for row in range(len(bins)):
        for a in range(left.shape[1]):
            total, factor, line = sums[bins[row], a], left[row, a], right[row]
            for b in range(len(line)):
                total[b] += factor * line[b]


class _Steps(NamedTuple):
    """A term's ``columns``, the ``gaps`` that are scanned, the first time after each, and the last time of all.

    Those are on the clock of any ``event``.
    """

    columns: Array
    order: int
    gaps: Array
    edges: Array
    last_time: float
    event: Event | None

    def values(self, study: Study, chunk: Chunk) -> Array:
        """The columns whose steps are summed. Time is counted back from the last, near which bends are shortest."""
        values, time = study.values(self.columns, chunk), study.clock(self.event)[chunk.rows, None]
        return values if self.order == JUMP else np.hstack([values, values * (time - self.last_time)])


class _Rows(NamedTuple):
    """One chunk's part of the sums, for one term and group of outcomes. ``bins`` count the gaps before each row.

    ``weighted`` is V⁻¹[Z, e]. ``half`` is x times the upper triangle of V⁻¹, with half of its diagonal.
    """

    group: int
    bins: Array
    values: Array
    weighted: Array
    half: Array


class _StepSums:
    """One term's sums over the rows between each two of its gaps."""

    def __init__(self, steps: _Steps, n_groups: int, size: int) -> None:
        self.columns, self.order, self.gaps = steps.columns, steps.order, steps.gaps
        shape = (n_groups, len(self.gaps) + 1, len(self.columns) * (1 + self.order))
        self.cross, self.half = np.zeros((*shape, size)), np.zeros((*shape, shape[-1]))

    def __iadd__(self, more: list[_Rows] | _StepSums) -> _StepSums:
        if isinstance(more, _StepSums):
            self.cross += more.cross
            self.half += more.half
            return self
        for rows in more:
            values = np.ascontiguousarray(rows.values)
            _add_outer_products(self.cross[rows.group], rows.bins, values, np.ascontiguousarray(rows.weighted))
            _add_outer_products(self.half[rows.group], rows.bins, values, np.ascontiguousarray(rows.half))
        return self

    def products(self) -> tuple[Array, Array]:
        """S'V⁻¹[Z, e] and S'V⁻¹S for the step at each gap: groups × gaps × columns × ·."""
        cross, half = (np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1] for sums in (self.cross, self.half))
        return cross, half + half.swapaxes(2, 3)


def _step_sums(design: Design, blocks: list[Block], residuals: Array, terms: list[_Steps]) -> tuple[_StepSums, ...]:
    study, weighted_residuals = design.study, design.working.precision(residuals)
    n_groups, size = len(design.working.groups), sum(block.size for block in blocks) + study.n_outcomes
    # One search among all terms' edges places a row for each.
    edges = np.unique(np.concatenate([steps.edges for steps in terms]))
    own_bins = [np.append(0, np.searchsorted(steps.edges, edges, side="right")) for steps in terms]

    def part(chunk: Chunk) -> tuple[list[_Rows], ...]:
        values = [steps.values(study, chunk) for steps in terms]
        among_all = np.searchsorted(edges, study.time[chunk.rows], side="right")
        bins = [
            own[
                among_all
                if steps.event is None
                else np.searchsorted(edges, study.clock(steps.event)[chunk.rows], "right")
            ]
            for own, steps in zip(own_bins, terms, strict=True)
        ]
        by_term: tuple[list[_Rows], ...] = tuple([] for _ in terms)
        for group, whitened in enumerate(design.whitened(blocks, chunk)):
            whitener = design.working.groups[group].whitener
            weighted = np.hstack([whitener.backward(whitened, chunk.rows), weighted_residuals[chunk.rows]])
            for columns, own, found in zip(values, bins, by_term, strict=True):
                diagonal, later = whitener.precision_parts(columns, chunk.rows)
                found.append(_Rows(group, own, columns, weighted, later + diagonal[:, None] * columns / 2))
        return by_term

    return sum_over_clusters(
        study, part, width=size, zero=lambda: tuple(_StepSums(own, n_groups, size) for own in terms)
    )


class BreakScan:
    """One pass that weighs every place for a break, against one fit.

    It has ``profiles`` of the structure's searched breaks. Its ``proposals`` are, by term, the places where a new one
    would pay, the best first.
    """

    def __init__(self, fit: StructureFit, space: SearchSpace) -> None:
        self.structure, self.space = fit.structure, space
        self.gaps = {term: space.on(term).gaps for term in fit.structure}
        breaks = {term: space.searched_breaks(term, shape) for term, shape in fit.structure.items()}
        breaks = {
            term: own
            for term, own in breaks.items()
            if fit.bases[term].kind != "visits" and self._needs_scan(term, own)
        }
        self.profiles: list[Profile] = []
        self.proposals: Proposals = {}
        for term, sums in zip(breaks, self._sums(fit, breaks), strict=True):
            self._profile(fit, term, sums, breaks[term])

    def _needs_scan(self, term: int, breaks: tuple[Break, ...]) -> bool:
        """On a full grid the shape search has tried every new place, so only standing breaks need a profile."""
        may_break = self.space.searched_order(term) is not None
        gaps = self.gaps[term]
        return may_break and bool(gaps.allows(term, gaps.open).any()) and (len(breaks) > 0 or not gaps.grid_is_full)

    def _gaps_to_scan(self, term: int, breaks: dict[int, tuple[Break, ...]], most: int) -> Array:
        """Gaps spread over the range, ever more towards a term's own breaks, and those of any term on its clock."""
        gaps, least = self.gaps[term], SETTINGS.fine_grid
        # Only a term's first scan needs a very fine grid: its curve would bend to make up for a misplaced jump.
        most = min(most, 2 * least) if breaks[term] or self.structure[term].penalised else most
        count = int(max(min(most, 4 * len(gaps.open) ** 0.5), least))
        side, centers = count // 4, np.searchsorted(gaps.open, [gaps.gap_of(each) for each in breaks[term]]).astype(int)
        offsets = np.append(np.arange(side), np.geomspace(side, max(len(gaps.open) / count, side), side).round())
        near = gaps.open.take(centers[:, None] + np.append(-offsets, offsets).astype(int), mode="clip")
        taken = [gaps.gap_of(each) for j, of_term in breaks.items() if self.gaps[j] is gaps for each in of_term]
        return np.unique([*gaps.spread(count), *near.ravel(), *taken])

    def _sums(self, fit: StructureFit, breaks: dict[int, tuple[Break, ...]]) -> tuple[_StepSums, ...]:
        if not breaks:
            return ()
        regression, study = fit.regression, fit.regression.design.study
        size = len(regression.to_reported) + study.n_outcomes
        most, terms = _MAX_SCAN_CELLS // (len(study.columns_of(list(breaks))) * size * len(regression.sets)), []
        for term in breaks:
            gaps, order = self._gaps_to_scan(term, breaks, most), self.space.searched_order(term) or JUMP
            times, event = self.gaps[term].times, study.terms[term].event
            terms.append(_Steps(study.terms[term].columns, order, gaps, times[gaps], times[-1], event))
        return _step_sums(regression.design, regression.blocks, regression.residuals, terms)

    def _profile(self, fit: StructureFit, term: int, sums: _StepSums, breaks: tuple[Break, ...]) -> None:
        """Propose the term's best new breaks, and find what each that it has would gain at other places.

        For the latter the break is first taken out of the fit. If its coefficients are a, with variance C, and
        B = S'V⁻¹Z (Z'V⁻¹Z + P)⁻¹ at their columns, then I becomes I + B C⁻¹B' and U becomes U + B C⁻¹a.
        """
        regression, roots = fit.regression, [found.root for found in fit.roots]
        study, size = regression.design.study, len(regression.to_reported)
        group_of = regression.design.working.group_of[[own[0] for own in regression.sets]]
        cross, squares = sums.products()
        shared = [
            (cross[group, ..., :size].reshape(-1, size) @ root).reshape(*cross.shape[1:3], -1)
            for group, root in zip(group_of, roots, strict=True)
        ]
        places = _Places(all_gaps := self.gaps[term], sums)
        lengths = np.einsum("pgaa->pg", places.on_both(squares[group_of])) / len(sums.columns)
        explained = np.array([np.einsum("gar,gbr->gab", part, part) for part in shared])
        information, scores = places.on_both(squares[group_of] - explained), places.on(cross[group_of, ..., size:])

        def gains(information: Array, scores: Array) -> Array:
            standardized = symmetric_power(information, -0.5, NEGLIGIBLE_SHARE * lengths[..., None] + 1e-280) @ scores
            own = np.moveaxis(standardized[fit.set_of, ..., np.arange(study.n_outcomes)], 0, -1)
            return ((own.reshape(-1, study.n_outcomes) @ fit.decorrelator).reshape(len(own), -1) ** 2).sum(axis=1)

        # The search may then trade smoothness for the break, so any that beats the best of noise is tried.
        needed = special.chdtri(len(sums.columns) * study.n_outcomes, 1 / self.space.on(term).n_places(sums.order))
        added = gains(information, scores) * all_gaps.allows(term, places.gaps)
        stretches = np.array_split(np.arange(len(added)), min(SETTINGS.coarse_grid, len(added)))
        peaks = [own[added[own].argmax()] for own in stretches if added[own].max() > needed]
        self.proposals[term] = [
            Break(float(places.times[j]), sums.order) for j in sorted(peaks, key=lambda j: -added[j])
        ]
        neighbours = [each for each in fit.bases[term].breaks if each.order == sums.order]
        edges = [0, *map(all_gaps.gap_of, neighbours), len(all_gaps.times)]
        for at in breaks:
            rows = regression.curves.by_label[study.terms[term].label].break_rows(at)
            variance = np.array([root[rows] @ root[rows].T for root in roots])
            precision = symmetric_power(variance, -1.0, 1e-12 * variance.max())[:, None]
            pull = places.on(np.array([part @ root[rows].T for part, root in zip(shared, roots, strict=True)]))
            freed = information + pull @ precision @ pull.swapaxes(2, 3)
            profile = gains(freed, scores + pull @ (precision @ regression.curves.coefficients[rows]))
            # A break that passed one of its neighbours would be another break.
            after, here, before = edges[neighbours.index(at) :][:3]
            kept = ((places.gaps > after) & (places.gaps < before)) | (places.gaps == here)
            gap, width = min(int(np.searchsorted(sums.gaps, here)), len(sums.gaps) - 1), len(sums.columns)
            raw, left = squares[group_of, gap, :width, :width], explained[:, gap, :width, :width]
            errors = symmetric_power(raw - left, -0.5, NEGLIGIBLE_SHARE * raw.max())
            shifts = np.array([root @ part[gap, :width].T for root, part in zip(roots, shared, strict=True)]) @ errors
            self.profiles.append(
                Profile(term, at, places.times[kept], places.gaps[kept], profile[kept], after, before, shifts)
            )

    def placements(self) -> list[Structure]:
        """The structures that are worth a fit, the likeliest first.

        Breaks that misplace the same row can hide each other's error, so that none gains by moving alone. So those
        that are all but at one place are also tried together at each of their places, the commonest first.
        """
        moved, space, clusters = self._relocated(), self.space, {}
        breaks = [(term, at) for term, shape in moved.items() for at in space.searched_breaks(term, shape)]
        for term, at in breaks:
            alike = [(j, other) for j, other in breaks if self.gaps[j] is self.gaps[term] and other.order == at.order]
            near = [(j, b) for j, b in alike if self.gaps[term].share_between(at, b) < 1 / SETTINGS.distinct_jumps]
            of_slopes = sorted(other for j, other in near if j > 0)
            places = Counter(of_slopes or sorted(other for _, other in near)).most_common()
            # The intercept inherits the breaks of the slopes.
            clusters[term, at] = [] if term == 0 and of_slopes else [place for place, _ in places]

        def gathered(term: int, shape: Shape, rank: int) -> Shape:
            options = (clusters.get((term, at), [at]) for at in shape.breaks)
            return shape.with_breaks(places[rank % len(places)] for places in options if places)

        ranks = range(max(map(len, clusters.values()), default=0))
        return [*({term: gathered(term, shape, rank) for term, shape in moved.items()} for rank in ranks), moved]

    def _relocated(self) -> Structure:
        """The structure with each break at its best place.

        Slopes whose breaks the data cannot tell apart in time share one place. Otherwise the intercept would
        inherit several steps a few rows apart, with nothing but noise between them.
        """
        sharing: list[tuple[list[Profile], Array]] = []
        for profile in sorted(self.profiles, key=lambda profile: -profile.gains.max()):
            plausible = self._window(profile)
            for position, (members, common) in enumerate(sharing):
                both = np.intersect1d(common, plausible)
                if len(both) and all(self._may_share(profile, other) for other in members):
                    sharing[position] = [*members, profile], both
                    break
            else:
                sharing.append(([profile], plausible))
        moved: dict[tuple[int, Break], Break] = {}
        for members, common in sharing:
            total = np.sum([np.interp(common, profile.places, profile.gains) for profile in members], axis=0)
            # Of gains that tie up to rounding, the first.
            best = float(common[np.argmax(total >= total.max() * (1 - 1e-12) - 1e-9)])
            moved |= {(profile.term, profile.at): Break(best, profile.at.order) for profile in members}
        return {
            term: shape.with_breaks(moved.get((term, each), each) for each in shape.breaks)
            for term, shape in self.structure.items()
        }

    def _may_share(self, first: Profile, second: Profile) -> bool:
        are_slopes = first.term > 0 and second.term > 0 and self.gaps[first.term] is self.gaps[second.term]
        return are_slopes and first.term != second.term and first.at.order == second.at.order

    def _window(self, profile: Profile) -> Array:
        """Plausible places. On a full grid the search has weighed a jump's itself, and only sharing is left."""
        if profile.term == 0 and profile.at.order == JUMP and self.gaps[0].grid_is_full:
            return np.array([profile.at.time])
        places = profile.places[profile.is_plausible(2.0) & self.gaps[profile.term].allows(profile.term, profile.gaps)]
        return places if len(places) else np.array([profile.at.time])

    def interval(self, profile: Profile, design_effect: float) -> tuple[float, float]:
        """The times that enclose every place that the likelihood ratio does not reject. A jump's are visit times."""
        is_plausible, times = profile.is_plausible(max(design_effect, 1.0)), self.gaps[profile.term].times
        if profile.at.order == BEND:
            # A bend that could lie at the end of the search could lie anywhere beyond.
            ends = times[[profile.after, profile.before - 1]]
            places, inside = np.array([ends[0], *profile.places, ends[1]]), np.flatnonzero(is_plausible)
            return min(float(places[inside[0]]), profile.at.time), max(float(places[inside[-1] + 2]), profile.at.time)
        gaps = np.append(profile.gaps[is_plausible], self.gaps[profile.term].gap_of(profile.at))
        # Go on to the nearest rejected place, where the scan has skipped gaps between.
        scanned = np.array([profile.after, *profile.gaps, profile.before])
        first, last = np.searchsorted(profile.gaps, [gaps.min(), gaps.max()])
        return float(times[scanned[first]]), float(times[scanned[last + 2] - 1])


class _Places:
    """The ``times`` at which a term's break may stand, their ``gaps``, and the way from the gaps' sums to theirs."""

    def __init__(self, gaps: Gaps, sums: _StepSums) -> None:
        self.order, self.times, self.gaps = sums.order, gaps.places[sums.gaps], sums.gaps
        if self.order == BEND:
            self.times, self.which = gaps.bends_in(sums.gaps, SETTINGS.finest_places)
            self.gaps, self.to_last = sums.gaps[self.which], gaps.times[-1] - self.times

    def on(self, products: Array) -> Array:
        """From · × gaps × summed columns × ·."""
        if self.order == JUMP:
            return products
        steps, timed = np.split(products[:, self.which], 2, axis=2)
        return timed + self.to_last[:, None, None] * steps

    def on_both(self, squares: Array) -> Array:
        if self.order == JUMP:
            return squares
        steps, timed = np.split(self.on(squares), 2, axis=3)
        return timed + self.to_last[:, None, None] * steps
