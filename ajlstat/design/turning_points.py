"""Telling that one variable is a function of another, whatever the function: the count of turning points.

Taken in the order of x, values of y that have any noise rise and fall at about two points in three. Those of a function
of x turn only where the function does.
"""

import numpy as np

from ajlstat.arrays import Array

MAX_POINTS = 500  # more would not change the answer


def turning_points(order_by: Array, values: Array) -> Array:
    """For each column of ``values``, how often it turns from rising to falling or back. Ties are in no order."""
    shuffled = np.random.default_rng(0).permutation(len(order_by))
    steps = np.diff(values[shuffled[np.argsort(order_by[shuffled], kind="stable")]], axis=0)
    least = 1e-9 * np.fmax.reduce(np.abs(values), axis=0, initial=0)
    signs = (steps > least).astype(np.int8) - (steps < -least)
    # A step of 0, or to a gap, goes on in the direction of the one before it.
    tied = signs[:, has_ties := ~signs.all(axis=0)]
    last = np.maximum.accumulate(np.where(tied != 0, np.arange(len(signs))[:, None], 0), axis=0)
    signs[:, has_ties] = np.take_along_axis(tied, last, axis=0)
    return np.asarray((signs[1:] * signs[:-1] < 0).sum(axis=0))


def spread_out(rows: Array) -> Array:
    """At most `MAX_POINTS` of these, from first to last."""
    return rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), MAX_POINTS)).round().astype(int))]
