"""Missing, infinite, constant and collinear data: handled and reported, or refused by name."""

import numpy as np
import pandas as pd
import pytest

from ajlstat import DataError, DataWarning, FormulaError
from tests.formula.helpers import FORMULA, assert_same_fit, build, labels, quietly


def summary_words(model):
    return " ".join(model.fit().summary().as_text().split())


@pytest.mark.parametrize(
    ("formula", "name", "value", "named"),
    [
        ("y ~ tv(dose)", "dose", np.inf, "'dose'"),
        ("y ~ tv(dose)", "dose", 1e200, "'dose'"),
        ("y ~ tv(dose)", "y", -np.inf, "'y'"),
        ("y ~ np.log(dose)", "dose", 0.0, r"'np.log\(dose\)'"),
        ("y ~ age:np.sqrt(dose)", "dose", -1.0, r"'np.sqrt\(dose\)'"),
        ("y ~ center(np.log(dose))", "dose", 0.0, r"'center\(np.log\(dose\)\)'"),
        ("y ~ bs(np.log(dose), df=4)", "dose", 0.0, r"'bs\(np.log\(dose\), df=4\)'"),
        ("y ~ I(dose - dose.mean())", "dose", np.inf, "'dose'"),
        ("np.log(dose) ~ age", "dose", 0.0, r"'np.log\(dose\)'"),
    ],
)
def test_an_infinite_value_is_named_with_its_rows(table, formula, name, value, named):
    table.index = table.index.map("r{}".format)
    table.loc[["r70", "r9"], name] = value
    with pytest.raises(DataError, match=named + r" is infinite.* 2 rows \(index 'r9', 'r70'\)"):
        build(table, formula)


def test_a_missing_outcome_costs_its_cell_and_a_missing_covariate_its_row(table):
    table.loc[[1, 2, 3], "z"], table.loc[[3, 4], "y"], table.loc[10, "dose"] = np.nan, np.nan, np.nan
    formula = "y + center(z) ~ tv(1, shape='constant') + center(dose)"
    results = build(table, formula).fit(cov_struct="independence")
    assert results.nobs == len(table) - 2
    assert results.fittedvalues.isna().sum().tolist() == [2, 2]
    assert results.resid.isna().sum().tolist() == [3, 4]
    slopes = [np.polyfit(*table[["dose", name]].dropna().to_numpy().T, 1)[0] for name in "yz"]
    np.testing.assert_allclose(results.params.loc["center(dose)"], slopes)


@pytest.mark.parametrize("name", ["y", "site", "t", "id", "dose"])
def test_missing_raise_names_the_column_and_rows(table, name):
    table[name] = table[name].mask(table.index == 17)
    with pytest.raises(DataError, match=rf"'{name}' is missing in 1 row \(index 17\)"):
        build(table, "y ~ tv(site)", weights="dose", missing="raise")


def test_missing_raise_does_not_set_an_empty_column_aside(table):
    with pytest.raises(DataError, match="'age' is missing in 144 rows"):
        build(table.assign(age=np.nan), missing="raise")


def test_the_columns_that_cost_many_rows_are_named(table):
    table.loc[:29, "dose"], table.loc[[0, 100], "age"] = np.nan, np.nan
    with pytest.warns(
        DataWarning, match=r"31 of 144 rows were dropped for missing values in 'dose' \(30\), 'age' \(2\)"
    ):
        build(table.reindex(range(200)), missing="drop")
    table.loc[30:, "age"] = np.nan
    with pytest.raises(DataError, match=r"No row is complete. Rows are missing in 'age' .*, 'dose'"):
        build(table, missing="drop")


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (lambda t: 0.1, "constant"),
        (lambda t: "same", "constant"),
        (lambda t: np.nan, "missing in every row"),
        (lambda t: None, "missing in every row"),
        (lambda t: t["dose"], "duplicates of 'dose'"),
        (lambda t: t["site"], "duplicates of 'site'"),
    ],
)
def test_an_uninformative_covariate_is_set_aside_and_reported(table, values, reason):
    note = f"Set aside as {reason}: 'spare'."
    with pytest.warns(DataWarning, match=note) as caught:
        model = build(table.assign(spare=values(table)), FORMULA.replace("~", "~ tv(spare) +"))
    assert caught[0].filename.endswith("helpers.py")
    assert_same_fit(model, build(table))
    assert note in summary_words(model)
    assert not model.fit().terms.loc["spare", "selected"]


def test_of_duplicates_a_forced_one_stays_and_else_the_first_by_name(table):
    table["copy"] = table["dose"]
    assert labels(quietly(table, "y ~ tv(dose + copy)")) == labels(quietly(table, "y ~ tv(copy + dose)")) == ["copy"]
    assert labels(quietly(table, "y ~ tv(dose, select=False) + tv(copy)")) == ["dose"]


def test_columns_with_the_same_mean_and_spread_are_not_duplicates(table):
    assert labels(build(table.assign(other=1 - table["flag"]), "y ~ tv(flag + other)")) == ["flag", "other"]


