"""Coefficients, errors and likelihoods against statsmodels, R and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.linalg import block_diag

import ajlstat
from tests.support import covariance_matrix, fit_of, long_table, model_of, schedule, spline_design, whitening_matrix

PRESPECIFIED = (
    "y1 + y2 ~ tv(1, shape='smooth', df=5) + x1 + tv(x2, shape='linear', select=False)"
    " + tv(x3, shape='step', breaks=[0.5], select=False)"
)


def uneven_study(seed=0, **overrides):
    study = ajlstat.simulate("H7", seed=seed, **{"n": 30, "p": 3, "T": 8, "K": 2} | overrides)
    rng = np.random.default_rng(seed)
    data = study.data.assign(w=rng.uniform(0.5, 2, len(study.data)), x1=study.data["x1"] + 5)
    return study, data[rng.uniform(size=len(data)) < 0.8].dropna(subset=["y1", "y2"], how="all")


def whitened_rows(results, data, outcome):
    """The design of PRESPECIFIED and one outcome, whitened by dense algebra."""
    t = data["t"].to_numpy()
    design = np.column_stack(
        [
            spline_design(data, [], 5),
            data["x1"],
            data["x2"],
            data["x2"] * (t - t.min()),
            data["x3"],
            data["x3"] * (t >= 0.5),
        ]
    )
    seen = data[outcome].notna().to_numpy()
    rows = data.assign(w=data["w"] / data["w"].mean())[seen]
    parts = [
        whitening_matrix(covariance_matrix(own["t"].to_numpy(), results, outcome), own["w"].to_numpy())
        for _, own in rows.groupby("id")
    ]
    whiten = block_diag(*parts)
    return whiten @ design[seen], whiten @ rows[outcome].to_numpy(), rows["id"].to_numpy()


@pytest.mark.parametrize("balanced", [True, False])
def test_without_penalties_it_is_least_squares_with_cluster_errors(balanced):
    study, data = uneven_study()
    if balanced:
        data = ajlstat.simulate(n=30, p=3, T=8, K=2).data.assign(w=1.0)
    model = model_of(study, "y1 + y2 ~ tv(x1 + x2 + x3)", data, df=5, knots="uniform", weights="w")
    results, plain = (model.fit_regularized(0, 0, 0, cov_type=kind) for kind in ("CR1S", "model"))
    design = spline_design(data, ["x1", "x2", "x3"], 5)
    for outcome in ("y1", "y2"):
        seen = data[outcome].notna().to_numpy()
        peer = sm.WLS(data[outcome][seen].to_numpy(), design[seen], data["w"][seen])
        robust = peer.fit(cov_type="cluster", cov_kwds={"groups": data["id"][seen]}, use_t=True)
        view = results[outcome]
        np.testing.assert_allclose(view.params, robust.params, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(view.cov_params(), robust.cov_params(), rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(view.pvalues, robust.pvalues, rtol=1e-6)
        np.testing.assert_allclose(view.conf_int(), robust.conf_int(), rtol=1e-7)
        np.testing.assert_allclose(plain.bse[outcome], peer.fit().bse, rtol=1e-8)
        assert view.rsquared == pytest.approx(robust.rsquared)
        hypothesis = np.eye(20)[5:8]
        assert view.wald_test(hypothesis).pvalue == pytest.approx(robust.wald_test(hypothesis, scalar=True).pvalue)
        np.testing.assert_allclose(view.t_test(hypothesis).summary_frame(), robust.t_test(hypothesis).summary_frame())


@pytest.mark.r
@pytest.mark.parametrize("cov_type", ["CR0", "CR1", "CR1S", "CR2", "CR3"])
@pytest.mark.parametrize("visits", [8, 25])
def test_errors_and_degrees_of_freedom_equal_clubsandwich(cov_type, visits):
    from rpy2 import robjects

    peer = robjects.r(
        """function(x, y, id, type) {
          x <- matrix(x, length(y))
          found <- clubSandwich::coef_test(lm(y ~ 0 + x), vcov = type, cluster = id, test = "Satterthwaite")
          c(found$beta, found$SE, found$df)
        }"""
    )
    study, both = uneven_study(T=visits)
    for outcome in ("y1", "y2"):
        # Each is fitted alone, since uneven visits would join them.
        data = both.dropna(subset=outcome)
        model = model_of(study, PRESPECIFIED.replace("y1 + y2", outcome), data, knots="uniform", weights="w")
        results = model.fit(cov_struct="mixed", cov_type=cov_type)
        assert results.working_covariance["by_outcome"]["noise"].iloc[0] < 0.9
        vectors = (robjects.FloatVector(part.ravel(order="F")) for part in whitened_rows(results, data, outcome))
        beta, se, dof = np.reshape(list(peer(*vectors, cov_type)), (3, -1))
        np.testing.assert_allclose(results.params[outcome], beta, rtol=1e-6)
        np.testing.assert_allclose(results.bse[outcome], se, rtol=1e-6)
        if cov_type in ("CR2", "CR3"):
            np.testing.assert_allclose(results.dof[outcome], dof, rtol=1e-6)


def test_the_likelihood_is_the_matrix_normal_one():
    study = ajlstat.simulate("H2", n=20, p=3, T=6, K=2)
    results = model_of(study, PRESPECIFIED).fit(cov_struct="mixed")
    working, total = results.working_covariance, 0.0
    for _, rows in study.data.groupby("id"):
        over_time = covariance_matrix(rows["t"].to_numpy(), results, "y1") / working["by_outcome"].loc["y1", "sd"] ** 2
        total += stats.matrix_normal(rowcov=over_time, colcov=working["outcomes"]).logpdf(
            results.resid.loc[rows.index].to_numpy()
        )
    assert results.llf == pytest.approx(total)
    assert results.df_model == results.params.size + 3 + 3
    assert results.hbic == pytest.approx(-2 * total + results.df_model * np.log(np.log(120)) * np.log(3 * 15 * 2))


def test_the_term_test_of_one_coefficient_is_its_t_test():
    study, data = uneven_study()
    results = model_of(study, "y1 ~ x1 + x2", data).fit()
    assert results.terms.loc["x2", "pvalue"] == pytest.approx(results.pvalues.loc["x2", "y1"])
    assert results.terms.loc["x2", "statistic"] == pytest.approx(results.tvalues.loc["x2", "y1"] ** 2)


def test_the_term_test_holds_its_level_under_a_wrong_covariance():
    formula = "y1 + y2 + y3 ~ tv(1, shape='smooth', df=4) + tv(x21, shape='smooth', df=5, select=False)"
    studies = (ajlstat.simulate("H4", seed=seed, n=40, p=21, s=0, T=8, K=3, jumps=False) for seed in range(150))
    pvalues = [model_of(study, formula).fit(cov_struct="independence").terms.loc["x21", "pvalue"] for study in studies]
    assert np.mean(np.array(pvalues) < 0.05) <= 0.09
    assert 0.35 < np.median(pvalues) < 0.65


def test_term_tests_hold_their_level_with_seven_subjects():
    """Their weights are estimated too. Without allowing for that, 7% are rejected."""
    formula = "y + z ~ tv(1, shape='linear') + tv(a, select=False) + tv(b + c, shape='smooth', df=4, select=False)"
    pvalues = []
    for rng in map(np.random.default_rng, range(150)):
        t = schedule(7, 8)[0] / 7
        (a, b, *lines), (c, *noise) = rng.normal(size=(6, 7, 1)), rng.normal(size=(3, 7, 8))
        y, z = (lines[k] + lines[2 + k] * t + noise[k] for k in range(2))
        pvalues += fit_of(formula, long_table(t, a=a, b=b, c=c, y=y, z=z)).terms["pvalue"].tolist()[1:]
    assert 0.015 < np.mean(np.array(pvalues) < 0.05) < 0.06


def test_an_effect_that_one_subject_determines_is_not_given_a_tiny_error():
    data = ajlstat.simulate("H1", n=30, p=1, s=0, K=1, T=8).data
    with pytest.warns(ajlstat.DataWarning, match="one subject only"):
        results = ajlstat.ajl("y1 ~ alone", data.assign(alone=1.0 * (data["id"] == 1)), time="t", groups="id").fit()
    assert results.bse.loc["alone", "y1"] == pytest.approx(data.groupby("id")["y1"].mean().std(), rel=0.25)


def test_times_without_an_outcome_get_no_band_and_a_note():
    data = ajlstat.simulate(n=30, p=1, s=0, K=2, T=5).data
    data = data.assign(y2=data["y2"].where(data["t"] > 0))
    results = ajlstat.ajl("y1 + y2 ~ tv(1, shape='visits')", data, time="t", groups="id").fit(cov_struct="independence")
    band = results.conf_band().set_index(["outcome", "time"])
    assert band.index[band["se"].isna()].tolist() == [("y2", 0.0)]
    pd.testing.assert_series_equal(band.loc["y1", "estimate"], data.groupby("t")["y1"].mean(), check_names=False)
    assert "do not determine" in str(results.summary())
