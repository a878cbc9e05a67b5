"""The sandwich by cluster.

For one outcome, Q is an orthonormal basis of the whitened design, Q_i cluster i's rows of it, and H_i = Q_i Q_i'.
Cluster i's influence on the coefficients is L Q_i' (I − H_i)^(−a) e_i, where L takes Q's coordinates to the reported
coefficients and a is 0 for CR0 and CR1, ½ for CR2 (Bell and McCaffrey) and 1 for CR3.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_products, runs_by_length
from ajlstat.design.curves import Regression
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Whitened
from ajlstat.design.study import Chunk
from ajlstat.inference.freedom import CoefficientFreedom, Freedom
from ajlstat.inference.leverage import leverage_of
from ajlstat.inference.lines import Lines
from ajlstat.inference.lone import Lone, for_separated, stand_ins
from ajlstat.inference.projection import Projection
from ajlstat.inference.satterthwaite import Satterthwaite, Source, Sums
from ajlstat.inference.shocks import Shocks

POWER = {"CR2": 0.5, "CR3": 1.0}
_MIN_PRIOR_DOF = 4.0


class ClusterScores:
    """Each cluster's Q_i' (I − H_i)^(−a) e_i, in one line for all outcomes, and the way from there to its influence.

    With a = 0 leverage only shows what one cluster alone determines. Without that search (``finds_lone``), scores are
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
        finds_lone: bool = True,
    ) -> None:
        self.design, self.blocks, self.designs, self.whitened = regression.design, regression.blocks, designs, whitened
        self.power, self.size, self.totals = POWER.get(cov_type, 0.0), len(regression.to_reported), totals
        self.needs_leverage, self.arrangement = self.power > 0 or finds_lone, regression.arrangement
        self.to_influence = {
            outcome: np.sqrt(_correction(design, cov_type))
            * (maps.of_scores.T if self.needs_leverage else design.root @ maps.of_scores.T)
            for design in designs
            for outcome, maps in design.maps.items()
        }
        # Where few numbers hold a row, Q @ probes is quicker from those than from Q. It follows the residuals' columns.
        study, self.probes = self.design.study, []
        if totals and 2 * self.arrangement.n_held < self.size and study.n_rows < self.size * study.n_clusters:
            padded = (
                np.pad(total.probes, ((0, 0), (len(own.outcomes), 0)))
                for own, total in zip(designs, totals, strict=True)
            )
            self.probes = [design.for_times(probes) for design, probes in zip(designs, padded, strict=True)]

    def on(self, chunk: Chunk) -> tuple[Array, tuple[tuple[Any, list[Lone]], ...]]:
        """The chunk's lines, and for each design what it adds to the degrees of freedom and to the lone directions."""
        sizes = np.diff(self.design.study.cluster_edges(chunk))
        zeros: list[Any] = [total.zeros() for total in self.totals] or [()] * len(self.designs)
        found = tuple((sums, list[Lone]()) for sums in zeros)
        if self.needs_leverage:
            features = self.design.whitened_features(self.arrangement, chunk)
            scores = [self._adjusted(position, features, sizes, *own) for position, own in enumerate(found)]
        else:
            matrices = self.design.whitened(self.blocks, chunk)
            scores = [
                run_products(own.residuals(self.whitened, chunk), own.rows(matrices, chunk), sizes)
                for own in self.designs
            ]
        return np.hstack([own.reshape(len(sizes), -1) for own in scores]), found

    def _adjusted(self, position: int, features: list[Whitened], sizes: Array, sums: Sums, lone: list[Lone]) -> Array:
        """One design's scores (clusters × outcomes × rank). It adds to ``sums`` and to ``lone``."""
        design, chunk, study = self.designs[position], features[0].chunk, self.design.study
        basis, beside, width = design.basis(features), design.residuals(self.whitened, chunk), len(design.outcomes)
        if self.probes:
            residuals, beside = beside, design.times(features, self.probes[position])
            beside[:, :width] = residuals
        scores = np.empty((len(sizes), width, design.rank))
        for members, rows, shape in runs_by_length(sizes):
            leverage = leverage_of(basis[rows].reshape(*shape, -1), beside[rows].reshape(*shape, -1))
            factor, own, probed = leverage.factor, leverage.residuals[:, :, :width], leverage.residuals[:, :, width:]
            for i, directions in leverage.alone.items():
                first = study.cluster_starts[chunk.clusters][members][i]
                lone.append(Lone(int(study.subject_ranks[first]), directions))
            if self.power:
                total, own = self.totals[position], leverage.root @ own
                if not self.probes:
                    probed = (factor.reshape(-1, design.rank) @ total.probes).reshape(*factor.shape[:2], -1)
                if self.power == 1:
                    own, probed = leverage.root @ own, leverage.root @ probed
                total.add(sums, probed, leverage)
            scores[members] = own.swapaxes(1, 2) @ factor
        return scores

    def influence(self, lines: Array) -> Array:
        """Lines × K × q."""
        influence, start = np.empty((len(lines), len(self.to_influence), self.size)), 0
        for outcome, own in self.to_influence.items():
            influence[:, outcome] = lines[:, start : start + len(own)] @ own
            start += len(own)
        return influence


