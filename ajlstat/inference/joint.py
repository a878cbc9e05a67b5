"""One test for many coefficients and all outcomes, that holds its level with few clusters.

A Wald test inverts the sandwich, which fails once the coefficients near the clusters in number. Here the
coefficients are standardised by their model-based covariance instead. Their sum of squares is then a weighted
sum of chi-squares, whose mean and spread the sandwich estimates (Satterthwaite). For one coefficient and one
outcome this is the square of the t test.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.inference.sandwich import Sandwich
from ajlstat.linalg import inverse_root, symmetric_power


class JointTest(NamedTuple):
    """An F statistic, its p-value, the ratio of the robust variance to the model's, and the F's degrees of freedom."""

    statistic: float = np.nan
    pvalue: float = np.nan
    design_effect: float = np.nan
    numerator: float = np.nan
    denominator: float = np.nan


def joint_test(
    sandwich: Sandwich,
    coefficients: Array,
    rows: slice | Array,
    contrast: Array | None = None,
    *,
    weights: Array | None = None,
    null_term: int | None = None,
) -> JointTest:
    """Test that ``contrast @ coefficients[rows]`` (or all of those rows) is 0 for every outcome.

    Contrasts that are already orthonormal may have ``weights`` in the sum of squares. The hypothesis says that the
    term at position ``null_term`` has no wiggles, so its own prior is then no source of error.
    """
    loadings = [loading[rows] for loading in sandwich.loadings]
    unit = np.array([loading @ loading.T for loading in loadings])
    contrast = np.eye(unit.shape[1]) if contrast is None else contrast
    reference = contrast**2 @ unit.mean(axis=0).diagonal()
    # Standardising in two steps makes the result the same for any coding of the same hypothesis.
    common = contrast
    if weights is None:
        common = inverse_root(contrast @ unit.mean(axis=0) @ contrast.T, reference)[0].T @ contrast
    if not len(common):
        return JointTest()
    standardize = symmetric_power(common @ unit @ common.T, -0.5) @ common
    if weights is not None:
        standardize *= np.sqrt(weights)[:, None]
    estimate = sandwich.decorrelator.T @ np.einsum("kab,bk->ka", standardize, coefficients[rows])
    influence = sandwich.influence[:, :, rows].swapaxes(0, 1) @ standardize.swapaxes(1, 2)
    influence = np.tensordot(influence, sandwich.decorrelator, (0, 0)).reshape(influence.shape[1], -1)
    sizes = (influence**2).sum(axis=1)
    shrinkage = [
        lines[:, rows][term != null_term] @ own.T
        for (lines, term), own in zip(sandwich.shrinkage, standardize, strict=True)
    ]
    total, squares = _moments(influence, np.array([lines.T @ lines for lines in shrinkage]), sandwich.decorrelator)
    if not total > 0:
        return JointTest()
    # Leaving out each cluster's product with itself removes the bias of both squared estimates.
    own = ((sizes / total) ** 2).sum() if sandwich.is_robust else 0.0
    numerator = np.clip((1 - own) / max(squares - own, 1e-300), 1, influence.shape[1])
    positions, tested = np.arange(len(coefficients))[rows], contrast[reference > 0]
    variances = dict(zip(sandwich.freedom, unit.diagonal(0, 1, 2), strict=True))
    each = {freedom: freedom.jointly(positions, tested, own) for freedom, own in variances.items()}
    dof = 1 / np.mean([1 / each[freedom] for freedom in sandwich.freedom])
    # The sandwich estimates the variance of each coefficient afresh, where the model scales them all by one estimate.
    denominator = float(numerator * dof if sandwich.is_robust else dof)
    statistic = float((estimate**2).sum() / total)
    pvalue = float(special.fdtrc(numerator, denominator, statistic))
    return JointTest(statistic, pvalue, total / influence.shape[1], float(numerator), denominator)


def _moments(influence: Array, shrinkage: Array, decorrelator: Array) -> tuple[float, float]:
    """The trace of the tested estimates' covariance, and the sum of its squared entries over that trace squared.

    The covariance is that of the clusters' ``influence``, plus each outcome's ``shrinkage`` once it is decorrelated.
    """
    overlap = decorrelator @ decorrelator.T
    total = float((influence**2).sum() + overlap.diagonal() @ np.trace(shrinkage, axis1=1, axis2=2))
    if not total > 0:
        return 0.0, 0.0
    influence, shrinkage = influence / np.sqrt(total), shrinkage / total
    products = influence @ influence.T if len(influence) < influence.shape[1] else influence.T @ influence
    squares = (products**2).sum()
    if shrinkage.any():
        by_outcome = (influence.reshape(len(influence), -1, len(overlap)) @ decorrelator.T).transpose(2, 0, 1)
        flat = shrinkage.reshape(len(overlap), -1)
        squares += 2 * np.vdot(by_outcome @ shrinkage, by_outcome) + ((flat @ flat.T) * overlap**2).sum()
    return total, float(squares)
