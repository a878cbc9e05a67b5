"""Outcomes under a link: iteratively reweighted least squares, with Firth's (1993) prior under separation."""

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.passes import stack_over_clusters
from ajlstat.design.products import Design
from ajlstat.design.study import Chunk
from ajlstat.regression.gls import LeastSquares, StructureFit
from ajlstat.regression.response import Response

_MAX_SCORING_STEPS = 200
# Steps of Fisher scoring, in the linear predictor, or relative to it far from its centre. A fit has converged once
# the largest is small, and under Firth's prior, which converges slowly and gives rough estimates, sooner.
EXACT_STEP, ROUGH_STEP, _LONGEST_STEP = 1e-9, 0.05, 4.0
_FIRTH_STEP, _STEPS_TO_SEPARATE = 1e-4, 12
# So many of the longest steps would cross the whole range of a linear predictor.
_STEPS_TO_RUN_OFF = 20
# A step that undoes this share of the last one halves the damping, and any other lets it recover by this factor.
_REVERSAL, _RECOVERY = 0.7, 1.2


def fisher_scoring(
    problem: LeastSquares,
    design: Design,
    response: Response,
    start: Array | None,
    tolerance: float,
    known: Array | None = None,
) -> StructureFit:
    """Fisher scoring, under Firth's prior for an outcome whose fit runs off to infinity or has cells ``known`` to.

    Under a correlation the equations may have no solution even so, and it stops once an outcome shows that.
    """
    study, passes = response.study, response.study.passes
    first = passes.map(np.nan_to_num, response.start) if start is None else start
    fitted, outcomes, last = first, study.outcomes, passes.map(np.zeros_like, first)
    separated = passes.map(np.zeros_like, study.observed) if known is None else known
    (n_steps_leaving, n_long_steps), damping = np.zeros((2, study.n_outcomes), dtype=int), np.ones(study.n_outcomes)
    is_correlated = np.array([not covariance.is_independent for covariance in design.working.covariances])
    if (is_separated := passes.count(separated) > 0).any():
        working, weights = response.linearized(fitted, outcomes)
        leverages = _leverages(problem.fit(design.reweighted(weights), working))
        outcomes = response.with_firths_prior(leverages, is_separated)
    for _ in range(_MAX_SCORING_STEPS):
        working, weights = response.linearized(fitted, outcomes)
        fit = problem.fit(design.reweighted(weights), working)
        step, is_leaving = passes.map(_step, response, fitted, fit.regression.fitted, working)
        sizes, n_leaving, overlap, last_squares = passes.sum(_step_sums, fitted, step, is_leaving, last)
        size, tolerance = np.max(sizes, axis=0), max(tolerance, _FIRTH_STEP) if is_separated.any() else tolerance
        n_long_steps += is_correlated & (size > _LONGEST_STEP)
        if size.max() < tolerance or n_long_steps.max() == _STEPS_TO_RUN_OFF:
            break
        n_steps_leaving = np.where(n_leaving > 0, n_steps_leaving + 1, 0)
        if (is_new := (n_steps_leaving >= _STEPS_TO_SEPARATE) & ~is_separated).any():
            separated, is_separated = passes.map(np.where, is_new, is_leaving, separated), is_separated | is_new
        damping = np.where(overlap < -_REVERSAL * last_squares, damping / 2, np.minimum(_RECOVERY * damping, 1))
        share = damping * np.minimum(_LONGEST_STEP / np.maximum(size, 1e-300), 1)
        fitted, last = passes.map(_stepped, fit.regression.fitted, step, share, first, is_new)
        if is_separated.any():
            outcomes = response.with_firths_prior(_leverages(fit), is_separated)
    regression = replace(
        fit.regression, separated=separated if is_separated.any() else None, least_variances=response.event_variances
    )
    return replace(
        fit,
        regression=regression,
        converged=bool(size.max() < tolerance),
        is_binary=response.is_binary,
        is_mostly_sure=response.is_mostly_sure(weights) & (response.is_binary | is_separated),
        has_run_off=n_long_steps == _STEPS_TO_RUN_OFF,
    )


def _step(response: Response, before: Array, after: Array, working: Array) -> tuple[Array, Array]:
    """A full step in the linear predictors, and the cells that it takes most of the way to an end of their range.

    Under separation they do that step after step.
    """
    step = (after - before) * (response.study.observed & ~response.is_linear)
    return step, (step * (working - before) > (working - before) ** 2 / 2) & response.is_at_an_end


def _step_sums(fitted: Array, step: Array, is_leaving: Array, last: Array) -> tuple[list[Array], Array, Array, Array]:
    """By outcome: the step's largest size, in a list as it is no sum; the cells leaving; step·last; and last·last."""
    size = (np.abs(step) / (1 + np.abs(fitted) / _LONGEST_STEP / 2)).max(axis=0)
    return [size], is_leaving.sum(axis=0), (step * last).sum(axis=0), (last**2).sum(axis=0)


def _stepped(after: Array, step: Array, share: Array, first: Array, restarts: Array) -> tuple[Array, Array]:
    """The fitted values after a share of the step, and that step. An outcome that ``restarts`` has its first again."""
    fitted = np.where(restarts, np.clip(first, -_LONGEST_STEP, _LONGEST_STEP), after - step * (1 - share))
    return fitted, step * ~restarts


def _leverages(fit: StructureFit) -> Array:
    """N × K, on the whitened rows."""
    design, blocks = fit.regression.design, fit.regression.blocks
    groups = design.working.group_of[[members[0] for members in fit.regression.sets]]
    roots, set_of = [found.root for found in fit.roots], fit.set_of

    def part(chunk: Chunk) -> Array:
        whitened = design.whitened(blocks, chunk)
        by_set = [((whitened[group] @ root) ** 2).sum(axis=1) for group, root in zip(groups, roots, strict=True)]
        return np.column_stack(by_set)[:, set_of]

    return stack_over_clusters(design.study, part, width=2 * len(fit.regression.to_reported))
