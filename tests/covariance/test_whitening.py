"""The whiteners against dense linear algebra, and the structures that are estimated."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import ajlstat
from ajlstat.covariance.components import Components
from ajlstat.covariance.unstructured import Unstructured
from ajlstat.design.working import WorkingModel
from tests.support import model_of, whitening_matrix

PARTS = {
    "independence": {"noise": 1.0},
    "mixed": {"level": 0.3, "serial": 0.5, "noise": 0.2, "range": 0.25},
    "ar1": {"serial": 1.0, "range": 0.1},
    "slopes": {"level": 0.5, "tilt": -0.7, "slope": 0.4, "noise": 0.5},
    "all": {"level": 0.3, "tilt": 0.5, "slope": 0.2, "serial": 0.5, "noise": 0.2, "growth": 0.4, "curvature": -0.3},
}


def components(name):
    return Components(name=name, free=tuple(PARTS[name]), lower=0.0, upper=1.0, **PARTS[name])


def stated_covariance(own, times):
    u = 2 * times - 1
    trend = own.level * np.outer(1 + own.tilt * u, 1 + own.tilt * u) + own.slope * np.outer(u, u)
    serial = own.serial * np.exp(-np.abs(np.subtract.outer(times, times)) / own.range)
    scale = np.exp(own.growth * u + own.curvature * u**2)
    return (trend + serial + own.noise * np.eye(len(u))) * np.outer(scale, scale)


def assert_whitens(study, covariance, matrix_at, tolerance=1e-8):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, study.outcomes.shape) * study.observed
    working = WorkingModel.independent(study, weights).under([covariance] * study.n_outcomes)
    values, log_determinant = rng.standard_normal((study.n_rows, 3)), 0.0
    for seen, own, group in zip(study.observed.T, weights.T, working.groups, strict=True):
        subjects = [seen & (study.subject == i) for i in range(study.n_subjects)]
        blocks = block_diag(*(whitening_matrix(matrix_at(study.time[rows]), own[rows]) for rows in subjects))
        dense = np.zeros((study.n_rows,) * 2)
        dense[np.ix_(seen, seen)] = blocks
        log_determinant -= 2 * np.log(dense.diagonal()[group.visits.informative]).sum()
        diagonal, later = group.whitener.precision_parts(values)
        np.testing.assert_allclose(group.whitener.forward(values.copy()), dense @ values, atol=tolerance)
        np.testing.assert_allclose(group.whitener.backward(values.copy()), dense.T @ values, atol=tolerance)
        np.testing.assert_allclose(diagonal, (dense.T @ dense).diagonal(), atol=tolerance)
        np.testing.assert_allclose(later, np.triu(dense.T @ dense, 1) @ values, atol=tolerance)
    assert working.log_determinant == pytest.approx(log_determinant, abs=tolerance)


@pytest.mark.parametrize("name", PARTS)
def test_recursions_equal_dense_algebra_with_weights_and_missing_cells(name):
    study = model_of(ajlstat.simulate("H7", n=6, p=1, T=7, K=2))._prepared.study
    assert_whitens(study, components(name), lambda times: stated_covariance(components(name), times))


def test_an_unstructured_covariance_whitens_each_schedule():
    simulated, rng = ajlstat.simulate("S1", n=9, p=1, T=5, K=2), np.random.default_rng(1)
    data = simulated.data.assign(y2=simulated.data["y2"].mask(rng.uniform(size=45) < 0.3))
    study = model_of(simulated, data=data)._prepared.study
    covariance = Unstructured.identity(study.distinct_times).at(rng.normal(0, 0.5, 15))

    def matrix_at(times):
        slots = np.searchsorted(study.distinct_times, times)
        return covariance.matrix[np.ix_(slots, slots)]

    assert_whitens(study, covariance, matrix_at)


def test_fixed_effects_are_the_limit_of_a_large_subject_variance():
    study = model_of(ajlstat.simulate("H7", n=6, p=1, T=7, K=2))._prepared.study
    covariance = replace(components("mixed"), level=0.0, slope=0.3)
    working = WorkingModel.independent(replace(study, fixed_effects=True)).under([covariance] * 2)
    limit = WorkingModel.independent(study).under([replace(covariance, level=1e9)] * 2)
    np.testing.assert_allclose(working.precision(study.outcomes), limit.precision(study.outcomes), atol=1e-5)


def test_outcomes_share_a_group_only_if_their_weights_agree():
    study = model_of(ajlstat.simulate("S1", n=6, p=1, T=4, K=4))._prepared.study
    weights = np.ones(study.outcomes.shape)
    weights[5, [1, 3]] = 2.0
    assert WorkingModel.independent(study).group_of.tolist() == [0, 0, 0, 0]
    assert WorkingModel.independent(study, weights).group_of.tolist() == [0, 1, 0, 1]


def test_the_estimated_correlation_is_the_simulated_one():
    study = ajlstat.simulate("H1", seed=1, n=300, p=2, rho_eps=0.0)
    found = model_of(study).fit().working_covariance["by_outcome"].iloc[0]
    assert found["subject"] == pytest.approx(1.5**2 / (1.5**2 + 1), abs=0.03)
    at_one_step = found["serial"] * np.exp(-1 / 29 / found["range"]) / (1 - found["subject"])
    assert at_one_step == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize(
    ("structure", "absent"),
    [("independence", ["subject", "serial"]), ("exchangeable", ["serial"]), ("ar1", ["subject", "noise"])],
)
def test_each_structure_has_only_its_own_parts(structure, absent):
    found = (
        model_of(ajlstat.simulate("H1", n=30, p=2, K=2))
        .fit(cov_struct=structure)
        .working_covariance["by_outcome"]
        .iloc[0]
    )
    assert found["structure"] == structure
    assert [part for part in ("subject", "serial", "noise") if found[part] == 0] == absent
