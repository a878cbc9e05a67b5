"""The check that the parts of a file agree, so that a damaged one is refused as it is opened."""

import numpy as np

from ajlstat import limits
from ajlstat.basis.functions import Basis
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.population import Population
from ajlstat.encoding.recipe import Recipe
from ajlstat.inference.degrees_of_freedom import DofMethod, ModelDof
from ajlstat.inference.estimates import Estimates
from ajlstat.inference.report import TermReport
from ajlstat.storage.document import Stored


def check_consistent(stored: Stored) -> None:
    report, recipe, n_outcomes = stored.report, stored.recipe, len(stored.description.outcomes)
    labels = [term.label for term in report.estimates.curves.terms]
    agree = [
        list(report.terms) == labels and list(recipe.terms) == labels[1:],
        set(labels) <= set(stored.columns) <= set(stored.description.labels),
        all(term.width(recipe.codings) <= limits.MAX_TERM_COLUMNS for term in recipe.terms.values()),
        all(len(recipe.terms[term.label].kept) == len(term.names) for term in report.estimates.curves.terms[1:]),
        all(0 <= j < term.width(recipe.codings) for term in recipe.terms.values() for j in term.kept),
        all(map(_is_whole, recipe.every_coding)),
        len(recipe.outcomes) == len(stored.description.families) == len(stored.description.events) == n_outcomes,
        all(0 <= k < n_outcomes for offset in recipe.offsets for k in offset.outcomes),
        report.column_means.shape == (sum(len(term.names) for term in report.estimates.curves.terms),),
        stored.population is None or _is_complete(stored.population, labels[1:]),
        bool(recipe.time.format(report.estimates.curves.terms[0].basis.upper)),
        all(0 <= point.outcome < n_outcomes and point.label in report.terms for point in report.changepoints),
        len(stored.description.n_missing_cells) == len(report.covariances) == n_outcomes,
        {"criterion", "weights", "grid"} <= set(report.tuning),
        all(term.by_outcome.shape == (n_outcomes, 5) for term in report.terms.values()),
        all(_has_its_clock(term.basis, report.terms[term.label], recipe) for term in report.estimates.curves.terms),
        report.outcome_covariance.shape == (n_outcomes, n_outcomes),
        report.rsquared.shape == report.error_sd.shape == report.level_sd.shape == (n_outcomes,),
        *(_fits(estimates, labels, n_outcomes) for estimates in (report.estimates, report.widened) if estimates),
    ]
    if not all(agree):
        raise ValueError("its parts do not agree")


def _has_its_clock(basis: Basis, test: TermReport, recipe: Recipe) -> bool:
    if basis.event is None:
        return basis.leads == 0 and all(cycle.period > 0 and cycle.harmonics > 0 for cycle in basis.cycles)
    is_known = basis.event in recipe.events and basis.event.gap > 0
    return is_known and basis.leads >= 0 and test.average.shape == (basis.size,)


def _is_whole(coding: Coding) -> bool:
    if not coding.kinds or len(coding.kinds) != len(coding.factor.variables):
        return False
    if coding.levels is None or coding.contrasts is None:
        return True
    return len(coding.levels) <= limits.MAX_LEVELS and coding.contrasts.shape == (len(coding.levels), len(coding.names))


def _is_complete(population: Population, kept: list[str]) -> bool:
    for names in (population.averaged_over(label) for label in kept if label in population.reads):
        cells, sizes = population.cells[names], [len(population.variables[name].values) for name in names]
        if cells.positions.shape != (len(cells.shares), len(names)) or not (cells.positions < sizes).all():
            return False
    return True


def _fits(estimates: Estimates, labels: list[str], n_outcomes: int) -> bool:
    terms = estimates.curves.terms
    size = terms[-1].rows.stop
    return (
        [term.label for term in terms] == labels
        and [term.start for term in terms] == [0] + [term.rows.stop for term in terms[:-1]]
        and all(0 <= term.basis.degree <= limits.MAX_DEGREE for term in terms)
        and all((np.diff(term.basis.knot_vector) >= 0).all() for term in terms)
        and all(len(term.basis.shocks) != 1 and (np.diff(term.basis.shocks) > 0).all() for term in terms)
        and all(
            len(profile.times) == len(profile.values) > 1 and (np.diff(profile.times) > 0).all()
            for term in terms
            for profile in term.basis.profiles
        )
        and estimates.curves.coefficients.shape == estimates.dof.shape == (size, n_outcomes)
        and estimates.covariance.matrix.shape == (size * n_outcomes,) * 2
        and all(_covers(dof_method, size) for dof_method in estimates.dof_method)
        and [len(null) for null in estimates.null] == [size] * n_outcomes
    )


def _covers(dof_method: DofMethod, size: int) -> bool:
    if isinstance(dof_method, ModelDof):
        return dof_method.unit.shape == dof_method.changes.shape[1:] == (size, size)
    if dof_method.directions is None or dof_method.direction_dof is None:
        return dof_method.curve_of.shape == (size,)
    return dof_method.curve_of.shape == (size,) and dof_method.directions.shape == (size, len(dof_method.direction_dof))
