import numpy as np
import pytest

import ajlstat
from tests.support import model_of


@pytest.fixture(scope="module")
def results():
    return model_of(ajlstat.simulate(n=80, p=4, s=2, K=2, T=12), "y1 + y2 ~ tv(x1 + x2 + x3) + x4").fit()


def test_the_bootstrap_agrees_with_the_truth_and_the_sandwich(results):
    found = results.bootstrap(40)
    assert found.selection_frequency[["x1", "x2", "x4"]].tolist() == [1, 1, 1]
    assert found.selection_frequency["x3"] < 0.6
    breaks = found.changepoints.query("term == 'x2'")
    assert breaks["replicate"].nunique() == 40 and breaks["time"].median() == pytest.approx(0.5)
    band, whole = found.conf_band("x4", [0.5]), found.conf_band("x1", simultaneous=True)
    np.testing.assert_allclose(band["se"], results.bse.loc["x4"], rtol=0.35)
    pointwise = found.conf_band("x1")
    assert 1.2 < (whole["upper"] - whole["lower"]).mean() / (pointwise["upper"] - pointwise["lower"]).mean() < 2
    assert list(band.columns) == list(results.conf_band().columns)


def test_the_papers_estimator_is_resampled_too():
    results = model_of(ajlstat.simulate(n=40, p=3, s=2, K=2, T=8)).fit_regularized(0.12, 0.01, adaptive=False)
    assert results.bootstrap(5).selection_frequency.to_dict() == {"x1": 1, "x2": 1, "x3": 0}


def test_progress_is_shown_on_request_only(results, capsys):
    results.bootstrap(2)
    assert capsys.readouterr().err == ""
    results.bootstrap(2, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


def test_too_few_subjects_are_refused():
    with pytest.raises(ajlstat.DataError, match="at least 6"):
        model_of(ajlstat.simulate(n=3, p=0, K=1), "y1 ~ 1").fit().bootstrap()


def test_repeated_subjects_do_not_make_noise_look_real():
    study = ajlstat.simulate("H1", n=100, p=300, s=2, K=3, T=12, signal=1.0)
    frequency = model_of(study).fit().bootstrap(10).selection_frequency
    assert (frequency[study.true_terms] == 1).all()
    assert frequency.drop(study.true_terms).sum() < 1
