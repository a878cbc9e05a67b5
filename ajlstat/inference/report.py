"""Every number that the results report, and that a saved file keeps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.covariance.protocol import Covariance
from ajlstat.inference.estimates import Estimates


@dataclass(frozen=True)
class TermReport:
    """A term's shape and tests. ``df_num`` and ``df_denom`` are the degrees of freedom of its F ``statistic``."""

    shape: str
    n_params: int
    statistic: float
    pvalue: float
    pvalue_varying: float
    df_num: float = np.nan
    df_denom: float = np.nan


@dataclass(frozen=True, kw_only=True)
class Changepoint:
    """A break in the curve of one column and outcome.

    ``size`` is its jump in standard deviations of the outcome, for one standard deviation of the column.
    ``change`` is what the curve does between the visits on either side.
    """

    label: str
    column: str
    outcome: int
    at: Break
    lower: float
    upper: float
    jump: float
    se: float
    pvalue: float
    size: float
    change: float


@dataclass(frozen=True, kw_only=True)
class Report:
    """A finished fit, with nothing in it per row or per subject.

    ``outcome_covariance`` is by maximum likelihood. ``error_sd`` is the root of its diagonal, allowing for the
    coefficients that were fitted, as REML does.
    """

    method: str
    loss: str
    cov_type: str
    estimates: Estimates
    widened: Estimates | None
    searched: tuple[str, ...]
    terms: dict[str, TermReport]
    changepoints: tuple[Changepoint, ...]
    covariances: tuple[Covariance, ...]
    outcome_covariance: Array
    error_sd: Array
    llf: float
    df_model: int
    n_candidates: int
    rsquared: Array
    residual_sd: Array
    converged: bool
    tuning: dict[str, Any]
    notes: tuple[str, ...]

    def strongest(self, count: int) -> list[str]:
        """The intercept and the terms with the smallest p-values, ``count`` in all, in formula order."""
        intercept, *others = self.terms
        keys = {
            label: np.nan_to_num([term.pvalue, -term.statistic], nan=1.0).tolist() for label, term in self.terms.items()
        }
        kept = set(sorted(others, key=keys.__getitem__)[: count - 1])
        return [intercept, *(label for label in others if label in kept)]

    def for_bands(self, labels: list[str]) -> Estimates:
        """The fit on which bands for these terms stand."""
        return self.widened if self.widened and set(labels) & set(self.searched) else self.estimates
