"""The fit of a structure: generalised least squares, with the penalties that its shapes carry."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.curves import Curves, Regression, blocks_of
from ajlstat.design.prior import Prior, Root
from ajlstat.design.products import Block, Design
from ajlstat.estimators.default.structure import Spaces, Structure
from ajlstat.families import Loss, working_outcomes
from ajlstat.inference.criteria import decorrelator

_MAX_LOSS_ITERATIONS, _SCALE_ITERATIONS = 1000, 15


@dataclass(frozen=True)
class Refit:
    """A structure, its ``closed`` form, and the fit of that.

    The ``regression`` speaks of the recoded columns, and its fitted values include any fixed effects. ``roots`` are
    those of its sets of outcomes.
    """

    structure: Structure
    closed: Structure
    regression: Regression
    roots: list[Root]
    converged: bool

    @property
    def bases(self) -> dict[int, Basis]:
        return {term: shape.basis for term, shape in self.closed.items()}

    @cached_property
    def set_of(self) -> Array:
        """Each outcome's position in ``roots``."""
        sets = self.regression.sets
        return np.repeat(np.arange(len(sets)), [len(own) for own in sets])[np.argsort(np.concatenate(sets))]

    @cached_property
    def n_fitted(self) -> Array:
        """Each outcome's effective number of coefficients."""
        return np.array([root.dof for root in self.roots])[self.set_of]

    @cached_property
    def whitened(self) -> Array:
        return self.regression.design.working.whiten(self.regression.residuals)

    @cached_property
    def decorrelator(self) -> Array:
        return decorrelator(self.regression.design.working, self.whitened, self.n_fitted)

    @cached_property
    def score_covariance(self) -> Array:
        """Between the outcomes' scores for one feature of unit length."""
        return np.linalg.inv(self.decorrelator @ self.decorrelator.T)

    @property
    def score_deviations(self) -> Array:
        return np.sqrt(self.score_covariance.diagonal())

    @property
    def outcomes(self) -> Array:
        """The working outcomes."""
        return self.regression.fitted + self.regression.residuals


def _calmest(found: Root, blocks: list[Block]) -> Root:
    """A root that, where the rows leave the curves open, picks those that change least."""
    root, null = found.root, found.null
    if not null.size:
        return found
    roughness = block_diag(*(block.basis.roughness for block in blocks for _ in block.columns))
    pull = null.T @ (roughness + 1e-8 * np.eye(len(root)))
    return found._replace(root=root - null @ np.linalg.lstsq(pull @ null, pull @ root, rcond=1e-14)[0])


def _prior(closed: Structure, blocks: list[Block], n_outcomes: int) -> Prior | None:
    if all(shape.free == shape.basis for shape in closed.values()):
        return None
    pairs = zip(closed.values(), blocks, strict=True)
    return Prior.joined([shape.prior(n_outcomes).for_columns(len(block.columns)) for shape, block in pairs])


def refit(design: Design, spaces: Spaces, structure: Structure, loss: Loss, start: Array | None = None) -> Refit:
    """The fit is iterated on the loss's working outcomes, from the fitted values ``start``."""
    study, closed = design.study, spaces.closed(structure)
    bases = {term: shape.basis for term, shape in closed.items()}
    blocks = blocks_of(study, bases)
    gram = design.gram(blocks)
    outcomes = study.outcomes if start is None else working_outcomes(loss, study, start, start)
    regression = Regression(
        design=design,
        blocks=blocks,
        gram=gram,
        to_reported=np.eye(gram.shape[1]),
        curves=Curves.lay_out(study, bases, np.empty(0)),
        fitted=outcomes,
        residuals=outcomes,
        prior=_prior(closed, blocks, study.n_outcomes),
    )
    roots, converged = [_calmest(root, blocks) for root in regression.roots], False
    for iteration in range(_MAX_LOSS_ITERATIONS):
        coefficients = design.cross(blocks, outcomes)
        for own, (root, *_) in zip(regression.sets, roots, strict=True):
            coefficients[:, own] = root @ (root.T @ coefficients[:, own])
        fitted = design.fitted(blocks, coefficients)
        if study.fixed_effects:
            fitted += np.nan_to_num(design.working.subject_means(outcomes - fitted))[study.subject]
        # With few rows to a coefficient, a scale that kept following the fit would shrink for ever.
        if iteration < _SCALE_ITERATIONS:
            anchor = fitted
        before, outcomes = outcomes, working_outcomes(loss, study, fitted, anchor)
        if outcomes is before or np.nanmax(np.abs(outcomes - before) / study.outcome_moments[1]) < 1e-7:
            converged = True
            break
    curves = replace(regression.curves, coefficients=coefficients)
    regression = replace(regression, curves=curves, fitted=fitted, residuals=outcomes - fitted)
    return Refit(structure, closed, regression, roots, converged)
