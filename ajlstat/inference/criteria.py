"""The outcomes' covariance, the likelihood and the information criteria."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import n_parameters
from ajlstat.design.products import Design
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.linalg import correlations, symmetric_power
from ajlstat.partitions.array import summed
from ajlstat.partitions.summaries import inner

# An exact fit leaves rounding noise, which must not be taken for signal.
_MIN_RELATIVE_VARIANCE = 1e-10
# Parts that were rounded leave their sum this part of one's variance at most.
_MIN_SUM_VARIANCE = 1e-7
# Pairwise correlations that contradict each other are pulled well clear of singular, and not just up to it.
_MIN_PAIRWISE_EIGENVALUE = 0.01


def outcome_covariance(working: WorkingModel, whitened: Array) -> Array:
    """The K × K covariance of whitened residuals; with missing cells, each pair's over the rows that have both."""
    if working.study.is_complete:
        squares = (products := inner(whitened, whitened)).diagonal()[:, None]
    else:
        products, squares = summed(lambda own, seen: (own.T @ own, (own**2).T @ seen), whitened, working.informative)
    correlation = products / np.maximum(np.sqrt(squares * squares.T), 1e-300)
    np.fill_diagonal(correlation, 1.0)
    # Pairwise estimates need not fit together; pull them towards independence until they do.
    lowest = np.linalg.eigvalsh(correlation)[0]
    floor = 1e-9 if working.study.is_complete or lowest > 0 else _MIN_PAIRWISE_EIGENVALUE
    if lowest < floor:
        pull = (floor - lowest) / (1 - lowest)
        correlation = (1 - pull) * correlation + pull * np.eye(len(correlation))
    deviation = deviations(working, whitened, 0)
    return correlation * deviation * deviation[:, None]


def deviations(working: WorkingModel, whitened: Array, n_fitted: float | Array) -> Array:
    """Each outcome's residual standard deviation."""
    variance = summed(np.einsum, "nk,nk->k", whitened, whitened) / np.maximum(working.counts - n_fitted, 1)
    return np.sqrt(np.maximum(variance, _MIN_RELATIVE_VARIANCE * working.study.outcome_moments[1] ** 2))


def decorrelator(working: WorkingModel, whitened: Array, n_fitted: int | Array) -> Array:
    """The K × K matrix that takes outcomes' standardised scores to independent ones of unit variance.

    Scores correlate less than residuals do where outcomes are seen in different rows. Whitened residuals
    are 0 in missing cells, so their plain products carry that attenuation.
    """
    study, correlation = working.study, correlations(inner(whitened, whitened))
    np.fill_diagonal(correlation, 1.0)
    # With few rows an outcome, a sample correlation matrix is too near singular to invert as it is.
    pull = min(1.0, study.n_outcomes / max(study.n_rows - np.max(n_fitted), 1)) ** 2 + 1e-9
    correlation = (1 - pull) * correlation + pull * np.eye(len(correlation))
    return symmetric_power(correlation * study.repetition, -0.5) / deviations(working, whitened, n_fitted)[:, None]


def log_likelihood(working: WorkingModel, whitened: Array) -> float:
    """Gaussian, under the working covariance and the whitened residuals' own outcome covariance."""
    deviance = summed(_deviance_between_outcomes, whitened, working.informative, outcome_covariance(working, whitened))
    return float(-(deviance + working.log_determinant + np.log(2 * np.pi) * working.counts.sum()) / 2)


def have_a_fixed_sum(study: Study) -> bool:
    """Whether a combination of the outcomes is constant, as in a composition. They then have no joint density."""
    if study.n_outcomes < 3 or (is_complete := study.observed.all(axis=1)).sum() <= 2 * study.n_outcomes:
        return False
    centred = study.outcomes[is_complete] - study.outcomes[is_complete].mean(axis=0)
    return bool(np.linalg.eigvalsh(correlations(inner(centred, centred)))[0] < _MIN_SUM_VARIANCE)


def _deviance_between_outcomes(whitened: Array, informative: Array, covariance: Array) -> float:
    deviance = 0.0
    for rows in _equal_rows(informative):
        seen = informative[rows[0]]
        factor = np.linalg.cholesky(covariance[seen][:, seen])
        values = whitened[np.ix_(rows, seen)] @ np.linalg.inv(factor).T
        deviance += 2 * len(rows) * np.log(factor.diagonal()).sum() + np.vdot(values, values)
    return deviance


def _equal_rows(marks: Array) -> list[Array]:
    """The rows of a boolean matrix, in sets that are equal."""
    keys = np.packbits(marks, axis=1).T
    order = np.lexsort(keys)
    return np.split(order, np.flatnonzero((keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)) + 1)


def fits_exactly(study: Study, residuals: Array) -> Array:
    """For each outcome, whether its residuals are only rounding noise."""
    return np.nanmax(residuals**2, axis=0) < _MIN_RELATIVE_VARIANCE * study.outcome_moments[1] ** 2


def n_covariance_parameters(design: Design) -> int:
    n_outcomes = design.study.n_outcomes
    return n_outcomes * (n_outcomes + 1) // 2 + sum(map(n_parameters, set(design.working.covariances)))


def n_candidates(study: Study, basis_size: int) -> int:
    """P in HBIC: candidate columns × M × K."""
    return max(study.n_columns - 1, 1) * basis_size * study.n_outcomes


def hbic(llf: float, df: float, n_rows: int, candidates: int) -> float:
    """−2·llf + df · log(log N) · log(P)."""
    return float(-2 * llf + df * np.log(np.log(max(n_rows, 3))) * np.log(candidates))
