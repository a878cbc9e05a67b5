"""Probability weights, and precision weights that are constant within subjects."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ajlstat
from tests.support import fit_of, in_r, long_table, notes_of, schedule

LINES = "tv(1, shape='constant') + drug * t + x"


@pytest.fixture(scope="module")
def cohort():
    """The ill get the drug more often. It does nothing."""
    rng, (t, _) = np.random.default_rng(0), schedule(800, 5)
    ill = rng.normal(size=(800, 1))
    drug = 1 * (rng.random((800, 1)) < expit(ill))
    y = ill * (1 + 0.15 * t) + 0.5 * rng.normal(size=t.shape)
    weights = 1 / np.where(drug, expit(ill), expit(-ill))
    columns = {"x": ill + rng.normal(size=t.shape), "by_visit": weights * rng.uniform(0.5, 2, t.shape)}
    return long_table(t, y=y, drug=drug, w=weights, event=1 * (y > 0.5), **columns)


def test_propensity_weights_remove_confounding_under_either_name(cohort):
    by_precision, by_probability = (
        fit_of("y ~ drug", cohort, **{name: "w"}) for name in ("weights", "probability_weights")
    )
    assert fit_of("y ~ drug", cohort).tvalues.loc["drug", "y"] > 8
    assert abs(by_probability.tvalues.loc["drug", "y"]) < 2
    pd.testing.assert_frame_equal(by_precision.params, by_probability.params)
    assert "probability weights w" in notes_of(by_probability)
    assert (
        abs(fit_of("y ~ drug", cohort, {"cov_struct": "slopes"}, probability_weights="w").tvalues.loc["drug", "y"]) < 2
    )


@pytest.mark.r
@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("event", "binomial")])
@pytest.mark.parametrize("weights", ["w", "by_visit"])
def test_estimates_equal_those_of_svyglm(cohort, weights, outcome, family):
    peer = in_r(
        f"""design <- survey::svydesign(~id, weights = ~{weights}, data = d)
        m <- survey::svyglm({outcome} ~ drug + t + drug:t + x, design,
            family = {family.replace("binomial", "quasibinomial")}, control = list(epsilon = 1e-14))
        coef(summary(m))[c(1, 2, 3, 5, 4), 1:2]""",
        d=cohort,
    ).reshape(2, -1)
    model = ajlstat.ajl(
        f"{outcome} ~ {LINES}", cohort, time="t", groups="id", family=family, probability_weights=weights
    )
    found, plain = (model.fit(cov_struct="independence", cov_type=kind) for kind in ("CR2", "CR1"))
    np.testing.assert_allclose(found.params[outcome], peer[0], rtol=1e-8)
    np.testing.assert_allclose(plain.bse[outcome], peer[1], rtol=1e-6)
    np.testing.assert_allclose(found.bse[outcome], peer[1], rtol=0.05)


def test_weights_for_dropout_recover_the_effect_of_a_full_trial():
    rng, (t, arm) = np.random.default_rng(0), schedule(4000, 4)
    y = 0.5 * arm + 1.5 * rng.normal(size=(4000, 1)) + rng.normal(size=t.shape)
    staying = np.cumprod(np.hstack([np.ones((4000, 1)), expit(2 - arm * y[:, :-1] / 2)]), axis=1)
    data = long_table(t, arm=arm, y=y, w=1 / staying)
    seen = data[(rng.random((4000, 1)) < staying).ravel()]
    found, full = fit_of("y ~ arm", seen, probability_weights="w"), fit_of("y ~ arm", data)
    assert found.working_covariance["by_outcome"]["structure"].iloc[0] == "independence"
    assert found.params.loc["arm", "y"] == pytest.approx(full.params.loc["arm", "y"], abs=0.05)


@pytest.mark.parametrize(("outcome", "family"), [("y", None), ("event", "binomial")])
def test_the_units_of_probability_weights_change_nothing(cohort, outcome, family, tmp_path):
    tables = (cohort[:1000].assign(w=scale * cohort["w"]) for scale in (1, 1000))
    one, other = (fit_of(f"{outcome} ~ tv(drug + x)", own, family=family, probability_weights="w") for own in tables)
    other.save(tmp_path / "fit.ajl")
    assert str(one.summary()) == str(ajlstat.load(tmp_path / "fit.ajl").summary())
    for rows in (None, cohort[:5]):
        pd.testing.assert_frame_equal(*(own.get_prediction(rows).summary_frame()[:5] for own in (one, other)))


def test_means_are_of_the_weighted_population_and_intervals_ignore_the_weights(cohort):
    found = fit_of("y ~ drug + x", cohort, probability_weights="w")
    expected = np.average(found.predict(cohort.assign(t=2))["y"], weights=cohort["w"])
    assert found.marginal_means(times=[2])["estimate"].item() == pytest.approx(expected)
    frames = (found.get_prediction(rows).summary_frame() for rows in (None, cohort.assign(w=7)))
    pd.testing.assert_frame_equal(*frames)
    assert np.isnan(found.llf)


def test_trials_and_probability_weights_multiply(cohort):
    data = cohort.assign(trials=1 + cohort["id"] % 3, both=(1 + cohort["id"] % 3) * cohort["w"])
    found = fit_of("event ~ drug", data, family="binomial", weights="trials", probability_weights="w")
    pd.testing.assert_frame_equal(found.params, fit_of("event ~ drug", data, family="binomial", weights="both").params)


@pytest.mark.parametrize(
    ("rows", "roles", "options", "message"),
    [
        (None, {"probability_weights": "w"}, {"cov_type": "model"}, "need a sandwich"),
        (20, {"probability_weights": "w"}, {}, "at least 6 subjects"),
        (None, {"probability_weights": "by_visit"}, {"cov_struct": "ar1"}, "change within subjects"),
        (None, {"probability_weights": "w", "weights": "w"}, {}, "Choose one"),
        (None, {"probability_weights": "x"}, {}, "'x' must be positive"),
    ],
)
def test_what_probability_weights_cannot_serve_is_refused(cohort, rows, roles, options, message):
    with pytest.raises(ajlstat.AJLError, match=message):
        fit_of("y ~ t", cohort[:rows], options, **roles)
