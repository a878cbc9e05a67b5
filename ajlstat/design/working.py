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
from ajlstat.rowwise import CachesRows, Passes


@dataclass(frozen=True)
class Group(CachesRows):
    """Outcomes with the same weights and covariance. They are whitened alike, and so share a Gram matrix."""

    outcomes: Array
    visits: Visits
    covariance: Covariance

    @cached_property
    def whitener(self) -> Whitener:
        """For use within a pass."""
        return self.covariance.whitener(self.visits)

    @cached_property
    def common(self) -> Group:
        """That of one subject, if all have the same visits."""
        assert self.visits.common is not None
        return replace(self, visits=self.visits.common)


@dataclass(frozen=True, eq=False)
class WorkingModel(CachesRows):
    """A study with each outcome's visits and covariance. Outcomes with equal weights share their `Visits`."""

    study: Study
    visits: tuple[Visits, ...]
    covariances: tuple[Covariance, ...]

    @property
    def passes(self) -> Passes:
        return self.study.passes

    @staticmethod
    def independent(study: Study, weights: Array | None = None) -> WorkingModel:
        """Independent visits. ``weights`` (N × K) are 0 in a missing cell, and by default the study's own."""
        passes = study.passes
        if weights is None:
            weights = passes.map(lambda seen, weights: seen * weights[:, None], study.observed, study.weights)
        shared: dict[int, Visits] = {}
        for first, *others in positions_by_value(zip(*passes.collect(_first_alike, weights), strict=True)).values():
            column = passes.map(lambda weights, k: np.ascontiguousarray(weights[:, k]), weights, first)
            is_pearson = not study.families[first].is_linear
            of_outcome = Visits(study.time, study.starts, column, study.fixed_effects, is_pearson, passes)
            shared |= dict.fromkeys([first, *others], of_outcome)
        visits = tuple(shared[k] for k in range(study.n_outcomes))
        return WorkingModel(study, visits, (independence(visits[0]),) * len(visits))

    def under(self, covariances: Sequence[Covariance]) -> WorkingModel:
        return replace(self, covariances=tuple(covariances))

    def on(self, study: Study) -> WorkingModel:
        """For the same rows with other values. The two share their whiteners."""
        other = replace(self, study=study)
        vars(other)["groups"] = self.groups
        return other

    def reweighted(self, weights: Array) -> WorkingModel:
        return WorkingModel.independent(self.study, weights).under(self.covariances)

    @property
    def weights(self) -> Array:
        """N × K."""
        return self.passes.map(np.column_stack, [visits.weights for visits in self.visits])

    def only(self, outcomes: list[int]) -> WorkingModel:
        """The working model of some of the outcomes."""
        if len(outcomes) == self.study.n_outcomes:
            return self
        names = tuple(self.study.outcome_names[k] for k in outcomes)
        study = self.study.changed(
            outcomes=self.passes.take(self.study.outcomes, np.s_[:, outcomes]),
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
        return self.passes.map(lambda every: np.column_stack([visits.informative for visits in every]), self.visits)

    @cached_property
    def counts(self) -> Array:
        """Each outcome's informative cells."""
        return np.array([visits.n_informative for visits in self.visits])

    @property
    def log_determinant(self) -> float:
        """Of V, summed over the outcomes."""
        return self.passes.sum(
            lambda groups: sum(len(group.outcomes) * group.whitener.log_determinant for group in groups), self.groups
        )

    @cached_property
    def is_balanced(self) -> bool:
        """Whether all subjects have the same times and weights, so that each group has one block of V."""
        return all(visits.common is not None for visits in self.visits)

    def whiten(self, outcomes: Array) -> Array:
        """Each column of an N × K matrix times its own outcome's W."""
        return self.passes.map(_whitened, self.groups, self.study.observed, outcomes, False)

    def precision(self, outcomes: Array) -> Array:
        """Each column of an N × K matrix times its own outcome's V⁻¹."""
        return self.passes.map(_whitened, self.groups, self.study.observed, outcomes, True)

    def precision_of(self, outcomes: Array, rows: slice) -> Array:
        """Some whole subjects' rows of `precision`, for use within a pass."""
        return _whitened(self.groups, self.study.observed, outcomes, True, rows)

    def subject_means(self, values: Array) -> Array:
        """Each subject's weighted mean of each column of an N × K matrix: n × K, and NaN if it has no such cell."""
        return self.passes.map(_means_of_runs, values, self.weights, self.study.starts)

    def levels(self, values: Array) -> Array:
        """The `subject_means` at each of the subject's rows, or 0 if it has none."""
        means = self.passes.map(np.nan_to_num, self.subject_means(values))
        return self.passes.take(means, self.study.subject)


def _first_alike(weights: Array) -> list[int]:
    """For each column, the first that equals it."""
    first: dict[bytes, int] = {}
    return [first.setdefault(column.tobytes(), k) for k, column in enumerate(weights.T)]


def _whitened(groups: list[Group], observed: Array, values: Array, and_back: bool, rows: slice = slice(None)) -> Array:
    values = np.where(observed[rows], values[rows], 0.0)

    def whitened(group: Group, columns: Array) -> Array:
        columns = group.whitener.forward(columns, rows)
        return group.whitener.backward(columns, rows) if and_back else columns

    if len(groups) == 1:
        return whitened(groups[0], values)
    for group in groups:
        values[:, group.outcomes] = whitened(group, values[:, group.outcomes])
    return values


def _means_of_runs(values: Array, weights: Array, starts: Array) -> Array:
    sums, totals = (run_sums(np.where(weights > 0, each, 0.0), starts) for each in (weights * values, weights))
    return np.divide(sums, totals, out=np.full(sums.shape, np.nan), where=totals > 0)
