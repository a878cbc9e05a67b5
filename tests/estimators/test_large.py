"""Studies of many rows, clusters or columns."""

import numpy as np
import pandas as pd
import pytest

import ajlstat
from ajlstat.covariance import residuals
from ajlstat.covariance.structures import named
from ajlstat.design.working import WorkingModel
from ajlstat.inference import joint_test, meat, satterthwaite_contrasts
from tests.support import fit_of, long_table, model_of, schedule


@pytest.fixture(scope="module")
def study():
    return ajlstat.simulate(n=4000, T=10, p=5, s=2, K=2, irregular=True, time_varying=True)


@pytest.fixture(scope="module")
def model(study):
    """x3 has an effect of six standard errors."""
    return model_of(study, data=study.data.assign(y1=study.data["y1"] + 0.018 * study.data["x3"]))


@pytest.fixture(scope="module")
def results(model):
    return model.fit(n_jobs=1)


def test_all_rows_find_the_terms_and_place_the_jumps(study, results):
    assert results.selected_terms == ["x1", "x2", "x3"]
    found = results.changepoints.drop_duplicates(["term", "time"])
    assert found["term"].tolist() == ["Intercept", "Intercept", "x2"]
    np.testing.assert_allclose(found["time"], [1 / 3, 2 / 3, 1 / 2], atol=3e-4)
    steps = f"tv(1, shape='step', breaks={[1 / 3, 2 / 3]}) + tv(x2, shape='step', breaks=[0.5], select=False)"
    told = model_of(study, f"y1 + y2 ~ {steps} + tv(x1, shape='smooth', df=19, select=False)").fit()
    own, other = (fit.conf_band("x1", np.linspace(0.01, 0.99, 40)) for fit in (results, told))
    own, other = (band.merge(study.true_curves(band["time"].unique())) for band in (own, other))
    assert (own["estimate"] - own["value"]).abs().mean() < (other["estimate"] - other["value"]).abs().mean()
    assert 0.5 < (own["se"] / other["se"]).mean() < 1


def test_threads_give_the_same_numbers(model, results):
    threaded = model.fit(n_jobs=2)
    pd.testing.assert_frame_equal(threaded.conf_band(), results.conf_band(), check_exact=True)
    with pytest.raises(ajlstat.FormulaError, match="n_jobs"):
        model.fit(n_jobs=0)


def test_few_long_series_have_their_terms_and_jumps():
    study = ajlstat.simulate(n=20, T=1700, p=3, s=2, K=1, irregular=True)
    results = model_of(study).fit()
    assert results.selected_terms == study.true_terms
    np.testing.assert_allclose(results.changepoints["time"], [1 / 3, 2 / 3, 1 / 2], atol=1e-3)


def test_an_outcome_with_few_events_is_given_its_mean():
    data = ajlstat.simulate(n=8000, T=5, p=1, s=0, K=1).data
    data["y1"] = (data.index % 4001 == 7) * 1
    results = ajlstat.ajl("y1 ~ tv(x1)", data, time="t", groups="id", family="binomial").fit()
    assert results.selected_terms == []
    np.testing.assert_allclose(results.fittedvalues["y1"], data["y1"].mean(), rtol=0.01)


def test_terms_are_found_beside_a_very_wide_adjuster():
    study = ajlstat.simulate(n=640, T=4, p=4, s=2, K=1)
    results = model_of(study, "y1 ~ C(site) + tv(.)", study.data.assign(site=study.data["id"] % 160)).fit()
    assert results.selected_terms == ["C(site)", "x1", "x2"]
    assert "terms and shapes chosen" in str(results.summary())


