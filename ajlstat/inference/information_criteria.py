"""The likelihood and the information criteria."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import n_parameters
from ajlstat.design.products import Design
from ajlstat.design.study import Study, complete_correlations
from ajlstat.design.working import WorkingModel
from ajlstat.regression.outcome_covariance import outcome_covariance

# Parts that were rounded leave their sum this part of one's variance at most.
_MIN_SUM_VARIANCE = 1e-7


def log_likelihood(working: WorkingModel, whitened: Array) -> float:
    """Gaussian, under the working covariance and the whitened residuals' own outcome covariance."""
    covariance = outcome_covariance(working, whitened)
    deviance = working.passes.sum(_deviance_between_outcomes, whitened, working.informative, covariance)
    return float(-(deviance + working.log_determinant + np.log(2 * np.pi) * working.counts.sum()) / 2)


def have_a_fixed_sum(study: Study) -> bool:
    """Whether a combination of the outcomes is constant, as in a composition. They then have no joint density."""
    if study.n_outcomes < 3:
        return False
    found = complete_correlations(study.outcomes, study.passes, 2 * study.n_outcomes + 1)
    return found is not None and bool(np.linalg.eigvalsh(found)[0] < _MIN_SUM_VARIANCE)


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


def n_covariance_parameters(design: Design) -> int:
    n_outcomes = design.study.n_outcomes
    return n_outcomes * (n_outcomes + 1) // 2 + sum(map(n_parameters, set(design.working.covariances)))


def n_candidates(study: Study, basis_size: int) -> int:
    """P in HBIC: candidate columns × M × K."""
    return max(study.n_columns - 1, 1) * basis_size * study.n_outcomes


def hbic(llf: float, df: float, n_rows: int, candidates: int) -> float:
    """−2·llf + df · log(log N) · log(P)."""
    return float(-2 * llf + df * np.log(np.log(max(n_rows, 3))) * np.log(candidates))
