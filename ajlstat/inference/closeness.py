"""How close the fitted means lie to the outcomes: R-squared, and the residual standard deviation."""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Covariance
from ajlstat.design.study import Study
from ajlstat.errors import listing
from ajlstat.families import by_outcome
from ajlstat.regression.regression import Regression

# Residuals whose mean is over this part of their root mean square are no fair sample of the errors.
_OFF_CENTRE = 0.1


class Closeness(NamedTuple):
    """By outcome, on its own scale and within any fixed effects."""

    rsquared: Array
    residual_sd: Array
    notes: list[str]


def closeness(regression: Regression, stated: Study, error_sd: Array) -> Closeness:
    """Where dropout has selected the residuals, the working covariance's variance stands in for theirs.

    R-squared is then var(fitted) / (var(fitted) + that variance), as in Nakagawa and Schielzeth (2013). ``error_sd``
    is the scale of each outcome's covariance.
    """
    working, study, passes = regression.design.working, regression.design.study, regression.passes
    totals = passes.sum(np.einsum, "n,nk->k", study.weights, study.observed)

    def mean(values: Array, center: Array | float, power: int) -> Array:
        errors = passes.map(np.subtract, values, center)
        if study.fixed_effects and power == 2:
            errors = passes.map(np.where, study.observed, errors, np.nan)
            errors = passes.map(np.subtract, errors, working.levels(errors))
        return np.asarray(passes.sum(_powers, errors, power, study.weights, study.observed) / totals)

    fitted = passes.map(by_outcome, stated.families, "mean", passes.map(np.add, regression.fitted, stated.offset))
    center, unexplained = mean(stated.outcomes, 0.0, 1), mean(stated.outcomes, fitted, 2)
    whole, fitted_center = mean(stated.outcomes, center, 2), mean(fitted, 0.0, 1)
    is_selected = (np.abs(center - fitted_center) > _OFF_CENTRE * np.sqrt(unexplained)) & [
        family.is_linear and not (covariance.is_independent or study.fixed_effects) and visits.share_leaving > 0
        for family, covariance, visits in zip(stated.families, working.covariances, working.visits, strict=True)
    ]
    if not is_selected.any():
        return Closeness(1 - unexplained / whole, np.sqrt(unexplained), [])
    modelled = error_sd**2 * passes.sum(_variances, study, working.covariances) / totals
    unexplained = np.where(is_selected, modelled, unexplained)
    whole = np.where(is_selected, mean(fitted, fitted_center, 2) + modelled, whole)
    names = listing(study.outcome_names[k] for k in np.flatnonzero(is_selected))
    note = (
        f"Those who stay differ from those who leave, so the curves of {names}, which are for all subjects, lie off "
        "the observed means. R-squared and SD then come from the working covariance."
    )
    return Closeness(1 - unexplained / whole, np.sqrt(unexplained), [note])


def _powers(values: Array, power: int, weights: Array, observed: Array) -> Array:
    """Each column's weighted sum over its observed cells. A column at a time saves memory."""
    return np.array([weights[seen] @ x[seen] ** power for x, seen in zip(values.T, observed.T, strict=True)])


def _variances(study: Study, covariances: tuple[Covariance, ...]) -> Array:
    """Each outcome's weighted sum of its cells' variances, at unit scale."""
    weights = study.observed * (study.weights / study.precision_weights)[:, None]
    return np.array([column @ each.variance(study.time) for column, each in zip(weights.T, covariances, strict=True)])
