"""The Kalman recursions against dense linear algebra."""

from dataclasses import asdict

import numpy as np
import pytest
from scipy.linalg import block_diag

import ajlstat
from ajlstat.design.covariance import Correlation, Whitener
from tests.support import model_of, whitening_matrix

CORRELATIONS = [Correlation(), Correlation("mixed", 0.3, 0.5, 0.2, 0.25), Correlation("ar1", 0.0, 1.0, 0.0, 0.1)]


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_recursions_equal_dense_algebra_with_weights_and_missing_cells(correlation):
    rng = np.random.default_rng(0)
    simulated = ajlstat.simulate("H7", n=6, p=1, T=7, K=2)
    data = simulated.data.assign(w=rng.uniform(0.5, 2, 42))
    study = model_of(simulated, data=data, weights="w")._prepared.study
    whitener, values = Whitener(study, correlation), rng.standard_normal((study.n_rows, 3))
    shares, log_determinant = asdict(correlation) | {"range": correlation.reach}, 0.0
    for pattern, seen in enumerate(study.pattern_rows):
        subjects = [seen & (study.subject == i) for i in range(study.n_subjects)]
        blocks = block_diag(*(whitening_matrix(study.time[rows], shares, study.weights[rows]) for rows in subjects))
        dense = np.zeros((study.n_rows,) * 2)
        dense[np.ix_(seen, seen)] = blocks
        log_determinant -= 2 * np.log(blocks.diagonal()).sum()
        diagonal, later = whitener.precision_parts(values, pattern)
        np.testing.assert_allclose(whitener.forward(values.copy(), pattern), dense @ values, atol=1e-9)
        np.testing.assert_allclose(whitener.backward(values.copy(), pattern), dense.T @ values, atol=1e-9)
        np.testing.assert_allclose(diagonal, (dense.T @ dense).diagonal(), atol=1e-8)
        np.testing.assert_allclose(later, np.triu(dense.T @ dense, 1) @ values, atol=1e-8)
    assert whitener.log_determinant == pytest.approx(log_determinant)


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
