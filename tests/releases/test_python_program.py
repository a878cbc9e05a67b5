"""A program written against the first release. It uses every public name, argument, import path and column.

Add to it when a release adds to the surface. Never change what is here to make it pass. A later release may
correct numbers, and add columns after those that there are, so it checks names, shapes and meanings.
"""

import inspect
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from matplotlib.figure import Figure
from statsmodels.iolib.summary2 import summary_col

import ajlstat
from ajlstat import AJL, AJLResults, ConvergenceWarning, DataError, DataWarning, FormulaError, ajl, load, simulate
from ajlstat.results.bootstrap import Bootstrap
from ajlstat.results.outcome import OutcomeResults
from ajlstat.results.path import AJLPath
from ajlstat.results.prediction.predictor import Prediction
from ajlstat.simulation.designs import Simulation

OUTCOMES = ["y1", "y2"]
BAND = ["term", "column", "outcome", "time", "estimate", "se", "lower", "upper"]


def opens_with(labels, expected):
    return list(labels)[: len(expected)] == expected


@pytest.fixture(scope="module")
def study():
    return simulate("S1", seed=3, n=60, p=3, s=2, T=12, K=2)


@pytest.fixture(scope="module")
def model(study):
    return ajl(study.formula, study.data, time="t", groups="id")


@pytest.fixture(scope="module", params=["fit", "fit_regularized"])
def results(request, model):
    return model.fit() if request.param == "fit" else model.fit_regularized(0.05, 0.01, adaptive=False)


def test_names_and_import_paths():
    from ajlstat import limits, rbridge

    assert ajlstat.__version__[0].isdigit()
    assert issubclass(FormulaError, ValueError) and issubclass(DataError, ValueError)
    assert issubclass(DataWarning, UserWarning) and issubclass(ConvergenceWarning, UserWarning)
    assert not issubclass(FormulaError, DataError) and not issubclass(DataError, FormulaError)
    assert list(inspect.signature(rbridge.attach).parameters) == []
    assert opens_with(inspect.signature(rbridge.to_r).parameters, ["results"])
    for name in (
        *("TERMS", "CROSSED_FACTORS", "LEVELS", "TERM_COLUMNS", "OUTCOMES", "BASIS_SIZE", "DEGREE", "NESTING"),
        *("EXPRESSION_DEPTH", "COEFFICIENTS", "GRAM_CELLS", "FILE_BYTES", "DOCUMENT_BYTES"),
    ):
        assert getattr(limits, f"MAX_{name}") > 0


@pytest.mark.parametrize(
    ("function", "positional"),
    [
        (AJL, "endog exog"),
        (AJL.from_formula, "formula data"),
        (AJL.fit_regularized, "self lambda_g lambda_alpha lambda_beta"),
        (AJL.path, "self lambdas"),
        (AJLResults.conf_int, "self alpha"),
        (AJLResults.conf_band, "self term times alpha simultaneous"),
        (AJLResults.contrast, "self columns at minus"),
        (AJLResults.predict, "self data baseline extrapolate"),
        (AJLResults.get_prediction, "self data baseline extrapolate"),
        (AJLResults.bootstrap, "self n_boot"),
        (AJLResults.plot, "self terms outcomes"),
        (AJLResults.save, "self path"),
        (load, "path context"),
        (OutcomeResults.conf_int, "self alpha"),
        (OutcomeResults.t_test, "self r_matrix"),
        (OutcomeResults.wald_test, "self r_matrix scalar"),
        (Prediction.summary_frame, "self alpha"),
        (Bootstrap.conf_band, "self term times alpha simultaneous"),
        (AJLPath.coef, "self i"),
        (simulate, "scenario"),
        (Simulation.true_curves, "self times"),
        (Simulation.draw, "self n"),
    ],
)
def test_arguments_keep_their_places(function, positional):
    parameters = inspect.signature(function).parameters.values()
    assert opens_with([each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD], positional.split())


