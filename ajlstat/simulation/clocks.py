"""A seasonal series, and a policy that starts in waves."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import check_integer
from ajlstat.formula.terms import INTERCEPT
from ajlstat.simulation.scenario import Scenario, Truth, visit_table

PERIOD, _STEP_AT, _SEASON, _PEAKEDNESS, _TREND = 12, 70, 6.0, 2.0, 2.0
_STARTS, _YEARS_OF_GROWTH, _SHOCK_SD, _SERIAL_CORRELATION = (5, 8, 11, 14, np.nan), 8, 0.5, 0.5


@dataclass(frozen=True, kw_only=True)
class Seasonal(Scenario):
    """``T`` months with errors of SD 1, and a ``step`` in the seventieth."""

    n: int = 1
    p: int = field(default=0, repr=False)
    T: int = 120
    step: float = 3.0

    @property
    def right_side(self) -> str:
        return f"tv(1, period={PERIOD})"

    def checked(self, overridden: Collection[str]) -> Scenario:
        check_integer("T", self.T, _STEP_AT)
        return super().checked(overridden)

    def truth(self, rng: np.random.Generator) -> Truth:
        return _Season(self, rng.uniform(0, PERIOD))


@dataclass(frozen=True, kw_only=True)
class Policy(Scenario):
    """The ``effect`` is reached eight years after a start. Before that, a cohort gains ``pretrend`` each year."""

    n: int = 50
    p: int = field(default=0, repr=False)
    T: int = 20
    effect: float = 2.0
    pretrend: float = 0.0

    @property
    def right_side(self) -> str:
        return "since(start, leads=3)"

    def checked(self, overridden: Collection[str]) -> Scenario:
        check_integer("T", self.T, 2)
        return super().checked(overridden)

    def truth(self, rng: np.random.Generator) -> Truth:
        return _Policy(self, _SHOCK_SD * rng.standard_normal(self.T))


SCENARIOS = {"C1": Seasonal(), "E1": Policy()}


class _Season:
    def __init__(self, settings: Seasonal, peak: float) -> None:
        self.settings, self.peak = settings, peak
        self.changepoints: dict[str, list[float]] = {INTERCEPT: [_STEP_AT - 0.5] * bool(settings.step)}

    def curves(self, times: Array) -> Array:
        season = _SEASON * np.exp(_PEAKEDNESS * (np.cos(2 * np.pi * (times - self.peak) / PERIOD) - 1))
        trend = _TREND * (times / self.settings.T) ** 2 + self.settings.step * (times >= _STEP_AT - 0.5)
        return (season + trend)[:, None, None]

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        months = np.arange(1.0, self.settings.T + 1)
        outcomes = self.curves(months)[:, 0] + rng.standard_normal((n, len(months), 1))
        return visit_table(np.tile(months, (n, 1)), outcomes, np.empty((n, 0)))

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return data


class _Policy:
    def __init__(self, settings: Policy, shocks: Array) -> None:
        self.settings, self.shocks = settings, shocks
        self.changepoints: dict[str, list[float]] = {INTERCEPT: [], "since(start)": []}

    def curves(self, times: Array) -> Array:
        """The event's is at times since it. It starts at a quarter of its size, and levels off smoothly."""
        intercept = np.interp(times, np.arange(self.settings.T), self.shocks) + times / self.settings.T
        growth = np.sin(np.pi / 2 * np.minimum(times / _YEARS_OF_GROWTH, 1))
        return np.column_stack([intercept, (times >= 0) * self.settings.effect * (1 + 3 * growth) / 4])[:, :, None]

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        years, starts = np.arange(float(self.settings.T)), np.resize(_STARTS, n)
        since = np.nan_to_num(years - starts[:, None], nan=-np.inf)
        effects = self.curves(np.maximum(since, -1).ravel())[:, 1, 0].reshape(since.shape)
        drifts = self.settings.pretrend * np.where(np.isfinite(since), np.minimum(since, 0), 0)
        errors = rng.standard_normal(since.shape)
        for year in range(1, len(years)):
            errors[:, year] *= np.sqrt(1 - _SERIAL_CORRELATION**2)
            errors[:, year] += _SERIAL_CORRELATION * errors[:, year - 1]
        outcomes = self.curves(years)[:, 0, 0] + effects + drifts + rng.standard_normal((n, 1)) + errors
        table = visit_table(np.tile(years, (n, 1)), outcomes[:, :, None], np.empty((n, 0)))
        return table.assign(start=starts.repeat(len(years)))

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return data
