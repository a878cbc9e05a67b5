"""Design effects: by how much a score's variance exceeds what the working covariance gives it.

Evidence is divided by them, so that a wrong covariance cannot buy any. A contrast z of the whitened rows has the score
Σ_i z_i'e_i over the clusters. Its robust variance is the sum of their squares, with CR2 residuals from the model that
holds it (Bell and McCaffrey 2002). That is known on (Σ ‖z_i‖²)² / Σ ‖z_i‖⁴ degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_sums, runs_by_length
from ajlstat.basis.functions import Basis
from ajlstat.design.features import Arrangement, Block
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk
from ajlstat.estimators.default.mixture import CURVATURE, LEVEL, SLOPE
from ajlstat.estimators.default.profiling import Profiler
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.inference.leverage import leverage_of
from ajlstat.inference.shocks import periods_with_shocks
from ajlstat.linalg import NEGLIGIBLE_SHARE, correlations, symmetric_power
from ajlstat.regression.gls import StructureFit

# A term has one for each part, and then one for its *shape*. That of curvature is the larger of its slow waves' and
# its fast ones', so that no term is kept too readily. That of a clear term's shape is the smaller.
SHAPE = 3


class DesignEffect(NamedTuple):
    """Each outcome's, the degrees of freedom on which they are known, and the ``correlation`` of their scores."""

    factors: Array
    dof: float
    correlation: Array

    @staticmethod
    def none(correlation: Array) -> DesignEffect:
        return DesignEffect(np.ones(len(correlation)), np.inf, correlation)


def of_steps(by_part: Sequence[DesignEffect]) -> Array:
    """The correlation of a break's scores, which are partly a slope's and partly those of curvature."""
    return (by_part[SLOPE].correlation + by_part[CURVATURE].correlation) / 2


def repeats(correlation: Array) -> float:
    """How many times over outcomes with this correlation give the same evidence."""
    return float((correlation**2).sum()) / len(correlation)


def decorrelated(scores: Array, correlation: Array) -> Array:
    """Independent scores (… × K), each as near to its outcome's as can be."""
    return scores @ symmetric_power(correlation, -0.5, 0.0)


def measured_waves(basis: Basis, n_times: int) -> tuple[Array, Array]:
    """The two slowest of a basis's waves beyond a line, and three of the faster."""
    last = max(min(basis.size, n_times), 3) - 1
    slow, fast = (np.unique(np.minimum(each, last)) for each in ([2, 3], np.geomspace(4, max(last, 4), 3).astype(int)))
    return slow, fast if last > 3 else slow


class Contrasts(NamedTuple):
    """A set whose design effect is wanted, as coefficients on all features for each group of outcomes.

    It is of one ``part`` of a term. If that ``is_outside`` the model, the residuals still hold its effect.
    """

    by_group: list[Array]
    part: int
    is_varying: bool
    is_outside: bool

    @property
    def sort(self) -> int:
        """Sets of one sort share their correlation between outcomes."""
        return 2 * self.part + self.is_varying


