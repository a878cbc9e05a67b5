"""What each piece of a formula means, and what is said about a mistaken one."""

import math

import numpy as np
import pandas as pd
import patsy
import pytest

import ajlstat
from ajlstat import DataError, FormulaError
from ajlstat.formula.options import TermOptions
from tests.formula.helpers import assert_same_fit, build, design, labels, options

ADJUSTER = TermOptions(select=False, shape="constant")


@pytest.fixture
def letters(table):
    rng = np.random.default_rng(1)
    return table[["id", "t", "y"]].assign(**{name: rng.normal(size=len(table)) for name in "abcde"})


@pytest.mark.parametrize("left", ["y + np.log(dose)", "cbind(y, np.log(dose))", "(y + np.log(dose))"])
def test_outcomes_are_labelled_as_written(table, left):
    model = build(table, f"{left} ~ tv(age)")
    assert model.endog_names == ["y", "np.log(dose)"]
    assert_same_fit(model, build(table.assign(logged=np.log(table["dose"])), "y + logged ~ tv(age)"))


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("tv(age)", TermOptions()),
        ("age", ADJUSTER),
        ("tv(age, shape='constant', select=False)", ADJUSTER),
        ("age + tv(age)", TermOptions(select=False)),
        ("tv(age, df=4) + age", TermOptions(select=False, df=4)),
        ("tv(age) + tv(age)", TermOptions()),
        ("tv (\n age , df = 5, )", TermOptions(df=5)),
        ("tv(age, breaks=[21, 10])", TermOptions(breaks=(10.0, 21.0))),
        ("tv(age, breaks=14)", TermOptions(breaks=(14.0,))),
    ],
)
def test_options(table, right, expected):
    assert options(build(table, f"y ~ {right}")) == {"Intercept": TermOptions(select=False), "age": expected}


@pytest.mark.parametrize(
    ("written", "shape", "size"),
    [
        ("shape='constant'", "constant", 1),
        ("shape='linear'", "linear", 2),
        ("shape='smooth', df=5", "smooth", 5),
        ("shape='step', breaks=[10, 21]", "step", 3),
        ("shape='visits'", "visits", 6),
    ],
)
def test_a_prespecified_term_is_fitted_as_written_with_or_without_an_effect(letters, written, shape, size):
    terms = build(letters, f"y ~ tv(1, {written}) + tv(a, select=False, {written})").fit().terms
    assert terms["shape"].tolist() == [shape, shape]
    assert terms["n_params"].tolist() == [size, size]


def test_a_visit_at_a_break_is_after_it(table):
    table["y"] = 5 * table["flag"] * (table["t"] >= 14) + np.random.default_rng(0).normal(0, 0.01, len(table))
    results = build(table, "y ~ tv(flag, shape='step', breaks=[14])").fit()
    np.testing.assert_allclose(results.conf_band("flag", times=[7, 13.9, 14])["estimate"], [0, 0, 5], atol=0.02)


def test_the_columns_of_a_term_are_kept_together(table):
    table["y"] = 5.0 * (table["site"] == "b") + np.random.default_rng(0).normal(size=len(table))
    results = build(table, "y ~ tv(C(site)) + tv(bs(dose, df=5))").fit()
    assert results.selected_terms == ["C(site)"]
    assert results.conf_band("tv( C(site) )")["column"].unique().tolist() == ["C(site)[T.b]", "C(site)[T.c]"]


@pytest.mark.parametrize(
    "right",
    [
        *("a + b", "a:b", "a*b", "a*b*c - a:b:c", "a/b", "a/b/c", "(a + b)/c", "a/(b + c)", "a*b:c", "a:b*c"),
        *("(a + b):(c + d)", "(a + b)*(b + c)", "(a + b + c + d)**2", "(a + b + c)**9", "(a*b + c)**2 - a"),
        *("e:(a + b + c)**2", "a - a + b", "a + (b - a)", "a:b + b:a", "a:a", "(a + b - b):c", "a*b/c"),
    ],
)
@pytest.mark.parametrize("template", ["{}", "tv({})"])
def test_algebra_gives_patsys_terms(letters, right, template):
    expected = [term.name() for term in patsy.ModelDesc.from_formula(right).rhs_termlist[1:]]
    found = labels(build(letters, "y ~ " + template.format(right)))
    assert sorted(sorted(label.split(":")) for label in found) == sorted(sorted(name.split(":")) for name in expected)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("tv(.)", "a b c d e"),
        ("tv(. - a)", "b c d e"),
        ("tv(.) - a", "b c d e"),
        ("tv(.) - tv(a + b)", "c d e"),
        ("tv(. - Q('a') - `b`)", "c d e"),
        ("tv(.) + np.exp(a)", "b c d e np.exp(a)"),
        ("tv(. - c - d - e) + tv(a:b)", "a b a:b"),
        ("a + b + tv(.:a)", "a b c:a d:a e:a"),
        ("tv(a, df=4) + tv(. - d - e) + tv((. - d - e):a)", "a b c b:a c:a"),
        ("tv((. - c - d - e)*c)", "a b c a:c b:c"),
        ("tv((. - d - e)^2)", "a b c a:b a:c b:c"),
        ("tv(np.exp(a)*b) - np.exp( a )", "b np.exp(a):b"),
        ("1", ""),
    ],
)
def test_terms_in_formula_order(letters, right, expected):
    assert labels(build(letters, f"y ~ {right}")) == expected.split()


