"""Estimating the parameters of one structure, by Fisher scoring.

Whitening turns an outcome's residuals into innovations e, with standard deviations s given the earlier visits. The
deviance is Σ log s² + (e / s)². With l = log s² and r = e / s, its derivatives by the parameters are

    gradient     Σ l′ (1 − r²) + 2 r e′ / s
    information  Σ l′ l′ + 2 (e′ / s) (e′ / s)

Both come from whitening once more for each parameter, so a structure needs no derivatives of its own.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Covariance, Parameters, Visits

C = TypeVar("C", bound=Covariance)

# Each is in units of a parameter's size: the step of a finite difference, the longest step of the search, and a
# ridge that holds still whatever the data leave flat.
_DIFFERENCE, _LONGEST_STEP, _RIDGE = 1e-5, 1.5, 1e-4
_MAX_ITERATIONS, _MAX_HALVINGS, _N_SECANTS = 100, 10, 3


class Score(NamedTuple):
    """The deviance's ``gradient`` for each outcome (outcomes × parameters), and the ``information`` of them all."""

    gradient: Array
    information: Array


class Likelihood(Protocol):
    """The deviance of some outcomes under one covariance, with the variance of each profiled out."""

    @property
    def deviance(self) -> float: ...

    def score(self) -> Score: ...


class Estimate(NamedTuple, Generic[C]):
    covariance: C
    deviance: float
    converged: bool


def displaced(covariance: Covariance) -> tuple[Array, Array]:
    """The points for finite differences, one for each parameter, and their steps."""
    steps = _DIFFERENCE * covariance.parameters.size
    return covariance.parameters.point + np.diag(steps), steps


def innovation_score(covariance: Covariance, visits: Visits, residuals: Array) -> Score:
    """The score of residuals (rows × outcomes) that are scaled to whiten to unit variance."""
    whitener, (points, steps) = covariance.whitener(visits), displaced(covariance)
    whitened, diagonal = whitener.forward(residuals.copy()), whitener.diagonal
    log_variances, innovations = np.empty((len(steps), len(residuals))), np.empty((len(steps), *residuals.shape))
    for j, point in enumerate(points):
        moved = covariance.at(point).whitener(visits)
        ratio = np.divide(diagonal, moved.diagonal, out=np.ones(len(diagonal)), where=visits.informative)
        log_variances[j] = 2 * (ratio - 1)
        innovations[j] = moved.forward(residuals.copy()) * ratio[:, None] - whitened
    gradient = log_variances @ (1 - whitened**2) + 2 * np.einsum("jnk,nk->jk", innovations, whitened)
    flat = innovations.reshape(len(steps), -1)
    information = residuals.shape[1] * log_variances @ log_variances.T + 2 * flat @ flat.T
    return Score(gradient.T / steps, information / np.outer(steps, steps))


def estimate_covariance(start: C, likelihood: Callable[[C], Likelihood], tolerance: float) -> Estimate[C]:
    """The parameters of least deviance, searched from ``start`` until a step promises under ``tolerance``.

    The information leaves out that the mean moves with the covariance. The last few steps correct it, as in BFGS.
    """
    covariance, current = start, likelihood(start)
    trail: list[tuple[Array, Array]] = []
    for _ in range(_MAX_ITERATIONS):
        parameters, score = covariance.parameters, current.score()
        gradient = score.gradient.sum(axis=0)
        trail = [*trail[-_N_SECANTS:], (parameters.point, gradient)]
        step, promise = bounded_step(parameters, gradient, _corrected(score.information, trail))
        if promise < tolerance and len(trail) > 1:
            step, promise = bounded_step(parameters, gradient, score.information)
        if promise < tolerance:
            return Estimate(covariance, current.deviance, True)
        for halving in range(_MAX_HALVINGS):
            point = np.clip(parameters.point + step / 2**halving, parameters.lower, parameters.upper)
            trial = covariance.at(point).normalized()
            if (found := likelihood(trial)).deviance < current.deviance:
                covariance, current = trial, found
                break
        else:
            if len(trail) == 1:  # Even a plain scoring step gains nothing, so only rounding is left.
                return Estimate(covariance, current.deviance, True)
            trail = []
    return Estimate(covariance, current.deviance, False)


def _corrected(information: Array, trail: list[tuple[Array, Array]]) -> Array:
    for (before, old), (after, new) in pairwise(trail):
        step, change = after - before, new - old
        expected = information @ step
        # A step whose curvature is far from the expected one has left the region where the deviance is quadratic.
        if 0.05 * (step @ expected) < step @ change < 5 * (step @ expected):
            information = information + np.outer(change, change) / (step @ change)
            information -= np.outer(expected, expected) / (step @ expected)
    return information


def bounded_step(parameters: Parameters, gradient: Array, information: Array) -> tuple[Array, float]:
    """Newton's step within the bounds, and the fall in deviance that it promises."""
    size = parameters.size
    gradient, information = gradient * size, information * np.outer(size, size) + _RIDGE * np.eye(len(size))
    # A variance may grow without limit, since the deviance is nearly quadratic in it.
    lower = np.maximum((parameters.lower - parameters.point) / size, -_LONGEST_STEP)
    upper = np.minimum(
        (parameters.upper - parameters.point) / size, np.where(parameters.is_between, np.inf, _LONGEST_STEP)
    )
    step, is_free = np.zeros(len(size)), ~(((lower >= 0) & (gradient > 0)) | ((upper <= 0) & (gradient < 0)))
    while is_free.any():
        free = np.flatnonzero(is_free)
        direction = -np.linalg.solve(information[free][:, free], (gradient + information @ step)[free])
        ends = np.where(direction > 0, upper[free], lower[free])
        room = np.divide(ends - step[free], direction, out=np.full(len(free), np.inf), where=direction != 0)
        nearest = int(np.argmin(room))
        step[free] += min(max(room[nearest], 0.0), 1.0) * direction
        if room[nearest] >= 1:
            break
        # A hair past the bound, so that clipping lands on it exactly.
        step[free[nearest]], is_free[free[nearest]] = ends[nearest] * (1 + 1e-12), False
    return step * size, -float(gradient @ step + step @ information @ step / 2)
