"""Time in any form is the same axis, and results speak in the form that came in."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from ajlstat import DataError
from tests.formula.helpers import assert_same_fit, build

START = pd.Timestamp("2021-03-01")


def dates(days):
    return START + pd.to_timedelta(days, "D")


def zoned(days):
    """The study runs over the change to summer time."""
    return dates(days).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")


FORMS = {
    "dates": dates,
    "seconds": lambda t: dates(t).astype("M8[s]"),
    "nanoseconds": lambda t: dates(t).astype("M8[ns]"),
    "date objects": lambda t: dates(t).dt.date,
    "periods": lambda t: dates(t).dt.to_period("D"),
    "categorical dates": lambda t: dates(t).astype("category"),
    "arrow dates": lambda t: dates(t).astype("date32[pyarrow]"),
    "arrow timestamps": lambda t: zoned(t).astype("timestamp[us, tz=Europe/Paris][pyarrow]"),
    "ISO text": lambda t: dates(t).dt.strftime("%Y-%m-%d"),
    "ISO text with NA": lambda t: dates(t).dt.strftime(" %Y-%m-%dT%H:%M:%SZ").fillna("NA"),
    "ISO text with offsets": lambda t: zoned(t).astype(str).mask(t.isna()),
    "zoned": zoned,
    "dateutil zone": lambda t: zoned(t).dt.tz_convert("dateutil/Europe/Paris"),
    "fixed offset": lambda t: zoned(t).dt.tz_convert("-05:00"),
    "durations": lambda t: pd.to_timedelta(t, "D"),
    "duration text": lambda t: pd.to_timedelta(t, "D").astype(str).mask(t.isna()),
    "arrow durations": lambda t: pd.to_timedelta(t, "D").astype("duration[s][pyarrow]"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_time_gives_the_fit_in_days(table, form):
    table.loc[8, "t"] = np.nan
    changed = table.assign(t=FORMS[form](table["t"]))
    assert_same_fit(build(changed), build(table))
    results = build(changed).fit()
    np.testing.assert_allclose(results.predict(changed.iloc[3:10]), results.fittedvalues.iloc[3:10])


@pytest.mark.parametrize("form", ["date objects", "zoned", "durations"])
def test_polars_times(table, form):
    assert_same_fit(build(pl.from_pandas(table.assign(t=FORMS[form](table["t"])))), build(table))


@pytest.mark.parametrize("ticks", [86_400, 86_400_000_000_000])
def test_epoch_seconds_and_nanoseconds_give_the_same_curves(table, ticks):
    epoch = table.assign(t=(18_700 + table["t"].astype("int64")) * ticks)
    found, expected = build(epoch).fit(), build(table).fit()
    np.testing.assert_allclose(found.fittedvalues, expected.fittedvalues, rtol=1e-6)
    np.testing.assert_allclose(found.conf_band("dose")["se"], expected.conf_band("dose")["se"], rtol=1e-5)


@pytest.mark.parametrize(
    ("form", "written"),
    [
        ("dates", "2021-03-15"),
        ("zoned", "2021-03-15 01:00"),
        ("dateutil zone", "2021-03-15 01:00"),
        ("fixed offset", "2021-03-14 19:00"),
        ("durations", "14 days"),
    ],
)
def test_results_speak_in_the_columns_own_units(table, form, written):
    formula = "y ~ tv(dose, select=False, shape='step', breaks=[{!r}])"
    column = FORMS[form](table["t"])
    found, expected = (
        build(table.assign(t=column), formula.format(written)).fit(),
        build(table, formula.format(14)).fit(),
    )
    assert found.changepoints.query("term == 'dose'")["time"].tolist() == [column[2]]
    assert found.conf_band("dose")["time"].iloc[[0, -1]].tolist() == [column.min(), column.max()]
    pd.testing.assert_frame_equal(found.contrast("dose", at=written), expected.contrast("dose", at=14))
    with pytest.raises(DataError, match="holds numbers, but the model's time 't' is in d"):
        found.conf_band("dose", times=[14])


def test_single_precision_times_meet_a_break_as_typed(table):
    table["t"], formula = table["t"] / 10, "y ~ tv(dose, select=False, shape='step', breaks=[0.7])"
    assert np.float32(0.7).item() < 0.7
    assert_same_fit(build(table.astype({"t": "float32"}), formula), build(table, formula))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: dates(t).dt.strftime("%d/%m/%Y"), "'t' has text that is not a valid ISO date.*format="),
        (lambda t: dates(t).dt.strftime("%m-%d-%y"), "not a valid ISO date"),
        (lambda t: dates(t).dt.strftime("%d.%m.%Y"), "not a valid ISO date"),
        (lambda t: dates(t).astype(str).mask(t == 7, "2021-02-30"), "'2021-02-30'"),
        (lambda t: dates(t).dt.strftime("%Y%m%d").astype(int), "'t' looks like dates written as numbers"),
        (lambda t: dates(t).astype(str).mask(t == 7, "2021-03-08T00:00Z"), "with and without a time zone"),
        (lambda t: t.map("{:.0f},5".format), "'t' should hold numbers.*decimal="),
        (lambda t: t.mask(t.index == 3, np.inf), r"'t' is infinite.*index 3\)"),
        (lambda t: t * np.nan, "missing in 't'"),
    ],
)
def test_doubtful_times_are_refused(table, change, message):
    with pytest.raises(DataError, match=message):
        build(table.assign(t=change(table["t"])))


SCHEDULES = {
    "repeated within a subject": lambda t, rng: t // 14,
    "heavy ties": lambda t, rng: np.where(rng.random(len(t)) < 0.85, 0.0, rng.uniform(0, 35, len(t))),
    "long gap": lambda t, rng: t + rng.uniform(0, 5, len(t)) + 5000 * (t > 20),
    "one far visit": lambda t, rng: (t + rng.uniform(0, 5, len(t))).mask(t.index == 5, 1e5),
    "one time": lambda t, rng: 0 * t,
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("method", ["fit", "fit_regularized"])
def test_awkward_schedules_recover_the_mean(table, schedule, method):
    rng = np.random.default_rng(2)
    truth = 0.5 * table["dose"]
    table = table.assign(t=SCHEDULES[schedule](table["t"], rng), y=truth + rng.normal(size=len(table)))
    results = getattr(build(table, "y ~ tv(dose)"), method)()
    assert results.selected_terms == ["dose"]
    assert np.sqrt(np.mean((results.fittedvalues["y"] - truth) ** 2)) < 0.7
