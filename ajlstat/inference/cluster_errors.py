"""The sandwich by cluster.

For one outcome, Q is an orthonormal basis of the whitened design, Q_i cluster i's rows of it, and H_i = Q_i Q_i'.
Cluster i's influence on the coefficients is L Q_i' (I − H_i)^(−a) e_i, where L takes Q's coordinates to the reported
coefficients and a is 0 for CR0 and CR1, ½ for CR2 (Bell and McCaffrey) and 1 for CR3.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Curves, Regression
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk
from ajlstat.inference.freedom import CoefficientFreedom, Freedom
from ajlstat.inference.leverage import leverage_of
from ajlstat.inference.lines import Lines
from ajlstat.inference.lone import Lone, for_separated, stand_ins
from ajlstat.inference.projection import Projection
from ajlstat.inference.satterthwaite import Satterthwaite, Source, Sums

# The small sum over pairs of clusters is kept up to this many numbers.
_MAX_PAIR_CELLS, _MAX_PENALISED_PAIR_CELLS = 20_000_000, 500_000
_MIN_PRIOR_DOF = 4.0
_TERM_NUDGE, _COEFFICIENT_NUDGE = 1e-6, 1e-9
_POWER = {"CR2": 0.5, "CR3": 1.0}
# Exact degrees of freedom for all combinations of m coefficients take m⁴ numbers. This bounds them over all outcomes,
# and bounds m: for prespecified terms, and for a whole model that was searched.
_MAX_EXACT_CELLS, _MAX_EXACT, _MAX_EXACT_SEARCHED = 6_000_000, 40, 16


class ClusterScores:
    """Each cluster's Q_i' (I − H_i)^(−a) e_i, in one line for all outcomes, and the way from there to its influence.

    A rough CR0 or CR1 only compares two fits, and need not find what one cluster alone determines. Its scores are
    on the design's own columns.
    """

    def __init__(
        self,
        regression: Regression,
        designs: list[Projection],
        whitened: Array,
        cov_type: str,
        prespecified: Collection[str] | None,
    ) -> None:
        self.design, self.blocks, self.designs, self.whitened = regression.design, regression.blocks, designs, whitened
        self.power, self.size = _POWER.get(cov_type, 0.0), len(regression.to_reported)
        self.totals = _satterthwaite(regression, designs, prespecified) if self.power else []
        self.needs_leverage = self.power > 0 or prespecified is not None
        self.to_influence = {
            outcome: np.sqrt(_correction(design, cov_type))
            * (maps.of_scores.T if self.needs_leverage else design.root @ maps.of_scores.T)
            for design in designs
            for outcome, maps in design.maps.items()
        }

    def on(self, chunk: Chunk) -> tuple[Array, tuple[tuple[Any, list[Lone]], ...]]:
        """The chunk's lines, and for each design what it adds to the degrees of freedom and to the lone directions."""
        study, matrices = self.design.study, self.design.whitened(self.blocks, chunk)
        sizes, lines = np.diff(study.cluster_edges(chunk)), []
        zeros: list[Any] = [total.zeros() for total in self.totals] or [()] * len(self.designs)
        found = tuple((sums, list[Lone]()) for sums in zeros)
        for position, (design, (sums, lone)) in enumerate(zip(self.designs, found, strict=True)):
            basis = design.basis(matrices, chunk) if self.needs_leverage else design.rows(matrices, chunk)
            scores = np.empty((len(sizes), len(design.outcomes), basis.shape[1]))
            for members, factor, own in _by_size(sizes, basis, design.residuals(self.whitened, chunk)):
                if self.needs_leverage:
                    leverage = leverage_of(factor, own)
                    for i, directions in leverage.alone.items():
                        first = study.cluster_starts[chunk.clusters.start + members[i]]
                        lone.append(Lone(int(study.subject_ranks[first]), directions))
                    factor, own = leverage.factor, leverage.residuals
                if self.power:
                    factor, own = leverage.root @ factor if self.power == 1 else factor, leverage.root @ own
                    self.totals[position].add(sums, factor, leverage)
                scores[members] = own.swapaxes(1, 2) @ factor
            lines.append(scores.reshape(len(sizes), -1))
        return np.hstack(lines), found

    def influence(self, lines: Array) -> Array:
        """Lines × K × q."""
        influence, start = np.empty((len(lines), len(self.to_influence), self.size)), 0
        for outcome, own in self.to_influence.items():
            influence[:, outcome] = lines[:, start : start + len(own)] @ own
            start += len(own)
        return influence


