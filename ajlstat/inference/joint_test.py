"""One test for many coefficients and all outcomes, that holds its level with few clusters.

A Wald test inverts the sandwich, which fails once the coefficients near the clusters in number. Here the
coefficients are standardised by their model-based covariance instead. Their sum of squares is then a weighted
sum of chi-squares, whose mean and spread the sandwich estimates (Satterthwaite). For one coefficient and one
outcome this is the square of the t test.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.inference.sandwich import Sandwich
from ajlstat.inference.weighted_squares import as_f
from ajlstat.linalg import NEGLIGIBLE_SHARE, for_products, inverse_root, symmetric_power

_MAX_TWO_STEPS = 900
_ROUNDING = 1e-14  # of a model-based variance


class JointTest(NamedTuple):
    """An F statistic, its p-value, and the F's degrees of freedom.

    ``each`` (K × 4) has the same for each outcome alone.
    """

    statistic: float = np.nan
    pvalue: float = np.nan
    numerator: float = np.nan
    denominator: float = np.nan
    each: Array = np.full((1, 4), np.nan)


def joint_test(
    sandwich: Sandwich,
    coefficients: Array,
    rows: slice | Array,
    contrast: Array | None = None,
    *,
    null_term: int | None = None,
    unit: Array | None = None,
) -> JointTest:
    """Test that ``contrast @ coefficients[rows]`` (or all of those rows) is 0 for every outcome.

    The hypothesis says that the
    term at position ``null_term`` has no penalised part, so its prior is then no source of error. Tests of the same
    rows may share their `model_covariances` as ``unit``.
    """
    unit = model_covariances(sandwich, rows) if unit is None else unit
    contrast = np.eye(unit.shape[1]) if contrast is None else contrast
    reference = contrast**2 @ unit.mean(axis=0).diagonal()
    standardize = _standardizers(unit, contrast, reference)
    if not standardize.size:
        return JointTest()
    standardize = np.broadcast_to(standardize, (len(sandwich.loadings), *standardize.shape[1:]))
    varies = (for_products(contrast) @ unit.mean(axis=0) * contrast).sum(axis=1) > NEGLIGIBLE_SHARE * reference
    return standardised_test(sandwich, coefficients, rows, standardize, null_term=null_term, tested=contrast[varies])


def standardised_test(
    sandwich: Sandwich,
    coefficients: Array,
    rows: slice | Array,
    standardize: Array,
    *,
    null_term: int | None,
    tested: Array | None = None,
    weights: Array | None = None,
) -> JointTest:
    """The test of the sum of squares of ``standardize[k] @ coefficients[rows, k]``, which may have ``weights``.

    Its degrees of freedom are those of the contrasts that are ``tested``, and by default of the first of these.
    """
    if weights is not None:
        standardize = standardize * np.sqrt(weights)[:, None]
    estimates = np.einsum("kab,bk->ka", standardize, coefficients[rows])
    sources = np.concatenate([sandwich.influence[:, :, rows], sandwich.shocks[:, :, rows]])
    by_outcome = sources.swapaxes(0, 1) @ standardize.swapaxes(1, 2)
    vectors = [
        vectors[:, rows][term != null_term] @ standardizer.T
        for (vectors, term), standardizer in zip(sandwich.shrinkage, standardize, strict=True)
    ]
    shrinkage = np.array([root.T @ root for root in vectors])
    # Where an outcome's estimates are 0 with no error, their ratio would be that of rounding errors.
    sizes = (estimates**2).sum(axis=1) + np.einsum("kia,kia->k", by_outcome, by_outcome) + shrinkage.trace(0, 1, 2)
    is_zero = sizes < _ROUNDING * sandwich.deviations**2
    estimates[is_zero] = by_outcome[is_zero] = shrinkage[is_zero] = 0.0
    influence = np.tensordot(by_outcome, sandwich.decorrelator, (0, 0)).reshape(by_outcome.shape[1], -1)
    total, squares = _moments(influence, shrinkage, sandwich.decorrelator)
    if not total > 0:
        return JointTest()
    positions, tested = np.arange(len(coefficients))[rows], standardize[0, :1] if tested is None else tested
    variances = {
        method: (loading[rows] ** 2).sum(axis=1)
        for method, loading in zip(sandwich.dof_method, sandwich.loadings, strict=True)
    }
    by_method = {
        dof_method: dof_method.jointly(positions, tested, variance) for dof_method, variance in variances.items()
    }
    dofs = np.array([by_method[dof_method] for dof_method in sandwich.dof_method])
    statistic = float(((sandwich.decorrelator.T @ estimates) ** 2).sum() / total)
    numerator, denominator = _f_dof(influence / np.sqrt(total), squares, 1 / np.mean(1 / dofs), sandwich)
    each = _each_alone(estimates, by_outcome, shrinkage, dofs, sandwich)
    statistics, *dof = np.vstack([np.array([statistic, numerator, denominator]), each]).T
    statistics = statistics if weights is None else as_f(statistics, weights, *dof)
    tests = np.column_stack([statistics, special.fdtrc(*dof, statistics), *dof])
    statistic, pvalue, numerator, denominator = tests[0].tolist()
    return JointTest(statistic, pvalue, numerator, denominator, tests[1:])


def model_covariances(sandwich: Sandwich, rows: slice | Array) -> Array:
    """Of some coefficients at unit variance: for each outcome, or one for all if they are alike."""
    are_alike = all(loading is sandwich.loadings[0] for loading in sandwich.loadings)
    loadings = [loading[rows] for loading in sandwich.loadings[: 1 if are_alike else None]]
    return np.array([loading @ loading.T for loading in loadings])


def _standardizers(unit: Array, contrast: Array, reference: Array) -> Array:
    """For each model-based covariance in ``unit``, combinations of the contrasts that have the identity as theirs.

    Two steps, the first shared by the outcomes, make the test the same for any coding of one hypothesis. So many
    contrasts that this would take minutes are standardised in their order.
    """
    quick = for_products(contrast)
    covariances = np.array([quick @ covariance @ quick.T for covariance in unit])
    if len(unit) == 1 or len(contrast) > _MAX_TWO_STEPS:
        roots, nulls = zip(*(inverse_root(covariance, reference) for covariance in covariances), strict=True)
        if len(unit) == 1 or not any(null.size for null in nulls):
            return np.array([root.T @ quick for root in roots])
    common = inverse_root(covariances.mean(axis=0), reference)[0].T @ quick
    return symmetric_power(common @ unit @ common.T, -0.5) @ common


def _each_alone(estimates: Array, influence: Array, shrinkage: Array, dofs: Array, sandwich: Sandwich) -> Array:
    """Each outcome's own statistic and degrees of freedom. Outcomes run along the first axis."""
    covariances = influence.swapaxes(1, 2) @ influence + shrinkage
    totals = np.trace(covariances, axis1=1, axis2=2)
    totals = np.where(totals > 0, totals, np.nan)[:, None, None]
    statistics, squares = (estimates**2).sum(axis=1) / totals.ravel(), ((covariances / totals) ** 2).sum(axis=(1, 2))
    return np.column_stack([statistics, *_f_dof(influence / np.sqrt(totals), squares, dofs, sandwich)])


