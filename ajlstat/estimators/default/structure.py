"""A structure gives each term in the model its shape. Here: shapes, what a term may choose, and marginality."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.basis.breaks import BEND, JUMP, Break
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.basis.splines import Splines
from ajlstat.basis.wiggles import EVEN, Stiffness, cosines, wiggle_functions
from ajlstat.design.identification import holds_the_line
from ajlstat.design.prior import Prior
from ajlstat.design.recoding import absorbing_parents
from ajlstat.design.study import Study
from ajlstat.design.time_trends import SUBJECTS_A_TIME, TimeTrends
from ajlstat.errors import DataError
from ajlstat.estimators.default import thresholds
from ajlstat.inference.shocks import MIN_SHOCKS
from ajlstat.linalg import BlockDiagonal, inverse_root

COARSE_SIZE = 7  # functions of time in the lasso, and of a term that has not yet had a search
MAX_BREAKING_COLUMNS = 40
# From here on, a fit's time goes to its passes over the rows, and so grows with the square of its functions.
MANY_ROWS = 30_000
# Wiggles start on this many intervals, and a term has at most so many functions over its columns.
_START_INTERVALS, _MAX_FEATURES = 32, 400
# Up to so many times, each shock is a coefficient of the intercept.
MAX_SHOCKS = 400


@dataclass(frozen=True)
class Shape:
    """A term's curves: the functions of ``basis``, of which those of ``free`` have no penalty.

    The other smooth functions are wiggles, and the intercept may have shocks. ``wiggles`` and ``shocks`` give their
    prior variances by outcome, in units of its error variance: the latter for each of the `cosines`. If one is empty,
    that part of the basis is not fitted.
    """

    basis: Basis
    free: Basis
    stiffness: Stiffness = EVEN
    wiggles: tuple[float, ...] = ()
    shocks: tuple[tuple[float, ...], ...] = ()

    @staticmethod
    def plain(basis: Basis) -> Shape:
        return Shape(basis, basis)

    @property
    def breaks(self) -> tuple[Break, ...]:
        return self.basis.breaks

    def with_breaks(self, breaks: Iterable[Break]) -> Shape:
        basis = self.basis.with_breaks(breaks)
        return replace(self, basis=basis, free=self.free.with_breaks(basis.breaks))

    def holding(self, bases: Iterable[Basis]) -> Shape:
        """The shape with these functions too, unpenalised."""
        free = union([self.free, *bases])
        return Shape.plain(free) if free.kind == "visits" else replace(self, basis=union([self.basis, free]), free=free)

    def prior(self, n_outcomes: int, retained: Array | None = None) -> Prior:
        """Of one column's coefficients. It may have ``retained`` only some combinations of its free functions."""
        basis, n_free = self.basis, self.free.smooth_size
        free = embedding(self.free, basis)
        directions = free if retained is None else free @ retained
        parts = [(directions, np.full((n_outcomes, directions.shape[1]), np.inf))]
        if self.wiggles and basis.smooth_size > n_free:
            functions = wiggle_functions(basis.smooth_part, self.stiffness)
            if n_free > 2:
                taken = np.linalg.qr(free[: basis.smooth_size, :n_free])[0]
                left, sizes, _ = np.linalg.svd(functions - taken @ (taken.T @ functions), full_matrices=False)
                functions = (left * sizes)[:, : basis.smooth_size - n_free]
            sizes, directions = np.linalg.norm(functions, axis=0), np.zeros((basis.size, functions.shape[1]))
            directions[: basis.smooth_size] = functions / sizes
            parts.append((directions, np.outer(self.wiggles, sizes**2)))
        if self.shocks:
            count = len(basis.shocks)
            parts.append((np.pad(cosines(count), ((basis.size - count, 0), (0, 0))), np.array(self.shocks)))
        directions, variances = (np.hstack(each) for each in zip(*parts, strict=True))
        return Prior(BlockDiagonal([(directions, 1)]), variances, np.zeros(directions.shape[1], dtype=int))


# By the term's position, strongest first, with the intercept (0) always there.
Structure = dict[int, Shape]


def outline(structure: Structure) -> Hashable:
    """The terms and their breaks. How rough a curve is moves by degrees, and takes no further round to settle."""
    return frozenset((term, shape.breaks) for term, shape in structure.items())


