"""The breaks and bends that a formula gives, on the time axis."""

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError
from ajlstat.formula.terms import TermSpec
from ajlstat.language import keyword
from ajlstat.tables.rounding import snapped, tolerance
from ajlstat.tables.timescale import TimeScale


def at_known_breaks(axis: Array, specs: list[TermSpec], scale: TimeScale, repeats: Array | None) -> Array:
    """The times, with those that miss a break by rounding error moved onto it. They then count as after it."""
    breaking = (spec for spec in specs if spec.options.breaks and spec.start is None)
    given = [scale.to_axis(spec.options.breaks, f"{keyword('breaks')} of {spec.label!r}") for spec in breaking]
    return snapped(axis, np.concatenate(given), tolerance(axis, repeats)) if given else axis


def with_breaks_on_axis(spec: TermSpec, scale: TimeScale, axis: Array) -> TermSpec:
    """The term with its breaks and bends as positions on the axis, which has the distinct times."""
    spec = _with_jumps(spec, scale, axis) if spec.options.breaks else spec
    return _with_bends(spec, scale, axis) if spec.options.bends else spec


def _with_jumps(spec: TermSpec, scale: TimeScale, axis: Array) -> TermSpec:
    breaks = np.unique(scale.to_axis(spec.options.breaks, f"{keyword('breaks')} of {spec.label!r}"))
    times_in_period = np.bincount(np.searchsorted(breaks, axis, side="right"), minlength=len(breaks) + 1)
    if not times_in_period.all():
        culprit = breaks[min(int(np.argmin(times_in_period)), len(breaks) - 1)]
        raise FormulaError(
            f"The break of {spec.label!r} at {scale.format(culprit)} leaves a period with no visit (times run "
            f"from {scale.format(axis.min())} to {scale.format(axis.max())}). Move or remove it."
        )
    return replace(spec, options=replace(spec.options, breaks=tuple(breaks.tolist())))


def _with_bends(spec: TermSpec, scale: TimeScale, axis: Array) -> TermSpec:
    bends = np.unique(scale.to_axis(spec.options.bends, f"{keyword('bends')} of {spec.label!r}"))
    for outside in bends[(bends <= axis.min()) | (bends >= axis.max())]:
        raise FormulaError(
            f"The bend of {spec.label!r} at {scale.format(outside)} has no visit on one side (times run from "
            f"{scale.format(axis.min())} to {scale.format(axis.max())}). Move or remove it."
        )
    return replace(spec, options=replace(spec.options, bends=tuple(bends.tolist())))