def _f_dof(influence: Array, squares: Array | float, dof: Array | float, sandwich: Sandwich) -> tuple[Array, Array]:
    """The F's two degrees of freedom, where the covariance has the trace 1 and its entries' ``squares`` this sum."""
    # Leaving out each cluster's product with itself removes the bias of both squared estimates. With so many clusters
    # that they are summed, that bias is slight, and makes the test more cautious.
    of_clusters = influence[..., : len(sandwich.influence), :]
    self_products = (
        ((of_clusters**2).sum(axis=-1) ** 2).sum(axis=-1) if sandwich.is_robust and not sandwich.is_summed else 0.0
    )
    numerator = np.clip((1 - self_products) / np.maximum(squares - self_products, 1e-300), 1, influence.shape[-1])
    if not sandwich.is_robust:
        return numerator, np.asarray(dof)
    # The sandwich estimates the variance of each coefficient afresh, where the model scales them all by one estimate.
    # But their weights against each other come from the same subjects, which makes the sum like one of t², not of χ².
    # To first order in 1 / subjects, its tail is that of an F with about twice as many in its denominator.
    return numerator, 1 / (1 / (numerator * dof) + (1 - 1 / numerator) / (2 * sandwich.n_subjects))


def _moments(influence: Array, shrinkage: Array, decorrelator: Array) -> tuple[float, float]:
    """The trace of the tested estimates' covariance, and the sum of its squared entries over that trace squared.

    The covariance is that of the clusters' ``influence``, plus the outcomes' ``shrinkage``. Other terms' effects are
    taken to correlate between outcomes as the errors do, so that each decorrelated outcome has its average.
    """
    n_outcomes, variances = len(decorrelator), (np.linalg.inv(decorrelator) ** 2).sum(axis=0)
    shrinkage = (shrinkage / variances[:, None, None]).mean(axis=0)
    total = float((influence**2).sum() + n_outcomes * np.trace(shrinkage))
    if not total > 0:
        return 0.0, 0.0
    influence, shrinkage = influence / np.sqrt(total), shrinkage / total
    products = influence @ influence.T if len(influence) < influence.shape[1] else influence.T @ influence
    squares = (products**2).sum()
    if shrinkage.any():
        flat = influence.reshape(len(influence), -1, n_outcomes).swapaxes(1, 2).reshape(-1, len(shrinkage))
        squares += 2 * np.vdot(flat.T @ flat, shrinkage) + n_outcomes * (shrinkage**2).sum()
    return total, float(squares)
