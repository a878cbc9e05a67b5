"""The fit of a given structure. Nothing here chooses one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Covariance
from ajlstat.covariance.structures import independence
from ajlstat.design.products import Design
from ajlstat.design.working import WorkingModel
from ajlstat.regression.fixed_effects import for_the_average_subject
from ajlstat.regression.frame import ModelFrame
from ajlstat.regression.gls import LeastSquares, StructureFit
from ajlstat.regression.huber import huber_fit
from ajlstat.regression.regression import Regression
from ajlstat.regression.scoring import EXACT_STEP, ROUGH_STEP, fisher_scoring
from ajlstat.regression.structure import Structure


def fit_structure(
    frame: ModelFrame,
    structure: Structure,
    covariances: Sequence[Covariance] | None = None,
    start: StructureFit | None = None,
    *,
    shift: Array | None = None,
    roughly: bool = False,
    afresh: bool = False,
    may_separate: bool = False,
) -> StructureFit:
    """Fit each term of a structure in its shape, under a working covariance for each outcome.

    By default those are the covariances of ``start``, which is any fit of the same frame, or else independence. A link
    or Huber's loss is iterated from the fitted values of ``start``, unless it is done ``afresh``, and a search needs
    that only ``roughly``. Any other fit, and one that ``may_separate``, is first tried under independence: a
    correlation can hide a cell with no events behind a finite and meaningless solution. Any ``shift`` is added to the
    linear outcomes.
    """
    design = Design(WorkingModel.independent(frame.study)) if start is None else start.regression.design
    if covariances is not None and tuple(covariances) != design.working.covariances:
        design = design.under(covariances)
    problem, response, working = LeastSquares(frame, structure), frame.response, design.working
    if shift is not None:
        response = replace(response, start=working.passes.map(np.add, response.start, shift))
    if not frame.is_reweighted:
        return problem.fit(design, response.start)
    fitted = None if start is None or afresh else start.regression.fitted
    if response.loss == "huber":
        return huber_fit(problem, design, response, fitted)
    separated, is_checked = None, (may_separate or not roughly) and not working.is_independent
    if is_checked and working.passes.count(response.is_at_an_end).any():
        independent = design.under([independence(working.visits[0])] * len(working.visits))
        plain = fisher_scoring(problem, independent, response, fitted, ROUGH_STEP).regression
        fitted, separated = (fitted, None) if plain.separated is None else (plain.fitted, plain.separated)
    return fisher_scoring(problem, design, response, fitted, ROUGH_STEP if roughly else EXACT_STEP, separated)


def as_stated(frame: ModelFrame, fit: StructureFit) -> Regression:
    """The fit on the columns and outcomes as the user stated them, and for the average of any fixed effects."""
    regression, to_reported, center = fit.regression, frame.recoding.to_reported(fit.bases), frame.response.center
    coefficients = to_reported @ regression.curves.coefficients
    coefficients[: fit.bases[0].size] += np.outer(fit.bases[0].constant, center)
    study = frame.study.changed(outcomes=frame.response.uncentred_start)
    stated = regression.changed(
        design=Design(regression.design.working.on(study)),
        to_reported=to_reported,
        curves=replace(regression.curves, coefficients=coefficients),
        fitted=regression.passes.map(np.add, regression.fitted, center),
    )
    return for_the_average_subject(stated) if study.fixed_effects else stated