def design_effects(
    fit: StructureFit, blocks: list[Block], profilers: Sequence[Profiler], sets: Sequence[Contrasts]
) -> list[DesignEffect]:
    """Of each set, in one pass. The ``profilers`` hold the model, on the features of the ``blocks``."""
    design, study = fit.regression.design, fit.regression.design.study
    sizes = [each.by_group[0].shape[1] for each in sets]
    sorts = np.repeat([each.sort for each in sets], sizes)
    is_outside = np.repeat([each.is_outside for each in sets], sizes)
    contrasts = [np.hstack([each.by_group[group] for each in sets]) for group in range(len(profilers))]
    estimates = np.empty((sum(sizes), study.n_outcomes))
    for profiler, matrix in zip(profilers, contrasts, strict=True):
        estimates[:, profiler.outcomes] = is_outside[:, None] * (matrix.T @ profiler.scores)
    plan, periods = Arrangement(study, blocks), periods_with_shocks(fit.regression)
    maps = [
        (plan.arranged(np.hstack([each.in_features(np.eye(len(each.root))), matrix])), each.estimates, each.outcomes)
        for each, matrix in zip(profilers, contrasts, strict=True)
    ]
    outcomes, deviations = design.working.whiten(fit.regression.outcomes), fit.score_deviations
    starts = np.append(0, np.cumsum(sizes))
    members = [np.flatnonzero(sorts == sort) for sort in range(sorts.max() + 1)]

    def part(chunk: Chunk) -> tuple[Array, ...]:
        cluster_sizes = np.diff(study.cluster_edges(chunk))
        scores, lengths = np.empty((2, len(cluster_sizes), *estimates.shape))
        by_period = np.zeros((periods.size if periods else 0, *estimates.shape))
        for features, (matrix, fitted, group) in zip(design.whitened_features(plan, chunk), maps, strict=True):
            basis, rows = np.hsplit(features.times(matrix), [len(fitted)])
            residuals = outcomes[chunk.rows][:, group] / deviations[group] - basis @ fitted
            if periods:
                products = rows[:, :, None] * (residuals[:, None] - rows[:, :, None] * estimates[:, group])
                by_period[:, :, group] = periods.sums(study.time[chunk.rows], products)
            scores[:, :, group], lengths[:, :, group] = _by_cluster(basis, rows, residuals, cluster_sizes)
        # A set's contrasts share their lengths, so that no rotation of a term's columns matters.
        lengths = (np.add.reduceat(lengths, starts[:-1], axis=1) / np.array(sizes)[:, None]).repeat(sizes, axis=1)
        scores = (scores - lengths * estimates) / np.sqrt(np.maximum(1 - lengths * is_outside[:, None], 1e-6))
        flat = (scores[:, each].reshape(-1, study.n_outcomes) for each in members)
        weights = (lengths > NEGLIGIBLE_SHARE / study.n_clusters) * cluster_sizes[:, None, None]
        sums = np.sum([scores**2, lengths, weights * scores**2 / np.where(weights, lengths, 1), weights], axis=1)
        fourths = (run_sums(lengths.mean(axis=2).T, starts) ** 2).sum(axis=1)
        return sums, fourths, np.array([each.T @ each for each in flat]), by_period

    width = 2 * maps[0][0].shape[1] + (estimates.size if periods else 0)
    (squares, shares, ratios, counts), fourths, products, by_period = sum_over_clusters(
        study, part, width=plan.width(width), least_rows=plan.least_rows
    )
    # The rest of a score's variance is the other terms' prior, which no covariance changes.
    variances = study.repetition * np.maximum(squares, (by_period**2).sum(axis=0)) + np.maximum(1 - shares, 0)
    alike = study.repetition * ratios / np.maximum(counts, 1)
    dofs = run_sums(shares.mean(axis=1), starts) ** 2 / np.maximum(fourths, 1e-300) / study.repetition
    by_sort, found = [_well_conditioned(correlations(each), study.n_clusters) for each in products], []
    for each, rows, of_clusters in zip(sets, np.split(np.arange(len(sorts)), starts[1:-1]), dofs, strict=True):
        correlation = by_sort[each.sort] if each.part != LEVEL else _shrunk(by_sort[each.sort], study.n_clusters)
        # An effect that is left out swells the subjects' variance, and so would hide itself.
        least = np.maximum(1 - (estimates[rows] ** 2).sum(axis=0) / study.n_subjects, 1e-10)
        if each.part in (LEVEL, SLOPE) or study.n_clusters < study.n_subjects:
            # The working variance lacks what the terms took from the subjects' lines, and what clusters share.
            least = np.maximum(least, alike[rows].mean(axis=0))
        dof = SETTINGS.model_dof + of_clusters * study.n_outcomes / repeats(correlation)
        excess = np.maximum(variances[rows].mean(axis=0) - least, 1e-100)
        # Its noise would cost a term much of its evidence, so it is shrunk as by James and Stein.
        error = 2 * least**2 / (SETTINGS.model_dof + of_clusters * len(rows))
        excess = np.maximum(excess - SETTINGS.excess_errors**2 * error / excess, 0)
        found.append(DesignEffect(least + excess, dof, correlation))
    return found


def _by_cluster(basis: Array, contrasts: Array, residuals: Array, sizes: Array) -> tuple[Array, Array]:
    """Each cluster's z_i'(I − H_i)^(−½) e_i (· × contrasts × outcomes), and ‖z_i‖² (· × contrasts × 1)."""
    n_contrasts = contrasts.shape[1]
    scores, lengths = np.empty((len(sizes), n_contrasts, residuals.shape[1])), np.empty((len(sizes), n_contrasts, 1))
    both = np.hstack([contrasts, residuals])
    for members, rows, shape in runs_by_length(sizes):
        stack = both[rows].reshape(*shape, -1)
        left, right = stack[:, :, :n_contrasts], stack[:, :, n_contrasts:]
        scores[members], lengths[members, :, 0] = left.swapaxes(1, 2) @ right, np.einsum("cnp,cnp->cp", left, left)
        leverage = leverage_of(basis[rows].reshape(*shape, -1), stack)
        left, right = leverage.residuals[:, :, :n_contrasts], leverage.residuals[:, :, n_contrasts:]
        scores[members] += left.swapaxes(1, 2) @ (leverage.root @ right - right)
    return scores, lengths


def _shrunk(correlation: Array, n_clusters: int) -> Array:
    """Towards none, by the part of it that is noise (Ledoit and Wolf 2004), which would swell decorrelated squares."""
    identity = np.eye(len(correlation))
    noise = len(identity) * (len(identity) - 1) / n_clusters
    return np.asarray(
        correlation - (correlation - identity) * noise / max(((correlation - identity) ** 2).sum(), noise, 1e-12)
    )


def _well_conditioned(correlation: Array, n_clusters: int) -> Array:
    """With its eigenvalues raised to the size of their own error, since small ones would magnify noise."""
    values, vectors = np.linalg.eigh(correlation)
    least = min(np.sqrt(2 * (len(values) - 1) / n_clusters), 1.0)
    return np.asarray((vectors * np.maximum(values, max(least, 1e-9))) @ vectors.T)
