"""Times that differ only by rounding error, as (age + 0.3) − age does from 0.3."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array

# Rounding errors as parts of the times' spread, after arithmetic in double and in single precision.
_DOUBLE, _SINGLE = 1e-9, 5e-5
# Single precision's errors are near what real times can differ by. So visits must also lie this many of them apart.
_SEPARATION = 100


def _spread(times: Array) -> float:
    """The range, without any far-out few. It is 0 if all the times are one."""
    whole, most = np.ptp(times), np.ptp(np.quantile(times, [0.05, 0.95], method="nearest"))
    return float(most if most > 1e-12 * whole else whole)


def tolerance(times: Array) -> float:
    times = times[np.isfinite(times)]
    return max(_DOUBLE * _spread(times), 4 * float(np.spacing(np.median(np.abs(times))))) if len(times) else 0.0


def merged(times: Array, name: str, notes: list[str]) -> Array:
    """The times, with each run of all but equal ones made one."""
    is_known = np.isfinite(times)
    distinct, position = np.unique(times[is_known], return_inverse=True)
    if len(distinct) < 2:
        return times
    gaps, limit, coarse = np.diff(distinct), tolerance(times), _SINGLE * _spread(times[is_known])
    is_single = (
        (distinct % 1).any() and np.abs(distinct).max() < 1e30 and (distinct.astype(np.float32) == distinct).all()
    )
    if is_single and ((gaps < coarse) | (gaps > _SEPARATION * coarse)).all():
        limit = max(limit, coarse)
    if gaps.min() > limit:
        return times
    firsts = np.flatnonzero(np.append(True, gaps > limit))
    sizes = np.diff(firsts, append=len(distinct))
    width, middle = distinct[firsts + sizes - 1] - distinct[firsts], distinct[firsts + sizes // 2]
    # The value that was meant is usually a short decimal.
    short = np.round(middle, int(-np.ceil(np.log10(limit))) - 1)
    meant = np.where(np.abs(short - middle) <= 2 * width, short + 0.0, middle)
    # A long run of close times is dense sampling.
    is_error = width <= limit
    if limit == coarse and is_error[sizes > 1].any():
        notes.append(f"Times of {name!r} that differ only by the rounding of single precision were taken as one.")
    times = times.copy()
    times[is_known] = np.where(np.repeat(is_error, sizes), np.repeat(meant, sizes), distinct)[position]
    return times


def snapped(times: Array, anchors: Array, within: float) -> Array:
    """The times, with those that all but equal one of the ``anchors`` set to it."""
    for anchor in np.unique(anchors):
        times = np.where(np.abs(times - anchor) <= within, anchor, times)
    return times
