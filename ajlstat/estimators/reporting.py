"""From a `Fit` to its `Report`: standard errors, tests and criteria."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Curves
from ajlstat.design.study import Study
from ajlstat.errors import counted, listing
from ajlstat.estimators.changepoints import changepoints
from ajlstat.estimators.fit import Fit
from ajlstat.families import by_outcome
from ajlstat.inference.estimates import Estimates
from ajlstat.inference.information_criteria import (
    have_a_fixed_sum,
    log_likelihood,
    n_candidates,
    n_covariance_parameters,
)
from ajlstat.inference.known_values import with_known_values
from ajlstat.inference.report import Report, TermReport
from ajlstat.inference.sandwich import MIN_CLUSTERS, Sandwich, needs_the_model, sandwich, side_sandwich
from ajlstat.inference.term_tests import TermTests, as_fitted, centred, of_average_subject, on_fixed_basis
from ajlstat.regression.outcome_covariance import deviations, outcome_covariance
from ajlstat.regression.regression import Regression

# A selected term that the test on a fixed basis leaves above this was kept for a change too quick for that basis.
_UNSEEN = 0.05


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
    # One sandwich at a time: each holds a row for every cluster.
    tests = _fixed_tests(fit, cov_type, stated)
    estimates, terms, has_shocks = _main_inference(fit, cov_type, tests, stated)
    if has_shocks:
        notes.append("Subjects share a shock at each time, as with a day's weather. Errors and tests allow for these.")
    widened = _widened(fit, cov_type, estimates)
    points = changepoints(fit.changes, estimates, stated, study.outcome_moments[1])
    if fit.known_values:
        constant = {term.label for term in study.terms if term.options.shape == "constant"}
        estimates = with_known_values(estimates, fit.known_values, constant)
        widened = widened and with_known_values(widened, fit.known_values, constant)
    notes += _undetermined(estimates, study.outcome_names)

    rsquared, residual_sd = _closeness(regression, stated)
    has_likelihood = fit.loss == "squared" and study.is_linear and study.probability_weights is None
    has_likelihood = has_likelihood and not have_a_fixed_sum(stated)
    whitened = design.working.whiten(regression.residuals)
    scale = np.sqrt(np.broadcast_to(fit.typical_weights, study.n_outcomes))
    n_fitted = sum(fit.n_params.values()) / study.n_outcomes - study.fixed_effects
    return Report(
        method=fit.method,
        loss=fit.loss,
        cov_type=cov_type,
        estimates=estimates,
        widened=widened,
        searched=fit.searched,
        terms=terms,
        column_means=np.concatenate(stated.means_of(terms)),
        reasons=fit.reasons,
        fdr=fit.fdr,
        changepoints=points,
        covariances=design.working.covariances,
        outcome_covariance=outcome_covariance(design.working, whitened) * np.outer(scale, scale),
        error_sd=deviations(design.working, whitened, n_fitted) * scale,
        level_sd=np.zeros(study.n_outcomes)
        if regression.levels is None
        else study.passes.deviation(regression.levels.effects),
        llf=log_likelihood(design.working, whitened) if has_likelihood else np.nan,
        df_model=sum(fit.n_params.values()) + fit.n_searched_breaks + n_covariance_parameters(design),
        n_candidates=n_candidates(study, basis_size),
        rsquared=rsquared,
        residual_sd=residual_sd,
        converged=fit.converged,
        tuning=fit.tuning,
        notes=tuple(notes),
    )


def _closeness(regression: Regression, stated: Study) -> tuple[Array, Array]:
    """Each outcome's R-squared and residual standard deviation, on its own scale and within any fixed effects."""
    working, study, passes = regression.design.working, regression.design.study, regression.passes
    totals = passes.sum(np.einsum, "n,nk->k", study.weights, study.observed)

    def squares(center: Array) -> Array:
        errors = passes.map(np.subtract, stated.outcomes, center)
        if study.fixed_effects:
            errors = passes.map(np.where, study.observed, errors, np.nan)
            errors = passes.map(np.subtract, errors, working.levels(errors))
        return passes.sum(_powers, errors, 2, study.weights, study.observed)

    spread = squares(passes.sum(_powers, stated.outcomes, 1, study.weights, study.observed) / totals)
    means = passes.map(by_outcome, stated.families, "mean", passes.map(np.add, regression.fitted, stated.offset))
    unexplained = squares(means)
    return 1 - unexplained / spread, np.sqrt(unexplained / totals)


def _powers(values: Array, power: int, weights: Array, observed: Array) -> Array:
    """Each column's weighted sum over its observed cells. A column at a time saves memory."""
    return np.array([weights[seen] @ x[seen] ** power for x, seen in zip(values.T, observed.T, strict=True)])


def _widened(fit: Fit, cov_type: str, estimates: Estimates) -> Estimates | None:
    if fit.widened is None:
        return None
    errors = side_sandwich(fit.widened, cov_type, (), leverage=fit.leverage)
    return Estimates.of(fit.widened.curves, errors, fit.regression.design.study.outcome_moments[1]).about(estimates)


def _as_tested(errors: Sandwich, curves: Curves, position: int, stated: Study) -> tuple[Sandwich, Curves, int]:
    """A slope is tested as it is, and the intercept for the average subject, whom no recoding of a column changes."""
    if position > 0 or len(curves.terms) == 1:
        return errors, curves, position
    return *of_average_subject(errors, curves, stated.means_of(curves.by_label)), 0


def _fixed_tests(fit: Fit, cov_type: str, stated: Study) -> dict[str, TermTests]:
    if fit.fixed_tests is None:
        return {}
    regression, bases = fit.fixed_tests
    # This sandwich knows only each coefficient's own degrees of freedom, so the intercept's are best the average's.
    average = (
        None if regression.pinned is not None else centred(regression, stated.means_of(regression.curves.by_label))
    )
    errors = side_sandwich(average or regression, cov_type, leverage=fit.leverage)
    curves = (average or regression).curves
    return {
        term.label: on_fixed_basis(
            *((errors, curves, position) if average else _as_tested(errors, curves, position, stated)),
            bases[term.label],
        )
        for position, term in enumerate(curves.terms)
        if term.label in bases
    }


def _main_inference(
    fit: Fit, cov_type: str, tests: dict[str, TermTests], stated: Study
) -> tuple[Estimates, dict[str, TermReport], bool]:
    """The estimates, each term's tests, and whether the errors hold common shocks."""
    main = sandwich(fit.regression, cov_type, fit.prespecified, leverage=fit.leverage)
    curves, terms = fit.regression.curves, {}
    selected = {term.label for term in fit.regression.design.study.terms if term.options.select}
    for position, term in enumerate(curves.terms):
        fixed = tests.get(term.label)
        is_too_quick = fixed is not None and term.label in selected and fixed.effect.pvalue > _UNSEEN
        effect, varying = (
            as_fitted(*_as_tested(main, curves, position, stated)) if fixed is None or is_too_quick else fixed
        )
        shape, n_params = fit.shapes[term.label], fit.n_params[term.label]
        each = np.empty((curves.coefficients.shape[1], 3))
        each.T[0], each.T[1], each.T[2] = effect.statistics, effect.pvalues, varying.pvalues
        terms[term.label] = TermReport(
            shape=shape,
            n_params=n_params,
            statistic=effect.statistic,
            pvalue=effect.pvalue,
            pvalue_varying=varying.pvalue,
            df_num=effect.numerator,
            df_denom=effect.denominator,
            by_outcome=each,
        )
    return Estimates.of(curves, main, fit.regression.design.study.outcome_moments[1]), terms, len(main.shocks) > 0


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
