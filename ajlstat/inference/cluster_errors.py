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
from ajlstat.inference.lone import Lone, for_separated, stand_ins
from ajlstat.inference.projection import Projection
from ajlstat.inference.satterthwaite import Satterthwaite, Source, Sums

# The small sum over pairs of clusters is kept up to this many numbers.
_MAX_PAIR_CELLS, _MAX_PENALISED_PAIR_CELLS = 20_000_000, 500_000
_MIN_PRIOR_DOF = 4.0
_POWER = {"CR2": 0.5, "CR3": 1.0}
# Exact degrees of freedom for all combinations of m coefficients take m⁴ numbers. This bounds them over all outcomes,
# and bounds m: for prespecified terms, and for a whole model that was searched.
_MAX_EXACT_CELLS, _MAX_EXACT, _MAX_EXACT_SEARCHED = 6_000_000, 40, 16


def cluster_influence(
    regression: Regression,
    designs: list[Projection],
    whitened: Array,
    cov_type: str,
    covariance: Array,
    prespecified: Collection[str] | None,
) -> tuple[Array, list[Freedom]]:
    """Each cluster's influence with any stand-ins after them, and each design's degrees of freedom."""
    study, size = regression.design.study, len(regression.to_reported)
    influence, power = np.empty((study.n_clusters, study.n_outcomes, size)), _POWER.get(cov_type, 0.0)
    totals = _satterthwaite(regression, designs, prespecified) if power else []
    # A rough CR0 or CR1 only compares two fits, and need not find what one cluster alone determines.
    needs_leverage = power > 0 or prespecified is not None
    of_scores = {
        outcome: np.sqrt(_correction(design, cov_type))
        * (maps.of_scores.T if needs_leverage else design.root @ maps.of_scores.T)
        for design in designs
        for outcome, maps in design.maps.items()
    }

    def part(chunk: Chunk) -> tuple[tuple[Any, list[Lone]], ...]:
        """Also fills in the chunk's own lines of ``influence``."""
        matrices = regression.design.whitened(regression.blocks, chunk)
        edges = study.cluster_rows[chunk.clusters.start : chunk.clusters.stop + 1] - chunk.rows.start
        found: tuple[tuple[Any, list[Lone]], ...] = tuple((total.zeros(), []) for total in totals) or tuple(
            ((), []) for _ in designs
        )
        for position, (design, (sums, lone)) in enumerate(zip(designs, found, strict=True)):
            basis = design.basis(matrices, chunk) if needs_leverage else design.rows(matrices, chunk)
            for members, factor, own in _by_size(np.diff(edges), basis, design.residuals(whitened, chunk)):
                clusters = chunk.clusters.start + members
                if needs_leverage:
                    leverage = leverage_of(factor, own)
                    lone += [Lone(int(clusters[i]), directions) for i, directions in leverage.alone.items()]
                    factor, own = leverage.factor, leverage.residuals
                if power:
                    factor, own = leverage.root @ factor if power == 1 else factor, leverage.root @ own
                    totals[position].add(sums, clusters, factor, leverage)
                scores = (own.swapaxes(1, 2) @ factor).swapaxes(0, 1)
                for outcome, own_scores in zip(design.maps, scores, strict=True):
                    influence[clusters, outcome] = own_scores @ of_scores[outcome]
        return found

    summed = sum_over_clusters(study, part, width=2 * size)
    parts, freedom = [influence], list[Freedom]()
    if regression.separated is not None:
        parts += [for_separated(regression, design, regression.separated, covariance) for design in designs]
    for position, (design, (sums, lone)) in enumerate(zip(designs, summed, strict=True)):
        if lone:
            parts.append(stand_ins(regression, design, lone, whitened, covariance))
        if not power:
            freedom.append(CoefficientFreedom.constant(size, max(design.n_clusters - 1, 1)))
            continue
        directions = np.vstack([np.empty((0, design.rank)), *(each.directions for each in lone)])
        others = [Source(directions, max(design.n_clusters - 2, 1)), *_prior_sources(design)]
        most, curve_of = float(design.residual_dof), regression.curves.curve_of
        freedom.append(totals[position].freedom(Sums(*sums), others, most=most, curve_of=curve_of))
    return np.concatenate(parts) if len(parts) > 1 else influence, freedom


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
        Satterthwaite(own.loadings, n_clusters, with_pairs=with_pairs, directions=axes, exact_sets=exact_sets)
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
    study = regression.design.study

    def part(chunk: Chunk) -> tuple[Array, ...]:
        matrices, found = regression.design.whitened(regression.blocks, chunk), []
        edges = study.cluster_rows[chunk.clusters.start : chunk.clusters.stop + 1] - chunk.rows.start
        for design in designs:
            basis = design.basis(matrices, chunk)
            leverage = np.add.reduceat(np.einsum("nr,nr->n", basis, basis), edges[:-1])
            basis *= np.repeat(np.sqrt(leverage), np.diff(edges))[:, None]
            found.append(basis.T @ basis)
        return tuple(found)

    return [np.linalg.eigh(total)[1] for total in sum_over_clusters(study, part, width=len(regression.to_reported))]
