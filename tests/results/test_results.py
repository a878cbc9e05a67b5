import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import ajlstat
from ajlstat.results.plots.tuning import plot_tuning
from tests.support import model_of, spline_design, uniform_splines


@pytest.fixture(scope="module")
def study():
    return ajlstat.simulate(n=60, p=6, s=4, K=2, T=16)


@pytest.fixture(scope="module", params=["fit", "fit_regularized"])
def results(request, study):
    return getattr(model_of(study, "y1 + y2 ~ x6 + tv(.)", df=11), request.param)()


def test_curves_and_predictions_describe_one_fit(results, study):
    curves = results.conf_band(times=[0.3]).pivot(index="term", columns="outcome", values="estimate")
    visit = study.data.head(1).assign(t=0.3, Intercept=1.0)
    np.testing.assert_allclose(results.predict(visit), visit[curves.index].to_numpy() @ curves.to_numpy())
    np.testing.assert_allclose(results.fittedvalues + results.resid, study.data[["y1", "y2"]])


@pytest.mark.parametrize("alpha", [0.5, 0.05])
def test_a_prespecified_band_is_that_of_a_clustered_regression(study, alpha):
    data, times = study.data, np.linspace(0, 1, 7)
    model = model_of(study, "y1 ~ tv(1, shape='smooth', df=6) + tv(x1, shape='smooth', df=6, select=False)")
    band = model.fit(cov_struct="independence", cov_type="CR1S").conf_band("x1", times, alpha)
    regression = sm.OLS(data["y1"], spline_design(data, ["x1"], 6))
    fit = regression.fit(cov_type="cluster", cov_kwds={"groups": data["id"]}, use_t=True)
    expected = fit.t_test(np.hstack([np.zeros((7, 6)), uniform_splines(times, 6)])).conf_int(alpha)
    np.testing.assert_allclose(band[["lower", "upper"]], expected, atol=1e-8)


def test_a_simultaneous_band_lies_between_the_pointwise_one_and_scheffes(results):
    band = results.conf_band("x1", simultaneous=True)
    n_functions = results.terms.loc["x1", "n_params"] // 2
    multiple = (band["upper"] - band["estimate"]) / band["se"]
    assert multiple.min() > 2.3 and multiple.median() < np.sqrt(stats.chi2.ppf(0.95, n_functions))


def test_a_simultaneous_band_over_independent_visits_is_sidaks():
    study = ajlstat.simulate(n=2000, p=0, K=1, T=4, rho_t=0.0)
    band = model_of(study, "y1 ~ tv(1, shape='visits')").fit().conf_band(simultaneous=True)
    assert ((band["upper"] - band["estimate"]) / band["se"]).between(2.45, 2.7).all()


def test_a_dropped_term_is_zero_with_no_band(study):
    results = model_of(study).fit()
    band = results.conf_band("tv(x5)")
    assert (band["estimate"] == 0).all() and band[["se", "lower", "upper"]].isna().all().all()
    assert results.terms.loc["x5", ["statistic", "pvalue", "pvalue_varying"]].isna().all()


def test_contrasts_agree_with_bands_and_the_covariance(results):
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(results.contrast("x1", at=0.3)[columns], results.conf_band("x1", [0.3])[columns])
    fine = results.conf_band(["x1", "x3"], np.linspace(0.2, 0.8, 6001)).groupby(["term", "outcome"])["estimate"].mean()
    averaged = results.contrast({"x1": 1, "x3": -2}, at=(0.2, 0.8))
    np.testing.assert_allclose(averaged["estimate"], fine["x1"] - 2 * fine["x3"], atol=2e-3)
    change = results.contrast("x3", at=1.0, minus=0.0)["estimate"]
    np.testing.assert_allclose(
        change, results.contrast("x3", 1.0)["estimate"] - results.contrast("x3", 0.0)["estimate"]
    )
    np.testing.assert_allclose(results.contrast("x6", at=0.5)["pvalue"], results.pvalues.loc["x6"])


def test_a_prediction_at_zero_is_the_intercepts_band(results, study):
    origin = study.data.head(1).assign(t=0.4, **{f"x{j}": 0.0 for j in range(1, 7)})
    frame, band = results.get_prediction(origin).summary_frame(), results.conf_band("Intercept", [0.4])
    for ours, theirs in {"mean": "estimate", "mean_se": "se", "mean_ci_lower": "lower"}.items():
        np.testing.assert_allclose(frame[ours].iloc[0], band[theirs])
    pd.testing.assert_frame_equal(
        results.get_prediction().summary_frame(), results.get_prediction(study.data).summary_frame()
    )


