"""The design of encoded rows, in the coefficients that are reported."""

from collections.abc import Iterator

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import Cycle
from ajlstat.design.curves import Curves, TermCurves
from ajlstat.encoding.recipe import NewData
from ajlstat.formula.terms import INTERCEPT

_CHUNK_CELLS = 2_000_000


def designs(curves: Curves, new: NewData) -> Iterator[tuple[Array, Array]]:
    """The rows that can be computed, a chunk at a time, with their design."""
    columns = {INTERCEPT: np.ones((len(new.time), 1))} | new.columns
    usable = ~np.isnan(new.time)
    for values in columns.values():
        usable &= ~np.isnan(values).any(axis=1)
    # With a value for each visit, whole predictions are interpolated between visits. Interpolating one
    # curve but not another would make them depend on where the covariates have their 0.
    bases = (term.basis for term in curves.terms if term.basis.event is None)
    visits = next((basis.smooth_part for basis in bases if basis.kind == "visits"), None)
    for rows in np.array_split(np.flatnonzero(usable), 1 + len(usable) * len(curves.coefficients) // _CHUNK_CELLS):
        times, design = new.time[rows], np.empty((len(rows), len(curves.coefficients)))
        for term in curves.terms if len(rows) else ():
            if term.label in new.features:
                design[:, term.rows] = new.features[term.label][rows]
            elif term.basis.event is not None:
                functions = term.basis(new.event_times[term.basis.event][rows])
                design[:, term.rows] = features(columns[term.label][rows], functions)
            else:
                functions = term.basis(times) if visits is None else visits(times) @ term.basis(visits.centers)
                design[:, term.rows] = features(columns[term.label][rows], functions)
        yield rows, design


def features(columns: Array, functions: Array) -> Array:
    """Each column times each function, row by row."""
    return (columns[:, :, None] * functions[:, None]).reshape(len(columns), -1)


def whole_design(curves: Curves, new: NewData) -> Array:
    """All rows at once, NaN in those that cannot be computed."""
    whole = np.full((len(new.time), len(curves.coefficients)), np.nan)
    for rows, design in designs(curves, new):
        whole[rows] = design
    return whole


def linear_predictors(curves: Curves, new: NewData) -> Array:
    """Rows × K, with their offsets."""
    predicted = np.full((len(new.time), curves.coefficients.shape[1]), np.nan)
    for rows, design in designs(curves, new):
        predicted[rows] = design @ curves.coefficients
    return predicted + new.offsets


def term_means(curves: Curves, column_means: Array) -> list[Array]:
    return np.split(column_means, np.cumsum([len(term.names) for term in curves.terms])[:-1])


def cycle_weights(curves: Curves, column_means: Array, term: TermCurves, column: int, cycle: Cycle) -> Array:
    """Harmonics × q: one cycle of a column or, for the intercept, that of the average subject."""
    weights = np.zeros((2 * cycle.harmonics, len(curves.coefficients)))
    parts = zip(curves.terms, term_means(curves, column_means), strict=True)
    for each, shares in parts if term.start == 0 else [(term, np.eye(len(term.names))[column])]:
        is_of_cycle = [other == cycle for other in each.basis.cycles for _ in range(2 * other.harmonics)]
        if any(is_of_cycle):
            weights[:, each.rows] = np.kron(shares, np.eye(each.basis.size)[each.basis.of_cycles][is_of_cycle])
    return weights
