"""Everyday panels, in which the covariate ``x1`` follows time and so can be taken for a trend or a common shock."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import check_integer
from ajlstat.formula.terms import INTERCEPT
from ajlstat.simulation.scenario import Scenario, Truth, visit_table

_DAYS, _WAVES, _SERIAL_CORRELATION, _SERIES_START = 600, 5, 0.5, 50 / 80
# Counts have this mean at the start. On their log scale, subject effects and serial errors have this SD.
_MEAN_COUNT, _LOG_SD = 4.0, 0.5


@dataclass(frozen=True, kw_only=True)
class Panel(Scenario):
    """``x1`` has the constant ``effect``, and the intercept rises by ``trend``. Outcomes may be ``counts``."""

    p: int = field(default=1, repr=False)
    T: int
    K: int = 2
    trend: float
    effect: float = 0.0
    counts: bool = False
    name: str = field(repr=False)

    @property
    def right_side(self) -> str:
        return "x1 + x2" if self.name == "P1" else "x1"

    @property
    def families(self) -> dict[str, str]:
        return {f"y{k + 1}": "poisson" for k in range(self.K) if self.counts}

    def checked(self, overridden: Collection[str]) -> Scenario:
        check_integer("K", self.K, 1)
        check_integer("T", self.T, 2, _DAYS if self.name == "P4" else np.inf)
        return super().checked(overridden)

    def truth(self, rng: np.random.Generator) -> Truth:
        return _Truth(self, rng)


SCENARIOS = {
    "P1": Panel(name="P1", n=60, T=8, trend=0.3),
    "P2": Panel(name="P2", n=60, T=8, trend=0.3),
    "P3": Panel(name="P3", n=1, T=80, trend=0.6),
    "P4": Panel(name="P4", n=50, T=50, trend=0.0),
}


class _Truth:
    def __init__(self, settings: Panel, rng: np.random.Generator) -> None:
        self.settings, self.days = settings, np.linspace(0, 1, _DAYS)
        self.shocks = (settings.name == "P4") * rng.standard_normal((settings.K, _DAYS))
        self.daily = rng.standard_normal(_DAYS)
        self.changepoints: dict[str, list[float]] = {INTERCEPT: [], "x1": []} if settings.effect else {INTERCEPT: []}

    def curves(self, times: Array) -> Array:
        settings = self.settings
        shocks = np.column_stack([np.interp(times, self.days, series) for series in self.shocks])
        intercept = settings.counts * np.log(_MEAN_COUNT) + settings.trend * times[:, None] + shocks
        return np.stack([intercept, np.full(intercept.shape, settings.effect)], axis=1)

    def _design(self, n: int, rng: np.random.Generator) -> tuple[Array, dict[str, Array]]:
        """The times and the covariates, each subjects × visits."""
        name, n_visits = self.settings.name, self.settings.T
        if name == "P4":
            days = np.sort(rng.permuted(np.tile(np.arange(_DAYS), (n, 1)), axis=1)[:, :n_visits], axis=1)
            return self.days[days], {"x1": self.daily[days]}
        subject, visit = np.indices((n, n_visits))
        times = visit / (n_visits - 1)
        if name == "P1":
            return times, {"x1": subject % 2 * (visit >= n_visits / 2), "x2": subject % 2}
        start = (2 + subject % _WAVES) / (_WAVES + 3) if name == "P2" else _SERIES_START
        return times, {"x1": 1 * (visit >= start * n_visits)}

    def _lasting_errors(self, shape: tuple[int, int, int], rng: np.random.Generator) -> tuple[Array, float]:
        """A subject's level or, in P3, serial errors with innovations of SD 1; and their variance."""
        if self.settings.name != "P3":
            return rng.standard_normal((shape[0], 1, shape[2])), 1.0
        errors, variance = rng.standard_normal(shape), 1 / (1 - _SERIAL_CORRELATION**2)
        errors[:, 0] *= variance**0.5
        for visit in range(1, shape[1]):
            errors[:, visit] += _SERIAL_CORRELATION * errors[:, visit - 1]
        return errors, variance

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        settings, (times, covariates) = self.settings, self._design(n, rng)
        shape = (n, settings.T, settings.K)
        intercept, slope = self.curves(times.ravel()).swapaxes(0, 1).reshape(2, *shape)
        means, (lasting, variance) = intercept + covariates["x1"][:, :, None] * slope, self._lasting_errors(shape, rng)
        if settings.counts:
            outcomes = rng.poisson(np.exp(means + _LOG_SD * lasting / variance**0.5 - _LOG_SD**2 / 2)).astype(float)
        else:
            outcomes = means + lasting + (settings.name != "P3") * rng.standard_normal(shape)
        columns = {name: values.ravel().astype(float) for name, values in covariates.items()}
        return visit_table(times, outcomes, np.empty((n, 0))).assign(**columns)

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return data