def cluster_influence(
    regression: Regression, scores: ClusterScores, covariance: Array, is_summed: bool
) -> tuple[Array, list[Freedom]]:
    """The clusters' influence with any stand-ins after it, and each design's degrees of freedom."""

    def part(chunk: Chunk) -> tuple[Lines, Any]:
        lines, others = scores.on(chunk)
        return Lines(lines, is_summed), others

    lines, by_design = sum_over_clusters(regression.design.study, part, width=2 * scores.size)
    parts, freedom, designs = [scores.influence(lines.stacked())], list[Freedom](), scores.designs
    if regression.separated is not None:
        parts += [for_separated(regression, design, regression.separated, covariance) for design in designs]
    for position, (design, (sums, lone)) in enumerate(zip(designs, by_design, strict=True)):
        if lone:
            parts.append(stand_ins(regression, design, lone, scores.whitened, covariance))
        if not scores.power:
            freedom.append(plain_freedom(design))
            continue
        directions = np.vstack([np.empty((0, design.rank)), *(each.directions for each in lone)])
        others = [Source(directions, max(design.n_clusters - 2, 1)), *_prior_sources(design)]
        most, curve_of = float(design.residual_dof), regression.curves.curve_of
        freedom.append(scores.totals[position].freedom(Sums(*sums), others, most=most, curve_of=curve_of))
    return np.concatenate(parts) if len(parts) > 1 else parts[0], freedom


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


def _by_size(sizes: Array, basis: Array, residuals: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each size of cluster: the positions of those that have it, and their rows of each matrix, stacked."""
    starts = np.cumsum(sizes) - sizes
    for count in np.unique(sizes):
        members = np.flatnonzero(sizes == count)
        rows = slice(None) if len(members) == len(sizes) else starts[members, None] + np.arange(count)
        yield members, basis[rows].reshape(len(members), count, -1), residuals[rows].reshape(len(members), count, -1)


def _satterthwaite(
    regression: Regression, designs: list[Projection], prespecified: Collection[str] | None
) -> list[Satterthwaite]:
    exact_sets = [] if prespecified is None else _exact_sets(regression.curves, prespecified, len(designs))
    is_all_exact = sum(map(len, exact_sets)) == len(regression.to_reported) and len(exact_sets) == 1
    if prespecified is None or is_all_exact:
        directions = [np.empty((own.rank, 0)) for own in designs]
    else:
        directions = _leverage_axes(regression, designs)
    n_clusters = regression.design.study.n_clusters
    # A penalised fit's degrees of freedom are approximate anyway, and do not earn much time.
    most = _MAX_PAIR_CELLS if regression.prior is None else _MAX_PENALISED_PAIR_CELLS
    with_pairs = prespecified is not None and n_clusters * len(regression.to_reported) ** 2 <= most
    return [
        Satterthwaite(own.loadings, with_pairs=with_pairs, directions=axes, exact_sets=exact_sets)
        for own, axes in zip(designs, directions, strict=True)
    ]


def _exact_sets(curves: Curves, prespecified: Collection[str], n_designs: int) -> list[Array]:
    """All coefficients if they are few; else the prespecified terms' together; else each such term's that fit."""
    cells = _MAX_EXACT_CELLS / n_designs
    most, size = min(_MAX_EXACT, cells**0.25), len(curves.coefficients)
    if size <= min(most, _MAX_EXACT_SEARCHED):
        return [np.arange(size)]
    by_term = [np.arange(size)[term.rows] for term in curves.terms if term.label in prespecified]
    if by_term and sum(map(len, by_term)) <= most:
        return [np.concatenate(by_term)]
    chosen = []
    for rows in sorted(by_term, key=len):
        if 1 < len(rows) <= most and len(rows) ** 4 <= cells:
            chosen.append(rows)
            cells -= len(rows) ** 4
    return chosen


def _leverage_axes(regression: Regression, designs: list[Projection]) -> list[Array]:
    """The eigenvectors of Σ_i tr(M_i) M_i. They part what rests on few clusters from what rests on many."""
    whole, blocks, study = regression.design, regression.blocks, regression.design.study

    def part(chunk: Chunk) -> tuple[Array, ...]:
        matrices, edges, found = whole.whitened(blocks, chunk), study.cluster_edges(chunk), []
        for design in designs:
            basis = design.basis(matrices, chunk)
            leverage = np.add.reduceat(np.einsum("nr,nr->n", basis, basis), edges[:-1])
            basis *= np.repeat(np.sqrt(leverage), np.diff(edges))[:, None]
            found.append(basis.T @ basis)
        return tuple(found)

    totals = sum_over_clusters(study, part, width=len(regression.to_reported))
    return [np.linalg.eigh(_untied(total, design))[1] for total, design in zip(totals, designs, strict=True)]


def _untied(total: Array, design: Projection) -> Array:
    """Rounding would choose the axes where eigenvalues tie, as for what only priors determine, or for equal groups.

    So each term's prior parts them a little, and then each coefficient far less.
    """
    by_term = np.sqrt(np.unique(design.prior_block, return_inverse=True)[1])[:, None] * design.prior_lines
    lengths = np.maximum(np.linalg.norm(design.loadings, axis=1), 1e-300)
    by_coefficient = (np.sqrt(np.arange(len(lengths)) / len(lengths)) / lengths)[:, None] * design.loadings
    size = total.diagonal().max(initial=0)
    return total + size * (_TERM_NUDGE * by_term.T @ by_term + _COEFFICIENT_NUDGE * by_coefficient.T @ by_coefficient)
