"""The summary as CSV and LaTeX, and the manners of statsmodels."""

import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

import ajlstat
from ajlstat.results.summary import latex
from ajlstat.results.summary.cells import beside
from tests.support import model_of

NAMES = ["IL-1β", "größe (µg/m³) ≥ 5°", "=2+2", "体重", "50% of $_#&{x}^~\\<|>", "W" * 60]


@pytest.fixture(scope="module")
def results():
    study = ajlstat.simulate(n=150, p=6, s=2, T=8, signal=2.0)
    data = study.data.assign(
        site=np.array(["Leeds", "Oslo", "Tromsø"])[study.data["id"] % 3], y3=1e-7 * study.data["y3"]
    )
    data = data.rename(columns=dict(zip(["y1", "x2", "x3", "x4", "x5", "x6"], NAMES, strict=True)))
    adjusters = " + ".join(f"Q({name!r})" if "\\" in name else f"`{name}`" for name in NAMES[2:])
    formula = f"`IL-1β` + y2 + y3 + y4 + y5 ~ C(site, Treatment('Oslo')) + {adjusters} + tv(x1 + `{NAMES[1]}`)"
    return model_of(study, formula, data).fit()


def test_csv_has_the_cells_of_the_tables_and_no_formula(results):
    rows = list(csv.reader(io.StringIO(results.summary().as_csv())))
    assert len(set(map(len, rows))) == 1
    assert next(row for row in rows if "Rows used:" in row)[3] == "1200"
    cells = {cell for row in rows for cell in row}
    assert {"IL-1β", "'=2+2", "C(site, Treatment('Oslo'))[T.Leeds]"} <= cells
    assert any(re.fullmatch(r"-0\.\d+", cell) for cell in cells)
    assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
    assert next(csv.reader(io.StringIO(results.summary().tables[0].as_csv())))[3] == "1200"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(results, tmp_path):
    body = results.summary().as_latex()
    assert r"IL-1{\ensuremath{\beta}}" in body
    (tmp_path / "summary.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "ascii"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "summary.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
    assert "Missing character" not in (tmp_path / "summary.log").read_text(errors="replace")


def test_latex_spells_out_what_it_can():
    assert latex.text("Drug™\xa0Ⅱ…体") == "DrugTM II...{[U+4F53]}"


def test_outcomes_are_in_the_results(results):
    assert "y2" in results and "x1" not in results and 0 not in results
    with pytest.raises(TypeError, match="not iterable"):
        list(results)


def test_tests_for_large_samples(results):
    own, row = results["y2"], np.eye(len(results.params))[-1]
    z = own.tvalues.iloc[-1] / 100
    hypothesis = row, [0.99 * own.params.iloc[-1]]
    assert own.t_test(hypothesis, use_t=False).pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert own.t_test(hypothesis, use_t=True).pvalue == pytest.approx(2 * stats.t.sf(abs(z), own.dof.iloc[-1]))
    assert own.wald_test(hypothesis, use_f=False).pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert "P>|z|" in str(own.t_test(hypothesis, use_t=False)) and "chi2" in str(own.wald_test(hypothesis, use_f=False))


@pytest.mark.parametrize("scenario", ["S1", "G1", "W1"])
def test_simulate_takes_whole_floats_and_names_other_slips(scenario):
    assert ajlstat.simulate(scenario, n=10.0, T=4.0, p=2.0).data.equals(ajlstat.simulate(scenario, n=10, T=4, p=2).data)
    for name, value in {"n": 10.5, "T": "4", "signal": "strong"}.items():
        with pytest.raises(ajlstat.FormulaError, match=f"{name} must"):
            ajlstat.simulate(scenario, **{name: value})


def test_a_read_only_file_is_not_replaced(results, tmp_path):
    path = tmp_path / "fit.ajl"
    path.write_text("kept")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        results.save(path)
    assert path.read_text() == "kept" and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("origin", [0, 2001])
def test_only_a_given_break_is_called_given(origin):
    study = ajlstat.simulate(n=300, p=2, s=2, T=20, K=1, irregular=True, signal=3.0)
    data = study.data.assign(t=origin + 1 + study.data["t"] / 100)
    results = model_of(
        study, f"y1 ~ tv(x1, shape='step', select=False, breaks=[{origin + 1.002}]) + tv(x2)", data
    ).fit()
    rows = [row for row in csv.reader(io.StringIO(results.summary().as_csv())) if row[0] == "x2" and " to " in row[2]]
    ((time, lower, upper),) = [[float(text) for text in (row[1], *row[2].split(" to "))] for row in rows]
    assert lower < time < upper
    assert time == pytest.approx(origin + 1.005, abs=1e-4)
    assert re.search(r"x1 +\S+ +given", str(results.summary()))


def printed(results, name):
    """A coefficient's row."""
    rows = list(csv.reader(io.StringIO(results.summary().as_csv())))
    return next(row for row in rows[[row[0] for row in rows].index("Constant effects") :] if row[0] == name)


def test_a_ratio_close_to_1_shows_where_it_differs():
    study = ajlstat.simulate(n=200, p=2, s=2, T=8, K=1, signal=2.0)
    data = study.data.assign(high=study.data["y1"] > study.data["y1"].median(), cents=1e6 * study.data["x2"])
    results = model_of(study, "high ~ cents", data, family="binomial").fit()
    shown = np.log([float(text) for text in printed(results, "cents")[6:9]])
    own = results["high"]
    expected = [own.params["cents"], *own.conf_int().loc["cents"]]
    np.testing.assert_allclose(shown, expected, atol=own.bse["cents"] / 2)
    assert 0 not in shown


def test_a_large_mean_is_shown_down_to_its_error():
    study = ajlstat.simulate(n=100, p=2, s=2, T=8, K=1)
    data = study.data.assign(y1=1e9 + study.data["y1"])
    results = model_of(study, "y1 ~ tv(1, shape='constant')", data).fit()
    row, own = printed(results, "Intercept"), results["y1"]
    expected = [own.params["Intercept"], *own.conf_int().loc["Intercept"]]
    np.testing.assert_allclose([float(row[k]) for k in (1, 6, 7)], expected, rtol=0, atol=own.bse["Intercept"] / 2)


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((1.0000042, 1.0000014, 1.0000071), "1.0000042 (1.0000014, 1.0000071)"),
        ((1000001512345.0, 121000.0), "1.00000151e+12 (1.21e+05)"),
        ((2.0000000000000004, 1e-16), "2 (1e-16)"),
        ((2.77e-7, 1.29e-8), "2.77e-07 (1.29e-08)"),
    ],
)
def test_a_curves_cell_reaches_its_uncertainty(values, text):
    assert beside(*values) == text
