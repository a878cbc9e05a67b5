"""The paper's objective on the scale where its penalties act, and the way back to the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.operators import DenseOperator, make_operator
from ajlstat.design.products import Design
from ajlstat.design.recoding import uncentred
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.errors import FormulaError, listing
from ajlstat.language import default_fit, keyword, true_or_false
from ajlstat.solver.admm import Admm
from ajlstat.solver.bcd import BlockDescent
from ajlstat.solver.problem import Penalty, Problem, Solution

Solver = Literal["bcd", "admm"]
_FAR_FROM_ZERO = 1e3


@dataclass(frozen=True)
class ScaledStudy:
    """A study on the scale of the paper's penalties.

    ``study`` has uncentred columns, and outcomes less ``mean`` and over ``deviation``.

    Removing an outcome's mean shifts all the intercept's coefficients alike, which no penalty sees.
    """

    study: Study
    basis: Basis
    mean: Array
    deviation: Array
    conditioning: float

    @staticmethod
    def of(study: Study, basis: Basis, standardize: bool) -> ScaledStudy:
        if not isinstance(standardize, bool | np.bool_):
            raise FormulaError(f"standardize must be {true_or_false()}, not {standardize!r}.")
        _refuse_inexpressible(study)
        study = study.net_of_offsets()
        mean, deviation = study.outcome_moments
        deviation = deviation if standardize else np.ones_like(deviation)
        conditioning = 1 + float(np.max((study.covariates.center / study.covariates.scale) ** 2))
        scaled = replace(uncentred(study, standardize), outcomes=(study.outcomes - mean) / deviation)
        return ScaledStudy(scaled, basis, mean, deviation, conditioning)

    def take(self, clusters: Array) -> ScaledStudy:
        return replace(self, study=self.study.take(clusters))

    @cached_property
    def operator(self) -> DenseOperator:
        return make_operator(Design(WorkingModel.independent(self.study)), self.basis, self.study.outcomes)

    @cached_property
    def is_candidate(self) -> Array:
        return np.array([term.options.select for term in self.study.terms])

    @cached_property
    def is_constant(self) -> Array:
        return np.array([term.options.shape == "constant" for term in self.study.terms])

    @cached_property
    def is_fusable(self) -> Array:
        """For each column."""
        fusable = [term.options.shape == "auto" and self.basis.size > 1 for term in self.study.terms]
        return np.repeat(fusable, np.diff(self.study.term_starts))

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.operator, self.study.term_starts, self.is_constant, self.basis.constant)

    def solver(self, name: str) -> BlockDescent | Admm:
        return Admm(self.problem) if name == "admm" else BlockDescent(self.problem)

    def tolerance(self, wanted: float) -> float:
        """A column far from 0 is nearly the intercept's, and then a small gradient hides a larger error."""
        return max(wanted / self.conditioning, 1e-24)

    def largest_lambda(self, weights: Array) -> float:
        """The smallest group penalty that keeps every candidate out, with nothing fused."""
        solver = BlockDescent(self.problem)
        free = solver.solve(Penalty(np.where(self.is_candidate, np.inf, 0.0)), self.tolerance(1e-14))
        coefficients = np.linalg.solve(self.operator.to_basis, free.coefficients)
        norms = solver.problem.norms(self.operator.scores(free.columns, coefficients))
        return float(np.max(norms[self.is_candidate] / weights[self.is_candidate], initial=0.0))

    def residuals(self, solution: Solution) -> Array:
        return self.study.outcomes - self.operator.fitted(solution.columns, solution.coefficients)

    def in_original_units(self, solution: Solution) -> Array:
        """The solution's coefficients, columns × M × K."""
        coefficients = (
            solution.coefficients * self.deviation / self.study.covariates.scale[solution.columns, None, None]
        )
        coefficients[0] += self.mean
        return coefficients


def uncentred_notes(study: Study) -> list[str]:
    """On columns so far from 0 that the solver can hardly tell them from the intercept's."""
    is_far = np.abs(study.covariates.center) > _FAR_FROM_ZERO * study.covariates.scale
    if not is_far.any():
        return []
    far = [term.label for term in study.terms if is_far[term.columns].any()]
    return [
        f"The mean of {listing(far)} is over {_FAR_FROM_ZERO:,.0f} of its standard deviations from 0. The paper's "
        f"estimator does not centre covariates, and can then miss its optimum. Centre it, as in I({far[0]} - "
        f"{study.covariates.center[is_far][0]:.10g}), or use {default_fit()}."
    ]


def _refuse_inexpressible(study: Study) -> None:
    if not study.is_linear:
        other = next(family.name for family in study.families if not family.is_linear)
        raise FormulaError(
            f"The paper's estimator is least squares, and cannot fit {keyword('family', other)}. Use {default_fit()}."
        )
    if study.fixed_effects:
        raise FormulaError(
            f"The paper's objective has no place for {keyword('fixed_effects', True)}. Use {default_fit()}."
        )
    for term in study.terms:
        options = term.options
        is_given = {
            keyword("shape", options.shape): options.shape in ("linear", "step", "visits", "segmented"),
            keyword("df"): options.df is not None,
            keyword("breaks"): options.breaks is not None,
            keyword("bends"): options.bends is not None,
        }
        if given := [option for option in is_given if is_given[option]]:
            raise FormulaError(
                f"The term {term.label!r} has {' and '.join(given)}, which the paper's objective cannot express: "
                f"all its curves share one spline basis. Use {default_fit()}, or remove the option."
            )


def check_one_clock(study: Study, what: str) -> None:
    if labels := [term.label for term in study.terms if term.cycles or term.event]:
        raise FormulaError(
            f"{what} has no cycles and no since(), which {listing(labels)} would need. Use {default_fit()}."
        )
