"""The part of the document that holds what the fit found."""

from typing import Any

import numpy as np

from ajlstat.basis.breaks import KINDS, Break
from ajlstat.basis.clocks import Cycle
from ajlstat.basis.functions import Basis, Profile
from ajlstat.design.curves import Curves, TermCurves
from ajlstat.inference.coefficient_covariance import Whole
from ajlstat.inference.estimates import Estimates
from ajlstat.inference.report import NO_ROOM, NOT_ROBUST, STANDS_IN, Changepoint, Reason, Report, TermReport
from ajlstat.storage.errors_document import (
    read_between,
    read_covariance,
    read_dof,
    read_shared,
    write_between,
    write_covariance,
    write_dof,
    write_shared,
)
from ajlstat.storage.fields import Fields, from_pairs, to_pairs
from ajlstat.storage.recipe_document import read_event, write_event

_BREAK_ORDERS = {kind: order for order, kind in KINDS.items()}


def write_report(report: Report) -> dict[str, Any]:
    return {
        "kind": report.method,
        "loss": report.loss,
        "cov_type": report.cov_type,
        "estimates": _write_estimates(report.estimates),
        "widened": None if report.widened is None else _write_estimates(report.widened),
        "searched": report.searched,
        "terms": [_write_test(label, test) for label, test in report.terms.items()],
        "reasons": None if report.reasons is None else [_write_reason(*pair) for pair in report.reasons.items()],
        "candidates": list(report.probabilities),
        "probabilities": np.array(list(report.probabilities.values())),
        "fdr": report.fdr,
        "changepoints": [_write_changepoint(point) for point in report.changepoints],
        "covariances": write_shared(report.covariances, write_covariance),
        "between_outcomes": report.between_outcomes and write_between(report.between_outcomes),
        "outcome_covariance": report.outcome_covariance,
        "error_sd": report.error_sd,
        "level_sd": report.level_sd,
        "column_means": report.column_means,
        "llf": report.llf,
        "df_model": report.df_model,
        "n_candidates": report.n_candidates,
        "rsquared": report.rsquared,
        "residual_sd": report.residual_sd,
        "converged": report.converged,
        "tuning": to_pairs(report.tuning),
        "notes": report.notes,
    }


def read_report(report: Fields) -> Report:
    widened, between = report.optional("widened", dict), report.optional("between_outcomes", dict)
    return Report(
        method=report.kind(("default", "regularized")),
        loss=report.one("loss", str),
        cov_type=report.one("cov_type", str),
        estimates=_read_estimates(report.part("estimates")),
        widened=None if widened is None else _read_estimates(Fields(widened)),
        searched=report.many("searched", str),
        terms={test.one("label", str): _read_test(test) for test in report.parts("terms")},
        reasons=None if report.optional("reasons", list) is None else dict(map(_read_reason, report.parts("reasons"))),
        probabilities=dict(
            zip(report.many("candidates", str), report.one("probabilities", np.ndarray).tolist(), strict=True)
        ),
        fdr=report.optional("fdr", float),
        changepoints=tuple(map(_read_changepoint, report.parts("changepoints"))),
        covariances=read_shared(report.parts("covariances"), read_covariance),
        between_outcomes=None if between is None else read_between(Fields(between)),
        outcome_covariance=report.one("outcome_covariance", np.ndarray),
        error_sd=report.one("error_sd", np.ndarray),
        level_sd=report.one("level_sd", np.ndarray),
        column_means=report.one("column_means", np.ndarray),
        llf=report.one("llf", float),
        df_model=report.one("df_model", int),
        n_candidates=report.one("n_candidates", int),
        rsquared=report.one("rsquared", np.ndarray),
        residual_sd=report.one("residual_sd", np.ndarray),
        converged=report.one("converged", bool),
        tuning=from_pairs(report.one("tuning", dict)),
        notes=report.many("notes", str),
    )


def _write_estimates(estimates: Estimates) -> dict[str, Any]:
    return {
        "terms": [
            {"label": term.label, "names": term.names, "basis": _write_basis(term.basis), "start": term.start}
            for term in estimates.curves.terms
        ],
        "coefficients": estimates.curves.coefficients,
        "covariance": estimates.covariance.matrix,
        "freedom": write_shared(estimates.dof_method, write_dof),
        "null": estimates.null,
    }


