"""patsy is the oracle for its own spellings, and its matrices go into `AJL`."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest

import ajlstat
from ajlstat import DataError, DataWarning, FormulaError
from tests.formula.helpers import assert_same_fit, build, clean_table, design, labels, quietly

SPELLINGS = [
    *("site", "C(site)", "C(stage)", "C(flag > 0)", "C(site, Treatment('b'))", "C(site, Treatment(reference=-1))"),
    *("C(stage, Treatment(3))", "C(site, Sum)", "C(site, Sum(omit='a'))", "C(site, contrast=Helmert)"),
    *("C(site, Diff)", "C(stage, Poly)", "C(site, Poly([1, 2, 10]))", "C(site, levels=['c', 'a', 'b'])"),
    *("C(site, [[1, 0], [0, 2], [3, 1]])", "C(site, Sum, levels=['b', 'c', 'a'])", "ordered"),
    *("Q('blood pressure')", "np.log(Q('blood pressure'))", "I(age + dose)", "I(dose ** 2)", "I(2 ** flag)"),
    *("center(dose)", "standardize(dose)", "standardize(dose, ddof=1)", "standardize(dose, center=False)"),
    *("standardize(dose, rescale=False)", "center(np.log(dose))", "I(center(age) * center(dose))"),
    *("bs(dose, df=5)", "bs(dose, 6)", "bs(dose, df=2 * 2, degree=1)", "bs(dose, knots=[10, 30])"),
    *("bs(dose, df=3, degree=0)", "bs(dose, df=4, lower_bound=0, upper_bound=60)", "bs(center(dose), df=4)"),
    *("cr(dose, df=4, constraints='center')", "cc(dose, df=4, constraints='center')"),
    *("site:dose", "site*dose", "site/dose", "site:arm", "site*arm", "arm + site:arm", "site:arm:dose"),
    *("site*arm*dose", "dose:site + dose:arm", "bs(dose, df=4):arm", "C(site, Sum)*C(arm, Sum)"),
]
SPAN_THE_INTERCEPT = ["bs(dose, df=5, include_intercept=True)", "cr(dose, df=4)", "cc(dose, knots=[10, 20, 30])"]


@pytest.fixture
def table():
    table = clean_table()
    table["arm"], table["stage"] = np.where(table["flag"], "new", "old"), table["id"] % 4 + 1
    table["ordered"] = pd.Categorical(table["site"], ["c", "b", "a"], ordered=True)
    return table.assign(**{"blood pressure": 80 + np.sqrt(table["dose"])})


def patsys(right, table):
    return patsy.dmatrix(right, table, return_type="dataframe").drop(columns="Intercept")


@pytest.mark.parametrize("right", SPELLINGS)
def test_a_patsy_spelling_gives_patsys_columns(table, right):
    found, expected = design(build(table, f"y ~ tv({right})")), patsys(right, table)
    pd.testing.assert_frame_equal(found, expected, check_like=True, check_index_type=False, atol=1e-9)


@pytest.mark.parametrize("right", SPAN_THE_INTERCEPT)
def test_a_basis_that_spans_the_intercept_loses_one_column_and_says_so(table, right):
    expected = patsys(right, table)
    with pytest.warns(DataWarning, match="aliased") as caught:
        found = design(build(table, f"y ~ tv({right})"))
    assert repr(expected.columns[-1]) in str(caught[0].message)
    pd.testing.assert_frame_equal(found, expected.iloc[:, :-1], check_index_type=False, atol=1e-9)


@pytest.mark.parametrize("right", SPELLINGS + SPAN_THE_INTERCEPT)
def test_new_rows_are_encoded_as_patsy_encodes_them(table, right, tmp_path):
    new = table.iloc[[40, 3, 3]].assign(dose=[12.3, 45.0, 2.5]).reset_index(drop=True)
    (expected,) = patsy.build_design_matrices([patsy.dmatrix(right, table).design_info], new, return_type="dataframe")
    results = quietly(table, f"y ~ tv(1, shape='constant') + {right}").fit(cov_struct="independence")
    results.save(tmp_path / "fit.ajl")
    for fit in (results, ajlstat.load(tmp_path / "fit.ajl")):
        np.testing.assert_allclose(fit.predict(new), expected[fit.params.index] @ fit.params, rtol=1e-9)


def test_names_imported_from_patsy_mean_the_same(table):
    from patsy import Treatment, bs, center  # noqa: F401

    right = "bs(dose, df=4) + center(age) + C(site, Treatment('c'))"
    found = design(ajlstat.ajl(f"y ~ {right}", table, time="t", groups="id"))
    pd.testing.assert_frame_equal(found, patsys(right, table), check_like=True, check_index_type=False, atol=1e-9)


def test_formulaics_spellings(table):
    found = design(build(table, "y ~ C(site, contr.treatment('b')) + scale(age) + poly(dose, 2) + {age * flag}"))
    powers = np.linalg.qr(np.vander(table["dose"], 3, increasing=True))[0][:, 1:]
    age = table["age"]
    expected = [table["site"] == "a", table["site"] == "c", (age - age.mean()) / age.std(), powers, age * table["flag"]]
    np.testing.assert_allclose(np.abs(found), np.abs(np.column_stack(expected)), atol=1e-9)
    assert list(found.columns[3:5]) == ["poly(dose, 2)[1]", "poly(dose, 2)[2]"]


@pytest.mark.parametrize(
    ("right", "error", "message"),
    [
        ("C(site, Treatment('B'))", DataError, "no level 'B'.*Did you mean 'b'"),
        ("C(site, Treatment(7))", FormulaError, "do not fit its levels"),
        ("C(site, [[1], [2]])", FormulaError, "one row a level"),
        ("C(site, levels=['a', 'b'])", DataError, "does not list the level 'c'"),
        ("np.log(site)", DataError, "'site' holds text"),
    ],
)
def test_a_transform_that_does_not_suit_its_column_is_named(table, right, error, message):
    with pytest.raises(error, match=message):
        build(table, f"y ~ {right}")


def test_arrays_and_frames_give_the_formulas_fit(table):
    expected = build(table, "y + z ~ tv(age + dose)", weights=1 + table["flag"])
    roles = {"time": table["t"], "groups": table["id"], "weights": 1 + table["flag"]}
    frames = ajlstat.AJL(table[["y", "z"]], table[["age", "dose"]].assign(const=1.0), **roles)
    arrays = ajlstat.AJL(
        table[["y", "z"]].to_numpy(), table[["age", "dose"]].to_numpy(), **{k: v.tolist() for k, v in roles.items()}
    )
    assert (frames.formula, arrays.formula) == ("y + z ~ tv(age + dose)", "y1 + y2 ~ tv(x1 + x2)")
    assert_same_fit(frames, expected)
    assert_same_fit(arrays, expected)
    new = {"time": table["t"], "x1": table["age"], "x2": table["dose"]}
    np.testing.assert_allclose(arrays.fit().predict(new), expected.fit().fittedvalues, rtol=1e-6)


def test_a_masked_value_is_missing(table):
    dose = np.ma.masked_greater(table["dose"].to_numpy(), 48)
    model = ajlstat.AJL(table["y"], dose, time=table["t"], groups=table["id"], missing="drop")
    assert_same_fit(model, build(table[table["dose"] <= 48], "y ~ tv(dose)"))


def test_matrices_take_a_baseline_table_or_no_covariates(table):
    baseline = table.groupby("id")[["age", "site"]].first()
    joined = ajlstat.AJL(table["y"], table["dose"], time=table["t"], groups=table["id"], baseline=baseline)
    assert_same_fit(joined, build(table, "y ~ tv(dose + age + site)"))
    assert_same_fit(ajlstat.AJL(table["y"], None, time=table["t"], groups=table["id"]), build(table, "y ~ 1"))


@pytest.mark.parametrize("return_type", ["matrix", "dataframe"])
def test_patsys_matrices_keep_their_terms_and_transforms(table, return_type):
    right = "C(site, Sum) + center(age) + bs(dose, df=4)"
    endog, exog = patsy.dmatrices(f"y + z ~ {right}", table, return_type=return_type)
    model = ajlstat.AJL(endog, exog, time=table["t"], groups=table["id"])
    assert labels(model) == right.split(" + ")
    assert model.exog_names == exog.design_info.column_names
    results, expected = model.fit(), build(table, f"y + z ~ tv({right})").fit()
    new = table.iloc[[50, 2, 9]].assign(age=[50.0, np.nan, 40.0]).set_axis([7, 7, 8])
    pd.testing.assert_frame_equal(results.predict(new), expected.predict(new), rtol=1e-6)
    with pytest.raises(DataError, match="patsy cannot encode"):
        results.predict(new.assign(site="d"))

    # patsy's transforms do not survive pickling, so that new data must then hold the matrix's own columns.
    columns = pd.DataFrame(np.asarray(exog), columns=exog.design_info.column_names).assign(t=table["t"])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(results)).predict(columns), results.fittedvalues)


def test_matrices_that_do_not_line_up_are_refused(table):
    y, x, roles = table["y"], table[["age"]], {"time": table["t"], "groups": table["id"]}
    with pytest.raises(DataError, match="different indexes"):
        ajlstat.AJL(y, x.iloc[::-1], **roles)
    with pytest.raises(DataError, match="144 rows and exog 143"):
        ajlstat.AJL(y, x.to_numpy()[1:], **roles)
    with pytest.raises(DataError, match="time must be one column name, or one value for each of the 144 rows"):
        ajlstat.AJL(y, x, time=[1, 2], groups=table["id"])
    with pytest.raises(DataError, match="one or two dimensions"):
        ajlstat.AJL(y, np.zeros((144, 2, 2)), **roles)
    with pytest.raises(FormulaError, match="labelled 'Intercept'"):
        ajlstat.AJL(y, x.rename(columns={"age": "Intercept"}), **roles)
    with pytest.raises(DataError, match="more than one column named 'y'"):
        ajlstat.AJL(y, table[["y", "age"]], **roles)
