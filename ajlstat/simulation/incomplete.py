"""Designs with holes: gaps in the candidates (M1), and dropout that follows another outcome (M2)."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError, check_integer
from ajlstat.formula.terms import INTERCEPT
from ajlstat.simulation import dependence
from ajlstat.simulation.scenario import Scenario, Truth, visit_table

_N_TRUE, _EFFECT, _VISITS, _NEIGHBOURS = 6, 0.5, 6, 0.5
# In M2 the arm adds this much to the log odds of leaving.
_ARM_LEAVES, _BETWEEN_OUTCOMES = 1.0, 0.6


@dataclass(frozen=True)
class Gaps(Scenario):
    """Each candidate is ``missing`` in this share of the subjects."""

    missing: float = 0.03
    signal: float = 1.0

    def checked(self, overridden: Collection[str]) -> Scenario:
        if not 0 <= self.missing < 1:
            raise FormulaError(f"missing must be a share from 0 to under 1, not {self.missing!r}.")
        return super().checked(overridden)

    def truth(self, rng: np.random.Generator) -> Truth:
        return _GapsTruth(self)


@dataclass(frozen=True)
class JointDropout(Scenario):
    def checked(self, overridden: Collection[str]) -> Scenario:
        check_integer("p", self.p, 1)
        return super().checked(overridden)

    def truth(self, rng: np.random.Generator) -> Truth:
        return _JointDropoutTruth(self.p)


SCENARIOS = {"M1": Gaps(n=200, p=60), "M2": JointDropout(n=312, p=10)}


class _GapsTruth:
    def __init__(self, settings: Gaps) -> None:
        self.settings, self.effects = settings, np.full((min(_N_TRUE, settings.p), 2), settings.signal * _EFFECT)
        acting = [f"x{j + 1}" for j in range(len(self.effects))] if settings.signal else []
        self.changepoints: dict[str, list[float]] = {name: [] for name in [INTERCEPT, *acting]}

    def curves(self, times: Array) -> Array:
        return np.tile(np.vstack([np.zeros(2), self.effects]), (len(times), 1, 1))

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        covariates = rng.standard_normal((n, self.settings.p))
        for j in range(1, self.settings.p):
            covariates[:, j] = _NEIGHBOURS * covariates[:, j - 1] + np.sqrt(1 - _NEIGHBOURS**2) * covariates[:, j]
        levels = covariates[:, : len(self.effects)] @ self.effects + rng.standard_normal((n, 2))
        outcomes = levels[:, None] + rng.standard_normal((n, _VISITS, 2))
        return visit_table(np.tile(np.linspace(0, 1, _VISITS), (n, 1)), outcomes, covariates)

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        covariates = data.filter(regex="^x")
        is_gap = rng.uniform(size=(len(data) // _VISITS, self.settings.p)) < self.settings.missing
        return pd.concat([data.drop(columns=covariates.columns), covariates.mask(is_gap.repeat(_VISITS, 0))], axis=1)


class _JointDropoutTruth:
    """Each of three outcomes is as the first of D2, but the others are noisier."""

    def __init__(self, p: int) -> None:
        self.p = p
        self.changepoints: dict[str, list[float]] = {INTERCEPT: [], "x1": []}

    def curves(self, times: Array) -> Array:
        return dependence.trial_curves(times)[:, :, None].repeat(3, axis=2)

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        years, covariates = dependence.YEARS, rng.standard_normal((n, self.p))
        covariates[:, 0] = np.arange(n) % 2
        lines = rng.multivariate_normal(np.zeros(2), dependence.TREND_COVARIANCE, (n, 3), method="cholesky")
        lines[:, 1:] = _BETWEEN_OUTCOMES * lines[:, :1] + np.sqrt(1 - _BETWEEN_OUTCOMES**2) * lines[:, 1:]
        curves = self.curves(years)
        outcomes = curves[:, 0] + covariates[:, 0, None, None] * curves[:, 1]
        outcomes += lines[:, None, :, 0] + lines[:, None, :, 1] * years[:, None]
        outcomes += np.array([dependence.NOISE_SD, 1, 1]) * rng.standard_normal(outcomes.shape)
        return visit_table(np.tile(years, (n, 1)), outcomes, covariates)

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return dependence.with_dropout(data, _ARM_LEAVES * data["x1"], rng)
