"""Visits at which an outcome has no error: a change from baseline at its first, or the baseline beside itself.

Such cells would take all the weight in a covariance that may change with time, and pull every effect to 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.dependence import spread_out, turning_points
from ajlstat.design.study import Study
from ajlstat.partitions.array import by_partition, kept, summed

# A visit is a time that at least this many subjects, and half of them, have.
_MIN_SUBJECTS = 5
# An outcome that is often one value must be all but sure not to have it throughout a visit by chance.
_CHANCE = 1e-6
# A correlation this near 1 is exact. Any other function turns at most this part as often as at other visits, less so
# many turns, and has this part of the outcome's distinct values or, if it is rounded, so many.
_EXACT, _SHARE, _MARGIN, _DISTINCT, _ROUNDED = 1e-10, 1 / 8, 2, 1 / 3, 8

# A first visit is as good as exact, as after rounding or a typing error, if its variance is under this part of any
# other's. It is less as far as the others differ among themselves, so that the start of a fast growth is not taken.
_NEARLY = 0.01


class ExactVisit(NamedTuple):
    """One outcome's cells at a ``time``, or at each subject's first if that is None.

    They are constant, or else a function of a baseline ``term``. If that is linear in one column, it has the ``slope``.
    """

    outcome: int
    time: float | None
    term: int | None = None
    slope: float = np.nan

    def cells(self, study: Study) -> Array:
        """Which rows they are in."""
        return by_partition(_rows_at, study, self.time) & study.observed[:, self.outcome]


def _rows_at(study: Study, time: float | None) -> Array:
    return study.time == (study.time[study.starts[study.subject]] if time is None else time)


def without(study: Study, visits: list[ExactVisit]) -> Study:
    """The study with those cells missing."""

    def outcomes(own: Study) -> Array:
        left = own.outcomes.copy()
        for visit in visits:
            left[visit.cells(own), visit.outcome] = np.nan
        return left

    return study.changed(outcomes=kept(by_partition(outcomes, study)))


def exact_visits(study: Study) -> list[ExactVisit]:
    """Those of outcomes that have errors elsewhere. Fixed effects take up a baseline, and leave its visit an error."""
    least = max(_MIN_SUBJECTS, study.n_subjects / 2)
    if study.fixed_effects or study.n_subjects < least or study.n_rows == study.n_subjects:
        return []
    times, found = [*study.distinct_times[study.time_counts >= least].tolist(), None], []
    for k in range(study.n_outcomes):
        own = list(_of_outcome(study, k, times, least))
        # The first rows are one of the visits, unless subjects enter at different times.
        own = [visit for visit in own if visit.time is not None or all(each.time is None for each in own)]
        if own and without(study, own).observed[:, k].any():
            found += own
    return found


def _net(study: Study, k: int) -> Array:
    is_offset = study.offsets is not None and study.families[k].is_linear
    return (
        study.outcomes[:, k] - study.offsets[:, k] if is_offset and study.offsets is not None else study.outcomes[:, k]
    )


def _by_visit(study: Study, k: int, times: Array) -> tuple[Array, Array]:
    """Subjects × visits, the last being each subject's first: the outcome's lowest and highest value, or NaN."""
    values, (low, high) = _net(study, k), np.full((2, study.n_subjects, len(times) + 1), np.nan)
    place = np.minimum(np.searchsorted(times, study.time), max(len(times) - 1, 0))
    for is_there, visit in ((np.isin(study.time, times), place), (_rows_at(study, None), np.full(len(place), -1))):
        cells, own = (study.subject[is_there], visit[is_there]), values[is_there]
        if study.is_first_at_its_time.all():
            low[cells] = high[cells] = own
        else:
            np.fmin.at(low, cells, own)
            np.fmax.at(high, cells, own)
    return low, high


def _moments(study: Study, k: int, times: Array, center: float) -> tuple[Array, ...]:
    """By visit: the outcome's extremes, the subjects whose replicates differ, and sums with the baseline columns."""
    (low, high), columns = _by_visit(study, k, times), study.covariates.baseline
    is_seen, values = 1.0 * ~np.isnan(low), np.nan_to_num(low - center)
    extremes = [(np.fmin.reduce(low), np.fmax.reduce(high))]
    sums = columns @ is_seen, columns**2 @ is_seen, columns @ values, (values**2).sum(axis=0)
    return extremes, (high > low).sum(axis=0), *sums  # type: ignore[return-value]


