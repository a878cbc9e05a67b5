"""Placebo variances: that of what one cluster alone determines, such as a policy that one state adopted.

That cluster's residuals are 0 there, so the sandwich has nothing to go on. The model's variance stands in. Since the
working covariance may be too simple, it is raised to what the same effect shows as a placebo in each other cluster
(after Conley and Taber 2011).
"""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_sums
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk, Study
from ajlstat.inference.projection import Projection
from ajlstat.linalg import symmetric_power
from ajlstat.regression.regression import Regression

# With more, the effects are the clusters' own levels, which leave no residual to serve as a placebo.
_MAX_PLACEBO_CLUSTERS = 10


class Singleton(NamedTuple):
    """Orthonormal directions, in the coordinates of a `Projection`, that one cluster alone determines.

    ``rank`` is that of its first subject.
    """

    rank: int
    directions: Array


def stand_ins(
    regression: Regression, design: Projection, singletons: list[Singleton], whitened: Array, covariance: Array
) -> Array:
    """Influence vectors (· × K × q) for these directions. ``covariance`` is that of the whitened outcomes."""
    mixing = np.linalg.cholesky(covariance[np.ix_(design.outcomes, design.outcomes)]).T
    outcomes, deviations = design.outcomes, np.sqrt(covariance.diagonal()[design.outcomes])
    standardized = regression.passes.map(lambda values: values[:, outcomes] / deviations, whitened)
    influence = []
    for each in singletons:
        loadings = each.directions @ design.loadings.T
        by_outcome = np.broadcast_to(loadings, (len(design.outcomes), *loadings.shape))
        if len(singletons) <= _MAX_PLACEBO_CLUSTERS:
            by_outcome = _placebo_roots(regression, design, each, standardized) @ loadings
        found = np.zeros((len(mixing) * len(loadings), len(covariance), loadings.shape[1]))
        found[:, design.outcomes] = np.einsum("jk,kdq->jdkq", mixing, by_outcome).reshape(len(found), len(mixing), -1)
        influence.append(found)
    return np.concatenate(influence)


def _placebo_roots(regression: Regression, design: Projection, singleton: Singleton, residuals: Array) -> Array:
    """For each outcome, the root of the placebo effects' covariance over the model's, and never under 1."""
    whole, blocks = regression.design, regression.blocks

    def own_effects(study: Study) -> list[tuple[Array, list[Array]]]:
        """The cluster's times, and each effect at them, if it is among these."""
        if (cluster := _cluster_of(study, singleton.rank)) is None:
            return []
        seen = design.visits.observed[cluster.rows]
        effects = (whole.matrix(blocks, cluster) @ design.root @ singleton.directions.T)[seen]
        times, which = np.unique(study.time[cluster.rows][seen], return_inverse=True)
        return [(times, [np.bincount(which, effect) / np.bincount(which) for effect in effects.T])]

    def products(study: Study, times: Array, by_time: list[Array]) -> tuple[Array, Array]:
        placebos = np.column_stack([np.interp(study.time, times, values) for values in by_time])
        if (cluster := _cluster_of(study, singleton.rank)) is not None:
            placebos[cluster.rows] = 0.0
        placebos = whole.working.groups[design.group].whitener.forward(placebos)
        scores = [run_sums(placebos * column[:, None], study.cluster_rows) for column in residuals.T]
        return placebos.T @ placebos, np.array([each.T @ each for each in scores])

    gram, spreads = regression.passes.sum(products, whole.study, *regression.passes.sum(own_effects, whole.study)[0])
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
    """Influence vectors (· × K × q) with the model's variance of the separated cells, whose residuals show none."""
    influence = [np.empty((0, len(covariance), len(regression.to_reported)))]
    for outcome in design.outcomes[regression.passes.count(separated)[design.outcomes] > 0].tolist():

        def part(chunk: Chunk, outcome: int = outcome) -> Array:
            rows = design.basis(regression.design.whitened_features(design.arrangement, chunk))
            return rows.T @ (rows * separated[chunk.rows, outcome, None])

        root = symmetric_power(sum_over_clusters(regression.design.study, part, width=design.rank), 0.5)
        influence.append(np.zeros((len(root), *influence[0].shape[1:])))
        variance = np.maximum(covariance.diagonal(), regression.least_variances)[outcome]
        influence[-1][:, outcome] = variance**0.5 * root @ design.maps[outcome].of_scores.T
    return np.concatenate(influence)
