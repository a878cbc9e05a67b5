"""Covariance of the coefficients: the sandwich by cluster on the whitened rows, or the model's own.

For one outcome, Q is an orthonormal basis of the whitened design, Q_i cluster i's rows of it, and
H_i = Q_i Q_i'. Cluster i's influence on the coefficients is L Q_i' (I − H_i)^(−a) e_i, where L takes Q's coordinates to
the reported coefficients and a is 0 for CR0 and CR1, ½ for CR2 (Bell and McCaffrey) and 1 for CR3.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Regression
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk
from ajlstat.inference.criteria import decorrelator, outcome_covariance
from ajlstat.linalg import inverse_root

CovType = Literal["CR0", "CR1", "CR1S", "CR2", "CR3", "model"]
MIN_CLUSTERS = 6
_POWER = {"CR2": 0.5, "CR3": 1.0}
# Satterthwaite's sum over pairs of clusters is kept up to this many numbers; past it, it is negligible.
_MAX_PAIR_CELLS = 20_000_000


@dataclass(frozen=True)
class Sandwich:
    """For q reported coefficients and K outcomes.

    The covariance is Σ_i influence[i] influence[i]' over the rows of ``influence`` (· × K × q), which are
    clusters and then any stand-ins for model-based variance. ``loadings[k] @ loadings[k].T`` is outcome k's
    model-based covariance at unit variance. ``null[k]`` spans the directions that its rows do not determine.
    """

    influence: Array
    dof: Array
    loadings: list[Array]
    null: list[Array]
    decorrelator: Array
    is_robust: bool

    @property
    def covariance(self) -> Array:
        flat = self.influence.reshape(len(self.influence), -1)
        return flat.T @ flat

    def combined(self, weights: Array, dof: Array) -> Sandwich:
        """The sandwich of ``weights @ coefficients``, which have these degrees of freedom."""
        used = np.flatnonzero(weights.any(axis=0))
        weights = weights[:, used]
        return replace(
            self,
            influence=np.tensordot(self.influence[:, :, used], weights, (2, 1)),
            dof=dof,
            loadings=[weights @ part[used] for part in self.loadings],
            null=[weights @ part[used] for part in self.null],
        )


class _Sums(NamedTuple):
    """What clusters add to Satterthwaite's sums, and the directions that one of them alone determines."""

    trace: Array
    squares: Array
    unidentified: list[Array]


class _Shared:
    """Outcomes that share one design, with its orthonormal basis ``whitened design @ root``."""

    def __init__(self, regression: Regression, outcomes: Array, with_pairs: bool) -> None:
        study, working = regression.design.study, regression.design.working
        self.outcomes, self.group = outcomes, working.group_of[outcomes[0]]
        gram = regression.gram[self.group]
        if regression.free is None:
            self.root, null = inverse_root(gram)
        else:
            free = regression.free[outcomes[0]]
            self.root, null = (free @ part for part in inverse_root(free.T @ gram @ free))
        self.loadings, self.null = regression.to_reported @ self.root, regression.to_reported @ null
        self.size, self.rank = self.loadings.shape
        seen = working.groups[self.group].visits.observed
        self.n_rows = int(seen.sum())
        self.n_clusters = int(np.logical_or.reduceat(seen, study.cluster_rows[:-1]).sum())
        fits = with_pairs and study.n_clusters * self.size * self.rank <= _MAX_PAIR_CELLS
        self.pairs = np.zeros((self.size, study.n_clusters, self.rank)) if fits else None

    def scores(self, clusters: Array, basis: Array, residuals: Array, power: float, sums: _Sums) -> Array:
        """The scores of equally large clusters (``basis`` is clusters × rows × rank), which join the ``sums``."""
        if power == 0:
            return residuals.swapaxes(1, 2) @ basis
        # Either way round, the rows of `factor` are orthogonal and factor'factor = Q_i'Q_i.
        if basis.shape[1] <= self.rank:
            leverage, vectors = np.linalg.eigh(basis @ basis.swapaxes(1, 2))
            factor, residuals = vectors.swapaxes(1, 2) @ basis, vectors.swapaxes(1, 2) @ residuals
        else:
            leverage, vectors = np.linalg.eigh(basis.swapaxes(1, 2) @ basis)
            singular = np.sqrt(np.maximum(leverage, 1e-16))[:, :, None]
            factor = singular * vectors.swapaxes(1, 2)
            residuals = vectors.swapaxes(1, 2) @ (basis.swapaxes(1, 2) @ residuals) / singular
        # Where one cluster alone fixes a direction, its residual there is 0 and says nothing of the variance.
        alone = leverage > 1 - 1e-8
        sums.unidentified.append(factor[alone])
        inflation = (np.where(alone, 1.0, 1 - leverage) ** -power * ~alone)[:, :, None]
        weights = inflation * (factor.reshape(-1, self.rank) @ self.loadings.T).reshape(*leverage.shape, -1)
        squared = weights**2
        own = ((1 - leverage)[:, None] @ squared)[:, 0]
        sums.trace[:] += own.sum(axis=0)
        sums.squares[:] += (own**2).sum(axis=0)
        if self.pairs is not None:
            self.pairs[:, clusters] = (weights.swapaxes(1, 2) @ factor).swapaxes(0, 1)
            sums.squares[:] -= ((leverage[:, None] @ squared)[:, 0] ** 2).sum(axis=0)
        return (inflation * residuals).swapaxes(1, 2) @ factor

    def correction(self, cov_type: str) -> float:
        factor = self.n_clusters / max(self.n_clusters - 1, 1) if cov_type in ("CR1", "CR1S") else 1.0
        return factor * ((self.n_rows - 1) / max(self.n_rows - self.rank, 1) if cov_type == "CR1S" else 1.0)

    def satterthwaite(self, trace: Array, squares: Array) -> Array:
        if self.pairs is not None:
            pairs = self.pairs if self.pairs.shape[1] <= self.rank else self.pairs.swapaxes(1, 2)
            squares = squares + np.array([((part @ part.T) ** 2).sum() for part in pairs])
        most = max(self.n_rows - self.rank, 1)
        return np.clip(np.divide(trace**2, squares, out=np.full(len(trace), float(most)), where=squares > 0), 1, most)


