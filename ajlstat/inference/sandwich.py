"""Covariance of the coefficients: the sandwich by subject on the whitened rows, or the model's own.

For one outcome, Q is an orthonormal basis of the whitened design, Q_i subject i's rows of it, and
H_i = Q_i Q_i'. Subject i moves the coefficients by L Q_i' (I − H_i)^(−a) e_i, where L takes Q's coordinates to
the reported coefficients and a is 0 for CR0 and CR1, ½ for CR2 (Bell and McCaffrey) and 1 for CR3.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Regression
from ajlstat.design.study import Rows
from ajlstat.inference.criteria import decorrelator, outcome_covariance
from ajlstat.linalg import inverse_root

CovType = Literal["CR0", "CR1", "CR1S", "CR2", "CR3", "model"]
MIN_SUBJECTS = 6
_POWER = {"CR2": 0.5, "CR3": 1.0}
# Satterthwaite's sum over pairs of subjects is kept up to this many numbers; past it, it is negligible.
_MAX_PAIR_CELLS = 20_000_000


@dataclass(frozen=True)
class Sandwich:
    """For q reported coefficients and K outcomes.

    The covariance is Σ_i influence[i] influence[i]' over the rows of ``influence`` (· × K × q), which are
    subjects and then any stand-ins for model-based variance. ``loadings[k] @ loadings[k].T`` is outcome k's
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


class _Group:
    """The outcomes that share one design, and their running sums over subjects."""

    def __init__(self, regression: Regression, outcomes: Array, with_pairs: bool) -> None:
        study = regression.design.study
        self.outcomes, self.pattern = outcomes, study.pattern[outcomes[0]]
        gram = regression.gram[self.pattern]
        if regression.free is None:
            self.root, null = inverse_root(gram)
        else:
            free = regression.free[outcomes[0]]
            self.root, null = (free @ part for part in inverse_root(free.T @ gram @ free))
        self.loadings, self.null = regression.to_reported @ self.root, regression.to_reported @ null
        size, self.rank = self.loadings.shape
        seen = study.pattern_rows[self.pattern]
        self.n_rows, self.n_subjects = (int(seen.sum()), int(np.logical_or.reduceat(seen, study.starts[:-1]).sum()))
        self.trace, self.squares = np.zeros((2, size))
        fits = with_pairs and study.n_subjects * size * self.rank <= _MAX_PAIR_CELLS
        self.pairs = np.zeros((size, study.n_subjects, self.rank)) if fits else None
        self.unidentified = [np.empty((0, self.rank))]

    def add(self, subjects: Array, basis: Array, residuals: Array, power: float) -> Array:
        """Take in subjects with equally many visits (``basis`` is subjects × visits × rank), and give their scores."""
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
        # Where one subject alone fixes a direction, its residual there is 0 and says nothing of the variance.
        alone = leverage > 1 - 1e-8
        self.unidentified.append(factor[alone])
        inflation = (np.where(alone, 1.0, 1 - leverage) ** -power * ~alone)[:, :, None]
        weights = inflation * (factor.reshape(-1, self.rank) @ self.loadings.T).reshape(*leverage.shape, -1)
        squared = weights**2
        own = ((1 - leverage)[:, None] @ squared)[:, 0]
        self.trace += own.sum(axis=0)
        self.squares += (own**2).sum(axis=0)
        if self.pairs is not None:
            self.pairs[:, subjects] = (weights.swapaxes(1, 2) @ factor).swapaxes(0, 1)
            self.squares -= ((leverage[:, None] @ squared)[:, 0] ** 2).sum(axis=0)
        return (inflation * residuals).swapaxes(1, 2) @ factor

    def correction(self, cov_type: str) -> float:
        factor = self.n_subjects / max(self.n_subjects - 1, 1) if cov_type in ("CR1", "CR1S") else 1.0
        return factor * ((self.n_rows - 1) / max(self.n_rows - self.rank, 1) if cov_type == "CR1S" else 1.0)

    def satterthwaite(self, stand_ins: Array) -> Array:
        squares = self.squares
        if self.pairs is not None:
            pairs = self.pairs if self.pairs.shape[1] <= self.rank else self.pairs.swapaxes(1, 2)
            squares = squares + np.array([((part @ part.T) ** 2).sum() for part in pairs])
        trace = self.trace + (stand_ins**2).sum(axis=0)
        most = max(self.n_rows - self.rank, 1)
        return np.clip(np.divide(trace**2, squares, out=np.full(len(trace), float(most)), where=squares > 0), 1, most)


def _groups(regression: Regression, with_pairs: bool) -> list[_Group]:
    study = regression.design.study
    sets = study.pattern_outcomes if regression.free is None else list(np.arange(study.n_outcomes)[:, None])
    return [_Group(regression, outcomes, with_pairs) for outcomes in sets]


