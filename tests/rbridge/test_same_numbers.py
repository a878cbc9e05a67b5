"""R, through either transport, gives the numbers that Python gives."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ajlstat

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::ajlstat.DataWarning")]
SCRIPT = Path(__file__).with_name("liver.R")


@pytest.fixture(scope="module", params=["reticulate", "rpy2"])
def from_r(request, run, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "rpy2":
        done = run(sys.executable, "-m", "ajlstat.rbridge", SCRIPT, folder)
    else:
        done = run("Rscript", SCRIPT, folder, R_LIBS=request.getfixturevalue("r_library"))
    assert done.returncode == 0, done.stderr
    tables = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    assert tables["reticulate"]["loaded"].item() == (request.param == "reticulate")
    return tables


def fit_in_python(name, liver):
    liver = liver.assign(sex=pd.Categorical(liver["sex"], ["m", "f"]))
    if name == "transforms":
        formula = (
            "log(bili) + scale(chol) ~ poly(age, 2) + scale(platelet) + I(protime - protime.mean()) + bs(ast, df=4)"
            " + tv(C(stage) * hepato) + tv(edema0, shape='step', breaks=[365, 1500], select=False)"
        )
        return ajlstat.ajl(formula, liver, time="day", groups="id").fit(cov_struct="exchangeable", cov_type="CR1")
    formula = "log(bili) + albumin + log(chol) ~ sex + tv(trt) + tv(age) + tv(edema0)"
    if name == "default":
        return ajlstat.ajl(formula, liver, time="day", groups="id").fit()
    return ajlstat.ajl(formula, liver, time="day", groups="id", df=6).fit_regularized(0.01, 0.001, adaptive=False)


@pytest.mark.parametrize("name", ["default", "regularized", "transforms"])
def test_the_liver_data_give_the_same_numbers(from_r, name):
    liver = from_r["liver"]
    results = fit_in_python(name, liver)
    new = liver.iloc[[4, 299, 1499]].assign(day=liver["day"] + 11, age=liver["age"] + 0.5)
    expected = {
        "terms": results.terms,
        "changepoints": results.changepoints,
        "coef": results.params,
        "vcov": results.cov_params(),
        "confint": results.conf_int(),
        "band": results.conf_band("edema0", simultaneous=True),
        "predict": results.predict(new),
        "residuals": results.resid,
        "contrast": results.contrast("edema0", at=(700, 900), minus=0),
        "criteria": pd.DataFrame([results.hbic, results.llf, results.aic, results.bic, results.nobs]),
    }
    # A column of empty texts is read back as one of missing numbers.
    assert from_r[f"{name}-terms"].pop("reason").fillna("").tolist() == results.terms["reason"].tolist()
    for part, table in expected.items():
        found = from_r[f"{name}-{part}"]
        assert len(found) == len(table), part
        if len(table):
            numbers = [each.select_dtypes("number").to_numpy(float) for each in (found, table)]
            np.testing.assert_allclose(*numbers, rtol=1e-8, atol=1e-10, err_msg=part)
    assert from_r[f"{name}-terms"]["shape"].tolist() == results.terms["shape"].tolist()
    if name == "default":
        assert from_r["selected"]["selected"].tolist() == results.selected_terms
    else:
        assert len(results.changepoints)
