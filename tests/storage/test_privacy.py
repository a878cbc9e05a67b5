"""A saved fit holds no value or label of any one subject."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ajlstat
from tests.support import examples, fit_of, long_table, schedule

TERMS = [
    "C(income > 50000)",
    "I(income > 50000)",
    "C(income // 25000)",
    "C(np.digitize(income, [40000, 60000]))",
    "np.where(income > 45000, 1, 0)",
    "I((income > 50000) & (lab > 3000))",
    "C(lab > 3000)",
    "C(income > 50000 + 1000 * t)",
    "I(name > 'patient-3')",
    "C(record % 3)",
    "np.log(income)",
    "income",
    "lab",
]


def leaves(value):
    if isinstance(value, dict | list):
        return [leaf for own in (value.values() if isinstance(value, dict) else value) for leaf in leaves(own)]
    return [value]


def contents(results, folder):
    """The file's text, and all of its numbers."""
    results.save(folder / "fit.ajl")
    with zipfile.ZipFile(folder / "fit.ajl") as archive:
        text = archive.read("model.json").decode()
        arrays = [
            np.load(io.BytesIO(archive.read(name))).ravel() for name in archive.namelist() if name != "model.json"
        ]
    return text, np.concatenate([[own for own in leaves(json.loads(text)) if isinstance(own, int | float)], *arrays])


@pytest.mark.filterwarnings("ignore::ajlstat.DataWarning")
@examples(30)
@given(
    terms=st.lists(st.sampled_from(TERMS), min_size=1, max_size=2, unique=True),
    pattern=st.sampled_from(["{}", "({}) * hiv", "tv({})", "tv(({}):hiv)"]),
    n_subjects=st.sampled_from([24, 80]),
    wild=st.sampled_from([None, "y", "lab"]),
)
def test_no_subjects_value_or_label_is_in_a_file(terms, pattern, n_subjects, wild, tmp_path_factory):
    rng, (t, hiv) = np.random.default_rng(0), schedule(n_subjects, 4)
    income, record = rng.integers(20_001, 90_000, (n_subjects, 1)), rng.integers(10**6, 10**7, (n_subjects, 1))
    lab, name = rng.integers(1001, 5000, t.shape), np.array([f"patient-{own}x" for own in record.ravel()])[:, None]
    y = 3 * (income > 50000) * (1 + hiv) + lab / 1000 + rng.normal(size=t.shape)
    data = long_table(t, income=income, record=record, lab=lab, name=name, hiv=hiv, y=y)
    data = data.assign(id=data["name"]).set_axis([f"MRN-{row}" for row in range(len(data))])
    if wild:
        data.loc["MRN-9", wild] = 987654
    try:
        results = fit_of("y ~ " + pattern.format(" + ".join(terms)), data)
    except ajlstat.FormulaError as error:
        assert "collinear" in str(error)
        return
    text, numbers = contents(results, tmp_path_factory.mktemp("saved"))
    assert not [own for own in ("MRN", "987654", *data["name"]) if own in text]
    for column in ("income", "record", "lab", "y"):
        quartiles = data[column].quantile([0.25, 0.5, 0.75])
        assert not (set(data[column]) & set(numbers)) - {*quartiles, 3000}, column


def test_a_file_of_format_2_that_holds_subjects_values_still_gives_its_means():
    found = ajlstat.load(Path(__file__).parents[1] / "releases" / "version2" / "threshold.ajl")
    by_age = found.marginal_means("age", times=[7])
    assert isinstance(by_age, pd.DataFrame)
    assert by_age["age"].nunique() > 30
    assert by_age["estimate"].round(8).nunique() == 2
