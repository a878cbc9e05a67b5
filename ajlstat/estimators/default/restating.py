"""The default search's final structure, restated on the user's columns with its changepoints."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Regression
from ajlstat.design.products import Design
from ajlstat.design.recoding import Recoding
from ajlstat.estimators.default.jumps import JumpScan
from ajlstat.estimators.default.pinning import for_the_average_subject
from ajlstat.estimators.default.robust import RobustTests
from ajlstat.estimators.default.search import Search
from ajlstat.estimators.default.structure import Refit, refit
from ajlstat.estimators.fit import Change, Fit


def restate(search: Search, recoding: Recoding, mean: Array, *, with_richer: bool) -> Fit:
    """The `Fit` that a finished search stands for.

    The search saw the columns of ``recoding``, and outcomes less their ``mean``. Both are undone here.
    """
    fit, spaces, study = search.fit, search.spaces, search.study
    design = fit.regression.design
    stated = Design(replace(design.working, study=replace(study, outcomes=study.outcomes + mean)))
    regression = _restated(fit, stated, recoding, mean)
    richer, converged = None, fit.converged
    if with_richer and (structure := spaces.richer(fit.structure)) != fit.structure:
        rich = refit(design, spaces, structure, search.loss, fit.regression.fitted)
        richer, converged = _restated(rich, stated, recoding, mean), converged and rich.converged
    terms = regression.curves.terms
    return Fit(
        method="default",
        loss=search.loss,
        regression=regression,
        shapes={term.label: term.basis.shape for term in terms},
        n_params=regression.n_params,
        changes=_changes(search.tests().restated(regression), search.scan()),
        n_searched_breaks=len(search.scan().profiles),
        converged=converged,
        tuning=search.tuning,
        richer=richer,
        searched=tuple(study.terms[j].label for j in fit.bases if study.terms[j].options.searches_smoothness),
        prespecified=tuple(study.terms[j].label for j in spaces.prespecified),
        notes=search.notes(),
    )


def _restated(fit: Refit, design: Design, recoding: Recoding, mean: Array) -> Regression:
    regression, to_reported = fit.regression, recoding.to_reported(fit.bases)
    coefficients = to_reported @ regression.curves.coefficients
    coefficients[: fit.bases[0].size] += np.outer(fit.bases[0].constant, mean)
    curves = replace(regression.curves, coefficients=coefficients)
    stated = replace(regression, design=design, to_reported=to_reported, curves=curves, fitted=regression.fitted + mean)
    return for_the_average_subject(stated) if design.study.fixed_effects else stated


def _changes(tests: RobustTests, scan: JumpScan) -> list[Change]:
    """Each term's own breaks, and those that it inherits where its own jump there would have been found."""
    fit, spaces = tests.fit, tests.spaces
    intervals = {
        (profile.term, profile.jump): scan.interval(profile, tests.jump_test(profile.term, profile.jump).design_effect)
        for profile in scan.profiles
    }
    changes = []
    for (term, basis), curves in zip(fit.bases.items(), tests.curves.terms, strict=True):
        for jump in basis.breaks:
            is_inherited = jump not in fit.structure[term].breaks
            if is_inherited and not tests.would_be_found(term, jump):
                continue
            lower, upper, locations = jump.time, jump.time, 1
            searched = [bounds for (_, other), bounds in intervals.items() if other == jump]
            if searched and jump not in spaces.known_breaks(term):
                narrowest = min(searched, key=lambda bounds: bounds[1] - bounds[0])
                (lower, upper), locations = intervals.get((term, jump), narrowest), spaces.n_locations
            changes += [
                Change(
                    label=curves.label,
                    column=column,
                    outcome=outcome,
                    at=jump,
                    lower=lower,
                    upper=upper,
                    n_locations=locations,
                    rows=(int(row),),
                    weights=(1.0,),
                )
                for column, row in enumerate(curves.break_rows(jump))
                for outcome in range(spaces.study.n_outcomes)
            ]
    return changes
