"""Visits at which an outcome has no error: a change from baseline at its first, or the baseline beside itself.

Such cells would take all the weight in a covariance that may change with time, and pull every effect to 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.design.turning_points import spread_out, turning_points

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
_CELLS = 100_000  # that are copied at a time


class ExactVisit(NamedTuple):
    """One outcome's cells at a ``time``, or at each subject's first if that is None.

    They are constant, or else a function of a baseline ``term``. If that is linear in one column, it has the ``slope``.
    """

    outcome: int
    time: float | None
    term: int | None = None
    slope: float = np.nan

    def cells(self, study: Study) -> Array:
        """Which rows they are in, within a pass."""
        return _rows_at(study, self.time) & study.observed[:, self.outcome]


def _rows_at(study: Study, time: float | None) -> Array:
    return study.time == (study.time[study.starts[study.subject]] if time is None else time)


def without(study: Study, visits: list[ExactVisit]) -> Study:
    """The study with those cells missing."""

    def outcomes(study: Study) -> Array:
        left = study.outcomes.copy()
        for visit in visits:
            left[visit.cells(study), visit.outcome] = np.nan
        return left

    return study.changed(outcomes=study.passes.map(outcomes, study))


def exact_visits(study: Study) -> list[ExactVisit]:
    """Those of outcomes that have errors elsewhere. Fixed effects take up a baseline, and leave its visit an error."""
    least = max(_MIN_SUBJECTS, study.n_subjects / 2)
    if study.fixed_effects or study.n_subjects < least or study.n_rows == study.n_subjects:
        return []
    times, found = [*study.distinct_times[study.time_counts >= least].tolist(), None], []
    for k in range(study.n_outcomes):
        exact = _of_outcome(study, k, times, least)
        # The first rows are one of the visits, unless subjects enter at different times.
        exact = [visit for visit in exact if visit.time is not None or all(each.time is None for each in exact)]
        if exact and without(study, exact).n_observed[k]:
            found += exact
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
        cells, at_visit = (study.subject[is_there], visit[is_there]), values[is_there]
        if study.is_first_at_its_time.all():
            low[cells] = high[cells] = at_visit
        else:
            np.fmin.at(low, cells, at_visit)
            np.fmax.at(high, cells, at_visit)
    return low, high


def _sums(study: Study, k: int, times: Array, center: float) -> tuple[Array, ...]:
    """By visit: the outcome's extremes, the subjects whose replicates differ, and sums with the baseline columns."""
    (low, high), columns = _by_visit(study, k, times), study.covariates.baseline
    is_seen, values = 1.0 * ~np.isnan(low), np.nan_to_num(low - center)
    extremes = [(np.fmin.reduce(low), np.fmax.reduce(high))]
    squares = np.vstack([each**2 @ is_seen for each in np.array_split(columns, 1 + columns.size // _CELLS)])
    sums = columns @ is_seen, squares, columns @ values, (values**2).sum(axis=0)
    return extremes, (high > low).sum(axis=0), *sums  # type: ignore[return-value]


class _Moments(NamedTuple):
    """One outcome by visit. The ``best`` baseline column explains ``shares`` of its variance, with ``slopes``."""

    counts: Array
    means: Array
    variances: Array
    is_visit: Array
    is_constant: Array
    best: Array
    shares: Array
    slopes: Array


def _moments(study: Study, k: int, times: Array, least: float) -> _Moments:
    center, spread = (moment[k] for moment in study.outcome_moments)
    extremes, n_differing, totals, squares, products, own_squares = study.passes.sum(_sums, study, k, times, center)
    low = np.fmin.reduce([least_part for least_part, _ in extremes])
    high = np.fmax.reduce([most_part for _, most_part in extremes])
    counts, sums = np.maximum(totals[0], 1), products[0]  # The first column is the intercept's.
    is_visit, is_constant = (counts >= least) & (n_differing == 0), high - low <= 1e-12 * spread
    spreads = own_squares - sums**2 / counts
    covariances = products - totals * sums / counts
    variances = squares - totals**2 / counts
    slopes = covariances / np.where(variances > 1e-9 * counts, variances, np.inf)
    explained = slopes * covariances / np.where(is_visit & ~is_constant, np.maximum(spreads, 1e-300), np.inf)
    best, visits = explained.argmax(axis=0), np.arange(len(counts))
    columns = np.flatnonzero(~study.covariates.is_varying)[best]
    return _Moments(
        counts=counts,
        means=np.where(is_constant, low, center + sums / counts),
        variances=spreads / counts,
        is_visit=is_visit,
        is_constant=is_constant,
        best=columns,
        shares=explained[best, visits],
        slopes=slopes[best, visits] / study.covariates.scale[columns],
    )


def _of_outcome(study: Study, k: int, times: list[float | None], least: float) -> list[ExactVisit]:
    found, spread = _moments(study, k, np.array(times[:-1]), least), study.outcome_moments[1][k]
    constant = [ExactVisit(k, times[visit]) for visit in _constant_visits(study, k, found)]
    is_linear, first = found.shares > 1 - _EXACT, 0 if times[0] == study.distinct_times[0] else len(times) - 1
    if study.families[k].is_linear and found.is_visit[first] and not found.is_constant[first]:
        # A change is about 0 there, and a percentage of the baseline about 100.
        mean, variance = found.means[first], found.variances[first]
        is_defined = mean**2 < variance or variance < (_NEARLY * mean) ** 2
        if is_defined and _stands_out(found.variances, first, found.is_visit, spread**2):
            return [*constant, ExactVisit(k, times[first])]
        is_linear[first] |= _stands_out(found.variances * (1 - found.shares), first, found.is_visit, spread**2)
    return [*constant, *_determined_visits(study, k, times, found, is_linear)]


def _constant_visits(study: Study, k: int, found: _Moments) -> Iterator[int]:
    """Those at which all subjects have one value, and not by chance."""
    for visit in np.flatnonzero(found.is_visit & found.is_constant & study.families[k].is_linear).tolist():
        count = found.counts[visit]
        n_alike = study.passes.sum(_n_near, study, k, found.means[visit], 1e-12 * study.outcome_moments[1][k])
        share = (n_alike - count) / max(study.n_observed[k] - count, 1)
        if share**count < _CHANCE or any(term.options.shape == "visits" for term in study.terms):
            yield visit


def _n_near(study: Study, k: int, value: float, within: float) -> int:
    return int((np.abs(_net(study, k) - value) <= within).sum())


def _determined_visits(
    study: Study, k: int, times: list[float | None], found: _Moments, is_linear: Array
) -> Iterator[ExactVisit]:
    """Those at which the outcome is a function of a baseline term."""
    suspects = {*np.flatnonzero(is_linear).tolist(), int(found.shares.argmax()), len(times) - 1}
    for visit in sorted(visit for visit in suspects if found.shares[visit] > 0):
        term = int(np.searchsorted(study.term_starts, found.best[visit], side="right")) - 1
        has_slope = is_linear[visit] and len(study.terms[term].names) == 1
        suspect = ExactVisit(k, times[visit], term, found.slopes[visit] if has_slope else np.nan)
        if _is_determined(study, suspect, is_linear=bool(is_linear[visit])):
            yield suspect


def _stands_out(variances: Array, first: int, is_visit: Array, overall: float) -> bool:
    """Whether the first visit's variance is as nothing beside the other visits', or else the ``overall`` one."""
    others = variances[first + 1 : -1][is_visit[first + 1 : -1]]
    if not len(others):
        return bool(variances[first] < _NEARLY**2 * overall)
    return bool(variances[first] * np.median(others) < _NEARLY * others.min() ** 2)


def _is_determined(study: Study, visit: ExactVisit, *, is_linear: bool) -> bool:
    columns = study.terms[visit.term or 0].columns

    def compared(study: Study) -> tuple[Array, list[Array], list[Array]]:
        """The turning points and the number of points, at the visit and elsewhere; and the distinct values at it."""
        is_there, outcome = visit.cells(study), _net(study, visit.outcome)
        # Any such combination tells a term's values apart.
        term = np.sqrt(2.0 + np.arange(len(columns))) @ study.covariates.baseline[study.covariates.slot[columns]]
        here, others = (
            spread_out(np.flatnonzero(rows)) for rows in (is_there, study.observed[:, visit.outcome] & ~is_there)
        )
        counts = [
            (turning_points(outcome[rows], term[study.subject[rows], None])[0], len(rows)) for rows in (here, others)
        ]
        return np.array(counts), [outcome[here]], [term[study.subject[here]]]

    ((turns, size), (other_turns, other_size)), outcomes, terms = study.passes.sum(compared, study)
    n_outcomes, n_terms = (len(np.unique(np.concatenate(parts).round(12))) for parts in (outcomes, terms))
    # Later on, an outcome that is 1 in one arm and 0 in the other is the strongest of effects.
    if n_outcomes <= 2 and visit.time not in (None, study.distinct_times[0]):
        return False
    if is_linear:
        return bool(other_turns > 0)
    return bool(
        turns < _SHARE * size * other_turns / max(other_size, 1) - _MARGIN
        and n_terms >= min(_DISTINCT * n_outcomes, _ROUNDED)
    )
