"""The default fit's final structure, restated on the user's columns with its changepoints."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Regression
from ajlstat.design.products import Design
from ajlstat.design.recoding import Recoding
from ajlstat.estimators.default.jumps import JumpScan
from ajlstat.estimators.default.robust import Guard
from ajlstat.estimators.default.structure import Refit, refit
from ajlstat.families import Loss
from ajlstat.inference.report import Answer, Break


def answer(guard: Guard, scan: JumpScan, recoding: Recoding, mean: Array, loss: Loss, in_full: bool) -> Answer:
    """``mean`` is what was taken off the outcomes. Without ``in_full`` there is no richer fit."""
    fit, spaces, study = guard.fit, guard.spaces, guard.study
    design = fit.regression.design
    stated = Design(replace(study, outcomes=study.outcomes + mean), design.whitener.correlation)
    regression = _restated(fit, stated, recoding, mean)
    guard.restate(regression.curves, regression.to_reported)
    searched = tuple(study.terms[j].label for j in fit.bases if study.terms[j].options.searches_smoothness)
    richer, converged = None, fit.converged
    if in_full and (structure := spaces.richer(fit.structure)) != fit.structure:
        rich = refit(design, spaces, structure, loss, fit.regression.fitted)
        richer, converged = _restated(rich, stated, recoding, mean), converged and rich.converged
    terms = regression.curves.terms
    return Answer(
        method="default",
        loss=loss,
        regression=regression,
        shapes={term.label: term.basis.shape for term in terms},
        n_params={term.label: len(term.names) * term.basis.size * study.n_outcomes for term in terms},
        breaks=_breaks(guard, scan),
        n_searched_breaks=len(scan.profiles),
        converged=converged,
        tuning={},
        richer=richer,
        searched=searched,
    )


def _restated(fit: Refit, design: Design, recoding: Recoding, mean: Array) -> Regression:
    regression, to_reported = fit.regression, recoding.to_reported(fit.bases)
    coefficients = to_reported @ regression.curves.coefficients
    coefficients[: fit.bases[0].size] += np.outer(fit.bases[0].constant, mean)
    curves = replace(regression.curves, coefficients=coefficients)
    return replace(regression, design=design, to_reported=to_reported, curves=curves, fitted=regression.fitted + mean)


def _breaks(guard: Guard, scan: JumpScan) -> list[Break]:
    """A term's own breaks, and those that it inherits where its own jump there would have been found."""
    fit, study = guard.fit, guard.study
    intervals = {
        (profile.term, profile.time): scan.interval(profile, guard.jump_test(profile.term, profile.time).design_effect)
        for profile in scan.profiles
    }
    breaks = []
    for (number, basis), term in zip(fit.bases.items(), guard.curves.terms, strict=True):
        for time in basis.breaks:
            if time not in fit.structure[number].breaks and not guard.would_be_found(
                number, guard.jump_test(number, time)
            ):
                continue
            lower, upper, locations = time, time, 1
            if time not in guard.spaces.known_breaks(number):
                sources = [bounds for (_, when), bounds in intervals.items() if when == time]
                if sources:
                    narrowest = min(sources, key=lambda bounds: bounds[1] - bounds[0])
                    (lower, upper), locations = intervals.get((number, time), narrowest), guard.locations
            breaks += [
                Break(term.label, column, outcome, time, lower, upper, locations, (int(row),), (1.0,))
                for column, row in enumerate(term.jump_rows(time))
                for outcome in range(study.n_outcomes)
            ]
    return breaks