def test_simulate(study):
    assert isinstance(study, Simulation)
    assert list(study.data) == list(study.draw(n=2)) == ["id", "t", "y1", "y2", "x1", "x2", "x3"]
    assert (study.formula, study.true_terms) == ("y1 + y2 ~ tv(.)", ["x1", "x2"])
    assert study.true_changepoints == {"Intercept": [1 / 3, 2 / 3], "x1": [], "x2": [0.5]}
    assert opens_with(study.true_curves(times=[0.2, 0.7]), ["term", "outcome", "time", "value"])
    for scenario in [f"S{i}" for i in range(1, 10)] + [f"H{i}" for i in range(1, 9)]:
        assert simulate(scenario=scenario, seed=1, n=5, p=2).data["id"].nunique() == 5
    settings = {"n": 9, "p": 2, "s": 1, "T": 4, "K": 1, "rho_x": 0.1, "rho_t": 0.2, "rho_eps": 0.3, "sigma": 2.0}
    settings |= {"signal": 0.5, "random_intercept": 1.0, "outliers": 0.1, "missing": 0.1, "dropout": 0.1}
    switches = ("heavy_tails", "random_slopes", "heteroscedastic", "irregular", "time_varying", "trend", "jumps")
    assert list(simulate(**settings, **dict.fromkeys(switches, True)).data) == ["id", "t", "y1", "x1", "x2"]


def test_a_model_from_a_formula(study):
    data = study.data.assign(w=np.linspace(1, 2, len(study.data)))
    baseline = data.groupby("id", as_index=False)[["x3"]].first()
    formula = (
        "y1 + y2 ~ tv(1, shape='smooth', df=5) + tv(x1, select=False, shape='visits')"
        " + tv(x2, shape='step', breaks=[0.5]) + tv(x3, select=False, shape='linear')"
        " + tv(I(x1**2), select=False, shape='constant') + tv(I(x2**2), select=True, shape='auto')"
    )
    options = {"baseline": baseline, "weights": "w", "df": 7, "degree": 2, "knots": "uniform", "missing": "raise"}
    model = AJL.from_formula(formula=formula, data=data.drop(columns="x3"), time="t", groups="id", **options)
    assert (model.formula, model.endog_names) == (formula, OUTCOMES)
    assert model.exog_names == ["Intercept", "x1", "x2", "x3", "I(x1**2)", "I(x2**2)"]
    results = model.fit()
    assert opens_with(results.terms["shape"], ["smooth", "visits", "step", "linear", "constant"])
    names = {"Intercept[s1]", "x1[at 0]", "x2[start]", "x2[jump at 0.5]", "x3[start]", "x3[slope]", "I(x1**2)"}
    assert names <= set(results.params.index)
    visits, new = data.drop(columns="x3")[:3], {"baseline": baseline, "extrapolate": True}
    np.testing.assert_allclose(results.predict(data=visits, **new), results.fittedvalues[:3])
    np.testing.assert_allclose(results.get_prediction(data=visits, **new).predicted_mean, results.fittedvalues[:3])


def test_a_model_from_matrices(study):
    data = study.data
    options = {"weights": np.ones(len(data)), "df": None, "degree": 3, "knots": [0.3, 0.6], "missing": "drop"}
    model = AJL(endog=data[OUTCOMES], exog=data[["x1"]], time=data["t"], groups=data["id"], baseline=None, **options)
    assert model.exog_names == ["Intercept", "x1"]
    from_patsy = AJL(data["y1"], patsy.dmatrix("center(x1)", data), time=data["t"], groups=data["id"]).fit()
    np.testing.assert_allclose(from_patsy.predict(data[:3]), from_patsy.fittedvalues[:3])
    series = data[data["id"] == data["id"][0]]
    assert ajl("y1 ~ 1", series, time="t", groups=None).fit().n_groups == 1