def test_a_flood_of_notes_hides_no_other_kind(table):
    text = pd.DataFrame({f"x{j}": (table["dose"] ** (j / 9)).astype(str) for j in range(1, 30)})
    lone = pd.DataFrame({f"g{j}": np.where(table["id"] == j, "rare", "common") for j in range(1, 20)})
    with pytest.warns(DataWarning) as caught:
        build(pd.concat([table, text, lone], axis=1), "y + flag ~ tv(.)")
    notes = " ".join(str(warning.message) for warning in caught)
    assert len(caught) <= 10
    assert all(part in notes for part in ("26 more notes", "16 more notes", "'flag' is binary", "duplicates"))


def test_collinear_candidates_stay(table):
    model = build(table.assign(total=table["age"] + table["dose"]), "y ~ tv(age + dose + total + site)")
    assert labels(model) == ["age", "dose", "total", "site"]
    assert model.fit().rsquared["y"] > 0.9


@pytest.mark.parametrize("method", ["fit", "fit_regularized"])
@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("flag + age + dose + I(age + dose)", r"'age', 'dose', 'I\(age \+ dose\)' are collinear"),
        ("tv(age, select=False) + I(12 * age)", r"'age', 'I\(12 \* age\)' are collinear"),
        ("age + I(age)", r"'age', 'I\(age\)' are collinear"),
        ("site + I(site == 'a')", "'site', .* are collinear"),
        ("flag + age + I(age + t / 365)", r"terms 'age', 'I\(age \+ t / 365\)' repeat the intercept curve"),
    ],
)
def test_forced_terms_that_cannot_be_told_apart_are_named(table, right, message, method):
    with pytest.raises(FormulaError, match=message):
        getattr(build(table, f"y ~ tv(dose:flag) + {right}"), method)()


@pytest.mark.parametrize("term", ["t", "C(t)"])
def test_the_papers_estimator_refuses_a_term_that_repeats_its_intercept(table, term):
    with pytest.raises(FormulaError, match=r"repeat the intercept curve.*use fit\(\)"):
        build(table, f"y ~ age + {term}").fit_regularized()


def test_time_may_be_an_adjuster_beside_a_flat_intercept(table):
    results = build(table, "y ~ tv(1, shape='constant') + t").fit(cov_struct="independence")
    np.testing.assert_allclose(results.params["y"], np.polyfit(table["t"], table["y"], 1)[::-1])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda t: 3.0, "'z' is constant"),
        (lambda t: np.nan, "'z' is missing in every"),
        (lambda t: t["y"], "'y', 'z' are identical"),
        (lambda t: 32 + 1.8 * t["y"], "'y', 'z' are identical or exactly collinear"),
    ],
)
def test_an_outcome_with_nothing_of_its_own_is_refused(table, values, message):
    with pytest.raises(DataError, match=message):
        build(table.assign(z=values(table)))


def test_identical_outcomes_are_found_where_no_row_has_all_outcomes(table):
    early = table["t"] < 20
    with pytest.raises(DataError, match="'y', 'copy' are identical"):
        build(table.assign(y=table["y"][early], z=table["z"][~early], copy=table["y"][early]), "y + z + copy ~ age")


def test_a_binary_outcome_gets_a_note(table):
    with pytest.warns(DataWarning, match="'y' is binary. The model is linear"):
        model = build(table.assign(y=table["y"] > 20))
    assert "'y' is binary" in summary_words(model)


def test_a_level_in_one_subject_is_named(table):
    table.loc[table["id"] == 3, "site"] = "d"
    with pytest.warns(DataWarning, match="In one subject only, 'site' has the level 'd'"):
        assert np.isfinite(build(table).fit().params).all(axis=None)


@pytest.mark.parametrize("weight", [0.0, -1.0])
def test_weights_must_be_positive(table, weight):
    table.loc[6, "dose"] = weight
    with pytest.raises(DataError, match=r"weights 'dose' must be positive.*index 6\)"):
        build(table, "y ~ age", weights="dose")


@pytest.mark.parametrize("tied", [False, True])
def test_row_order_index_and_subject_labels_change_no_tuned_result(table, tied):
    if tied:
        # Many subjects then share their times and outcomes, and differ in covariates alone.
        table["t"], table["y"] = table["t"] // 14, np.digitize(table["y"], [15, 25])
    rng = np.random.default_rng(3)
    order = rng.permutation(len(table))
    other = table.iloc[order].assign(id=lambda t: rng.permutation(25)[t["id"]].astype(str)).set_axis([0] * len(table))
    first, second = (build(each, "y ~ tv(age + dose + site)").fit_regularized() for each in (table, other))
    pd.testing.assert_frame_equal(first.tuning["grid"], second.tuning["grid"], check_exact=True)
    pd.testing.assert_frame_equal(first.params, second.params, check_exact=True)
    np.testing.assert_array_equal(first.fittedvalues.iloc[order], second.fittedvalues)
