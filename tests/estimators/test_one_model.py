"""The default fit's one model against dense algebra, and what it promises of selected effects."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ajlstat
from ajlstat.estimators.default import mixture
from ajlstat.estimators.default.profiling import Profiler
from ajlstat.results.designs import whole_design
from ajlstat.results.results import fitted_of
from tests.support import examples, fit_of, long_table, model_of, schedule

SCALE_WEIGHTS = mixture.MixturePrior().weights[mixture.LEVEL].sum(axis=0)


def test_a_profiler_integrates_out_the_terms_that_are_left():
    rng = np.random.default_rng(0)
    design, outcome = rng.normal(size=(40, 9)), rng.normal(size=(40, 1))
    spans, variances = {j: slice(3 * j, 3 * j + 3) for j in range(3)}, np.array([[0.5, 2.0, 0.1]])
    profiler = Profiler(np.arange(1), design.T @ design, design.T @ outcome, spans)
    for term in (1, 0, 2):
        profiler = profiler.with_term(term, np.eye(3), variances)
    pool = profiler.without(1).without(2).pool(1, 1)
    precision = np.linalg.inv(np.eye(40) + design[:, :3] * variances @ design[:, :3].T)
    features, columns = pool.features[:, 0], design[:, 3:6]
    np.testing.assert_allclose(features.T @ features, columns.T @ precision @ columns)
    np.testing.assert_allclose(features.T @ pool.scores, columns.T @ precision @ outcome)


def test_em_learns_the_share_and_size_of_the_effects():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(4000, 3)) * np.where(np.arange(4000) < 400, np.sqrt(1 + mixture.SCALES[3]), 1)[:, None]
    factors = np.zeros((4000, 3, 3, len(mixture.SCALES)))
    factors[:, mixture.LEVEL] = mixture.by_pattern(mixture.normal_factors(scores**2, np.ones(3)))
    prior = mixture.learnt_prior(mixture.Evidence.of(factors, np.ones(4000, dtype=int)), 4000)
    assert special.expit(prior.log_odds) == pytest.approx(0.1, abs=0.01)
    assert prior.weights[mixture.LEVEL, mixture.SHARED, 3] > 0.8


def one_candidate(effect):
    """A constant candidate in independent rows, with the z and the error of its least-squares estimate."""
    rng = np.random.default_rng(0)
    x, errors = rng.choice([-1.0, 1.0], (2, 4000))
    errors -= np.polyval(np.polyfit(x, errors, 1), x)
    data = {"id": np.arange(4000), "t": np.arange(4000) % 2, "x": x, "y": effect * x + errors}
    line = stats.linregress(x, data["y"])
    return fit_of("y ~ tv(1 + x, shape='constant')", pd.DataFrame(data)), line.slope / line.stderr, line.stderr


@pytest.mark.parametrize("effect", [0.05, 0.06, 0.2])
def test_a_kept_effect_has_the_mean_and_variance_of_its_mixture_posterior(effect):
    results, z, error = one_candidate(effect)
    variances = np.append(0, mixture.SCALES)
    weights = np.append(1, SCALE_WEIGHTS) * stats.norm.pdf(z, scale=np.sqrt(1 + variances))
    widened = variances * min(1 + weights[1:].sum() / weights[0] / 30, 20)
    weights, shrinkage = weights / weights.sum(), widened / (1 + widened)
    mean = weights @ shrinkage * z
    assert results.terms.loc["x", "probability"] == pytest.approx(1 - weights[0], abs=0.02)
    assert results.params.loc["x", "y"] / error == pytest.approx(mean, rel=0.02)
    assert results.bse.loc["x", "y"] / error == pytest.approx(
        np.sqrt(weights @ (shrinkage + (shrinkage * z) ** 2) - mean**2), rel=0.03
    )


def test_a_move_raises_the_objective_by_the_log_posterior_odds_that_it_is_recorded_with():
    """The jump is far from the ends, and too plain for any curve."""
    time = np.arange(60.0)
    series = pd.DataFrame({"t": time, "y": 1.5 * (time > 29) + np.random.default_rng(0).normal(size=60)})
    model = ajlstat.ajl("y ~ tv(1, shape='step')", series, time="t", groups=None)
    results = model.fit(cov_struct="independence")
    steps = (time[:, None] >= np.arange(3, 58)) - (time[:, None] >= np.arange(3, 58)).mean(axis=0)
    z = series["y"].to_numpy() @ steps / np.linalg.norm(steps, axis=0) / series["y"].std()
    factors = stats.norm.pdf(z[:, None], scale=np.sqrt(1 + mixture.SCALES)) @ SCALE_WEIGHTS / stats.norm.pdf(z)
    history = results.fit_history
    assert history["move"].tolist()[:2] == ["update", "add break"]
    assert history["objective"].diff()[1] == pytest.approx(np.log(factors.sum() / 59 / 9), abs=0.2)


def test_selected_weak_effects_are_not_inflated_and_their_intervals_cover():
    sizes, truths, covered = [], [], []
    for seed in range(6):
        study = ajlstat.simulate("W3", seed=seed, T=4)
        results = model_of(study).fit(max_changepoints=0)
        truth = study.true_curves(0.5).set_index(["outcome", "term"])["value"]
        for outcome, term in pd.MultiIndex.from_product([["y1", "y2"], results.selected_terms]):
            estimate, (lower, upper) = results.params.loc[term, outcome], results.conf_int().loc[outcome, term]
            sizes.append(abs(estimate))
            truths.append(np.sign(estimate) * truth[outcome, term])
            covered.append(lower <= truth[outcome, term] <= upper)
    assert len(sizes) >= 6 * 2 * 4
    assert 0.88 < sum(sizes) / sum(truths) < 1.12
    assert np.mean(covered) > 0.88


@pytest.mark.parametrize("seed", range(3))
def test_twins_that_act_by_their_difference_are_both_kept(seed):
    results = model_of(ajlstat.simulate("W5", seed=seed)).fit()
    assert results.selected_terms[:2] == ["x1", "x2"]
    assert "add with its twin" in set(results.fit_history["move"])


def test_twins_share_their_probability_and_one_is_kept():
    rng, (t, _) = np.random.default_rng(0), schedule(80, 4)
    x = rng.normal(size=(80, 1))
    data = long_table(t, a=x, b=1 + 2 * x, y=x + rng.normal(size=(80, 1)) + rng.normal(size=t.shape))
    terms = fit_of("y ~ tv(b + a)", data).terms
    assert terms["reason"].to_dict() == {"Intercept": "", "b": "stands in for a", "a": ""}
    assert 0.5 <= terms.loc["a", "probability"] == pytest.approx(terms.loc["b", "probability"], abs=1e-6)


@pytest.fixture(scope="module")
def study():
    return ajlstat.simulate("H8", n=80, p=6, s=2, K=2, T=12, signal=1.0)


@pytest.fixture(scope="module")
def results(study):
    return model_of(study, "y1 + y2 ~ tv(x1 + x2 + x3 + x4) + tv(x5, select=False) + x6").fit()


def test_every_candidate_has_a_probability_and_a_kept_one_an_adjusted_pvalue(results, tmp_path):
    results.save(tmp_path / "fit.ajl")
    loaded = ajlstat.load(tmp_path / "fit.ajl")
    terms = loaded.terms
    assert terms["probability"].dropna().gt(0.8).to_dict() == {"x1": True, "x2": True, "x3": False, "x4": False}
    plain = pd.Series(stats.f.sf(terms["statistic"], terms["df_num"], terms["df_denom"]), terms.index)
    np.testing.assert_allclose((terms["pvalue"] / plain)[["x1", "x2", "x5", "x6"]], [4, 4, 1, 1])
    assert len(loaded.changepoints) and loaded.changepoints["probability"].gt(0.9).all()
    with pytest.raises(ajlstat.DataError, match="fit_history"):
        _ = loaded.fit_history


def test_a_break_that_was_given_has_no_probability(study):
    found = model_of(study, "y1 ~ tv(x2, shape='step', breaks=[0.5], select=False)").fit().changepoints
    assert found.query("time == 0.5")["probability"].isna().all()


def test_a_searched_terms_own_row_is_its_mean_over_the_rows(study, results):
    for term in ("Intercept", "x1", "x2", "x5"):
        means = results.conf_band(term, study.data["t"].to_numpy()).groupby("outcome")["estimate"].mean()
        np.testing.assert_allclose(results.params.loc[term], means, atol=1e-10)


def test_verbose_prints_the_history(study, capsys):
    history = model_of(study).fit(verbose=True).fit_history
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(history) > 2
    assert all(
        f"{row.objective:.3f}  {row.move}" in line for row, line in zip(history.itertuples(), lines, strict=True)
    )


@examples(10)
@given(st.sampled_from(["H1", "H4", "H7", "H8"]), st.integers(0, 1000), st.sampled_from([0.1, 0.3, 1.0]))
def test_one_fit_stands_behind_every_number(design, seed, signal):
    study = ajlstat.simulate(design, seed=seed, n=60, p=4, s=2, K=2, T=9, signal=signal)
    data = study.data.assign(arm=study.data["id"] % 2)
    results = model_of(study, "y1 + y2 ~ tv(.) + tv(arm, select=False)", data).fit()
    fitted, times = fitted_of(results), np.linspace(data["t"].min(), data["t"].max(), 2001)
    params, covariance = results.params["y2"].to_numpy(), results.cov_params().loc["y2", "y2"].to_numpy()

    def rows_at(times, **values):
        table = pd.DataFrame({"t": times, "arm": 0, **dict.fromkeys(["x1", "x2", "x3", "x4"], 0.0), **values})
        return whole_design(fitted.report.estimates.curves, fitted.encode(table, None, False)), table

    def check(rows, estimates, errors):
        np.testing.assert_allclose(estimates, rows @ params, atol=1e-9)
        np.testing.assert_allclose(errors, np.sqrt((rows @ covariance * rows).sum(axis=1)), rtol=1e-6)

    for term in ("Intercept", *results.selected_terms):
        rows = rows_at(times)[0] if term == "Intercept" else rows_at(times, **{term: 1})[0] - rows_at(times)[0]
        band = results.conf_band(term, times).query("outcome == 'y2'")
        check(rows, band["estimate"], band["se"])
        check(rows[[1500]] - rows[[0]], *results.contrast(term, times[1500], times[0]).loc["y2", ["estimate", "se"]])
        listed = results.changepoints if term == "Intercept" else results.changepoints.query("term == @term")
        steps = band[["estimate", "se"]].diff().abs().iloc[1:].drop(band.index[np.searchsorted(times, listed["time"])])
        assert steps.to_numpy().max() < 0.25 * band["se"].mean()
    rows, table = rows_at(times[::500], arm=1, x1=0.5, x2=-1.0)
    predicted = results.get_prediction(table).summary_frame()
    check(rows, predicted["mean"]["y2"], predicted["mean_se"]["y2"])
    means = results.marginal_means("arm", times=times[::500]).query("outcome == 'y2' and arm == 1")
    check(
        rows_at(times[::500], arm=1, **data.dropna(subset=["y1", "y2"], how="all").filter(like="x").mean())[0],
        means["estimate"],
        means["se"],
    )
    assert results.fit_history.groupby("round")["objective"].diff().dropna().gt(0).all()
