"""Covariates with their gaps filled: those of subjects from each other, and those of visits from that too.

A changing covariate is its mean at the time, plus what the subject's other visits predict, plus a remainder. The
remainders fill each other's gaps. A subject with no other value has the mean that its other covariates predict.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.imputation import Incomplete, Reader, Regressions, regressions
from ajlstat.design.other_visits import OtherVisits, other_visits
from ajlstat.design.passes import stack_over_clusters, sum_over_clusters
from ajlstat.design.study import Chunk, Study

# About how many numbers are held for each changing value while it is worked on.
_COPIES = 4
_CELLS = 1_000_000  # that are copied at a time


@dataclass(frozen=True)
class _Changing:
    """The models of a ``group`` of columns. ``first`` is the position of its first among all that are used."""

    group: Array
    first: int
    course: OtherVisits
    remainders: Regressions


def completed(study: Study, baseline: Incomplete, varying: Incomplete, weights: Array) -> tuple[Array, ...]:
    """The store and the extra columns of each, filled by regressions in which the subjects have these weights.

    A filled value stays within the range of its column.
    """
    passes, changing, first = study.passes, [], 0
    for group in varying.groups:
        read, width = partial(_of_visits, study, varying, group, weights), _COPIES * len(group)
        course = other_visits(study, read, width)
        remainders = regressions(study, partial(_remainders, study, read, course), width)
        changing.append(_Changing(group, first, course, remainders))
        first += len(group)

    def means(chunk: Chunk) -> list[Array]:
        return [np.vstack([np.empty((0, len(study.visits[chunk.subjects]))), *map(partial(of_group, chunk), changing)])]

    def of_group(chunk: Chunk, model: _Changing) -> Array:
        values = model.course.deviations(varying.values(model.group, chunk.rows), study.time[chunk.rows])
        starts = study.starts[chunk.subjects] - chunk.rows.start
        totals, counts = (np.add.reduceat(x, starts, 1, float) for x in (np.nan_to_num(values), ~np.isnan(values)))
        return np.divide(totals, counts, out=np.full(counts.shape, np.nan), where=counts > 0)

    def with_means(study: Study, extra: Array) -> Array:
        return np.vstack([extra, np.hstack(sum_over_clusters(study, means, width=first))])

    n_stored, n_extra = passes.collect(lambda table: (len(table.store), len(table.extra)), baseline)[0]
    used = np.append(baseline.used, n_stored + n_extra + np.arange(first))
    subjects = replace(baseline, extra=passes.map(with_means, study, baseline.extra), used=used)
    models = [
        regressions(
            study, partial(_of_subjects, subjects, group, weights), len(group) * study.n_subjects // study.n_rows
        )
        for group in subjects.groups
    ]
    limits = _limits(study, subjects), _limits(study, varying)

    def filled(study: Study) -> tuple[Array, ...]:
        of_subjects, of_visits = ([table.store.copy(), table.extra.copy()] for table in (subjects, varying))
        for group, model in zip(subjects.groups, models, strict=True):
            _put(model.filled(subjects.values(group, slice(None))), group, limits[0], *of_subjects)
        for each in changing:
            levels = of_subjects[1][n_extra + each.first :][: len(each.group)]
            part = partial(_filled_visits, study, varying, each, levels)
            _put(stack_over_clusters(study, part, width=_COPIES * len(each.group)).T, each.group, limits[1], *of_visits)
        return of_subjects[0], of_subjects[1][:n_extra], *of_visits

    return tuple(passes.map(filled, study))


def _of_subjects(table: Incomplete, group: Array, weights: Array, chunk: Chunk) -> tuple[Array, Array]:
    return table.values(group, chunk.subjects), weights[chunk.subjects]


def _of_visits(study: Study, table: Incomplete, group: Array, weights: Array, chunk: Chunk) -> tuple[Array, Array]:
    return table.values(group, chunk.rows), weights[study.subject[chunk.rows]]


def _remainders(study: Study, read: Reader, course: OtherVisits, chunk: Chunk) -> tuple[Array, Array]:
    values, weights = read(chunk)
    return values - course.predicted(values, study, chunk)[0], weights


def _filled_visits(study: Study, table: Incomplete, model: _Changing, levels: Array, chunk: Chunk) -> Array:
    """Rows × columns."""
    values = table.values(model.group, chunk.rows)
    predicted, has_other = model.course.predicted(values, study, chunk)
    predicted += model.remainders.filled(values - predicted) + ~has_other * levels[:, study.subject[chunk.rows]]
    return np.where(np.isnan(values), predicted, values).T


def _limits(study: Study, table: Incomplete) -> Array:
    """2 × columns: the least and the greatest value of each."""

    def extremes(table: Incomplete) -> Array:
        found = np.full((2, len(table.store) + len(table.extra)), np.nan)
        for column in np.array_split(table.used, 1 + table.store.size // _CELLS):
            values = table.values(column, slice(None))
            found[:, column] = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        return found

    lows, highs = np.array(study.passes.collect(extremes, table)).swapaxes(0, 1)
    return np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)])


def _put(values: Array, positions: Array, limits: Array, store: Array, extra: Array) -> None:
    n_held = np.searchsorted(positions, len(store))
    np.clip(values, *limits[:, positions, None], out=values)
    store[positions[:n_held]], extra[positions[n_held:] - len(store)] = values[:n_held], values[n_held:]
