"""The sandwich by cluster.

For one outcome, Q is an orthonormal basis of the whitened design, Q_i cluster i's rows of it, and H_i = Q_i Q_i'.
Cluster i's influence on the coefficients is L Q_i' (I − H_i)^(−a) e_i, where L takes Q's coordinates to the reported
coefficients and a is 0 for CR0 and CR1, ½ for CR2 (Bell and McCaffrey) and 1 for CR3.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_products, runs_by_length
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Whitened
from ajlstat.design.study import Chunk
from ajlstat.inference.correction import Correction
from ajlstat.inference.degrees_of_freedom import CoefficientDof, DofMethod
from ajlstat.inference.leverage import leverage_of
from ajlstat.inference.meat import Meat
from ajlstat.inference.placebo_variance import Singleton, for_separated, stand_ins
from ajlstat.inference.projection import Projection
from ajlstat.inference.satterthwaite import Satterthwaite, Source, Sums
from ajlstat.inference.shocks import Shocks
from ajlstat.regression.regression import Regression

POWER = {"CR2": 0.5, "CR3": 1.0}
_MIN_PRIOR_DOF = 4.0


class ClusterScores:
    """Each cluster's Q_i' (I − H_i)^(−a) e_i, in one vector for all outcomes, and the way from there to its influence.

    With a = 0 leverage only shows what one cluster alone determines. Unless it ``finds_singletons``, scores are
    on the design's own columns. ``totals`` are the sums behind each design's degrees of freedom, if a is not 0.
    """

    def __init__(
        self,
        regression: Regression,
        designs: list[Projection],
        whitened: Array,
        cov_type: str,
        *,
        totals: Sequence[Satterthwaite] = (),
        finds_singletons: bool = True,
        correction: Correction | None = None,
    ) -> None:
        self.correction = correction
        self.design, self.blocks, self.designs, self.whitened = regression.design, regression.blocks, designs, whitened
        self.power, self.size, self.totals = POWER.get(cov_type, 0.0), len(regression.to_reported), totals
        self.needs_leverage, self.arrangement = (
            self.power > 0 or finds_singletons or correction is not None,
            regression.arrangement,
        )
        self.to_influence = {
            outcome: np.sqrt(_correction(design, cov_type))
            * (maps.of_scores.T if self.needs_leverage else design.root @ maps.of_scores.T)
            for design in designs
            for outcome, maps in design.maps.items()
        }
        # Where few numbers hold a row, Q @ contrasts is quicker from those. It follows the residuals' columns.
        study, self.contrasts = self.design.study, []
        if totals and 2 * self.arrangement.n_held < self.size and study.n_rows < self.size * study.n_clusters:
            padded = (
                np.pad(total.contrasts, ((0, 0), (len(design.outcomes), 0)))
                for design, total in zip(designs, totals, strict=True)
            )
            self.contrasts = [design.for_times(contrasts) for design, contrasts in zip(designs, padded, strict=True)]

    def on(self, chunk: Chunk) -> tuple[Array, tuple[tuple[Any, list[Singleton]], ...]]:
        """The chunk's vectors, and what each design adds to the degrees of freedom and to the singletons."""
        sizes = np.diff(self.design.study.cluster_edges(chunk))
        zeros: list[Any] = [total.zeros() for total in self.totals] or [()] * len(self.designs)
        found = tuple((sums, list[Singleton]()) for sums in zeros)
        if self.needs_leverage:
            features = self.design.whitened_features(self.arrangement, chunk)
            scores = [self._adjusted(position, features, sizes, *totals) for position, totals in enumerate(found)]
            if self.correction is not None:
                self.correction.add_to(scores, self.designs, chunk)
        else:
            matrices = self.design.whitened(self.blocks, chunk)
            scores = [
                run_products(design.residuals(self.whitened, chunk), design.rows(matrices, chunk), sizes)
                for design in self.designs
            ]
        return np.hstack([of_design.reshape(len(sizes), -1) for of_design in scores]), found

    def _adjusted(
        self, position: int, features: list[Whitened], sizes: Array, sums: Sums, singletons: list[Singleton]
    ) -> Array:
        """One design's scores (clusters × outcomes × rank). It adds to ``sums`` and to ``singletons``."""
        design, chunk, study = self.designs[position], features[0].chunk, self.design.study
        basis, beside, width = design.basis(features), design.residuals(self.whitened, chunk), len(design.outcomes)
        if self.contrasts:
            residuals, beside = beside, design.times(features, self.contrasts[position])
            beside[:, :width] = residuals
        scores = np.empty((len(sizes), width, design.rank))
        for members, rows, shape in runs_by_length(sizes):
            leverage = leverage_of(basis[rows].reshape(*shape, -1), beside[rows].reshape(*shape, -1))
            factor, residual_part = leverage.factor, leverage.residuals[:, :, :width]
            along_contrasts = leverage.residuals[:, :, width:]
            for i, directions in leverage.alone.items():
                first = study.cluster_starts[chunk.clusters][members][i]
                singletons.append(Singleton(int(study.subject_ranks[first]), directions))
            if self.power:
                total, residual_part = self.totals[position], leverage.root @ residual_part
                if not self.contrasts:
                    along_contrasts = (factor.reshape(-1, design.rank) @ total.contrasts).reshape(*factor.shape[:2], -1)
                if self.power == 1:
                    residual_part, along_contrasts = leverage.root @ residual_part, leverage.root @ along_contrasts
                total.add(sums, along_contrasts, leverage)
            scores[members] = residual_part.swapaxes(1, 2) @ factor
        return scores

    def influence(self, vectors: Array) -> Array:
        """Clusters × K × q."""
        influence, start = np.empty((len(vectors), len(self.to_influence), self.size)), 0
        for outcome, to_influence in self.to_influence.items():
            influence[:, outcome] = vectors[:, start : start + len(to_influence)] @ to_influence
            start += len(to_influence)
        return influence


