"""What a subject's other visits, and the other subjects at that time, say of a covariate that changes."""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_batches
from ajlstat.design.imputation import Reader
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk, Study

# The mean over time is a step function, with about so many rows a step, and at most so many steps.
_ROWS_A_STEP, _MAX_STEPS = 30, 400


class OtherVisits(NamedTuple):
    """Each column's ``means`` from each of the ``edges`` in time, and the ``coefficients`` of its `_neighbours`."""

    edges: Array
    means: Array
    coefficients: Array

    def deviations(self, values: Array, time: Array) -> Array:
        return values - self.trend(time)

    def trend(self, time: Array) -> Array:
        return self.means[:, np.searchsorted(self.edges, time, side="right") - 1]

    def predicted(self, values: Array, study: Study, chunk: Chunk) -> tuple[Array, Array]:
        """Each cell from all but itself, and whether its subject has another value."""
        time = study.time[chunk.rows]
        neighbours, has_other = _neighbours(self.deviations(values, time), time, study.visits[chunk.subjects])
        return self.trend(time) + np.einsum("jcn,cj->cn", neighbours, self.coefficients), has_other


def other_visits(study: Study, read: Reader, width: int) -> OtherVisits:
    starts = np.append(0, np.cumsum(study.time_counts))
    batches = run_batches(starts, max(_ROWS_A_STEP, study.n_rows // _MAX_STEPS))
    edges = study.distinct_times[[first for first, _ in batches]]

    def by_step(chunk: Chunk) -> Array:
        values, weights = read(chunk)
        step = np.searchsorted(edges, study.time[chunk.rows], side="right") - 1
        both = np.nan_to_num(values), ~np.isnan(values)
        return np.array([[np.bincount(step, column * weights, len(edges)) for column in each] for each in both])

    totals, counts = sum_over_clusters(study, by_step, width=width)
    overall = totals.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    means = np.where(counts > 0, totals / np.maximum(counts, 1e-300), overall)
    course = OtherVisits(edges, means, np.empty(0))

    def normal_equations(chunk: Chunk) -> tuple[Array, Array]:
        (values, weights), time = read(chunk), study.time[chunk.rows]
        deviations = course.deviations(values, time)
        neighbours = _neighbours(deviations, time, study.visits[chunk.subjects])[0].swapaxes(0, 1)
        weighted = neighbours * (~np.isnan(values) * weights)[:, None]
        return weighted @ neighbours.swapaxes(1, 2), weighted @ np.nan_to_num(deviations)[:, :, None]

    gram, cross = sum_over_clusters(study, normal_equations, width=width)
    return course._replace(coefficients=(np.linalg.pinv(gram, 1e-8, hermitian=True) @ cross)[:, :, 0])


def _neighbours(values: Array, time: Array, visits: Array) -> tuple[Array, Array]:
    """2 × columns × rows: the mean of the subject's other values, and the line between the nearest on either side.

    They are 0 unless it has another value, which comes second.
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
    return np.array([mean, line]) * (n_others > 0), n_others > 0
