"""New rows: matched by name, kept in order, and encoded with what the study taught."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ajlstat
from ajlstat import DataError, FormulaError
from tests.formula.helpers import build, clean_table


@pytest.fixture
def table():
    return clean_table()


@pytest.fixture(scope="module")
def results():
    return build(clean_table()).fit()


def test_a_prediction_is_the_sum_of_the_curves(results):
    new = {"t": [3.3, 30.1], "age": [50, 61], "dose": [10.0, 2.0], "site": ["c", "a"], "flag": [1, 0]}
    columns = {"Intercept": 1, "site[T.b]": 0, "site[T.c]": [1, 0], **new}
    curves = results.conf_band(times=new["t"]).groupby("column")["estimate"]
    expected = sum(curve.to_numpy().reshape(2, 2) * columns[name] for name, curve in curves).T
    np.testing.assert_allclose(results.predict(new), expected)


def test_columns_are_matched_by_name_and_rows_keep_their_order(results, table):
    rows, index = [77, 3, 3, 140], pd.Index(["d", "a", "a", "b"], name="visit")
    new = table.loc[rows, ["site", "flag", "t", "dose", "age"]].set_axis(index).assign(other="x")
    expected = results.fittedvalues.loc[rows].set_axis(index)
    pd.testing.assert_frame_equal(results.predict(new), expected)
    pd.testing.assert_frame_equal(results.get_prediction(new).predicted_mean, expected)


@pytest.mark.parametrize(
    "change",
    [
        pl.from_pandas,
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype(str),
        lambda t: t.assign(site=pd.Categorical(t["site"], ["z", "c", "b", "a"]), flag=t["flag"] > 0),
        lambda t: t.set_index(["id", "t"]),
    ],
)
def test_new_data_may_come_in_another_form(results, table, change):
    np.testing.assert_allclose(results.predict(change(table.iloc[8:30])), results.fittedvalues.iloc[8:30])


def test_one_row_or_none(results, table):
    np.testing.assert_allclose(results.predict(table.iloc[9].to_dict()), results.fittedvalues.iloc[[9]])
    assert results.get_prediction(table.iloc[:0]).summary_frame().shape == (0, 6 * 2)


def test_only_the_selected_terms_columns_are_needed(table):
    table["noise"] = np.random.default_rng(5).normal(size=len(table))
    results = build(table, "y ~ tv(. - z)").fit()
    assert "noise" not in results.selected_terms
    np.testing.assert_allclose(results.predict(table.drop(columns=["noise", "id", "y"])), results.fittedvalues)
    with pytest.raises(DataError, match=r"no column 'dose'. Did you mean 'Dose'"):
        results.predict(table.rename(columns={"dose": "Dose"}))


@pytest.mark.parametrize(
    ("name", "value"), [("t", np.nan), ("site", None), ("site", " "), ("age", np.nan), ("age", np.inf), ("dose", 0.0)]
)
def test_a_row_that_cannot_be_computed_is_nan_and_spoils_no_other(table, name, value):
    results = build(table, "y ~ site + center(age) + bs(np.log(dose), df=4)").fit()
    new, expected = table.iloc[:3].copy(), results.fittedvalues.iloc[:3].copy()
    new.loc[1, name], expected.loc[1] = value, np.nan
    pd.testing.assert_frame_equal(results.predict(new), expected)
    assert results.get_prediction(new).summary_frame().isna().sum(axis=1).tolist() == [0, 6, 0]
    assert results.predict(new.loc[[1]]).isna().all(axis=None)


@pytest.mark.parametrize(("value", "message"), [("d", "'d'"), ("B", "'B'.*Did you mean 'b'"), (1, "1")])
def test_an_unseen_level_is_named(results, table, value, message):
    with pytest.raises(DataError, match=f"'site' has the level {message}"):
        results.predict(table.assign(site=value))


def test_coded_levels_match_as_integers_floats_or_text(table):
    table["stage"] = table["id"] % 3 + 1
    results = build(table, "y ~ C(stage)").fit()
    for kind in (float, str, "category"):
        np.testing.assert_allclose(results.predict(table.astype({"stage": kind})), results.fittedvalues)


def test_a_share_given_for_a_boolean_is_not_rounded(table):
    results = build(table.astype({"flag": bool}), "y ~ flag + I(flag * dose)").fit()
    no, half, yes = results.predict({"t": [7] * 3, "dose": [10] * 3, "flag": [0, 0.5, 1]})["y"]
    assert no != pytest.approx(yes)
    assert half == pytest.approx((no + yes) / 2)


def test_times_outside_the_range_raise_unless_the_curves_are_held(results, table):
    new = table.iloc[:2].assign(t=[-1.0, 1000.0])
    message = r"'t' of data has times outside the fitted range, 0 to 35: -1, 1000.*extrapolate=True"
    with pytest.raises(DataError, match=message):
        results.predict(new)
    pd.testing.assert_frame_equal(results.predict(new, extrapolate=True), results.predict(new.assign(t=[0, 35])))


def test_a_covariate_outside_its_splines_range_is_refused(table):
    with pytest.raises(DataError, match=r"'bs\(dose, df=4\)' cannot be computed.*extrapolation"):
        build(table, "y ~ bs(dose, df=4)").fit().predict(table.assign(dose=1000))


def test_zoned_times_are_matched_as_instants(table):
    table["t"] = pd.Timestamp("2021-03-01", tz="Asia/Tokyo") + pd.to_timedelta(table["t"], "D")
    results = build(table).fit()
    np.testing.assert_allclose(results.predict(table.assign(t=table["t"].dt.tz_convert("UTC"))), results.fittedvalues)
    with pytest.raises(DataError, match="has no time zone"):
        results.predict(table.assign(t=table["t"].dt.tz_localize(None)))


@pytest.mark.parametrize(
    "term",
    [
        *("scale(dose)", "poly(dose, 3)", "I((dose - dose.mean()) / np.std(dose))", "I(dose > dose.quantile(0.7))"),
        *("C(np.digitize(dose, np.quantile(dose, [0.3, 0.6])))", "pd.cut(dose, [0, 10, 30, 60])"),
    ],
)
def test_a_transform_keeps_what_it_learnt_from_the_study(table, term):
    results = ajlstat.ajl(f"y ~ {term}", table, time="t", groups="id").fit()
    low = table.nsmallest(5, "dose")
    np.testing.assert_allclose(results.predict(low), results.fittedvalues.loc[low.index])


@pytest.mark.parametrize("term", ["dose.rank()", "pd.qcut(dose, 3)", "is_high(dose)", "of_largest(dose)"])
def test_a_transform_that_cannot_be_replayed_fits_but_does_not_predict(table, term):
    def is_high(x):
        return x > x.median()

    def of_largest(x):
        return x / x.max()

    results = ajlstat.ajl(f"y ~ {term}", table, time="t", groups="id").fit()
    with pytest.raises(FormulaError, match="depends on the other rows"):
        results.predict(table.iloc[:5])


def test_baseline_columns_come_from_a_baseline_table_or_from_the_rows(results, table):
    visits, baseline = table.drop(columns=["age", "site"]), table.groupby("id")[["age", "site"]].first()
    joined, expected = build(visits, baseline=baseline).fit(), results.fittedvalues
    pd.testing.assert_frame_equal(joined.predict(table), expected)
    expected[table["id"] == 2] = np.nan
    pd.testing.assert_frame_equal(joined.predict(visits, baseline.drop(index=2).iloc[::-1]), expected)


def test_the_standard_error_of_a_mean_is_that_of_least_squares(table):
    import statsmodels.formula.api as smf

    results = build(table, "y ~ tv(1, shape='constant') + dose + site").fit(cov_struct="independence", cov_type="model")
    new = table.iloc[::30]
    expected = smf.ols("y ~ dose + site", table).fit().get_prediction(new).summary_frame(alpha=0.1)
    found = results.get_prediction(new).summary_frame(alpha=0.1).droplevel(1, axis=1)
    np.testing.assert_allclose(found, expected[found.columns], rtol=1e-8)
