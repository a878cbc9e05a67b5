"""Covariance of the coefficients: the sandwich by cluster on the whitened rows, or the model's own."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Regression
from ajlstat.design.study import Study
from ajlstat.inference.cluster_errors import cluster_influence
from ajlstat.inference.criteria import decorrelator, deviations, outcome_covariance
from ajlstat.inference.freedom import Freedom
from ajlstat.inference.model_errors import model_freedom, model_influence
from ajlstat.inference.projection import projections

CovType = Literal["CR0", "CR1", "CR1S", "CR2", "CR3", "model"]
MIN_CLUSTERS = 6


@dataclass(frozen=True, kw_only=True)
class Sandwich:
    """For q reported coefficients and K outcomes.

    The covariance is Σ_i influence[i] influence[i]' over the rows of ``influence`` (· × K × q), which are
    clusters and then any stand-ins for model-based variance. ``loadings[k] @ loadings[k].T`` is outcome k's
    model-based covariance at unit variance. ``null[k]`` spans the directions that its rows do not determine.
    """

    influence: Array
    freedom: list[Freedom]
    loadings: list[Array]
    null: list[Array]
    decorrelator: Array
    is_robust: bool

    @property
    def covariance(self) -> Array:
        flat = self.influence.reshape(len(self.influence), -1)
        return flat.T @ flat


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
    residual_dof = np.array([own.residual_dof for own in by_outcome])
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
        loadings=[own.loadings for own in by_outcome],
        null=[own.null for own in by_outcome],
        decorrelator=decorrelator(working, whitened, working.counts - residual_dof),
        is_robust=cov_type != "model",
    )
