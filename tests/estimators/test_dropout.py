"""Outcomes that are joined through their subjects' levels and slopes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ajlstat
from ajlstat.covariance.between_outcomes import _root_at
from ajlstat.regression.joint import JointFit
from tests.support import covariance_matrix, fit_of, in_r, long_table, model_of, schedule

LINES = "tv(1, shape='linear') + tv(x1, shape='linear', select=False)"


@pytest.fixture(scope="module")
def trial():
    return ajlstat.simulate("M2", p=1)


@pytest.mark.r
@pytest.mark.parametrize("cov_type", ["model", "CR2"])
def test_two_outcomes_agree_with_a_bivariate_mixed_model(trial, cov_type):
    results = model_of(trial, f"y1 + y2 ~ {LINES}").fit(cov_struct="slopes", cov_type=cov_type)
    peer = in_r(
        """fit <- nlme::lme(value ~ 0 + k + k:t + k:x1 + k:t:x1, d, ~ 0 + k + k:t | id,
                            weights = nlme::varIdent(form = ~ 1 | k), control = list(opt = "optim"))
        list(summary(fit)$tTable[, 1:2], cov2cor(nlme::getVarCov(fit))[3, 4])""",
        d=trial.data.melt(["id", "t", "x1"], ["y1", "y2"], "k"),
    )
    estimates, errors = peer[:16].reshape(2, 4, 2)
    alone = model_of(trial, f"y2 ~ {LINES}").fit(cov_struct="slopes")
    assert np.abs((results.params - estimates) / errors).max(axis=None) < 0.1
    assert np.abs((alone.params["y2"] - estimates[:, 1]) / errors[:, 1]).max() > 0.5
    np.testing.assert_allclose(results.bse, errors, rtol=0.03 if cov_type == "model" else 0.2)
    between = results.working_covariance["between_outcomes"]
    assert between.loc[("y1", "slope"), ("y2", "slope")] == pytest.approx(peer[16], abs=0.05)


@pytest.mark.parametrize("right", [LINES, "tv(x1)"])
def test_dropout_that_follows_another_outcome_biases_none(right):
    study = ajlstat.simulate("M2", n=5000, p=1)
    truth = study.true_curves(10).set_index(["term", "outcome"])["value"]
    together, alone = (model_of(study, f"{left} ~ {right}").fit() for left in ("y1 + y2 + y3", "y2"))
    for column in ("Intercept", "x1"):
        found = together.contrast(column, 10)
        assert ((found["estimate"] - truth[column]).abs() < 2.5 * found["se"]).all()
    assert alone.contrast("Intercept", 10)["upper"].item() < truth["Intercept", "y2"]
    assert alone.working_covariance["between_outcomes"] is None


def test_outcomes_whose_errors_correlate_alike_throughout_need_no_correction():
    """The first then says nothing of the second's future that the second's own past does not."""
    rng, (t, _) = np.random.default_rng(0), schedule(4000, 6)
    first, other = (
        rng.normal(size=(2, 4000, 1)) + rng.normal(size=(2, 4000, 1)) * t / 4 + rng.normal(size=(2, *t.shape))
    )
    stays = np.cumsum(first > 1, axis=1) - (first > 1) == 0
    data = long_table(t, y1=first, y2=0.7 * first + 0.7 * other)[stays.ravel()]
    together, alone = (
        fit_of(f"{y} ~ tv(1, shape='linear')", data, {"cov_struct": "slopes"}) for y in ("y1 + y2", "y2")
    )
    assert ((together.params["y2"] - alone.params["y2"]).abs() < alone.bse["y2"]).all()


def test_complete_data_keep_their_estimates_and_report_the_correlations(trial, tmp_path):
    data = trial.draw(1500)
    together, alone = (fit_of(f"{y} ~ {LINES}", data, {"cov_struct": "slopes"}) for y in ("y1 + y2", "y2"))
    np.testing.assert_allclose(together.params["y2"], alone.params["y2"], rtol=1e-7)
    np.testing.assert_allclose(together.bse["y2"], alone.bse["y2"], rtol=1e-5)
    together.save(tmp_path / "fit.ajl")
    between = ajlstat.load(tmp_path / "fit.ajl").working_covariance["between_outcomes"]
    np.testing.assert_allclose(np.diag(between.loc["y1", "y2"]), 0.6, atol=0.07)


@pytest.mark.parametrize("cov_struct", ["independence", "ar1", "unstructured"])
def test_a_structure_without_subject_effects_keeps_the_outcomes_apart(trial, cov_struct):
    data = trial.data.query("t < 4")
    together, alone = (fit_of(f"{y} ~ {LINES}", data, {"cov_struct": cov_struct}) for y in ("y1 + y2", "y2"))
    assert together.working_covariance["between_outcomes"] is None
    np.testing.assert_allclose(together.params["y2"], alone.params["y2"], atol=0.02)


def test_the_order_and_the_units_of_the_outcomes_change_nothing(trial):
    first = model_of(trial, f"y1 + y2 + y3 ~ {LINES}").fit()
    second = model_of(trial, f"y3 + y2 + y1 ~ {LINES}", trial.data.assign(y2=5 - 100 * trial.data["y2"])).fit()
    for outcome, unit in (("y1", 1), ("y2", -100), ("y3", 1)):
        found, expected = second.contrast("x1", 10).loc[outcome], first.contrast("x1", 10).loc[outcome]
        assert found["estimate"] / unit == pytest.approx(expected["estimate"], abs=0.005 * expected["se"])
        assert found["se"] / abs(unit) == pytest.approx(expected["se"], rel=0.005)


@pytest.mark.parametrize("n_own", [0, 2])
def test_a_forecast_is_the_conditional_mean_under_the_joint_model(trial, n_own):
    results = model_of(trial, f"y1 + y2 ~ {LINES}").fit(cov_struct="slopes")
    new, times = trial.draw(1), np.arange(11.0)
    history = new.iloc[:5].assign(y2=new["y2"].where(new["t"] < n_own))
    each, between = (results.working_covariance[key] for key in ("by_outcome", "between_outcomes"))
    line = np.column_stack([np.ones(11), times - 5])
    first, second = (line * [row["sd"] * row["subject"] ** 0.5, row["slope_sd"]] for _, row in each.iterrows())
    cross = first @ between.loc["y1", "y2"].to_numpy() @ second.T
    joint = np.block(
        [[covariance_matrix(times, results, "y1"), cross], [cross.T, covariance_matrix(times, results, "y2")]]
    )
    seen, residuals = np.r_[:5, 11 : 11 + n_own], (new[["y1", "y2"]] - results.predict(new)).to_numpy().T.ravel()
    weights = np.linalg.solve(joint[np.ix_(seen, seen)], joint[seen, 21])
    found = results.get_prediction(new.iloc[10:], history=history).summary_frame().xs("y2", axis=1, level=1).iloc[0]
    assert found["mean"] - results.predict(new)["y2"].iloc[10] == pytest.approx(weights @ residuals[seen], abs=0.03)
    half_width = 1.97 * np.sqrt(joint[21, 21] - weights @ joint[seen, 21])
    assert found["obs_ci_upper"] - found["mean"] == pytest.approx(half_width, rel=0.025)


def test_paquid(real_data):
    people = real_data("paquid")
    results = ajlstat.ajl("MMSE + IST + BVRT ~ tv(CEP + male)", people, time="age", groups="ID").fit()
    assert results.converged and "CEP" in results.selected_terms and results.changepoints.empty
    between = results.working_covariance["between_outcomes"].xs("level", level=1).xs("level", axis=1, level=1)
    assert between.min(axis=None) > 0.6
    assert (results.contrast("CEP", (70, 85))["lower"] > 0).all()
    assert (results.contrast("Intercept", 90, 70)["upper"] < 0).all()
    later = people.groupby("ID").tail(1).dropna(subset="BVRT").query("ID in @people.ID[@people.ID.duplicated()]")
    history = people.drop(later.index).assign(BVRT=np.nan)
    errors = pd.DataFrame(
        {
            name: results.predict(later, history=given)["BVRT"] - later["BVRT"]
            for name, given in (("with", history), ("without", None))
        }
    )
    assert (errors["with"] ** 2).mean() < 0.8 * (errors["without"] ** 2).mean()


def test_the_error_that_comes_from_the_correlations_is_that_of_numerical_derivatives(monkeypatch):
    seen, errors_of = [], JointFit.errors_of_correlations
    monkeypatch.setattr(JointFit, "errors_of_correlations", lambda fit: seen.append(fit) or errors_of(fit))
    fit_of("y1 + y2 + y3 ~ tv(1, shape='linear')", ajlstat.simulate("M2", p=1).data)
    joint, found = seen[0], []
    monkeypatch.setattr(type(joint.between), "errors_of", lambda _, slopes, information: slopes.T)
    for change in 1e-6 * np.eye(len(joint.between.point)):
        root = _root_at(joint.between.point + change, 6)
        found.append(
            (replace(joint, between=replace(joint.between, lines=root @ root.T)).solved().step - joint.step) / 1e-6
        )
    np.testing.assert_allclose(-errors_of(joint), found, atol=1e-4)
    assert np.abs(found).max() > 0.1