@pytest.mark.parametrize(
    ("cov_struct", "cov_type"),
    [
        *(("auto", "CR0"), ("independence", "CR1"), ("exchangeable", "CR1S")),
        *(("ar1", "CR2"), ("mixed", "CR3"), ("mixed", "model")),
    ],
)
def test_the_options_of_fit(model, cov_struct, cov_type):
    results = model.fit(cov_struct=cov_struct, cov_type=cov_type, loss="squared", max_changepoints=0, progress=False)
    assert results.cov_type == cov_type
    assert cov_struct in ("auto", results.working_covariance["by_outcome"]["structure"].iloc[0])
    assert results.changepoints.empty


def test_hubers_loss(model):
    assert np.isnan(model.fit(loss="huber", progress="auto").llf)


def test_the_options_of_fit_regularized(study):
    model = ajl(study.formula, study.data, time="t", groups="id", df=5)
    common = {"gamma": 1.0, "cov_type": "CR0", "seed": 1, "n_jobs": 1, "progress": False}
    for options in (
        {"adaptive": True, "two_stage": True, "tuning": "cv", "standardize": True, "solver": "bcd"},
        {"lambda_g": None, "lambda_alpha": None, "lambda_beta": None, "tuning": "hbic"},
        {"lambda_g": 0.1, "lambda_alpha": 0.01, "lambda_beta": 0.001, "adaptive": False, "two_stage": False},
        {"lambda_g": 0.1, "lambda_alpha": 0.01, "adaptive": False, "standardize": False, "solver": "admm"},
    ):
        assert opens_with(model.fit_regularized(**options, **common).selected_terms, ["x1", "x2"])


def test_path(model):
    path = model.path(lambdas=[0.5, 0.1], standardize=False)
    assert isinstance(path, AJLPath)
    assert (len(path), path.lambdas.tolist()) == (2, [0.5, 0.1])
    assert (path.coef(i=1).index.names, list(path.coef(-1))) == (["column", "function"], OUTCOMES)
    assert isinstance(path.plot(), Figure)


def test_what_was_found(results):
    assert isinstance(results, AJLResults)
    assert (results.nobs, results.n_groups, results.converged, results.cov_type) == (720, 60, True, "CR2")
    assert results.aic == pytest.approx(2 * results.df_model - 2 * results.llf)
    assert results.aic < results.bic and np.isfinite(results.hbic)
    assert opens_with(results.selected_terms, ["x1", "x2"])
    assert opens_with(results.terms, ["selected", "shape", "n_params", "statistic", "pvalue", "pvalue_varying"])
    assert (results.terms.index.name, list(results.terms.index)) == ("term", ["Intercept", "x1", "x2", "x3"])
    columns = ["term", "column", "outcome", "time", "lower", "upper", "jump", "se", "pvalue"]
    assert opens_with(results.changepoints, columns)
    assert list(results.rsquared.index) == OUTCOMES
    assert opens_with(results.working_covariance, ["outcomes", "by_outcome", "by_visit"])
    assert results.working_covariance["outcomes"].loc[OUTCOMES, OUTCOMES].shape == (2, 2)
    assert {"lambda_g", "criterion", "weights", "grid"} <= set(results.tuning)
    assert isinstance(results.tuning["weights"], pd.Series) and isinstance(results.tuning["grid"], pd.DataFrame)


def test_coefficients(results):
    params = results.params
    assert (params.index.name, params.columns.name, list(params)) == ("coefficient", "outcome", OUTCOMES)
    for frame in (results.bse, results.dof, results.tvalues, results.pvalues):
        assert frame.index.equals(params.index) and frame.columns.equals(params.columns)
    stacked = pd.MultiIndex.from_product([OUTCOMES, params.index])
    limits, covariance = results.conf_int(alpha=0.1), results.cov_params()
    assert opens_with(limits, ["lower", "upper"])
    assert limits.index.equals(stacked) and covariance.index.equals(stacked) and covariance.columns.equals(stacked)


