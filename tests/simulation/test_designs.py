import numpy as np
import pandas as pd
import pytest

import ajlstat
from ajlstat.simulation.designs import SCENARIOS
from vignettes.support.metrics import ISE_GRID, curve_metrics, selection_metrics


def errors_of(study, data):
    """Subjects × visits × outcomes, less the true means."""
    curves = study.true_curves(np.unique(data["t"])).pivot(index=["outcome", "time"], columns="term", values="value")
    data = data.assign(Intercept=1.0)
    outcomes = curves.index.unique("outcome")
    errors = [
        data[y] - (curves.loc[y].loc[data["t"]].to_numpy() * data[curves.columns].to_numpy()).sum(axis=1)
        for y in outcomes
    ]
    return np.column_stack(errors).reshape(data["id"].nunique(), -1, len(outcomes))


@pytest.mark.parametrize(("scenario", "over_time", "between"), [("S1", 0.3, 0.5), ("S6", 0.6, 0.8)])
def test_errors_have_the_papers_covariance(scenario, over_time, between):
    study = ajlstat.simulate(scenario, p=10)
    errors = errors_of(study, study.draw(600))
    assert errors.var() == pytest.approx(1, abs=0.04)
    assert (errors[:, 1:] * errors[:, :-1]).mean() == pytest.approx(over_time, abs=0.04)
    assert (errors[:, :, 1:] * errors[:, :, :-1]).mean() == pytest.approx(between, abs=0.04)


def test_outliers_spoil_the_study_but_not_fresh_subjects():
    study = ajlstat.simulate("S8", p=10)
    assert (np.abs(errors_of(study, study.data)) > 6).mean() == pytest.approx(0.05, abs=0.01)
    assert np.abs(errors_of(study, study.draw(100))).max() < 6


def test_dropout_follows_the_first_outcome():
    subjects = (
        ajlstat.simulate("H8", n=1000, p=1).data.groupby("id").agg(left=("t", lambda t: t.max() < 1), y=("y1", "mean"))
    )
    assert subjects["left"].mean() == pytest.approx(0.4, abs=0.05)
    assert subjects.groupby("left")["y"].mean().diff().iloc[1] > 0.5


def test_h7_has_changing_covariates_and_missing_cells():
    data = ajlstat.simulate("H7", p=2).data
    assert data.filter(like="y").isna().to_numpy().mean() == pytest.approx(0.2, abs=0.02)
    assert (data.groupby("id")["x1"].nunique() == 10).all()


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_seed_fixes_the_study(scenario):
    first, again, other = (ajlstat.simulate(scenario, seed=seed, n=10).data for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_metrics_of_known_answers():
    study = ajlstat.simulate(p=20)
    found = selection_metrics(["x1", "x2", "x3", "x20"], study)
    assert found == pytest.approx(
        {"TP": 3, "FP": 1, "recall": 0.3, "precision": 0.75, "specificity": 0.9, "F1": 6 / 14}
    )
    off = study.true_curves(ISE_GRID).assign(
        estimate=lambda frame: frame["value"] + 2 * frame["term"].isin(["Intercept", "x1"])
    )
    assert curve_metrics(off, study) == pytest.approx({"ISE_alpha": 4, "ISE_beta": 4 / 20})


def test_mistakes_are_named():
    with pytest.raises(ajlstat.FormulaError, match="Did you mean 'S1'"):
        ajlstat.simulate("s1")
    with pytest.raises(ajlstat.FormulaError, match="Did you mean 'rho_x'"):
        ajlstat.simulate(rhox=0.2)
