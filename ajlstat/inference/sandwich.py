"""Covariance of the coefficients: the sandwich by cluster on the whitened rows, or the model's own."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Regression
from ajlstat.design.study import Study
from ajlstat.inference.cluster_errors import cluster_influence
from ajlstat.inference.criteria import decorrelator, deviations, outcome_covariance
from ajlstat.inference.freedom import CoefficientFreedom, Freedom
from ajlstat.inference.model_errors import model_freedom, model_influence
from ajlstat.inference.projection import projections

CovType = Literal["CR0", "CR1", "CR1S", "CR2", "CR3", "model"]
MIN_CLUSTERS = 6


class Shrinkage(NamedTuple):
    """Independent sources of error (· × q), and the position of the term whose prior each belongs to."""

    lines: Array
    term: Array


@dataclass(frozen=True, kw_only=True)
class Sandwich:
    """For q reported coefficients and K outcomes.

    The covariance is Σ_i influence[i] influence[i]' over the rows of ``influence`` (· × K × q), which are
    clusters and then any stand-ins for model-based variance. ``loadings[k] @ loadings[k].T`` is outcome k's
    model-based covariance at unit variance. ``null[k]`` spans the directions that its rows do not determine.

    A penalised fit also errs by what its prior shrinks away. With A = Z'V⁻¹Z + P, that adds A⁻¹PA⁻¹ (Wahba 1983). Its
    root for each outcome is in ``shrinkage``.
    """

    influence: Array
    freedom: list[Freedom]
    loadings: list[Array]
    null: list[Array]
    decorrelator: Array
    is_robust: bool
    shrinkage: list[Shrinkage]

    def only(self, rows: Array) -> Sandwich:
        """That of some coefficients, with nothing known of degrees of freedom but each one's own."""
        return replace(
            self,
            influence=self.influence[:, :, rows],
            freedom=[CoefficientFreedom.each(own.dof[rows]) for own in self.freedom],
            loadings=[own[rows] for own in self.loadings],
            null=[own[rows] for own in self.null],
            shrinkage=[Shrinkage(lines[:, rows], term) for lines, term in self.shrinkage],
        )

    @cached_property
    def score_variances(self) -> Array:
        """Each outcome's, for a feature of unit length."""
        return np.linalg.inv(self.decorrelator @ self.decorrelator.T).diagonal()

    @property
    def covariance(self) -> Array:
        flat = self.influence.reshape(len(self.influence), -1)
        covariance, size = flat.T @ flat, self.influence.shape[2]
        for k, (lines, _) in enumerate(self.shrinkage):
            covariance[k * size : (k + 1) * size, k * size : (k + 1) * size] += lines.T @ lines
        return covariance


def needs_the_model(study: Study) -> bool:
    """Whether subjects are too few for a sandwich. Few clusters still get one: the model knows nothing of them."""
    return study.n_clusters < MIN_CLUSTERS and study.n_clusters == study.n_subjects


def sandwich(regression: Regression, cov_type: str, prespecified: Collection[str] | None = None) -> Sandwich:
    """The covariance of a regression's coefficients, and their degrees of freedom.

    Those of CR2 and CR3 are exact for each coefficient, and for combinations within the ``prespecified`` terms. If
    that is None they are rough and quick: each coefficient's alone, without the small sum over pairs of clusters.
    """
    working = regression.design.working
    whitened = working.whiten(regression.residuals)
    designs = projections(regression, deviations(working, whitened, 0))
    design_of = {outcome: own for own in designs for outcome in own.outcomes.tolist()}
    by_outcome = [design_of[k] for k in range(len(design_of))]
    maps = [own.maps[k] for k, own in enumerate(by_outcome)]
    residual_dof = np.array([own.residual_dof for own in maps])
    inflation = np.sqrt(np.maximum(working.counts, 1) / residual_dof)
    covariance = outcome_covariance(working, whitened) * inflation * inflation[:, None]
    if cov_type == "model":
        influence, freedom = model_influence(regression, designs, covariance), model_freedom(regression, by_outcome)
    else:
        influence, shared = cluster_influence(regression, designs, whitened, cov_type, covariance, prespecified)
        freedom = [shared[designs.index(own)] for own in by_outcome]
    return Sandwich(
        influence=influence,
        freedom=freedom,
        loadings=[own.loadings for own in maps],
        null=[own.null for own in by_outcome],
        decorrelator=decorrelator(working, whitened, working.counts - residual_dof),
        is_robust=cov_type != "model",
        shrinkage=[
            Shrinkage(covariance[k, k] ** 0.5 * maps[k].shrinkage, own.prior_block) for k, own in enumerate(by_outcome)
        ],
    )
