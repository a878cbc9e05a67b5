"""Designs whose errors decide the answer: dropout with random slopes (D1, D2), and subjects in centres (D3)."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ajlstat.arrays import Array
from ajlstat.errors import check_integer
from ajlstat.formula.terms import INTERCEPT
from ajlstat.simulation.scenario import Scenario, Truth, visit_table

# D1 follows log bilirubin in the Mayo Clinic's liver data, over ten years.
YEARS = np.arange(11.0)
_START, _SLOPE, NOISE_SD = 0.5, 0.177, 0.35
TREND_COVARIANCE = ((1.0, 0.07), (0.07, 0.029))
_ARM_SLOPE, _FAINT_SUBJECT_SD = -0.15, 0.1
_CENTRE_SIZE, _CENTRE_VISITS, _CENTRE_SD = 15, 8, 0.5


@dataclass(frozen=True)
class Dropout(Scenario):
    def truth(self, rng: np.random.Generator) -> Truth:
        return _DropoutTruth(self.p, is_trial=False)


@dataclass(frozen=True)
class DropoutTrial(Scenario):
    def checked(self, overridden: Collection[str]) -> Scenario:
        check_integer("p", self.p, 1)
        return super().checked(overridden)

    def truth(self, rng: np.random.Generator) -> Truth:
        return _DropoutTruth(self.p, is_trial=True)


@dataclass(frozen=True)
class Centres(Scenario):
    @property
    def right_side(self) -> str:
        return "tv(. - centre)"

    def truth(self, rng: np.random.Generator) -> Truth:
        return _CentresTruth(self.p)


SCENARIOS = {"D1": Dropout(n=312, p=10), "D2": DropoutTrial(n=312, p=10), "D3": Centres(n=300, p=10)}


def trial_curves(times: Array) -> Array:
    """Times × (the intercept and the arm)."""
    return np.column_stack([_START + _SLOPE * times, _ARM_SLOPE * times])


def with_dropout(data: pd.DataFrame, shift: pd.Series | float, rng: np.random.Generator) -> pd.DataFrame:
    """After each visit a subject leaves with the chance expit(1.2 y1 − 3.5 + shift)."""
    leaves = rng.uniform(size=len(data)) < special.expit(1.2 * data["y1"] - 3.5 + shift)
    has_left = leaves.groupby(data["id"]).cumsum() > leaves
    return data[~has_left].reset_index(drop=True)


class _DropoutTruth:
    def __init__(self, p: int, is_trial: bool) -> None:
        self.p, self.is_trial = p, is_trial
        self.changepoints: dict[str, list[float]] = {INTERCEPT: [], "x1": []} if is_trial else {INTERCEPT: []}

    def curves(self, times: Array) -> Array:
        curves = np.zeros((len(times), 2, 3))
        curves[:, :, 0] = trial_curves(times)
        return curves if self.is_trial else curves[:, :1, :1]

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        covariates, curves = rng.standard_normal((n, self.p)), self.curves(YEARS)
        outcomes = curves[:, 0] + rng.standard_normal((n, *curves[:, 0].shape))
        level, slope = rng.multivariate_normal(np.zeros(2), TREND_COVARIANCE, n, method="cholesky").T[:, :, None]
        outcomes[:, :, 0] = curves[:, 0, 0] + level + slope * YEARS + NOISE_SD * rng.standard_normal((n, len(YEARS)))
        if self.is_trial:
            covariates[:, 0] = np.arange(n) % 2
            outcomes += covariates[:, 0, None, None] * curves[:, 1]
            outcomes[:, :, 1:] += _FAINT_SUBJECT_SD * rng.standard_normal((n, 1, 2))
        return visit_table(np.tile(YEARS, (n, 1)), outcomes, covariates)

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return with_dropout(data, 0.0, rng)


class _CentresTruth:
    def __init__(self, p: int) -> None:
        self.p = p
        self.changepoints: dict[str, list[float]] = {INTERCEPT: []}

    def curves(self, times: Array) -> Array:
        return np.zeros((len(times), 1, 2))

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        centre = np.arange(n) // _CENTRE_SIZE
        covariates, shared = rng.standard_normal((centre[-1] + 1, self.p)), rng.standard_normal((centre[-1] + 1, 1, 2))
        outcomes = (
            _CENTRE_SD * shared[centre] + rng.standard_normal((n, 1, 2)) + rng.standard_normal((n, _CENTRE_VISITS, 2))
        )
        data = visit_table(np.tile(np.linspace(0, 1, _CENTRE_VISITS), (n, 1)), outcomes, covariates[centre])
        return data.assign(centre=np.repeat(centre + 1, _CENTRE_VISITS))

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return data
