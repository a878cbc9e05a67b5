"""What the other subjects at a time, and a subject's other visits, say of a covariate that changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_batches
from ajlstat.design.imputation import Reader
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk, Study

# The mean over time is a step function, with about so many rows a step, and at most so many steps.
_ROWS_A_STEP, _MAX_STEPS = 30, 400
_RIDGE = 1e-8


class Trend(NamedTuple):
    """Each column's ``means`` from each of the ``edges`` in time."""

    edges: Array
    means: Array

    def at(self, time: Array) -> Array:
        return self.means[:, np.searchsorted(self.edges, time, side="right") - 1]


def trend_of(study: Study, read: Reader, width: int) -> Trend:
    starts = np.append(0, np.cumsum(study.time_counts))
    batches = run_batches(starts, max(_ROWS_A_STEP, study.n_rows // _MAX_STEPS))
    edges = study.distinct_times[[first for first, _ in batches]]

    def by_step(chunk: Chunk) -> Array:
        values, weights = read(chunk)
        step = np.searchsorted(edges, study.time[chunk.rows], side="right") - 1
        both = np.nan_to_num(values), ~np.isnan(values)
        return np.array([[np.bincount(step, column * weights, len(edges)) for column in each] for each in both])

    totals, counts = sum_over_clusters(study, by_step, width=width)
    return Trend(edges, np.array([_with_empty_steps(edges, *each) for each in zip(totals, counts, strict=True)]))


def _with_empty_steps(edges: Array, total: Array, count: Array) -> Array:
    """A step in which nobody was measured lies between its neighbours, or past the ends follows the overall slope."""
    times, means = edges[count > 0], total[count > 0] / count[count > 0]
    if len(times) < 2:
        return np.full(len(edges), means.sum())
    slope = np.polyfit(times - times[0], means, 1, w=np.sqrt(count[count > 0]))[0]
    return np.asarray(np.interp(edges, times, means) + slope * (edges - edges.clip(times[0], times[-1])))


def subject_means(values: Array, visits: Array) -> Array:
    """Over the last axis, without its gaps. NaN for a subject who has only gaps."""
    starts = np.cumsum(visits) - visits
    totals, counts = (np.add.reduceat(x, starts, -1, float) for x in (np.nan_to_num(values), ~np.isnan(values)))
    return np.divide(totals, counts, out=np.full(counts.shape, np.nan), where=counts > 0)


def within_subjects(values: Array, visits: Array) -> Array:
    return values - subject_means(values, visits).repeat(visits, axis=-1)


def normal_equations(
    study: Study, read: Callable[[Chunk], tuple[Array, Array, Array]], width: int
) -> tuple[Array, Array]:
    """Of each column where it is observed, from its values, its own predictors (· × columns × rows), and weights."""

    def products(chunk: Chunk) -> tuple[Array, Array]:
        values, predictors, weights = read(chunk)
        predictors = np.nan_to_num(predictors).swapaxes(0, 1)
        weighted = predictors * (~np.isnan(values) * weights)[:, None]
        return weighted @ predictors.swapaxes(1, 2), weighted @ np.nan_to_num(values)[:, :, None]

    gram, cross = sum_over_clusters(study, products, width=width)
    return gram, cross


def least_squares(gram: Array, cross: Array) -> Array:
    """With a slight ridge, since predictors may be collinear or 0."""
    ridge = (_RIDGE * np.trace(gram, axis1=1, axis2=2) + 1e-200)[:, None, None] * np.eye(gram.shape[1])
    return np.linalg.solve(gram + ridge, cross)[:, :, 0]


def weights_of_neighbours(gram: Array, cross: Array) -> Array:
    """The mean of the other values gets no negative weight. In one centred series it would give the value back."""
    both, line = least_squares(gram, cross), least_squares(gram[:, 1:, 1:], cross[:, 1:])
    return np.where(both[:, :1] < 0, np.pad(line, ((0, 0), (1, 0))), both)


def neighbours(values: Array, time: Array, visits: Array) -> Array:
    """2 × columns × rows: the mean of the subject's other values, and the line between the nearest on either side.

    They are 0 unless it has another value.
    """
    is_seen, known, rows = ~np.isnan(values), np.nan_to_num(values), np.arange(len(time))
    starts, stops = np.cumsum(visits) - visits, np.cumsum(visits)
    n_others = np.add.reduceat(is_seen, starts, axis=1, dtype=int).repeat(visits, axis=1) - is_seen
    mean = (np.add.reduceat(known, starts, axis=1).repeat(visits, axis=1) - known) / np.maximum(n_others, 1)
    before, after = np.full(values.shape, -1), np.full(values.shape, len(rows))
    before[:, 1:] = np.maximum.accumulate(np.where(is_seen, rows, -1), axis=1)[:, :-1]
    after[:, :-1] = np.minimum.accumulate(np.where(is_seen, rows, len(rows))[:, ::-1], axis=1)[:, -2::-1]
    has_before, has_after = before >= starts.repeat(visits), after < stops.repeat(visits)
    before = np.where(has_before, before, np.where(has_after, after, rows))
    after = np.where(has_after, after, before)
    span = time[after] - time[before]
    share = np.divide(time - time[before], span, out=np.full(span.shape, 0.5), where=span > 0)
    line = (1 - share) * np.take_along_axis(known, before, 1) + share * np.take_along_axis(known, after, 1)
    return np.array([mean, line]) * (n_others > 0)
