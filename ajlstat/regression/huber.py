"""Huber's (1964) M-estimator, by least squares on winsorised outcomes."""

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.products import Design
from ajlstat.regression.gls import LeastSquares, StructureFit, solved_for
from ajlstat.regression.response import Response

_MAX_HUBER_ITERATIONS, _SCALE_ITERATIONS = 1000, 15


def huber_fit(problem: LeastSquares, design: Design, response: Response, start: Array | None) -> StructureFit:
    study = design.study
    outcomes = response.start if start is None else response.winsorized(start, start)
    fit = problem.fit(design, outcomes)
    for iteration in range(_MAX_HUBER_ITERATIONS):
        fitted = fit.regression.fitted
        # With few rows to a coefficient, a scale that kept following the fit would shrink for ever.
        if iteration < _SCALE_ITERATIONS:
            anchor = fitted
        before, outcomes = outcomes, response.winsorized(fitted, anchor)
        changes = study.passes.range(study.passes.map(np.subtract, outcomes, before))
        if (np.abs(changes) / study.outcome_moments[1]).max() < 1e-7:
            residuals = study.passes.map(np.subtract, outcomes, fitted)
            return replace(fit, regression=replace(fit.regression, residuals=residuals))
        fit = solved_for(fit, outcomes, design.cross(problem.blocks, outcomes))
    return replace(fit, converged=False)
