"""Model-based errors: those that hold if the working covariance is right."""

from __future__ import annotations

from typing import Any

import numpy as np

from ajlstat.arrays import Array, positions_by_value
from ajlstat.covariance.protocol import n_parameters
from ajlstat.design.curves import Regression
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.reml import precision_changes
from ajlstat.design.study import Chunk
from ajlstat.inference.criteria import fits_exactly
from ajlstat.inference.freedom import CoefficientFreedom, Freedom, ModelFreedom
from ajlstat.inference.projection import Projection


def model_influence(regression: Regression, designs: list[Projection], covariance: Array) -> Array:
    """A square root of the covariance whose (k, l) block is covariance[k, l] · L_k Q_k'Q_l L_l'."""
    stops, design, plan = np.cumsum([own.rank for own in designs]), regression.design, regression.arrangement

    def overlap(chunk: Chunk) -> Array:
        features = design.whitened_features(plan, chunk)
        bases = np.hstack([own.basis(features) for own in designs])
        return bases.T @ bases

    values, vectors = np.linalg.eigh(sum_over_clusters(regression.design.study, overlap, width=stops[-1]))
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-12]
    parts = np.empty((root.shape[1], len(covariance), len(regression.to_reported)))
    for own, stop in zip(designs, stops, strict=True):
        for outcome, maps in own.maps.items():
            parts[:, outcome] = (maps.of_scores @ root[stop - own.rank : stop]).T
    return (np.linalg.cholesky(covariance).T[:, None, :, None] * parts).reshape(-1, *parts.shape[1:])


def model_freedom(regression: Regression, by_outcome: list[Projection]) -> list[Freedom]:
    """Satterthwaite's degrees of freedom for each outcome. Under plain independence they are the residual ones."""
    design, found = regression.design, {}
    is_exact = fits_exactly(design.study, regression.residuals)
    for covariance, outcomes in positions_by_value(design.working.covariances).items():
        for k in outcomes:
            found[k] = CoefficientFreedom.constant(len(regression.to_reported), by_outcome[k].residual_dof)
        outcomes = [k for k in outcomes if not is_exact[k]]
        if not outcomes or (n_parameters(covariance) == 0 and regression.levels is None):
            continue
        changes = precision_changes(design.only(outcomes), regression.blocks, regression.residuals[:, outcomes])
        found |= {k: _freedom(by_outcome[k], own) for k, own in zip(outcomes, changes, strict=True)}
    return [found[k] for k in range(len(found))]


def _freedom(design: Projection, precision_changes: Array) -> Any:
    changes = list(design.root.T @ precision_changes @ design.root)
    if design.level_row is not None:
        # The average level's variance is estimated from the subjects' own.
        level, n_subjects = design.level_row @ design.root, len(design.visits.first_rows)
        changes.append(np.sqrt(2 / max(n_subjects - 1, 1)) * n_subjects * np.outer(level, level))
    loadings = design.loadings
    return ModelFreedom(
        unit=loadings @ loadings.T, changes=loadings @ np.array(changes) @ loadings.T, most=float(design.residual_dof)
    )
