"""The default fit against simulated truths. The full study is in benchmarks/accuracy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ajlstat
from tests.support import fit_of, long_table, model_of, notes_of, schedule
from vignettes.support.metrics import coverage_metrics, paper_metrics


def scored(scenario, seeds, **options):
    rows = []
    for seed in seeds:
        study = ajlstat.simulate(scenario, seed=seed)
        results = model_of(study).fit(**options)
        assert results.converged
        rows.append(paper_metrics(results, study) | coverage_metrics(results, study))
    return pd.DataFrame(rows).mean()


@pytest.mark.parametrize("scenario", ["S1", "S2", "S4", "S5", "S7", "S8"])
def test_the_papers_scenarios(scenario):
    found = scored(scenario, [1, 2], loss="huber" if scenario == "S8" else "squared")
    # Under S7's heavy tails one test error can swamp the mean, so the curves are held to account instead.
    assert found["ISE_beta"] <= 0.002 if scenario == "S7" else found["PE"] <= 1.12
    assert found["F1"] >= 0.95
    assert found["CP_error"] <= 0.5
    assert found["slope_breaks"] >= 0.9
    assert 0.9 <= found["pointwise"] <= 0.99


def test_the_harder_designs():
    found = pd.DataFrame({name: scored(name, [1, 2]) for name in ("H1", "H2", "H3", "H4", "H5", "H7", "H8")})
    assert found.loc["TP"].min() >= 9.5, found
    assert found.loc["CP_error"].max() <= 0.5, found
    assert found.loc["pointwise"].min() >= 0.88, found
    # False terms are rare counts. At the target of 0.3 a run, these 14 runs stay within the bound 94 times in 100.
    assert found.loc["FP"].mean() <= 0.5, found
    assert found.loc["FP"].max() <= 1, found


def test_noise_is_kept_more_rarely_than_by_t_tests_while_a_modest_effect_is_found():
    """The effect has about eight standard errors. Unadjusted tests would keep some noise in two studies of three."""
    kept = []
    for seed in range(30):
        rng, (t, _) = np.random.default_rng(seed), schedule(80, 4)
        x = rng.normal(size=(21, 80, 1))
        y = 0.75 * x[0] + 0.7 * rng.normal(size=(80, 1)) + rng.normal(size=t.shape)
        data = long_table(t, y=y, **{f"x{j}": values for j, values in enumerate(x)})
        kept.append(fit_of("y ~ tv(.)", data).selected_terms)
    assert all("x0" in terms for terms in kept)
    assert sum(len(terms) > 1 for terms in kept) <= stats.binom.ppf(0.99, 30, 0.05)


def with_effect(curve, n=80, seed=0, **overrides):
    study = ajlstat.simulate("H3", seed=seed, n=n, p=3, s=0, K=2, **overrides)
    data = study.data
    effect = data["x1"] * curve(data["t"])
    return study, data.assign(y1=data["y1"] + effect, y2=data["y2"] - effect)


@pytest.mark.parametrize(
    ("shape", "curve"),
    [
        ("constant", lambda t: 1.5 + 0 * t),
        ("linear", lambda t: 2 * t),
        ("smooth", lambda t: np.sin(7 * t)),
        ("step", lambda t: 1.0 * (t > 0.6)),
        ("smooth+step", lambda t: np.sin(7 * t) + 1.5 * (t > 0.6)),
    ],
)
def test_each_shape_is_recognised(shape, curve):
    study, data = with_effect(curve)
    results = model_of(study, data=data).fit()
    assert results.terms["shape"].drop("Intercept").to_dict() == {"x1": shape, "x2": "zero", "x3": "zero"}
    assert (results.terms.loc["x1", "pvalue_varying"] < 0.001) == (shape != "constant")


def test_a_jump_among_irregular_visits_is_placed_between_the_right_rows():
    study, data = with_effect(lambda t: 30.0 * (t > 0.4321), irregular=True)
    found = model_of(study, data=data).fit().changepoints
    assert set(found["term"]) == {"x1"}
    assert (found["lower"] < 0.4321).all() and (found["upper"] > 0.4321).all()
    assert (found["upper"] - found["lower"]).max() < 0.005
    np.testing.assert_allclose(found["jump"], [30, -30], atol=0.3)


def test_a_slopes_break_is_not_listed_for_an_average_subject_who_has_none():
    study, data = with_effect(lambda t: 1.5 * (t > 0.6))
    for table in (data, data.assign(x1=data["x1"] + 10)):
        assert set(model_of(study, data=table).fit().changepoints["term"]) == {"x1"}


def test_options_are_fitted_as_written():
    study = ajlstat.simulate(n=60, p=6, s=2, T=11, K=2)
    formula = (
        "y1 + y2 ~ tv(x1, df=6) + tv(x2, shape='smooth') + tv(x3, shape='step', breaks=[0.3], select=False)"
        " + tv(x4, select=False) + tv(x5, shape='linear', select=False) + x6"
    )
    results = model_of(study, formula, study.data.round({"t": 6})).fit()
    assert results.terms["shape"].drop("Intercept").tolist() == [
        "smooth",
        "smooth",
        "step",
        "linear",
        "linear",
        "constant",
    ]
    assert results.terms.loc["x1", "n_params"] == 12
    band = results.conf_band("x3", times=[0.29, 0.3, 1.0]).query("outcome == 'y1'")
    assert band["estimate"].iloc[0] != band["estimate"].iloc[1] == band["estimate"].iloc[2]
    np.testing.assert_allclose((band["lower"] + band["upper"]) / 2, band["estimate"])
    assert results.changepoints.query("term == 'x3'")["time"].tolist() == [0.3, 0.3]


def test_one_value_a_visit_is_a_regression_at_each_visit():
    study = ajlstat.simulate(n=40, p=1, T=5, K=1)
    band = model_of(study, "y1 ~ tv(x1, shape='visits', select=False)").fit().conf_band("x1")
    slopes = [np.polyfit(rows["x1"], rows["y1"], 1)[0] for _, rows in study.data.groupby("t")]
    np.testing.assert_allclose(band["estimate"], slopes, atol=1e-8)


def test_an_interaction_keeps_its_main_effects():
    study, data = with_effect(lambda t: 0 * t)
    data = data.assign(y1=data["y1"] + data["x1"] * data["x2"] * np.sin(5 * data["t"]))
    assert model_of(study, "y1 + y2 ~ tv(x1 * x2 + x3)", data).fit().selected_terms == ["x1", "x2", "x1:x2"]


def test_max_changepoints_limits_each_term():
    model = model_of(ajlstat.simulate(n=200, p=2, s=2))
    for most in (0, 1):
        counts = model.fit(max_changepoints=most).changepoints.groupby("term")["time"].nunique()
        assert counts.to_dict() == ({"Intercept": 1, "x2": 1} if most else {})


def test_huber_resists_outliers_and_has_no_likelihood():
    study = ajlstat.simulate("S8", p=4, s=2)
    squared, huber = (model_of(study).fit(loss=loss) for loss in ("squared", "huber"))
    assert paper_metrics(huber, study)["ISE_beta"] < paper_metrics(squared, study)["ISE_beta"] / 2
    assert np.isnan([huber.llf, huber.aic, huber.bic, huber.hbic]).all()


def test_informative_dropout_is_noted_and_random_dropout_is_not():
    study = ajlstat.simulate("H8", n=400, p=1, s=0, K=2, T=12)
    assert "Dropout" in notes_of(model_of(study).fit())
    complete = ajlstat.simulate("H1", n=400, p=1, s=0, K=2, T=12).data
    last = np.random.default_rng(0).uniform(0.2, 2, 401)[complete["id"]]
    assert "Dropout" not in notes_of(model_of(study, data=complete[complete["t"] < last]).fit())


def test_no_covariate():
    results = model_of(ajlstat.simulate(p=0, n=300), "y1 + y2 + y3 + y4 + y5 ~ 1").fit()
    assert results.terms["shape"].tolist() == ["step"]
    np.testing.assert_allclose(results.changepoints["time"].unique(), [1 / 3, 2 / 3], atol=0.01)


def test_a_single_series_has_its_break_and_model_based_errors():
    import statsmodels.api as sm

    results = ajlstat.ajl("volume ~ 1", sm.datasets.nile.load_pandas().data, time="year", groups=None).fit()
    # The Nile fell after 1898 (Cobb 1978).
    assert results.changepoints["time"].tolist() == [1898.5]
    assert results.cov_type == "model"
    assert "model-based" in str(results.summary())


def test_four_visit_times():
    study = ajlstat.simulate(n=150, p=10, s=4, T=4, K=3)
    results = model_of(study).fit()
    assert results.selected_terms == study.true_terms
    assert paper_metrics(results, study)["PE"] < 1.15
    assert np.isfinite(results.conf_band()["se"]).all()


def test_one_visit_a_subject():
    study = ajlstat.simulate(n=1500, p=10, s=4, T=1, K=2, irregular=True)
    results = model_of(study).fit()
    assert results.selected_terms == study.true_terms
    assert results.working_covariance["by_outcome"]["structure"].iloc[0] == "independence"
    assert paper_metrics(results, study)["PE"] < 1.2


@pytest.mark.parametrize("far", [3, 30, 1000])
def test_one_far_out_visit_does_not_turn_a_smooth_curve_into_steps(far):
    errors = []
    for seed in range(3):
        study, data = with_effect(lambda t: np.sin(7 * t), seed=seed)
        results = model_of(study, data=data.assign(t=data["t"].where(data.index != 29, far))).fit()
        assert results.terms.loc["x1", "shape"] == "smooth"
        band = results.conf_band("x1", np.linspace(0, 1, 20)).query("outcome == 'y1'")
        errors.append(np.ptp(band["estimate"] - np.sin(7 * band["time"])))
    assert np.mean(errors) < 0.4


def test_an_exact_fit_is_not_embellished():
    study = ajlstat.simulate(n=60, p=3, s=0, K=1)
    results = model_of(study, data=study.data.assign(y1=1 + study.data["x1"] * study.data["t"])).fit()
    assert results.terms["shape"].drop("Intercept").tolist() == ["linear", "zero", "zero"]
    assert "by more than chance" not in notes_of(results)
