"""Choosing each term's shape in turn, with the others profiled out through one Gram matrix."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.design.features import Block, spans
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.choice import Dictionary, TermChoice
from ajlstat.estimators.default.gaps import FULL_GRID, Gaps, Proposals
from ajlstat.estimators.default.profiling import Placed, Profiler
from ajlstat.estimators.default.structure import Spaces, outline
from ajlstat.regression.frame import MAX_SHOCKS
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.structure import Shape, Structure

# Each round ends in another, which checks it, so further passes would only repeat that.
_MAX_PASSES = 2
# A free intercept needs this many rows for each function. Its prior has this many times the variance of an estimate.
_ROWS_A_FREE_FUNCTION, _WIDE_PRIOR = 3, 1e7
# From so many terms on, a fit's time goes by the cube of its functions.
_MANY_TERMS = 40
# The terms that are in focus together have about this many features.
_FOCUS_SIZE = 700


@dataclass
class Allowance:
    """What the rounds so far have settled for one term: limits where a check failed, and the size of its wiggles."""

    max_breaks: int
    wiggle_size: int
    may_curve: bool = True
    has_passed: bool = False
    was_simplified: bool = False
    is_held: bool = False
    refused: set[Break] = field(default_factory=set)


class ShapeSearch:
    """One round of the search, under the working covariance of ``fit``.

    The ``nominees`` are out at first, and are tried one at a time in their order. Breaks may stand on a grid, where
    they stand now, and at the ``proposals``. After `run`, the terms in ``crowded`` need a richer basis, and ``rivals``
    has the shapes that nearly won. A term with no significant gain stays in any shape that ``without_gain`` gives it.
    """

    def __init__(
        self,
        fit: StructureFit,
        spaces: Spaces,
        gaps: Gaps,
        nominees: list[int],
        allowances: defaultdict[int, Allowance],
        proposals: Proposals,
        *,
        without_gain: Callable[[int], Shape | None],
    ) -> None:
        self.study, self.spaces, self.gaps, self.allowances = spaces.study, spaces, gaps, allowances
        self.shapes, self.crowded, self.rivals = dict(fit.structure), set[int](), dict[int, Shape | None]()
        self.nominees, self.without_gain = nominees, without_gain
        self.start = start = spaces.with_parents(fit.structure | {term: spaces.start(term, 2) for term in nominees})
        self.standing, self.proposals = [each for shape in start.values() for each in shape.breaks], proposals
        slopes = {term: self._dictionary(term, []) for term in start if term > 0}
        inherited = [
            union([start[j].free, spaces.splines.constant.with_breaks(own.candidates)]) for j, own in slopes.items()
        ]
        self.dictionaries = {0: self._dictionary(0, inherited if self._absorbs else [])} | slopes
        design = fit.regression.design
        blocks = [Block(self.study.terms[term].columns, own.span) for term, own in self.dictionaries.items()]
        deviation = fit.score_deviations
        self.correlation = fit.score_covariance / deviation / deviation[:, None]
        gram, cross = design.normal_equations(blocks, fit.regression.outcomes, keep=True)
        self.profiler = Profiler(
            gram=gram,
            cross=cross / deviation,
            features=dict(zip(self.dictionaries, spans(blocks), strict=True)),
            groups=[group.outcomes for group in design.working.groups],
        )
        for term, shape in fit.structure.items():
            self._put(term, shape)
        self.following_time = spaces.trends.of_time_alone(start)
        self.is_intercept_free: bool | None = None

    @property
    def _absorbs(self) -> bool:
        return self.study.terms[0].options.is_flexible

    def _dictionary(self, term: int, inherited: list[Basis]) -> Dictionary:
        spaces, allowance, options = self.spaces, self.allowances[term], self.study.terms[term].options
        bases = [basis for basis in spaces.wiggle_bases(term) if basis.size <= allowance.wiggle_size]
        rich = bases[-1] if bases and allowance.may_curve else None
        # With few times, a value at each holds every curve and break, in fewer functions than they would take.
        is_by_visit = options.is_searched and len(spaces.splines.times) <= (FULL_GRID if term else MAX_SHOCKS)
        candidates: list[Break] = []
        if (order := spaces.searched_order(term)) is not None and allowance.max_breaks:
            candidates = self.gaps.candidates(term, order, self.standing, self.proposals, is_by_visit)
            candidates = sorted(set(candidates) - allowance.refused)
        if is_by_visit:
            span = spaces.splines.visits
        else:
            line = [spaces.splines.line] if options.searches_smoothness else []
            span = union([self.start[term].basis, *line, *bases[-1:], *inherited])
            span = span.with_breaks([*span.breaks, *candidates]) if span.kind != "visits" else span
        return Dictionary(
            term=term,
            span=span,
            rich=rich,
            candidates=tuple(candidates),
            max_breaks=allowance.max_breaks,
            may_curve=allowance.may_curve,
            is_thrifty=spaces.has_many_rows or len(self.start) > _MANY_TERMS,
        )

    def _focus(self, terms: list[int]) -> None:
        """On the first of these and those that are next in turn, with their main effects and the intercept."""
        if self.profiler.has_in_focus([terms[0], *self.study.terms[terms[0]].parents, 0]):
            return
        sizes = np.cumsum([len(self.study.terms[j].names) * self.dictionaries[j].span.size for j in terms])
        terms = terms[: 1 + np.searchsorted(sizes, _FOCUS_SIZE)]
        self.profiler.focus({0, *terms, *(parent for term in terms for parent in self.study.terms[term].parents)})

    def _put(self, term: int, shape: Shape) -> None:
        prior, n_columns = shape.prior(self.study.n_outcomes), len(self.study.terms[term].names)
        directions = embedding(shape.basis, self.dictionaries[term].span) @ prior.directions
        directions = directions if n_columns == 1 else np.kron(np.eye(n_columns), directions)
        self.profiler.place(term, Placed(directions, np.tile(prior.variances, n_columns)))
        self.shapes[term] = shape

    def run(self) -> Structure:
        """The structure that no one term can better.

        Slopes are chosen beside a free intercept, so that none can profit from a wiggle or a jump that is the
        intercept's. Those that would then be left nothing are chosen beside the intercept's own best shape.
        """
        # Terms that have yet to pass go first, since most of them leave. The weakest leads, so that of twins the
        # stronger stays.
        unproven = [term for term in reversed(self.shapes) if term > 0 and not self.allowances[term].has_passed]
        proven = [term for term in self.shapes if term > 0 and self.allowances[term].has_passed]
        slopes = list(dict.fromkeys([*unproven, *self.nominees, *proven, *self.start]))
        is_stale = dict.fromkeys(slopes, True)
        turns = slopes * _MAX_PASSES
        for position, term in enumerate(turns):
            is_on_trial = position < len(slopes) and term in self.nominees
            if term == 0 or not is_stale[term] or not (term in self.shapes or is_on_trial):
                continue
            self._focus(turns[position:])
            self._set_intercept(term)
            before = outline(self.shapes)
            self._choose(term)
            is_stale = (is_stale if outline(self.shapes) == before else dict.fromkeys(slopes, True)) | {term: False}
        self._focus([0])
        self._choose(0)
        structure = self.spaces.with_parents({j: self.shapes[j] for j in self.dictionaries if j in self.shapes})
        inherited = set(self._least(0).breaks) - set(self.spaces.known_breaks(0))
        return structure | {0: structure[0].with_breaks(set(structure[0].breaks) - inherited)}

    def alone(self, term: int) -> Shape | None:
        """The shape in which a nominee's gain is significant if no other is added, if it has one."""
        before = set(self.shapes)
        self._focus([term, *self.nominees, *self.shapes])
        self._set_intercept(term)
        self._choose(term)
        shape = self.shapes.get(term)
        self._keep_only(before)
        return shape

    def _keep_only(self, terms: set[int]) -> None:
        for term in self.shapes.keys() - terms:
            self.profiler.remove(term)
            del self.shapes[term]

    def _set_intercept(self, beside: int) -> None:
        """Free it for the choice of a slope, or give it its own best shape."""
        can_free = self._absorbs and self.dictionaries[0].span.size * _ROWS_A_FREE_FUNCTION <= self.study.n_rows
        was_free, self.is_intercept_free = self.is_intercept_free, can_free and beside not in self.following_time
        if was_free == self.is_intercept_free:
            return
        if not self.is_intercept_free:
            self._choose(0)
            return
        self.profiler.remove(0)
        size = self.dictionaries[0].span.size
        # A wide prior in place of none keeps the equations regular, where the dictionary's functions repeat each other.
        variances = _WIDE_PRIOR / np.maximum(self.profiler.raw(0).diagonal(0, 1, 2).max(axis=0), 1e-100)
        self.profiler.place(0, Placed(np.eye(size), np.tile(variances, (self.study.n_outcomes, 1))))

    def _least(self, term: int) -> Basis:
        """The intercept is free in all that any slope is free in, once that slope has had its search."""
        if term > 0 or not self._absorbs:
            return self.spaces.least(term)
        slopes = {j: shape for j, shape in self.shapes.items() if j > 0}
        for j, shape in slopes.items():
            if self.study.terms[j].options.searches_smoothness and shape.free.smooth_size > 2:
                slopes[j] = Shape.plain(self.spaces.splines.line)
        closed = self.spaces.closed(self.spaces.with_parents(slopes | {0: self.spaces.start(0, 1)}))
        # Profiles follow from the shape that is chosen, and would hide a jump that coincides with one.
        return replace(closed[0].free, profiles=())

    def _choose(self, term: int) -> None:
        """Give a term its best shape, or drop it. A nominee's main effects come and go with it."""
        terms, least, others = self.study.terms, self._least(term), self.shapes.keys() - {term}
        may_drop = terms[term].options.select and not any(term in terms[other].parents for other in self.shapes)
        is_open = (may_drop or terms[term].options.is_searched) and not self.allowances[term].is_held
        if not is_open and term in self.shapes:
            return
        for parent in terms[term].parents:
            if parent not in self.shapes:
                self._put(parent, self.start[parent])
        self.profiler.remove(term)
        self.crowded.discard(term)
        shape: Shape | None = Shape.plain(least)
        if may_drop or least.kind != "visits":
            pools = self.profiler.pools(term, len(terms[term].names))
            choice = TermChoice(self.spaces, self.dictionaries[term], pools, least, self.correlation)
            level = thresholds.GAIN_SHARE * self.spaces.level_per_term({term, *self.shapes})
            level *= thresholds.STAYING if self.allowances[term].has_passed else 1.0
            shape = (choice.significant_shape(level) or self.without_gain(term)) if may_drop else choice.shape
            if shape is not None and choice.is_crowded:
                self.crowded.add(term)
            self.rivals[term] = choice.rival if shape is not None else None
        if shape is None:
            self._keep_only(others)
        else:
            self._put(term, shape)
