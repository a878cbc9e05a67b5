"""Variables that only restate the time, as a visit's name, a week's number or ``post`` does."""

from typing import Any, NamedTuple

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array, run_starts
from ajlstat.design.study import Study

_ROWS_A_VALUE = 3


class Course(NamedTuple):
    """A variable's ``values`` at some ``times``: numbers, or the positions of levels."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    def number_at(self, times: Array) -> Array:
        return np.interp(times, self.times, self.values)

    def position_at(self, times: Array) -> Array:
        latest = np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)
        return np.array(self.values, dtype=int)[latest]


def course_of(values: Array, study: Study, *, is_number: bool) -> Course | None:
    """None unless each level has one stretch of time to itself, or a number moves one way with the time."""
    if is_number and all(study.passes.sum(_n_rises_and_falls, values, study.starts)):
        return None
    parts = study.passes.collect(_by_time, values, study.time)
    found = None if any(part is None for part in parts) else _by_time(*map(np.concatenate, zip(*parts, strict=True)))
    if found is None or not np.ptp(found[0]):
        return None
    values, times = found
    edges = run_starts(values)
    n_stretches, ends = len(edges) - 1, np.union1d(edges[:-1], edges[1:] - 1)
    if is_number:
        steps = np.diff(values)
        if np.allclose(values, np.interp(times, times[[0, -1]], values[[0, -1]]), rtol=0, atol=1e-6 * np.ptp(values)):
            n_stretches, ends = 0, ends[[0, -1]]
        elif steps.min() < 0 < steps.max():
            return None
    elif n_stretches > len(np.unique(values)):
        return None
    if n_stretches > min(limits.MAX_BASIS_SIZE, study.n_rows / _ROWS_A_VALUE):
        return None
    ends = ends if is_number else edges[:-1]
    return Course(tuple(times[ends].tolist()), tuple(values[ends].astype(float).tolist()))


def _n_rises_and_falls(values: Array, starts: Array) -> Array:
    """Within subjects, by more than rounding. This spares most numbers a sort by time."""
    steps = np.delete(np.diff(values), starts[1:-1] - 1)
    least = 1e-3 * np.fmax.reduce(np.abs(steps), initial=0)
    return np.array([(steps > least).sum(), (steps < -least).sum()])


def _by_time(values: Array, times: Array) -> Any:
    """The value at each distinct time, and those times. None if rows differ at one time."""
    values, times = values[~np.isnan(values)], times[~np.isnan(values)]
    distinct, first, place = np.unique(times, return_index=True, return_inverse=True)
    return (values[first], distinct) if (values[first][place] == values).all() else None
