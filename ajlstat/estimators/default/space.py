"""What the search may choose for each term."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import BEND, JUMP, Break
from ajlstat.basis.clocks import harmonic_numbers
from ajlstat.basis.functions import Basis, embedding
from ajlstat.basis.roughness_penalty import EVEN, CurvaturePrior, penalised_functions
from ajlstat.design.products import mean_products
from ajlstat.estimators.default.cycles import with_cycle
from ajlstat.estimators.default.gaps import Gaps
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.regression.frame import ModelFrame
from ajlstat.regression.structure import Shape, Structure


def outline(structure: Structure) -> frozenset[tuple[int, Hashable]]:
    """The terms and their breaks: what the search's moves change."""
    return frozenset((term, shape.breaks) for term, shape in structure.items())


@dataclass(frozen=True)
class SearchSpace(ModelFrame):
    """A frame, with the most breaks that the search may give a term, and any false discovery rate to keep terms by."""

    max_breaks: int = SETTINGS.max_breaks
    fdr: float | None = None

    def spline_bases(self, term: int) -> list[Basis]:
        """The nested splines that may hold a term's curvature, or judge its jumps."""
        options, width = self.study.terms[term].options, len(self.study.terms[term].names)
        may_curve = options.searches_smoothness or (options.shape == "auto" and options.searches_jumps)
        nested = self.on(term).splines.nested if may_curve else []
        return [*nested[:1], *(basis for basis in nested[1:] if basis.size * width <= SETTINGS.max_features)]

    @property
    def first_spline_size(self) -> int:
        return SETTINGS.first_intervals + self.splines.degree

    @property
    def first_basis(self) -> Basis:
        """The richest that a curve starts on."""
        return [self.splines.line, *(each for each in self.splines.nested if each.size <= self.first_spline_size)][-1]

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(self.study, self.splines.event)

    def on_clock_of(self, term: int, structure: Structure) -> Structure:
        return {j: shape for j, shape in structure.items() if shape.basis.event == self.study.terms[term].event}

    def n_places(self, order: int) -> int:
        """The distinct places that a search for a break tries."""
        return min(max(len(self.splines.times) - 1, 1), SETTINGS.distinct_places[order])

    def searched_order(self, term: int) -> int | None:
        """The kind of break that is searched for in a term, if any."""
        options, width = self.study.terms[term].options, len(self.study.terms[term].names)
        if width > SETTINGS.max_breaking_columns:
            return None
        return JUMP if options.searches_jumps else BEND if options.searches_bends else None

    def searched_breaks(self, term: int, shape: Shape) -> tuple[Break, ...]:
        return tuple(each for each in shape.breaks if each.order == self.searched_order(term))

    def start(self, term: int, size: int) -> Shape:
        """The term before any search: unpenalised, and on at most ``size`` functions if it may choose.

        Any cycle starts with a wide prior, or the first covariance would take it for serial correlation.
        """
        shape, cycle = Shape.plain(self.least(term)), self.cycle_basis(term)
        if self.study.terms[term].options.searches_smoothness:
            most = SETTINGS.max_features // len(self.study.terms[term].names)
            shape = shape.holding([self.on(term).splines.plain(min(size, most))])
        if not cycle.cycles or shape.basis.kind == "visits":
            return shape
        return with_cycle(shape, cycle, np.tile(harmonic_numbers(cycle.cycles) ** -4.0, (self.study.n_outcomes, 1)))

    def cycle_basis(self, term: int) -> Basis:
        return replace(self.on(term).splines.constant, cycles=self.study.terms[term].cycles)

    def curved(self, basis: Basis, families: tuple[CurvaturePrior, ...]) -> tuple[Array, Array]:
        """A spline's penalised functions, less their lines over the rows; and each family's, as their combinations."""
        if (basis, families) not in self._curved:
            functions, (times, counts) = penalised_functions(basis, EVEN), self.typical_times
            line, root = embedding(self.splines.line, basis), np.sqrt(counts)[:, None] * basis(times)
            net = functions - line @ np.linalg.solve((root @ line).T @ root @ line, (root @ line).T @ root @ functions)
            inverse = (functions / (functions**2).sum(axis=0)).T
            self._curved[basis, families] = net, np.array([inverse @ penalised_functions(basis, f) for f in families])
        return self._curved[basis, families]

    @cached_property
    def _curved(self) -> dict[Hashable, tuple[Array, Array]]:
        return {}

    def products(self, terms: list[int]) -> Array:
        """The mean products of all columns with those of these terms."""
        study, known = self.study, self._products
        if new := [term for term in terms if term not in known]:
            widths = np.diff(study.term_starts)[new]
            known |= zip(new, np.hsplit(mean_products(study, study.columns_of(new)), widths.cumsum()[:-1]), strict=True)
        return np.hstack([np.empty((study.n_columns, 0)), *(known[term] for term in terms)])

    @cached_property
    def _products(self) -> dict[int, Array]:
        return {}

    def is_candidate(self, term: int) -> bool:
        return self.study.terms[term].options.select or self.study.terms[term].is_held

    def is_weighed(self, term: int) -> bool:
        """Whether the data choose anything of a term: its presence, or its shape."""
        return self.is_candidate(term) or self.study.terms[term].options.is_searched

    def is_varying(self, term: int) -> bool:
        return bool(self.study.covariates.is_varying[self.study.terms[term].start])

    def has_level(self, term: int) -> bool:
        """Fixed effects take up that of a baseline covariate."""
        return not self.study.fixed_effects or self.is_varying(term)

    @cached_property
    def candidates(self) -> list[int]:
        return [term for term in range(len(self.study.terms)) if self.study.terms[term].options.select]

    @property
    def is_searched(self) -> bool:
        return any(map(self.is_weighed, range(len(self.study.terms))))

    @property
    def prespecified(self) -> list[int]:
        """The terms that stay in the model, with a smooth part that is not searched for."""
        terms = self.study.terms
        return [term for term in self.forced if not (terms[term].options.searches_smoothness or terms[term].cycles)]

    @cached_property
    def room(self) -> int:
        """How many candidate columns the model may hold. Baseline columns compete for the subjects."""
        study = self.study
        units = study.n_rows / SETTINGS.lasso_size if study.covariates.is_varying.any() else study.n_subjects
        usable = SETTINGS.usable_share * (units - len(study.columns_of(self.forced)))
        return int(min(SETTINGS.max_columns, max(usable, 1)))

    def has_room(self, structure: Structure) -> bool:
        return len(self.study.columns_of(list(structure.keys() - self.forced))) < self.room

    def with_parents(self, structure: Structure) -> Structure:
        """The structure with the main effects of its interactions."""
        parents = (parent for term in structure for parent in self.study.terms[term].parents)
        return structure | {parent: self.start(parent, 1) for parent in parents if parent not in structure}

    def may_drop(self, term: int, structure: Structure) -> bool:
        is_needed = any(term in self.study.terms[other].parents for other in structure)
        return self.study.terms[term].options.select and not is_needed
