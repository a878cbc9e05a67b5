"""The first proposal of the default fit: a group lasso on the whitened data."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.design.operators import make_operator
from ajlstat.estimators.default.scores import ScoreVariances
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.linalg import NEGLIGIBLE_SHARE, inverse_root
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.outcome_covariance import deviations
from ajlstat.solver.bcd import BlockDescent
from ajlstat.solver.problem import Penalty, Problem, dense_gram


class Screened(NamedTuple):
    """The nominated candidates, strongest first, and the path's record for `AJLResults.tuning`."""

    terms: list[int]
    tuning: dict[str, Any]


def lasso_screen(space: SearchSpace, base: StructureFit, bar: Any) -> Screened:
    """Walk down the group-lasso path on a coarse basis, and keep the support whose refit scores best."""
    study, design, basis = space.study, base.regression.design, space.splines.plain(SETTINGS.lasso_size)
    # The lasso gives every column a whole curve. Beside a very wide adjuster, the rounds alone are far quicker.
    if len(study.columns_of(space.forced)) > SETTINGS.max_columns:
        unweighted = {term.label: 1.0 for term in study.terms if term.options.select}
        return Screened([], {"criterion": "refit", "weights": unweighted, "grid": {}})
    variances = ScoreVariances(design, basis)
    gram = variances.steady.mean(axis=0) / study.n_rows
    orthonormal = inverse_root(gram + np.diag(1e-8 * gram.diagonal() + (gram.diagonal() == 0)))[0]
    sizes = np.mean([variances.of(orthonormal, g).mean(axis=1) for g in range(len(variances.steady))], axis=0)
    is_candidate = np.array([term.options.select for term in study.terms])
    is_constant = np.array([term.options.shape == "constant" for term in study.terms])
    widths = np.diff(study.term_starts) * np.where(is_constant, 1, basis.size) * study.n_outcomes
    by_term = np.add.reduceat(sizes, study.term_starts[:-1]) / study.n_rows
    weights = np.sqrt(np.maximum(by_term, NEGLIGIBLE_SHARE) / np.where(is_constant, basis.size, 1))
    nomination_level = min(0.5, 1 / len(space.candidates))
    penalties = np.where(is_candidate, special.chdtri(widths, nomination_level) * study.repetition, 0.0)

    whitened = design.working.whiten(base.regression.residuals)
    counts = np.maximum(design.working.counts, 1)
    deviation = deviations(design.working, whitened, 0)
    standardized = study.passes.map(np.divide, base.regression.residuals, deviation)
    operator = make_operator(design, basis, standardized, orthonormal)
    solver = BlockDescent(Problem(operator, study.term_starts, is_constant, basis.constant), is_accelerated=False)

    strength = solver.score_norms / weights
    level, best, misses = float(np.max(strength[is_candidate])), [], 0
    record: dict[str, list[Any]] = {"lambda_g": [level], "n_terms": [0], "criterion": [0.0]}
    support = np.empty(0, dtype=int)
    enough = len(space.candidates) if study.is_linear else min(len(space.candidates), SETTINGS.enough_under_a_link)
    for _ in range(SETTINGS.max_steps):
        # Nothing enters above the largest score outside the support, so the path can skip down to it.
        outside = np.delete(solver.score_norms / weights * is_candidate, support)
        level = min(level, float(outside.max())) * SETTINGS.lambda_ratio
        if level == 0:
            break
        solution = solver.solve(Penalty(level * weights * is_candidate), 1e-10)
        bar.update()
        support = solution.terms[is_candidate[solution.terms]]
        if len(support) == record["n_terms"][-1]:
            continue
        if len(study.columns_of(support)) > space.room:
            break
        explained = _explained(solver, solution.terms) * study.n_rows
        value = float(counts @ np.log(np.maximum(1 - explained / counts, 1e-13)) + penalties[support].sum())
        misses = 0 if value < min(record["criterion"]) else misses + 1
        if not misses:
            best = sorted(support.tolist(), key=lambda term: -strength[term])
        for name, entry in zip(record, (level, len(support), value), strict=True):
            record[name].append(entry)
        if misses >= SETTINGS.lasso_patience or len(support) >= enough:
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
    by_group = np.array([((inverse_root(gram)[0].T @ linear) ** 2).sum(axis=0) for gram in grams])
    return by_group[problem.operator.pattern, np.arange(linear.shape[1])]
