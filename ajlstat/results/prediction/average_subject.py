"""The subject who has each column at its mean and no event, and whose terms of time follow the time."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import NEVER
from ajlstat.design.curves import Curves
from ajlstat.encoding.recipe import NewData
from ajlstat.errors import AJLError
from ajlstat.results.designs import term_means, whole_design
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction.bands import Band, Part
from ajlstat.results.prediction.reference_grid import Grid


def has_an_average_subject(fitted: Fitted) -> bool:
    """A file of version 1 lacks the columns' means, and only R can compute its own expressions of the time."""
    try:
        _terms_of_time(fitted, np.array(fitted.catalog.axis.ends))
    except AJLError:
        return False
    return not np.isnan(fitted.report.column_means).any()


def _terms_of_time(fitted: Fitted, times: Array) -> dict[str, Array]:
    """Their columns at these times, as in an adjusted mean. Those of a factor of the visits are interpolated."""
    if not fitted.terms_of_time:
        return {}
    at = times if (visits := fitted.catalog.axis.visit_times) is None else visits
    columns = Grid(fitted, None, None, at).averaged().columns
    between = np.eye(len(at)) if visits is None else np.array([np.interp(times, at, each) for each in np.eye(len(at))])
    return {label: between.T @ columns[label] for label in fitted.terms_of_time}


def average_subject(fitted: Fitted, curves: Curves, times: Array, part: Part | None = None) -> Array:
    """The design: times × q. A ``part`` is as in `Basis.part`."""
    pairs = list(zip(curves.terms, term_means(curves, fitted.report.column_means), strict=True))
    columns = {term.label: np.tile(mean, (len(times), 1)) for term, mean in pairs} | _terms_of_time(fitted, times)
    never = {term.basis.event: np.full(len(times), NEVER) for term in curves.terms if term.basis.event}
    whole = whole_design(curves, NewData(None, times, columns, event_times=never))
    if part is None:
        return whole
    cycle = np.hstack([np.kron(mean, term.basis.part(times, 0, "cycle")) for term, mean in pairs])
    return cycle if part == "cycle" else whole - cycle


def average_band(
    fitted: Fitted, times: Array, alpha: float = 0.05, simultaneous: bool = False, part: Part | None = None
) -> Band:
    """A simultaneous band holds the curve at these times."""
    main, estimates = fitted.report.estimates, fitted.report.for_bands(list(fitted.report.terms))
    estimate = average_subject(fitted, main.curves, times, part) @ main.curves.coefficients
    rows, design = np.arange(estimates.size), average_subject(fitted, estimates.curves, times, part)
    level = estimates.largest_deviation(rows, design).level(alpha) if simultaneous else alpha
    return Band.around(estimate, estimates.combine(rows, design), level)
