"""Times that differ only by rounding error, as (age + 0.3) − age does from 0.3."""

import numpy as np

from ajlstat.arrays import Array

# Rounding errors as parts of the times' spread, after arithmetic in double and in single precision.
_DOUBLE, _SINGLE = 1e-9, 5e-5
# Single precision's errors are near what real times can differ by. So visits must also lie this many of them apart.
_SEPARATION = 100


def _of_rows(times: Array, repeats: Array | None) -> Array:
    """The finite times, each as often as it stands for a row."""
    times = times if repeats is None else times.repeat(repeats)
    return times[np.isfinite(times)]


def _spread(times: Array) -> float:
    """The range, without any far-out few. It is 0 if all the times are one."""
    whole, most = np.ptp(times), np.ptp(np.quantile(times, [0.05, 0.95], method="nearest"))
    return float(most if most > 1e-12 * whole else whole)


def tolerance(times: Array, repeats: Array | None = None) -> float:
    if not len(times := _of_rows(times, repeats)):
        return 0.0
    typical = np.abs(np.quantile(times, [0.25, 0.5, 0.75], method="nearest"))
    return max(_DOUBLE * _spread(times), 4 * float(np.spacing(np.median(typical))))


def merged(times: Array, name: str, notes: list[str], repeats: Array | None = None) -> Array:
    """The times, with each run of all but equal ones made one. Each may stand for so many rows."""
    distinct, position = np.unique(times[is_known := np.isfinite(times)], return_inverse=True)
    if len(distinct) < 2:
        return times
    gaps, limit, coarse = np.diff(distinct), tolerance(times, repeats), _SINGLE * _spread(_of_rows(times, repeats))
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
