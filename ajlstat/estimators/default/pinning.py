"""Coefficients that no row can estimate, and that are set by definition."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ajlstat.arrays import Array, positions_by_value, run_sums
from ajlstat.basis.functions import Profile
from ajlstat.design.curves import Curves, Levels, Regression
from ajlstat.design.exact_visits import ExactVisit
from ajlstat.design.study import Study
from ajlstat.errors import listing
from ajlstat.estimators.fit import Fit
from ajlstat.inference.known_values import KnownValues
from ajlstat.partitions.array import by_partition, kept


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


def with_exact_visits(fit: Fit, study: Study, visits: list[ExactVisit]) -> Fit:
    """A fit made without these visits of the ``study``, with what is known of its curves at them."""
    timed = [visit for visit in visits if visit.time is not None]
    regression = _pinned(fit.regression, timed)
    return replace(
        fit,
        regression=regression,
        widened=None if fit.widened is None else _pinned(fit.widened, timed),
        n_params=regression.n_params,
        known_values=[_known_values(study, visit, regression.curves) for visit in timed],
        notes=[*_notes(study, visits), *fit.notes],
    )


def _pinned(regression: Regression, visits: list[ExactVisit]) -> Regression:
    """The coefficients by visit are not estimated there."""
    curves = regression.curves
    pinned = np.zeros(curves.coefficients.shape, dtype=bool)
    for term in (term for term in curves.terms if term.basis.kind == "visits"):
        for visit, column in product(visits, range(len(term.names))):
            pinned[term.column_rows(column)[term.basis(np.array([visit.time])).argmax()], visit.outcome] = True
    curves = replace(curves, coefficients=np.where(pinned, 0.0, curves.coefficients))
    return replace(regression, curves=curves, pinned=pinned) if pinned.any() else regression


def _known_values(study: Study, visit: ExactVisit, curves: Curves) -> KnownValues:
    times, k, cells = study.distinct_times, visit.outcome, kept(visit.cells(study))
    position = int(np.searchsorted(times, visit.time or 0.0))
    nodes = times[max(position - 1, 0) : position + 2]
    hat = Profile(f"visit {position + 1}", tuple(nodes.tolist()), tuple((1.0 * (nodes == visit.time)).tolist()))
    held, shares, means = study.covariates, study.weights * cells / (study.weights * cells).sum(), {}
    for term in (term for term in study.terms if term.label in curves.by_label):
        means[term.label] = shares @ study.values(term.columns) * held.scale[term.columns] + held.center[term.columns]
    is_linear = study.families[k].is_linear
    mean = float(shares @ np.nan_to_num(study.net_of_offsets().outcomes[:, k])) if is_linear else np.nan
    slopes = {} if visit.term is None else {study.terms[visit.term].label: visit.slope if is_linear else np.nan}
    return KnownValues(k, float(times[position]), hat, slopes, means, mean)


def _notes(study: Study, visits: list[ExactVisit]) -> Iterator[str]:
    times = study.distinct_times
    for (k, term), members in positions_by_value((visit.outcome, visit.term) for visit in visits).items():
        what = "the same for all subjects" if term is None else f"determined by {study.terms[term].label!r}"
        numbers = [int(np.searchsorted(times, at)) + 1 for j in members if (at := visits[j].time) is not None]
        where = f"visit {listing(numbers)} of {len(times)}" if numbers else "each subject's first visit"
        effects = " Other tv() curves are 0 there, with no test." if numbers else ""
        yield (
            f"{study.outcome_names[k]!r} is {what} at {where}. Those rows have no error to speak of, and take no "
            f"part in the estimates, which are for the other visits.{effects}"
        )