def sandwich(regression: Regression, cov_type: str, exact_dof: bool = True) -> Sandwich:
    """Without ``exact_dof``, Satterthwaite's degrees of freedom leave out the small sum over pairs of subjects."""
    study, size = regression.design.study, len(regression.to_reported)
    whitened = regression.design.whitener.whiten(regression.residuals)
    groups = _groups(regression, exact_dof and cov_type in _POWER)
    group_of = {outcome: group for group in groups for outcome in group.outcomes}
    ranks = np.array([group_of[k].rank for k in range(study.n_outcomes)])
    residual_dof = np.maximum(study.observed.sum(axis=0) - ranks, 1)
    inflation = np.sqrt(study.observed.sum(axis=0) / residual_dof)
    covariance = outcome_covariance(study, whitened) * inflation * inflation[:, None]
    if cov_type == "model":
        influence, dof = _model_based(regression, groups, covariance), np.tile(residual_dof, (size, 1))
    else:
        influence = np.empty((study.n_subjects, study.n_outcomes, size))
        for chunk in study.chunks(2 * size):
            _add_chunk(regression, groups, chunk, whitened, cov_type, influence)
        influence, dof = _finish(groups, cov_type, covariance, influence)
    return Sandwich(
        influence=influence,
        dof=dof.astype(float),
        loadings=[group_of[k].loadings for k in range(study.n_outcomes)],
        null=[group_of[k].null for k in range(study.n_outcomes)],
        decorrelator=decorrelator(study, whitened, ranks),
        is_robust=cov_type != "model",
    )


def _add_chunk(
    regression: Regression, groups: list[_Group], chunk: Rows, whitened: Array, cov_type: str, influence: Array
) -> None:
    study = regression.design.study
    designs = regression.design.whitened(regression.blocks, chunk)
    visits, starts = study.visits[chunk.subjects], study.starts[chunk.subjects] - chunk.rows.start
    for group in groups:
        basis, residuals = designs[group.pattern] @ group.root, whitened[chunk.rows][:, group.outcomes]
        for count in np.unique(visits):
            members = np.flatnonzero(visits == count)
            rows = starts[members, None] + np.arange(count)
            subjects = chunk.subjects.start + members
            scores = group.add(subjects, basis[rows], residuals[rows], _POWER.get(cov_type, 0.0))
            moves = scores.reshape(-1, group.rank) @ (np.sqrt(group.correction(cov_type)) * group.loadings.T)
            influence[subjects[:, None], group.outcomes] = moves.reshape(*scores.shape[:2], -1)


def _finish(groups: list[_Group], cov_type: str, covariance: Array, influence: Array) -> tuple[Array, Array]:
    """The influence with any stand-ins after it, and the degrees of freedom."""
    _, n_outcomes, size = influence.shape
    parts, dof = [influence], np.empty((size, n_outcomes))
    for group in groups:
        stand_ins = np.vstack(group.unidentified) @ group.loadings.T
        own = group.satterthwaite(stand_ins)[:, None] if cov_type in _POWER else max(group.n_subjects - 1, 1)
        dof[:, group.outcomes] = own
        if len(stand_ins):
            mixing = np.zeros((len(group.outcomes), n_outcomes))
            mixing[:, group.outcomes] = np.linalg.cholesky(covariance[np.ix_(group.outcomes, group.outcomes)]).T
            parts.append((mixing[:, None, :, None] * stand_ins[:, None]).reshape(-1, n_outcomes, size))
    return np.concatenate(parts) if len(parts) > 1 else parts[0], dof


def _model_based(regression: Regression, groups: list[_Group], covariance: Array) -> Array:
    """A square root of the covariance whose (k, l) block is covariance[k, l] · L_k Q_k'Q_l L_l'."""
    stops = np.cumsum([group.rank for group in groups])
    overlap = np.zeros((stops[-1], stops[-1]))
    for chunk in regression.design.study.chunks(stops[-1]):
        designs = regression.design.whitened(regression.blocks, chunk)
        bases = np.hstack([designs[group.pattern] @ group.root for group in groups])
        overlap += bases.T @ bases
    values, vectors = np.linalg.eigh(overlap)
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-12]
    parts = np.empty((root.shape[1], len(covariance), len(groups[0].loadings)))
    for group, stop in zip(groups, stops, strict=True):
        parts[:, group.outcomes] = (group.loadings @ root[stop - group.rank : stop]).T[:, None]
    return (np.linalg.cholesky(covariance).T[:, None, :, None] * parts).reshape(-1, *parts.shape[1:])
