"""A fit with a free level for each subject, restated for the average subject."""

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array, run_sums
from ajlstat.regression.regression import Levels, Regression


def for_the_average_subject(regression: Regression) -> Regression:
    """A fit with fixed effects, restated without them.

    The curve of a baseline column starts at 0, and the intercept takes the mean of the subjects' levels. The first
    function of every basis is the only one that is not 0 at the first time.
    """
    design, blocks, curves = regression.design, regression.blocks, regression.curves
    study, working = design.study, design.working
    coefficients, pinned = curves.coefficients.copy(), np.zeros(curves.coefficients.shape, dtype=bool)
    for term, block in zip(curves.terms[1:], blocks[1:], strict=True):
        for column in np.flatnonzero(~study.covariates.is_varying[block.columns]).tolist():
            rows = term.column_rows(column)
            coefficients[rows] -= np.outer(term.basis.constant, coefficients[rows[0]])
            pinned[rows[0]] = True
    passes, fitted = study.passes, design.fitted(blocks, np.linalg.solve(regression.to_reported, coefficients))
    residuals = passes.map(np.subtract, regression.outcomes, fitted)
    levels = working.subject_means(residuals)
    average, n_seen = passes.mean(levels), np.array([visits.layout.n_seen for visits in working.visits])
    coefficients[curves.terms[0].rows] += np.outer(curves.terms[0].basis.constant, average)
    shares = passes.map(_shares_of_the_mean, working.weights, study.starts, n_seen)
    return replace(
        regression,
        curves=replace(curves, coefficients=coefficients),
        fitted=passes.map(np.add, fitted, average),
        residuals=passes.map(np.subtract, residuals, average),
        pinned=pinned,
        levels=Levels(passes.map(np.subtract, levels, average), design.transposed(blocks, shares).T),
    )


def _shares_of_the_mean(weights: Array, starts: Array, n_subjects: Array) -> Array:
    """Each cell's share in the mean over subjects of their weighted means."""
    totals = run_sums(weights, starts)
    return weights / np.where(totals > 0, totals, 1.0).repeat(np.diff(starts), axis=0) / n_subjects
