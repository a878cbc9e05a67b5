"""Which candidates are worth a shape search: a group lasso on the whitened data, then score tests on the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ajlstat.design.basis import Basis
from ajlstat.design.linalg import inverse_root, symmetric_power
from ajlstat.design.operators import make_operator
from ajlstat.design.products import Block, Design
from ajlstat.design.study import Array
from ajlstat.estimators.shapes import nested_functions
from ajlstat.estimators.structure import Refit, Spaces
from ajlstat.solver.bcd import BlockDescent
from ajlstat.solver.problem import Penalty, Problem, dense_gram

COARSE_SIZE = 7
MAX_COLUMNS = 150
_PATIENCE, _MAX_LAMBDAS, _LAMBDA_RATIO = 2, 40, 0.8
# Both stages only nominate, so they are generous: about this many noise terms get through.
_FALSE_NOMINATIONS = 1.0


def coarse_rungs(spaces: Spaces) -> list[Basis]:
    return [rung for rung in spaces.splines.ladder if rung.size <= COARSE_SIZE]


def room(spaces: Spaces) -> int:
    """How many candidate columns the model may hold. Baseline columns compete for the subjects."""
    study = spaces.study
    units = study.n_rows / COARSE_SIZE if study.covariates.is_varying.any() else study.n_subjects
    return int(min(MAX_COLUMNS, max(0.6 * (units - len(study.columns_of(spaces.forced))), 1)))


class _Variances:
    """Approximate variances of the scores of (column × function), without whitening every such feature.

    A column is taken as a mix of one that is constant within subjects and one that is white noise, in the
    proportion that its own whitened length shows. For a baseline column on a common grid this is exact.
    """

    def __init__(self, design: Design, basis: Basis) -> None:
        study, held = design.study, design.study.covariates
        self.steady = design.gram([Block(np.array([0]), basis)])
        self.white = np.zeros_like(self.steady)
        self.share = np.ones((len(self.steady), study.n_columns))
        varying = np.flatnonzero(held.is_varying)
        if not len(varying):
            return
        lengths = np.zeros((len(self.steady), len(varying)))
        for chunk in study.chunks(len(varying) + basis.size):
            functions, values = design.functions(basis, chunk.rows), study.values(varying, chunk)
            for pattern, white in enumerate(self.white):
                diagonal = design.whitener.precision_parts(functions[:, :1], pattern, chunk.rows)[0]
                white += (functions.T * diagonal) @ functions
                whitened = design.whitener.forward(np.array(values, order="C"), pattern, chunk.rows)
                lengths[pattern] += np.einsum("nc,nc->c", whitened, whitened)
        steady, white = (basis.constant @ part @ basis.constant for part in (self.steady, self.white))
        spread = np.where(np.abs(white - steady) > 1e-6 * white, white - steady, np.inf)[:, None]
        self.share[:, varying] = np.clip((white[:, None] - lengths) / spread, 0, 1)

    def of(self, functions: Array, pattern: int) -> Array:
        """Columns × functions, for functions given by their coefficients on the basis."""
        steady, white = (((part[pattern] @ functions) * functions).sum(axis=0) for part in (self.steady, self.white))
        return white + self.share[pattern][:, None] * (steady - white)


@dataclass(frozen=True)
class Screened:
    """The nominated candidates, strongest first, and the path's record for `AJLResults.tuning`."""

    terms: list[int]
    tuning: dict[str, Any]


def lasso_screen(design: Design, spaces: Spaces, base: Refit, bar: Any) -> Screened:
    """Walk down the group-lasso path on a coarse basis, and keep the support whose refit scores best."""
    study, basis = design.study, coarse_rungs(spaces)[-1]
    variances = _Variances(design, basis)
    orthonormal = symmetric_power(variances.steady.mean(axis=0) / study.n_rows, -0.5, 0.0)
    sizes = np.mean([variances.of(orthonormal, p).mean(axis=1) for p in range(len(variances.steady))], axis=0)
    is_candidate = np.array([term.options.select for term in study.terms])
    is_constant = np.array([term.options.shape == "constant" for term in study.terms])
    widths = np.diff(study.term_starts) * np.where(is_constant, 1, basis.size) * study.n_outcomes
    weights = np.sqrt(
        np.add.reduceat(sizes, study.term_starts[:-1]) / study.n_rows / np.where(is_constant, basis.size, 1)
    )
    charges = special.chdtri(widths, min(0.5, _FALSE_NOMINATIONS / spaces.n_candidates)) * is_candidate

    whitened = design.whitener.whiten(base.regression.residuals)
    counts, squares = study.observed.sum(axis=0), (whitened**2).sum(axis=0)
    deviation = np.sqrt(np.maximum(squares / counts, 1e-13 * study.outcome_moments[1] ** 2))
    operator = make_operator(design, basis, base.regression.residuals / deviation, orthonormal)
    solver = BlockDescent(Problem(operator, study.term_starts, is_constant, basis.constant))

    level, best, misses = float(np.max((solver.score_norms / weights)[is_candidate])), [], 0
    record: dict[str, list[Any]] = {"lambda_g": [level], "n_terms": [0], "criterion": [0.0]}
    support = np.empty(0, dtype=int)
    for _ in range(_MAX_LAMBDAS):
        # Nothing enters above the largest score outside the support, so the path can skip down to it.
        level = min(level, float(np.max(np.delete(solver.score_norms / weights * is_candidate, support))))
        level *= _LAMBDA_RATIO
        if level == 0:
            break
        solution = solver.solve(Penalty(level * weights * is_candidate), 1e-10)
        bar.update()
        support = solution.terms[is_candidate[solution.terms]]
        if len(support) == record["n_terms"][-1]:
            continue
        if len(study.columns_of(support)) > room(spaces):
            break
        explained = _explained(solver, solution.terms) * study.n_rows
        value = float(counts @ np.log(np.maximum(1 - explained / counts, 1e-13)) + charges[support].sum())
        misses = 0 if value < min(record["criterion"]) else misses + 1
        if not misses:
            squares = (np.linalg.solve(operator.to_basis, solution.coefficients) ** 2).sum(axis=(1, 2))
            norms = np.bincount(np.searchsorted(study.term_starts, solution.columns, side="right") - 1, squares)
            best = sorted(support.tolist(), key=lambda number: -norms[number])
        for name, entry in zip(record, (level, len(support), value), strict=True):
            record[name].append(entry)
        if misses >= _PATIENCE or len(support) == spaces.n_candidates:
            break
    chosen = record["lambda_g"][int(np.argmin(record["criterion"]))]
    grid = {"stage": ["screening"] * len(record["criterion"]), **record}
    labelled = {study.terms[j].label: float(weights[j]) for j in np.flatnonzero(is_candidate)}
    return Screened(best, {"lambda_g": chosen, "criterion": "refit", "weights": labelled, "grid": grid})


