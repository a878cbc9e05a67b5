"""Tables as they come: the clean table's result, or a message that names the column."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ajlstat import DataError, DataWarning
from ajlstat.formula.syntax import as_written
from tests.formula.helpers import assert_same_fit, build, clean_table, design, labels, quietly


def with_gaps(table):
    for row, name in enumerate(["y", "z", "age", "site", "flag", "id", "t"]):
        table[name] = table[name].mask(table.index == 13 * row)
    return table


def arrow(table, name, kind):
    return table.assign(**{name: pd.Series(pa.array(table[name]).cast(kind), dtype=pd.ArrowDtype(kind))})


FORMS = {
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda t: arrow(t, "site", pa.dictionary(pa.int32(), pa.string())),
    "arrow decimal": lambda t: arrow(t, "age", pa.decimal128(10, 3)),
    "arrow table": pa.Table.from_pandas,
    "object": lambda t: t.astype(object),
    "string": lambda t: t.astype({"site": "string[python]", "id": "string[pyarrow]"}),
    "bytes": lambda t: t.assign(site=t["site"].map(str.encode, na_action="ignore")),
    "decimal": lambda t: t.assign(age=t["age"].map(Decimal), id=t["id"].map(Decimal)),
    "unused levels": lambda t: t.assign(site=pd.Categorical(t["site"], ["0", "a", "b", "bb", "c"])),
    "categorical roles": lambda t: t.astype({"id": "category", "t": "category"}),
    "boolean": lambda t: t.astype({"flag": "boolean" if t["flag"].isna().any() else bool}),
    "object boolean": lambda t: t.assign(flag=t["flag"].map({0: False, 1: True}).astype(object)),
    "float32": lambda t: t.astype(dict.fromkeys(["id", "t", "age", "dose", "flag"], "float32")),
    "sparse": lambda t: t.astype({"flag": pd.SparseDtype(float, 0.0), "id": pd.SparseDtype(float)}),
    "polars": pl.from_pandas,
    "polars NaN": lambda t: pl.from_pandas(t, nan_to_null=False),
    "polars lazy": lambda t: pl.from_pandas(t).lazy(),
    "polars types": lambda t: pl.from_pandas(t).cast(
        {"site": pl.Enum(list("0abc")), "flag": pl.Boolean, "t": pl.Int16}
    ),
    "polars categorical": lambda t: pl.from_pandas(t).cast({"site": pl.Categorical}),
    "dict": lambda t: t.to_dict("list"),
    "records": lambda t: t.to_records(index=False),
    "duplicate index": lambda t: t.set_axis(np.arange(len(t)) % 5),
    "roles in the index": lambda t: t.set_index(["id", "t", "site"]),
    "roles in index and columns": lambda t: t.set_index(["id", "t"], drop=False),
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "empty rows": lambda t: t.reindex([-1, *t.index, *range(1000, 1100)]),
    "unused columns": lambda t: pd.concat(
        [t, pd.DataFrame([[[1], "x", None]] * len(t), columns=[0, "k", "k"])], axis=1
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gaps", [False, True])
def test_each_form_of_a_table_gives_the_same_fit(table, form, gaps):
    table = with_gaps(table) if gaps else table
    model, expected = build(FORMS[form](table)), build(table)
    assert model.exog_names == expected.exog_names
    assert_same_fit(model, expected)


def test_the_callers_tables_are_not_changed(table):
    table = with_gaps(table).astype({"dose": str})
    baseline = pd.DataFrame({"id": range(1, 25), "gene": np.sin(np.arange(24))})
    before = table.copy(), baseline.copy()
    formula = "y ~ center(age) + tv(.)"
    quietly(table, formula, baseline=baseline, weights=np.ones(len(table))).fit().predict(table, baseline)
    pd.testing.assert_frame_equal(table, before[0])
    pd.testing.assert_frame_equal(baseline, before[1])


@pytest.mark.parametrize(
    "name",
    [
        "dose (mg)",
        "dose.mg",
        "it's",
        'a "b"',
        "a`b",
        "a\\b",
        "Größe",
        "剂量",
        "µg",
        "खुराक",
        "a+b~c",
        "2nd",
        "class",
        "C",
        ".",
    ],
)
def test_any_name_can_be_swept_written_and_transformed(table, name):
    renamed, written = table.rename(columns={"dose": name})[["id", "t", "y", name]], as_written(name)
    for right in ("tv(.)", f"tv({written})", f"tv(Q({name!r}))"):
        model = build(renamed, f"y ~ {right}")
        np.testing.assert_allclose(design(model).iloc[:, 0], table["dose"])
    np.testing.assert_allclose(
        design(build(renamed, f"y ~ np.log({written})")).iloc[:, 0], np.log(table["dose"]), atol=1e-12
    )
    assert labels(build(renamed, f"y ~ tv(. - {written})")) == []
    assert set(build(renamed, "y ~ tv(.)").fit().conf_band(f"tv({written})")["term"]) == {name}


def test_dotted_and_numbered_names_need_no_quotes(table):
    model = build(table.rename(columns={"dose": "dose.mg", "age": 7}), "y ~ np.log(dose.mg) + tv(. - z)")
    assert labels(model) == ["np.log(dose.mg)", "7", "site", "flag"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t["age"]], axis=1), "more than one column named 'age'"),
        (lambda t: t.set_axis(pd.MultiIndex.from_product([t.columns, ["x"]]), axis=1), "Flatten"),
        (lambda t: t.iloc[:0], "no rows"),
        (lambda t: t.to_numpy(), "must be a data frame"),
        (lambda t: t.to_dict("list") | {"age": [1, 2]}, "one length"),
        (lambda t: dict(t.items()) | {"age": t["age"][::-1]}, "different indexes"),
        (lambda t: t.assign(age=[[1]] * len(t)), "'age' holds lists"),
        (lambda t: t.assign(age=pd.Timestamp("2020-01-01")), "'age' holds dates"),
        (lambda t: t.assign(age=t["id"].map("2020-01-{:02}".format)), "'age' holds what look like dates"),
        (lambda t: t.assign(y=t["site"]), "'y' should hold numbers"),
        (lambda t: t.assign(id=t["id"] + 1e17), "'id' are floats too large"),
    ],
)
def test_an_unusable_table_is_refused(table, change, message):
    with pytest.raises(DataError, match=message):
        build(change(table))


@pytest.mark.parametrize("marker", [".", " ", "", "NA", "n/a", "#N/A"])
@pytest.mark.parametrize("name", ["dose", "y", "t", "flag"])
def test_numbers_as_text_with_a_missing_marker_are_read_as_numbers(table, name, marker):
    text = table[name].map(" {!r} ".format).mask(table.index == 5, marker)
    with pytest.warns(DataWarning, match=f"'{name}' is text, and was read as numbers"):
        model = build(table.assign(**{name: text}))
    assert_same_fit(model, build(table.assign(**{name: table[name].mask(table.index == 5)})))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x.astype(str).str.replace(".", ","),
        lambda x: (x > 20).map({True: "1,5", False: "2,5"}),
        lambda x: x.astype(str).mask(x < 3, "<3"),
        lambda x: x.astype(str).mask(x < 3, "<3").astype("category"),
        lambda x: x.astype(object).mask(x < 3, "not done"),
        lambda x: x.map("{} mg".format),
        lambda x: x.map("{}%".format),
        lambda x: (1000 * x).map("${:,.0f}".format),
        lambda x: x.map("about {}".format),
        lambda x: (x % 4).astype(int).astype(str),
        lambda x: (8 * x).map("{:05.0f}".format),
        lambda x: x.astype("category"),
    ],
)
def test_doubtful_numbers_never_become_a_factor_unasked(table, spoil):
    table["dose"] = spoil(table["dose"])
    with pytest.raises(DataError, match=r"'dose'.*C\(dose\)"):
        build(table, "y ~ tv(dose)")
    assert len(quietly(table, "y ~ tv(C(dose))").exog_names) == table["dose"].nunique()


@pytest.mark.parametrize(
    "levels", [["<40", "40-60", ">60"], ["5 mg", "10 mg", "20 mg"], ["0", "low", "none"], ["T1", "T2", "T3"]]
)
def test_labels_with_digits_are_a_factor(table, levels):
    table["site"] = table["site"].map(dict(zip("abc", levels, strict=True)))
    assert build(table, "y ~ tv(site)").exog_names[1:] == [f"site[T.{level}]" for level in sorted(levels)[1:]]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("patient", lambda t: t["id"].map("P{}".format)),
        ("sample", lambda t: t.index.map("S{}".format)),
        ("record", lambda t: t["id"] + 1000),
        ("row", lambda t: np.random.default_rng(0).permutation(len(t)) + 1),
        ("Unnamed: 0", lambda t: 3 * t.index),
    ],
)
@pytest.mark.parametrize("right", ["tv(.)", "flag + tv(.:flag)"])
def test_a_swept_identifier_is_refused_and_the_remedies_work(table, name, values, right):
    with_identifier = table.assign(**{name: values(table)})
    with pytest.raises(DataError, match=f"'{name}', which .* looks like an identifier") as caught:
        build(with_identifier, f"y + z ~ {right}")
    leave_out, keep = str(caught.value).removesuffix(" if it is a covariate.").split("with ")[-1].split(", or add ")
    assert labels(build(with_identifier, f"y + z ~ {leave_out}")) == ["age", "dose", "site", "flag"]
    assert len(labels(quietly(with_identifier, f"y + z ~ tv(.) + {keep}"))) == 5


def test_counts_and_many_levelled_factors_are_not_taken_for_identifiers():
    table, rng = clean_table(24, 30), np.random.default_rng(0)
    table["month"] = (table["t"] // 14).map("m{:.0f}".format)
    table["platelets"] = rng.choice(2 * len(table), len(table), replace=False)
    counts = pd.DataFrame(rng.integers(0, 500, (24, 200))).add_prefix("gene").assign(id=range(1, 25))
    assert len(labels(build(table, "y + z ~ tv(.)", baseline=counts))) == 206


def test_levels_that_differ_by_case_or_spaces_are_kept_apart_with_a_warning(table):
    table["site"] = table["site"].replace({"b": "A", "c": "a "})
    with pytest.warns(DataWarning, match="'site' has values that differ only by case or outer spaces: 'A', 'a', 'a '"):
        assert build(table, "y ~ tv(site)").exog_names[1:] == ["site[T.a]", "site[T.a ]"]


@pytest.mark.parametrize("right", ["site", "C(site)"])
def test_a_blank_label_is_missing_and_na_is_a_level(table, right):
    with pytest.warns(DataWarning, match="Blanks and '.' in the column 'site'"):
        model = build(table.assign(site=table["site"].mask(table.index == 4, " ")), f"y ~ {right}")
    assert_same_fit(model, build(table.drop(index=4), "y ~ site"))
    with pytest.warns(DataWarning, match="'NA' is kept as a level"):
        assert build(table.assign(site=table["site"].replace("c", "NA")), f"y ~ {right}").fit().nobs == len(table)


@pytest.fixture
def split_up(table):
    return table.drop(columns=["age", "site"]), table.groupby("id", as_index=False)[["age", "site"]].first()


@pytest.mark.parametrize(
    "change",
    [
        lambda b: b.iloc[::-1],
        lambda b: b.set_index("id"),
        lambda b: b.astype({"id": str}),
        lambda b: b.reindex([*b.index, 99]),
        lambda b: pd.concat([b, b.iloc[:3]]),
        lambda b: pd.concat([b, pd.DataFrame({"id": [99], "age": [np.inf], "site": ["z"]})]),
        pl.from_pandas,
    ],
    ids=["reordered", "indexed", "text labels", "empty row", "equal repeats", "other subjects", "polars"],
)
def test_a_baseline_table_gives_the_joined_tables_fit(table, split_up, change):
    visits, baseline = split_up
    formula = "y + z ~ flag + center(age):dose + tv(age + dose + site)"
    assert_same_fit(build(visits, formula, baseline=change(baseline)), build(table, formula))


def test_weights_may_be_in_the_baseline_table(table, split_up):
    visits, baseline = split_up
    assert_same_fit(
        build(visits, "y ~ dose", weights="age", baseline=baseline[::-1]), build(table, "y ~ dose", weights="age")
    )


def test_no_groups_is_one_series(table):
    table["t"] = np.arange(len(table))
    assert_same_fit(build(table, "y ~ tv(dose)", groups=None), build(table.assign(id=1), "y ~ tv(dose)"))


def test_subjects_missing_from_baseline_are_named_and_dropped(table, split_up):
    visits, baseline = split_up
    with pytest.warns(DataWarning, match="baseline lacks 2 subjects of 'id'.*They are 1, 2"):
        model = build(visits, baseline=baseline.iloc[2:], missing="drop")
    assert_same_fit(model, build(table[table["id"] > 2]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: pd.concat([b, b.iloc[[4]].assign(age=1.0)]), "different rows for the subject 5 of 'id'"),
        (lambda b: b.assign(id=b["id"].map("P{}".format)), "No subject of 'id' in data"),
        (lambda b: b.rename(columns={"id": "ID"}), "baseline has no column 'id'. Did you mean 'ID'"),
        (lambda b: b.assign(dose=1.0), "'dose' is in both"),
    ],
)
def test_a_baseline_table_that_cannot_be_joined_is_refused(split_up, change, message):
    with pytest.raises(DataError, match=message):
        build(split_up[0], baseline=change(split_up[1]))
