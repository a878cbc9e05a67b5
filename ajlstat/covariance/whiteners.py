"""The ways to whiten. `ajlstat.covariance.protocol.Whitener` has their contract."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance import kalman
from ajlstat.covariance.protocol import Visits


class KalmanWhitener:
    """A subject effect, exponential decay and noise, in time linear in the visits."""

    def __init__(self, visits: Visits, *, subject: float, serial: float, noise: float, range: float) -> None:
        self.gains = np.empty((len(visits.time), kalman.N_GAINS))
        self.gains[:, kalman.WEIGHT] = visits.root_weights
        unweighted = kalman.fill_gains(visits.gaps, visits.observed, subject, serial, noise, range, self.gains)
        self.log_determinant = unweighted - visits.total_log_weight

    def forward(self, values: Array, rows: slice = slice(None)) -> Array:
        values = np.require(values, float, ["C", "W"])
        kalman.forward(self.gains[rows], values, np.zeros((2, values.shape[1])))
        return values

    def backward(self, values: Array, rows: slice = slice(None)) -> Array:
        values = np.require(values, float, ["C", "W"])
        kalman.backward(self.gains[rows], values, np.zeros((2, values.shape[1])))
        return values

    def precision_parts(self, values: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        later, diagonal = np.array(values, order="C"), np.empty(len(values))
        kalman.precision_parts(self.gains[rows], later, diagonal, np.zeros((2, later.shape[1])))
        return diagonal, later
