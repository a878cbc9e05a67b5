"""The fit of a structure: generalised least squares, with the penalties that its shapes carry."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.covariance.structures import independence
from ajlstat.design.curves import Curves, Regression, blocks_of
from ajlstat.design.features import Block
from ajlstat.design.identification import retained_by_intercept
from ajlstat.design.passes import stack_over_clusters
from ajlstat.design.prior import Prior, Root
from ajlstat.design.products import Design
from ajlstat.design.response import Response
from ajlstat.design.study import Chunk
from ajlstat.estimators.default.structure import Spaces, Structure
from ajlstat.inference.criteria import decorrelator, deviations
from ajlstat.partitions.array import kept

_MAX_HUBER_ITERATIONS, _SCALE_ITERATIONS, _MAX_SCORING_STEPS = 1000, 15, 200
# Steps of Fisher scoring, in the linear predictor, or relative to it far from its centre. A fit has converged once
# the largest is small, and under Firth's prior, which converges slowly and gives rough estimates, sooner.
_EXACT_STEP, _ROUGH_STEP, _LONGEST_STEP = 1e-9, 0.05, 4.0
_FIRTH_STEP, _STEPS_TO_SEPARATE = 1e-4, 12
# A binary outcome whose Pearson residuals show less than this part of their variance is all but separated.
_COLLAPSED_DISPERSION = 0.5


@dataclass(frozen=True)
class Refit:
    """A structure, its ``closed`` form, and the fit of that.

    The ``regression`` speaks of the recoded columns, and its fitted values include any fixed effects. ``roots`` are
    those of its sets of outcomes. ``is_mostly_sure`` marks the binary or separated outcomes of which most cells are
    predicted as good as surely.
    """

    structure: Structure
    closed: Structure
    regression: Regression
    roots: list[Root]
    converged: bool
    is_binary: Array | bool = False
    is_mostly_sure: Array | bool = False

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
        return np.zeros(n_outcomes, dtype=bool) if separated is None else np.asarray(separated.any(axis=0))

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


def refit(
    design: Design,
    spaces: Spaces,
    structure: Structure,
    response: Response,
    start: Array | None,
    *,
    exactly: bool = False,
    may_separate: bool = False,
) -> Refit:
    """The fit, iterated on the response's working outcomes from the fitted values ``start``.

    A search needs it only roughly. The fit that is reported is made ``exactly``. That one, and any that
    ``may_separate``, is first tried under independence, since a correlation can hide a cell with no events behind a
    finite and meaningless solution.
    """
    problem = _LeastSquares(spaces, structure)
    if not response.is_linear.all():
        working, separated = design.working, None
        if (exactly or may_separate) and not working.is_independent and response.is_at_an_end.any():
            independent = design.under([independence(working.visits[0])] * len(working.visits))
            plain = _by_scoring(problem, independent, response, start, _ROUGH_STEP).regression
            start, separated = (start, None) if plain.separated is None else (plain.fitted, plain.separated)
        return _by_scoring(problem, design, response, start, _EXACT_STEP if exactly else _ROUGH_STEP, separated)
    if response.loss == "huber":
        return _by_huber(problem, design, response, start)
    return problem.fit(design, design.study.outcomes)


def linear_refit(like: Regression, spaces: Spaces, structure: Structure) -> Refit:
    """The fit of another structure to the working outcomes and weights of this one."""
    fit = _LeastSquares(spaces, structure).fit(like.design, like.fitted + like.residuals)
    regression = replace(fit.regression, separated=like.separated, least_variances=like.least_variances)
    return replace(fit, regression=regression)


class _LeastSquares:
    """One structure, to be fitted to any outcomes under any working model."""

    def __init__(self, spaces: Spaces, structure: Structure) -> None:
        self.structure, self.closed = structure, spaces.closed(structure)
        bases = {term: shape.basis for term, shape in self.closed.items()}
        self.blocks, self.curves = blocks_of(spaces.study, bases), Curves.lay_out(spaces.study, bases, np.empty(0))
        self.spaces, self.is_identified = spaces, False
        self.prior = self._prior()

    def _prior(self, retained: Array | None = None) -> Prior | None:
        """The intercept may have ``retained`` only some of its free functions."""
        if retained is None and all(shape.free == shape.basis for shape in self.closed.values()):
            return None
        n_outcomes, (intercept, *slopes) = self.spaces.study.n_outcomes, self.closed.values()
        pairs = zip(slopes, self.blocks[1:], strict=True)
        priors = (shape.prior(n_outcomes).for_columns(len(block.columns)) for shape, block in pairs)
        return Prior.joined([intercept.prior(n_outcomes, retained), *priors])

    def _identified(self, regression: Regression) -> Regression:
        """Where forced terms repeat free functions of the intercept, as ``t`` does its line, it gives those up."""
        if self.is_identified or not all(root.null.size for root in regression.roots):
            return regression
        study, self.is_identified = self.spaces.study, True
        free = {term: shape.free for term, shape in self.closed.items()}
        retained = retained_by_intercept(study, free, self.blocks, regression.gram.sum(axis=0))
        if retained is None:
            return regression
        self.prior = self._prior(retained)
        return replace(regression, prior=self.prior)

    def fit(self, design: Design, outcomes: Array) -> Refit:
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
            allow_for_shocks=self.spaces.leaves_shocks(self.closed),
        )
        regression = self._identified(regression)
        roots = [_calmest(root, self.blocks) for root in regression.roots]
        return _solved(Refit(self.structure, self.closed, regression, roots, True), outcomes, cross)


def _solved(fit: Refit, outcomes: Array, cross: Array) -> Refit:
    """The same normal equations, for outcomes with this `Design.cross`."""
    regression, design = fit.regression, fit.regression.design
    coefficients = regression.solution(cross, fit.roots)
    fitted = design.fitted(regression.blocks, coefficients)
    if design.study.fixed_effects:
        fitted = kept(fitted + np.nan_to_num(design.working.subject_means(outcomes - fitted))[design.study.subject])
    curves = replace(regression.curves, coefficients=coefficients)
    return replace(fit, regression=replace(regression, curves=curves, fitted=fitted, residuals=outcomes - fitted))


def _by_huber(problem: _LeastSquares, design: Design, response: Response, start: Array | None) -> Refit:
    study = design.study
    outcomes = study.outcomes if start is None else response.winsorized(start, start)
    fit = problem.fit(design, outcomes)
    for iteration in range(_MAX_HUBER_ITERATIONS):
        fitted = fit.regression.fitted
        # With few rows to a coefficient, a scale that kept following the fit would shrink for ever.
        if iteration < _SCALE_ITERATIONS:
            anchor = fitted
        before, outcomes = outcomes, kept(response.winsorized(fitted, anchor))
        if np.nanmax(np.abs(outcomes - before) / study.outcome_moments[1]) < 1e-7:
            return replace(fit, regression=replace(fit.regression, residuals=outcomes - fitted))
        fit = _solved(fit, outcomes, design.cross(problem.blocks, outcomes))
    return replace(fit, converged=False)


def _by_scoring(
    problem: _LeastSquares,
    design: Design,
    response: Response,
    start: Array | None,
    tolerance: float,
    known: Array | None = None,
) -> Refit:
    """Fisher scoring, under Firth's prior for an outcome whose fit runs off to infinity or has cells ``known`` to."""
    study, first = response.study, np.nan_to_num(response.start) if start is None else start
    fitted, outcomes, last = first, study.outcomes, np.zeros_like(first)
    separated = np.zeros_like(first, dtype=bool) if known is None else known
    n_long, damping = np.zeros(study.n_outcomes, dtype=int), np.ones(study.n_outcomes)
    if (is_separated := separated.any(axis=0)).any():
        working, weights = kept(response.linearized(fitted, outcomes))
        outcomes = response.with_firths_prior(
            _leverages(problem.fit(design.reweighted(weights), working)) * is_separated
        )
    for _ in range(_MAX_SCORING_STEPS):
        working, weights = kept(response.linearized(fitted, outcomes))
        fit = problem.fit(design.reweighted(weights), working)
        step = (fit.regression.fitted - fitted) * (study.observed & ~response.is_linear)
        size = (np.abs(step) / (1 + np.abs(fitted) / _LONGEST_STEP / 2)).max(axis=0)
        tolerance = max(tolerance, _FIRTH_STEP) if is_separated.any() else tolerance
        if size.max() < tolerance:
            break
        # Under separation, cells at an end of their range get most of the way there, step after step.
        is_leaving = (step * (working - fitted) > (working - fitted) ** 2 / 2) & response.is_at_an_end
        n_long = np.where(is_leaving.any(axis=0), n_long + 1, 0)
        is_new = (n_long >= _STEPS_TO_SEPARATE) & ~is_separated
        if is_new.any():
            separated, is_separated = kept(np.where(is_new, is_leaving, separated)), is_separated | is_new
        # Steps that turn back on themselves without shrinking are shortened.
        damping = np.where(
            (step * last).sum(axis=0) < -0.7 * (last**2).sum(axis=0), damping / 2, np.minimum(1.2 * damping, 1)
        )
        fitted = fit.regression.fitted - step * (1 - damping * np.minimum(_LONGEST_STEP / np.maximum(size, 1e-300), 1))
        fitted, last = np.where(is_new, np.clip(first, -_LONGEST_STEP, _LONGEST_STEP), fitted), step * ~is_new
        fitted, last = kept((fitted, last))
        if is_separated.any():
            outcomes = response.with_firths_prior(_leverages(fit) * is_separated)
    regression = replace(
        fit.regression, separated=separated if is_separated.any() else None, least_variances=response.event_variances
    )
    return replace(
        fit,
        regression=regression,
        converged=bool(size.max() < tolerance),
        is_binary=response.is_binary,
        is_mostly_sure=response.is_mostly_sure(weights) & (response.is_binary | is_separated),
    )


def _leverages(fit: Refit) -> Array:
    """N × K, on the whitened rows."""
    design, blocks = fit.regression.design, fit.regression.blocks
    groups = design.working.group_of[[own[0] for own in fit.regression.sets]]
    roots, set_of = [found.root for found in fit.roots], fit.set_of

    def part(chunk: Chunk) -> Array:
        whitened = design.whitened(blocks, chunk)
        by_set = [((whitened[group] @ root) ** 2).sum(axis=1) for group, root in zip(groups, roots, strict=True)]
        return np.column_stack(by_set)[:, set_of]

    return stack_over_clusters(design.study, part, width=2 * len(fit.regression.to_reported))
