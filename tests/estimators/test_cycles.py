"""Curves with a period."""

import re

import numpy as np
import pandas as pd
import pytest

import ajlstat
from tests.support import fit_of, in_r, long_table, notes_of, schedule

SEASONAL = "y1 ~ tv(1, period=12)"


@pytest.fixture(scope="module")
def series():
    return ajlstat.simulate("C1", seed=1)


@pytest.fixture(scope="module")
def seasonal(series):
    return fit_of(SEASONAL, series.data)


@pytest.fixture(scope="module")
def days():
    """Hourly visits over one day. The arm's effect peaks at 15 hours with an amplitude of 1, and z has none."""
    rng, (t, arm) = np.random.default_rng(0), schedule(60, 24)
    mean = np.sin(2 * np.pi * t / 24) + arm * np.cos(2 * np.pi * (t - 15) / 24)
    y = mean + rng.normal(size=(60, 1)) + rng.normal(size=t.shape)
    return long_table(t, arm=arm, z=rng.normal(size=(60, 1)), y=y, count=rng.poisson(np.exp(1 + mean / 2)))


def test_a_step_is_found_beneath_a_season(series, seasonal):
    assert seasonal.changepoints["time"].tolist() == pytest.approx([69.5], abs=2)
    band, truth = seasonal.conf_band(times=series.data["t"]), series.true_curves(series.data["t"])["value"]
    assert ((band["estimate"] - truth) ** 2).median() < 0.1


def test_a_curve_is_its_cycle_and_its_trend(seasonal):
    times = np.arange(1, 121)
    whole, cycle, trend = (seasonal.conf_band(times=times, part=part)["estimate"] for part in (None, "cycle", "trend"))
    np.testing.assert_allclose(whole, cycle + trend, atol=1e-10)
    assert abs(cycle.mean()) < 1e-10 and np.ptp(cycle) > 4
    assert np.abs(np.diff(trend, 2))[:60].max() < np.abs(np.diff(cycle, 2)).max() / 20
    assert seasonal.contrast("Intercept", (10, 35))["estimate"].item() == pytest.approx(
        seasonal.conf_band(times=np.arange(10.005, 35, 0.01))["estimate"].mean(), abs=1e-5
    )


@pytest.mark.parametrize("derivative", [0, 1])
def test_a_cycle_joins_itself(seasonal, derivative):
    band = seasonal.conf_band(times=[0, 12, 1200], part="cycle", derivative=derivative)
    np.testing.assert_allclose(band[["estimate", "se"]], band.loc[[0, 0, 0], ["estimate", "se"]], rtol=1e-8)


def test_its_derivative_is_its_slope(seasonal):
    first, last = seasonal.conf_band(times=[4.999, 5.001])["estimate"]
    assert seasonal.conf_band(times=[5], derivative=1)["estimate"].item() == pytest.approx((last - first) / 0.002, 1e-4)


def test_a_forecast_holds_the_trend_and_goes_on_with_the_season(seasonal):
    with pytest.raises(ajlstat.DataError, match="outside the fitted range"):
        seasonal.predict({"t": [125]})
    expected = (
        seasonal.conf_band(times=[120], part="trend")["estimate"]
        + seasonal.conf_band(None, [5], part="cycle")["estimate"]
    )
    assert seasonal.predict({"t": [125]}, extrapolate=True)["y1"].item() == pytest.approx(expected.item())


@pytest.mark.parametrize("origin", [1003.3, pd.Timestamp("2021-03-04 05:00")])
def test_the_origin_of_time_plays_no_part(series, seasonal, origin):
    elapsed = series.data["t"] if isinstance(origin, float) else pd.to_timedelta(series.data["t"], "D")
    moved = fit_of(SEASONAL, series.data.assign(t=origin + elapsed))
    np.testing.assert_allclose(moved.get_prediction().summary_frame(), seasonal.get_prediction().summary_frame(), 1e-5)


def test_months_as_dates_show_the_season_of_a_year(series, seasonal):
    dated = fit_of("y1 ~ tv(1, period=365.25)", series.data.assign(t=pd.date_range("2001", periods=120, freq="MS")))
    assert np.abs(dated.fittedvalues - seasonal.fittedvalues).to_numpy().max() < 0.3
    assert re.search(r"365\.25 [A-Z][a-z]{2} \d\d ", notes_of(dated))


@pytest.mark.parametrize(("outcome", "family", "size"), [("y", None, 1), ("count", "poisson", 0.5)])
def test_a_candidates_cycle_is_selected_and_read_at_any_time(days, outcome, family, size):
    results = fit_of(f"{outcome} ~ tv(arm + z, period=24)", days, family=family)
    assert results.terms["shape"].tolist() == ["cycle", "cycle", "zero"]
    band = results.conf_band("arm", [15, 39, -9])
    assert np.ptp(band["estimate"]) < 1e-10 and abs(band["estimate"][0] - size) < 3 * band["se"][0]
    assert np.ptp(results.predict({"t": [1, 49], "arm": [1, 1]})[outcome]) < 1e-10
    row = re.search(r"arm 24 (\S+) (\S+) to (\S+) (\S+) (\S+) to (\S+)", notes_of(results))
    peak, first, last, amplitude, least, most = map(float, row.groups())
    assert first < peak < last < first + 4 and abs(peak - 15) < 1
    assert least < amplitude < most and abs(amplitude - size) < 0.2 * size


