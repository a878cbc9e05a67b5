"""What is known of a fit's curves at the visits with no error, which it was made without."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ajlstat.arrays import positions_by_value
from ajlstat.basis.functions import Profile
from ajlstat.design.curves import Curves
from ajlstat.design.exact_visits import ExactVisit
from ajlstat.design.study import Study
from ajlstat.errors import listing
from ajlstat.estimators.fit import Fit
from ajlstat.inference.known_values import KnownValues
from ajlstat.regression.regression import Regression


def with_exact_visits(fit: Fit, study: Study, visits: list[ExactVisit]) -> Fit:
    """A fit made without these visits of the ``study``, with what is known of its curves at them."""
    timed = [visit for visit in visits if visit.time is not None]
    regression = _pinned(fit.regression, timed)
    return replace(
        fit,
        regression=regression,
        n_params=regression.n_params,
        known_values=[_known_values(study, visit, regression.curves) for visit in timed],
        notes=[*_notes(study, visits), *fit.notes],
    )


def _pinned(regression: Regression, visits: list[ExactVisit]) -> Regression:
    """The coefficients by visit are not estimated there."""
    curves = regression.curves
    pinned = np.zeros(curves.coefficients.shape, dtype=bool)
    for term in (term for term in curves.terms if term.basis.kind == "visits"):
        for visit, column in product(visits, range(len(term.names))):
            pinned[term.column_rows(column)[term.basis(np.array([visit.time])).argmax()], visit.outcome] = True
    curves = replace(curves, coefficients=np.where(pinned, 0.0, curves.coefficients))
    return replace(regression, curves=curves, pinned=pinned) if pinned.any() else regression


def _known_values(study: Study, visit: ExactVisit, curves: Curves) -> KnownValues:
    times, k = study.distinct_times, visit.outcome
    position = int(np.searchsorted(times, visit.time or 0.0))
    nodes = times[max(position - 1, 0) : position + 2]
    hat = Profile(f"visit {position + 1}", tuple(nodes.tolist()), tuple((1.0 * (nodes == visit.time)).tolist()))
    terms, is_linear = [term for term in study.terms if term.label in curves.by_label], study.families[k].is_linear

    def sums(study: Study) -> tuple[Any, ...]:
        weights, outcome = study.weights * visit.cells(study), np.nan_to_num(study.net_of_offsets().outcomes[:, k])
        return weights.sum(), weights @ outcome, *(weights @ study.stated_values(term.columns) for term in terms)

    total, of_outcome, *of_terms = study.passes.sum(sums, study)
    means = {term.label: part / total for term, part in zip(terms, of_terms, strict=True)}
    mean = float(of_outcome / total) if is_linear else np.nan
    slopes = {} if visit.term is None else {study.terms[visit.term].label: visit.slope if is_linear else np.nan}
    return KnownValues(k, float(times[position]), hat, slopes, means, mean)


def _notes(study: Study, visits: list[ExactVisit]) -> Iterator[str]:
    times = study.distinct_times
    for (k, term), members in positions_by_value((visit.outcome, visit.term) for visit in visits).items():
        what = "the same for all subjects" if term is None else f"determined by {study.terms[term].label!r}"
        numbers = [int(np.searchsorted(times, at)) + 1 for j in members if (at := visits[j].time) is not None]
        where = f"visit {listing(numbers)} of {len(times)}" if numbers else "each subject's first visit"
        effects = " Other tv() curves are 0 there, with no test." if numbers else ""
        yield (
            f"{study.outcome_names[k]!r} is {what} at {where}. Those rows have no error to speak of, and take no "
            f"part in the estimates, which are for the other visits.{effects}"
        )
