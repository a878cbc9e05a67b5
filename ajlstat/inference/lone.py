"""The variance of what one cluster alone determines, such as a policy that one state adopted.

That cluster's residuals are 0 there, so the sandwich has nothing to go on. The model's variance stands in. Since the
working covariance may be too simple, it is raised to what the same effect shows as a placebo in each other cluster
(after Conley and Taber 2011).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_sums
from ajlstat.design.curves import Regression
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk, Study
from ajlstat.inference.projection import Projection
from ajlstat.linalg import symmetric_power
from ajlstat.partitions.array import summed

# With more, the effects are the clusters' own levels, which leave no residual to serve as a placebo.
_MAX_PLACEBO_CLUSTERS = 10


class Lone(NamedTuple):
    """Orthonormal directions, in the coordinates of a `Projection`, that one cluster alone determines.

    ``rank`` is that of its first subject.
    """

    rank: int
    directions: Array


def stand_ins(
    regression: Regression, design: Projection, lone: list[Lone], whitened: Array, covariance: Array
) -> Array:
    """Lines of influence (· × K × q) for these directions. ``covariance`` is that of the whitened outcomes."""
    mixing = np.linalg.cholesky(covariance[np.ix_(design.outcomes, design.outcomes)]).T
    standardized = whitened[:, design.outcomes] / np.sqrt(covariance.diagonal()[design.outcomes])
    lines = []
    for each in lone:
        loadings = each.directions @ design.loadings.T
        by_outcome = np.broadcast_to(loadings, (len(design.outcomes), *loadings.shape))
        if len(lone) <= _MAX_PLACEBO_CLUSTERS:
            by_outcome = _placebo_roots(regression, design, each, standardized) @ loadings
        found = np.zeros((len(mixing) * len(loadings), len(covariance), loadings.shape[1]))
        found[:, design.outcomes] = np.einsum("jk,kdq->jdkq", mixing, by_outcome).reshape(len(found), len(mixing), -1)
        lines.append(found)
    return np.concatenate(lines)


def _placebo_roots(regression: Regression, design: Projection, lone: Lone, residuals: Array) -> Array:
    """For each outcome, the root of the placebo effects' covariance over the model's, and never under 1."""
    whole, blocks = regression.design, regression.blocks

    def own_effects(study: Study) -> list[tuple[Array, list[Array]]]:
        """From the partition that has the cluster: its times, and each effect at them."""
        if (own := _cluster_of(study, lone.rank)) is None:
            return []
        seen = design.visits.observed[own.rows]
        effects = (whole.matrix(blocks, own) @ design.root @ lone.directions.T)[seen]
        times, which = np.unique(study.time[own.rows][seen], return_inverse=True)
        return [(times, [np.bincount(which, effect) / np.bincount(which) for effect in effects.T])]

    def products(study: Study, times: Array, by_time: list[Array]) -> tuple[Array, Array]:
        placebos = np.column_stack([np.interp(study.time, times, values) for values in by_time])
        if (own := _cluster_of(study, lone.rank)) is not None:
            placebos[own.rows] = 0.0
        placebos = whole.working.groups[design.group].whitener.forward(placebos)
        scores = [run_sums(placebos * column[:, None], study.cluster_rows) for column in residuals.T]
        return placebos.T @ placebos, np.array([each.T @ each for each in scores])

    gram, spreads = summed(products, whole.study, *summed(own_effects, whole.study)[0])
    # The other clusters' residuals have lost about one of their degrees of freedom to the shared curves.
    others = max(design.n_clusters - 1, 2)
    root = symmetric_power(gram * (others - 1) / others, -0.5, 1e-8)
    values, vectors = np.linalg.eigh(root @ spreads @ root)
    return (vectors * np.sqrt(np.maximum(values, 1.0))[:, None]) @ vectors.swapaxes(1, 2)


def _cluster_of(study: Study, rank: int) -> Chunk | None:
    """That which starts with this subject, if it is here."""
    found = np.flatnonzero(study.subject_ranks[study.cluster_starts[:-1]] == rank)
    return study.chunk(found[0], found[0] + 1) if len(found) else None


def for_separated(regression: Regression, design: Projection, separated: Array, covariance: Array) -> Array:
    """Lines of influence (· × K × q) with the model's variance of the separated cells, whose residuals show none."""
    lines = [np.empty((0, len(covariance), len(regression.to_reported)))]
    for outcome in design.outcomes[separated[:, design.outcomes].any(axis=0)].tolist():

        def part(chunk: Chunk, outcome: int = outcome) -> Array:
            rows = design.basis(regression.design.whitened_features(design.arrangement, chunk))
            return rows.T @ (rows * separated[chunk.rows, outcome, None])

        root = symmetric_power(sum_over_clusters(regression.design.study, part, width=design.rank), 0.5)
        lines.append(np.zeros((len(root), *lines[0].shape[1:])))
        variance = np.maximum(covariance.diagonal(), regression.least_variances)[outcome]
        lines[-1][:, outcome] = variance**0.5 * root @ design.maps[outcome].of_scores.T
    return np.concatenate(lines)
