"""The periods that a formula gives, and how many harmonics of each the visits can show."""

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import SLACK, Cycle
from ajlstat.design.study import Study
from ajlstat.errors import DataError

# A cycle has at most so many harmonics, and a wide term so many functions of it in all its columns.
_MAX_HARMONICS, _MAX_FUNCTIONS = 20, 400


def with_cycles(study: Study) -> Study:
    """A main effect that is free to follow an interaction gets its cycle too, as the intercept gets every slope's."""
    if all(term.options.period is None for term in study.terms):
        return study
    times, periods = study.distinct_times, [set[float]() for _ in study.terms]
    for position, term in enumerate(study.terms):
        if term.options.period is not None:
            for j in (position, *(j for j in term.parents if study.terms[j].options.is_flexible)):
                periods[j].add(term.options.period)
    labels = {term.options.period: term.label for term in reversed(study.terms)}
    most = {period: _n_harmonics(times, period, labels[period]) for period in set().union(*periods)}
    # Each term's cycle must be one that its main effects hold.
    for term, of_term in zip(study.terms, periods, strict=True):
        most |= {period: min(most[period], max(_MAX_FUNCTIONS // (2 * len(term.names)), 1)) for period in of_term}
    terms = []
    for term, of_term in zip(study.terms, periods, strict=True):
        if of_term:
            is_alone = term.options.shape == "auto" and np.ptp(times) <= max(of_term) * (1 + 1e-9)
            options = replace(term.options, period=max(of_term), is_cycle_alone=bool(is_alone))
            term = replace(term, options=options, cycles=tuple(Cycle(each, most[each]) for each in sorted(of_term)))
        terms.append(term)
    return study.changed(terms=tuple(terms))


def _n_harmonics(times: Array, period: float, label: str) -> int:
    """Those that the phases of the visits tell apart and, if they keep to a grid, that span two of its steps."""
    gaps, phases = np.diff(times), np.sort((times - times[0]) / period % 1)
    # Months fall on the same phases of a year, give or take a day.
    n_phases = int((np.diff(phases, append=phases[0] + 1) > 1 / (10 * _MAX_HARMONICS)).sum())
    n_phases = max(n_phases, len(np.unique(np.round(phases * 2 * _MAX_HARMONICS) % (2 * _MAX_HARMONICS))) // 2)
    most = min(n_phases // 2, _MAX_HARMONICS) if n_phases > 2 else 0
    if len(gaps) and np.allclose(steps := gaps / gaps.min(), np.round(steps), rtol=1e-9, atol=SLACK / 100):
        most = min(most, int(period / gaps.min() / 2 + 1e-9))
    if most < 1:
        raise DataError(
            f"The period of {label!r}, {period:g}, is not one that the visits can show: a cycle needs visits at three "
            f"or more of its phases, under half a period apart. They span {np.ptp(times):g}, and are at least "
            f"{gaps.min(initial=np.inf):g} apart. Give the period in the time's unit, which is days for dates."
        )
    return most
