"""The first screen of the default fit: a group lasso on the whitened data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.design.operators import make_operator
from ajlstat.design.products import Design
from ajlstat.design.study import Study
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.scores import ScoreVariances
from ajlstat.estimators.default.structure import COARSE_SIZE, Spaces
from ajlstat.estimators.default.twins import first_twins
from ajlstat.linalg import inverse_root
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.outcome_covariance import deviations
from ajlstat.solver.bcd import BlockDescent
from ajlstat.solver.problem import Penalty, Problem, dense_gram

MAX_COLUMNS = 150
# Candidates may use this part of the units that the forced terms leave. The rest are needed to test them.
_USABLE_SHARE = 0.6
_PATIENCE, _MAX_LAMBDAS, _LAMBDA_RATIO = 2, 40, 0.8
# Under a link the weights are wrong until the strong terms are in, and noise then looks like signal. So the path ends
# once it has this many terms, and the score tests find any others.
_ENOUGH_UNDER_A_LINK = 10


def room(spaces: Spaces) -> int:
    """How many candidate columns the model may hold. Baseline columns compete for the subjects."""
    study = spaces.study
    units = study.n_rows / COARSE_SIZE if study.covariates.is_varying.any() else study.n_subjects
    return int(min(MAX_COLUMNS, max(_USABLE_SHARE * (units - len(study.columns_of(spaces.forced))), 1)))


@dataclass(frozen=True)
class Screened:
    """The nominated candidates, strongest first, and the path's record for `AJLResults.tuning`."""

    terms: list[int]
    tuning: dict[str, Any]


def lasso_screen(design: Design, spaces: Spaces, base: StructureFit, bar: Any) -> Screened:
    """Walk down the group-lasso path on a coarse basis, and keep the support whose refit scores best."""
    study, basis = design.study, spaces.splines.plain(COARSE_SIZE)
    # The lasso gives every column a whole curve. Beside a very wide adjuster, the score tests alone are far quicker.
    if len(study.columns_of(spaces.forced)) > MAX_COLUMNS:
        unweighted = {term.label: 1.0 for term in study.terms if term.options.select}
        return Screened([], {"criterion": "refit", "weights": unweighted, "grid": {}})
    variances = ScoreVariances(design, basis)
    gram = variances.steady.mean(axis=0) / study.n_rows
    orthonormal = inverse_root(gram + np.diag(1e-8 * gram.diagonal() + (gram.diagonal() == 0)))[0]
    sizes = np.mean([variances.of(orthonormal, g).mean(axis=1) for g in range(len(variances.steady))], axis=0)
    is_candidate = np.array([term.options.select for term in study.terms])
    is_constant = np.array([term.options.shape == "constant" for term in study.terms])
    widths = np.diff(study.term_starts) * np.where(is_constant, 1, basis.size) * study.n_outcomes
    weights = np.sqrt(
        np.add.reduceat(sizes, study.term_starts[:-1]) / study.n_rows / np.where(is_constant, basis.size, 1)
    )
    nomination_level = min(0.5, thresholds.FALSE_NOMINATIONS / spaces.n_candidates)
    penalties = np.where(is_candidate, special.chdtri(widths, nomination_level) * study.repetition, 0.0)

    whitened = design.working.whiten(base.regression.residuals)
    counts = np.maximum(design.working.counts, 1)
    deviation = deviations(design.working, whitened, 0)
    standardized = study.passes.map(np.divide, base.regression.residuals, deviation)
    operator = make_operator(design, basis, standardized, orthonormal)
    solver = BlockDescent(Problem(operator, study.term_starts, is_constant, basis.constant))

    strength = solver.score_norms / weights
    is_repeat = _repeats(study, strength) & is_candidate
    level, best, misses = float(np.max(strength[is_candidate])), [], 0
    record: dict[str, list[Any]] = {"lambda_g": [level], "n_terms": [0], "criterion": [0.0]}
    support = np.empty(0, dtype=int)
    enough = spaces.n_candidates if study.is_linear else min(spaces.n_candidates, _ENOUGH_UNDER_A_LINK)
    for _ in range(_MAX_LAMBDAS):
        # Nothing enters above the largest score outside the support, so the path can skip down to it.
        level = min(
            level, float(np.max(np.delete(solver.score_norms / weights * (is_candidate & ~is_repeat), support)))
        )
        level *= _LAMBDA_RATIO
        if level == 0:
            break
        solution = solver.solve(Penalty(level * weights * is_candidate * (1 + is_repeat)), 1e-10)
        bar.update()
        support = solution.terms[is_candidate[solution.terms]]
        if len(support) == record["n_terms"][-1]:
            continue
        if len(study.columns_of(support)) > room(spaces):
            break
        explained = _explained(solver, solution.terms) * study.n_rows
        value = float(counts @ np.log(np.maximum(1 - explained / counts, 1e-13)) + penalties[support].sum())
        misses = 0 if value < min(record["criterion"]) else misses + 1
        if not misses:
            best = sorted(support.tolist(), key=lambda term: -strength[term])
        for name, entry in zip(record, (level, len(support), value), strict=True):
            record[name].append(entry)
        if misses >= _PATIENCE or len(support) >= enough:
            break
    chosen = record["lambda_g"][int(np.argmin(record["criterion"]))]
    grid = {"stage": ["screening"] * len(record["criterion"]), **record}
    labelled = {study.terms[j].label: float(weights[j]) for j in np.flatnonzero(is_candidate)}
    return Screened(best, {"lambda_g": chosen, "criterion": "refit", "weights": labelled, "grid": grid})


def _repeats(study: Study, strength: Array) -> Array:
    """Which terms are another in other units. The lasso would split their effect in any way, so they pay double."""
    order = np.argsort(strength)
    ties = np.flatnonzero(np.diff(strength[order]) <= 1e-9 * strength[order[1:]])
    tied = np.union1d(order[ties], order[ties + 1])[:MAX_COLUMNS].tolist()
    return np.isin(np.arange(len(strength)), list(set(tied) - set(first_twins(study, tied))))


def _explained(solver: BlockDescent, terms: Array) -> Array:
    """Each outcome's mean sum of squares explained by the unpenalised fit of these terms."""
    working, problem = solver.working, solver.problem
    used = np.flatnonzero(np.isin(working.columns, problem.columns_of(terms)))
    grams = dense_gram(working.gram[used][..., used], problem.operator)
    linear = problem.operator.linear[working.columns[used]].reshape(grams.shape[1], -1)
    by_group = np.array([((inverse_root(gram)[0].T @ linear) ** 2).sum(axis=0) for gram in grams])
    return by_group[problem.operator.pattern, np.arange(linear.shape[1])]
