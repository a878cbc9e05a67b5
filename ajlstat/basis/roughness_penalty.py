"""The penalised part of a curve is what it has beyond a line. Its prior has the precision ∫ w(t) f″(t)² dt.

The penalty weights w let a curve be rough in one period and calm in another. A stationary prior instead gives it
waves of about one length. Each of these priors is a *family*, with a scale of its own.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis

# With time as u from 0 to 1, w = (u + offset)⁴ suits a curve that starts fast and settles, as after a dose.
_OFFSET, _POWER = 0.05, 4
# The stationary priors' ranges. One that spans fewer gaps between visits than this would be noise, and no curve.
_RANGES, _LEAST_GAPS = (0.3, 0.13, 0.05), 2
# No curve is another's exact multiple. This part more of its variance is that of any smooth curve.
_DEPARTURE = 0.05
_PIECES = 64
MAX_FAMILIES = len(_RANGES) + 5
# Visits whose spacing varies by less than this ratio are taken as even. It is measured over so many periods.
_UNEVEN, _PERIODS = 2.0, 32


@dataclass(frozen=True)
class PenaltyWeights:
    """w is ``values[i]`` between ``edges[i]`` and ``edges[i + 1]``, which run from 0 to 1."""

    edges: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, positions: Array) -> Array:
        return np.array(self.values)[np.searchsorted(self.edges[1:-1], positions)]


class Stationary(NamedTuple):
    """A Gaussian process with the correlation exp(−d² / 2) at d ``range``s apart. That is a part of all the time."""

    range: float

    def covariance(self, places: Array) -> Array:
        return np.exp(-(((places - places[:, None]) / self.range) ** 2) / 2)


@dataclass(frozen=True, eq=False)
class Proportional:
    """Multiples of some uncertain curves, whose coefficients on a ``basis`` have these second ``moments``."""

    basis: Basis
    moments: Array

    def covariance(self, places: Array) -> Array:
        values = self.basis(self.basis.lower + (self.basis.upper - self.basis.lower) * places)
        return values @ self.moments @ values.T


CurvaturePrior = PenaltyWeights | Stationary | Proportional
EVEN = PenaltyWeights((0.0, 1.0), (1.0,))


def curvature_priors(times: Array) -> list[CurvaturePrior]:
    """Those that the data choose from, the even one first.

    Where visits are unevenly spaced, the last allows as much curvature from each visit to the next. Studies tend to
    look most often when things change fastest, and a curve then stays straight across a long gap.
    """
    edges = np.linspace(0, 1, _PIECES + 1)
    rising = tuple((((edges[1:] + edges[:-1]) / 2 + _OFFSET) ** _POWER).tolist())
    found: list[CurvaturePrior] = [EVEN, *(PenaltyWeights(tuple(edges.tolist()), rising[::side]) for side in (1, -1))]
    found += [Stationary(each) for each in _RANGES if each * (len(times) - 1) >= _LEAST_GAPS]
    ranks = np.unique(np.linspace(0, len(times) - 1, _PERIODS + 1).round().astype(int))
    edges = (times[ranks] - times[0]) / np.ptp(times)
    spacing = np.diff(edges) / np.diff(ranks)
    if spacing.max() > _UNEVEN * spacing.min():
        spacing = np.clip(spacing / np.median(spacing), 1e-2, 1e3)
        found.append(PenaltyWeights(tuple(edges.tolist()), tuple((spacing**3).tolist())))
    return found


@lru_cache(maxsize=256)
def penalised_functions(basis: Basis, prior: CurvaturePrior) -> Array:
    """Coefficients on a spline basis of functions that the prior makes independent, each with variance 1.

    The smoothest comes first. The columns are orthogonal, to each other and to a line's. Do not write to it.
    """
    span = basis.upper - basis.lower
    knots = (np.array([basis.lower, *basis.knots, basis.upper]) - basis.lower) / span
    if not isinstance(prior, PenaltyWeights):
        return _functions_of_process(basis, knots, prior)
    if basis.degree == 1:
        # All of a broken line's curvature is at its knots.
        slopes = np.diff(np.eye(basis.size), axis=0) / np.diff(knots)[:, None]
        places, widths = knots[1:-1], (knots[2:] - knots[:-2]) / 2
        curvature = np.diff(slopes, axis=0) / widths[:, None]
    else:
        edges = np.union1d(knots, prior.edges)
        (nodes, weights) = np.polynomial.legendre.leggauss(basis.degree - 1)
        places = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        widths = (np.diff(edges)[:, None] * weights / 2).ravel()
        curvature = basis.derivative(basis.lower + span * places, 2) * span**2
    _, sizes, functions = np.linalg.svd(curvature * np.sqrt(widths * prior(places))[:, None], full_matrices=False)
    return (functions[: basis.size - 2].T / sizes[: basis.size - 2])[:, ::-1]


def _functions_of_process(basis: Basis, knots: Array, prior: Stationary | Proportional) -> Array:
    """From the covariance of the least-squares spline through the process, less its line."""
    places = np.interp(np.linspace(0, 1, 2 * basis.size + _PIECES), np.linspace(0, 1, len(knots)), knots)
    curved, even = np.linalg.qr(penalised_functions(basis, EVEN))
    to_curved = curved.T @ np.linalg.pinv(basis(basis.lower + (basis.upper - basis.lower) * places))
    covariance = to_curved @ (whole := prior.covariance(places)) @ to_curved.T
    if isinstance(prior, Proportional):
        # Of a line, only rounding is left.
        covariance += (_DEPARTURE * covariance.trace() + 1e-8 * whole.max()) / (even**2).sum() * even @ even.T
    values, axes = np.linalg.eigh(covariance)
    return (curved @ axes * np.sqrt(np.maximum(values, 1e-14 * values[-1])))[:, ::-1]


def by_smoothness(basis: Basis) -> Array:
    """Coefficients on a smooth basis of functions that span it: a constant, a line, and ever faster waves."""
    if basis.size <= 2 and basis.kind != "smooth":
        return np.eye(basis.size)
    line = np.column_stack([np.ones(basis.size), (basis.centers - basis.lower) / (basis.upper - basis.lower)])
    if basis.size <= 2:
        return line[:, : basis.size]
    curved = penalised_functions(basis, EVEN)
    return np.hstack([line, curved / np.linalg.norm(curved, axis=0)])


def cosines(count: int) -> Array:
    """Orthonormal waves over so many visits, from the slowest on, without the constant."""
    return np.sqrt(2 / count) * np.cos(np.outer(np.arange(count) + 0.5, np.arange(1, count)) * np.pi / count)
