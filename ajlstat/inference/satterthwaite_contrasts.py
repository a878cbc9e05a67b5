"""Which combinations of the coefficients get degrees of freedom of their own under CR2 and CR3."""

from collections.abc import Collection

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Curves
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk
from ajlstat.inference.projection import Projection
from ajlstat.inference.satterthwaite import Satterthwaite
from ajlstat.regression.regression import Regression

# The small sum over pairs of clusters is kept up to this many numbers.
_MAX_PAIR_CELLS, _MAX_PENALISED_PAIR_CELLS = 20_000_000, 500_000
# With more coefficients, a combination takes its degrees of freedom from theirs alone, which is rougher.
_MAX_DIRECTIONS = 2000
_TERM_NUDGE, _COEFFICIENT_NUDGE = 1e-6, 1e-9
# Exact degrees of freedom for all combinations of m coefficients take m⁴ numbers. This bounds them over all outcomes,
# and bounds m: for prespecified terms, and for a whole model that was searched.
_MAX_EXACT_CELLS, _MAX_EXACT, _MAX_EXACT_SEARCHED = 6_000_000, 40, 16


def satterthwaite_sums(
    regression: Regression, designs: list[Projection], prespecified: Collection[str] | None
) -> list[Satterthwaite]:
    """Each design's sums, as `sandwich` describes them."""
    if prespecified is None:
        return [Satterthwaite(design.loadings) for design in designs]
    exact_sets, size = _exact_sets(regression.curves, prespecified, len(designs)), len(regression.to_reported)
    is_all_exact = sum(map(len, exact_sets)) == size and len(exact_sets) == 1
    if is_all_exact or size > _MAX_DIRECTIONS:
        directions: list[Array | None] = [None] * len(designs)
    else:
        directions = list(map(_axes, _by_leverage(regression, designs), designs))
    # A penalised fit's degrees of freedom are approximate anyway, and do not earn much time.
    most = _MAX_PAIR_CELLS if regression.prior is None else _MAX_PENALISED_PAIR_CELLS
    with_pairs = regression.design.study.n_clusters * size**2 <= most
    return [
        Satterthwaite(design.loadings, with_pairs=with_pairs, directions=axes, exact_sets=exact_sets)
        for design, axes in zip(designs, directions, strict=True)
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


def _by_leverage(regression: Regression, designs: list[Projection]) -> tuple[Array, ...]:
    """Σ_i tr(M_i) M_i. Its eigenvectors part what rests on few clusters from what rests on many."""
    whole, study, plan = regression.design, regression.design.study, regression.arrangement

    def part(chunk: Chunk) -> tuple[Array, ...]:
        features, edges, found = whole.whitened_features(plan, chunk), study.cluster_edges(chunk), []
        for design in designs:
            basis = design.basis(features)
            leverage = np.add.reduceat(np.einsum("nr,nr->n", basis, basis), edges[:-1])
            basis *= np.repeat(np.sqrt(leverage), np.diff(edges))[:, None]
            found.append(basis.T @ basis)
        return tuple(found)

    return sum_over_clusters(study, part, width=len(regression.to_reported), least_rows=plan.least_rows)


def _axes(total: Array, design: Projection) -> Array:
    """The eigenvectors of that sum.

    Rounding would choose them where eigenvalues tie, as for what only priors determine, or for equal groups. So each
    term's prior parts them a little, and then each coefficient far less.
    """
    by_term = np.sqrt(np.unique(design.prior_block, return_inverse=True)[1])[:, None] * design.prior_rows
    lengths = np.maximum(np.linalg.norm(design.loadings, axis=1), 1e-300)
    by_coefficient = (np.sqrt(np.arange(len(lengths)) / len(lengths)) / lengths)[:, None] * design.loadings
    size = total.diagonal().max(initial=0)
    nudge = _TERM_NUDGE * by_term.T @ by_term + _COEFFICIENT_NUDGE * by_coefficient.T @ by_coefficient
    return np.linalg.eigh(total + size * nudge)[1]
