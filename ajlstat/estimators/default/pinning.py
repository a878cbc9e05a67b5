"""Coefficients that no row can estimate, and that are set by definition."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array, run_sums
from ajlstat.design.curves import Levels, Regression
from ajlstat.design.study import Study
from ajlstat.errors import listing
from ajlstat.estimators.fit import Fit
from ajlstat.partitions.array import by_partition, from_partitions, summed, taken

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
    totals = by_partition(run_sums, weights, study.starts)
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


def constant_visits(study: Study) -> Array | None:
    """Times × K: the visits at which an outcome is the same for all, if there are any and a term has a value for each.

    A change from baseline is so at its first visit. Such cells have no variance, and would distort the covariance
    and the adjusters of all other visits.
    """
    is_by_visit = any(term.options.shape == "visits" for term in study.terms)
    if study.fixed_effects or study.offsets is not None or not is_by_visit:
        return None
    found = from_partitions(_extremes_by_time, study.time_index, study.outcomes, len(study.distinct_times))
    low, high = np.fmin.reduce([own for own, _ in found]), np.fmax.reduce([own for _, own in found])
    counts = _sums_by_time(study, study.observed)
    is_constant = (low == high) & (counts >= max(_MIN_SUBJECTS_ALIKE, study.n_subjects / 2))
    is_constant &= [family.is_linear for family in study.families]
    is_constant &= ((counts > 0) & ~is_constant).any(axis=0)
    return is_constant if is_constant.any() else None


def _extremes_by_time(time_index: Array, outcomes: Array, n_times: int) -> tuple[Array, Array]:
    low, high = np.full((2, n_times, outcomes.shape[1]), np.nan)
    np.fmin.at(low, time_index, outcomes)
    np.fmax.at(high, time_index, outcomes)
    return low, high


def _sums_by_time(study: Study, values: Array) -> Array:
    """Times × K, from N × K."""
    n_times = len(study.distinct_times)
    return summed(
        lambda index, own: np.column_stack([np.bincount(index, each, n_times) for each in own.T]),
        study.time_index,
        values,
    )


def without_visits(study: Study, constant: Array) -> Study:
    return replace(study, outcomes=np.where(taken(constant, study.time_index), np.nan, study.outcomes))


def with_constant_visits(fit: Fit, study: Study, constant: Array) -> Fit:
    """A fit made without the ``constant`` visits, in which every effect by visit is 0 at them.

    The intercept there makes the fitted values average to the constant.
    """
    regression = _pinned(fit.regression, study, constant)
    notes = [
        f"{name!r} is the same for all subjects at visit {listing((np.flatnonzero(own) + 1).tolist())} of {len(own)}. "
        "Effects by visit are 0 there, with no test, and those rows take no part in the other estimates."
        for name, own in zip(study.outcome_names, constant.T, strict=True)
        if own.any()
    ]
    widened = None if fit.widened is None else _pinned(fit.widened, study, constant)
    return replace(
        fit, regression=regression, widened=widened, n_params=regression.n_params, notes=[*notes, *fit.notes]
    )


def _pinned(regression: Regression, study: Study, constant: Array) -> Regression:
    curves, (visits, outcomes) = regression.curves, np.nonzero(constant)
    coefficients, pinned = curves.coefficients.copy(), np.zeros(curves.coefficients.shape, dtype=bool)
    for term in curves.terms:
        for column in range(len(term.names)) if term.basis.kind == "visits" else ():
            pinned[term.column_rows(column)[visits], outcomes] = True
    coefficients[pinned] = 0.0
    rest = _sums_by_time(study, np.nan_to_num(study.outcomes - _fitted(regression, coefficients)))
    coefficients[visits, outcomes] = rest[constant] / _sums_by_time(study, study.observed)[constant]
    return replace(
        regression,
        curves=replace(curves, coefficients=coefficients),
        fitted=_fitted(regression, coefficients),
        pinned=pinned,
    )
