"""The working model of the errors: a weight for each cell, and for each outcome a covariance within subjects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ajlstat.arrays import Array, positions_by_value
from ajlstat.covariance.protocol import Covariance, Visits, Whitener
from ajlstat.covariance.structures import independence
from ajlstat.design.study import Study


@dataclass(frozen=True)
class Group:
    """Outcomes with the same weights and covariance. They are whitened alike, and so share a Gram matrix."""

    outcomes: Array
    visits: Visits
    whitener: Whitener


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """A study with each outcome's visits and covariance. Outcomes with equal weights share their `Visits`."""

    study: Study
    visits: tuple[Visits, ...]
    covariances: tuple[Covariance, ...]

    @staticmethod
    def independent(study: Study, weights: Array | None = None) -> WorkingModel:
        """Independent visits. ``weights`` (N × K) are 0 in a missing cell, and by default the study's own."""
        by_outcome = study.observed.T * study.weights if weights is None else weights.T
        shared: dict[bytes, Visits] = {}
        visits = tuple(
            shared.setdefault(
                own.tobytes(), Visits(study.time, study.starts, own.copy(), study.fixed_effects, not family.is_linear)
            )
            for own, family in zip(by_outcome, study.families, strict=True)
        )
        return WorkingModel(study, visits, (independence(visits[0]),) * len(visits))

    def under(self, covariances: Sequence[Covariance]) -> WorkingModel:
        return replace(self, covariances=tuple(covariances))

    def reweighted(self, weights: Array) -> WorkingModel:
        return WorkingModel.independent(self.study, weights).under(self.covariances)

    @property
    def weights(self) -> Array:
        """N × K."""
        return np.column_stack([visits.weights for visits in self.visits])

    def only(self, outcomes: list[int]) -> WorkingModel:
        """The working model of some of the outcomes."""
        if len(outcomes) == self.study.n_outcomes:
            return self
        names = tuple(self.study.outcome_names[k] for k in outcomes)
        study = replace(
            self.study,
            outcomes=self.study.outcomes[:, outcomes],
            outcome_names=names,
            families=tuple(self.study.families[k] for k in outcomes),
            offsets=None,
        )
        return WorkingModel(
            study, tuple(self.visits[k] for k in outcomes), tuple(self.covariances[k] for k in outcomes)
        )

    @cached_property
    def groups(self) -> list[Group]:
        members = positions_by_value(zip(self.visits, self.covariances, strict=True))
        return [
            Group(np.array(ks), visits, covariance.whitener(visits)) for (visits, covariance), ks in members.items()
        ]

    @cached_property
    def group_of(self) -> Array:
        """Each outcome's position in `groups`."""
        positions = np.empty(len(self.visits), dtype=int)
        for position, group in enumerate(self.groups):
            positions[group.outcomes] = position
        return positions

    @property
    def is_independent(self) -> bool:
        """Whether W is diagonal."""
        return not self.study.fixed_effects and all(covariance.is_independent for covariance in self.covariances)

    @property
    def informative(self) -> Array:
        """N × K: the cells that whitening does not take to 0."""
        if not self.study.fixed_effects:
            return self.study.observed
        return np.column_stack([visits.informative for visits in self.visits])

    @cached_property
    def counts(self) -> Array:
        """Each outcome's informative cells."""
        return np.array([visits.n_informative for visits in self.visits])

    @property
    def log_determinant(self) -> float:
        """Of V, summed over the outcomes."""
        return sum(len(group.outcomes) * group.whitener.log_determinant for group in self.groups)

    @cached_property
    def is_balanced(self) -> bool:
        """Whether all subjects have the same times and weights, so that each group has one block of V."""
        study = self.study
        if (study.visits != study.visits[0]).any():
            return False
        values = [study.time, *(visits.weights for visits in set(self.visits))]
        return all((grid == grid[0]).all() for grid in (each.reshape(study.n_subjects, -1) for each in values))

    def whiten(self, outcomes: Array) -> Array:
        """Each column of an N × K matrix times its own outcome's W."""
        observed = np.where(self.study.observed, outcomes, 0.0)
        return self._by_group(observed, lambda whitener, values: whitener.forward(values))

    def precision(self, outcomes: Array) -> Array:
        """Each column of an N × K matrix times its own outcome's V⁻¹."""
        return self._by_group(self.whiten(outcomes), lambda whitener, values: whitener.backward(values))

    def _by_group(self, values: Array, apply: Callable[[Whitener, Array], Array]) -> Array:
        if len(self.groups) == 1:
            return apply(self.groups[0].whitener, values)
        for group in self.groups:
            values[:, group.outcomes] = apply(group.whitener, values[:, group.outcomes])
        return values

    def subject_means(self, values: Array) -> Array:
        """Each subject's weighted mean of each column of an N × K matrix: n × K, and NaN if it has no such cell."""
        weights, starts = self.weights, self.study.starts[:-1]
        sums, totals = (
            np.add.reduceat(np.where(weights > 0, each, 0.0), starts) for each in (weights * values, weights)
        )
        return np.divide(sums, totals, out=np.full(sums.shape, np.nan), where=totals > 0)