@pytest.mark.parametrize("cov_type", ["CR0", "CR2"])
def test_summed_clusters_give_the_same_errors_and_no_bolder_tests(monkeypatch, cov_type):
    study = ajlstat.simulate(n=600, T=4, p=2, s=0, K=2)
    model = model_of(study, "y1 + y2 ~ tv(1, df=3) + tv(x1, df=3, select=False) + x2")
    apart = model.fit(cov_type=cov_type)
    monkeypatch.setattr(meat, "_MANY_CLUSTERS", 100)
    summed = model.fit(cov_type=cov_type)
    np.testing.assert_allclose(summed.cov_params(), apart.cov_params(), rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(summed.terms["statistic"], apart.terms["statistic"], rtol=1e-8)
    ratios = summed.terms["df_num"] / apart.terms["df_num"]
    assert ratios.between(0.97, 1 + 1e-9).all() and ratios.min() < 1 - 1e-4


def test_the_short_cuts_of_a_very_wide_model_change_its_tests_little(monkeypatch):
    study = ajlstat.simulate("H1", n=200, T=5, p=2, s=0, K=2, missing=0.1)
    model = model_of(study, "y1 + y2 ~ C(site) + x1", study.data.assign(site=study.data["id"] % 50))
    exact = model.fit()
    monkeypatch.setattr(joint_test, "_MAX_TWO_STEPS", 10)
    monkeypatch.setattr(satterthwaite_contrasts, "_MAX_DIRECTIONS", 10)
    quick = model.fit()
    columns = ["statistic", "df_num"]
    np.testing.assert_allclose(quick.terms[columns], exact.terms[columns], rtol=0.01)
    np.testing.assert_allclose(quick.terms["pvalue"], exact.terms["pvalue"], atol=0.02)
    rough, own = (fit.marginal_means(times=[0.5]) for fit in (quick, exact))
    np.testing.assert_allclose(rough["se"], own["se"])
    assert (rough["upper"] > own["upper"]).all()


def test_the_covariances_likelihood_is_the_same_in_parts(monkeypatch):
    working = WorkingModel.independent(model_of(ajlstat.simulate("H8", n=60, p=1, K=2))._prepared.study)
    values = residuals.Residuals.of(working.visits, working.study.outcomes)
    whole = values.likelihood(covariance := named("mixed+slopes", working.visits[0]))
    score = whole.score()
    monkeypatch.setattr(residuals, "_MAX_ROWS", 100)
    in_parts = values.likelihood(covariance)
    assert in_parts.deviance == pytest.approx(whole.deviance, rel=1e-12)
    for own, expected in zip(in_parts.score(), score, strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-6, atol=1e-4)


def test_a_jump_within_one_recorded_time_is_placed_beside_it():
    """The gaps on either side of that time serve it equally well, and the search must still settle."""
    study = ajlstat.simulate(n=300, T=20, p=10, K=2, irregular=True, time_varying=True, seed=2)
    results = model_of(study, data=study.data.assign(t=study.data["t"].round(3))).fit()
    assert results.converged
    found = results.changepoints.drop_duplicates(["term", "time"])
    for term, times in study.true_changepoints.items():
        np.testing.assert_allclose(found.loc[found["term"] == term, "time"], times, atol=1e-3)


@pytest.mark.parametrize("seed", [7202, 7208, 7224])
def test_large_jumps_at_one_time_are_placed_together_and_leave_no_other(seed):
    """Five terms that misplace a few rows hide each other's error, and the intercept holds a little of five waves."""
    study = ajlstat.simulate(n=1000, T=20, p=20, irregular=True, time_varying=True, seed=seed)
    found = model_of(study).fit().changepoints.drop_duplicates(["term", "time"])
    assert found.loc[found["term"] != "Intercept", "time"].nunique() == 1
    for term, times in study.true_changepoints.items():
        np.testing.assert_allclose(found.loc[found["term"] == term, "time"], times, atol=1e-3)


@pytest.mark.filterwarnings("ignore::ajlstat.DataWarning")
def test_a_term_that_the_first_sample_cannot_show_is_found_in_all_rows():
    """It has a sixth of the subjects. ``weak`` has seven standard errors, and each ``rare`` marks two subjects."""
    rng, (t, _) = np.random.default_rng(0), schedule(12_000, 10)
    (strong, weak), subjects = rng.normal(size=(2, len(t), 1)), np.arange(len(t))[:, None]
    rare = {f"rare{j}": 1.0 * (subjects // 2 == j) for j in range(3)}
    y = strong + 7 * weak / t.size**0.5 + rng.normal(size=t.shape)
    results = fit_of("y ~ tv(.)", long_table(t, strong=strong, weak=weak, y=y, **rare))
    assert results.fit_history["term"][0] == "strong"
    assert results.selected_terms == ["strong", "weak"]


@pytest.mark.filterwarnings("ignore::ajlstat.DataWarning")
def test_an_outcome_that_only_three_of_many_subjects_have_is_fitted_from_those():
    rng, (t, _) = np.random.default_rng(0), schedule(8000, 8)
    x, has_it = rng.normal(size=t.shape), np.isin(np.arange(len(t)), [1, 2, 3])[:, None]
    y, z = 0.5 * x + rng.normal(size=t.shape), np.where(has_it, 2 * x + rng.normal(size=t.shape) / 10, np.nan)
    band = fit_of("y + z ~ tv(x)", long_table(t, x=x, y=y, z=z)).conf_band("x", times=[3])
    np.testing.assert_allclose(band["estimate"], [0.5, 2], rtol=0.1)


@pytest.fixture(scope="module")
def with_a_late_visit():
    """Only the second subject, whom the first sample lacks, is seen after time 7, or has its event before time 5."""
    rng, (t, arm) = np.random.default_rng(0), schedule(5000, 8)
    (a, b), is_second = rng.normal(size=(2, len(t), 1)), np.arange(len(t))[:, None] == 1
    start = np.where(is_second, 1, np.where(rng.random(arm.shape) < 0.3, 5, np.nan))
    return long_table(t + is_second * (t > 4) * 3, a=a, b=b, start=start, y=a * (t > 2) + rng.normal(size=t.shape))


def test_the_first_sample_leaves_known_breaks_where_they_are(with_a_late_visit):
    results = fit_of("y ~ tv(a, breaks=[2.2], select=False) + tv(b, breaks=[3, 9], select=False)", with_a_late_visit)
    assert results.changepoints[["term", "time"]].to_numpy().tolist() == [["a", 2.2], ["b", 3], ["b", 9]]


def test_an_events_curve_spans_the_times_of_all_subjects(with_a_late_visit):
    results = fit_of("y ~ since(start, shape='linear') + tv(a)", with_a_late_visit)
    np.testing.assert_allclose(results.predict(with_a_late_visit), results.fittedvalues, atol=1e-9)
