"""One test for many coefficients and all outcomes, that holds its level with few clusters.

A Wald test inverts the sandwich, which fails once the coefficients near the clusters in number. Here the
coefficients are standardised by their model-based covariance instead. Their sum of squares is then a weighted
sum of chi-squares, whose mean and spread the sandwich estimates (Satterthwaite). For one coefficient and one
outcome this is the square of the t test.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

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
    n_clusters = len(influence)
    for k, (lines, term) in enumerate(sandwich.shrinkage):
        if len(lines := lines[:, rows][term != null_term] @ standardize[k].T):
            lines = linalg.qr(lines, mode="r", check_finite=False)[0][: lines.shape[1]]
            influence = np.vstack([influence, (lines[:, :, None] * sandwich.decorrelator[k]).reshape(len(lines), -1)])

    sizes = (influence**2).sum(axis=1)
    if not sizes.sum() > 0:
        return JointTest()
    influence, shares = influence / np.sqrt(sizes.sum()), sizes / sizes.sum()
    products = influence @ influence.T if len(influence) < influence.shape[1] else influence.T @ influence
    # Leaving out each cluster's product with itself removes the bias of both squared estimates.
    own = (shares[:n_clusters] ** 2).sum() if sandwich.is_robust else 0.0
    numerator = np.clip((1 - own) / max((products**2).sum() - own, 1e-300), 1, influence.shape[1])
    positions, tested = np.arange(len(coefficients))[rows], contrast[reference > 0]
    variances = dict(zip(sandwich.freedom, unit.diagonal(0, 1, 2), strict=True))
    each = {freedom: freedom.jointly(positions, tested, own) for freedom, own in variances.items()}
    dof = 1 / np.mean([1 / each[freedom] for freedom in sandwich.freedom])
    # The sandwich estimates the variance of each coefficient afresh, where the model scales them all by one estimate.
    denominator = float(numerator * dof if sandwich.is_robust else dof)
    statistic = float((estimate**2).sum() / sizes.sum())
    pvalue = float(special.fdtrc(numerator, denominator, statistic))
    return JointTest(statistic, pvalue, sizes.sum() / influence.shape[1], float(numerator), denominator)
