"""A structure gives each term in the model its basis. Here: what a term may choose, marginality, and the refit."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis, union
from ajlstat.basis.splines import Splines
from ajlstat.design.curves import Curves, Regression, blocks_of
from ajlstat.design.products import Block, Design
from ajlstat.design.recoding import absorbing_parents
from ajlstat.design.study import Study
from ajlstat.errors import DataError
from ajlstat.estimators.default import thresholds
from ajlstat.families import Loss, working_outcomes
from ajlstat.inference.criteria import decorrelator
from ajlstat.linalg import inverse_root

# By the term's position, strongest first, with the intercept (0) always there.
Structure = dict[int, Basis]

COARSE_SIZE = 7  # functions of time in the screens
_MAX_SEARCHED_FEATURES = 1000
_MAX_JUMPING_COLUMNS = 30
_MAX_LOSS_ITERATIONS, _SCALE_ITERATIONS = 1000, 15


@dataclass(frozen=True)
class Spaces:
    """The curves that the user's options and the data allow each term."""

    study: Study
    splines: Splines

    def nested_bases(self, term: int) -> list[Basis]:
        """The smooth parts open to a term, each of which holds those before it."""
        splines, label, options = self.splines, self.study.terms[term].label, self.study.terms[term].options
        if options.searches_smoothness:
            most = min(_MAX_SEARCHED_FEATURES, self.study.n_rows / 2) / len(self.study.terms[term].names)
            return [basis for basis in splines.nested if basis.size <= max(most, 1)]
        if options.shape == "visits":
            if len(splines.times) > limits.MAX_BASIS_SIZE:
                raise DataError(
                    f"shape='visits' of {label!r} needs scheduled times, but there are {len(splines.times):,} "
                    f"distinct ones, past the limit of {limits.MAX_BASIS_SIZE}. Round them, or use shape='smooth'."
                )
            return [splines.visits]
        if options.df is not None and options.df > 1:
            splines.check_size(options.df, f"The term {label!r}")
            return [splines.of_size(options.df)]
        return [splines.line if options.shape == "linear" else splines.constant]

    @property
    def coarse_bases(self) -> list[Basis]:
        return [basis for basis in self.splines.nested if basis.size <= COARSE_SIZE]

    @property
    def n_locations(self) -> int:
        """The places that a search for a jump tries."""
        return max(len(self.study.distinct_times) - 1, 1)

    def known_breaks(self, term: int) -> tuple[Break, ...]:
        return tuple(Break(time) for time in self.study.terms[term].options.breaks or ())

    def searches_jumps(self, term: int) -> bool:
        options, names = self.study.terms[term].options, self.study.terms[term].names
        return options.searches_jumps and len(names) <= _MAX_JUMPING_COLUMNS

    def searched_breaks(self, term: int, basis: Basis) -> tuple[Break, ...]:
        return basis.breaks if self.searches_jumps(term) else ()

    def start(self, term: int, size: int) -> Basis:
        """The term's richest basis of at most ``size`` functions (or its only one), with its known breaks."""
        bases = self.nested_bases(term)
        small_enough = [basis for basis in bases if basis.size <= size] or bases[:1]
        return small_enough[-1].with_breaks(self.known_breaks(term))

    @cached_property
    def forced(self) -> list[int]:
        return [term for term in range(len(self.study.terms)) if not self.study.terms[term].options.select]

    @cached_property
    def n_candidates(self) -> int:
        return len(self.study.terms) - len(self.forced)

    @property
    def prespecified(self) -> list[int]:
        """The terms that stay in the model, with a smooth part that is not searched for."""
        return [term for term in self.forced if not self.study.terms[term].options.searches_smoothness]

    def level_per_term(self, level: float, terms: Collection[int]) -> float:
        """The level at which one candidate is tested, when these terms (it among them) are in the model."""
        return thresholds.level_per_term(level, self.n_candidates, max(len(terms) - len(self.forced) - 1, 0))

    def with_parents(self, structure: Structure) -> Structure:
        """The structure with the main effects of its interactions."""
        parents = (parent for term in structure for parent in self.study.terms[term].parents)
        return structure | {parent: self.start(parent, 1) for parent in parents if parent not in structure}

    def droppable(self, structure: Structure) -> list[int]:
        needed = {parent for term in structure for parent in self.study.terms[term].parents}
        return [term for term in structure if self.study.terms[term].options.select and term not in needed]

    def closed(self, structure: Structure) -> Structure:
        """The bases that are fitted, in formula order: each holds those of the terms that it absorbs."""
        inherited: dict[int, list[Basis]] = {term: [basis] for term, basis in structure.items()}
        closed = {}
        for term in sorted(structure, key=lambda term: -len(self.study.terms[term].parents)):
            closed[term] = union(inherited[term])
            if closed[term] != structure[term] and self.oversaturates(closed[term]):
                closed[term] = self.splines.visits
            for parent in absorbing_parents(self.study, term):
                inherited[parent].append(closed[term])
        return dict(sorted(closed.items()))

    def oversaturates(self, basis: Basis) -> bool:
        """Whether the visit times are too few to tell the basis's functions apart."""
        if len(self.splines.times) > limits.MAX_BASIS_SIZE:
            return False
        values = basis(self.splines.times)
        return bool(inverse_root(values.T @ values)[1].size)

    def richer(self, structure: Structure) -> Structure:
        """A richer basis for each term whose smoothness the data chose, where the times support it."""
        richer = dict(structure)
        for term, basis in structure.items():
            candidate = self.splines.richer(basis)
            fits = candidate.size * len(self.study.terms[term].names) <= self.study.n_rows / 2
            if self.study.terms[term].options.searches_smoothness and fits and not self.oversaturates(candidate):
                richer[term] = candidate
        kinds = [[basis.kind == "visits" for basis in self.closed(each).values()] for each in (structure, richer)]
        return richer if kinds[0] == kinds[1] else structure


