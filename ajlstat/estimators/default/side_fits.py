"""The default search's final structure, restated on the user's columns, with the further fits that its errors need."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.basis.breaks import BEND, Break
from ajlstat.basis.functions import Basis, union
from ajlstat.estimators.default.changes import changes
from ajlstat.estimators.default.notes import search_notes
from ajlstat.estimators.default.search import Search
from ajlstat.estimators.default.structure import Spaces
from ajlstat.estimators.fit import Fit
from ajlstat.inference.specification_tests import assumption_notes
from ajlstat.inference.term_tests import FixedTests
from ajlstat.regression.fit import as_stated, fit_structure, one_step_fit
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.regression import Regression
from ajlstat.regression.structure import Shape, Structure

# A searched term is tested on this many functions, unless its wiggles take more than so many. Noise all but never
# gives such wiggles, so to test them as they are costs the test nothing of its level.
_TEST_SIZE, _PLAINLY_WIGGLY = 5, 9.0


def restate(search: Search, *, in_full: bool) -> Fit:
    """The `Fit` that a finished search stands for. Only if it is ``in_full`` can it give errors and tests."""
    fit, spaces, study, response = search.fit, search.spaces, search.study, search.spaces.response
    regression = as_stated(spaces, fit)
    reasons = search.reasons() if in_full else {}
    found = Fit(
        method="default",
        loss=response.loss,
        regression=regression,
        shapes={study.terms[term].label: shape.basis.shape for term, shape in fit.closed.items()},
        n_params=regression.n_params,
        changes=changes(search.tests().restated(regression), search.scan()) if _has_breaks(fit) else [],
        n_searched_breaks=sum(len(spaces.searched_breaks(*pair)) for pair in fit.structure.items()),
        converged=fit.converged,
        tuning=search.tuning,
        searched=tuple(study.terms[j].label for j in fit.closed if study.terms[j].options.is_searched),
        prespecified=tuple(study.terms[j].label for j in spaces.prespecified),
        leverage=search.known_leverage,
        typical_weights=response.typical_weights,
        reasons=reasons,
        fdr=spaces.fdr,
        notes=search_notes(search, reasons),
    )
    if not in_full:
        return found
    search.forget_tests()
    of_time = spaces.trends.of_time_alone(fit.structure)
    found = replace(found, notes=found.notes + assumption_notes(fit.regression, found.leverage, of_time))

    def beside(structure: Structure) -> Regression:
        """Under a link it is one scoring step from the fit itself, so that the two share their weights."""
        side = (
            fit_structure(spaces, structure, start=fit)
            if study.is_linear
            else one_step_fit(spaces, structure, fit.regression)
        )
        # Errors need no fitted values.
        return replace(as_stated(spaces, side), fitted=np.empty((0, study.n_outcomes)))

    def other(structure: Structure) -> Regression | None:
        """The fit of a wider structure, unless it is no wider or too wide for the visits."""
        closed = spaces.closed(structure)
        if closed == fit.closed or any(_is_by_visit(closed[j]) != _is_by_visit(fit.closed[j]) for j in closed):
            return None
        return beside(structure)

    # A wider fit keeps this one's profiles, so that it holds its curves.
    profiles = replace(spaces.splines.constant, profiles=fit.closed[0].basis.profiles)
    unplaced = _with_unplaced_bends(fit.structure | {0: fit.structure[0].holding([profiles])}, spaces)
    if wider := other(unplaced):
        found = replace(found, regression=wider.narrowed_to(regression))
    found = replace(found, widened=other(_widened(unplaced, spaces, search.rivals)))
    structure, bases = _for_tests(fit, spaces, found.n_params)
    if not bases:
        return found
    return replace(found, fixed_tests=FixedTests(beside(structure), bases))


def _has_breaks(fit: StructureFit) -> bool:
    return any(shape.breaks for shape in fit.closed.values())


def _is_by_visit(shape: Shape) -> bool:
    return shape.basis.kind == "visits"


def _with_unplaced_bends(structure: Structure, spaces: Spaces) -> Structure:
    """A jump beside each searched bend. To first order it is a move of the bend, so errors then allow for its place."""
    wider = dict(structure)
    for term, shape in structure.items():
        if spaces.searched_order(term) == BEND:
            own = shape.with_breaks([*shape.breaks, *(Break(at.time) for at in spaces.searched_breaks(term, shape))])
            wider[term] = shape if spaces.oversaturates(own.free) else own
    return wider


def _widened(structure: Structure, spaces: Spaces, rivals: dict[int, Shape | None]) -> Structure:
    """Each term whose smooth part the data chose, with a slope in time and all of any shape that nearly won."""
    wider = dict(structure)
    for term, shape in structure.items():
        if spaces.may_tilt(term):
            own = shape if term == 0 and spaces.has_linear_time else shape.holding([spaces.splines.line])
            if (rival := rivals.get(term)) and not shape.roughness:
                basis, free = union([own.basis, rival.basis]), union([own.free, rival.free])
                own = replace(rival, basis=basis, free=free, shocks=own.shocks)
            wider[term] = shape if spaces.oversaturates(own.free) else own
    return wider


def _for_tests(fit: StructureFit, spaces: Spaces, n_params: dict[str, int]) -> tuple[Structure, dict[str, Basis]]:
    """A structure in which each searched term is free on a basis that the search did not choose, and those bases."""
    structure, bases, study = dict(fit.structure), {}, spaces.study
    for term, shape in fit.structure.items():
        own, least = study.terms[term], spaces.least(term)
        size = n_params[own.label] / len(own.names) / study.n_outcomes - len(fit.closed[term].breaks)
        is_plainly_wiggly = bool(shape.roughness) and not shape.shocks and size > _PLAINLY_WIGGLY
        if not own.options.is_searched or _is_by_visit(fit.closed[term]) or is_plainly_wiggly:
            continue
        most = min(_TEST_SIZE, study.n_rows // (4 * len(own.names)))
        fixed = Shape.plain(least)
        fixed = fixed if own.options.df or most < 2 else fixed.holding([spaces.splines.plain(most)])
        # A slope's own wiggles are left out, which keeps this fit small. The intercept's are what the others need.
        wider = (shape if term == 0 else Shape.plain(shape.free)).holding([fixed.basis])
        structure[term] = Shape.plain(spaces.splines.visits) if spaces.oversaturates(wider.free) else wider
        bases[own.label] = fixed.basis
    return structure, bases
