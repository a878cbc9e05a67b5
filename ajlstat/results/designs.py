"""The design of encoded rows, in the coefficients that are reported."""

from collections.abc import Iterator

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Curves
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
    visits = next((term.basis.smooth_part for term in curves.terms if term.basis.kind == "visits"), None)
    for rows in np.array_split(np.flatnonzero(usable), 1 + len(usable) * len(curves.coefficients) // _CHUNK_CELLS):
        times, design = new.time[rows], np.empty((len(rows), len(curves.coefficients)))
        for term in curves.terms if len(rows) else ():
            functions = term.basis(times) if visits is None else visits(times) @ term.basis(visits.centers)
            design[:, term.rows] = (columns[term.label][rows, :, None] * functions[:, None]).reshape(len(rows), -1)
        yield rows, design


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


def average_subject(curves: Curves, column_means: Array, times: Array) -> Array:
    """Times × q, with each column at its mean."""
    means = np.split(column_means, np.cumsum([len(term.names) for term in curves.terms])[:-1])
    columns = {term.label: np.tile(mean, (len(times), 1)) for term, mean in zip(curves.terms, means, strict=True)}
    return whole_design(curves, NewData(None, times, columns))