def test_one_outcome(results):
    own, name = results["y2"], results.params.index[0]
    assert isinstance(own, OutcomeResults)
    for part in ("params", "bse", "tvalues", "pvalues", "dof"):
        pd.testing.assert_series_equal(getattr(own, part), getattr(results, part)["y2"])
    assert (own.nobs, own.use_t, own.model.endog_names) == (720, True, "y2")
    assert own.model.exog_names == list(own.params.index)
    assert own.rsquared_adj < own.rsquared == results.rsquared["y2"]
    assert list(own.conf_int(alpha=0.1)) == [0, 1]
    assert own.cov_params().loc[name, name] == pytest.approx(own.bse[name] ** 2)
    first = np.eye(len(own.params))[:1]
    assert float(np.squeeze(own.t_test(r_matrix=first).tvalue)) == pytest.approx(own.tvalues[name])
    assert own.wald_test(r_matrix=first, scalar=True).fvalue == pytest.approx(own.tvalues[name] ** 2)
    assert own.wald_test(first, scalar=False).fvalue.shape == (1, 1)
    assert name in summary_col([results["y1"], own]).as_text()


def test_curves_and_rows(results, study):
    band = results.conf_band(term="x1", times=[0.25, 0.75], alpha=0.1, simultaneous=True)
    assert opens_with(band, BAND) and len(band) == 4
    contrast = results.contrast(columns={"x2": 1.0}, at=(0.6, 1.0), minus=0.2, alpha=0.1)
    assert opens_with(contrast, ["estimate", "se", "lower", "upper", "pvalue"]) and list(contrast.index) == OUTCOMES
    np.testing.assert_allclose(results.fittedvalues + results.resid, study.data[OUTCOMES])
    pd.testing.assert_frame_equal(results.predict(), results.fittedvalues)
    prediction = results.get_prediction(study.data[:5])
    assert isinstance(prediction, Prediction)
    assert prediction.predicted_mean.shape == prediction.se_mean.shape == (5, 2)
    statistics = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert opens_with(prediction.summary_frame(alpha=0.1), [(each, y) for each in statistics for y in OUTCOMES])


def test_bootstrap(results):
    resampled = results.bootstrap(n_boot=3, seed=1, n_jobs=1, progress=False)
    assert isinstance(resampled, Bootstrap)
    assert (resampled.n_boot, list(resampled.selection_frequency.index)) == (3, ["x1", "x2", "x3"])
    assert opens_with(resampled.changepoints, ["replicate", "term", "column", "outcome", "time", "jump"])
    assert opens_with(resampled.conf_band(term="x1", times=[0.5], alpha=0.2, simultaneous=True), BAND)


def test_presentation_and_storage(results, tmp_path):
    summary = results.summary()
    summary.add_extra_txt(["A remark."])
    assert all("x1" in text for text in (summary.as_text(), summary.as_html(), summary.as_latex()))
    assert summary.tables and "A remark." in str(summary)
    for figure in (results.plot(terms=["x1"], outcomes="y1"), results.plot_diagnostics()):
        assert isinstance(figure, Figure)
    results.save(path=tmp_path / "fit.ajl")
    for again in (load(path=tmp_path / "fit.ajl", context={}), pickle.loads(pickle.dumps(results))):
        pd.testing.assert_frame_equal(again.params, results.params)


def test_the_tuning_plot(model):
    assert isinstance(model.fit().plot_tuning(), Figure)


def test_errors_and_warnings(study):
    with pytest.raises(FormulaError):
        ajl("y1 ~ tv(x1", study.data, time="t", groups="id")
    gappy = study.data.assign(x1=study.data["x1"].mask(study.data.index == 0))
    with pytest.raises(DataError):
        ajl("y1 ~ tv(x1)", gappy, time="t", groups="id", missing="raise")
    with pytest.warns(DataWarning):
        ajl("y1 ~ tv(x1 + x2)", study.data.assign(x2=1.0), time="t", groups="id")
