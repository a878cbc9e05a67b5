"""The breaks that a default fit lists."""

from __future__ import annotations

import numpy as np

from ajlstat.basis.breaks import Break
from ajlstat.design.curves import Curves
from ajlstat.design.study import Study
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.robust import RobustTests
from ajlstat.estimators.default.scan import BreakScan
from ajlstat.estimators.fit import Change


def changes(tests: RobustTests, scan: BreakScan) -> list[Change]:
    """Each term's own breaks, and those that it inherits where its own break there would have been found."""
    fit, spaces, study = tests.fit, tests.spaces, tests.spaces.study
    intervals = {
        (profile.term, profile.at): scan.interval(profile, tests.break_test(profile.term, profile.at).design_effect)
        for profile in scan.profiles
    }
    found = []
    for (term, shape), curves in zip(fit.closed.items(), tests.curves.terms, strict=True):
        for at in shape.free.breaks:
            is_inherited = at not in fit.structure[term].breaks
            if is_inherited and not tests.would_be_found(term, at):
                continue
            lower, upper, tries = at.time, at.time, 1
            searched = [bounds for (_, other), bounds in intervals.items() if other == at]
            if searched and at not in spaces.known_breaks(term):
                narrowest = min(searched, key=lambda bounds: bounds[1] - bounds[0])
                lower, upper = intervals.get((term, at), narrowest)
                tries = thresholds.break_tries(spaces.n_locations, at.order)
            sizes = (
                [{int(row): 1.0} for row in curves.break_rows(at)] if term else [_on_average(tests.curves, study, at)]
            )
            found += [
                Change(
                    label=curves.label,
                    column=column,
                    outcome=outcome,
                    at=at,
                    lower=lower,
                    upper=upper,
                    n_locations=tries,
                    rows=tuple(weights),
                    weights=tuple(weights.values()),
                )
                for column, weights in enumerate(sizes)
                for outcome in range(study.n_outcomes)
            ]
    return found


def _on_average(curves: Curves, study: Study, at: Break) -> dict[int, float]:
    """The coefficients, with their weights, whose sum is the break of the average subject.

    At covariates of 0 the intercept's break would be an extrapolation, and could have the wrong sign.
    """
    weights: dict[int, float] = {}
    gap = np.searchsorted(study.distinct_times, at.time)
    for term, means in zip(curves.terms, study.means_of(curves.by_label), strict=True):
        for each in term.basis.breaks:
            if each.order == at.order and np.searchsorted(study.distinct_times, each.time) == gap:
                weights |= dict(zip(term.break_rows(each).tolist(), means.tolist(), strict=True))
    return weights