def test_a_day_and_a_week_are_told_apart():
    rng, (t, arm) = np.random.default_rng(0), schedule(20, 224)
    daily, weekly = np.cos(2 * np.pi * t / 8), np.sin(2 * np.pi * t / 56)
    data = long_table(t, arm=arm, y=daily + arm * weekly + rng.normal(size=t.shape))
    results = fit_of("y ~ tv(1, period=8) + tv(arm, period=56)", data)
    for term, truth in (("Intercept", daily), ("arm", weekly)):
        assert np.std(results.conf_band(term, t[0], part="cycle")["estimate"] - truth[0]) < 0.15


def test_one_period_is_drawn_beside_the_whole_course(seasonal):
    whole, period = seasonal.plot().axes
    assert whole.lines[0].get_xdata()[[0, -1]].tolist() == [1, 120]
    times, values = period.lines[0].get_data()
    assert times[[0, -1]].tolist() == [0, 12]
    np.testing.assert_allclose(values, seasonal.conf_band(times=times, part="cycle")["estimate"])


def test_a_saved_cycle_is_the_same(seasonal, tmp_path):
    seasonal.save(tmp_path / "fit.ajl")
    loaded = ajlstat.load(tmp_path / "fit.ajl")
    assert str(loaded.summary()) == str(seasonal.summary())
    pd.testing.assert_frame_equal(loaded.conf_band(part="cycle"), seasonal.conf_band(part="cycle"))


def test_resamples_and_imputations_give_the_part_asked_for(days):
    results = fit_of("y ~ tv(arm, period=24)", days)
    band = results.conf_band("arm", [3, 15], part="cycle")
    for other in (results.bootstrap(10), ajlstat.pool([results, results])):
        found = other.conf_band("arm", [3, 15], part="cycle")
        np.testing.assert_allclose(found["estimate"], band["estimate"])
        assert (found["se"] / band["se"]).between(0.4, 2).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("period=0", "positive number"),
        ("period=-12", "positive number"),
        ("period='year'", "positive number"),
        ("period=1", "not one that the visits can show"),
        ("period=1.5", "not one that the visits can show"),
        ("period=12, shape='visits'", "already holds any cycle"),
    ],
)
def test_a_period_that_cannot_be_fitted_is_refused(series, options, message):
    with pytest.raises((ajlstat.FormulaError, ajlstat.DataError), match=message):
        fit_of(f"y1 ~ tv(1, {options})", series.data)


def test_other_requests_that_make_no_sense_are_refused(series, seasonal):
    with pytest.raises(ajlstat.FormulaError, match="has no cycle"):
        fit_of("y1 ~ 1", series.data).conf_band(part="cycle")
    with pytest.raises(ajlstat.FormulaError, match="part='season' is not known"):
        seasonal.conf_band(part="season")
    with pytest.raises(ajlstat.FormulaError, match="has no cycles"):
        ajlstat.ajl(SEASONAL, series.data, time="t", groups=None).fit_regularized()


def test_activity_joins_at_midnight(real_data):
    data = real_data("actigraphy")
    results = ajlstat.ajl("activity ~ tv(1, period=24)", data, time="hour", groups=["id", "day"], clusters="id").fit()
    assert np.ptp(results.conf_band(times=[0, 24])["estimate"]) < 1e-10
    means = data.groupby("hour")["activity"].mean()
    assert np.abs(results.conf_band(times=means.index)["estimate"] - means.to_numpy()).max() < 0.25


@pytest.mark.r
def test_carbon_dioxide_is_a_trend_and_a_season_as_in_stl():
    code = "cbind(time(co2), co2, stl(co2, 'periodic', t.window = 121)$time.series[, 1:2])"
    time, value, season, trend = in_r(code).reshape(4, -1)
    results = ajlstat.ajl("co2 ~ tv(1, period=1)", {"t": time, "co2": value}, time="t", groups=None).fit()
    assert results.changepoints.empty
    assert np.abs(results.conf_band(times=time, part="cycle")["estimate"] - season).max() < 0.06
    assert np.std(results.conf_band(times=time, part="trend")["estimate"] - trend) < 0.3


def test_one_series_has_a_week_and_a_year():
    rng, t = np.random.default_rng(0), np.arange(1100)
    cycles = 1.0 * (t % 7 > 4) + 2 * np.cos(2 * np.pi * t / 365.25)
    results = fit_of("y ~ tv(1, period=[7, 365.25])", long_table(t[None], y=cycles + rng.normal(size=1100)))
    assert np.std(results.conf_band(times=t, part="cycle")["estimate"] - cycles) < 0.2


def test_a_period_in_the_wrong_unit_is_caught(series):
    with pytest.raises(ajlstat.DataError, match="days for dates"):
        fit_of(SEASONAL, series.data.assign(t=pd.date_range("2001", periods=120, freq="MS")))
    with pytest.warns(ajlstat.DataWarning, match="under half of the period"):
        fit_of("y1 ~ tv(1, period=365.25)", series.data)


def test_hours_across_a_change_of_the_clocks_are_ambiguous(series):
    hours = pd.date_range("2021-03-12", periods=120, freq="h", tz="America/New_York")
    with pytest.raises(ajlstat.DataError, match="either them or the sun"):
        fit_of("y1 ~ tv(1, period=1)", series.data.assign(t=hours))
    assert "Cycles" in notes_of(fit_of("y1 ~ tv(1, period=1)", series.data.assign(t=hours.tz_localize(None))))