def test_frames_are_indexed_by_outcome_and_coefficient(results):
    assert np.sqrt(results.cov_params().loc[("y2", "x6"), ("y2", "x6")]) == pytest.approx(results.bse.loc["x6", "y2"])
    assert results.conf_int().loc[("y2", "x6")].mean() == pytest.approx(results.params.loc["x6", "y2"])


def test_outcome_views_work_with_statsmodels(results):
    table = summary_col([results["y1"], results["y2"]], stars=True).tables[0]
    assert table.loc["x6", "y2"].startswith(f"{results.params.loc['x6', 'y2']:.4f}")
    view = results["y1"]
    assert float(view.t_test("x6 = 0").pvalue.item()) == pytest.approx(view.pvalues["x6"])
    assert view.wald_test("x6 = 0").pvalue == pytest.approx(view.pvalues["x6"])
    assert "c0" in str(view.t_test("x6 = 0"))
    with pytest.raises(ajlstat.FormulaError, match="Did you mean 'y1'"):
        results["Y1"]


def test_the_summary_is_a_statsmodels_one_in_three_forms(results):
    summary = results.summary()
    assert isinstance(summary, Summary)
    assert max(map(len, summary.as_text().splitlines())) <= 100
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert f"{results.hbic:.1f}" in text and "Changepoints" in text and "Constant effects" in text


def test_the_summary_stays_short_with_thousands_of_candidates():
    study = ajlstat.simulate(n=60, p=3000, s=4, K=2, T=6)
    baseline = study.data.drop(columns=["t", "y1", "y2"]).groupby("id", as_index=False).first()
    many, few = (
        model_of(study, data=study.data[["id", "t", "y1", "y2"]], baseline=table).fit()
        for table in (baseline, baseline.iloc[:, :20])
    )
    assert many.selected_terms == few.selected_terms == study.true_terms
    assert len(str(many.summary()).splitlines()) <= len(str(few.summary()).splitlines()) + 1


def test_plots_draw_the_fitted_curves(results):
    figure = results.plot(["x1", "x3"], "y2")
    times, values = figure.axes[0].lines[0].get_data()
    assert len(figure.axes) == 2
    np.testing.assert_allclose(values, results.conf_band("x1", times).query("outcome == 'y2'")["estimate"])
    curves = {"Intercept", *results.selected_terms} - {"x6"}  # a constant adjuster is drawn only by name
    assert sorted(panel.get_title().split(":")[0] for panel in results.plot().axes) == sorted(2 * [*curves])
    assert [panel.get_title() for panel in results.plot("x6").axes] == ["x6", "x6"]
    assert len(results.plot_diagnostics().axes) == 2 * 4
    tuning = results.plot_tuning()
    tuning.canvas.draw()
    assert [panel.get_title() for panel in tuning.axes] == results.tuning["grid"]["stage"].unique().tolist()


@pytest.mark.parametrize("ratio", [1.6, 9, 21, 99, 1000])
def test_the_labels_of_a_lambda_axis_stand_apart(ratio):
    grid = pd.DataFrame({"stage": "screening", "lambda_g": np.geomspace(0.12, 0.12 * ratio, 3), "criterion": [1, 0, 2]})
    figure = plot_tuning({"grid": grid, "criterion": "hbic"})
    figure.canvas.draw()
    (panel,) = figure.axes
    low, high = panel.get_xlim()
    labels = [own for own in panel.get_xticklabels(which="both") if low <= own.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert len(boxes) >= 2 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_the_path_plots_a_line_for_each_column_that_enters(study):
    path = model_of(study).path()
    entered = path.coef(-1).drop("Intercept").abs().groupby("column").sum().any(axis=1).sum()
    assert len(path.plot().axes[0].lines) == entered


def test_results_pickle(results, study):
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).predict(study.data), results.predict(study.data))


def test_changing_a_returned_frame_leaves_the_results_alone(results):
    before = results.params.copy()
    frame = results.params
    frame.iloc[:] = 0
    pd.testing.assert_frame_equal(results.params, before)