@dataclass(frozen=True)
class Spaces:
    """The curves that the user's options and the data allow each term, and the level at which it is tested."""

    study: Study
    splines: Splines
    fdr: float | None = None
    chooses_covariance: bool = False

    def least(self, term: int) -> Basis:
        """The functions that a term has for certain, its known breaks among them."""
        splines, label, options = self.splines, self.study.terms[term].label, self.study.terms[term].options
        if options.shape == "visits":
            if len(splines.times) > limits.MAX_BASIS_SIZE:
                raise DataError(
                    f"shape='visits' of {label!r} needs scheduled times, but there are {len(splines.times):,} "
                    f"distinct ones, past the limit of {limits.MAX_BASIS_SIZE}. Round them, or use shape='smooth'."
                )
            return splines.visits
        # The ends of a curve that the user forced in are what a study reports, and a constant would misstate them.
        is_forced_curve = term > 0 and self.may_tilt(term) and not (options.select or self.study.terms[term].is_held)
        has_line = options.shape in ("linear", "segmented") or bool(options.bends) or is_forced_curve
        smooth = splines.line if has_line else splines.constant
        if options.df is not None and options.df > 1:
            splines.check_size(options.df, f"The term {label!r}")
            smooth = splines.of_size(options.df)
        return smooth.with_breaks(self.known_breaks(term))

    @property
    def certain_intercept(self) -> Basis:
        """The functions that the intercept is free in, or may be beside any forced term that changes."""
        absorbed = (self.least(term) for term in self.forced if 0 in absorbing_parents(self.study, term))
        return union([self.least(0), *absorbed, *([self.splines.line] if self.may_tilt(0) else [])])

    def check_sizes(self) -> None:
        """Refuse at once a term, kept or not, whose options ask for more coefficients than memory allows."""
        for term in (j for j, own in enumerate(self.study.terms) if len(own.names) > 1):
            own = self.study.terms[term]
            if (size := len(own.names) * self.least(term).size) > limits.MAX_TERM_COEFFICIENTS:
                raise DataError(
                    f"The term {own.label!r} would have {size:,} coefficients for each outcome, past the limit of "
                    f"{limits.MAX_TERM_COEFFICIENTS:,}. Merge levels, or leave its shape to the fit."
                )

    def may_tilt(self, term: int) -> bool:
        """Whether it is for the fit to give a term a slope in time."""
        has_room = self.splines.df != 1 and self.study.n_observed_times > 1
        return self.study.terms[term].options.searches_smoothness and has_room

    def known_breaks(self, term: int) -> tuple[Break, ...]:
        options = self.study.terms[term].options
        return *(Break(time) for time in options.breaks or ()), *(Break(time, BEND) for time in options.bends or ())

    def wiggle_bases(self, term: int) -> list[Basis]:
        """The nested splines that may hold a term's wiggles, or judge its jumps."""
        own = self.study.terms[term]
        may_wiggle = own.options.searches_smoothness or (own.options.shape == "auto" and own.options.searches_jumps)
        nested = self.splines.nested if may_wiggle else []
        return [*nested[:1], *(basis for basis in nested[1:] if basis.size * len(own.names) <= _MAX_FEATURES)]

    @property
    def first_wiggle_size(self) -> int:
        return _START_INTERVALS + self.splines.degree

    @cached_property
    def replication(self) -> float:
        """The rows that a subject has at one time, on average."""
        return self.study.n_rows / int(self.study.is_first_at_its_time.sum())

    @property
    def allows_shocks(self) -> bool:
        """Whether subjects share their visit times, and the intercept may follow each."""
        study, n_times = self.study, len(self.splines.times)
        is_shared = study.n_rows / self.replication >= SUBJECTS_A_TIME * n_times
        is_free = study.terms[0].options.shape == "auto" and study.terms[0].options.df is None
        return is_shared and is_free and self.splines.df is None and MIN_SHOCKS <= n_times <= MAX_SHOCKS

    def leaves_shocks(self, closed: Structure) -> bool:
        """Whether common shocks may be left in the residuals, so that the errors must allow for them.

        A user who gives the intercept's shape takes the trend as known. Shocks then matter only to a covariate of time
        alone, which is no part of that trend, and only if the covariance is left to the fit.
        """
        if closed[0].shocks or closed[0].basis.kind == "visits":
            return False
        if self.may_tilt(0):
            return not self.allows_shocks or self.replication > 1
        margins = {parent for term in closed for parent in self.study.terms[term].parents}
        of_time = self.trends.of_time_alone(closed) - margins if self.chooses_covariance else set()
        return bool(of_time - self._lines_in_time)

    @cached_property
    def _lines_in_time(self) -> set[int]:
        of_time = self.trends.of_time_alone(self.forced)
        return {term for term in of_time if holds_the_line(self.study, [term], self.splines.line)}

    @cached_property
    def trends(self) -> TimeTrends:
        return TimeTrends(self.study)

    @cached_property
    def has_linear_time(self) -> bool:
        """Whether forced terms hold the line in time, as ``arm * t`` does. The intercept then needs none."""
        return holds_the_line(self.study, self.forced[1:], self.splines.line)

    @cached_property
    def has_own_trend(self) -> bool:
        """Whether they hold that line, or another trend that a product is built on, as in ``arm * log(t)``."""
        margins = {parent for term in self.forced for parent in self.study.terms[term].parents} - {0}
        return self.has_linear_time or self.trends.has_a_trend(margins)

    @property
    def n_locations(self) -> int:
        """The places that a search for a break tries."""
        return max(len(self.study.distinct_times) - 1, 1)

    def searched_order(self, term: int) -> int | None:
        """The kind of break that is searched for in a term, if any."""
        own = self.study.terms[term]
        if len(own.names) > MAX_BREAKING_COLUMNS:
            return None
        return JUMP if own.options.searches_jumps else BEND if own.options.searches_bends else None

    def searched_breaks(self, term: int, shape: Shape) -> tuple[Break, ...]:
        return tuple(each for each in shape.breaks if each.order == self.searched_order(term))

    def start(self, term: int, size: int) -> Shape:
        """The term before any search: unpenalised, and on at most ``size`` functions if it may choose."""
        least = Shape.plain(self.least(term))
        if not self.study.terms[term].options.searches_smoothness:
            return least
        return least.holding([self.splines.plain(min(size, _MAX_FEATURES // len(self.study.terms[term].names)))])

    @cached_property
    def forced(self) -> list[int]:
        return [term for term in range(len(self.study.terms)) if not self.study.terms[term].options.select]

    @cached_property
    def n_candidates(self) -> int:
        return len(self.study.terms) - len(self.forced)

    @property
    def has_many_rows(self) -> bool:
        return self.study.n_rows >= MANY_ROWS

    @property
    def is_searched(self) -> bool:
        return any(term.options.select or term.options.is_searched for term in self.study.terms)

    @property
    def prespecified(self) -> list[int]:
        """The terms that stay in the model, with a smooth part that is not searched for."""
        return [term for term in self.forced if not self.study.terms[term].options.searches_smoothness]

    def shape_tries(self, shape: Shape, least: Basis) -> float:
        """How many tries at a significant term it was worth to choose this shape over the ``least``."""
        return thresholds.shape_tries(
            has_line=shape.free.smooth_size > least.smooth_size,
            has_wiggles=bool(shape.wiggles),
            locations=self.n_locations if len(shape.breaks) > len(least.breaks) else 1,
        )

    def level_per_term(self, terms: Collection[int], *, n_more: int = 0) -> float:
        """The level of one candidate, when these terms and ``n_more`` others, it among them, are in the model."""
        n_others = max(len(terms) + n_more - len(self.forced) - 1, 0)
        return thresholds.level_per_term(self.n_candidates, n_others, self.fdr)

    def with_parents(self, structure: Structure) -> Structure:
        """The structure with the main effects of its interactions."""
        parents = (parent for term in structure for parent in self.study.terms[term].parents)
        return structure | {parent: self.start(parent, 1) for parent in parents if parent not in structure}

    def droppable(self, structure: Structure) -> list[int]:
        needed = {parent for term in structure for parent in self.study.terms[term].parents}
        return [term for term in structure if self.study.terms[term].options.select and term not in needed]

    def closed(self, structure: Structure) -> Structure:
        """The shapes that are fitted, in formula order.

        A term's basis holds those of the terms that it absorbs, so that it can be restated at any origin of theirs.
        What is free in them is free in it too, but its wiggles are its own. The intercept is also free in the trends of
        their columns.
        """
        children: dict[int, list[Shape]] = {term: [] for term in structure}
        closed = {}
        for term in sorted(structure, key=lambda term: -len(self.study.terms[term].parents)):
            own = shape = structure[term]
            if children[term]:
                shape = own.holding(child.free for child in children[term])
                free = shape.free.with_breaks(self._one_in_a_gap([*own.breaks, *shape.breaks]))
                shape = replace(
                    shape, basis=union([shape.basis, *(child.basis for child in children[term])]), free=free
                )
                if shape.basis.kind == "visits" or (free != own.free and self.oversaturates(free)):
                    shape = Shape.plain(self.splines.visits)
            closed[term] = shape
            for parent in absorbing_parents(self.study, term):
                children[parent].append(shape)
        if self.may_tilt(0) and closed[0].basis.kind != "visits":
            closed[0] = self._with_trends(closed[0], {term: own.free for term, own in closed.items() if term > 0})
        return dict(sorted(closed.items()))

    def _with_trends(self, intercept: Shape, slopes: dict[int, Basis]) -> Shape:
        if not self.trends.needs_a_line(slopes):
            return intercept
        if not self.has_own_trend and not self.oversaturates((tilted := intercept.holding([self.splines.line])).free):
            intercept = tilted
        return intercept.holding(
            [replace(self.splines.constant, profiles=self.trends.profiles(intercept.free, slopes))]
        )

    def _one_in_a_gap(self, breaks: list[Break]) -> list[Break]:
        """Jumps between the same two visits are one step at the visits. The first of them stands for all."""
        kept: dict[Hashable, Break] = {}
        for each in breaks:
            kept.setdefault(int(np.searchsorted(self.splines.times, each.time)) if each.order == JUMP else each, each)
        return list(kept.values())

    def oversaturates(self, basis: Basis) -> bool:
        """Whether the visit times are too few to tell the basis's functions apart."""
        if len(self.splines.times) > limits.MAX_BASIS_SIZE:
            return False
        values: Array = basis(self.splines.times)
        return bool(inverse_root(values.T @ values)[1].size)
