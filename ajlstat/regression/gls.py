"""Penalised generalised least squares: the coefficients that solve (Z'V⁻¹Z + P) b = Z'V⁻¹y."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.curves import Curves, blocks_of
from ajlstat.design.features import Block
from ajlstat.design.identification import retained_by_intercept
from ajlstat.design.products import Design
from ajlstat.regression.frame import ModelFrame
from ajlstat.regression.outcome_covariance import decorrelator, deviations
from ajlstat.regression.prior import Prior, Root
from ajlstat.regression.regression import Regression
from ajlstat.regression.structure import Shape, Structure

# A binary outcome whose Pearson residuals show less than this part of their variance is all but separated.
_COLLAPSED_DISPERSION = 0.5


@dataclass(frozen=True)
class StructureFit:
    """A structure, its ``closed`` form, and the fit of that.

    The ``regression`` speaks of the recoded columns, and its fitted values include any fixed effects. ``roots`` are
    those of its sets of outcomes. ``is_mostly_sure`` marks the binary or separated outcomes of which most cells are
    predicted as good as surely, and ``has_run_off`` those whose equations have no solution under their correlation.
    """

    structure: Structure
    closed: Structure
    regression: Regression
    roots: list[Root]
    converged: bool
    is_binary: Array | bool = False
    is_mostly_sure: Array | bool = False
    has_run_off: Array | bool = False

    @property
    def bases(self) -> dict[int, Basis]:
        return {term: shape.basis for term, shape in self.closed.items()}

    @cached_property
    def set_of(self) -> Array:
        """Each outcome's position in ``roots``."""
        sets = self.regression.sets
        return np.repeat(np.arange(len(sets)), [len(members) for members in sets])[np.argsort(np.concatenate(sets))]

    @cached_property
    def n_fitted(self) -> Array:
        """Each outcome's effective number of coefficients."""
        return np.array([root.dof for root in self.roots])[self.set_of]

    @property
    def whitened(self) -> Array:
        return self.regression.design.working.whiten(self.regression.residuals)

    @cached_property
    def decorrelator(self) -> Array:
        """The search's scale for scores, on which no outcome has less than its least dispersion."""
        found = decorrelator(self.regression.design.working, self.whitened, self.n_fitted)
        return found / np.sqrt(np.maximum(self._shortfall, 1))[:, None]

    @cached_property
    def is_separated(self) -> Array:
        """For each outcome, whether it is under Firth's prior."""
        separated = self.regression.separated
        n_outcomes = self.regression.design.study.n_outcomes
        return np.zeros(n_outcomes, dtype=bool) if separated is None else self.regression.passes.count(separated) > 0

    @cached_property
    def _shortfall(self) -> Array:
        """Each outcome's least dispersion over its estimated one.

        Cells with a mean near an end of its range hardly ever show their variance, so that the estimate collapses and
        noise would pass for shape. A binary outcome's dispersion is 1, and a separated one's counts as at least that.
        """
        regression = self.regression
        least = regression.least_variances * (self.is_binary | self.is_separated)
        return least / deviations(regression.design.working, self.whitened, self.n_fitted) ** 2

    @property
    def is_near_separation(self) -> Array:
        """For each outcome, whether it is separated or all but."""
        return self.is_separated | self.is_mostly_sure | (self._shortfall > 1 / _COLLAPSED_DISPERSION)

    @cached_property
    def score_covariance(self) -> Array:
        """Between the outcomes' scores for one feature of unit length."""
        return np.linalg.inv(self.decorrelator @ self.decorrelator.T)

    @property
    def score_deviations(self) -> Array:
        return np.sqrt(self.score_covariance.diagonal())


class LeastSquares:
    """One structure, to be fitted to any outcomes under any working model. The first fit settles any aliasing."""

    def __init__(self, frame: ModelFrame, structure: Structure) -> None:
        self.structure, self.closed = structure, frame.closed(structure)
        bases = {term: shape.basis for term, shape in self.closed.items()}
        self.blocks, self.curves = blocks_of(frame.study, bases), Curves.lay_out(frame.study, bases, np.empty(0))
        self.frame, self.is_identified = frame, False
        self.prior = self._prior()

    def _prior(self, retained: Array | None = None) -> Prior | None:
        """The intercept may have ``retained`` only some of its free functions."""
        frame, (intercept, *slopes) = self.frame, self.closed.values()
        if retained is None and all(shape == Shape.plain(shape.basis) for shape in self.closed.values()):
            return None
        priors = (
            frame.prior(shape).for_columns(len(block.columns))
            for shape, block in zip(slopes, self.blocks[1:], strict=True)
        )
        first = frame.prior(intercept) if retained is None else intercept.prior(frame.study.n_outcomes, retained)
        return Prior.joined([first, *priors])

    def _identified(self, regression: Regression) -> Regression:
        """Where forced terms repeat free functions of the intercept, as ``t`` does its line, it gives those up."""
        if self.is_identified or not all(root.null.size for root in regression.roots):
            return regression
        study, self.is_identified = self.frame.study, True
        free = {term: shape.free for term, shape in self.closed.items()}
        retained = retained_by_intercept(study, free, self.blocks, regression.gram.sum(axis=0))
        if retained is None:
            return regression
        self.prior = self._prior(retained)
        return replace(regression, prior=self.prior)

    def fit(self, design: Design, outcomes: Array) -> StructureFit:
        gram, cross = design.normal_equations(self.blocks, outcomes)
        regression = Regression(
            design=design,
            blocks=self.blocks,
            gram=gram,
            to_reported=np.eye(gram.shape[1]),
            curves=self.curves,
            fitted=outcomes,
            residuals=outcomes,
            prior=self.prior,
            allow_for_shocks=self.frame.leaves_shocks(self.closed),
        )
        regression = self._identified(regression)
        roots = [_calmest(root, self.blocks) for root in regression.roots]
        return solved_for(StructureFit(self.structure, self.closed, regression, roots, True), outcomes, cross)


def solved_for(fit: StructureFit, outcomes: Array, cross: Array) -> StructureFit:
    """The same normal equations, for outcomes with this `Design.cross`."""
    regression, design = fit.regression, fit.regression.design
    coefficients = regression.solution(cross, fit.roots)
    passes, fitted = regression.passes, design.fitted(regression.blocks, coefficients)
    if design.study.fixed_effects:
        fitted = passes.map(np.add, fitted, design.working.levels(passes.map(np.subtract, outcomes, fitted)))
    curves, residuals = replace(regression.curves, coefficients=coefficients), passes.map(np.subtract, outcomes, fitted)
    return replace(fit, regression=regression.changed(curves=curves, fitted=fitted, residuals=residuals))


def _calmest(found: Root, blocks: list[Block]) -> Root:
    """A root that, where the rows leave the curves open, picks those that change least."""
    root, null = found.root, found.null
    if not null.size:
        return found
    roughness = block_diag(*(block.basis.roughness for block in blocks for _ in block.columns))
    pull = null.T @ (roughness + 1e-8 * np.eye(len(root)))
    return found._replace(root=root - null @ np.linalg.lstsq(pull @ null, pull @ root, rcond=1e-14)[0])
