"""The Kalman recursions against dense linear algebra."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import ajlstat
from ajlstat.covariance.structures import Ar1, Independence, Mixed
from ajlstat.design.working import WorkingModel
from tests.support import model_of, whitening_matrix

COVARIANCES = [
    Independence(),
    Mixed(subject=0.3, serial=0.5, noise=0.2, range=0.25),
    Ar1(subject=0.0, serial=1.0, noise=0.0, range=0.1),
]


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_recursions_equal_dense_algebra_with_weights_and_missing_cells(covariance):
    rng = np.random.default_rng(0)
    study = model_of(ajlstat.simulate("H7", n=6, p=1, T=7, K=2))._prepared.study
    weights = rng.uniform(0.5, 2, study.outcomes.shape) * study.observed
    working, values = WorkingModel(study, covariance, weights), rng.standard_normal((study.n_rows, 3))
    log_determinant = 0.0
    for seen, own, group in zip(study.observed.T, weights.T, working.groups, strict=True):
        subjects = [seen & (study.subject == i) for i in range(study.n_subjects)]
        blocks = block_diag(*(whitening_matrix(study.time[rows], covariance.shares(), own[rows]) for rows in subjects))
        dense = np.zeros((study.n_rows,) * 2)
        dense[np.ix_(seen, seen)] = blocks
        log_determinant -= 2 * np.log(blocks.diagonal()).sum()
        diagonal, later = group.whitener.precision_parts(values)
        np.testing.assert_allclose(group.whitener.forward(values.copy()), dense @ values, atol=1e-9)
        np.testing.assert_allclose(group.whitener.backward(values.copy()), dense.T @ values, atol=1e-9)
        np.testing.assert_allclose(diagonal, (dense.T @ dense).diagonal(), atol=1e-8)
        np.testing.assert_allclose(later, np.triu(dense.T @ dense, 1) @ values, atol=1e-8)
    assert working.log_determinant == pytest.approx(log_determinant)


def test_outcomes_share_a_group_only_if_their_weights_agree():
    study = model_of(ajlstat.simulate("S1", n=6, p=1, T=4, K=4))._prepared.study
    weights = np.ones(study.outcomes.shape)
    weights[5, [1, 3]] = 2.0
    assert WorkingModel(study).group_of.tolist() == [0, 0, 0, 0]
    assert WorkingModel(study, weights=weights).group_of.tolist() == [0, 1, 0, 1]


def test_the_estimated_correlation_is_the_simulated_one():
    study = ajlstat.simulate("H1", seed=1, n=300, p=2, rho_eps=0.0)
    found = model_of(study).fit().working_covariance
    assert found["subject"] == pytest.approx(1.5**2 / (1.5**2 + 1), abs=0.03)
    at_one_step = found["serial"] * np.exp(-1 / 29 / found["range"]) / (1 - found["subject"])
    assert at_one_step == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize(
    ("structure", "absent"),
    [("independence", ["subject", "serial"]), ("exchangeable", ["serial"]), ("ar1", ["subject", "noise"])],
)
def test_each_structure_has_only_its_own_parts(structure, absent):
    found = model_of(ajlstat.simulate("H1", n=30, p=2, K=2)).fit(cov_struct=structure).working_covariance
    assert found["structure"] == structure
    assert [part for part in ("subject", "serial", "noise") if found[part] == 0] == absent
