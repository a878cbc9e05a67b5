"""Covariates with their gaps filled: those of subjects from each other, and those of visits from that too."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.changing_covariates import ChangingCovariates, Columns
from ajlstat.design.imputation import Incomplete, regressions
from ajlstat.design.passes import stack_over_clusters, sum_over_clusters
from ajlstat.design.study import Chunk, Study

_CELLS = 1_000_000  # that are copied at a time


def completed(study: Study, baseline: Incomplete, varying: Incomplete, weights: Array) -> tuple[Array, ...]:
    """The store and the extra columns of each, filled by regressions in which the subjects have these weights.

    A filled value stays within the range of its column. Stores that are in memory are filled in place.
    """
    passes = study.passes
    changing = [
        ChangingCovariates.of(Columns(study, varying, group, weights, study.distinct_times[0]))
        for group in varying.groups
    ]
    n_stored, n_extra = passes.collect(lambda table: (len(table.store), len(table.extra)), baseline)[0]
    # The subjects' means of the changing columns join their other columns.
    firsts = n_stored + n_extra + np.cumsum([0, *(len(each.trend.means) for each in changing)])

    def with_means(study: Study, extra: Array) -> Array:
        parts = (sum_over_clusters(study, partial(_listed, each), width=each.columns.width) for each in changing)
        return np.vstack([extra, *map(np.hstack, parts)])

    used = np.append(baseline.used, np.arange(firsts[0], firsts[-1]))
    subjects = replace(baseline, extra=passes.map(with_means, study, baseline.extra), used=used)
    # A level is not predicted from the means of columns that share its gaps, such as its factor's other levels.
    barred = {
        first + column: first + np.flatnonzero(~each.same_visit.is_usable[column])
        for first, each in zip(firsts.tolist(), changing, strict=False)
        for column in each.incomplete.tolist()
    }
    wanted = [np.flatnonzero(np.isin(group, list(barred))) for group in subjects.groups]
    models = []
    for group, columns in zip(subjects.groups, wanted, strict=True):
        read, width = partial(_of_subjects, subjects, group, weights), len(group) * study.n_subjects // study.n_rows
        models.append(regressions(study, read, width, {j: ~np.isin(group, barred[group[j]]) for j in columns.tolist()}))

    def predicted_levels(subjects: Incomplete) -> tuple[Array, ...]:
        parts = zip(subjects.groups, models, wanted, strict=True)
        every = np.vstack(
            [model.predicted(subjects.values(group, slice(None)), each) for group, model, each in parts if len(each)]
        )
        return tuple(np.split(every, np.cumsum([len(each.incomplete) for each in changing])[:-1]))

    levels = passes.map(predicted_levels, subjects) if barred else []
    changing_models = [
        (each.given(level), level) for each, level in zip(changing, levels, strict=False) if len(each.incomplete)
    ]
    limits = _limits(study, subjects), _limits(study, varying)

    in_place = passes.may_overwrite

    def filled(study: Study) -> tuple[Array, ...]:
        of_subjects, of_visits = (
            [table.store if in_place else table.store.copy(), table.extra.copy()] for table in (subjects, varying)
        )
        for group, model in zip(subjects.groups, models, strict=True):
            _put(model.filled(subjects.values(group, slice(None))), group, limits[0], *of_subjects)
        for each, level in changing_models:
            values = stack_over_clusters(study, partial(each.filled, level), width=each.columns.width)
            _put(values.T, each.columns.group[each.incomplete], limits[1], *of_visits)
        return of_subjects[0], of_subjects[1][:n_extra], *of_visits

    return tuple(passes.map(filled, study))


def _listed(model: ChangingCovariates, chunk: Chunk) -> list[Array]:
    return [model.means(chunk)]


def _of_subjects(table: Incomplete, group: Array, weights: Array, chunk: Chunk) -> tuple[Array, Array]:
    return table.values(group, chunk.subjects), weights[chunk.subjects]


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
