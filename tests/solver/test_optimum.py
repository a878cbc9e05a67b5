"""Both solvers against cvxpy, on the objective as the manual states it."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import ajlstat
from ajlstat.solver import bcd
from tests.support import model_of, spline_design

SIZE, COLUMNS, OUTCOMES = 6, ["x1", "x2", "x3"], ["y1", "y2"]
LAYOUTS = {
    "balanced": {},
    "irregular": {"irregular": True},
    "weighted, varying, missing": {"irregular": True, "time_varying": True, "missing": 0.2},
}


def make(layout):
    study = ajlstat.simulate("S1", seed=3, n=25, p=3, s=2, T=8, K=2, **LAYOUTS[layout])
    data = study.data.dropna(subset=OUTCOMES, how="all")
    weights = np.random.default_rng(0).uniform(0.3, 3, len(data)) if "weighted" in layout else 1.0
    return study, data.assign(w=weights, x1=data["x1"] + 2)


def convex_problem(data, lambdas, groups=((1,), (2,), (3,)), constant=()):
    design, weights = spline_design(data, COLUMNS, SIZE), (data["w"] / data["w"].mean()).to_numpy()
    outcomes = data[OUTCOMES].to_numpy()
    beta = cp.Variable((design.shape[1], 2))
    cells = np.sqrt(weights)[:, None] * ~np.isnan(outcomes)
    blocks = [beta[j * SIZE : (j + 1) * SIZE] for j in range(4)]
    value = cp.sum_squares(cp.multiply(cells, np.nan_to_num(outcomes) - design @ beta)) / (2 * len(data))
    value += lambdas[0] * sum(cp.norm(cp.vstack([blocks[j] for j in group]), "fro") for group in groups)
    value += lambdas[1] * cp.sum(cp.abs(cp.diff(blocks[0], axis=0)))
    value += lambdas[2] * sum(cp.sum(cp.abs(cp.diff(block, axis=0))) for block in blocks[1:])
    problem = cp.Problem(cp.Minimize(value), [cp.diff(blocks[j], axis=0) == 0 for j in constant])
    return problem, beta


def assert_optimal(results, problem, beta):
    best = problem.solve(solver=cp.CLARABEL)
    params = results.params
    rows = [
        params.loc[f"{name}[s{m + 1}]"] if f"{name}[s1]" in params.index else params.reindex([name]).fillna(0).iloc[0]
        for name in ["Intercept", *COLUMNS]
        for m in range(SIZE)
    ]
    beta.value = np.array(rows)
    assert results.converged
    assert problem.objective.value == pytest.approx(best, rel=1e-6)


def fit(study, data, lambdas, formula="y1 + y2 ~ tv(x1 + x2 + x3)", **options):
    model = model_of(study, formula, data, df=SIZE, knots="uniform", weights="w")
    return model.fit_regularized(*lambdas, **{"adaptive": False, "standardize": False, "two_stage": False} | options)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("lambdas", list(itertools.product([0, 0.12], [0, 0.01], [0, 0.02])))
@pytest.mark.parametrize("solver", ["bcd", "admm"])
def test_every_combination_of_penalties(layout, lambdas, solver):
    study, data = make(layout)
    assert_optimal(fit(study, data, lambdas, solver=solver), *convex_problem(data, lambdas))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("solver", ["bcd", "admm"])
def test_adjusters_are_constant_and_unpenalised(layout, solver):
    study, data = make(layout)
    results = fit(study, data, (0.1, 0.01, 0.01), "y1 + y2 ~ x1 + tv(x2 + x3)", solver=solver)
    assert_optimal(results, *convex_problem(data, (0.1, 0.01, 0.01), groups=((2,), (3,)), constant=(1,)))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_columns_of_one_term_share_a_group(layout):
    _, data = make(layout)

    def pair(a, b):
        return np.column_stack([a, b])

    model = ajlstat.ajl(
        "y1 + y2 ~ tv(x1 + pair(x2, x3))", data, time="t", groups="id", df=SIZE, knots="uniform", weights="w"
    )
    results = model.fit_regularized(0.1, 0.01, 0.01, adaptive=False, standardize=False, two_stage=False)
    problem, beta = convex_problem(data, (0.1, 0.01, 0.01), groups=((1,), (2, 3)))
    best = problem.solve(solver=cp.CLARABEL)
    beta.value = results.params.to_numpy()
    assert problem.objective.value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("fusion", [0, 0.01])
def test_a_factors_levels_are_solved_apart_and_shrunk_together(layout, fusion):
    _, data = make(layout)
    data = data.assign(site=data["id"] % 3, x2=1.0 * (data["id"] % 3 == 1), x3=1.0 * (data["id"] % 3 == 2))
    data = data.assign(y1=data["y1"] + 3 * data["x2"] * data["t"])
    results = fit(None, data, (0.03, 0.01, fusion), "y1 + y2 ~ tv(x1 + C(site))")
    problem, beta = convex_problem(data, (0.03, 0.01, fusion), groups=((1,), (2, 3)))
    best = problem.solve(solver=cp.CLARABEL)
    beta.value = results.params.to_numpy()
    assert problem.objective.value == pytest.approx(best, rel=1e-6)


def test_a_covariate_far_from_zero_still_converges():
    study, data = make("irregular")
    data = data.assign(x1=data["x1"] + 300)
    assert_optimal(fit(study, data, (0.05, 0.01, 0)), *convex_problem(data, (0.05, 0.01, 0)))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_path_is_optimal_and_starts_where_the_first_term_enters(layout):
    study, data = make(layout)
    model = model_of(study, "y1 + y2 ~ tv(x1 + x2 + x3)", data, df=SIZE, knots="uniform", weights="w")
    path = model.path(standardize=False)
    assert not path.coef(0).drop("Intercept").to_numpy().round(8).any()
    assert model.path([0.999 * path.lambdas[0]], standardize=False).coef(0).drop("Intercept").to_numpy().any()
    for i in (5, 30, 49):
        problem, beta = convex_problem(data, (path.lambdas[i], 0, 0))
        best = problem.solve(solver=cp.CLARABEL)
        beta.value = path.coef(i).to_numpy()
        assert problem.objective.value == pytest.approx(best, rel=1e-6)


def test_stopping_early_is_reported(monkeypatch):
    study, data = make("irregular")
    monkeypatch.setattr(bcd, "MAX_ROUNDS", 0)
    with pytest.warns(ajlstat.ConvergenceWarning):
        results = fit(study, data, (0.1, 0.01, 0))
    assert not results.converged
    assert "did not converge" in str(results.summary())
