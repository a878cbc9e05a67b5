"""The `Fit` that a finished search stands for, on the columns that the user stated."""

from dataclasses import replace

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.breaks import BEND
from ajlstat.basis.functions import union
from ajlstat.estimators.default.changes import break_effect, changes
from ajlstat.estimators.default.collapse import Collapsed
from ajlstat.estimators.default.notes import search_notes
from ajlstat.estimators.default.scan import BreakScan
from ajlstat.estimators.default.search import Search
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.fit import Fit
from ajlstat.inference.cohorts import cohort_notes
from ajlstat.inference.specification_tests import assumption_notes
from ajlstat.linalg import for_products, inverse_root
from ajlstat.regression.fit import as_stated, fit_structure
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.regression import Regression
from ajlstat.regression.structure import Shape


def finished_fit(search: Search, *, in_full: bool) -> Fit:
    """Only if it is ``in_full`` can it give errors, reasons and notes."""
    fit, space, terms = search.fit, search.space, search.study.terms
    # These make fits of their own, so they come before another copy of the rows is held.
    notes = _notes(search) if in_full else []
    stated = as_stated(space, fit)
    searched = tuple(terms[term].label for term in fit.closed if terms[term].options.is_searched)
    # A term beside a forced one with a value at each visit has that shape too, and none that the data chose.
    certain = space.closed(space.with_parents({term: space.start(term, 1) for term in space.forced}))
    by_visit = {terms[term].label for term, shape in certain.items() if shape.basis.kind == "visits"}
    probabilities = search.selection.probabilities(fit.structure)
    found = Fit(
        method="default",
        loss=space.response.loss,
        regression=stated.centred(set(searched) - by_visit),
        shapes={terms[term].label: _shape_name(search, term) for term in fit.closed},
        n_params=stated.n_params,
        changes=changes(search, stated),
        n_searched_breaks=sum(len(space.searched_breaks(*pair)) for pair in fit.structure.items()),
        converged=fit.converged,
        tuning=search.tuning,
        searched=searched,
        prespecified=tuple(terms[term].label for term in space.prespecified),
        typical_weights=space.response.typical_weights,
        probabilities={terms[term].label: float(probabilities[term]) for term in space.candidates},
        history=search.history.moves,
        fdr=space.fdr,
    )
    if not in_full:
        return found
    has_all = len(fit.structure) == len(terms)
    reasons = {} if has_all else search.selection.reasons(fit.structure, _acting(search), search.findings)
    return replace(
        found,
        joint=search.joining.joint,
        between_outcomes=search.joining.between(fit),
        spread=_spread(search, found.regression) if search.collapsed else None,
        reasons={terms[term].label: reason for term, reason in reasons.items()},
        notes=notes,
    )


def _notes(search: Search) -> list[str]:
    regression, of_time = search.fit.regression, search.space.trends.of_time_alone(search.fit.structure)
    return search_notes(search) + assumption_notes(regression, of_time) + cohort_notes(regression)


def _shape_name(search: Search, term: int) -> str:
    """The most probable kind, with all that the term is free in."""
    shape, splines = search.fit.closed[term], search.space.on(term).splines
    if term not in search.collapsed:
        return shape.basis.shape
    kind = search.collapsed[term].kind
    least = union([shape.free, search.space.least(term).smooth_part])
    chosen = {"constant": least, "linear": union([least, splines.line]), "smooth": shape.basis}[kind]
    return replace(chosen, cycles=shape.basis.cycles).shape


def _acting(search: Search) -> list[int]:
    """The slopes that have an effect, in the order of their labels. A forced one must be significant."""
    fit, terms, found = search.fit, search.study.terms, []
    for term, curves in zip(fit.closed, fit.regression.curves.terms, strict=True):
        if term > 0 and (search.space.is_candidate(term) or _pvalue(fit, curves.rows) < SETTINGS.test_level):
            found.append(term)
    return sorted(found, key=lambda term: terms[term].label)


def _pvalue(fit: StructureFit, rows: slice) -> float:
    roots = [inverse_root(each.root[rows] @ each.root[rows].T)[0] for each in fit.roots]
    estimates = (fit.regression.curves.coefficients[rows] / fit.score_deviations).T
    scores = np.concatenate([values @ roots[j] for values, j in zip(estimates, fit.set_of, strict=True)])
    return float(special.chdtrc(len(scores), scores @ scores))


def _spread(search: Search, regression: Regression) -> Array:
    """What the doubt about terms, shapes and the places of bends adds to each outcome's reported covariance."""
    spread = _of_terms_left_out(search)
    for (term, shape), curves in zip(search.fit.closed.items(), regression.curves.terms, strict=True):
        if term in search.collapsed and shape.penalised:
            spread[:, curves.rows, curves.rows] += search.collapsed[term].spread(shape.basis)
    fit = search.fit
    if any(at.order == BEND for pair in fit.structure.items() for at in search.space.searched_breaks(*pair)):
        for profile in (each for each in BreakScan(fit, search.space).profiles if each.at.order == BEND):
            variances = fit.score_deviations**2 * break_effect(search, profile.term, profile.at).factors
            spread += variances[:, None, None] * (profile.shifts @ profile.shifts.swapaxes(1, 2))[fit.set_of]
    to_reported = for_products(regression.centring @ regression.to_reported)
    return np.array([to_reported @ (to_reported @ each).T for each in spread])


def _of_terms_left_out(search: Search) -> Array:
    """A term that is too doubtful to keep still has a chance p of acting, and the others then hold part of its effect.

    Fitting its level and slope moves them by d, which is p times what it would be if it acted. So they err by dd' / p.
    """
    fit, selection = search.fit, search.selection
    size, n_outcomes = fit.regression.curves.coefficients.shape
    spread, shapes = np.zeros((n_outcomes, size, size)), {}
    chances = {
        term: special.expit(selection.log_odds[term]) for term in selection.weighed.keys() - fit.structure.keys()
    }
    for term in (term for term in sorted(chances) if chances[term] > SETTINGS.entry_probability):
        shape = Collapsed(
            selection.weighed[term], chances[term], fit.score_deviations, np.zeros(n_outcomes, bool)
        ).shape
        if parts := tuple(part for part in shape.penalised if part.basis.size <= 2):
            free = shape.free.smooth_part
            shapes[term] = Shape(union([free, *(part.basis for part in parts)]), free, parts, shape.has_free_level)
    if not shapes:
        return spread
    structure = search.space.with_parents(fit.structure | shapes)
    whole = fit_structure(search.space, structure, start=fit, shift=search.joining.shift, roughly=True)
    if np.any(whole.has_run_off):
        return spread
    wider, kept = (dict(zip(each.closed, each.regression.curves.terms, strict=True)) for each in (whole, fit))
    for term in shapes:
        rows, shifts = wider[term].rows, np.zeros((n_outcomes, size))
        for k, root in enumerate(whole.roots[position].root for position in whole.set_of):
            shift = root @ np.linalg.lstsq(root[rows], whole.regression.curves.coefficients[rows, k], rcond=1e-8)[0]
            for other in (j for j in kept if wider[j].basis == kept[j].basis):
                shifts[k, kept[other].rows] = shift[wider[other].rows]
        spread += shifts[:, :, None] * shifts[:, None] / chances[term]
    return spread
