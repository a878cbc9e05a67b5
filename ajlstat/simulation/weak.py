"""Designs in which effects are hard to find: weak ones (W1, W3, W4), one on one outcome (W2), a difference (W5)."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import check_integer
from ajlstat.formula.terms import INTERCEPT
from ajlstat.simulation.scenario import Scenario, Truth, visit_table

_TWINS = 0.95


@dataclass(frozen=True, kw_only=True)
class Weak(Scenario):
    """The first ``s`` covariates have constant effects of the size ``signal`` · ``effect``, in a ``pattern``.

    They are "equal", on the "first" outcome alone, drawn from a "normal" law with that SD, or "opposed" in sign
    between neighbours that correlate at 0.95.
    """

    s: int
    T: int
    K: int
    random_intercept: float
    signal: float = 1.0
    effect: float = field(repr=False)
    pattern: str = field(repr=False)

    def checked(self, overridden: Collection[str]) -> Scenario:
        for name in ("T", "K"):
            check_integer(name, getattr(self, name), 1)
        p = check_integer("p", self.p, 0)
        s = check_integer("s", self.s, 0, p) if "s" in overridden else min(self.s, p)
        return Scenario.checked(replace(self, s=s), overridden)

    def truth(self, rng: np.random.Generator) -> Truth:
        return _Truth(self, rng)


SCENARIOS = {
    "W1": Weak(n=150, p=200, s=15, T=8, K=2, random_intercept=1.0, effect=0.27, pattern="equal"),
    "W2": Weak(n=150, p=50, s=1, T=10, K=20, random_intercept=0.7, effect=0.4, pattern="first"),
    "W3": Weak(n=150, p=100, s=15, T=8, K=2, random_intercept=1.0, effect=0.25, pattern="normal"),
    "W4": Weak(n=150, p=100, s=1, T=8, K=2, random_intercept=1.0, effect=0.27, pattern="equal"),
    "W5": Weak(n=200, p=60, s=2, T=6, K=2, random_intercept=1.0, effect=1.5, pattern="opposed"),
}


class _Truth:
    def __init__(self, settings: Weak, rng: np.random.Generator) -> None:
        self.settings, self.effects = settings, np.zeros((1 + settings.s, settings.K))
        patterns = {
            "equal": 1.0,
            "first": np.arange(settings.K) == 0,
            "normal": rng.standard_normal((settings.s, settings.K)),
            "opposed": (-1.0) ** np.arange(settings.s)[:, None],
        }
        self.effects[1:] = settings.signal * settings.effect * np.asarray(patterns[settings.pattern])
        acting = [f"x{j + 1}" for j in range(settings.s)] if settings.signal else []
        self.changepoints: dict[str, list[float]] = {name: [] for name in [INTERCEPT, *acting]}

    def curves(self, times: Array) -> Array:
        return np.tile(self.effects, (len(times), 1, 1))

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        settings = self.settings
        covariates = rng.standard_normal((n, settings.p))
        for j in range(1, settings.s, 2) if settings.pattern == "opposed" else ():
            covariates[:, j] = _TWINS * covariates[:, j - 1] + np.sqrt(1 - _TWINS**2) * covariates[:, j]
        levels = covariates[:, : settings.s] @ self.effects[1:]
        levels += settings.random_intercept * rng.standard_normal((n, settings.K))
        outcomes = levels[:, None] + rng.standard_normal((n, settings.T, settings.K))
        return visit_table(np.tile(np.linspace(0, 1, settings.T), (n, 1)), outcomes, covariates)

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return data
