"""The paper's scenarios S1 to S9, and the harder H1 to H8."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError, check_integer
from ajlstat.formula.terms import INTERCEPT
from ajlstat.simulation.scenario import Scenario, Truth

_RANDOM_SLOPES = (3.0, 0.0, 3.0, 0.9, 3.0)


@dataclass(frozen=True)
class Settings(Scenario):
    """S1. `simulate` describes each field."""

    n: int = 100
    p: int = 100
    s: int = 10
    T: int = 30
    K: int = 5
    rho_x: float = 0.5
    rho_t: float = 0.3
    rho_eps: float = 0.5
    sigma: float = 1.0
    signal: float = 1.0
    heavy_tails: bool = False
    outliers: float = 0.0
    random_intercept: float = 0.0
    random_slopes: bool = False
    heteroscedastic: bool = False
    irregular: bool = False
    trend: bool = False
    jumps: bool = True
    time_varying: bool = False
    missing: float = 0.0
    dropout: float = 0.0

    def checked(self, overridden: Collection[str]) -> Settings:
        settings = self
        if "s" not in overridden:
            settings = replace(settings, s=min(settings.s, settings.p))
        for name, low, high in (
            ("n", 1, np.inf),
            ("p", 0, np.inf),
            ("s", 0, settings.p),
            ("T", 1, np.inf),
            ("K", 1, np.inf),
        ):
            check_integer(name, getattr(settings, name), low, high)
        for name in ("rho_x", "rho_t", "rho_eps", "outliers", "missing", "dropout"):
            if not 0 <= getattr(settings, name) < 1:
                raise FormulaError(f"{name} must be at least 0 and below 1, not {getattr(settings, name)!r}.")
        return settings

    def truth(self, rng: np.random.Generator) -> Truth:
        return _Truth(self, rng)


_H1 = Settings(signal=0.5, random_intercept=1.5)
_H2 = replace(_H1, n=200, T=10, irregular=True, trend=True)
SCENARIOS = {
    "S1": Settings(),
    "S2": Settings(n=50),
    "S3": Settings(n=200),
    "S4": Settings(p=300),
    "S5": Settings(rho_x=0.8),
    "S6": Settings(rho_t=0.6, rho_eps=0.8),
    "S7": Settings(heavy_tails=True),
    "S8": Settings(outliers=0.05),
    "S9": Settings(),
    "H1": _H1,
    "H2": _H2,
    "H3": replace(_H1, trend=True, jumps=False),
    "H4": Settings(signal=0.5, random_intercept=0.7, random_slopes=True, heteroscedastic=True),
    "H5": Settings(signal=0.12),
    "H6": replace(_H1, s=0),
    "H7": replace(_H2, time_varying=True, missing=0.2),
    "H8": replace(_H1, dropout=0.4),
}


class _Truth:
    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        self._settings, shape = settings, (settings.s, settings.K)
        self._levels = rng.uniform(1, 3, (3, settings.K))
        self._amplitudes = rng.uniform(1, 2, shape) * rng.choice([-1, 1], shape)
        self._trend = rng.uniform(0.5, 1.5, settings.K) * settings.trend
        self._outcomes = [f"y{k + 1}" for k in range(settings.K)]
        self._covariates = [f"x{j + 1}" for j in range(settings.p)]
        true_terms = self._covariates[: settings.s] if settings.signal else []
        self.changepoints = {INTERCEPT: [1 / 3, 2 / 3] if settings.jumps else []}
        self.changepoints |= {name: [0.5] if j >= settings.s // 2 else [] for j, name in enumerate(true_terms)}

    def curves(self, times: Array) -> Array:
        """Times × (intercept, true terms) × K."""
        settings = self._settings
        period = (times > 1 / 3).astype(int) + (times > 2 / 3) if settings.jumps else np.zeros(len(times), dtype=int)
        intercept = self._levels[period] + np.sin(1.5 * np.pi * times)[:, None] * self._trend
        is_smooth = np.arange(settings.s) < settings.s // 2
        shapes = np.where(is_smooth, np.sin(2 * np.pi * times)[:, None], (times > 0.5)[:, None])
        return np.concatenate([intercept[:, None], settings.signal * shapes[:, :, None] * self._amplitudes], axis=1)

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        settings = self._settings
        grid = np.linspace(0, 1, settings.T)
        times = np.sort(rng.uniform(size=(n, settings.T)), axis=1) if settings.irregular else np.tile(grid, (n, 1))
        covariates = _autoregressive(rng.standard_normal((settings.p, n, 1)), settings.rho_x)
        if settings.time_varying:
            changing = _autoregressive(rng.standard_normal((settings.p, n, settings.T)), settings.rho_x)
            covariates = (covariates + changing) / np.sqrt(2)
        covariates = np.broadcast_to(covariates, (settings.p, n, settings.T)).reshape(settings.p, n * settings.T)
        errors = self._errors(times, rng)
        if settings.heteroscedastic:
            errors *= np.exp(0.4 * covariates[min(20, settings.p - 1)])[:, None]
        curves = self.curves(times.ravel())
        outcomes = curves[:, 0] + np.einsum("jn,njk->nk", covariates[: settings.s], curves[:, 1:]) + errors
        outcomes += np.repeat(settings.random_intercept * rng.standard_normal((n, settings.K)), settings.T, axis=0)
        if settings.random_slopes:
            slopes = rng.standard_normal((n, 1, settings.K)) * np.resize(_RANDOM_SLOPES, settings.K)
            outcomes += (slopes * times[:, :, None]).reshape(-1, settings.K)
        columns = {"id": np.repeat(np.arange(1, n + 1), settings.T), "t": times.ravel()}
        columns |= dict(zip(self._outcomes + self._covariates, [*outcomes.T, *covariates], strict=True))
        return pd.DataFrame(columns)

    def _errors(self, times: Array, rng: np.random.Generator) -> Array:
        settings, shape = self._settings, (self._settings.K, *times.shape)
        shocks = rng.standard_t(3, shape) / np.sqrt(3) if settings.heavy_tails else rng.standard_normal(shape)
        # rho_t is the correlation at the mean gap between visits.
        lags = np.diff(times, axis=1).T * (settings.T - 1)
        errors = _autoregressive(_autoregressive(shocks, settings.rho_eps).T, settings.rho_t ** lags[:, :, None])
        return settings.sigma * errors.swapaxes(0, 1).reshape(-1, settings.K)

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        settings = self._settings
        outcomes = data[self._outcomes].to_numpy(copy=True)
        hit = rng.uniform(size=outcomes.shape) < settings.outliers
        outcomes += hit * rng.choice([-10, 10], outcomes.shape) * settings.sigma
        stays = self._stays(outcomes[:, 0].reshape(settings.n, settings.T), rng).ravel()
        outcomes[rng.uniform(size=outcomes.shape) < settings.missing] = np.nan
        data[self._outcomes] = outcomes
        return data if stays.all() else data[stays].reset_index(drop=True)

    def _stays(self, first_outcome: Array, rng: np.random.Generator) -> Array:
        """After each visit a subject leaves with a hazard proportional to exp(standardised y1)."""
        stays = np.ones(first_outcome.shape, dtype=bool)
        if self._settings.dropout:
            from scipy.optimize import brentq

            hazard = np.cumsum(np.exp((first_outcome - first_outcome.mean()) / first_outcome.std())[:, :-1], axis=1)
            rate = brentq(lambda rate: 1 - np.exp(-rate * hazard[:, -1]).mean() - self._settings.dropout, 0, 1e6)
            stays[:, 1:] = rate * hazard < rng.exponential(size=(len(stays), 1))
        return stays


def _autoregressive(shocks: Array, correlation: float | Array) -> Array:
    """Unit-variance AR(1) along the first axis, in place; ``correlation`` may differ from step to step."""
    for step in range(1, len(shocks)):
        rho = correlation if np.ndim(correlation) == 0 else np.asarray(correlation)[step - 1]
        shocks[step] = rho * shocks[step - 1] + np.sqrt(1 - rho**2) * shocks[step]
    return shocks
