"""The periods that a formula gives, and how many harmonics of each the visits can show."""

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import SLACK, Cycle
from ajlstat.design.study import Study
from ajlstat.errors import DataError
from ajlstat.language import spelt
from ajlstat.tables.timescale import TimeScale

# A cycle has at most so many harmonics, and a wide term so many functions of it in all its columns.
_MAX_HARMONICS, _MAX_FUNCTIONS = 20, 400


def with_cycles(study: Study, scale: TimeScale, notes: list[str]) -> Study:
    """A main effect that is free to follow an interaction gets its cycle too, as the intercept gets every slope's."""
    if not any(term.options.periods for term in study.terms):
        return study
    times, periods = study.distinct_times, [set[float]() for _ in study.terms]
    for position, term in enumerate(study.terms):
        for j in (position, *(j for j in term.parents if study.terms[j].options.is_flexible)):
            periods[j].update(term.options.periods)
    labels = {period: term.label for term in reversed(study.terms) for period in term.options.periods}
    _check_one_clock(times, min(labels), scale)
    if np.ptp(times) < max(labels) / 2:
        notes.append(
            f"The times span {np.ptp(times):g}, under half of the period {max(labels):g}, so most of that cycle is a "
            "guess. A period is in the time's unit, which is days for dates."
        )
    most = {period: _n_harmonics(times, period, labels[period]) for period in set().union(*periods)}
    # Each term's cycle must be one that its main effects hold.
    for term, of_term in zip(study.terms, periods, strict=True):
        most |= {period: min(most[period], max(_MAX_FUNCTIONS // (2 * len(term.names)), 1)) for period in of_term}
    terms = []
    for term, of_term in zip(study.terms, periods, strict=True):
        if of_term:
            is_alone = term.options.shape == "auto" and np.ptp(times) <= max(of_term) * (1 + 1e-9)
            options = replace(term.options, periods=tuple(sorted(of_term)), is_cycle_alone=bool(is_alone))
            term = replace(term, options=options, cycles=tuple(Cycle(each, most[each]) for each in sorted(of_term)))
        terms.append(term)
    return study.changed(terms=tuple(terms))


def _check_one_clock(times: Array, period: float, scale: TimeScale) -> None:
    """Where clocks change for the summer, the hours of a day or a week can follow either them or the sun."""
    if scale.zone is None or period > 7 or np.diff(times).min(initial=1) > 1 - SLACK:
        return
    stamps = scale.from_axis(times)
    if (stamps.tz_localize(None) - stamps.tz_convert(None)).nunique() > 1:
        clock = spelt(".dt.tz_localize(None)", 'as.POSIXct(format(..., "%F %T"), "UTC")')
        sun = spelt(".dt.tz_convert('UTC')", '.POSIXct(..., "UTC")')
        raise DataError(
            f"The clocks of {scale.zone} change within the study, so a cycle could follow either them or the sun. "
            f"Convert {scale.name!r} with {clock} for the clocks, or with {sun} for the sun."
        )


def _n_harmonics(times: Array, period: float, label: str) -> int:
    """Those that the phases of the visits tell apart and, if they keep to a grid, that span two of its steps."""
    gaps, phases = np.diff(times), np.sort((times - times[0]) / period % 1)
    # Months fall on the same phases of a year, give or take a day.
    n_phases = int((np.diff(phases, append=phases[0] + 1) > 1 / (10 * _MAX_HARMONICS)).sum())
    n_phases = max(n_phases, len(np.unique(np.round(phases * 2 * _MAX_HARMONICS) % (2 * _MAX_HARMONICS))) // 2)
    most = min(n_phases // 2, _MAX_HARMONICS) if n_phases > 2 else 0
    step = gaps[gaps < (1 + SLACK) * gaps.min()].mean() if len(gaps) else np.inf
    if np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=SLACK):
        most = min(most, int(period / step / 2 + SLACK / 10))
    if most < 1:
        raise DataError(
            f"The period of {label!r}, {period:g}, is not one that the visits can show: a cycle needs visits at three "
            f"or more of its phases, under half a period apart. They span {np.ptp(times):g}, and are at least "
            f"{gaps.min(initial=np.inf):g} apart. Give the period in the time's unit, which is days for dates."
        )
    return most
