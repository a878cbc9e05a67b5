"""Score tests for the terms outside a fit."""

from __future__ import annotations

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis
from ajlstat.basis.wiggles import by_smoothness
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Block, Design, cross_all_columns
from ajlstat.design.study import Chunk, Study
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.refit import Refit
from ajlstat.estimators.default.structure import COARSE_SIZE, Spaces
from ajlstat.linalg import inverse_root

# The scores' variances are approximate, and a column that the fit all but holds would magnify their error.
_MIN_SHARE_LEFT = 0.02
# A term is tried on this many of the smoothest functions. The last catch cycles.
_SIZES = (1, 2, 4, 7, 16, 40)


class ScoreVariances:
    """Approximate variances of the scores of (column × function), without whitening every such feature.

    A column is taken as a mix of one that is constant within subjects and one that is white noise, in the
    proportion that its own whitened length shows. For a baseline column on a common grid this is exact.
    """

    def __init__(self, design: Design, basis: Basis) -> None:
        study, held = design.study, design.study.covariates
        self.steady = design.gram([Block(np.array([0]), basis)])
        self.white = np.zeros_like(self.steady)
        self.share = np.ones((len(self.steady), study.n_columns))
        varying = np.flatnonzero(held.is_varying)
        if not len(varying):
            return

        def part(chunk: Chunk) -> tuple[Array, Array]:
            functions, values = design.functions(basis, chunk.rows), study.values(varying, chunk)
            white, lengths = [], []
            for group in design.working.groups:
                diagonal = group.whitener.precision_parts(functions[:, :1], chunk.rows)[0]
                white.append((functions.T * diagonal) @ functions)
                whitened = group.whitener.forward(np.array(values, order="C"), chunk.rows)
                lengths.append(np.einsum("nc,nc->c", whitened, whitened))
            return np.array(white), np.array(lengths)

        self.white, lengths = sum_over_clusters(study, part, width=len(varying) + basis.size)
        steady, white = (basis.constant @ gram @ basis.constant for gram in (self.steady, self.white))
        spread = np.where(np.abs(white - steady) > 1e-6 * white, white - steady, np.inf)[:, None]
        self.share[:, varying] = np.clip((white[:, None] - lengths) / spread, 0, 1)

    def of(self, functions: Array, group: int) -> Array:
        """Columns × functions, for functions given by their coefficients on the basis."""
        steady, white = (((part[group] @ functions) * functions).sum(axis=0) for part in (self.steady, self.white))
        return white + self.share[group][:, None] * (steady - white)


def score_screen(design: Design, spaces: Spaces, fit: Refit, grid: list[Break]) -> list[int]:
    """Terms outside the fit with a sign of a constant, smooth or one-step effect, the strongest first.

    A whole block of the lasso dilutes such simple effects.
    """
    study, splines = design.study, spaces.splines
    smooth = [splines.line, *(basis for basis in splines.nested if basis.size <= spaces.first_wiggle_size)][-1]
    basis, n_smooth = smooth.with_breaks(grid), smooth.size
    variances = ScoreVariances(design, basis)
    weighted = design.working.precision(fit.regression.residuals)
    scores = design.scores(basis, weighted)
    nested = np.eye(basis.size)
    nested[:n_smooth, :n_smooth] = by_smoothness(smooth)
    # The terms in the fit can take up a column's slow effects and its steps, but hardly its fast ones.
    left = np.tile(_share_left(study, study.columns_of(list(fit.bases)))[:, None], basis.size)
    left[:, COARSE_SIZE:n_smooth] = 1.0
    for position, group in enumerate(design.working.groups):
        functions = _orthogonalized(nested, variances.steady[position], n_smooth)
        deviation = np.sqrt(np.maximum(variances.of(functions, position) * left, 1e-280))
        scores[:, :, group.outcomes] = functions.T @ scores[:, :, group.outcomes] / deviation[:, :, None]
    gains = np.add.reduceat(((scores @ fit.decorrelator) ** 2).sum(axis=2), study.term_starts[:-1])

    width = np.diff(study.term_starts) * study.n_outcomes
    most = min(n_smooth, len(splines.times))
    # For each shape: every term's gain, the functions that it uses, and the effective number of tries.
    shapes = [(gains[:, :size].sum(axis=1), size, 1.0) for size in np.unique(np.minimum(_SIZES, most)).tolist()]
    if len(grid):
        shapes.append((gains[:, 0] + gains[:, n_smooth:].max(axis=1), 2, np.sqrt(len(grid))))
    level = thresholds.FALSE_NOMINATIONS / (2 * spaces.n_candidates)
    widths, which = np.unique(width, return_inverse=True)
    excess = np.max(
        [gain - special.chdtri(widths * size, level / tries)[which] for gain, size, tries in shapes], axis=0
    )
    found = [int(j) for j in np.flatnonzero(excess > 0) if j not in fit.bases]
    return sorted(found, key=lambda j: -excess[j])


def _orthogonalized(functions: Array, gram: Array, n_smooth: int) -> Array:
    """Each smooth function net of the earlier ones, and each step net of the first, the constant."""
    functions = functions.copy()
    before = ((gram @ functions) * functions).sum(axis=0)
    for m in range(n_smooth):
        later = slice(m + 1, n_smooth if m else None)
        own = functions[:, m]
        if (length := own @ gram @ own) > 1e-9 * before[m]:
            functions[:, later] -= np.outer(own, own @ gram @ functions[:, later] / length)
    return functions * (((gram @ functions) * functions).sum(axis=0) > 1e-9 * before)


def _share_left(study: Study, columns: Array) -> Array:
    """1 − R² of each column on these: how much of its effect the fit cannot have taken up."""
    products = _mean_products(study, columns)
    return np.maximum(1 - ((products @ inverse_root(products[columns])[0]) ** 2).sum(axis=1), _MIN_SHARE_LEFT)


def first_twins(study: Study, terms: list[int]) -> list[int]:
    """Each term, or the first by name of those that are the same covariate in other units.

    The data cannot choose between such twins, and the order of the formula must not.
    """
    chosen = []
    for term, products in zip(terms, _mean_products(study, study.term_starts[terms]).T, strict=True):
        alike = np.flatnonzero(np.abs(np.abs(products[study.term_starts[:-1]]) - 1) < 1e-12).tolist()
        own, twins = study.terms[term], [term]
        if len(own.names) == 1:
            twins += [
                j
                for j in alike
                if (len(study.terms[j].names), study.terms[j].options, study.terms[j].parents)
                == (1, own.options, own.parents)
            ]
        chosen.append(min(twins, key=lambda j: study.terms[j].label))
    return list(dict.fromkeys(chosen))


def _mean_products(study: Study, columns: Array) -> Array:
    """The weighted mean product of every column with each of these."""
    if not len(columns):
        return np.empty((study.n_columns, 0))

    def weighted(chunk: Chunk) -> Array:
        return study.values(columns, chunk) * study.weights[chunk.rows, None] / study.n_rows

    return cross_all_columns(study, weighted, width=len(columns))
