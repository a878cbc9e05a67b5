"""From a `Fit` to its `Report`: standard errors, tests and criteria."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from ajlstat.arrays import Array
from ajlstat.design.curves import Curves, TermCurves
from ajlstat.design.study import Study
from ajlstat.errors import counted, listing
from ajlstat.estimators.fit import Change, Fit
from ajlstat.inference import criteria
from ajlstat.inference.estimates import Estimates
from ajlstat.inference.joint import joint_test
from ajlstat.inference.report import Changepoint, Report, TermReport
from ajlstat.inference.sandwich import MIN_CLUSTERS, Sandwich, needs_the_model, sandwich


def report(fit: Fit, cov_type: str, basis_size: int) -> Report:
    """Everything that is said of a fit. ``basis_size`` is the M by which HBIC counts the candidates."""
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
    estimates, terms = _main_inference(fit, cov_type)
    richer = None
    if fit.richer is not None:
        # After the main sandwich is gone: each holds a row for every cluster.
        rich, curves = sandwich(fit.richer, cov_type, ()), fit.richer.curves
        richer = Estimates.of(curves, rich, study.outcome_moments[1])
        for term in regression.curves.terms:
            if term.basis.size == 1 and term.label in fit.searched:
                varying = _pvalue_varying(rich, curves, curves.by_label[term.label])
                terms[term.label] = replace(terms[term.label], pvalue_varying=varying)
    notes += _undetermined(estimates, study.outcome_names)

    scales = {term.label: study.covariates.scale[term.columns] for term in study.terms if term.label in terms}
    mean, whitened = study.outcome_moments[0], design.working.whiten(regression.residuals)
    spread, unexplained = (
        study.weights @ np.nan_to_num(study.outcomes - center) ** 2 for center in (mean, regression.fitted)
    )
    return Report(
        method=fit.method,
        loss=fit.loss,
        cov_type=cov_type,
        estimates=estimates,
        richer=richer,
        searched=fit.searched,
        terms=terms,
        changepoints=tuple(_changepoint(found, estimates, study, scales) for found in fit.changes),
        covariances=design.working.covariances,
        outcome_covariance=criteria.outcome_covariance(design.working, whitened),
        error_sd=criteria.deviations(
            design.working, whitened, sum(fit.n_params.values()) / study.n_outcomes - study.fixed_effects
        ),
        llf=criteria.log_likelihood(design, regression.residuals) if fit.loss == "squared" else np.nan,
        df_model=sum(fit.n_params.values()) + fit.n_searched_breaks + criteria.n_covariance_parameters(design),
        n_candidates=criteria.n_candidates(study, basis_size),
        rsquared=1 - unexplained / spread,
        residual_sd=np.sqrt(unexplained / (study.weights @ study.observed)),
        converged=fit.converged,
        tuning=fit.tuning,
        notes=tuple(notes),
    )


def _main_inference(fit: Fit, cov_type: str) -> tuple[Estimates, dict[str, TermReport]]:
    main, curves, terms = sandwich(fit.regression, cov_type, fit.prespecified), fit.regression.curves, {}
    for term in curves.terms:
        effect, varying = joint_test(main, curves.coefficients, term.rows), _pvalue_varying(main, curves, term)
        shape, n_params = fit.shapes[term.label], fit.n_params[term.label]
        terms[term.label] = TermReport(
            shape, n_params, effect.statistic, effect.pvalue, varying, effect.numerator, effect.denominator
        )
    return Estimates.of(curves, main, fit.regression.design.study.outcome_moments[1]), terms


def _pvalue_varying(covariance: Sandwich, curves: Curves, term: TermCurves) -> float:
    if term.basis.size == 1:
        return np.nan
    # Coefficients can differ in size by the span of time itself, so contrast them on one scale.
    scale = np.abs(term.basis(np.append(term.basis.centers, term.basis.upper))).max(axis=0)
    contrast = np.kron(np.eye(len(term.names)), null_space((term.basis.constant * scale)[None]).T * scale)
    return joint_test(covariance, curves.coefficients, term.rows, contrast).pvalue


def _changepoint(found: Change, estimates: Estimates, study: Study, scales: dict[str, Array]) -> Changepoint:
    jump = estimates.combine(np.array(found.rows), np.array([found.weights]))
    value, se, pvalue = (float(part[0, found.outcome]) for part in (jump.value, jump.se, jump.pvalue))
    name = estimates.curves.by_label[found.label].names[found.column]
    pvalue = float(np.minimum(pvalue * found.n_locations, 1.0))
    size = float(abs(value) * scales[found.label][found.column] / study.outcome_moments[1][found.outcome])
    return Changepoint(
        label=found.label,
        column=name,
        outcome=found.outcome,
        at=found.at,
        lower=found.lower,
        upper=found.upper,
        jump=value,
        se=se,
        pvalue=pvalue,
        size=size,
    )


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
