"""The Kalman smoother: what some visits of a subject say of its errors at others, in time linear in the visits.

The recursions are those of Durbin and Koopman (2012, sections 4.3 and 4.4), for many subjects at once.
"""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import StateSpace

_RIDGE = 1e-10  # lets two visits with no noise share a time


def smoothed(model: StateSpace, values: Array, is_seen: Array, *, has_free_level: bool) -> tuple[Array, Array]:
    """The best linear predictions of each visit's error apart from noise, and the variances that those leave.

    ``values`` are subjects × visits × columns, and count only where ``is_seen``. If each subject ``has_free_level``,
    that is estimated by generalised least squares.
    """
    values = np.where(is_seen[..., None], np.concatenate([values, np.ones((*is_seen.shape, 1))], axis=2), 0.0)
    predicted, spreads, precisions = _filtered(model, values, is_seen)
    innovations, left = values - predicted, (spreads * model.loadings).sum(axis=2)
    n_subjects, n_visits, size = model.loadings.shape
    scores, information = np.zeros((n_subjects, size, values.shape[2])), np.zeros((n_subjects, size, size))
    for visit in range(n_visits - 1, -1, -1):
        loading, spread, precision = model.loadings[:, visit, :, None], spreads[:, visit, None], precisions[:, visit]
        weighted = loading * precision[:, None, None]
        rest = np.eye(size) - weighted * spread
        scores = weighted * innovations[:, visit, None] + rest @ scores
        information = weighted * loading.swapaxes(1, 2) + rest @ information @ rest.swapaxes(1, 2)
        predicted[:, visit] += (spread @ scores)[:, 0]
        left[:, visit] -= (spread @ information @ spread.swapaxes(1, 2))[:, 0, 0]
        decay = model.decay[:, visit, :, None]
        scores, information = decay * scores, decay * information * decay.swapaxes(1, 2)
    if has_free_level:
        products = np.einsum("sv,sv,svc->sc", precisions, innovations[..., -1], innovations)
        unexplained = 1 - predicted[..., -1]
        predicted += unexplained[..., None] * (products / products[:, -1:])[:, None]
        left += unexplained**2 / products[:, -1:]
    return predicted[..., :-1], np.maximum(left, 0)


def _filtered(model: StateSpace, values: Array, is_seen: Array) -> tuple[Array, Array, Array]:
    """Given the visits before it: each visit's mean, its covariance with the state, and its precision if it is seen."""
    n_subjects, n_visits, size = model.loadings.shape
    mean, covariance = np.zeros((n_subjects, size, values.shape[2])), np.tile(model.stationary, (n_subjects, 1, 1))
    predicted, spreads, precisions = np.empty(values.shape), np.empty(model.loadings.shape), np.empty(is_seen.shape)
    for visit in range(n_visits):
        decay, loading = model.decay[:, visit, :, None], model.loadings[:, visit, None]
        mean = decay * mean
        covariance = model.stationary + decay * (covariance - model.stationary) * decay.swapaxes(1, 2)
        spread = covariance @ loading.swapaxes(1, 2)
        precision = is_seen[:, visit] / ((loading @ spread)[:, 0, 0] + model.noise[:, visit] + _RIDGE)
        predicted[:, visit], spreads[:, visit], precisions[:, visit] = (loading @ mean)[:, 0], spread[..., 0], precision
        gain = spread * precision[:, None, None]
        mean = mean + gain * (values[:, visit] - predicted[:, visit])[:, None]
        covariance = covariance - gain * spread.swapaxes(1, 2)
    return predicted, spreads, precisions
