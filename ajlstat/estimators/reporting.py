"""From a `Fit` to its `Report`: standard errors, tests and criteria."""

from dataclasses import replace

import numpy as np

from ajlstat.basis.breaks import BEND, Break
from ajlstat.design.study import Study
from ajlstat.errors import counted, listing
from ajlstat.estimators.changepoints import changepoints
from ajlstat.estimators.fit import Fit
from ajlstat.inference.closeness import closeness
from ajlstat.inference.estimates import Estimates
from ajlstat.inference.information_criteria import (
    have_a_fixed_sum,
    log_likelihood,
    n_candidates,
    n_covariance_parameters,
)
from ajlstat.inference.known_values import with_known_values
from ajlstat.inference.report import Report, TermReport
from ajlstat.inference.sandwich import MIN_CLUSTERS, Sandwich, needs_the_model, sandwich
from ajlstat.inference.term_tests import as_fitted, leads_test, of_average_subject, smooth_tests
from ajlstat.regression.outcome_covariance import deviations, outcome_covariance


def report(fit: Fit, stated: Study, cov_type: str, basis_size: int) -> Report:
    """Everything that is said of a fit of the ``stated`` study. HBIC counts candidates by ``basis_size``."""
    regression, notes = fit.regression, list(fit.notes)
    design, study = regression.design, regression.design.study
    if cov_type != "model" and needs_the_model(study):
        cov_type = "model"
        notes.append(
            f"With {counted(study.n_clusters, 'subject')} there are too few for a sandwich, so standard errors "
            "are model-based: they hold only if the working covariance is right."
        )
    elif study.n_clusters < study.n_subjects and cov_type == "model":
        notes.append("Model-based errors take subjects as independent, and so ignore the clusters. CR2 does not.")
    elif cov_type != "model" and study.n_clusters < MIN_CLUSTERS:
        notes.append(
            f"With {study.n_clusters} clusters, standard errors are rough and few effects can be shown. If the "
            "clusters are only sites to adjust for, make them a factor of the formula instead."
        )
    errors = sandwich(regression, cov_type, fit.prespecified, fit.joint)
    terms = _term_reports(fit, errors, stated)
    estimates = Estimates.of(regression.curves, errors, study.outcome_moments[1], fit.spread)
    if len(errors.shocks):
        notes.append("Subjects share a shock at each time, as with a day's weather. Errors and tests allow for these.")
    points = changepoints(fit.changes, estimates, stated, study.outcome_moments[1])
    if fit.known_values:
        constant = {term.label for term in study.terms if term.options.shape == "constant"}
        estimates = with_known_values(estimates, fit.known_values, constant)
    notes += _undetermined(estimates, study.outcome_names)
    for term in (term for term in estimates.curves.terms if term.basis.leads):
        leads = np.concatenate([term.column_rows(column)[term.basis.of_leads] for column in range(len(term.names))])
        if np.isnan(estimates.combine(leads, np.eye(len(leads))).se).any():
            terms[term.label] = replace(terms[term.label], pvalue_leads=np.nan)

    has_likelihood = fit.loss == "squared" and study.is_linear and study.probability_weights is None
    has_likelihood = has_likelihood and not have_a_fixed_sum(stated)
    whitened = design.working.whiten(regression.residuals)
    scale = np.sqrt(np.broadcast_to(fit.typical_weights, study.n_outcomes))
    n_fitted = sum(fit.n_params.values()) / study.n_outcomes - study.fixed_effects
    error_sd = deviations(design.working, whitened, n_fitted) * scale
    close = closeness(regression, stated, error_sd)
    return Report(
        method=fit.method,
        loss=fit.loss,
        cov_type=cov_type,
        estimates=estimates,
        widened=None,
        searched=fit.searched,
        terms=terms,
        column_means=np.concatenate(stated.means_of(terms)),
        reasons=fit.reasons,
        probabilities=fit.probabilities,
        fdr=fit.fdr,
        changepoints=points,
        covariances=design.working.covariances,
        between_outcomes=fit.between_outcomes,
        outcome_covariance=outcome_covariance(design.working, whitened) * np.outer(scale, scale),
        error_sd=error_sd,
        level_sd=np.zeros(study.n_outcomes)
        if regression.levels is None
        else study.passes.deviation(regression.levels.effects),
        llf=log_likelihood(design.working, whitened) if has_likelihood else np.nan,
        df_model=sum(fit.n_params.values()) + fit.n_searched_breaks + n_covariance_parameters(design),
        n_candidates=n_candidates(study, basis_size),
        rsquared=close.rsquared,
        residual_sd=close.residual_sd,
        converged=fit.converged,
        tuning=fit.tuning,
        notes=(*close.notes, *notes),
    )


def _term_reports(fit: Fit, errors: Sandwich, stated: Study) -> dict[str, TermReport]:
    """A slope is tested as it is, and the intercept for the average subject, whom no recoding of a column changes."""
    curves, terms, options = fit.regression.curves, {}, {term.label: term.options for term in stated.terms}
    starts = {term.label: term.start for term in stated.terms}
    for position, term in enumerate(curves.terms):
        is_average = position == 0 and len(curves.terms) > 1
        tested = (
            of_average_subject(errors, curves, stated.means_of(curves.by_label)) if is_average else (errors, curves)
        )
        is_penalised = options[term.label].searches_smoothness or bool(options[term.label].periods)
        if term.label in fit.searched and is_penalised and term.basis.kind != "visits":
            known = [Break(time) for time in options[term.label].breaks or ()]
            known += [Break(time, BEND) for time in options[term.label].bends or ()]
            has_level = not stated.fixed_effects or stated.covariates.is_varying[starts[term.label]]
            basis = replace(term.basis.smooth_part.with_breaks(known), cycles=term.basis.cycles)
            effect, varying = smooth_tests(*tested, position, basis, has_level=bool(has_level or position == 0))
        else:
            effect, varying = as_fitted(*tested, position)
        each = np.empty((curves.coefficients.shape[1], 5))
        each[:, [0, 1, 3, 4]], each[:, 2] = effect.each, varying.each[:, 1]
        n_tried = len(fit.probabilities) if term.label in fit.probabilities else 1
        terms[term.label] = TermReport(
            shape=fit.shapes[term.label],
            n_params=fit.n_params[term.label],
            statistic=effect.statistic,
            pvalue=float(np.minimum(effect.pvalue * n_tried, 1.0)),
            pvalue_varying=varying.pvalue,
            df_num=effect.numerator,
            df_denom=effect.denominator,
            by_outcome=each,
            pvalue_leads=leads_test(errors, curves, position).pvalue,
            average=fit.regression.mean_functions(term.basis) if term.basis.event else np.empty(0),
        )
    return terms


def _undetermined(estimates: Estimates, outcomes: tuple[str, ...]) -> list[str]:
    if not any(null.size for null in estimates.null):
        return []
    is_open = np.isnan(estimates.coefficients().se)
    labels = [term.label for term in estimates.curves.terms if is_open[term.rows].any()]
    if not labels:
        return []
    affected = [name for name, column in zip(outcomes, is_open.T, strict=True) if column.any()]
    return [
        f"The data do not determine all of the curves of {listing(labels)} for {listing(affected)}: some times "
        "have no visits to inform them, or columns are collinear. Where a standard error is NaN, do not use "
        "the estimate."
    ]
