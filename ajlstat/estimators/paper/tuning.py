"""Scoring penalties of the paper's objective, by folds of whole clusters or by HBIC."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import DataError
from ajlstat.estimators.paper.scaled import ScaledStudy
from ajlstat.inference.information_criteria import hbic, log_likelihood, n_candidates, n_covariance_parameters
from ajlstat.language import keyword
from ajlstat.parallel import run_tasks
from ajlstat.solver.problem import Penalty, Solution

N_FOLDS = 5
# Tuning only ranks penalties. One so weak that the solver crawls interpolates the data, and will not win.
_TOLERANCE, _EFFORT = 1e-9, 0.04


class Lambdas(NamedTuple):
    lambda_g: float
    lambda_alpha: float
    lambda_beta: float


@dataclass(frozen=True)
class Weights:
    """The weights of the paper's penalties.

    ``group`` has a weight for each term, ``fusion`` one for each difference: p × (M − 1) × K.
    """

    group: Array
    fusion: Array

    @staticmethod
    def ones(scaled: ScaledStudy) -> Weights:
        shape = (scaled.study.n_columns, scaled.basis.size - 1, scaled.study.n_outcomes)
        return Weights(np.ones(len(scaled.study.terms)), np.broadcast_to(1.0, shape))

    @staticmethod
    def adaptive(scaled: ScaledStudy, pilot: Solution, gamma: float) -> Weights:
        """1 / (size^gamma + 1/N), from the pilot's block norms and differences."""
        study = scaled.study
        coefficients = np.zeros((study.n_columns, *pilot.coefficients.shape[1:]))
        coefficients[pilot.columns] = pilot.coefficients
        norms = np.sqrt(np.add.reduceat((coefficients**2).sum(axis=(1, 2)), study.term_starts[:-1]))
        return Weights(*(1 / (size**gamma + 1 / study.n_rows) for size in (norms, abs(np.diff(coefficients, axis=1)))))


@dataclass(frozen=True)
class Objective:
    """The objective with its weights. If ``kept`` is given, only those terms take part, with no group penalty."""

    scaled: ScaledStudy
    weights: Weights
    solver: str
    kept: Array | None = None

    def penalty(self, lambdas: Lambdas) -> Penalty:
        group = lambdas.lambda_g * self.weights.group * self.scaled.is_candidate
        if self.kept is not None:
            group = np.where(np.isin(np.arange(len(group)), self.kept), 0.0, np.inf)
        fusion = lambdas.lambda_beta * self.scaled.is_fusable
        fusion[0] = lambdas.lambda_alpha * self.scaled.is_fusable[0]
        return Penalty(group, fusion, self.weights.fusion)

    def solve(self, lambdas: Lambdas) -> Solution:
        return self.scaled.solver(self.solver).solve(self.penalty(lambdas), self.scaled.tolerance(1e-16))

    def is_fused(self, lambdas: Lambdas, solution: Solution) -> Array:
        """For each of the solution's columns."""
        return np.where(solution.columns == 0, *lambdas[1:]) * self.scaled.is_fusable[solution.columns] > 0

    def n_free(self, lambdas: Lambdas, solution: Solution) -> Array:
        """The free coefficients of each of the solution's columns."""
        scaled = self.scaled
        is_constant = np.repeat(scaled.is_constant, np.diff(scaled.study.term_starts))[solution.columns]
        is_free = (np.diff(solution.coefficients, axis=1) != 0) | ~self.is_fused(lambdas, solution)[:, None, None]
        return scaled.study.n_outcomes + is_free.sum(axis=(1, 2)) * ~is_constant

    def hbic(self, grid: list[Lambdas], bar: Any) -> Array:
        scaled, study = self.scaled, self.scaled.study
        solver, design = scaled.solver(self.solver), scaled.operator.design
        candidates = n_candidates(study, scaled.basis.size)
        units = float(study.observed.sum(axis=0) @ np.log(scaled.deviation))
        values = []
        for lambdas in grid:
            solution = solver.solve(self.penalty(lambdas), scaled.tolerance(_TOLERANCE), _EFFORT)
            whitened = design.working.whiten(scaled.residuals(solution))
            llf = log_likelihood(design.working, whitened) - units
            df = self.n_free(lambdas, solution).sum() + n_covariance_parameters(design)
            values.append(hbic(llf, df, study.n_rows, candidates))
            bar.update()
        return np.array(values)

    def cross_validation(self, grid: list[Lambdas], seed: int, n_jobs: int | None, bar: Any) -> Array:
        """The mean squared error on held-out clusters."""
        study = self.scaled.study
        if np.ptp(study.source) == 0:
            raise DataError(
                f"Cross-validation holds out whole subjects, and there is only one. Use {keyword('tuning', 'hbic')}."
            )
        fold = study.folds(N_FOLDS, seed)
        held_out = [fold == number for number in range(fold.max() + 1)]
        errors = run_tasks(_held_out_errors, (self, grid), held_out, n_jobs, bar)
        return np.sum(errors, axis=0) / (study.weights @ study.observed).sum()


def _held_out_errors(shared: tuple[Objective, list[Lambdas]], held_out: Array) -> Array:
    objective, grid = shared
    whole = objective.scaled
    train, test = whole.take(np.flatnonzero(~held_out)), whole.take(np.flatnonzero(held_out))
    weights = whole.study.weights[np.repeat(held_out, np.diff(whole.study.cluster_rows))]
    solver, tolerance = train.solver(objective.solver), whole.tolerance(_TOLERANCE)
    residuals = (test.residuals(solver.solve(objective.penalty(lambdas), tolerance, _EFFORT)) for lambdas in grid)
    return np.array([(weights @ np.where(test.study.observed, part, 0.0) ** 2).sum() for part in residuals])
