"""Times that differ only by rounding error, as (age + 0.3) − age does from 0.3."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array

# Rounding errors as parts of the times' spread, after arithmetic in double and in single precision.
_DOUBLE, _SINGLE = 1e-9, 5e-5
# Single precision's errors are near what real times can differ by. So visits must also lie this many of them apart.
_SEPARATION = 100


def _at_shares(distinct: Array, counts: Array, shares: list[float]) -> Array:
    """The nearest quantiles of sorted values that each stand for so many rows."""
    return distinct[np.searchsorted(np.cumsum(counts), np.round((counts.sum() - 1) * np.array(shares)), side="right")]


def _tallied(times: Array, repeats: Array | None) -> tuple[Array, Array, Array]:
    """The distinct finite times, their numbers of rows, and each finite time's position among them."""
    is_known = np.isfinite(times)
    distinct, position = np.unique(times[is_known], return_inverse=True)
    return distinct, np.bincount(position, None if repeats is None else repeats[is_known]), position


def _spread(distinct: Array, counts: Array) -> float:
    """The range, without any far-out few. It is 0 if all the times are one."""
    whole, most = np.ptp(distinct), np.ptp(_at_shares(distinct, counts, [0.05, 0.95]))
    return float(most if most > 1e-12 * whole else whole)


def _tolerance(distinct: Array, counts: Array) -> float:
    typical = np.abs(_at_shares(distinct, counts, [0.25, 0.5, 0.75]))
    return max(_DOUBLE * _spread(distinct, counts), 4 * float(np.spacing(np.median(typical))))


def tolerance(times: Array, repeats: Array | None = None) -> float:
    distinct, counts, _ = _tallied(times, repeats)
    return _tolerance(distinct, counts) if len(distinct) else 0.0


def merged(times: Array, name: str, notes: list[str], repeats: Array | None = None) -> Array:
    """The times, with each run of all but equal ones made one. Each may stand for so many rows."""
    is_known, (distinct, counts, position) = np.isfinite(times), _tallied(times, repeats)
    if len(distinct) < 2:
        return times
    gaps, limit, coarse = np.diff(distinct), _tolerance(distinct, counts), _SINGLE * _spread(distinct, counts)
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
