"""A small clean study, and ways to see what a model made of a table."""

import warnings

import numpy as np
import pandas as pd

import ajlstat

FORMULA = "y + z ~ flag + tv(age) + tv(dose) + tv(site)"


def clean_table(n_subjects=24, n_visits=6):
    """Effects are strong enough to be selected, and `age` and `dose` are exact in single precision."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(n_subjects), n_visits)
    n_rows = len(subject)
    table = pd.DataFrame({"id": subject + 1, "t": np.tile(7.0 * np.arange(n_visits), n_subjects)})
    table["age"] = rng.integers(120, 320, n_subjects)[subject] / 4
    table["dose"] = rng.integers(8, 400, n_rows) / 8
    table["site"] = np.array(["a", "b", "c"])[subject % 3]
    table["flag"] = (subject // 3 % 2).astype(float)
    mean = 0.2 * table["age"] + table["dose"] * (0.1 + table["t"] / 100) + 4.0 * (subject % 3) + table["flag"]
    return table.assign(y=mean + rng.normal(size=n_rows), z=30 - mean / 2 + rng.normal(size=n_rows))


def build(table, formula=FORMULA, **options):
    """The model. A warning is an error here, unless the test expects it with `pytest.warns`."""
    return ajlstat.ajl(formula, table, **{"time": "t", "groups": "id", **options})


def quietly(table, formula=FORMULA, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ajlstat.DataWarning)
        return build(table, formula, **options)


def labels(model):
    return [term.label for term in model._prepared.study.terms[1:]]


def options(model):
    return {term.label: term.options for term in model._prepared.study.terms}


def design(model):
    """The model's columns without the intercept's, in the user's units and row order."""
    study, held = model._prepared.study, model._prepared.study.covariates
    values = study.values(np.arange(study.n_columns)) * held.scale + held.center
    return pd.DataFrame(values, model._prepared.rows, model.exog_names).sort_index().iloc[:, 1:]


def assert_same_fit(model, expected):
    """The same coefficients and errors, whatever their names."""
    found, expected = model.fit(), expected.fit()
    assert (found.nobs, found.n_groups) == (expected.nobs, expected.n_groups)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-6)
