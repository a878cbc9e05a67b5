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


def test_refits_that_do_not_converge_are_counted(results, monkeypatch):
    monkeypatch.setattr("ajlstat.estimators.default.search.Search._iterate", lambda *_, **__: False)
    with pytest.warns(ajlstat.ConvergenceWarning, match="3 refits of 3 did not converge"):
        results.bootstrap(3)


@pytest.mark.parametrize(
    ("lone", "without_band"), [("c", {"site[T.c]"}), ("A", {"Intercept", "site[T.a]", "site[T.b]"})]
)
@pytest.mark.parametrize("method", ["fit", "fit_regularized"])
def test_a_level_that_one_subject_holds_has_no_band(lone, without_band, method):
    study = ajlstat.simulate(n=30, p=1, K=1, T=4)
    data = study.data.assign(site=np.where(study.data["id"] == 1, lone, np.array(["a", "b"])[study.data["id"] % 2]))
    with pytest.warns(ajlstat.DataWarning, match="one subject only"):
        model = model_of(study, "y1 ~ tv(1, shape='constant') + x1 + site", data)
    results = model.fit() if method == "fit" else model.fit_regularized(0, 0, adaptive=False)
    with pytest.warns(ajlstat.DataWarning, match="no band for .* so few subjects") as caught:
        found = results.bootstrap(15)
    assert (found.n_boot, len(caught)) == (15, 1)
    band = found.conf_band(times=[0.5]).set_index("column")
    assert set(band.index[band["se"].isna()]) == without_band
