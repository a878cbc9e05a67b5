"""The likelihood of a covariance on the residuals of a fit. It is quick, and serves to choose a structure.

When subjects drop out, each covariance implies its own trend, and the residuals favour the one that made them. So a
quadratic in time is then fitted afresh under each.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ajlstat.arrays import Array, positions_by_value, ranges
from ajlstat.covariance.estimation import Score, innovation_score
from ajlstat.covariance.protocol import Covariance, Visits

# A sample of about this many rows, and at least this many subjects, settles the structure of a large study.
_MAX_ROWS, _MIN_SUBJECTS = 30_000, 40
# From this share of subjects leaving, the covariance is taken to decide the estimates.
_DROPOUT = 0.1


@dataclass(frozen=True)
class Residuals:
    """For some outcomes, each one's visits and residuals. Outcomes with the same visits share the object."""

    visits: tuple[Visits, ...]
    values: tuple[Array, ...]

    @staticmethod
    def of(visits: Sequence[Visits], values: Array) -> Residuals:
        """From an N × K matrix."""
        columns = (np.where(own.observed, column, 0.0) for own, column in zip(visits, values.T, strict=True))
        return Residuals(tuple(visits), tuple(columns))

    @staticmethod
    def sampled(visits: Sequence[Visits], values: Array) -> Residuals:
        """The same, but of a large study only subjects that are evenly spread in its order."""
        n_subjects, starts = visits[0].n_subjects, visits[0].starts
        stride = min(len(values) // _MAX_ROWS, n_subjects // _MIN_SUBJECTS)
        if stride > 1:
            subjects = np.arange(stride // 2, n_subjects, stride)
            thinned = {own: own.take(subjects) for own in set(visits)}
            # An outcome that few subjects have needs them all.
            if min(len(own.first_rows) for own in thinned.values()) >= _MIN_SUBJECTS:
                visits, values = (
                    [thinned[own] for own in visits],
                    values[ranges(starts[subjects], starts[subjects + 1])],
                )
        return Residuals.of(visits, values)

    def __len__(self) -> int:
        return len(self.values)

    def only(self, outcomes: Sequence[int]) -> Residuals:
        return Residuals(tuple(self.visits[k] for k in outcomes), tuple(self.values[k] for k in outcomes))

    @cached_property
    def counts(self) -> Array:
        return np.array([own.n_informative for own in self.visits])

    @cached_property
    def groups(self) -> list[tuple[Visits, list[int], Array]]:
        """Each distinct set of visits, with its outcomes and their residuals side by side."""
        members = positions_by_value(self.visits)
        return [(own, ks, np.column_stack([self.values[k] for k in ks])) for own, ks in members.items()]

    @cached_property
    def has_dropout(self) -> bool:
        return any(visits.share_leaving >= _DROPOUT for visits, _, _ in self.groups)

    @cached_property
    def trend(self) -> Array:
        """The columns that are fitted afresh."""
        time = self.visits[0].time
        position = (time - time.mean()) / (np.ptp(time) or 1.0)
        return np.vander(position, 3 if self.has_dropout else 0)

    def likelihood(self, covariance: Covariance) -> ResidualLikelihood:
        return ResidualLikelihood(self, covariance)


class ResidualLikelihood:
    """Σ n log σ² + log det V over the outcomes, taken as independent. `Likelihood` has the contract."""

    def __init__(self, residuals: Residuals, covariance: Covariance) -> None:
        self.residuals, self.covariance = residuals, covariance
        self.groups: list[tuple[Visits, list[int], Array]] = []
        squares, log_determinants = np.empty((2, len(residuals)))
        for visits, outcomes, values in residuals.groups:
            whitener = covariance.whitener(visits)
            whitened = whitener.forward(values.copy())
            if residuals.trend.size:
                trend = whitener.forward(residuals.trend.copy())
                shift = np.linalg.lstsq(trend.T @ trend, trend.T @ whitened, rcond=1e-11)[0]
                values, whitened = values - residuals.trend @ shift, whitened - trend @ shift
            self.groups.append((visits, outcomes, values))
            squares[outcomes], log_determinants[outcomes] = (
                np.einsum("nk,nk->k", whitened, whitened),
                whitener.log_determinant,
            )
        self.variances = np.maximum(squares / np.maximum(residuals.counts, 1), 1e-300)
        self.by_outcome = residuals.counts * np.log(self.variances) + log_determinants
        self.deviance = float(self.by_outcome.sum())

    def score(self) -> Score:
        size = len(self.covariance.parameters.point)
        gradient, information = np.empty((len(self.residuals), size)), np.zeros((size, size))
        for visits, outcomes, values in self.groups:
            own = innovation_score(self.covariance, visits, values / np.sqrt(self.variances[outcomes]))
            gradient[outcomes] = own.gradient
            information += own.information
        return Score(gradient, information)
