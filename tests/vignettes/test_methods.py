import numpy as np
import pytest
from patsy import bs
from sklearn.linear_model import Lasso

import ajlstat
from vignettes.support.lasso import PATH, SeparateLasso, tuned_lasso
from vignettes.support.methods import adaptive_joint, oracle, separate_adaptive
from vignettes.support.metrics import paper_metrics

OUTCOMES, COVARIATES = ["y1", "y2"], ["x1", "x2", "x3", "x4", "x5"]


@pytest.fixture
def study():
    return ajlstat.simulate("S1", n=20, p=5, s=2, K=2)


def splines(times, size):
    return np.asarray(bs(times, knots=np.linspace(0, 1, size - 2)[1:-1], include_intercept=True))


def dense_lasso(covariates, basis, outcome, penalty):
    """Coefficients, (1 + p) × M, from the whole design with the intercept's columns projected out."""
    free, design, outcome = np.tile(basis, (len(covariates), 1)), np.kron(covariates, basis), outcome.ravel()
    inverse = np.linalg.pinv(free)
    lasso = Lasso(penalty, fit_intercept=False, tol=1e-12, max_iter=100_000)
    slopes = lasso.fit(design - free @ (inverse @ design), outcome - free @ (inverse @ outcome)).coef_
    return np.append(inverse @ (outcome - design @ slopes), slopes).reshape(-1, basis.shape[1])


def test_the_separate_lasso_is_scikit_learns_on_the_whole_design(study):
    data = study.data.assign(x1=10 * study.data["x1"] + 5)
    fit = SeparateLasso(data.sample(frac=1, random_state=0), OUTCOMES, COVARIATES, 6)
    baseline, times = data.groupby("id")[COVARIATES].first().to_numpy(), data["t"].unique()
    basis, scale = splines(times, 6), baseline.std(axis=0)
    for name in OUTCOMES:
        coefficients = dense_lasso(baseline / scale, basis, data[name].to_numpy(), fit.penalties[name])
        assert 0 < np.count_nonzero(coefficients[1:]) < coefficients[1:].size
        curves = coefficients @ basis.T / np.append(1, scale)[:, None]
        found = fit.conf_band(times=times).query("outcome == @name")
        np.testing.assert_allclose(found["estimate"], curves.ravel(), atol=1e-4)
        np.testing.assert_allclose(fit.predict(data)[name], (curves[0] + baseline @ curves[1:]).ravel(), atol=1e-4)


def test_the_lassos_penalty_has_the_least_error_on_held_out_subjects(study):
    baseline, basis = study.data.groupby("id")[COVARIATES].first().to_numpy(), splines(study.data["t"].unique(), 6)
    outcome, folds = study.data["y1"].to_numpy().reshape(20, -1), np.arange(20) % 4
    chosen, fit = tuned_lasso(baseline, basis, outcome, folds)

    def error(penalty, out):
        curves = dense_lasso(baseline[~out], basis, outcome[~out], penalty) @ basis.T
        return ((outcome[out] - curves[0] - baseline[out] @ curves[1:]) ** 2).sum()

    penalties = fit.largest_penalty * PATH
    assert chosen == min(penalties, key=lambda penalty: sum(error(penalty, folds == fold) for fold in range(4)))
    assert not dense_lasso(baseline, basis, outcome, 1.001 * penalties[0])[1:].any()
    assert dense_lasso(baseline, basis, outcome, 0.999 * penalties[0])[1:].any()


def test_the_lasso_selects_only_columns_with_a_coefficient(study):
    fit = SeparateLasso(study.data.assign(x3=1.0), OUTCOMES, ["x1", "x2", "x3"], 6)
    assert fit.selected_terms == ["x1", "x2"]
    assert fit.changepoints["outcome"].value_counts().to_dict() == {"y1": 5, "y2": 5}
    assert [paper_metrics(fit, study)[name] for name in ("TP", "FP", "CP_error")] == [2, 0, 5 - 2]


def test_the_lasso_refuses_data_without_its_structure(study):
    with pytest.raises(ValueError, match="same times"):
        SeparateLasso(study.data.iloc[1:], OUTCOMES, COVARIATES, 6)
    with pytest.raises(ValueError, match="fixed at baseline"):
        SeparateLasso(study.data.assign(x1=study.data["t"]), OUTCOMES, COVARIATES, 6)


def test_the_oracle_is_least_squares_on_the_true_structure(study):
    data = study.data
    time, x1, x2 = (data[[name]].to_numpy() for name in ("t", "x1", "x2"))
    design = np.hstack([time > [-1, 1 / 3, 2 / 3], x1 * splines(time[:, 0], 15), x2 * (time > [-1, 0.5])])
    fit = oracle(data, OUTCOMES, study.true_changepoints)
    expected = design @ np.linalg.lstsq(design, data[OUTCOMES], rcond=None)[0]
    np.testing.assert_allclose(fit.predict(data), expected, atol=1e-8)
    assert [paper_metrics(fit, study)[name] for name in ("TP", "FP", "CP_error")] == [2, 0, 0]


def test_separate_fits_keep_their_own_terms_and_report_the_union(study):
    noise = np.random.default_rng(0).normal(0, 0.1, (2, len(study.data)))
    data = study.data.assign(y1=study.data["x1"] + noise[0], y2=study.data["x2"] + noise[1])
    fit = separate_adaptive(data, OUTCOMES, ["x1", "x2"])
    curves = fit.conf_band(times=[0.5]).query("term != 'Intercept'").set_index(["term", "outcome"])["estimate"]
    assert curves.to_dict() == pytest.approx({("x1", "y1"): 1, ("x2", "y2"): 1}, abs=0.05)
    assert fit.selected_terms == ["x1", "x2"] and paper_metrics(fit, study)["TP"] == 2
    np.testing.assert_allclose(fit.predict(data)[["y2"]], adaptive_joint(data, ["y2"], ["x1", "x2"]).predict(data))
