"""What the search may choose for each term."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property

from ajlstat.basis.breaks import BEND, JUMP, Break
from ajlstat.basis.functions import Basis
from ajlstat.estimators.default import thresholds
from ajlstat.regression.frame import ModelFrame
from ajlstat.regression.structure import Shape, Structure

COARSE_SIZE = 7  # functions of time in the lasso, and of a term that has not yet had a search
MAX_BREAKING_COLUMNS = 40
# From here on, a fit's time goes to its passes over the rows, and so grows with the square of its functions.
MANY_ROWS = 30_000
# Wiggles start on this many intervals, and a term has at most so many functions over its columns.
_START_INTERVALS, _MAX_FEATURES = 32, 400


def outline(structure: Structure) -> Hashable:
    """The terms and their breaks. How rough a curve is moves by degrees, and takes no further round to settle."""
    return frozenset((term, shape.breaks) for term, shape in structure.items())


@dataclass(frozen=True)
class Spaces(ModelFrame):
    """What the search may choose for each term, and the level at which it is tested."""

    fdr: float | None = None

    def wiggle_bases(self, term: int) -> list[Basis]:
        """The nested splines that may hold a term's wiggles, or judge its jumps."""
        own = self.study.terms[term]
        may_wiggle = own.options.searches_smoothness or (own.options.shape == "auto" and own.options.searches_jumps)
        nested = self.splines.nested if may_wiggle else []
        return [*nested[:1], *(basis for basis in nested[1:] if basis.size * len(own.names) <= _MAX_FEATURES)]

    @property
    def first_wiggle_size(self) -> int:
        return _START_INTERVALS + self.splines.degree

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
            has_wiggles=bool(shape.roughness),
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
