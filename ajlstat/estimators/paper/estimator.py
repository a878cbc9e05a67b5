"""Chen and Ran's estimator: pilot, adaptive weights, screening, and refinement with slope fusion."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.splines import Splines
from ajlstat.design.curves import Curves, blocks_of
from ajlstat.design.identification import check_forced_terms
from ajlstat.design.products import Design
from ajlstat.design.recoding import Recoding
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.errors import FormulaError, check_choice, check_integer, check_nonnegative
from ajlstat.estimators.fit import Change, Fit
from ajlstat.estimators.paper.scaled import ScaledStudy, Solver
from ajlstat.estimators.paper.tuning import Lambdas, Objective, Weights
from ajlstat.language import true_or_false
from ajlstat.regression.regression import Regression
from ajlstat.solver.newton import runs
from ajlstat.solver.problem import Solution

Tuning = Literal["cv", "hbic"]
# How many levels of lambda_g and of lambda_alpha are tried: for the pilot, and for the fit.
_COARSE, _FINE = (6, 4), (12, 12)
_N_FUSION_LEVELS = 11
# A grid runs down to this part of its largest level. Adaptive weights spread the levels that matter further.
_PLAIN_DEPTH, _ADAPTIVE_DEPTH = 1e-2, 1e-4


@dataclass(frozen=True, kw_only=True)
class PaperEstimator:
    """The arguments of `AJL.fit_regularized`."""

    lambda_g: float | None
    lambda_alpha: float | None
    lambda_beta: float | None
    adaptive: bool
    gamma: float
    two_stage: bool
    tuning: Tuning
    standardize: bool
    solver: Solver
    seed: int
    n_jobs: int | None

    def __post_init__(self) -> None:
        for name in Lambdas._fields:
            if getattr(self, name) is not None:
                check_nonnegative(name, getattr(self, name))
        for name in ("adaptive", "two_stage"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise FormulaError(f"{name} must be {true_or_false()}, not {getattr(self, name)!r}.")
        check_nonnegative("gamma", self.gamma)
        check_choice("tuning", self.tuning, Tuning)
        check_choice("solver", self.solver, Solver)
        check_integer("seed", self.seed, 0)

    def refit(self, study: Study, splines: Splines, bar: Any) -> Fit:
        """The fit of one bootstrap resample, which already runs as one of many jobs."""
        return replace(self, n_jobs=1)._fit(study, splines, bar)

    def fit(self, study: Study, splines: Splines, bar: Any) -> Fit:
        is_constant = study.terms[0].options.shape == "constant"
        check_forced_terms(study, splines.constant if is_constant else splines.fixed, may_give_up=False)
        return self._fit(study, splines, bar)

    def _fit(self, study: Study, splines: Splines, bar: Any) -> Fit:
        scaled = ScaledStudy.of(study, splines.fixed, self.standardize)
        objective = Objective(scaled, Weights.ones(scaled), self.solver)
        grids: dict[str, tuple[list[Lambdas], Array]] = {}
        converged = True
        if self.adaptive and (self.lambda_g, self.lambda_alpha, self.lambda_beta) != (0, 0, 0):
            grid = _grid(objective, None, None, 0.0, _COARSE, _PLAIN_DEPTH)
            pilot = objective.solve(self._best(objective, grid, self.tuning, "pilot", grids, bar))
            objective = replace(objective, weights=Weights.adaptive(scaled, pilot, self.gamma))
            converged = pilot.converged

        joint = 0.0 if self.two_stage else self.lambda_beta or 0.0
        depth = _ADAPTIVE_DEPTH if self.adaptive else _PLAIN_DEPTH
        grid = _grid(objective, self.lambda_g, self.lambda_alpha, joint, _FINE, depth)
        lambdas = self._best(objective, grid, self.tuning, "screening", grids, bar)
        solution = objective.solve(lambdas)
        converged &= solution.converged

        if self.lambda_beta is None or self.lambda_beta != joint:
            refining = replace(objective, kept=solution.terms) if self.two_stage else objective
            if self.lambda_beta is None:
                grid = [
                    lambdas._replace(lambda_beta=v)
                    for v in _fusion_levels(refining, solution.columns[1:], _N_FUSION_LEVELS)
                ]
                values = np.append(refining.hbic(grid, bar), objective.hbic([lambdas], bar))
                grids["refinement"] = [*grid, lambdas], values
                lambdas = [*grid, lambdas][int(np.argmin(values))]
            else:
                lambdas = lambdas._replace(lambda_beta=float(self.lambda_beta))
            if lambdas.lambda_beta > 0:
                solution = refining.solve(lambdas)
        solution = replace(solution, converged=converged and solution.converged)
        return _as_fit(
            study.net_of_offsets(), splines, objective, lambdas, solution, self._record(objective, lambdas, grids)
        )

    def _best(self, objective: Objective, grid: list[Lambdas], by: str, stage: str, grids: dict, bar: Any) -> Lambdas:
        if len(grid) == 1:
            return grid[0]
        if by == "cv":
            values = objective.cross_validation(grid, int(self.seed), self.n_jobs, bar)
        else:
            values = objective.hbic(grid, bar)
        grids[stage] = grid, values
        # Penalties that give the same fit tie up to the solver's tolerance; the strongest of them wins.
        tied = np.flatnonzero(values <= values.min() + 1e-7 * abs(values.min()))
        return max(grid[position] for position in tied)

    def _record(self, objective: Objective, lambdas: Lambdas, grids: dict) -> dict[str, Any]:
        rows = [(stage, *point, value) for stage, found in grids.items() for point, value in zip(*found, strict=True)]
        names = ("stage", *Lambdas._fields, "criterion")
        terms, is_candidate = objective.scaled.study.terms, objective.scaled.is_candidate
        return {
            **{name: float(value) for name, value in lambdas._asdict().items()},
            "criterion": self.tuning,
            "weights": {terms[j].label: float(objective.weights.group[j]) for j in np.flatnonzero(is_candidate)},
            "grid": {name: [row[position] for row in rows] for position, name in enumerate(names)},
        }


def _grid(
    objective: Objective, group: float | None, alpha: float | None, beta: float, sizes: tuple[int, int], depth: float
) -> list[Lambdas]:
    """Every pair of the lambdas that are not given, in an order that keeps neighbours together."""
    groups = [group]
    if group is None:
        largest = objective.scaled.largest_lambda(objective.weights.group)
        groups = (largest * np.geomspace(1, depth, sizes[0])).tolist() if largest > 0 else [0.0]
    alphas = [alpha] if alpha is not None else _fusion_levels(objective, np.array([0]), sizes[1]) or [0.0]
    grid = []
    for level in groups:
        grid += [Lambdas(float(level or 0), float(each), float(beta)) for each in alphas]
        alphas.reverse()
    return grid


def _fusion_levels(objective: Objective, columns: Array, count: int) -> list[float]:
    """Levels from about the one that flattens these columns' curves, down to next to none."""
    operator, columns = objective.scaled.operator, columns[objective.scaled.is_fusable[columns]]
    pulls = np.cumsum(operator.to_basis @ operator.linear[columns], axis=1)[:, :-1]
    largest = np.max(np.abs(pulls) / objective.weights.fusion[columns], initial=0.0)
    return (largest * np.geomspace(1, _ADAPTIVE_DEPTH, count)).tolist() if largest > 0 else []