def test_the_dot_skips_outcomes_roles_and_terms_of_their_own(table):
    table = table.rename(columns={"z": "bmi.z"})
    model = build(table, "y + np.exp(`bmi.z` / 30) ~ flag + tv(., df=4)", weights="dose")
    assert labels(model) == ["flag", "age", "site"]
    assert [options(model)[label] for label in ("flag", "age")] == [ADJUSTER, TermOptions(df=4)]


def test_the_callers_values_and_functions_are_seen(table):
    def halved(x):
        return x / 2

    size, cut, log = 4, np.float64(20), np.log10  # noqa: F841
    formula = "y ~ tv(halved(age), df=size) + I(dose > cut) + log(dose) + I(age * math.pi * flag)"
    model = ajlstat.ajl(formula, table, time="t", groups="id")
    expected = [table["age"] / 2, table["dose"] > 20, np.log10(table["dose"]), table["age"] * math.pi * table["flag"]]
    np.testing.assert_allclose(design(model), np.column_stack(expected), atol=1e-10)
    assert options(model)["halved(age)"].df == 4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ tv(aeg)", "no column 'aeg'. Did you mean 'age'"),
        ("y ~ np.log(Dose)", "Did you mean 'dose'"),
        ("y ~ centre(age)", "Did you mean 'center'"),
        ("y ~ tv(age, selct=False)", "no option 'selct'. Did you mean 'select'"),
        ("y ~ tv(age, shape='smoth')", "Did you mean 'smooth'"),
        ("y ~ tv(age, shape=smooth)", "quoted text"),
        ("y ~ tv(age, select=0)", "True or False"),
        ("y ~ tv(age, df=2.5)", "whole number"),
        ("y ~ tv(age, df=4, df=5)", "twice"),
        ("y ~ tv(age, df=4, shape='step')", "has none"),
        ("y ~ tv(age, breaks=[7], shape='smooth')", "takes no breaks"),
        ("y ~ tv(age, breaks=[100])", "'age' at 100 leaves a period with no visit"),
        ("y ~ tv(age, dose)", r"join terms with '\+'"),
        ("y ~ tv(age, df=4) + tv(age, df=5)", "twice with different options"),
        ("y ~ tv(age):dose", r"tv\(a:b\)"),
        ("y ~ tv(tv(age))", "stand alone"),
        ("y ~ tv()", "no term"),
        ("y ~ age +", "no term"),
        ("y ~ tv(age", "lacks a closing"),
        ("y ~ age - 1", "always in the model"),
        ("y ~ 0 + age", "always in the model"),
        ("y ~ age^2", r"I\(x\*\*2\)"),
        ("y ~ (age - dose)**2", r"I\(x\*\*2\)"),
        ("y ~ I(age^2)", r"not a power. Write '\*\*'"),
        ("y ~ 2*age", "arithmetic"),
        ("y ~ (1 + age):dose", "cannot be crossed"),
        ("y ~ age + (1|id)", "groups="),
        ("y ~ 'age'", "without quotes"),
        ("y ~ age dose", "backticks"),
        ("y ~ I(age.fillna(0))", "cannot see a missing value"),
        ("y - z ~ age", r"joined by '\+' only"),
        ("y + y ~ age", "written twice"),
        ("y ~ y", "uses an outcome"),
        ("np.exp(y) ~ tv(y:age)", "uses an outcome"),
        ("bs(y, df=4) ~ age", "one column of numbers"),
        ("tv(age)", "one '~'"),
        ("y ~ age ~ dose", "one '~'"),
        (None, "must be text"),
    ],
)
def test_a_mistake_is_named(table, formula, message):
    with pytest.raises(FormulaError, match=message):
        build(table, formula)


def test_a_misspelt_argument_or_look_up_gets_a_suggestion(table):
    for role in ("time", "groups", "weights"):
        with pytest.raises(DataError, match=r"no column 'dos'. Did you mean 'dose'"):
            build(table, "y ~ tv(.)", **{role: "dos"})
    with pytest.raises(FormulaError, match="Did you mean 'raise'"):
        build(table, missing="rase")
    results = build(table).fit()
    with pytest.raises(FormulaError, match=r"no term 'dosse'. Did you mean 'dose'"):
        results.conf_band("dosse")
    with pytest.raises(FormulaError, match=r"no outcome 'Y'. Did you mean 'y'"):
        results["Y"]
    with pytest.raises(FormulaError, match=r"Did you mean 'site\[T.b\]'"):
        results.contrast("site[b]", at=7)
    with pytest.raises(FormulaError, match="several columns"):
        results.contrast("site", at=7)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ np.cumsum(dose)",
        "y ~ I(dose - dose.iloc[0])",
        "y ~ I(dose * loose)",
        "y ~ I(dose * kept.age)",
        "y.cumsum() ~ 1",
    ],
)
def test_an_expression_that_depends_on_row_order_is_refused(table, formula):
    loose, kept = np.arange(len(table)), table  # noqa: F841
    with pytest.raises(FormulaError, match="order of the rows"):
        ajlstat.ajl(formula, table, time="t", groups="id")


def test_an_expression_may_use_dates_and_text(table):
    table["born"] = pd.Timestamp("2000-01-01") - pd.to_timedelta(4 * table["age"], "D")
    table["entry"] = pd.Timestamp("2000-01-01")
    model = build(table, "y ~ I((entry - born).dt.days) + I(site == 'b') + I(np.max([age, dose], axis=0))")
    expected = [4 * table["age"], table["site"] == "b", np.maximum(table["age"], table["dose"])]
    np.testing.assert_allclose(design(model), np.column_stack(expected), atol=1e-10)
    with pytest.raises(DataError, match="gives dates or durations"):
        build(table, "y ~ I(entry - born)")