def _of_outcome(study: Study, k: int, times: list[float | None], least: float) -> Iterator[ExactVisit]:
    center, spread = (own[k] for own in study.outcome_moments)
    extremes, n_differing, totals, squares, products, own_squares = summed(
        _moments, study, k, np.array(times[:-1]), center
    )
    low, high = np.fmin.reduce([own for own, _ in extremes]), np.fmax.reduce([own for _, own in extremes])
    counts, sums = np.maximum(totals[0], 1), products[0]  # The first column is the intercept's.
    is_visit, is_constant = (counts >= least) & (n_differing == 0), high - low <= 1e-12 * spread
    spreads = own_squares - sums**2 / counts
    for visit in np.flatnonzero(is_visit & is_constant & study.families[k].is_linear).tolist():
        n_alike = (np.abs(_net(study, k) - low[visit]) <= 1e-12 * spread).sum() - counts[visit]
        share = n_alike / max(study.observed[:, k].sum() - counts[visit], 1)
        if share ** counts[visit] < _CHANCE or any(term.options.shape == "visits" for term in study.terms):
            yield ExactVisit(k, times[visit])
    covariances, variances = products - totals * sums / counts, squares - totals**2 / counts
    explained = covariances**2 / np.where(variances > 1e-9 * counts, variances, np.inf)
    explained = explained / np.where(is_visit & ~is_constant, np.maximum(spreads, 1e-300), np.inf)
    best, shares = explained.argmax(axis=0), explained.max(axis=0)
    is_linear, baseline = shares > 1 - _EXACT, np.flatnonzero(~study.covariates.is_varying)
    first = 0 if times[0] == study.distinct_times[0] else len(times) - 1
    if study.families[k].is_linear and is_visit[first] and not is_constant[first]:
        # A change is about 0 there, and a percentage of the baseline about 100.
        mean, variance = center + sums[first] / counts[first], spreads[first] / counts[first]
        is_defined = mean**2 < variance or variance < (_NEARLY * mean) ** 2
        if is_defined and _stands_out(spreads / counts, first, is_visit, spread**2):
            yield ExactVisit(k, times[first])
            return
        is_linear[first] |= _stands_out(spreads / counts * (1 - shares), first, is_visit, spread**2)
    suspects = {*np.flatnonzero(is_linear).tolist(), int(shares.argmax()), len(times) - 1}
    for visit in sorted(visit for visit in suspects if shares[visit] > 0):
        column = baseline[best[visit]]
        term = int(np.searchsorted(study.term_starts, column, side="right")) - 1
        slope = covariances[best[visit], visit] / variances[best[visit], visit] / study.covariates.scale[column]
        found = ExactVisit(
            k, times[visit], term, slope if is_linear[visit] and len(study.terms[term].names) == 1 else np.nan
        )
        if _is_determined(study, found, is_linear=bool(is_linear[visit])):
            yield found


def _stands_out(variances: Array, first: int, is_visit: Array, overall: float) -> bool:
    """Whether the first visit's variance is as nothing beside the other visits', or else the ``overall`` one."""
    others = variances[first + 1 : -1][is_visit[first + 1 : -1]]
    if not len(others):
        return bool(variances[first] < _NEARLY**2 * overall)
    return bool(variances[first] * np.median(others) < _NEARLY * others.min() ** 2)


def _is_determined(study: Study, visit: ExactVisit, *, is_linear: bool) -> bool:
    columns = study.terms[visit.term or 0].columns

    def compared(own: Study) -> tuple[Array, list[Array], list[Array]]:
        """The turning points and the number of points, at the visit and elsewhere; and the distinct values at it."""
        is_there, outcome = visit.cells(own), _net(own, visit.outcome)
        # Any such combination tells a term's values apart.
        term = np.sqrt(2.0 + np.arange(len(columns))) @ own.covariates.baseline[own.covariates.slot[columns]]
        here, others = (
            spread_out(np.flatnonzero(rows)) for rows in (is_there, own.observed[:, visit.outcome] & ~is_there)
        )
        counts = [
            (turning_points(outcome[rows], term[own.subject[rows], None])[0], len(rows)) for rows in (here, others)
        ]
        return np.array(counts), [outcome[here]], [term[own.subject[here]]]

    ((turns, size), (other_turns, other_size)), outcomes, terms = summed(compared, study)
    n_outcomes, n_terms = (len(np.unique(np.concatenate(own).round(12))) for own in (outcomes, terms))
    # Later on, an outcome that is 1 in one arm and 0 in the other is the strongest of effects.
    if n_outcomes <= 2 and visit.time not in (None, study.distinct_times[0]):
        return False
    if is_linear:
        return bool(other_turns > 0)
    return bool(
        turns < _SHARE * size * other_turns / max(other_size, 1) - _MARGIN
        and n_terms >= min(_DISTINCT * n_outcomes, _ROUNDED)
    )
