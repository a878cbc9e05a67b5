"""Small studies and independent answers that several test files share."""

import numpy as np
from scipy.interpolate import BSpline

import ajlstat


def model_of(study, formula=None, data=None, **options):
    data = study.data if data is None else data
    return ajlstat.ajl(formula or study.formula, data, time="t", groups="id", **options)


def uniform_splines(times, size, degree=3):
    low, high = times.min(), times.max()
    knots = np.r_[[low] * degree, np.linspace(low, high, size - degree + 1), [high] * degree]
    return BSpline.design_matrix(times, knots, degree).toarray()


def spline_design(data, columns, size):
    """The N × pM design that the package never builds, the intercept's block first."""
    basis = uniform_splines(data["t"].to_numpy(), size)
    return np.hstack([basis, *(data[[column]].to_numpy() * basis for column in columns)])


def whitening_matrix(times, covariance, weights=None):
    """W with W'W the inverse of one subject's working correlation, by dense algebra."""
    lags = np.abs(np.subtract.outer(times, times))
    serial = covariance["serial"] * np.exp(-lags / covariance["range"]) if covariance["serial"] else 0 * lags
    root = np.linalg.inv(np.linalg.cholesky(covariance["subject"] + serial + covariance["noise"] * np.eye(len(times))))
    return root if weights is None else root * np.sqrt(weights)
