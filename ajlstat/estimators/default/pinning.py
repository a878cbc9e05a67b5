"""Coefficients that no row can estimate, and that are set by definition."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Levels, Regression
from ajlstat.design.study import Study
from ajlstat.errors import listing
from ajlstat.estimators.fit import Fit

# An outcome is constant at a visit if all of at least this many subjects, and half of them, have one value there.
_MIN_SUBJECTS_ALIKE = 5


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
    outcomes = regression.fitted + regression.residuals
    fitted = _fitted(regression, coefficients)
    levels = working.subject_means(outcomes - fitted)
    average = np.nanmean(levels, axis=0)
    coefficients[curves.terms[0].rows] += np.outer(curves.terms[0].basis.constant, average)
    weights = working.weights
    totals = np.add.reduceat(weights, study.starts[:-1])
    shares = weights / np.where(totals > 0, totals, 1.0)[study.subject] / (totals > 0).sum(axis=0)
    return replace(
        regression,
        curves=replace(curves, coefficients=coefficients),
        fitted=fitted + average,
        residuals=outcomes - fitted - average,
        pinned=pinned,
        levels=Levels(levels - average, design.transposed(blocks, shares).T),
    )


def _fitted(regression: Regression, reported: Array) -> Array:
    return regression.design.fitted(regression.blocks, np.linalg.solve(regression.to_reported, reported))


def constant_visits(study: Study) -> Array:
    """The cells (N × K) of visits at which an outcome is the same for all, if a term has a value for each visit.

    A change from baseline is so at its first visit. Such cells have no variance, and would distort the covariance
    and the adjusters of all other visits.
    """
    constant = np.zeros(study.outcomes.shape, dtype=bool)
    if (
        study.fixed_effects
        or study.offsets is not None
        or not any(term.options.shape == "visits" for term in study.terms)
    ):
        return constant
    order = np.argsort(study.time_index, kind="stable")
    firsts = np.searchsorted(study.time_index[order], np.arange(len(study.distinct_times)))
    low, high = (extreme.reduceat(study.outcomes[order], firsts) for extreme in (np.fmin, np.fmax))
    counts = np.add.reduceat(study.observed[order].astype(int), firsts)
    is_constant = (low == high) & (counts >= max(_MIN_SUBJECTS_ALIKE, study.n_subjects / 2))
    is_constant &= [family.is_linear for family in study.families]
    has_other_visits = ((counts > 0) & ~is_constant).any(axis=0)
    return (is_constant & has_other_visits)[study.time_index] & study.observed


def with_constant_visits(fit: Fit, study: Study, constant: Array) -> Fit:
    """A fit made without the ``constant`` cells, in which every effect by visit is 0 at them.

    The intercept there makes the fitted values average to the constant.
    """
    regression = _pinned(fit.regression, study, constant)
    times = [np.unique(study.time_index[cells]) + 1 for cells in constant.T]
    notes = [
        f"{name!r} is the same for all subjects at visit {listing(own.tolist())} of {len(study.distinct_times)}. "
        "Effects by visit are 0 there, with no test, and those rows take no part in the other estimates."
        for name, own in zip(study.outcome_names, times, strict=True)
        if len(own)
    ]
    widened = None if fit.widened is None else _pinned(fit.widened, study, constant)
    return replace(
        fit, regression=regression, widened=widened, n_params=regression.n_params, notes=[*notes, *fit.notes]
    )


def _pinned(regression: Regression, study: Study, constant: Array) -> Regression:
    curves = regression.curves
    coefficients, pinned = curves.coefficients.copy(), np.zeros(curves.coefficients.shape, dtype=bool)
    places = np.unique(np.column_stack([study.time_index[np.nonzero(constant)[0]], np.nonzero(constant)[1]]), axis=0)
    for term in curves.terms:
        for column in range(len(term.names)) if term.basis.kind == "visits" else ():
            pinned[term.column_rows(column)[places[:, 0]], places[:, 1]] = True
    coefficients[pinned] = 0.0
    rest = study.outcomes - _fitted(regression, coefficients)
    for visit, outcome in places.tolist():
        coefficients[visit, outcome] = rest[constant[:, outcome] & (study.time_index == visit), outcome].mean()
    return replace(
        regression,
        curves=replace(curves, coefficients=coefficients),
        fitted=_fitted(regression, coefficients),
        pinned=pinned,
    )
