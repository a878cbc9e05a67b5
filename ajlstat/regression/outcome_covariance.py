"""The residual variance of each outcome, and the covariance between outcomes."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.linalg import correlations, pairwise_correlations, symmetric_power

# An exact fit leaves rounding noise, which must not be taken for signal.
_MIN_RELATIVE_VARIANCE = 1e-10
# Pairwise correlations that contradict each other are pulled well clear of singular, and not just up to it.
_MIN_PAIRWISE_EIGENVALUE = 0.01


def _products(values: Array) -> Array:
    return values.T @ values


def outcome_covariance(working: WorkingModel, whitened: Array) -> Array:
    """The K × K covariance of whitened residuals; with missing cells, each pair's over the rows that have both."""
    if working.study.is_complete:
        squares = (products := working.passes.sum(_products, whitened)).diagonal()[:, None]
    else:
        products, squares = working.passes.sum(
            lambda e, seen: (e.T @ e, (e**2).T @ seen), whitened, working.informative
        )
    correlation = pairwise_correlations(
        products, squares, 1e-9, 1e-9 if working.study.is_complete else _MIN_PAIRWISE_EIGENVALUE
    )
    deviation = deviations(working, whitened, 0)
    return correlation * deviation * deviation[:, None]


def deviations(working: WorkingModel, whitened: Array, n_fitted: float | Array) -> Array:
    """Each outcome's residual standard deviation."""
    variance = working.passes.sum(np.einsum, "nk,nk->k", whitened, whitened) / np.maximum(working.counts - n_fitted, 1)
    return np.sqrt(np.maximum(variance, _MIN_RELATIVE_VARIANCE * working.study.outcome_moments[1] ** 2))


def decorrelator(working: WorkingModel, whitened: Array, n_fitted: int | Array) -> Array:
    """The K × K matrix that takes outcomes' standardised scores to independent ones of unit variance.

    Scores correlate less than residuals do where outcomes are seen in different rows. Whitened residuals
    are 0 in missing cells, so their plain products carry that attenuation.
    """
    study, correlation = working.study, correlations(working.passes.sum(_products, whitened))
    np.fill_diagonal(correlation, 1.0)
    # With few rows an outcome, a sample correlation matrix is too near singular to invert as it is.
    pull = min(1.0, study.n_outcomes / max(study.n_rows - np.max(n_fitted), 1)) ** 2 + 1e-9
    correlation = (1 - pull) * correlation + pull * np.eye(len(correlation))
    return symmetric_power(correlation * study.repetition, -0.5) / deviations(working, whitened, n_fitted)[:, None]


def fits_exactly(study: Study, residuals: Array) -> Array:
    """For each outcome, whether its residuals are only rounding noise."""
    return np.square(study.passes.range(residuals)).max(axis=0) < _MIN_RELATIVE_VARIANCE * study.outcome_moments[1] ** 2
