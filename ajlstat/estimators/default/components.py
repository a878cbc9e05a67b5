"""The curves along which subjects differ more than along the rest, as they do in the height of a peak.

A term's design effect is an average over its waves, and a few such directions can far exceed it. Any covariate would
then seem to act along them. They are the leading principal components of the clusters' scores.
"""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_sums
from ajlstat.basis.functions import Basis
from ajlstat.basis.roughness_penalty import by_smoothness
from ajlstat.design.features import Block
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk
from ajlstat.estimators.default.design_effects import measured_waves
from ajlstat.estimators.default.mixture import SCALES
from ajlstat.linalg import inverse_root
from ajlstat.regression.gls import StructureFit


class Components(NamedTuple):
    """One outcome's: ``functions`` on a ``basis``, with the scores' ``variances`` along them and along the ``rest``.

    ``average`` is the design effect that these give a term whose errors are like everyone's.
    """

    basis: Basis
    functions: Array
    variances: Array
    rest: float
    average: float

    def whitened(self, scores: Array, axes: Array, design_effect: float) -> Array:
        """A term's scores (r) at unit variance, given its ``axes`` for the functions: r × components × columns."""
        excess = 1 - np.sqrt(self.rest / self.variances[: axes.shape[1], None])
        scores = scores - np.tensordot(axes, excess * np.tensordot(scores, axes, 1), 2)
        return np.asarray(scores / np.sqrt(self.rest * max(design_effect / self.average, 1)))

    def log_factors(self, scores: Array, axes: Array) -> Array:
        """Of whitened scores at each scale, if effects are largest where subjects differ most (Urbut et al. 2019)."""
        signal = np.outer(SCALES, self.variances[: axes.shape[1]] / self.variances[0])
        squares = (np.tensordot(scores, axes, 1) ** 2).sum(axis=1)
        return np.asarray((signal / (1 + signal)) @ squares - axes.shape[2] * np.log1p(signal).sum(axis=1)) / 2


def _largest_by_chance(size: int, dof: float) -> float:
    """The 99% point of the largest eigenvalue of a sample covariance whose own are all 1 (Johnstone 2001)."""
    roots = np.sqrt([max(size, 1), dof])
    return float((roots.sum() ** 2 + 2.02 * roots.sum() * (1 / roots).sum() ** (1 / 3)) / dof)


def principal_components(fit: StructureFit, basis: Basis) -> dict[int, Components]:
    """Of the outcomes that have any."""
    design, study = fit.regression.design, fit.regression.design.study
    weighted, waves = design.working.precision(fit.regression.residuals), by_smoothness(basis)

    def part(chunk: Chunk) -> Array:
        functions, edges = design.functions(basis, chunk), study.cluster_edges(chunk)
        scores = (run_sums(functions * each[:, None], edges) for each in weighted[chunk.rows].T)
        return np.array([each.T @ each for each in scores])

    # Each baseline column with a curve takes a subject's worth out of the residuals.
    curves = [term for term, each in fit.bases.items() if term == 0 or each.smooth_size > 2]
    n_fitted = int((~study.covariates.is_varying[study.columns_of(curves)]).sum())
    share_left = max(study.n_subjects - n_fitted, 1) / study.n_subjects
    scale = study.repetition / share_left / fit.score_deviations**2
    products, found = scale[:, None, None] * sum_over_clusters(study, part, width=2 * basis.size), {}
    for group, gram in zip(design.working.groups, design.gram([Block(np.array([0]), basis)]), strict=True):
        line = waves[:, :2] @ inverse_root(waves[:, :2].T @ gram @ waves[:, :2])[0]
        net, lengths = waves - line @ (line.T @ gram @ waves), ((gram @ waves) * waves).sum(axis=0)
        curved = net @ inverse_root(net.T @ gram @ net, lengths)[0]
        for k in group.outcomes.tolist():
            values, axes = np.linalg.eigh(curved.T @ products[k] @ curved)
            is_usual = values < _largest_by_chance(len(values), share_left * study.n_clusters)
            if not is_usual.all():
                rest = float(values[is_usual].mean()) if is_usual.any() else 1.0
                leading = np.flatnonzero(values > rest)[::-1]
                by_wave = ((products[k] @ net) * net).sum(axis=0) / (((gram @ net) * net).sum(axis=0) + 1e-9 * lengths)
                average = max(1, *(by_wave[each].mean() for each in measured_waves(basis, len(study.distinct_times))))
                found[k] = Components(basis, curved @ axes[:, leading], values[leading], rest, average)
    return found