@dataclass(frozen=True)
class Refit:
    """The unpenalised fit of a structure.

    Its ``regression`` speaks of the recoded columns, and its fitted values include any fixed effects.
    """

    structure: Structure
    bases: Structure
    regression: Regression
    roots: list[Array]
    converged: bool

    @cached_property
    def decorrelator(self) -> Array:
        design = self.regression.design
        ranks = np.array([root.shape[1] for root in self.roots])[design.working.group_of]
        return decorrelator(design.working, design.working.whiten(self.regression.residuals), ranks)

    @property
    def outcomes(self) -> Array:
        """The working outcomes."""
        return self.regression.fitted + self.regression.residuals


def _calmest_root(gram: Array, blocks: list[Block]) -> Array:
    """An inverse root that, where the rows leave the curves open, picks those that change least."""
    root, null = inverse_root(gram)
    if not null.size:
        return root
    roughness = block_diag(*(block.basis.roughness for block in blocks for _ in block.columns))
    pull = null.T @ (roughness + 1e-8 * np.eye(len(gram)))
    return root - null @ np.linalg.lstsq(pull @ null, pull @ root, rcond=1e-14)[0]


def refit(design: Design, spaces: Spaces, structure: Structure, loss: Loss, start: Array | None = None) -> Refit:
    """Generalised least squares, iterated on the loss's working outcomes from the fitted values ``start``."""
    study, bases = design.study, spaces.closed(structure)
    blocks = blocks_of(study, bases)
    gram = design.gram(blocks)
    roots = [_calmest_root(part, blocks) for part in gram]
    outcomes = study.outcomes if start is None else working_outcomes(loss, study, start, start)
    converged = False
    for iteration in range(_MAX_LOSS_ITERATIONS):
        coefficients = design.solve(roots, design.cross(blocks, outcomes))
        fitted = design.fitted(blocks, coefficients)
        if study.fixed_effects:
            fitted += np.nan_to_num(design.working.subject_means(outcomes - fitted))[study.subject]
        # With few rows to a coefficient, a scale that kept following the fit would shrink for ever.
        if iteration < _SCALE_ITERATIONS:
            anchor = fitted
        before, outcomes = outcomes, working_outcomes(loss, study, fitted, anchor)
        if outcomes is before or np.nanmax(np.abs(outcomes - before) / study.outcome_moments[1]) < 1e-7:
            converged = True
            break
    curves = Curves.lay_out(study, bases, coefficients)
    regression = Regression(
        design=design,
        blocks=blocks,
        gram=gram,
        to_reported=np.eye(len(coefficients)),
        curves=curves,
        fitted=fitted,
        residuals=outcomes - fitted,
    )
    return Refit(structure, bases, regression, roots, converged)
