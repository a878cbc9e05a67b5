"""What a figure is made of, and the words under it that say what its marks mean."""

from typing import Literal, NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.results.plots.observed import Observed
from ajlstat.results.prediction.bands import Band
from ajlstat.tables.timescale import TimeScale

_AREAS = 0.08, 3.0  # the least and the greatest of a point, where a typical one has 1
# From this share of the subjects not being seen near the end, the figure says who is left.
_LEAVING = 0.1


class Series(NamedTuple):
    """One curve at a panel's times, and perhaps its ``unbroken`` course.

    Any ``points`` are what the data show by themselves at the panel's periods, from so many visits as the ``counts``.
    """

    name: str
    band: Band
    points: Array | None
    counts: Array | None
    unbroken: Array | None = None


class Panel(NamedTuple):
    """``breaks`` are each a time with its interval. ``subjects`` has times and the number seen at each.

    Times are those of the ``scale``, and on one ``clock``. The first ``n_barred`` stand alone, with bars for a band.
    """

    term: str
    outcome: int
    title: str
    label: str
    is_effect: bool
    times: Array
    periods: Array
    series: list[Series]
    breaks: list[tuple[float, float, float]]
    subjects: tuple[Array, Array] | None
    scale: TimeScale
    clock: Literal["study", "cycle", "event"]
    n_barred: int

    def areas(self, series: Series) -> Array:
        """Of a series's points: in proportion to their counts, as far as they can be seen, and 1 for a typical one."""
        assert series.counts is not None
        every = np.concatenate([each.counts for each in self.series if each.counts is not None])
        typical = max(every.sum() / max(np.count_nonzero(every), 1), every.max() / _AREAS[1], 1)
        return np.asarray(np.maximum(series.counts / typical, _AREAS[0]))


class Picture(NamedTuple):
    """By term and then outcome."""

    panels: list[Panel]
    n_outcomes: int
    caption: str


def caption(panels: list[Panel], observed: Observed | None, alpha: float, simultaneous: bool, is_adjusted: bool) -> str:
    """Any mean ``is_adjusted`` if it holds some covariates fixed."""
    drawn = [(panel.is_effect, series) for panel in panels for series in panel.series]
    with_points = {is_effect for is_effect, series in drawn if series.points is not None}
    is_series = observed is not None and observed.study.n_subjects == 1
    circles = [
        *["observations" if is_series else "observed means"] * (False in with_points),
        *["effects estimated at each time alone"] * (True in with_points),
    ]
    is_sized = any(series.counts is not None and len(set(series.counts) - {0}) > 1 for _, series in drawn)
    sentences = [
        f"Estimates with {'simultaneous' if simultaneous else 'pointwise'} {100 * (1 - alpha):g}% intervals.",
        f"Circles: {', and '.join(circles)}{', larger with more visits' * is_sized}." * bool(circles),
        "The fitted means hold the other covariates fixed, and the observed ones do not."
        * (is_adjusted and False in with_points),
        "Dashed curves: the course without the breaks and events." * any(s.unbroken is not None for _, s in drawn),
        "Vertical dashes: changepoints, in their 95% intervals." * any(panel.breaks for panel in panels),
        "Vertical dots: the event." * any(panel.clock == "event" for panel in panels),
        "Grey bars: the subjects seen." * any(panel.subjects is not None for panel in panels),
    ]
    if observed is not None and False in with_points:
        n_left, n_subjects = observed.n_seen_at_the_end, observed.study.n_subjects
        if n_left <= (1 - _LEAVING) * n_subjects:
            sentences.append(
                f"Only {n_left:,} of the {n_subjects:,} subjects are seen in the last tenth of the times. The observed "
                "means are of those who are left, and the curves are for all."
            )
    return " ".join(filter(None, sentences))