class ClusterErrors(NamedTuple):
    """The clusters' influence with any stand-ins after it, and the designs' degrees of freedom."""

    influence: Array
    dof_method: list[DofMethod]


def cluster_errors(
    regression: Regression,
    scores: ClusterScores,
    totals: Sequence[Satterthwaite],
    covariance: Array,
    shocks: Shocks | None,
    *,
    is_summed: bool,
) -> ClusterErrors:
    plan = scores.arrangement
    is_narrow = 2 * scores.size < len(plan.order)  # Its influence then has far fewer products to sum than its scores.

    def part(chunk: Chunk) -> tuple[Meat, Any]:
        vectors, others = scores.on(chunk)
        return Meat(scores.influence(vectors).reshape(len(vectors), -1) if is_narrow else vectors, is_summed), others

    width = 2 * len(plan.order) + (0 if scores.correction is None else scores.correction.joint.width)
    vectors, by_design = sum_over_clusters(regression.design.study, part, width=width, least_rows=plan.least_rows)
    vectors = vectors.stacked()
    parts = [vectors.reshape(len(vectors), -1, scores.size) if is_narrow else scores.influence(vectors)]
    dof_method, designs = list[DofMethod](), scores.designs
    if regression.separated is not None:
        parts += [for_separated(regression, design, regression.separated, covariance) for design in designs]
    for position, (design, (sums, singletons)) in enumerate(zip(designs, by_design, strict=True)):
        if singletons:
            parts.append(stand_ins(regression, design, singletons, scores.whitened, covariance))
        if not totals:
            dof_method.append(plain_dof(design))
            continue
        total = totals[position]
        directions = np.vstack([np.empty((0, design.rank)), *(each.directions for each in singletons)])
        others = [Source(directions, max(design.n_clusters - 2, 1)), *_prior_sources(design)]
        others += [] if shocks is None else [Source(shocks.by_design[position], shocks.dof)]
        dof_method.append(
            total.dof_method(Sums(*sums), others, most=float(design.residual_dof), curve_of=regression.curves.curve_of)
        )
    return ClusterErrors(np.concatenate(parts) if len(parts) > 1 else parts[0], dof_method)


def plain_dof(design: Projection) -> DofMethod:
    """That of CR0 and CR1."""
    return CoefficientDof.constant(len(design.loadings), max(design.n_clusters - 1, 1))


def _prior_sources(design: Projection) -> list[Source]:
    """A term's prior variance is known from as many values as the data decide, and at least a few."""
    by_term = (design.prior_rows[design.prior_block == term] for term in np.unique(design.prior_block))
    return [Source(vectors, max(len(vectors) - float((vectors**2).sum()), _MIN_PRIOR_DOF)) for vectors in by_term]


def _correction(design: Projection, cov_type: str) -> float:
    factor = design.n_clusters / max(design.n_clusters - 1, 1) if cov_type in ("CR1", "CR1S") else 1.0
    return factor * (design.n_rows - 1) / design.residual_dof if cov_type == "CR1S" else factor