def _read_estimates(estimates: Fields) -> Estimates:
    terms = tuple(
        TermCurves(
            label=term.one("label", str),
            names=term.many("names", str),
            basis=_read_basis(term.part("basis")),
            start=term.one("start", int),
        )
        for term in estimates.parts("terms")
    )
    null = estimates.many("null", np.ndarray)
    return Estimates(
        curves=Curves(terms, estimates.one("coefficients", np.ndarray)),
        covariance=Whole(estimates.one("covariance", np.ndarray), len(null)),
        dof_method=read_shared(estimates.parts("freedom"), read_dof),
        null=null,
    )


def _write_basis(basis: Basis) -> dict[str, Any]:
    return {
        "kind": basis.kind,
        "lower": basis.lower,
        "upper": basis.upper,
        "degree": basis.degree,
        "knots": basis.knots,
        "breaks": [_write_break(each) for each in basis.breaks],
        "profiles": [
            {"name": profile.name, "times": profile.times, "values": profile.values} for profile in basis.profiles
        ],
        "shocks": basis.shocks,
        "means": basis.means,
        "cycles": [{"period": cycle.period, "harmonics": cycle.harmonics} for cycle in basis.cycles],
        "event": basis.event and write_event(basis.event),
        "leads": basis.leads,
    }


def _read_basis(basis: Fields) -> Basis:
    return Basis(
        kind=basis.kind(("constant", "linear", "smooth", "visits")),
        lower=basis.one("lower", float),
        upper=basis.one("upper", float),
        degree=basis.one("degree", int),
        knots=basis.many("knots", float),
        breaks=tuple(map(_read_break, basis.parts("breaks"))),
        shocks=basis.many("shocks", float),
        means=basis.many("means", float),
        cycles=tuple(Cycle(each.one("period", float), each.one("harmonics", int)) for each in basis.parts("cycles")),
        event=None if basis.optional("event", dict) is None else read_event(basis.part("event")),
        leads=basis.one("leads", int),
        profiles=tuple(
            Profile(fields.one("name", str), fields.many("times", float), fields.many("values", float))
            for fields in basis.parts("profiles")
        ),
    )


def _write_break(at: Break) -> dict[str, Any]:
    return {"kind": KINDS[at.order], "time": at.time}


def _read_break(at: Fields) -> Break:
    return Break(at.one("time", float), _BREAK_ORDERS[at.kind(_BREAK_ORDERS)])


def _write_test(label: str, test: TermReport) -> dict[str, Any]:
    return {
        "label": label,
        "shape": test.shape,
        "n_params": test.n_params,
        "statistic": test.statistic,
        "pvalue": test.pvalue,
        "pvalue_varying": test.pvalue_varying,
        "df_num": test.df_num,
        "df_denom": test.df_denom,
        "by_outcome": test.by_outcome,
        "pvalue_leads": test.pvalue_leads,
        "average": test.average,
    }


def _read_test(test: Fields) -> TermReport:
    return TermReport(
        shape=test.one("shape", str),
        n_params=test.one("n_params", int),
        statistic=test.one("statistic", float),
        pvalue=test.one("pvalue", float),
        pvalue_varying=test.one("pvalue_varying", float),
        df_num=test.one("df_num", float),
        df_denom=test.one("df_denom", float),
        by_outcome=test.one("by_outcome", np.ndarray),
        pvalue_leads=test.one("pvalue_leads", float),
        average=test.one("average", np.ndarray),
    )


def _write_reason(label: str, reason: Reason) -> dict[str, Any]:
    return {"label": label, "kind": reason.kind, "twin": reason.twin}


def _read_reason(reason: Fields) -> tuple[str, Reason]:
    return reason.one("label", str), Reason(reason.kind((NOT_ROBUST, STANDS_IN, NO_ROOM)), reason.optional("twin", str))


def _write_changepoint(point: Changepoint) -> dict[str, Any]:
    return _write_break(point.at) | {
        "label": point.label,
        "column": point.column,
        "outcome": point.outcome,
        "lower": point.lower,
        "upper": point.upper,
        "jump": point.jump,
        "se": point.se,
        "pvalue": point.pvalue,
        "size": point.size,
        "change": point.change,
        "probability": point.probability,
    }


def _read_changepoint(point: Fields) -> Changepoint:
    return Changepoint(
        at=_read_break(point),
        label=point.one("label", str),
        column=point.one("column", str),
        outcome=point.one("outcome", int),
        lower=point.one("lower", float),
        upper=point.one("upper", float),
        jump=point.one("jump", float),
        se=point.one("se", float),
        pvalue=point.one("pvalue", float),
        size=point.one("size", float),
        change=point.one("change", float),
        probability=point.one("probability", float),
    )