class ClusterErrors(NamedTuple):
    """The clusters' influence with any stand-ins after it, the designs' degrees of freedom, and `Sandwich.leverage`."""

    influence: Array
    freedom: list[Freedom]
    leverage: float


def cluster_errors(
    regression: Regression,
    scores: ClusterScores,
    totals: Sequence[Satterthwaite],
    covariance: Array,
    shocks: Shocks | None,
    *,
    is_summed: bool,
    leverage: float,
) -> ClusterErrors:
    """If the ``scores`` ignore a slight ``leverage``, that stands in for the sums of the ``totals``."""
    plan = scores.arrangement
    is_narrow = 2 * scores.size < len(plan.order)  # Its influence then has far fewer products to sum than its scores.

    def part(chunk: Chunk) -> tuple[Lines, Any]:
        lines, others = scores.on(chunk)
        return Lines(scores.influence(lines).reshape(len(lines), -1) if is_narrow else lines, is_summed), others

    lines, by_design = sum_over_clusters(
        regression.design.study, part, width=2 * len(plan.order), least_rows=plan.least_rows
    )
    lines = lines.stacked()
    parts = [lines.reshape(len(lines), -1, scores.size) if is_narrow else scores.influence(lines)]
    freedom, designs, found = list[Freedom](), scores.designs, []
    if regression.separated is not None:
        parts += [for_separated(regression, design, regression.separated, covariance) for design in designs]
    for position, (design, (sums, lone)) in enumerate(zip(designs, by_design, strict=True)):
        if lone:
            parts.append(stand_ins(regression, design, lone, scores.whitened, covariance))
        if not totals:
            freedom.append(plain_freedom(design))
            continue
        total = totals[position]
        sums = Sums(*sums) if scores.power else total.of_light_clusters(design.prior_lines, leverage)
        if scores.power == 1:
            found.append(total.leverage(sums, design.prior_lines))
        directions = np.vstack([np.empty((0, design.rank)), *(each.directions for each in lone)])
        others = [Source(directions, max(design.n_clusters - 2, 1)), *_prior_sources(design)]
        others += [] if shocks is None else [Source(shocks.by_design[position], shocks.dof)]
        freedom.append(
            total.freedom(sums, others, most=float(design.residual_dof), curve_of=regression.curves.curve_of)
        )
    return ClusterErrors(np.concatenate(parts) if len(parts) > 1 else parts[0], freedom, max(found, default=leverage))


def plain_freedom(design: Projection) -> Freedom:
    """That of CR0 and CR1."""
    return CoefficientFreedom.constant(len(design.loadings), max(design.n_clusters - 1, 1))


def _prior_sources(design: Projection) -> list[Source]:
    """A term's prior variance is known from as many values as the data decide, and at least a few."""
    by_term = (design.prior_lines[design.prior_block == term] for term in np.unique(design.prior_block))
    return [Source(lines, max(len(lines) - float((lines**2).sum()), _MIN_PRIOR_DOF)) for lines in by_term]


def _correction(design: Projection, cov_type: str) -> float:
    factor = design.n_clusters / max(design.n_clusters - 1, 1) if cov_type in ("CR1", "CR1S") else 1.0
    return factor * (design.n_rows - 1) / design.residual_dof if cov_type == "CR1S" else factor
