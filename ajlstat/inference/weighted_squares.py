"""The tail of a weighted sum of squares over its estimated mean.

An F with the same variance has too light a tail if the weights differ: where it gives 1e-4, the truth can be 1e-3. The
saddlepoint approximation (Kuonen 1999) holds far into the tail.
"""

import numpy as np
from scipy import special

from ajlstat.arrays import Array

# The saddlepoint is lost in rounding outside these p-values, and for a statistic this close to 1. The correction is
# then that of the nearest statistic for which it is not, and beyond the smallest p-value it fades to none.
_PVALUES, _NEAR_ONE = (0.99, 1e-12), 1e-3
_NEWTON_STEPS = 8


def as_f(statistic: Array, weights: Array, numerator: Array, denominator: Array) -> Array:
    """The F statistics, on these degrees of freedom, with the p-values of these sums of squares of mean 1."""
    if np.ptp(weights) == 0:
        return statistic
    at = np.clip(statistic, *(_f_quantile(pvalue, numerator, denominator) for pvalue in _PVALUES))
    at = np.where(np.abs(at - 1) < _NEAR_ONE, 1 + _NEAR_ONE, at)
    pvalue = _tail(at, weights / weights.sum(), numerator, denominator)
    correction = _f_quantile(pvalue, numerator, denominator) / at - 1
    return np.asarray(statistic * (1 + correction * (at / np.maximum(statistic, at)) ** 2))


def _f_quantile(pvalue: Array | float, numerator: Array, denominator: Array) -> Array:
    share = np.maximum(special.betaincinv(denominator / 2, numerator / 2, pvalue), 1e-100)
    return np.asarray(denominator * (1 - share) / (numerator * share))


def _tail(statistic: Array, shares: Array, numerator: Array, denominator: Array) -> Array:
    """P(Σ share χ²_h / h > statistic χ²_ν / ν), where h gives the sum the variance of the F's numerator."""
    dof = numerator * (shares @ shares)
    scales = shares / dof[:, None]
    # The equation for the saddlepoint s is concave in this form, so Newton's steps fall to it from its upper bound.
    s = (1 - 1e-6) / (2 * scales.max(axis=1))
    for _ in range(_NEWTON_STEPS):
        tilts = 1 / (1 - 2 * s[:, None] * scales)
        mean, variance = tilts @ shares, 2 * (scales * tilts**2) @ shares
        s = s + (1 / mean - 2 * s / denominator - 1 / statistic) / (variance / mean**2 + 2 / denominator)
    tilts = 1 / (1 - 2 * s[:, None] * scales)
    mean, variance = tilts @ shares, 2 * (scales * tilts**2) @ shares
    root = np.sign(s) * np.sqrt(denominator * np.log(statistic / mean) - dof * np.log(tilts).sum(axis=1))
    wald = s * np.sqrt(variance + 2 * mean**2 / denominator)
    return np.asarray(special.ndtr(-root - np.log(wald / root) / root))
