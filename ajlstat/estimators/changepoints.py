"""From an estimator's breaks to the rows of the changepoint table."""

from functools import cache

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.estimators.fit import Change
from ajlstat.inference.estimates import Combination, Estimates
from ajlstat.inference.report import Changepoint


def changepoints(changes: list[Change], estimates: Estimates, study: Study, spread: Array) -> tuple[Changepoint, ...]:
    """``study`` has the columns as the user stated them. ``spread`` is that of the outcomes, on the link scale."""
    curves = estimates.curves
    clocks = {event: study.tally_on(event)[0] for event in {term.basis.event for term in curves.terms}}
    scales = {term.label: study.covariates.scale[term.columns] for term in study.terms if term.label in curves.by_label}

    @cache
    def jump(rows: tuple[int, ...], weights: tuple[float, ...]) -> Combination:
        return estimates.combine(np.array(rows), np.array([weights]))

    @cache
    def across_gap(label: str, column: int, gap: int) -> Array:
        """What a curve does between two visits, by outcome. The intercept's is at the covariates' means."""
        parts, times = [(label, column, 1.0)], clocks[curves.by_label[label].basis.event]
        if label == curves.terms[0].label:
            pairs = zip(curves.by_label, study.means_of(curves.by_label), strict=True)
            parts = [(term, j, mean) for term, means in pairs for j, mean in enumerate(means)]
            parts = [part for part in parts if curves.by_label[part[0]].basis.event is None]
        sides = np.sum([weight * curves.values(term, j, times[gap - 1 : gap + 1]) for term, j, weight in parts], axis=0)
        return sides[1] - sides[0]

    def row(found: Change) -> Changepoint:
        estimate, k = jump(found.rows, found.weights), found.outcome
        times = clocks[curves.by_label[found.label].basis.event]
        gap = int(np.clip(np.searchsorted(times, found.at.time), 1, len(times) - 1))
        # A bend is as large as what it adds up to by the nearer end.
        size = abs(estimate.value[0, k]) * np.abs(times[[0, -1]] - found.at.time).min() ** found.at.order
        return Changepoint(
            label=found.label,
            column=curves.by_label[found.label].names[found.column],
            outcome=k,
            at=found.at,
            lower=found.lower,
            upper=found.upper,
            jump=float(estimate.value[0, k]),
            se=float(estimate.se[0, k]),
            pvalue=float(np.minimum(estimate.pvalue[0, k] * found.n_locations, 1.0)),
            probability=found.probability,
            size=float(size * scales[found.label][found.column] / spread[k]),
            change=float(across_gap(found.label, found.column, gap)[k]),
        )

    return tuple(map(row, changes))
