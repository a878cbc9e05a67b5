"""Effects in the time since each subject's own event."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import ajlstat
from tests.support import fit_of, notes_of

EVENT, FORMULA = "since(start)", "y1 ~ since(start, leads=3)"
LEFT_OUT = "Left out 8 subjects with no visit before the event"


@pytest.fixture(scope="module")
def study():
    return ajlstat.simulate("E1", seed=1)


@pytest.fixture(scope="module")
def panel(study):
    return study.data


@pytest.fixture(scope="module")
def results(panel):
    return fit_of(FORMULA, panel)


def as_dates(panel):
    dates = pd.Series(pd.date_range("1990", periods=20, freq="YS"))
    return panel.assign(t=panel["t"].map(dates), start=panel["start"].map(dates))


def test_the_curve_and_its_average_are_near_the_truth(study, panel, results):
    since = (panel["t"] - panel["start"]).loc[lambda since: since >= 0]
    band, truth = results.conf_band(EVENT, since), study.true_curves(since).query("term == @EVENT")["value"].to_numpy()
    assert (np.abs(band["estimate"] - truth) < 3 * band["se"]).all() and band["se"].median() < 0.3
    assert results.params.loc[EVENT, "y1"] == pytest.approx(band["estimate"].mean())
    assert f"{EVENT} {band['estimate'].mean():.3f}" in notes_of(results)


def test_the_effect_is_nothing_before_the_leads_and_applies_from_the_start(results):
    rows = pd.DataFrame({"t": 10.0, "start": [np.nan, 14, 13, 11, 10, 2]})
    predicted = results.predict(rows)["y1"]
    band = results.conf_band(EVENT, [-4, -3, -1, 0, 8])
    np.testing.assert_allclose(predicted[1:] - predicted[0], band["estimate"], atol=1e-10)
    assert band.loc[0, "estimate"] == 0 and (band.loc[1:, "se"] > 0).all()
    assert results.contrast(EVENT, 8, (-3, -1))["estimate"].item() == pytest.approx(
        band.loc[4, "estimate"] - results.params["y1"].filter(like="[at -").mean()
    )
    with pytest.raises(ajlstat.DataError, match="times since 'start' outside the fitted range, 0 to 14"):
        results.predict({"t": [19], "start": [1]})


def test_the_leads_find_a_trend_before_the_event(results):
    trending = fit_of(FORMULA, ajlstat.simulate("E1", seed=1, pretrend=0.3).data, fixed_effects=True)
    assert trending.terms.loc[EVENT, "pvalue_leads"] < 0.001 < 0.05 < results.terms.loc[EVENT, "pvalue_leads"]


def test_cohorts_that_differ_get_a_note(panel, results):
    stronger = panel["y1"] + 3 * (panel["start"] == 8) * (panel["t"] >= 8)
    assert "between cohorts" in notes_of(fit_of(FORMULA, panel.assign(y1=stronger)))
    assert "between cohorts" not in notes_of(results)


def test_a_jump_is_placed_on_the_events_clock(panel):
    data = as_dates(panel.assign(y1=panel["y1"] - 4 * (panel["t"] - panel["start"] >= 5)))
    found = fit_of("y1 ~ since(start)", data).changepoints
    assert found["term"].tolist() == [EVENT] and found["time"].item() == pytest.approx(4.5 * 365.25, abs=2)


def test_a_product_gives_each_group_its_curve(panel):
    data = panel.assign(g=np.where(panel["id"] % 2, "b", "a"))
    data["y1"] += 0.3 * (data["g"] == "b") * (data["t"] - data["start"]).clip(0).fillna(0)
    results = fit_of("y1 ~ since(start) * g", data)
    band = results.conf_band("since(start):g", [0, 10])
    assert (np.abs(band["estimate"] - [0, 3]) < 3 * band["se"]).all() and band["se"].max() < 0.7
    recoded = fit_of("y1 ~ since(start) * g", data.assign(g=data["g"].map({"a": "z", "b": "b"})))
    np.testing.assert_allclose(recoded.fittedvalues, results.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("dated", [False, True])
def test_means_average_the_cohorts_predictions(panel, dated):
    data = as_dates(panel) if dated else panel
    results, times = fit_of(FORMULA, data), data["t"].unique()
    means = results.fittedvalues["y1"].groupby(data["t"]).mean()
    np.testing.assert_allclose(results.marginal_means(times=times)["estimate"], means)
    found = results.mean_differences("start", times[[12]], at={"start": [times[8], None]})
    band = results.conf_band(EVENT, [pd.Timedelta(days=1461) if dated else 4])
    np.testing.assert_allclose(found[["estimate", "se"]], band[["estimate", "se"]], 1e-3)
    assert found["versus"].item() == "never" and results.marginal_means("start")["start"].nunique() == 5
    assert len(results.plot_means("start").axes[0].lines) == 5


@pytest.mark.parametrize(
    "change", [lambda data: data.assign(t=data["t"] + 1990.1, start=data["start"] + 1990.1), as_dates]
)
def test_the_origin_of_time_and_dates_change_nothing(panel, results, change):
    moved = fit_of(FORMULA, change(panel))
    np.testing.assert_allclose(moved.fittedvalues, results.fittedvalues, atol=2e-3)
    assert moved.bse.loc[EVENT, "y1"] == pytest.approx(results.bse.loc[EVENT, "y1"], 2e-3)
    assert set(moved.conf_band()["term"]) == {"Intercept", EVENT}


def test_a_start_may_be_in_the_baseline_table_and_is_never_swept_in(panel, results):
    baseline = panel.groupby("id", as_index=False)["start"].first()
    found = fit_of(FORMULA + " + tv(.)", panel.drop(columns="start"), baseline=baseline)
    pd.testing.assert_frame_equal(found.params, results.params)


def test_irregular_visits_and_counts():
    rng, subject = np.random.default_rng(0), np.arange(300).repeat(8)
    t, start = rng.uniform(0, 10, 2400), np.where(rng.random(300) < 0.7, rng.uniform(2, 8, 300), np.nan)[subject]
    effect = np.where(t >= start, -0.8 * np.exp(-(t - start) / 2), 0)
    data = {"id": subject, "t": t, "start": start, "y": rng.poisson(np.exp(2 + t / 20 + effect))}
    band = fit_of("y ~ since(start, leads=1)", data, family="poisson").conf_band(EVENT, [-0.5, 0.2, 2, 5])
    assert (np.abs(band["estimate"] - [0, -0.72, -0.29, -0.07]) < 3 * band["se"]).all() and band["se"].max() < 0.06


def test_the_figure_is_an_event_study(results):
    (axes,) = results.plot(EVENT).axes
    curve, leads = axes.lines[:2]
    assert axes.get_xlabel() == "t since start" and curve.get_xdata()[[0, -1]].tolist() == [0, 14]
    np.testing.assert_allclose(leads.get_xydata(), results.conf_band(EVENT, range(-4, 0))[["time", "estimate"]])


def test_a_saved_event_is_the_same(panel, results, tmp_path):
    results.save(tmp_path / "fit.ajl")
    loaded = ajlstat.load(tmp_path / "fit.ajl")
    assert str(loaded.summary()) == str(results.summary())
    pd.testing.assert_frame_equal(loaded.predict(panel), results.fittedvalues)
    pd.testing.assert_frame_equal(loaded.marginal_means("start"), results.marginal_means("start"))


def test_resamples_folds_and_imputations_keep_the_clock(results):
    band = results.conf_band(EVENT, [-1, 4])
    for other in (results.bootstrap(10), ajlstat.pool([results, results])):
        assert (other.conf_band(EVENT, [-1, 4])["se"] / band["se"]).between(0.4, 2).all()
    assert (results.cross_validate(3).eval("error < null_error")).all()


@pytest.mark.parametrize("leads", [0, 3])
def test_divorce_laws_give_the_two_way_fixed_effects_event_study(real_data, leads):
    data = real_data("divorce")
    formula = f"suicides ~ tv(1, shape='visits') + since(reform, shape='visits', leads={leads})"
    with pytest.warns(ajlstat.DataWarning, match=LEFT_OUT):
        model = ajlstat.ajl(formula, data, time="year", groups="state", fixed_effects=True)
    results = model.fit(cov_struct="independence")
    data = data[data["reform"] != 1950].eval("since = year - reform").fillna({"since": -99})
    peer = smf.ols("suicides ~ C(state) + C(year) + C(since)", data.assign(since=data["since"].clip(-leads - 1))).fit()
    expected = peer.params.filter(like="since")
    assert results.n_groups == 41
    np.testing.assert_allclose(results.conf_band("since(reform)")["estimate"], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "start", "message"),
    [
        (FORMULA, lambda data: data["start"].where(data["t"] >= data["start"]), "changes within a subject"),
        (FORMULA, lambda data: np.nan, "Nobody is treated"),
        (FORMULA, lambda data: data["start"] + 2000, "Nobody is treated"),
        (FORMULA, lambda data: 8, "Everybody has the same start"),
        (FORMULA, lambda data: data["start"].fillna(-999), "stands for never"),
        (FORMULA, lambda data: pd.Timestamp("2020-01-01"), "holds dates"),
        ("y1 ~ since(start, leads=15)", lambda data: data["start"], "no subject has 15 visits before"),
        ("y1 ~ since(start, leads=-1)", lambda data: data["start"], "leads must be"),
        ("y1 ~ since(start + 1)", lambda data: data["start"], "first name the column"),
        ("y1 ~ since(start, period=4)", lambda data: data["start"], "no option 'period'"),
    ],
)
def test_bad_input_is_named(panel, formula, start, message):
    with pytest.raises((ajlstat.DataError, ajlstat.FormulaError), match=message):
        fit_of(formula, panel.assign(start=start))


MONTH_ENDS, MONTHS = (pd.date_range("2001", periods=21, freq=each) for each in ("ME", "MS"))
WORKDAYS, UNEVEN = pd.bdate_range("2021-03-01", periods=21), np.cumsum([0, 1, 1, 1, 3, 6, 1, 2, 6, *[1] * 12])


@pytest.mark.parametrize(
    ("times", "starts", "is_even"),
    [
        (MONTH_ENDS, MONTHS, True),
        (MONTHS, MONTHS - pd.Timedelta(days=16), True),
        (np.arange(21), np.arange(21) - 0.95, True),
        (pd.to_timedelta(np.arange(21), "h"),) * 2 + (True,),
        (WORKDAYS, WORKDAYS, False),
        (UNEVEN, UNEVEN, False),
    ],
)
def test_leads_count_visits_wherever_the_start_falls_among_them(panel, times, starts, is_even):
    formula = f"y1 ~ since(start, leads=3, shape={'visits' if is_even else 'constant'!r})"
    data = panel.assign(t=panel["t"].map(pd.Series(times)), start=panel["start"].map(pd.Series(starts)))
    found, expected = (fit_of(formula, each, fixed_effects=True) for each in (data, panel))
    np.testing.assert_allclose(found.params, expected.params, atol=1e-8)
    assert found.marginal_means("start")["start"].nunique() == 5


def test_leads_that_the_data_leave_open_have_no_test(panel):
    data = panel[panel["start"].isin([8, 11])]
    results = fit_of("y1 ~ since(start, leads=9, shape='visits')", data, fixed_effects=True)
    assert np.isnan(results.terms.loc[EVENT, "pvalue_leads"])
    with pytest.raises(ajlstat.DataError, match="Lower leads"):
        fit_of("y1 ~ since(start, leads=5)", panel[~(panel["start"] > 5)], fixed_effects=True)
