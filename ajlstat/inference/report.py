"""From an estimator's answer to every number that the results report."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ajlstat.arrays import Array
from ajlstat.design.covariance import Correlation
from ajlstat.design.curves import Curves, Regression, TermCurves
from ajlstat.design.study import Study
from ajlstat.errors import counted, listing
from ajlstat.inference import criteria
from ajlstat.inference.estimates import Estimates
from ajlstat.inference.joint import joint_test
from ajlstat.inference.sandwich import MIN_SUBJECTS, Sandwich, sandwich


@dataclass(frozen=True)
class Break:
    """A changepoint of one column and outcome, whose jump is ``weights @ coefficients[rows, outcome]``.

    ``n_locations`` is how many places were tried for it, or NaN where no p-value can be given.
    """

    label: str
    column: int
    outcome: int
    time: float
    lower: float
    upper: float
    n_locations: float
    rows: tuple[int, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True)
class Answer:
    """What an estimator found. Bands of the ``searched`` terms come from ``richer``."""

    method: str
    loss: str
    regression: Regression
    shapes: dict[str, str]
    n_params: dict[str, int]
    breaks: list[Break]
    n_searched_breaks: int
    converged: bool
    tuning: dict[str, Any]
    richer: Regression | None = None
    searched: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class TermReport:
    shape: str
    n_params: int
    statistic: float
    pvalue: float
    pvalue_varying: float


@dataclass(frozen=True)
class Changepoint:
    """``size`` is the jump in standard deviations of the outcome, for one of the column."""

    label: str
    column: str
    outcome: int
    time: float
    lower: float
    upper: float
    jump: float
    se: float
    pvalue: float
    size: float


@dataclass(frozen=True)
class Report:
    """A finished fit, with nothing in it per row or per subject."""

    method: str
    loss: str
    cov_type: str
    estimates: Estimates
    richer: Estimates | None
    searched: tuple[str, ...]
    terms: dict[str, TermReport]
    changepoints: tuple[Changepoint, ...]
    correlation: Correlation
    outcome_covariance: Array
    llf: float
    df_model: int
    n_candidates: int
    rsquared: Array
    residual_sd: Array
    converged: bool
    tuning: dict[str, Any]
    notes: tuple[str, ...]

    def strongest(self, count: int) -> list[str]:
        """The intercept and the terms with the smallest p-values, ``count`` in all, in formula order."""
        intercept, *others = self.terms
        keys = {
            label: np.nan_to_num([term.pvalue, -term.statistic], nan=1.0).tolist() for label, term in self.terms.items()
        }
        kept = set(sorted(others, key=keys.__getitem__)[: count - 1])
        return [intercept, *(label for label in others if label in kept)]

    def for_bands(self, labels: list[str]) -> Estimates:
        """The fit on which bands for these terms stand."""
        return self.richer if self.richer and set(labels) & set(self.searched) else self.estimates


def report(answer: Answer, cov_type: str, basis_size: int) -> Report:
    regression, notes = answer.regression, list(answer.notes)
    design, study = regression.design, regression.design.study
    if cov_type != "model" and study.n_subjects < MIN_SUBJECTS:
        cov_type = "model"
        notes.append(
            f"With {counted(study.n_subjects, 'subject')} there are too few for a sandwich, so standard errors "
            "are model-based: they hold only if the working covariance is right."
        )
    estimates, terms = _main_inference(answer, cov_type)
    richer = None
    if answer.richer is not None:
        # After the main sandwich is gone: each holds a row for every subject.
        rich, curves = sandwich(answer.richer, cov_type), answer.richer.curves
        richer = Estimates.of(curves, rich)
        for term in regression.curves.terms:
            if term.basis.size == 1 and term.label in answer.searched:
                varying = _pvalue_varying(rich, curves, curves.by_label[term.label])
                terms[term.label] = replace(terms[term.label], pvalue_varying=varying)
    notes += _undetermined(estimates, study.outcome_names)

    scales = {term.label: study.covariates.scale[term.columns] for term in study.terms if term.label in terms}
    mean, _ = study.outcome_moments
    spread, unexplained = (
        study.weights @ np.nan_to_num(study.outcomes - center) ** 2 for center in (mean, regression.fitted)
    )
    return Report(
        method=answer.method,
        loss=answer.loss,
        cov_type=cov_type,
        estimates=estimates,
        richer=richer,
        searched=answer.searched,
        terms=terms,
        changepoints=tuple(_changepoint(found, estimates, study, scales) for found in answer.breaks),
        correlation=design.whitener.correlation,
        outcome_covariance=criteria.outcome_covariance(study, design.whitener.whiten(regression.residuals)),
        llf=criteria.log_likelihood(design, regression.residuals) if answer.loss == "squared" else np.nan,
        df_model=sum(answer.n_params.values()) + answer.n_searched_breaks + criteria.n_covariance_parameters(design),
        n_candidates=criteria.n_candidates(study, basis_size),
        rsquared=1 - unexplained / spread,
        residual_sd=np.sqrt(unexplained / (study.weights @ study.observed)),
        converged=answer.converged,
        tuning=answer.tuning,
        notes=tuple(notes),
    )


def _main_inference(answer: Answer, cov_type: str) -> tuple[Estimates, dict[str, TermReport]]:
    main, curves, terms = sandwich(answer.regression, cov_type), answer.regression.curves, {}
    for term in curves.terms:
        effect, varying = joint_test(main, curves.coefficients, term.rows), _pvalue_varying(main, curves, term)
        shape, n_params = answer.shapes[term.label], answer.n_params[term.label]
        terms[term.label] = TermReport(shape, n_params, effect.statistic, effect.pvalue, varying)
    return Estimates.of(curves, main), terms


def _pvalue_varying(covariance: Sandwich, curves: Curves, term: TermCurves) -> float:
    if term.basis.size == 1:
        return np.nan
    # Coefficients can differ in size by the span of time itself, so contrast them on one scale.
    scale = np.abs(term.basis(np.append(term.basis.centers, term.basis.upper))).max(axis=0)
    contrast = np.kron(np.eye(len(term.names)), null_space((term.basis.constant * scale)[None]).T * scale)
    return joint_test(covariance, curves.coefficients, term.rows, contrast).pvalue


def _changepoint(found: Break, estimates: Estimates, study: Study, scales: dict[str, Array]) -> Changepoint:
    jump = estimates.combine(np.array(found.rows), np.array([found.weights]))
    value, se, pvalue = (float(part[0, found.outcome]) for part in (jump.value, jump.se, jump.pvalue))
    name = estimates.curves.by_label[found.label].names[found.column]
    pvalue = float(np.minimum(pvalue * found.n_locations, 1.0))
    size = float(abs(value) * scales[found.label][found.column] / study.outcome_moments[1][found.outcome])
    return Changepoint(found.label, name, found.outcome, found.time, found.lower, found.upper, value, se, pvalue, size)


def _undetermined(estimates: Estimates, outcomes: tuple[str, ...]) -> list[str]:
    if not any(null.size for null in estimates.null):
        return []
    is_open = np.isnan(estimates.coefficients().se)
    labels = [term.label for term in estimates.curves.terms if is_open[term.rows].any()]
    affected = [name for name, column in zip(outcomes, is_open.T, strict=True) if column.any()]
    return [
        f"The data do not determine all of the curves of {listing(labels)} for {listing(affected)}: some times "
        "have no visits to inform them, or columns are collinear. Where a standard error is NaN, do not use "
        "the estimate."
    ] * bool(labels)
