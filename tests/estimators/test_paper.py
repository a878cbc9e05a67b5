import numpy as np
import pandas as pd
import pytest

import ajlstat
from tests.support import model_of
from vignettes.support.metrics import paper_metrics

SMALL = {"n": 40, "p": 8, "s": 4, "T": 12, "K": 2}


def test_the_tuned_fit_finds_the_terms_and_predicts_as_well_as_the_paper():
    study = ajlstat.simulate("S1", seed=11)
    metrics = paper_metrics(model_of(study).fit_regularized(), study)
    assert metrics["TP"] == 10
    assert metrics["PE"] <= 2.395


@pytest.mark.parametrize("tuning", ["cv", "hbic"])
def test_the_reported_lambdas_reproduce_the_tuned_fit(tuning):
    model = model_of(ajlstat.simulate(**SMALL), df=7)
    tuned = model.fit_regularized(lambda_beta=None, tuning=tuning)
    again = model.fit_regularized(
        *(tuned.tuning[name] for name in ("lambda_g", "lambda_alpha", "lambda_beta")), tuning=tuning
    )
    pd.testing.assert_frame_equal(tuned.params, again.params, atol=1e-6)
    grid = tuned.tuning["grid"]
    assert grid["stage"].value_counts().to_dict() == {"screening": 144, "pilot": 24, "refinement": 12}
    assert 0 in grid.query("stage == 'refinement'")["lambda_beta"].to_numpy()


def test_hbic_on_the_grid_is_that_of_the_fit():
    results = model_of(ajlstat.simulate(**SMALL), df=7).fit_regularized(lambda_alpha=0, adaptive=False, tuning="hbic")
    assert results.tuning["grid"]["criterion"].min() == pytest.approx(results.hbic, rel=1e-5)


def test_adaptive_weights_come_from_the_pilot():
    study = ajlstat.simulate(**SMALL)
    model = model_of(study, df=7)
    results = model.fit_regularized(standardize=False, gamma=2)
    grid = results.tuning["grid"].query("stage == 'pilot'")
    best = grid.loc[grid["criterion"].idxmin()]
    pilot = model.fit_regularized(best["lambda_g"], best["lambda_alpha"], adaptive=False, standardize=False).params
    norms = np.sqrt((pilot**2).sum(axis=1).groupby(pilot.index.str.split("[").str[0]).sum())
    expected = 1 / (norms.reindex(results.tuning["weights"].index, fill_value=0) ** 2 + 1 / len(study.data))
    np.testing.assert_allclose(results.tuning["weights"], expected, rtol=1e-4)


def test_refinement_fuses_the_selected_terms_with_no_group_penalty():
    study = ajlstat.simulate(**SMALL)
    refined = model_of(study, df=7).fit_regularized(0.06, 0.002, 0.004, adaptive=False)
    assert 0 < len(refined.selected_terms) < 8
    formula = f"y1 + y2 ~ tv({' + '.join(refined.selected_terms)})"
    direct = model_of(study, formula, df=7).fit_regularized(0, 0.002, 0.004, adaptive=False, two_stage=False)
    pd.testing.assert_frame_equal(refined.params, direct.params, atol=1e-5)


def test_changepoints_are_the_differences_that_fusion_leaves():
    results = model_of(ajlstat.simulate(**SMALL), df=7, knots="uniform").fit_regularized(0.05, 0.01, adaptive=False)
    differences = results.params.filter(like="Intercept", axis=0).diff().iloc[1:]
    centers = np.array([0, 1 / 12, 1 / 4, 1 / 2, 3 / 4, 11 / 12, 1])
    expected = differences.set_axis((centers[1:] + centers[:-1]) / 2).stack().loc[lambda jumps: jumps != 0]
    found = results.changepoints
    assert 0 < len(found) < differences.size
    np.testing.assert_allclose(found[["time", "jump"]], np.column_stack([expected.index.get_level_values(0), expected]))
    assert found[["lower", "upper", "pvalue"]].isna().all().all()
    assert (found["se"] > 0).all()


def test_standardizing_equals_scaling_by_hand():
    study = ajlstat.simulate(**SMALL)
    data = study.data.assign(x1=5 * study.data["x1"] + 3, y1=100 * study.data["y1"])
    deviations = data.drop(columns=["id", "t"]).std(ddof=0)
    ours = model_of(study, data=data).fit_regularized(0.03, 0.002, adaptive=False)
    scaled = data.assign(**(data[deviations.index] / deviations))
    by_hand = model_of(study, data=scaled).fit_regularized(0.03, 0.002, adaptive=False, standardize=False)
    np.testing.assert_allclose(ours.fittedvalues, by_hand.fittedvalues * deviations[["y1", "y2"]], rtol=1e-5, atol=1e-5)


def test_weights_equal_repeated_rows():
    study = ajlstat.simulate(**SMALL)
    data = study.data.assign(w=np.random.default_rng(0).integers(1, 4, len(study.data)))
    weighted = model_of(study, data=data, weights="w").fit_regularized(0.03, 0.002, adaptive=False)
    repeated = model_of(study, data=data.loc[data.index.repeat(data["w"])].drop(columns="w"))
    pd.testing.assert_frame_equal(
        weighted.params, repeated.fit_regularized(0.03, 0.002, adaptive=False).params, atol=1e-6
    )


def test_a_flat_intercept_stays_flat():
    study = ajlstat.simulate(**SMALL)
    data = study.data.assign(x1=study.data["x1"] + 2)
    results = model_of(study, "y1 ~ tv(1, shape='constant') + tv(x1)", data, df=5).fit_regularized(0, 0)
    assert results.terms.loc["Intercept", "shape"] == "constant"
    np.testing.assert_allclose(results.predict(data), results.fittedvalues)


@pytest.mark.parametrize("option", ["df=5", "breaks=[0.5]", "shape='step'", "shape='linear'", "shape='visits'"])
def test_options_outside_the_objective_are_refused_by_name(option):
    model = model_of(ajlstat.simulate(**SMALL), f"y1 ~ tv(x1, {option})")
    with pytest.raises(ajlstat.FormulaError, match=f"'x1' has {option.split('=')[0]}="):
        model.fit_regularized(0.1, 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"lambda_g": -1}, "lambda_g"), ({"tuning": "hbc"}, "Did you mean 'hbic'"), ({"cov_type": "cr2"}, "'CR2'")],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ajlstat.FormulaError, match=message):
        model_of(ajlstat.simulate(**SMALL)).fit_regularized(**options)


def test_a_gram_matrix_past_the_limit_is_refused_before_it_is_made():
    model = model_of(ajlstat.simulate(n=10, p=3000, T=5, K=1, irregular=True))
    with pytest.raises(ajlstat.DataError, match="Gram matrix"):
        model.fit_regularized(0, 0)
