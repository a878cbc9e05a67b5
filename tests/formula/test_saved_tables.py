"""The liver data, saved as people save tables and read back with pandas."""

import csv
import io
import sqlite3
import warnings
from contextlib import closing

import pandas as pd
import pytest

import ajlstat
from tests.formula.helpers import assert_same_fit


@pytest.fixture
def visits(liver):
    return liver.loc[liver["id"] <= 40, ["id", "day", "sex", "age", "edema0", "bili", "albumin", "chol"]]


def model(table):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The column .* is text, and was read as numbers")
        return ajlstat.ajl("np.log(bili) + albumin + np.log(chol) ~ sex + tv(.)", table, time="day", groups="id")


def through_csv(table, before="", after="", read=None, **options):
    text = before + table.to_csv(**{"index": False, **options}) + after
    return pd.read_csv(io.BytesIO(text.encode(options.get("encoding", "utf-8"))), **(read or {}))


def through(kind, table, **options):
    getattr(table, f"to_{kind}")(file := io.BytesIO(), **options)
    return getattr(pd, f"read_{kind}")(io.BytesIO(file.getvalue()))


def through_sql(table):
    with closing(sqlite3.connect(":memory:")) as database:
        table.to_sql("visits", database, index=False)
        return pd.read_sql("select * from visits order by day desc", database)


def dated(table, style=None):
    dates = pd.Timestamp("1980-01-01") + pd.to_timedelta(table["day"], "D")
    return table.assign(day=dates.dt.strftime(style) if style else dates)


SAME = {
    "csv": through_csv,
    "Excel's csv": lambda t: through_csv(t, lineterminator="\r\n", encoding="utf-8-sig", after=",,,,,,,\r\n" * 99),
    "quoted": lambda t: through_csv(t, quoting=csv.QUOTE_ALL),
    "SAS's missing values": lambda t: through_csv(t, na_rep="."),
    "blank cells": lambda t: through_csv(t, na_rep=" "),
    "NULL kept as text": lambda t: through_csv(t, na_rep="NULL", read={"keep_default_na": False}),
    "read by Arrow": lambda t: through_csv(t, read={"engine": "pyarrow", "dtype_backend": "pyarrow"}),
    "read as text": lambda t: through_csv(t, read={"dtype": str}),
    "subjects as the index": lambda t: through_csv(t, read={"index_col": "id"}),
    "a footer": lambda t: through_csv(t, after="Source: Mayo Clinic\n"),
    "ISO dates": lambda t: through_csv(dated(t)),
    "xlsx": lambda t: through("excel", dated(t), index=False),
    "Stata": lambda t: through("stata", dated(t).astype({"sex": "category"}), write_index=False),
    "parquet": lambda t: through("parquet", t),
    "json": lambda t: through("json", t, orient="records"),
    "SQL": through_sql,
}
NAMED = {
    "row numbers": (lambda t: through_csv(t, index=True), "'Unnamed: 0', which numbers the rows"),
    "semicolons": (lambda t: through_csv(t, sep=";"), "sep=';'"),
    "tabs": (lambda t: through_csv(t, sep="\t"), r"sep='\\t'"),
    "decimal commas": (lambda t: through_csv(t, sep=";", decimal=",", read={"sep": ";"}), "'age'.*decimal="),
    "thousands": (lambda t: through_csv(t.assign(day=t["day"].map("{:,}".format))), "'day'.*thousands="),
    "a title": (lambda t: through_csv(t, before="Liver study,,,,,,,\n"), "skiprows="),
    "a title in xlsx": (lambda t: through("excel", t, index=False, startrow=2), "skiprows="),
    "no header": (lambda t: through_csv(t, header=False, read={"header": None}), "header="),
    "a repeated header": (lambda t: through_csv(t, after=t.to_csv(index=False)), "'day' should hold numbers"),
    "capitals": (lambda t: through_csv(t.rename(columns=str.upper)), "Did you mean 'DAY'"),
    "spaces in the header": (lambda t: through_csv(t.add_prefix(" ")), "Did you mean ' day'"),
    "a formula error": (lambda t: through_csv(t, na_rep="#DIV/0!"), r"'chol'.*'#DIV/0!' \(first at index 1\)"),
    "day first": (lambda t: through_csv(dated(t, "%d/%m/%Y")), "'day'.*format="),
    "packed dates": (lambda t: through_csv(dated(t, "%Y%m%d")), "'day'.*format="),
}


@pytest.mark.parametrize("way", SAME)
def test_it_gives_the_clean_result(visits, way):
    assert_same_fit(model(SAME[way](visits)), model(visits))


@pytest.mark.parametrize("way", NAMED)
def test_or_a_message_that_names_the_cause(visits, way):
    save, message = NAMED[way]
    with pytest.raises(ajlstat.DataError, match=message):
        model(save(visits))
