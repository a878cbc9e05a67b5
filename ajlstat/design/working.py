"""The working model of the errors: a weight for each cell, and for each outcome a covariance within subjects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ajlstat.arrays import Array, positions_by_value, run_sums
from ajlstat.covariance.protocol import Covariance, Visits, Whitener
from ajlstat.covariance.structures import independence
from ajlstat.design.study import Study
from ajlstat.partitions.array import HoldsRows, by_partition, from_partitions, summed


@dataclass(frozen=True)
class Group(HoldsRows):
    """Outcomes with the same weights and covariance. They are whitened alike, and so share a Gram matrix."""

    outcomes: Array
    visits: Visits
    covariance: Covariance

    @property
    def is_partitioned(self) -> bool:
        return self.visits.is_partitioned

    @cached_property
    def whitener(self) -> Whitener:
        """Of rows in memory."""
        return self.covariance.whitener(self.visits)


@dataclass(frozen=True, eq=False)
class WorkingModel(HoldsRows):
    """A study with each outcome's visits and covariance. Outcomes with equal weights share their `Visits`."""

    study: Study
    visits: tuple[Visits, ...]
    covariances: tuple[Covariance, ...]

    @property
    def is_partitioned(self) -> bool:
        return self.study.is_partitioned

    @staticmethod
    def independent(study: Study, weights: Array | None = None) -> WorkingModel:
        """Independent visits. ``weights`` (N × K) are 0 in a missing cell, and by default the study's own."""
        weights = study.observed * study.weights[:, None] if weights is None else weights
        alike = positions_by_value(zip(*from_partitions(_first_alike, weights), strict=True))
        shared: dict[int, Visits] = {}
        for first, *others in alike.values():
            column = by_partition(np.ascontiguousarray, weights[:, first])
            own = Visits(study.time, study.starts, column, study.fixed_effects, not study.families[first].is_linear)
            shared |= dict.fromkeys([first, *others], own)
        visits = tuple(shared[k] for k in range(study.n_outcomes))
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
        study = self.study.changed(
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
        return [Group(np.array(outcomes), *pair) for pair, outcomes in members.items()]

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
        return summed(
            lambda groups: sum(len(own.outcomes) * own.whitener.log_determinant for own in groups), self.groups
        )

    @cached_property
    def is_balanced(self) -> bool:
        """Whether all subjects are in memory with the same times and weights, so that each group has one block of V."""
        study = self.study
        if study.is_partitioned or (study.visits != study.visits[0]).any():
            return False
        values = [study.time, *(visits.weights for visits in set(self.visits))]
        return all((grid == grid[0]).all() for grid in (each.reshape(study.n_subjects, -1) for each in values))

    def whiten(self, outcomes: Array) -> Array:
        """Each column of an N × K matrix times its own outcome's W."""
        return by_partition(_whitened, self.groups, np.where(self.study.observed, outcomes, 0.0), False)

    def precision(self, outcomes: Array) -> Array:
        """Each column of an N × K matrix times its own outcome's V⁻¹."""
        return by_partition(_whitened, self.groups, np.where(self.study.observed, outcomes, 0.0), True)

    def subject_means(self, values: Array) -> Array:
        """Each subject's weighted mean of each column of an N × K matrix: n × K, and NaN if it has no such cell."""
        return by_partition(_means_of_runs, values, self.weights, self.study.starts)


def _first_alike(weights: Array) -> list[int]:
    """For each column, the first that equals it."""
    first: dict[bytes, int] = {}
    return [first.setdefault(column.tobytes(), k) for k, column in enumerate(weights.T)]


def _whitened(groups: list[Group], values: Array, and_back: bool) -> Array:
    """May overwrite ``values``."""

    def whitened(group: Group, own: Array) -> Array:
        own = group.whitener.forward(own)
        return group.whitener.backward(own) if and_back else own

    if len(groups) == 1:
        return whitened(groups[0], values)
    for group in groups:
        values[:, group.outcomes] = whitened(group, values[:, group.outcomes])
    return values


def _means_of_runs(values: Array, weights: Array, starts: Array) -> Array:
    sums, totals = (run_sums(np.where(weights > 0, each, 0.0), starts) for each in (weights * values, weights))
    return np.divide(sums, totals, out=np.full(sums.shape, np.nan), where=totals > 0)
