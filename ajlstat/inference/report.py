"""Every number that the results report, and that a saved file keeps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.covariance.between_outcomes import BetweenOutcomes
from ajlstat.covariance.protocol import Covariance
from ajlstat.inference.estimates import Estimates

NO_EVIDENCE, NOT_ROBUST, STANDS_IN = "no evidence", "not robust", "stands in for"
NO_ROOM, SET_ASIDE = "no room", "set aside"


class Reason(NamedTuple):
    """Why a term is out. One that stands in for a term in the model names that ``twin``."""

    kind: str
    twin: str | None = None

    def __str__(self) -> str:
        return self.kind if self.twin is None else f"{self.kind} {self.twin}"


@dataclass(frozen=True)
class TermReport:
    """A term's shape and tests. ``df_num`` and ``df_denom`` are the degrees of freedom of its F ``statistic``.

    ``by_outcome`` is K × 5: each outcome's own statistic, p-value, p-value for a constant effect, and degrees of
    freedom. An event's term may have a test of its leads, and ``average`` takes a column's coefficients to their mean
    effect from the event on.
    """

    shape: str
    n_params: int
    statistic: float
    pvalue: float
    pvalue_varying: float
    df_num: float
    df_denom: float
    by_outcome: Array
    pvalue_leads: float
    average: Array

    @property
    def lead(self) -> int | None:
        """The outcome with the clearest effect, if that is known."""
        statistics, pvalues = self.by_outcome.T[:2]
        return None if np.isnan(pvalues).all() else int(np.lexsort([-statistics, pvalues])[0])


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
    probability: float


@dataclass(frozen=True, kw_only=True)
class Report:
    """A finished fit, with nothing in it per row or per subject.

    ``outcome_covariance`` is by maximum likelihood. ``error_sd`` is the root of its diagonal, allowing for the
    coefficients that were fitted, as REML does. ``reasons`` has the dropped terms that did not simply lack evidence,
    and is None if that was not recorded. ``level_sd`` is the spread of any fixed effects. ``column_means`` has
    the mean of each column in the model, the intercept's 1 first. Only a file of an earlier format version
    has a ``widened`` fit, on which its bands stand.
    """

    method: str
    loss: str
    cov_type: str
    estimates: Estimates
    widened: Estimates | None
    searched: tuple[str, ...]
    terms: dict[str, TermReport]
    reasons: dict[str, Reason] | None
    probabilities: dict[str, float]
    fdr: float | None
    changepoints: tuple[Changepoint, ...]
    covariances: tuple[Covariance, ...]
    between_outcomes: BetweenOutcomes | None
    outcome_covariance: Array
    error_sd: Array
    level_sd: Array
    column_means: Array
    llf: float
    df_model: int
    n_candidates: int
    rsquared: Array
    residual_sd: Array
    converged: bool
    tuning: dict[str, Any]
    notes: tuple[str, ...]

    def strongest(self, count: int, among: list[str] | None = None) -> list[str]:
        """The intercept and the terms with the smallest p-values, ``count`` in all, in formula order."""
        intercept, *others = self.terms
        others = others if among is None else among
        keys = {
            label: np.nan_to_num([term.pvalue, -term.statistic], nan=1.0).tolist() for label, term in self.terms.items()
        }
        kept = set(sorted(others, key=keys.__getitem__)[: count - 1])
        return [intercept, *(label for label in others if label in kept)]

    def for_bands(self, labels: list[str]) -> Estimates:
        """The fit on which bands for these terms stand."""
        return self.widened if self.widened and set(labels) & set(self.searched) else self.estimates
