"""The summary's table of cycles: when each peaks, and how far it swings."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import Cycle, fourier_functions
from ajlstat.inference.estimates import Combination, Estimates
from ajlstat.linalg import symmetric_power
from ajlstat.results.designs import cycle_weights
from ajlstat.results.fitted import Fitted
from ajlstat.results.summary import cells
from ajlstat.results.summary.render import Section
from ajlstat.tables.timescale import TimeScale

_PHASES, _DRAWS, _MAX_ROWS, _LIMITS = 720, 2000, 16, (0.025, 0.975)
_DATE_FORMATS = {1: "%H:%M", 7: "%a %H:%M", 365: "%b %d", 366: "%b %d"}


def cycle_section(fitted: Fitted, outcomes: list[int], style: cells.Style) -> Section:
    report, catalog = fitted.report, fitted.catalog
    curves, names = report.estimates.curves, catalog.description.outcomes
    lines = [
        (term, column, cycle, k)
        for term in map(curves.by_label.__getitem__, report.strongest(len(curves.terms)))
        for column in range(len(term.names))
        for cycle in term.basis.cycles
        for k in outcomes
    ]
    rows = []
    for term, column, cycle, k in lines[:_MAX_ROWS]:
        weights = cycle_weights(curves, report.column_means, term, column, cycle)
        if weights[:, report.estimates.curves.coefficients[:, k] != 0].any():
            peaks, amplitudes = peak_and_amplitude(report.estimates, k, weights, cycle)
            peak, *ends = (_phase_text(term.basis.lower + each, cycle.period, catalog.time) for each in peaks)
            amplitude, *limits = (style.number(each, 1) for each in amplitudes)
            figures = [peak, " to ".join(ends) * bool(all(ends)), amplitude, " to ".join(limits) * bool(all(limits))]
            rows.append([term.names[column], *[names[k]] * (len(outcomes) > 1), f"{cycle.period:g}", *figures])
    is_linear = all(catalog.description.families[k].is_linear for k in outcomes)
    footer = cells.sentences(
        f"The amplitude is half the way from trough to peak{'' if is_linear else ', on the link scale'}.",
        "Periods are in days." * (catalog.time.kind != "number"),
        "The intercept's is the average subject's." * (len(curves.terms) > 1),
        cells.left_out(len(lines) - _MAX_ROWS, "row", "conf_band"),
    )
    labels = ["column", *["outcome"] * (len(outcomes) > 1)]
    header = [*labels, "period", "peak", "95% interval", "amplitude", "95% interval"]
    return Section("Cycles", header, rows, "l" * len(labels) + "rrrrr", footer)


def peak_and_amplitude(estimates: Estimates, outcome: int, weights: Array, cycle: Cycle) -> tuple[Array, Array]:
    """Each with its 95% limits, from draws of the harmonics, which ``weights`` make of the coefficients."""
    rows, rng = np.flatnonzero(weights.any(axis=0)), np.random.default_rng(0)
    harmonics = Combination(*(part[:, outcome] for part in estimates.combine(rows, weights[:, rows])))
    phases = np.linspace(0, cycle.period, _PHASES, endpoint=False)
    functions = fourier_functions([cycle], phases)
    fitted = functions @ harmonics.value
    peak, amplitude = phases[fitted.argmax()], np.ptp(fitted) / 2
    if np.isnan(harmonics.se).any():
        return np.array([peak, np.nan, np.nan]), np.array([amplitude, np.nan, np.nan])
    root = symmetric_power(weights[:, rows] @ estimates.block(outcome, rows) @ weights[:, rows].T, 0.5)
    dof = harmonics.dof[:2].min()
    errors = rng.standard_normal((_DRAWS, len(root))) @ root / np.sqrt(rng.chisquare(dof, (_DRAWS, 1)) / dof)
    drawn = fitted + errors @ functions.T
    shifts = (phases[drawn.argmax(axis=1)] - peak + cycle.period / 2) % cycle.period - cycle.period / 2
    # Noise adds to a range, so it is taken between the fitted peak and trough for the lower limit.
    between = (drawn[:, fitted.argmax()] - drawn[:, fitted.argmin()]) / 2
    lower, upper = max(np.quantile(between, _LIMITS[0]), 0), np.quantile(np.ptp(drawn, axis=1) / 2, _LIMITS[1])
    return peak + np.array([0, *np.quantile(shifts, _LIMITS)]), np.array([amplitude, lower, upper])


def _phase_text(time: float, period: float, scale: TimeScale) -> str:
    """A time of day, week or year; or else the date, or the remainder of the time over whole periods."""
    if np.isnan(time):
        return ""
    if scale.kind != "date":
        return f"{time % period:.{max(2 - int(np.floor(np.log10(period))), 0)}f}"
    pattern = _DATE_FORMATS.get(round(period)) if period == round(period) or period > 364 else None
    return str(scale.from_axis(np.array([time]))[0].strftime(pattern or "%Y-%m-%d %H:%M"))
