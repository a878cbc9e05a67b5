"""What a figure of the curves shows, in Python and in R."""

from __future__ import annotations

from typing import Any, NamedTuple

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.errors import FormulaError
from ajlstat.inference.estimates import dense_times
from ajlstat.inference.report import Report
from ajlstat.results.catalog import Catalog

_N_TIMES = 150


class Panels(NamedTuple):
    """Terms by label and outcomes by position. ``is_partial`` if the default left some out for want of room."""

    labels: list[str]
    outcomes: list[int]
    is_partial: bool


def choose_panels(
    report: Report, catalog: Catalog, terms: Any, outcomes: Any, *, max_terms: int, max_outcomes: int
) -> Panels:
    """Those that were asked for, or else the strongest terms and the first outcomes, without constant adjusters."""
    chosen = {*report.tuning["weights"], *report.searched}
    worthy = [term.label for term in catalog.curves.terms[1:] if term.basis.size > 1 or term.label in chosen]
    labels = report.strongest(max_terms, among=worthy) if terms is None else catalog.terms(terms)
    shown = catalog.outcomes(None)[:max_outcomes] if outcomes is None else catalog.outcomes(outcomes)
    if not labels or not shown:
        raise FormulaError("There is nothing to plot: name at least one term and one outcome.")
    lacks_terms = terms is None and len(labels) <= len(worthy)
    lacks_outcomes = outcomes is None and len(shown) < len(catalog.description.outcomes)
    return Panels(labels, shown, lacks_terms or lacks_outcomes)


def plotted_basis(catalog: Catalog, label: str) -> Basis:
    """The term's basis, or the intercept's for a term that was dropped."""
    return catalog.curves.by_label.get(label, catalog.curves.terms[0]).basis


def plotted_times(basis: Basis) -> Array:
    """Times on the axis that keep a jump sharp."""
    return basis.centers if basis.kind == "visits" else dense_times(basis, _N_TIMES)


def mean_times(catalog: Catalog) -> Array:
    """The same for a mean, which holds every term."""
    bases = [term.basis for term in catalog.curves.terms]
    by_visit = [basis for basis in bases if basis.kind == "visits"]
    return plotted_times(by_visit[0] if by_visit else bases[0].with_breaks(at for own in bases for at in own.breaks))
