"""Past a limit the package refuses, and well within it the front end stays light."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ajlstat import DataError, FormulaError, limits
from ajlstat.formula.parse import parse
from tests.formula.helpers import build, clean_table, design, labels
from tests.support import fit_of, long_table, schedule

GENES = [f"g{number}" for number in range(20_000)]


def n_terms(right, columns=GENES):
    return len(parse(f"y ~ {right}", dict.fromkeys(["y", "trt", *columns]), [], {}).terms) - 1


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        (f"tv({' + '.join(GENES)})", 20_000),
        ("trt + tv(.) + tv(.:trt)", 40_001),
        (f"tv(({' + '.join(GENES[:100])})**2)", 5050),
        (f"tv(({' + '.join(GENES[:8])})**8)", 255),
        (f"I({' + '.join(GENES[:140])})", 1),
    ],
    ids=["written out", "crossed", "pairs", "factorial", "sum score"],
)
def test_large_real_formulas_are_read(right, expected):
    assert n_terms(right) == expected


@pytest.mark.parametrize(
    "right",
    [
        "tv(.:.)",
        "tv(.**3)",
        "*".join(GENES[:40]),
        ":".join(GENES[:9]),
        f"({' + '.join(GENES[:60])})**999",
        "(" * 41 + "trt" + ")" * 41,
        "np.exp(" * 5000 + "trt" + ")" * 5000,
        f"I({' + '.join(GENES[:160])})",
        f"I({' + '.join(GENES)})",
        "tv(trt, df=201)",
        f"tv(trt, breaks={list(range(201))})",
    ],
    ids=lambda right: right[:20],
)
def test_a_formula_past_a_limit_is_refused(right):
    with pytest.raises(FormulaError, match="limit of"):
        n_terms(right)


def test_a_random_effect_is_named_before_any_column_is_looked_up():
    with pytest.raises(FormulaError, match="subjects are named by groups="):
        n_terms("trt + (time|id)")


def test_too_many_terms_or_outcomes_are_refused(monkeypatch):
    with pytest.raises(FormulaError, match="201 outcomes are past the limit"):
        parse(" + ".join(GENES[:201]) + " ~ 1", dict.fromkeys(GENES), [], {})
    monkeypatch.setattr(limits, "MAX_TERMS", 100)
    with pytest.raises(FormulaError, match="101 terms are past the limit"):
        n_terms("tv(.)", GENES[:100])


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("C(y2)", {}),
        ("C(id):C(dose)", {}),
        ("bs(dose, df=1000000000)", {}),
        ("poly(dose, 1000000000)", {}),
        ("cr(dose, knots=np.arange(1000))", {}),
        ("age", {"df": 10**9}),
        ("age", {"degree": 6}),
    ],
)
def test_a_term_past_a_limit_is_refused_before_it_is_built(right, options):
    table = clean_table(200).assign(y2=lambda t: t["z"])

    def refused():
        with pytest.raises((DataError, FormulaError), match="limit of"):
            build(table, f"y ~ {right}", **options)

    assert peak_bytes(refused) < 20e6


def test_a_tower_of_powers_overflows_at_once(table):
    with pytest.raises(DataError, match="cannot be computed"):
        build(table, "y ~ I(age + (9 + 9)**(9 + 9)**(9 + 9))")


def test_baseline_columns_are_never_repeated_for_each_visit():
    table = clean_table(40, 200)[["id", "t", "y"]]
    genes = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 1000)), columns=GENES[:1000]).assign(id=range(1, 41))
    models = []
    assert peak_bytes(lambda: models.append(build(table, "y ~ tv(.)", baseline=genes))) < 8 * len(table) * 1000 / 8
    assert labels(models[0]) == GENES[:1000]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_long_table_is_not_copied_on_its_way_to_the_study(dtype):
    table = clean_table(2000, 10)[["id", "t", "y"]]
    values = np.random.default_rng(0).normal(size=(len(table), 100))
    table = table.join(pd.DataFrame(values.astype(dtype), columns=GENES[:100]))
    # The study's array counts twice here: it is reserved whole, and filled as its columns are released.
    assert peak_bytes(lambda: build(table, "y ~ tv(.)")) < 2.4 * values.nbytes


def test_columns_of_over_a_megabyte_arrive_intact():
    table = clean_table(7000, 20)
    np.testing.assert_allclose(design(build(table, "y ~ tv(dose + age)")), table[["dose", "age"]])


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    stated = {name: int(value.replace(",", "")) for value, name in re.findall(r"\| ([\d,]+) \| `(MAX_\w+)`", page)}
    assert stated == {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}


@pytest.mark.parametrize("options", ["shape='visits'", "shape='visits', select=False", "df=60"])
def test_a_factor_with_too_many_coefficients_is_refused_before_any_is_fitted(options):
    t, _ = schedule(400, 80)
    data = long_table(t, site=np.arange(400)[:, None] % 100, y=np.random.default_rng(0).normal(size=t.shape))
    with pytest.raises(DataError, match=r"'C\(site\)' would have .* past the limit of 5,000"):
        fit_of(f"y ~ tv(C(site), {options})", data)


def test_an_unstructured_covariance_is_refused_on_irregular_visits_before_it_is_estimated():
    rng = np.random.default_rng(0)
    t = np.sort(rng.permuted(schedule(300, 20)[0], axis=1)[:, :6])
    with pytest.raises(DataError, match="subjects are seen at different ones of the 20 times"):
        fit_of("y ~ 1", long_table(t, y=rng.normal(size=t.shape)), {"cov_struct": "unstructured"})
