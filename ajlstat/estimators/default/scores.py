"""Score tests for the terms outside a fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis
from ajlstat.basis.roughness_penalty import by_smoothness
from ajlstat.design.features import Block
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Design, mean_products
from ajlstat.design.study import Chunk, Study
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.structure import COARSE_SIZE, Spaces
from ajlstat.linalg import inverse_root
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.structure import Shape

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
            functions, values = design.functions(basis, chunk), study.values(varying, chunk)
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


class Nominations(NamedTuple):
    """Terms outside a fit that deserve a search, the strongest first.

    A baseline covariate that is out swells the subjects' variance, and so hides itself: with n subjects it cannot gain
    more than n. The ``hidden`` would pass, in these shapes, if that variance were estimated with them in.
    """

    terms: list[int]
    hidden: dict[int, Shape]


def score_screen(spaces: Spaces, fit: StructureFit, grid: list[Break]) -> Nominations:
    """Terms with a sign of a constant, smooth or one-step effect, on all outcomes or on one.

    A whole block of the lasso dilutes such simple effects.
    """
    study, level = spaces.study, thresholds.GAIN_SHARE * spaces.level_per_term(fit.structure, n_more=1)
    together, alone = _gains(spaces, fit, grid)
    n_smooth, width = together.shape[1] - len(grid), np.diff(study.term_starts)
    generous = max(thresholds.FALSE_NOMINATIONS / (2 * spaces.n_candidates), thresholds.NOMINATION_MARGIN * level)
    # For each shape: every term's gains, the functions that it uses, and the effective number of tries.
    sizes = np.unique(np.minimum(_SIZES, min(n_smooth, len(spaces.splines.times)))).tolist()
    shapes = [(together[:, :size].sum(axis=1), alone[:, :size].sum(axis=1), size, 1.0) for size in sizes]
    if len(grid):
        stepping = (gains[:, 0] + gains[:, n_smooth:].max(axis=1) for gains in (together, alone))
        shapes.append((next(stepping), next(stepping), 2, np.sqrt(len(grid))))
    excess = np.max(
        [
            thresholds.excess(joint, each.max(axis=1), width * size, study.n_outcomes, generous / tries)
            for joint, each, size, tries in shapes
        ],
        axis=0,
    )
    found = [int(j) for j in np.flatnonzero(excess > 0) if j not in fit.bases]
    hidden = _hidden(spaces, fit, [shape[:2] for shape in shapes[: min(len(sizes), 2)]], level)
    return Nominations(sorted(found, key=lambda j: (-excess[j], study.terms[j].label)), hidden)


def _hidden(spaces: Spaces, fit: StructureFit, gains: list[tuple[Array, Array]], level: float) -> dict[int, Shape]:
    """From the ``gains`` of a constant and of a line: a score test's g is about g (n − q) / (n − g) as a Wald test."""
    study, width = spaces.study, np.diff(spaces.study.term_starts)
    is_baseline = ~study.covariates.is_varying
    n_free = study.n_subjects - is_baseline[study.columns_of(list(fit.bases))].sum()
    could_hide, found = is_baseline[study.term_starts[:-1]] & (width < n_free), []
    for size, (together, alone) in enumerate(gains, start=1):
        share_left = np.maximum(1 - alone / (size * max(n_free, 1)), _MIN_SHARE_LEFT)
        unmasked = alone * (1 - width[:, None] / max(n_free, 1)) / share_left
        together = together * unmasked.sum(axis=1) / np.maximum(alone.sum(axis=1), 1e-300)
        tries = thresholds.shape_tries(has_line=size > 1, has_wiggles=False, locations=1)
        excess = thresholds.excess(together, unmasked.max(axis=1), width * size, study.n_outcomes, level / tries)
        found += [(-excess[j], int(j), size) for j in np.flatnonzero((excess > 0) & could_hide) if j not in fit.bases]
    hidden: dict[int, Shape] = {}
    for _, term, size in sorted(found):
        hidden.setdefault(term, spaces.start(term, size))
    return hidden


def _gains(spaces: Spaces, fit: StructureFit, grid: list[Break]) -> tuple[Array, Array]:
    """Terms × (smooth functions, then the grid's steps): each one's gain over all outcomes, and by outcome."""
    design = fit.regression.design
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
        for k in group.outcomes:
            scores[:, :, k] = scores[:, :, k].copy() @ functions / deviation
    together = np.zeros(scores.shape[:2])
    for weights in fit.decorrelator.T:
        together += (scores.reshape(-1, len(weights)) @ weights).reshape(together.shape) ** 2
    alone = np.square(np.divide(scores, fit.score_deviations, out=scores), out=scores)
    if len(study.terms) == study.n_columns:
        return together, alone
    return np.add.reduceat(together, study.term_starts[:-1]), np.add.reduceat(alone, study.term_starts[:-1])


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
    products = mean_products(study, columns)
    return np.maximum(1 - ((products @ inverse_root(products[columns])[0]) ** 2).sum(axis=1), _MIN_SHARE_LEFT)