def _explained(solver: BlockDescent, terms: Array) -> Array:
    """Each outcome's mean sum of squares explained by the unpenalised fit of these terms."""
    working, problem = solver.working, solver.problem
    used = np.flatnonzero(np.isin(working.columns, problem.columns_of(terms)))
    grams = dense_gram(working.gram[used][..., used], problem.operator)
    linear = problem.operator.linear[working.columns[used]].reshape(grams.shape[1], -1)
    by_pattern = np.array([((inverse_root(gram)[0].T @ linear) ** 2).sum(axis=0) for gram in grams])
    return by_pattern[problem.operator.pattern, np.arange(linear.shape[1])]


def score_screen(design: Design, spaces: Spaces, fit: Refit, grid: Array) -> list[int]:
    """Terms outside the fit with a sign of a constant, smooth or one-step effect, the strongest first.

    A whole block of the lasso dilutes such simple effects.
    """
    study, rungs = design.study, coarse_rungs(spaces)
    basis, n_smooth = rungs[-1].with_breaks(grid), rungs[-1].size
    variances = _Variances(design, basis)
    weighted = design.whitener.precision(fit.regression.residuals)
    scores = design.scores(basis, weighted)
    nested = np.eye(basis.size)
    nested[:n_smooth, :n_smooth] = nested_functions(tuple(rungs))
    left = _share_left(design, study.columns_of(list(fit.bases)))
    for pattern, outcomes in enumerate(study.pattern_outcomes):
        functions = _orthogonalized(nested, variances.steady[pattern], n_smooth)
        deviation = np.sqrt(np.maximum(variances.of(functions, pattern) * left[:, None], 1e-280))
        scores[:, :, outcomes] = functions.T @ scores[:, :, outcomes] / deviation[:, :, None]
    gains = np.add.reduceat(((scores @ fit.decorrelator) ** 2).sum(axis=2), study.term_starts[:-1])

    width = np.diff(study.term_starts) * study.n_outcomes
    shapes = [(gains[:, : rung.size].sum(axis=1), rung.size, 1.0) for rung in rungs]
    if len(grid):
        shapes.append((gains[:, 0] + gains[:, n_smooth:].max(axis=1), 2, np.sqrt(len(grid))))
    level = _FALSE_NOMINATIONS / (2 * spaces.n_candidates)
    widths, which = np.unique(width, return_inverse=True)
    excess = np.max(
        [gain - special.chdtri(widths * size, level / tries)[which] for gain, size, tries in shapes], axis=0
    )
    found = [int(j) for j in np.flatnonzero(excess > 0) if j not in fit.bases]
    return sorted(found, key=lambda j: -excess[j])


def _orthogonalized(functions: Array, gram: Array, n_smooth: int) -> Array:
    """Each smooth function net of the earlier ones, and each step net of the first, the constant."""
    functions = functions.copy()
    before = ((gram @ functions) * functions).sum(axis=0)
    for number in range(n_smooth):
        later = slice(number + 1, n_smooth if number else None)
        own = functions[:, number]
        if (length := own @ gram @ own) > 1e-9 * before[number]:
            functions[:, later] -= np.outer(own, own @ gram @ functions[:, later] / length)
    return functions * (((gram @ functions) * functions).sum(axis=0) > 1e-9 * before)


def _share_left(design: Design, columns: Array) -> Array:
    """1 − R² of each column on these: how much of its effect the fit cannot have taken up."""
    study, held = design.study, design.study.covariates
    products = np.zeros((study.n_columns, len(columns)))
    for chunk in study.chunks(len(columns)):
        values = study.values(columns, chunk) * study.weights[chunk.rows, None] / study.n_rows
        by_subject = np.add.reduceat(values, study.starts[chunk.subjects] - chunk.rows.start)
        products[~held.is_varying] += held.baseline[:, chunk.subjects] @ by_subject
        products[held.is_varying] += held.varying[:, chunk.rows] @ values
    return np.maximum(1 - ((products @ inverse_root(products[columns])[0]) ** 2).sum(axis=1), 0.02)
