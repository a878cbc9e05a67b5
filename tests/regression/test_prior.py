"""Penalised fits against dense algebra."""

import numpy as np
import pytest
from scipy import integrate

import ajlstat
from ajlstat.basis.roughness_penalty import EVEN, PenaltyWeights, Stationary, penalised_functions
from ajlstat.basis.splines import Splines
from ajlstat.estimators.default.marginal import Marginal, Menu
from ajlstat.estimators.default.mixture import MixturePrior
from ajlstat.estimators.default.pool import Pool
from ajlstat.inference.sandwich import sandwich
from ajlstat.regression.fit import as_stated, fit_structure
from ajlstat.regression.frame import ModelFrame
from ajlstat.regression.structure import Penalised, Shape
from tests.support import model_of

SPLINES = Splines.checked(np.geomspace(1, 50, 20), None, 3, "quantile")


def roughness(basis, penalty_weights):
    times = np.linspace(basis.lower, basis.upper, 200_001)
    span, curvature = basis.upper - basis.lower, basis.derivative(times, 2)
    weights = penalty_weights((times - basis.lower) / span) * span**3
    return np.array([integrate.trapezoid(curvature * (weights * one)[:, None], times, axis=0) for one in curvature.T])


@pytest.mark.parametrize("penalty_weights", [w for w in SPLINES.curvature_priors if isinstance(w, PenaltyWeights)])
def test_penalised_functions_have_unit_roughness(penalty_weights):
    basis = SPLINES.nested[2]
    functions = penalised_functions(basis, penalty_weights)
    np.testing.assert_allclose(
        functions.T @ roughness(basis, penalty_weights) @ functions, np.eye(basis.size - 2), atol=5e-3
    )


def test_stationary_functions_have_the_kernels_covariance_apart_from_a_line():
    basis, times = Splines.checked(np.linspace(0, 2, 60), None, 3, "quantile").nested[-2], np.linspace(0, 2, 41)
    second_differences = np.diff(np.eye(41), 2, axis=0)
    values = second_differences @ basis(times) @ penalised_functions(basis, Stationary(0.2))
    expected = second_differences @ np.exp(-((times - times[:, None]) ** 2) / (2 * 0.4**2)) @ second_differences.T
    np.testing.assert_allclose(values @ values.T, expected, atol=0.01 * expected.max())


def test_each_outcomes_penalised_fit_has_the_sandwich_plus_its_prior():
    simulated = ajlstat.simulate("G4", n=30, p=1)
    study = model_of(simulated, "y1 + y2 ~ 1")._prepared.study
    splines = Splines.checked(study.distinct_times, None, 3, "quantile")
    basis, variances = splines.nested[2], (5.0, 0.2)
    shape = Shape(
        basis, splines.line, (Penalised(basis, penalised_functions(basis, EVEN), np.outer(variances, [1] * 5)),)
    )
    frame = ModelFrame.of(study, splines)
    regression = as_stated(frame, fit_structure(frame, {0: shape}))
    design, found = basis(study.time), sandwich(regression, "CR0").covariance.matrix
    for k, variance in enumerate(variances):
        penalty = roughness(basis, EVEN) / variance
        inverse = np.linalg.inv(design.T @ design + penalty)
        coefficients = inverse @ design.T @ study.outcomes[:, k]
        residuals = study.outcomes[:, k] - design @ coefficients
        scores = np.add.reduceat(design * residuals[:, None], study.starts[:-1])
        scale = residuals @ residuals / (len(design) - np.trace(inverse @ design.T @ design))
        rows = slice(k * basis.size, (k + 1) * basis.size)
        np.testing.assert_allclose(regression.curves.coefficients[:, k], coefficients, atol=1e-5)
        np.testing.assert_allclose(
            found[rows, rows], inverse @ (scores.T @ scores + scale * penalty) @ inverse, atol=1e-6
        )


@pytest.mark.parametrize("n_columns", [1, 2])
def test_the_marginal_likelihood_with_breaks_is_that_of_dense_algebra(n_columns):
    rng, functions = np.random.default_rng(0), np.eye(10)
    features, scores = rng.standard_normal((25, n_columns, 10)), 2 * rng.standard_normal((25, 2))
    pool = Pool(np.arange(2), features, scores, np.eye(10))
    menu = Menu(free=functions[:, :1], line=functions[:, 1:2], penalised=[functions[:, 2:7]], breaks=functions[:, 7:])
    marginal = Marginal.of([pool], menu, MixturePrior()).take(2, 0)
    fixed, curved, breaks = (features[:, :, part].reshape(25, -1) for part in ([0, 1], slice(2, 7), [7, 9]))
    for smoother in (2, 1 + marginal.rho.size):
        covariance = np.eye(25) + marginal.rho[0, smoother - 2] * curved @ curved.T
        root = np.linalg.inv(np.linalg.cholesky(covariance))
        squares = np.linalg.lstsq(root @ np.hstack([fixed, breaks]), root @ scores, rcond=None)[1]
        restricted = np.linalg.slogdet(fixed.T @ root.T @ root @ fixed)[1] - np.linalg.slogdet(fixed.T @ fixed)[1]
        np.testing.assert_allclose(marginal.squares[smoother], squares)
        np.testing.assert_allclose(marginal.log_determinants[smoother], np.linalg.slogdet(covariance)[1] + restricted)
