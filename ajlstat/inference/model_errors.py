"""Model-based errors: those that hold if the working covariance is right."""

from typing import Any

import numpy as np

from ajlstat.arrays import Array, positions_by_value
from ajlstat.covariance.protocol import n_parameters
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk
from ajlstat.inference.correction import Correction
from ajlstat.inference.degrees_of_freedom import CoefficientDof, DofMethod, ModelDof
from ajlstat.inference.projection import Projection
from ajlstat.regression.outcome_covariance import fits_exactly
from ajlstat.regression.regression import Regression
from ajlstat.regression.reml import precision_changes


def model_influence(
    regression: Regression, by_outcome: list[Projection], covariance: Array, correction: Correction | None
) -> Array:
    """A square root of the covariance whose (k, l) block is covariance[k, l] · L_k Q_k'Q_l L_l'.

    What a ``correction`` spans has the joint model's covariance instead.
    """
    design, plan = regression.design, regression.arrangement
    designs = list(dict.fromkeys(by_outcome)) if correction is None else by_outcome
    stops = np.cumsum([projection.rank for projection in designs])

    def overlap(chunk: Chunk) -> Array:
        features = design.whitened_features(plan, chunk)
        bases = [projection.basis(features) for projection in designs]
        stacked = np.hstack(bases if correction is None else correction.net_of_design(bases, chunk))
        return stacked.T @ stacked

    values, vectors = np.linalg.eigh(sum_over_clusters(regression.design.study, overlap, width=stops[-1]))
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-12]
    parts = np.empty((root.shape[1], len(covariance), len(regression.to_reported)))
    for k, projection in enumerate(by_outcome):
        stop = stops[designs.index(projection) if correction is None else k]
        parts[:, k] = (projection.maps[k].of_scores @ root[stop - projection.rank : stop]).T
    influence = (np.linalg.cholesky(covariance).T[:, None, :, None] * parts).reshape(-1, *parts.shape[1:])
    return influence if correction is None else np.vstack([influence, correction.model_influence(by_outcome)])


def model_dof(regression: Regression, by_outcome: list[Projection]) -> list[DofMethod]:
    """Satterthwaite's degrees of freedom for each outcome. Under plain independence they are the residual ones."""
    design, found = regression.design, {}
    is_exact = fits_exactly(design.study, regression.residuals)
    for covariance, outcomes in positions_by_value(design.working.covariances).items():
        for k in outcomes:
            found[k] = CoefficientDof.constant(len(regression.to_reported), by_outcome[k].residual_dof)
        outcomes = [k for k in outcomes if not is_exact[k]]
        if not outcomes or (n_parameters(covariance) == 0 and regression.levels is None):
            continue
        changes = precision_changes(regression, outcomes)
        found |= {k: _satterthwaite(by_outcome[k], change) for k, change in zip(outcomes, changes, strict=True)}
    return [found[k] for k in range(len(found))]


def _satterthwaite(design: Projection, precision_changes: Array) -> Any:
    changes = list(design.root.T @ precision_changes @ design.root)
    if design.level_row is not None:
        # The average level's variance is estimated from the subjects' own.
        level, n_subjects = design.level_row @ design.root, design.visits.layout.n_seen
        changes.append(np.sqrt(2 / max(n_subjects - 1, 1)) * n_subjects * np.outer(level, level))
    loadings = design.loadings
    return ModelDof(
        unit=loadings @ loadings.T, changes=loadings @ np.array(changes) @ loadings.T, most=float(design.residual_dof)
    )
