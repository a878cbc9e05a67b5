"""Bands and contrasts as frames."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.errors import FormulaError, check_alpha, check_choice, listing, warn
from ajlstat.inference.estimates import Combination, Estimates, dense_times, mean_over
from ajlstat.inference.report import Report
from ajlstat.language import keyword
from ajlstat.results.axis import Axis
from ajlstat.results.catalog import Catalog
from ajlstat.tables.timescale import TimeScale

Part = Literal["cycle", "trend"]
_ROUNDING, _TIMES_A_PERIOD = 1e-8, 145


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
    report: Report,
    label: str,
    column: int,
    times: Array,
    alpha: float,
    simultaneous: bool,
    derivative: int = 0,
    part: Part | None = None,
) -> Band:
    estimate = report.estimates.curves.values(label, column, times, derivative, part)
    if label not in report.terms:
        return Band(estimate, *np.full((3, *estimate.shape), np.nan))
    estimates = report.for_bands([label])
    level = estimates.simultaneous_alpha(label, column, alpha, derivative, part) if simultaneous else alpha
    return Band.around(estimate, estimates.curve(label, column, times, derivative, part), level)


def band_frame(
    catalog: Catalog,
    terms: Any,
    times: Any,
    part: Part | None,
    band: Callable[[str, int, Array], Band],
    names: Callable[[str], tuple[str, ...]] | None = None,
    default: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The long frame of ``band(term, column, times)``: by term, column (of its ``names``), outcome and time."""
    names, outcomes = names or catalog.names, catalog.description.outcomes
    labels = _chosen_terms(catalog, terms, times, part, default or catalog.terms(None))
    axes = {label: _times_of(catalog, label, times, part) for label in labels}
    curves = [(label, j, name) for label in labels for j, name in enumerate(names(label))]
    sizes = [len(outcomes) * len(axes[label]) for label, _, _ in curves]
    values = [np.swapaxes(band(label, j, axes[label]), 1, 2).reshape(len(Band._fields), -1) for label, j, _ in curves]
    of_rows = np.repeat([label for label, _, _ in curves], sizes)
    frame = {
        "term": of_rows,
        "column": np.repeat([name for _, _, name in curves], sizes),
        "outcome": np.hstack([np.empty(0, str), *(np.repeat(outcomes, len(axes[label])) for label, _, _ in curves)]),
        "time": catalog.time_column(
            of_rows.tolist(), np.hstack([[], *(np.tile(axes[label], len(outcomes)) for label, _, _ in curves)])
        ),
    }
    return pd.DataFrame(frame | dict(zip(Band._fields, np.hstack([np.empty((4, 0)), *values]), strict=True)))


def _chosen_terms(catalog: Catalog, terms: Any, times: Any, part: Part | None, default: Sequence[str]) -> list[str]:
    """Of the ``default`` terms, given times are for those on the study's clock, and a cycle for those that have one."""
    labels = list(default) if terms is None else catalog.terms(terms)
    if terms is None and times is not None:
        labels = [label for label in labels if catalog.axis_of(label).event is None]
    if part is None:
        return labels
    check_choice("part", part, Part)
    lacking = [term.label for term in catalog.curves.terms if term.label in labels and not term.basis.cycles]
    if part == "cycle" and lacking and (terms is not None or lacking == labels):
        raise FormulaError(
            f"{listing(lacking)} has no cycle. Give it one in the formula, as in tv(x, {keyword('period', 24)})."
        )
    return [label for label in labels if part == "trend" or label not in lacking]


def _times_of(catalog: Catalog, label: str, times: Any, part: Part | None) -> Array:
    """By default a cycle is shown over one period, and a curve with many of them finely enough."""
    axis, term = catalog.axis_of(label), catalog.curves.by_label.get(label)
    if term is None or not term.basis.cycles or part == "trend":
        return axis.default_times() if times is None else axis.times(times, "times")
    if times is None:
        return one_period(term.basis, axis.scale) if part else dense_times(term.basis, len(axis.default_times()))
    is_periodic = part == "cycle" or term.basis.is_periodic
    return axis.scale.to_axis(times, "times") if is_periodic else axis.times(times, "times")


def one_period(basis: Basis, scale: TimeScale) -> Array:
    """Of the longest cycle: from 0, or from the start of the first date."""
    return (scale.midnight or 0.0) + np.linspace(0, basis.cycles[-1].period, _TIMES_A_PERIOD)


class Contrast:
    """A weighted sum of columns over some periods. Its ``parts`` are those of terms in the model."""

    def __init__(self, report: Report, catalog: Catalog, columns: Any, at: Any, minus: Any) -> None:
        if isinstance(columns, str):
            columns = {columns: 1.0}
        weights = dict(columns) if isinstance(columns, Mapping | pd.Series) else {}
        if not weights or not all(isinstance(w, Real) and np.isfinite(float(w)) for w in weights.values()):
            raise FormulaError("columns must be one column's name, or a dict of names and finite weights.")
        parts = [(*catalog.column(name), float(weight)) for name, weight in weights.items()]
        axis, *others = (catalog.axis_of(label) for label, _, _ in parts)
        if any(other.event != axis.event for other in others):
            raise FormulaError("These columns are on different clocks. Take them one by one, or use marginal_means.")
        self.report, self.catalog, self.periods = report, catalog, [(1, _period(axis, at, "at"))]
        if minus is not None:
            self.periods.append((-1, _period(axis, minus, "minus")))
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
            f"fit it with {keyword('select', False)}."
        )


def contrast_frame(estimate: Array, center: Combination, alpha: float, catalog: Catalog) -> pd.DataFrame:
    check_alpha(alpha)
    values = Band.around(estimate, center, alpha)._asdict() | {"pvalue": center.pvalue}
    return pd.DataFrame({name: column[0] for name, column in values.items()}, index=catalog.outcome_index)


def _period(axis: Axis, given: Any, what: str) -> tuple[float, float]:
    times = axis.times(given, what)
    if len(times) == 2 and axis.event is not None and times[0] < 0 <= times[1]:
        raise FormulaError(f"{what} spans the event. Average over times before it, or over times from it on.")
    if len(times) not in (1, 2) or times[0] > times[-1]:
        raise FormulaError(f"{what} must be one time, or a (start, end) in order to average over.")
    return float(times[0]), float(times[-1])
