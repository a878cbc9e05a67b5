"""The working model of the errors: a weight for each cell and a covariance within subjects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Covariance, Visits, Whitener
from ajlstat.covariance.structures import Independence
from ajlstat.design.study import Study


@dataclass(frozen=True)
class Group:
    """Outcomes with the same weights in every row. They are whitened alike, and so share a Gram matrix."""

    outcomes: Array
    visits: Visits
    whitener: Whitener


class WorkingModel:
    """A study's outcomes in `groups`, under a covariance.

    ``weights`` (N × K) are 0 in a missing cell. By default they are the study's own, and visits are independent.
    """

    def __init__(self, study: Study, covariance: Covariance | None = None, weights: Array | None = None) -> None:
        self.study, self.covariance = study, covariance or Independence()
        by_outcome = study.observed.T * study.weights if weights is None else weights.T
        members: dict[bytes, list[int]] = {}
        for outcome, own in enumerate(by_outcome):
            members.setdefault(own.tobytes(), []).append(outcome)
        self.groups: list[Group] = []
        self.group_of = np.empty(study.n_outcomes, dtype=int)
        for position, outcomes in enumerate(members.values()):
            visits = Visits(study.time, study.starts, by_outcome[outcomes[0]].copy())
            self.groups.append(Group(np.array(outcomes), visits, self.covariance.whitener(visits)))
            self.group_of[outcomes] = position

    @property
    def log_determinant(self) -> float:
        """Of V, summed over the outcomes."""
        return sum(len(group.outcomes) * group.whitener.log_determinant for group in self.groups)

    @cached_property
    def is_balanced(self) -> bool:
        """Whether all subjects and outcomes have the same times and weights, and so one block of V."""
        study = self.study
        if len(self.groups) > 1 or (study.visits != study.visits[0]).any():
            return False
        grids = (values.reshape(study.n_subjects, -1) for values in (study.time, self.groups[0].visits.weights))
        return all((grid == grid[0]).all() for grid in grids)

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
