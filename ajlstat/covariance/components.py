"""Errors made of a subject's level and slope, a serial part and noise, on a scale that may change with time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance import kalman
from ajlstat.covariance.protocol import Parameters, StateSpace, Visits, Whitener

_VARIANCES = ("level", "slope", "serial", "noise")
# Past these, what differs between subjects would be lost to rounding beside what differs within them.
_MIN_NOISE, _MAX_SLOPE = 1e-6, 1e6
# The range is bounded in halves of the span of time. The scale can vary about 400-fold, which keeps it from
# collapsing at an end where the curves fit a few rows exactly.
_BOUNDS = {
    "level": (0.0, np.inf),
    "tilt": (-1e3, 1e3),
    "slope": (0.0, _MAX_SLOPE),
    "serial": (0.0, np.inf),
    "range": (-16.0, 7.0),
    "noise": (_MIN_NOISE, np.inf),
    "growth": (-3.0, 3.0),
    "curvature": (-3.0, 3.0),
}
PARAMETERS = tuple(_BOUNDS)


@dataclass(frozen=True, kw_only=True)
class Components:
    """With time as u, from −1 at ``lower`` to 1 at ``upper``, a subject's error is

        exp(growth · u + curvature · u²) · (a · (1 + tilt · u) + b · u + s(t) + e)

    where a, b, s and e are independent, with the variances ``level``, ``slope``, ``serial`` and ``noise``. Values of s
    a time d apart correlate by exp(−d / range). The parameters that are not ``free`` stay as they are.

    The subject's trend is the part in a and b. The scale multiplies it only if ``scales_trend``, and a row's weight
    divides its variance only if ``weighs_trend``.
    """

    name: str
    free: tuple[str, ...]
    lower: float
    upper: float
    level: float = 0.0
    tilt: float = 0.0
    slope: float = 0.0
    serial: float = 0.0
    range: float = 1.0
    noise: float = 0.0
    growth: float = 0.0
    curvature: float = 0.0
    scales_trend: bool = True
    weighs_trend: bool = True

    @property
    def is_independent(self) -> bool:
        return not (self.level or self.slope or self.serial)

    @property
    def has_changing_scale(self) -> bool:
        return "growth" in self.free

    @property
    def has_trend(self) -> bool:
        return "level" in self.free or "slope" in self.free

    @property
    def half_span(self) -> float:
        return (self.upper - self.lower) / 2 or 1.0

    def position(self, times: Array) -> Array:
        return (times - self.lower) / self.half_span - 1

    def scale(self, position: Array) -> Array:
        """It is held at its ends outside the times of the study."""
        position = np.clip(position, -1, 1)
        return np.exp(position * (self.growth + self.curvature * position))

    @cached_property
    def parameters(self) -> Parameters:
        values = {name: getattr(self, name) for name in self.free}
        if "range" in values:
            values["range"] = np.log(self.range / self.half_span)
        within = self.noise + self.serial / 100
        size = [values[name] + within if name in _VARIANCES else 1.0 for name in self.free]
        lower, upper = np.array([_BOUNDS[name] for name in self.free]).T
        if "tilt" in self.free:
            # At a level of 0 the tilt has no effect, and could never turn to where a level fits better.
            lower[self.free.index("level")] = self.level / 10
        if "noise" not in self.free:
            lower[self.free.index("serial")] = self.serial / 10
        is_between = np.array([name in ("level", "slope") for name in self.free])
        return Parameters(np.array(list(values.values())), lower, upper, np.array(size), is_between)

    def at(self, point: Array) -> Self:
        values: dict[str, Any] = dict(zip(self.free, point.tolist(), strict=True))
        if "range" in values:
            values["range"] = self.half_span * float(np.exp(values["range"]))
        return replace(self, **values)

    def normalized(self) -> Self:
        """The multiple of this with variance 1 in the middle of the times."""
        total = self.level + self.serial + self.noise
        noise = max(self.noise / total, _MIN_NOISE) if "noise" in self.free else 0.0
        return replace(
            self,
            level=self.level / total,
            slope=min(self.slope / total, _MAX_SLOPE),
            serial=self.serial / total,
            noise=noise,
        )

    @property
    def trend_covariance(self) -> tuple[float, float, float]:
        """Of a subject's line in u: the variance of its level, their covariance, and the variance of its slope."""
        return self.level, self.level * self.tilt, self.level * self.tilt**2 + self.slope

    def whitener(self, visits: Visits) -> Whitener:
        return (_Scaling if self.is_independent and not visits.fixed_effects else KalmanWhitener)(self, visits)

    def spreads(self, points: Array, visits: Visits, blocks: Sequence[Array]) -> Array:
        found = np.empty((len(points), 1 + len(blocks)))
        for line, point in zip(found, points, strict=True):
            whitener = self.at(point).whitener(visits)
            whitened = (whitener.forward(block.copy()).ravel() for block in blocks)
            line[0], line[1:] = whitener.log_determinant, [values @ values for values in whitened]
        return found

    def between(self, first: Array, second: Array) -> Array:
        return np.add(*self.trend_and_serial(first, second))

    def trend_and_serial(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The two parts of `between`."""
        u, v = self.position(first), self.position(second)
        trend = self.level * (1 + self.tilt * u) * (1 + self.tilt * v) + self.slope * u * v
        scale, serial = self.scale(u) * self.scale(v), self.serial * np.exp(-np.abs(second - first) / self.range)
        return (scale if self.scales_trend else 1.0) * trend, scale * serial

    def state_space(self, times: Array, weights: Array) -> StateSpace:
        position, (level, both, slope) = self.position(times), self.trend_covariance
        scale, spread = self.scale(position), weights**-0.5
        of_trend = np.ones(times.shape) * (scale if self.scales_trend else 1.0) * (spread if self.weighs_trend else 1.0)
        decay = np.ones((*times.shape, 3))
        decay[:, 1:, 2] = np.exp(-np.diff(times) / self.range)
        return StateSpace(
            stationary=np.array([[level, both, 0], [both, slope, 0], [0, 0, self.serial]]),
            decay=decay,
            loadings=np.stack([of_trend, of_trend * position, scale * spread], axis=-1),
            noise=self.noise * scale**2 / weights,
        )

    def variance(self, times: Array) -> Array:
        return self.between(times, times) + self.noise * self.scale(self.position(times)) ** 2

    def describe(self) -> dict[str, float | str]:
        figures: dict[str, float | str] = {"subject": self.level, "serial": self.serial, "noise": self.noise}
        if self.serial:
            figures["range"] = self.range
        if "slope" in self.free:
            level, both, slope = self.trend_covariance
            figures["slope_sd"] = slope**0.5 / self.half_span
            if level and slope:
                figures["slope_correlation"] = both / (level * slope) ** 0.5
        if self.has_changing_scale:
            figures["scale_first"], figures["scale_last"] = self.scale(np.array([-1.0, 1.0])).tolist()
            figures["scale_of"] = "all" if self.scales_trend else "within"
        return figures | {"weights_of": "all" if self.weighs_trend else "within"}


class _Scaling:
    """Whitens independent visits, with one number for each. `Whitener` has the contract."""

    def __init__(self, covariance: Components, visits: Visits) -> None:
        self.diagonal = visits.root_weights / np.sqrt(covariance.noise + kalman.JITTER)
        if covariance.growth or covariance.curvature:
            self.diagonal /= covariance.scale(covariance.position(visits.time))
        self.log_determinant = -2 * float(np.log(self.diagonal[visits.observed]).sum())

    def forward(self, values: Array, rows: slice = slice(None)) -> Array:
        values = np.require(values, float, ["C", "W"])
        values *= self.diagonal[rows, None]
        return values

    backward = forward

    def precision_parts(self, values: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        return self.diagonal[rows] ** 2, np.zeros(values.shape)


class KalmanWhitener:
    """Whitens in time linear in the visits. `Whitener` has the contract."""

    def __init__(self, covariance: Components, visits: Visits) -> None:
        size, n_repeats = visits.n_distinct_rows, len(visits.time) // visits.n_distinct_rows
        position, weights = covariance.position(visits.time[:size]), visits.root_weights[:size]
        loadings = np.ones((2, len(position))) if covariance.weighs_trend else np.tile(weights, (2, 1))
        loadings[1] *= position
        if covariance.growth or covariance.curvature:
            scale = covariance.scale(position)
            weights, loadings = weights / scale, loadings if covariance.scales_trend else loadings / scale
        variances = np.array([*covariance.trend_covariance, covariance.serial, covariance.noise])
        gains = np.empty((n_repeats, size, kalman.N_GAINS))
        self.log_determinant = n_repeats * kalman.fill_gains(
            visits.gaps[:size], loadings, weights, variances, covariance.range, visits.fixed_effects, gains[0]
        )
        gains[1:] = gains[0]
        self.gains = gains.reshape(-1, kalman.N_GAINS)

    @property
    def diagonal(self) -> Array:
        return self.gains[:, kalman.PRECISION] * self.gains[:, kalman.WEIGHT]

    def forward(self, values: Array, rows: slice = slice(None)) -> Array:
        values = np.require(values, float, ["C", "W"])
        kalman.forward(self.gains[rows], values, np.zeros((3, values.shape[1])))
        return values

    def backward(self, values: Array, rows: slice = slice(None)) -> Array:
        values = np.require(values, float, ["C", "W"])
        kalman.backward(self.gains[rows], values, np.zeros((3, values.shape[1])))
        return values

    def precision_parts(self, values: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        later, diagonal = np.array(values, order="C"), np.empty(len(values))
        kalman.precision_parts(self.gains[rows], later, diagonal, np.zeros((3, later.shape[1])))
        return diagonal, later
