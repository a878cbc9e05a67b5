"""What must not matter does not."""

import numpy as np
import pandas as pd
import pytest

import ajlstat
from tests.support import model_of

FORMULA = "y1 + y2 + y3 ~ x5 + tv(x1 * x2) + tv(x3 + x4 + x6 + site)"


@pytest.fixture(scope="module", params=["H1", "H7"])
def case(request):
    study = ajlstat.simulate(request.param, seed=5, n=90, p=6, s=4, K=3, T=12, signal=1.0)
    data = study.data
    site = np.array(["a", "b", "c"])[data["id"] % 3]
    data = data.assign(site=site, y1=data["y1"] + (2 * (site == "b") + data["x1"] * data["x2"]) * (data["t"] > 0.7))
    results = model_of(study, FORMULA, data).fit()
    assert {"x1:x2", "site"} <= set(results.selected_terms)
    return study, data, results


def assert_same(results, other, data, changed, undo=lambda predicted: predicted):
    assert {frozenset(label.split(":")) for label in other.selected_terms} == {
        frozenset(label.split(":")) for label in results.selected_terms
    }
    expected = results.predict(data)
    pd.testing.assert_frame_equal(undo(other.predict(changed))[expected.columns], expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.assign(x1=1000 - 7 * data["x1"], x3=data["x3"] / 1e4 + 1, x5=data["x5"] + 2020),
        lambda data: data.assign(t=1.6e9 + 86400 * 365 * data["t"]),
        lambda data: data.assign(site=pd.Categorical(data["site"], ["c", "b", "a"])),
    ],
    ids=["covariates", "time", "reference level"],
)
def test_units_and_coding(case, change):
    study, data, results = case
    assert_same(results, model_of(study, FORMULA, change(data)).fit(), data, change(data))


def test_units_of_an_outcome(case):
    study, data, results = case
    changed = data.assign(y2=5e4 - 1e3 * data["y2"])
    other = model_of(study, FORMULA, changed).fit()
    assert_same(results, other, data, changed, lambda found: found.assign(y2=(5e4 - found["y2"]) / 1e3))
    np.testing.assert_allclose(other.terms["pvalue"].iloc[1:], results.terms["pvalue"].iloc[1:], rtol=1e-5)


def test_order_of_terms_and_outcomes(case):
    study, data, results = case
    other = model_of(study, "y3 + y1 + y2 ~ tv(site + x6 + x4 + x3) + tv(x2 * x1) + x5", data).fit()
    assert_same(results, other, data, data)


def rearranged(data):
    rng = np.random.default_rng(1)
    labels = {
        subject: f"p{number}" for subject, number in zip(data["id"].unique(), rng.permutation(1000), strict=False)
    }
    return data.assign(id=data["id"].map(labels)).sample(frac=1, random_state=1)


def test_rows_and_subject_labels_change_nothing_even_under_random_draws(case):
    study, data, _ = case
    models = [model_of(study, "y1 + y2 ~ tv(x1 + x3 + x6)", table, df=6) for table in (data, rearranged(data))]
    first, second = (model.fit_regularized() for model in models)
    pd.testing.assert_frame_equal(first.tuning["grid"], second.tuning["grid"], check_exact=True)
    pd.testing.assert_frame_equal(first.fittedvalues, second.fittedvalues.loc[data.index], check_exact=True)
    pd.testing.assert_frame_equal(*(model.fit().bootstrap(2).conf_band() for model in models), check_exact=True)


def test_of_one_covariate_in_two_units_the_first_by_name_is_kept():
    study = ajlstat.simulate(n=50, p=3, s=2, K=2, T=10)
    data = study.data.assign(celsius=study.data["x1"], fahrenheit=32 + 1.8 * study.data["x1"])
    for terms in ("celsius + fahrenheit + x2", "x2 + fahrenheit + celsius"):
        assert set(model_of(study, f"y1 + y2 ~ tv({terms})", data).fit().selected_terms) == {"celsius", "x2"}
