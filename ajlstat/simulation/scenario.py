"""What each family of simulated designs provides."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import check_integer


class Truth(Protocol):
    """One draw of the true curves. ``changepoints`` has the intercept's, and then each true term's."""

    changepoints: dict[str, list[float]]

    def curves(self, times: Array) -> Array:
        """Times × (the intercept and the first covariates) × K. The other covariates have no effect."""

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Whole and clean subjects."""

    def spoil(self, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """The sample with the design's outliers, missing cells and dropout."""


@dataclass(frozen=True)
class Scenario:
    """A design's settings, each of which a user may override: at least ``n`` subjects and ``p`` covariates."""

    n: int
    p: int

    @property
    def right_side(self) -> str:
        """Of the formula that suits the design."""
        return "tv(.)"

    @property
    def families(self) -> dict[str, str]:
        """By outcome, if any is not Gaussian."""
        return {}

    def checked(self, overridden: Collection[str]) -> Scenario:
        return replace(self, n=check_integer("n", self.n, 1), p=check_integer("p", self.p, 0))

    def truth(self, rng: np.random.Generator) -> Truth:
        raise NotImplementedError


def visit_table(times: Array, outcomes: Array, covariates: Array) -> pd.DataFrame:
    """From times (n × T), outcomes (n × T × K) and baseline covariates (n × p)."""
    n_subjects, n_visits = times.shape
    columns = {"id": np.repeat(np.arange(1, n_subjects + 1), n_visits), "t": times.ravel()}
    columns |= {f"y{k + 1}": outcomes[:, :, k].ravel() for k in range(outcomes.shape[2])}
    return pd.DataFrame(columns | {f"x{j + 1}": np.repeat(values, n_visits) for j, values in enumerate(covariates.T)})
