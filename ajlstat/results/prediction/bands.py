"""Bands and contrasts as frames."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError, check_alpha, listing, warn
from ajlstat.inference.estimates import Combination, Estimates, mean_over
from ajlstat.inference.report import Report
from ajlstat.results.catalog import Catalog
from ajlstat.results.designs import average_subject

_ROUNDING = 1e-8


class Band(NamedTuple):
    """Each is times × K."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array

    @staticmethod
    def around(estimate: Array, center: Combination, alpha: float | Array) -> Band:
        """The interval about ``center``, which is the estimate up to rounding.

        In a file of version 1 it is another fit's, and the interval is widened if need be to hold the estimate.
        """
        size = np.abs(estimate) + np.nan_to_num(center.se)
        estimate = np.where((center.se == 0) & (center.value == 0), 0.0, estimate)
        center = center._replace(
            value=np.where(np.abs(center.value - estimate) <= _ROUNDING * size, estimate, center.value)
        )
        margin = center.margin(alpha)
        lower, upper = (np.minimum(center.value - margin, estimate), np.maximum(center.value + margin, estimate))
        return Band(estimate, center.se, lower, upper)


def curve_band(
    report: Report, label: str, column: int, times: Array, alpha: float, simultaneous: bool, derivative: int = 0
) -> Band:
    estimate = report.estimates.curves.values(label, column, times, derivative)
    if label not in report.terms:
        return Band(estimate, *np.full((3, *estimate.shape), np.nan))
    estimates = report.for_bands([label])
    level = estimates.simultaneous_alpha(label, column, alpha, derivative) if simultaneous else alpha
    return Band.around(estimate, estimates.curve(label, column, times, derivative), level)


def average_band(report: Report, times: Array, alpha: float = 0.05, simultaneous: bool = False) -> Band:
    """The curve of the subject who has each column at its mean. A simultaneous band holds it at these times."""
    main, estimates = report.estimates, report.for_bands(list(report.terms))
    estimate = average_subject(main.curves, report.column_means, times) @ main.curves.coefficients
    rows, design = np.arange(estimates.size), average_subject(estimates.curves, report.column_means, times)
    level = estimates.largest_deviation(rows, design).level(alpha) if simultaneous else alpha
    return Band.around(estimate, estimates.combine(rows, design), level)


def band_frame(
    catalog: Catalog,
    terms: Any,
    times: Any,
    band: Callable[[str, int, Array], Band],
    names: Callable[[str], tuple[str, ...]] | None = None,
) -> pd.DataFrame:
    """The long frame of ``band(term, column, times)``: by term, column (of its ``names``), outcome and time."""
    names = names or catalog.names
    axis = catalog.default_times() if times is None else catalog.times(times, "times")
    curves = [(label, j, name) for label in catalog.terms(terms) for j, name in enumerate(names(label))]
    outcomes = catalog.description.outcomes
    values = np.array([band(label, column, axis) for label, column, _ in curves])
    values = values.reshape(len(curves), len(Band._fields), len(axis), len(outcomes))
    frame = {
        "term": np.repeat([label for label, _, _ in curves], len(outcomes) * len(axis)),
        "column": np.repeat([name for _, _, name in curves], len(outcomes) * len(axis)),
        "outcome": np.tile(np.repeat(outcomes, len(axis)), len(curves)),
        "time": catalog.time.from_axis(np.tile(axis, len(curves) * len(outcomes))),
    }
    return pd.DataFrame(frame | {name: values[:, i].swapaxes(1, 2).ravel() for i, name in enumerate(Band._fields)})


class Contrast:
    """A weighted sum of columns over some periods. Its ``parts`` are those of terms in the model."""

    def __init__(self, report: Report, catalog: Catalog, columns: Any, at: Any, minus: Any) -> None:
        if isinstance(columns, str):
            columns = {columns: 1.0}
        weights = dict(columns) if isinstance(columns, Mapping | pd.Series) else {}
        if not weights or not all(isinstance(w, Real) and np.isfinite(float(w)) for w in weights.values()):
            raise FormulaError("columns must be one column's name, or a dict of names and finite weights.")
        self.report, self.catalog, self.periods = report, catalog, [(1, _period(catalog, at, "at"))]
        if minus is not None:
            self.periods.append((-1, _period(catalog, minus, "minus")))
        parts = [(*catalog.column(name), float(weight)) for name, weight in weights.items()]
        self.dropped = list(dict.fromkeys(label for label, _, _ in parts if label not in report.terms))
        self.parts = [part for part in parts if part[0] in report.terms]

    def _combined(self, estimates: Estimates) -> Combination:
        vector = np.zeros(estimates.size)
        for label, column, weight in self.parts:
            term = estimates.curves.by_label[label]
            means = (sign * mean_over(term.basis, *ends) for sign, ends in self.periods)
            vector[term.column_rows(column)] += weight * sum(means)
        vector[np.abs(vector) < 1e-14 * max((abs(weight) for _, _, weight in self.parts), default=0)] = 0.0
        rows = np.flatnonzero(vector)
        if not len(rows):
            zero = np.zeros((1, len(self.catalog.description.outcomes)))
            return Combination(zero, zero if self.parts else zero + np.nan, zero + 1)
        return estimates.combine(rows, vector[None, rows])

    def for_bands(self) -> Combination:
        return self._combined(self.report.for_bands([label for label, _, _ in self.parts]))

    def frame(self, alpha: float) -> pd.DataFrame:
        warn_of_dropped(self.dropped)
        return contrast_frame(self._combined(self.report.estimates).value, self.for_bands(), alpha, self.catalog)


def warn_of_dropped(labels: list[str]) -> None:
    if labels:
        warn(
            f"{listing(labels)} was dropped from the model, and counts as 0 with no error. To estimate its effect, "
            "fit it with select=False."
        )


def contrast_frame(estimate: Array, center: Combination, alpha: float, catalog: Catalog) -> pd.DataFrame:
    check_alpha(alpha)
    values = Band.around(estimate, center, alpha)._asdict() | {"pvalue": center.pvalue}
    return pd.DataFrame({name: column[0] for name, column in values.items()}, index=catalog.outcome_index)


def _period(catalog: Catalog, given: Any, what: str) -> tuple[float, float]:
    times = catalog.times(given, what)
    if len(times) not in (1, 2) or times[0] > times[-1]:
        raise FormulaError(f"{what} must be one time, or a (start, end) in order to average over.")
    return float(times[0]), float(times[-1])