def _shared_designs(regression: Regression, with_pairs: bool) -> list[_Shared]:
    if regression.free is None:
        sets = [group.outcomes for group in regression.design.working.groups]
    else:
        sets = list(np.arange(regression.design.study.n_outcomes)[:, None])
    return [_Shared(regression, outcomes, with_pairs) for outcomes in sets]


def sandwich(regression: Regression, cov_type: str, exact_dof: bool = True) -> Sandwich:
    """The covariance of a regression's coefficients, and their degrees of freedom.

    Without ``exact_dof``, Satterthwaite's leave out the small sum over pairs of clusters.
    """
    study, size = regression.design.study, len(regression.to_reported)
    whitened = regression.design.working.whiten(regression.residuals)
    designs = _shared_designs(regression, exact_dof and cov_type in _POWER)
    design_of = {outcome: shared for shared in designs for outcome in shared.outcomes}
    ranks = np.array([design_of[k].rank for k in range(study.n_outcomes)])
    residual_dof = np.maximum(study.observed.sum(axis=0) - ranks, 1)
    inflation = np.sqrt(study.observed.sum(axis=0) / residual_dof)
    covariance = outcome_covariance(study, whitened) * inflation * inflation[:, None]
    if cov_type == "model":
        influence, dof = _model_based(regression, designs, covariance), np.tile(residual_dof, (size, 1))
    else:
        influence, dof = _robust(regression, designs, whitened, cov_type, covariance)
    return Sandwich(
        influence=influence,
        dof=dof.astype(float),
        loadings=[design_of[k].loadings for k in range(study.n_outcomes)],
        null=[design_of[k].null for k in range(study.n_outcomes)],
        decorrelator=decorrelator(study, whitened, ranks),
        is_robust=cov_type != "model",
    )


def _robust(
    regression: Regression, designs: list[_Shared], whitened: Array, cov_type: str, covariance: Array
) -> tuple[Array, Array]:
    """Each cluster's influence with any stand-ins after them, and the degrees of freedom."""
    study, size = regression.design.study, len(regression.to_reported)
    influence = np.empty((study.n_clusters, study.n_outcomes, size))

    def part(chunk: Chunk) -> tuple[_Sums, ...]:
        """Also fills in the chunk's own lines of ``influence``."""
        matrices = regression.design.whitened(regression.blocks, chunk)
        edges = study.cluster_rows[chunk.clusters.start : chunk.clusters.stop + 1] - chunk.rows.start
        sizes, found = np.diff(edges), []
        for shared in designs:
            sums = _Sums(np.zeros(size), np.zeros(size), [np.empty((0, shared.rank))])
            basis, residuals = matrices[shared.group] @ shared.root, whitened[chunk.rows][:, shared.outcomes]
            loadings = np.sqrt(shared.correction(cov_type)) * shared.loadings.T
            for count in np.unique(sizes):
                members = np.flatnonzero(sizes == count)
                rows, clusters = edges[members, None] + np.arange(count), chunk.clusters.start + members
                scores = shared.scores(clusters, basis[rows], residuals[rows], _POWER.get(cov_type, 0.0), sums)
                own = scores.reshape(-1, shared.rank) @ loadings
                influence[clusters[:, None], shared.outcomes] = own.reshape(*scores.shape[:2], -1)
            found.append(sums)
        return tuple(found)

    totals = sum_over_clusters(study, part, width=2 * size)
    parts, dof = [influence], np.empty((size, study.n_outcomes))
    for shared, (trace, squares, unidentified) in zip(designs, totals, strict=True):
        stand_ins = np.vstack(unidentified) @ shared.loadings.T
        if cov_type in _POWER:
            dof[:, shared.outcomes] = shared.satterthwaite(trace + (stand_ins**2).sum(axis=0), squares)[:, None]
        else:
            dof[:, shared.outcomes] = max(shared.n_clusters - 1, 1)
        if len(stand_ins):
            mixing = np.zeros((len(shared.outcomes), study.n_outcomes))
            mixing[:, shared.outcomes] = np.linalg.cholesky(covariance[np.ix_(shared.outcomes, shared.outcomes)]).T
            parts.append((mixing[:, None, :, None] * stand_ins[:, None]).reshape(-1, study.n_outcomes, size))
    return np.concatenate(parts) if len(parts) > 1 else influence, dof


def _model_based(regression: Regression, designs: list[_Shared], covariance: Array) -> Array:
    """A square root of the covariance whose (k, l) block is covariance[k, l] · L_k Q_k'Q_l L_l'."""
    stops = np.cumsum([shared.rank for shared in designs])

    def overlap(chunk: Chunk) -> Array:
        matrices = regression.design.whitened(regression.blocks, chunk)
        bases = np.hstack([matrices[shared.group] @ shared.root for shared in designs])
        return bases.T @ bases

    values, vectors = np.linalg.eigh(sum_over_clusters(regression.design.study, overlap, width=stops[-1]))
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-12]
    parts = np.empty((root.shape[1], len(covariance), designs[0].size))
    for shared, stop in zip(designs, stops, strict=True):
        parts[:, shared.outcomes] = (shared.loadings @ root[stop - shared.rank : stop]).T[:, None]
    return (np.linalg.cholesky(covariance).T[:, None, :, None] * parts).reshape(-1, *parts.shape[1:])