def _as_fit(
    study: Study, splines: Splines, objective: Objective, lambdas: Lambdas, solution: Solution, tuning: dict
) -> Fit:
    scaled, basis = objective.scaled, objective.scaled.basis
    bases = {int(j): splines.constant if scaled.is_constant[j] or basis.size == 1 else basis for j in solution.terms}
    owner = np.repeat(solution.terms, np.diff(study.term_starts)[solution.terms])
    by_column = [
        coefficients[: bases[j].size] for coefficients, j in zip(scaled.in_original_units(solution), owner, strict=True)
    ]
    curves = Curves.lay_out(study, bases, np.vstack(by_column))
    is_fused, n_free = objective.is_fused(lambdas, solution), objective.n_free(lambdas, solution)

    # Centred columns make the sandwich safer, but only a varying intercept can take up the shift.
    recoding = Recoding(study)
    if scaled.is_constant[0]:
        scales = {j: np.diag(1 / scaled.study.covariates.scale[study.terms[j].columns]) for j in bases}
        recoding = Recoding(replace(scaled.study, outcomes=study.outcomes), {j: {j: scales[j]} for j in bases})
    design, to_reported = Design(WorkingModel.independent(recoding.study)), recoding.to_reported(bases)
    blocks, free = blocks_of(study, bases), None
    if is_fused.any():
        pairs = list(zip(by_column, is_fused, strict=True))
        tied = (block_diag(*(runs(block[:, k], fused) for block, fused in pairs)) for k in range(study.n_outcomes))
        free = list(map(splu(csc_array(to_reported)).solve, tied))
    fitted = scaled.operator.fitted(solution.columns, solution.coefficients) * scaled.deviation + scaled.mean
    regression = Regression(
        design=design,
        blocks=blocks,
        gram=design.gram(blocks),
        to_reported=to_reported,
        curves=curves,
        fitted=fitted,
        residuals=study.outcomes - fitted,
        free=free,
    )

    shapes: dict[str, str] = {}
    n_params, changes = {}, []
    times = (basis.centers[1:] + basis.centers[:-1]) / 2
    for j, term in zip(bases, curves.terms, strict=True):
        n_params[term.label], shapes[term.label] = int(n_free[owner == j].sum()), term.basis.kind
        if is_fused[owner == j].any():
            differences = np.diff(solution.coefficients[owner == j], axis=1)
            shapes[term.label] = "step" if differences.any() else "constant"
            for m, column, k in np.argwhere(differences.swapaxes(0, 1)).tolist():
                rows = tuple(term.column_rows(column)[m : m + 2].tolist())
                changes.append(
                    Change(
                        label=term.label,
                        column=column,
                        outcome=k,
                        at=Break(float(times[m])),
                        lower=np.nan,
                        upper=np.nan,
                        n_locations=np.nan,
                        rows=rows,
                        weights=(-1.0, 1.0),
                    )
                )
    return Fit(
        method="regularized",
        loss="squared",
        regression=regression,
        shapes=shapes,
        n_params=n_params,
        changes=changes,
        n_searched_breaks=0,
        prespecified=tuple(study.terms[j].label for j in bases if scaled.is_constant[j] and not scaled.is_candidate[j]),
        converged=solution.converged,
        tuning=tuning,
    )
