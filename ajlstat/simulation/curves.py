"""Designs whose curves tempt a search to report jumps that are not there (G1 to G7), and one that has two (G8)."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import check_integer
from ajlstat.formula.terms import INTERCEPT
from ajlstat.simulation.scenario import Scenario, Truth, visit_table

_CURVES: dict[str, Callable[[Array], Array]] = {
    "G1": lambda t: 8 * (np.exp(-3 * t) - np.exp(-25 * t)),
    "G2": lambda t: 2 / (1 + np.exp(-25 * (t - 0.45))),
    "G3": lambda t: 5 * np.maximum(t - 0.6, 0),
    "G4": lambda t: 2 * np.log(1 + 30 * t),
    "G5": lambda t: np.sin(12 * np.pi * t),
    "G6": lambda t: np.sin(24 * np.pi * t),
    "G7": np.zeros_like,
    "G8": lambda t: 1.0 * (t > 1 / 3) - 0.8 * (t > 2 / 3) + np.log(1 + 6 * t),
}
_SHOCK_SD = 0.4


@dataclass(frozen=True)
class Curve(Scenario):
    """The intercept is a curve f, and x1 has the effect ``signal`` · f / 2. `simulate` describes the rest."""

    n: int = 200
    p: int = 10
    T: int = 12
    K: int = 2
    irregular: bool = False
    signal: float = 1.0
    curve: str = field(default="", repr=False)

    def checked(self, overridden: Collection[str]) -> Scenario:
        for name in ("p", "T", "K"):
            check_integer(name, getattr(self, name), 1)
        return super().checked(overridden)

    def truth(self, rng: np.random.Generator) -> Truth:
        return _Truth(self, self.curve, rng)


SCENARIOS = {name: Curve(curve=name) for name in _CURVES} | {
    "G5": Curve(n=60, T=100, curve="G5"),
    "G6": Curve(n=60, T=100, curve="G6"),
    "G7": Curve(n=50, T=60, curve="G7"),
}


class _Truth:
    def __init__(self, settings: Curve, name: str, rng: np.random.Generator) -> None:
        self.settings, self.name, self.grid = settings, name, np.linspace(0, 1, settings.T)
        jumps = [1 / 3, 2 / 3] if name == "G8" else []
        has_effect = name != "G7" and settings.signal != 0
        self.changepoints = {INTERCEPT: jumps, "x1": jumps} if has_effect else {INTERCEPT: jumps}
        self.shocks = _SHOCK_SD * (name == "G7") * rng.standard_normal((settings.K, settings.T))
        self.of_time = rng.standard_normal(settings.T)

    def curves(self, times: Array) -> Array:
        curve = _CURVES[self.name](times)[:, None]
        shocks = [np.interp(times, self.grid, series) for series in self.shocks]
        effect = np.tile(self.settings.signal * curve / 2, self.settings.K)
        return np.stack([curve + np.column_stack(shocks), effect], axis=1)

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        settings = self.settings
        times = np.sort(rng.uniform(size=(n, settings.T)), axis=1) if settings.irregular else np.tile(self.grid, (n, 1))
        covariates = rng.standard_normal((n, settings.p))
        curves = self.curves(times.ravel()).reshape(n, settings.T, 2, settings.K)
        errors = rng.standard_normal((n, 1, settings.K)) + rng.standard_normal((n, settings.T, settings.K))
        data = visit_table(times, curves[:, :, 0] + covariates[:, 0, None, None] * curves[:, :, 1] + errors, covariates)
        return data.assign(x1=np.interp(data["t"], self.grid, self.of_time)) if self.name == "G7" else data

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return data
