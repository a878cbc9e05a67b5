"""The structures of the working covariance, one class each, and which of them given visits can identify."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Visits, Whitener
from ajlstat.covariance.whiteners import KalmanWhitener

CovStruct = Literal["auto", "independence", "exchangeable", "ar1", "mixed"]
_MIN_SERIES_LENGTH = 10


class Parts(NamedTuple):
    """Which shares of the variance a structure estimates."""

    subject: bool
    serial: bool
    noise: bool


@dataclass(frozen=True)
class Independence:
    """A subject's visits do not correlate."""

    name: ClassVar[str] = "independence"
    is_independent: ClassVar[bool] = True

    @property
    def n_parameters(self) -> int:
        return 0

    def whitener(self, visits: Visits) -> Whitener:
        return KalmanWhitener(visits, subject=0.0, serial=0.0, noise=1.0, range=1.0)

    def correlation(self, first: Array, second: Array) -> Array:
        return np.zeros(len(first))

    def shares(self) -> dict[str, float]:
        return {"subject": 0.0, "serial": 0.0, "noise": 1.0, "range": np.nan}


@dataclass(frozen=True, kw_only=True)
class Mixed:
    """Two visits d apart correlate by ``subject + serial * exp(-d / range)``; ``noise`` makes it up to 1."""

    name: ClassVar[str] = "mixed"
    is_independent: ClassVar[bool] = False

    subject: float
    serial: float
    noise: float
    range: float

    @staticmethod
    def parts(visits: Visits) -> Parts:
        return Parts(subject=visits.n_subjects > 1, serial=True, noise=True)

    @property
    def n_parameters(self) -> int:
        return (self.subject > 0) + 2 * (self.serial > 0) + (self.noise > 0) - 1

    def whitener(self, visits: Visits) -> Whitener:
        return KalmanWhitener(visits, subject=self.subject, serial=self.serial, noise=self.noise, range=self.range)

    def correlation(self, first: Array, second: Array) -> Array:
        return self.subject + self.serial * np.exp(-np.abs(second - first) / self.range)

    def shares(self) -> dict[str, float]:
        shares = {"subject": self.subject, "serial": self.serial, "noise": self.noise}
        return shares | {"range": self.range if self.serial else np.nan}


class Exchangeable(Mixed):
    """Any two visits of a subject correlate alike."""

    name = "exchangeable"

    @staticmethod
    def parts(visits: Visits) -> Parts:
        return Parts(subject=True, serial=False, noise=True)


class Ar1(Mixed):
    """The correlation decays exponentially, in continuous time."""

    name = "ar1"

    @staticmethod
    def parts(visits: Visits) -> Parts:
        # Without noise, two visits at one time would be perfectly correlated.
        return Parts(subject=False, serial=True, noise=bool((visits.gaps == 0).any()))


StructureClass = type[Independence] | type[Mixed]
_ALL: tuple[StructureClass, ...] = (Independence, Exchangeable, Ar1, Mixed)
STRUCTURES = {structure.name: structure for structure in _ALL}


def identified_structure(visits: Visits, asked: CovStruct) -> StructureClass:
    """The structure asked for, or the richest one below it that the visits can identify."""
    most_visits = np.diff(visits.starts).max()
    structure = STRUCTURES.get(asked, Mixed if most_visits > 2 else Exchangeable)
    if structure.is_independent or most_visits == 1:
        return Independence
    if np.ptp(visits.time) == 0:
        structure = Exchangeable
    if visits.n_subjects == 1 and (structure is Exchangeable or len(visits.time) < _MIN_SERIES_LENGTH):
        return Independence
    return structure
