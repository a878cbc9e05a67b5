"""The breaks that a default fit lists."""

import numpy as np
from scipy import special

from ajlstat.arrays import Array, run_sums
from ajlstat.basis.breaks import Break
from ajlstat.design.curves import Curves
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk, Study
from ajlstat.estimators.default.breaks import shared_odds, size_log_factor
from ajlstat.estimators.default.design_effects import DesignEffect, of_steps
from ajlstat.estimators.default.mixture import discounted
from ajlstat.estimators.default.search import Search
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.fit import Change
from ajlstat.linalg import correlations, symmetric_power
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.regression import Regression


def changes(search: Search, stated: Regression) -> list[Change]:
    """Each term's breaks, and those that it inherits where they are as probable as a listing asks."""
    fit, space, study = search.fit, search.space, search.study
    intervals = {
        (each.term, each.at): search.scan.interval(each, float(break_effect(search, each.term, each.at).factors.mean()))
        for each in search.scan.profiles
    }
    found = []
    for (term, shape), curves in zip(fit.closed.items(), stated.curves.terms, strict=True):
        gaps, event = space.on(term).gaps, shape.basis.event
        inherited = [at for at in shape.free.breaks if at not in fit.structure[term].breaks]
        for at in shape.free.breaks:
            probability = search.findings.breaks[term].probabilities.get(at, np.nan)
            if at in inherited:
                weights = stated.to_reported if term else fit.regression.to_reported
                # One change within a recorded time can be placed on both its sides, and is then their sum.
                near = [each for each in inherited if abs(gaps.gap_of(each) - gaps.gap_of(at)) <= 1]
                together = np.sum([weights[curves.break_rows(each)] for each in near], axis=0)
                probability = _inherited_probability(search, term, at, together)
            if probability <= SETTINGS.list_probability:
                continue
            lower, upper, n_places = at.time, at.time, 1
            searched = [
                bounds for (j, other), bounds in intervals.items() if (other, study.terms[j].event) == (at, event)
            ]
            if searched and at not in space.known_breaks(term):
                lower, upper = intervals.get((term, at), min(searched, key=lambda bounds: bounds[1] - bounds[0]))
                n_places = space.on(term).n_places(at.order)
            sizes = (
                [{int(row): 1.0} for row in curves.break_rows(at)] if term else [_on_average(stated.curves, study, at)]
            )
            found += [
                Change(
                    label=curves.label,
                    column=column,
                    outcome=outcome,
                    at=at,
                    lower=lower,
                    upper=upper,
                    n_locations=n_places,
                    probability=probability if searched else np.nan,
                    rows=tuple(size),
                    weights=tuple(size.values()),
                )
                for column, size in enumerate(sizes)
                for outcome in range(study.n_outcomes)
            ]
    return found


def break_effect(search: Search, term: int, at: Break) -> DesignEffect:
    none = DesignEffect.none(of_steps(search.findings.effects[term]))
    return search.findings.break_effects[term].get(at, search.findings.inherited_effects.get((term, at), none))


def _inherited_probability(search: Search, term: int, at: Break, weights: Array) -> float:
    """That a term breaks where one of its interactions does, or the average subject where a slope does.

    ``weights`` give the break's size in each column from the fit's coefficients.
    """
    fit, effect = search.fit, break_effect(search, term, at)
    units = np.array([weights @ root.root @ (weights @ root.root).T for root in fit.roots])[fit.set_of]
    deviations = fit.score_deviations * effect.factors**0.5
    roots = symmetric_power(units, -0.5, 1e-12 * units.max()) / deviations[:, None, None]
    scores = np.einsum("kab,bk->ak", roots, weights @ fit.regression.curves.coefficients)
    covariance = effect.correlation
    if term == 0:
        covariance = covariance + _variance_of_average(fit, at) * np.outer(roots, roots)
    log_factor = size_log_factor(scores / np.sqrt(covariance.diagonal()), correlations(covariance))[0]
    prior_odds = shared_odds([shape for j, shape in fit.closed.items() if j not in (0, term)])[at]
    return float(special.expit(discounted(log_factor, effect.dof) + np.log(prior_odds)))


def _variance_of_average(fit: StructureFit, at: Break) -> Array:
    """K × K. The mean covariates are only a sample's, so where slopes break, their error breaks the average too."""
    study, curves = fit.regression.design.study, fit.regression.curves
    breaking = [term for term, basis in fit.bases.items() if term > 0 and at in basis.breaks and not basis.event]
    rows = np.concatenate([curves.by_label[study.terms[term].label].break_rows(at) for term in breaking])
    columns, jumps = study.columns_of(breaking), curves.coefficients[rows] / study.n_rows
    has_clusters = study.n_clusters > 1

    def part(chunk: Chunk) -> Array:
        errors = (study.values(columns, chunk) * study.weights[chunk.rows, None]) @ jumps
        errors = run_sums(errors, study.cluster_edges(chunk)) if has_clusters else errors
        return errors.T @ errors

    return np.asarray(study.repetition * sum_over_clusters(study, part, width=len(rows)))


def _on_average(curves: Curves, study: Study, at: Break) -> dict[int, float]:
    """The coefficients, with their weights, whose sum is the break of the average subject.

    At covariates of 0 the intercept's break would be an extrapolation, and could have the wrong sign.
    """
    weights: dict[int, float] = {}
    gap = np.searchsorted(study.distinct_times, at.time)
    for term, means in zip(curves.terms, study.means_of(curves.by_label), strict=True):
        for each in () if term.basis.event else term.basis.breaks:
            if each.order == at.order and np.searchsorted(study.distinct_times, each.time) == gap:
                weights |= dict(zip(term.break_rows(each).tolist(), means.tolist(), strict=True))
    return weights
