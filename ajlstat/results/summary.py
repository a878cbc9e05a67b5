"""What the summary says. Each table is capped, so that it stays a screen or two however large the model."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ajlstat.arrays import positions_by_value
from ajlstat.basis.breaks import JUMP, Break
from ajlstat.errors import counted
from ajlstat.formula.terms import INTERCEPT
from ajlstat.inference import criteria
from ajlstat.inference.estimates import Combination
from ajlstat.inference.report import (
    NO_EVIDENCE,
    NO_ROOM,
    NOT_ROBUST,
    SET_ASIDE,
    STANDS_IN,
    Changepoint,
    Report,
    TermReport,
)
from ajlstat.results.catalog import Catalog
from ajlstat.results.covariance import by_outcome
from ajlstat.results.render import WIDTH, AJLSummary, Section, shorten
from ajlstat.results.terms import reasons

_MAX_OUTCOMES, _MAX_TERMS, _MAX_EFFECTS, _MAX_BREAKS = 8, 20, 20, 10
_MAX_DROPPED = 8
_DROPPED_WITH_DOUBT = {
    NOT_ROBUST: "Dropped though strong by the model, as resting on too few subjects (select=False keeps a term)",
    STANDS_IN: "Dropped as too like a term in the model, so the effect may be either's",
    NO_ROOM: "Dropped for want of room, though promising",
}
_DROPPED_OTHERWISE = {NO_EVIDENCE: "Dropped for want of evidence", SET_ASIDE: "Set aside"}
_NEGLIGIBLE_RSQUARED = 0.01
_COVARIANCE_FIGURES = ("subject", "serial", "noise", "range", "slope SD / SD", "SD at ends / SD")


def summarize(report: Report, catalog: Catalog, coefficients: Combination) -> AJLSummary:
    sections = [
        _overview(report, catalog),
        _outcomes(report, catalog),
        _covariances(report, catalog),
        _terms(report, catalog),
        _constant_effects(report, catalog, coefficients),
        _changepoints(report, catalog),
    ]
    formula = shorten(catalog.description.formula, 2 * WIDTH - 20)
    return AJLSummary("AJL Regression Results", formula, [s for s in sections if s.rows], _notes(report, catalog))


def _number(value: float, digits: int = 4) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:#.{digits}g}".rstrip(".")


def _dof(value: float) -> str:
    return f"{value:.1f}" if value < 100 else f"{value:.0f}"


def _pvalue(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _left_out(count: int, noun: str, where: str) -> str:
    return f"Not shown: {counted(count, noun)}; see {where}." if count > 0 else ""


def _overview(report: Report, catalog: Catalog) -> Section:
    data, structures = catalog.description, {covariance.name for covariance in report.covariances}
    unit = "subject" if data.clusters is None else f"{shorten(data.clusters, 16)} ({data.n_clusters:,} clusters)"
    basis = report.estimates.curves.terms[0].basis
    hbic = criteria.hbic(report.llf, report.df_model, data.n_rows, report.n_candidates)
    left = [
        ("Method:", "AJL, selected and refitted" if report.method == "default" else "AJL, penalised"),
        ("Loss:", report.loss),
        ("Working covariance:", structures.pop() if len(structures) == 1 else "by outcome"),
        ("Standard errors:", "model-based" if report.cov_type == "model" else f"{report.cov_type}, by {unit}"),
        (
            "Time:",
            f"{catalog.time.name}, {catalog.time.format(basis.lower, 4)} to {catalog.time.format(basis.upper, 4)}",
        ),
        ("Converged:", "yes" if report.converged else "NO"),
    ]
    right = [
        ("Rows used:", f"{data.n_rows:,}"),
        ("Rows dropped:", f"{data.n_dropped_rows:,}"),
        ("Subjects:", f"{data.n_subjects:,}"),
        ("Terms kept:", f"{len(report.terms) - 1:,} of {len(data.labels) - 1:,}"),
        ("Log-likelihood:", f"{report.llf:.1f}"),
        ("HBIC:", f"{hbic:.1f}"),
    ]
    footer = ""
    if report.method != "default":
        footer = ", ".join(f"{name} = {report.tuning[name]:.4g}" for name in report.tuning if name.startswith("lambda"))
    elif data.fixed_effects:
        footer = "Subjects have fixed effects. The intercept is the average subject's, and baseline curves start at 0."
    return Section("", [], [[*a, *b] for a, b in zip(left, right, strict=True)], "lllr", footer)


def _covariances(report: Report, catalog: Catalog) -> Section:
    """Each outcome's working covariance, unless the overview says all. Outcomes that share one have one row."""
    each, basis, rows = by_outcome(report, catalog), report.estimates.curves.terms[0].basis, []
    for covariance, outcomes in positions_by_value(report.covariances).items():
        own = each.iloc[outcomes[0]]
        is_whole = len(outcomes) == len(each)
        row = {
            "outcomes": "all" if is_whole else shorten(" ".join(f"({k + 1})" for k in outcomes), 20),
            "structure": covariance.name,
        }
        if not covariance.is_independent:
            row |= {part: f"{own[part]:.0%}" for part in ("subject", "serial", "noise") if own[part] > 0}
        row |= {"range": _number(own["range"], 3), "slope SD / SD": _number(own["slope_sd"] / own["sd"], 3)}
        first, last = np.sqrt(covariance.variance(np.array([basis.lower, basis.upper])))
        if not np.allclose([first, last], 1):
            row["SD at ends / SD"] = f"{first:.2f}, {last:.2f}"
        rows.append(row)
    figures = [name for name in _COVARIANCE_FIGURES if any(row.get(name) for row in rows)]
    header, footer = (
        ["outcomes", "structure", *figures],
        [_left_out(len(rows) - _MAX_OUTCOMES, "covariance", "working_covariance")],
    )
    if any(row["structure"] == "unstructured" for row in rows):
        footer.append("An unstructured one's matrix is in working_covariance['by_visit'].")
    if any(row.get("SD at ends / SD") and row["structure"] != "unstructured" for row in rows):
        footer.append("Shares and SD are for the middle of the times.")
    if catalog.time.kind != "number" and {"range", "slope SD / SD"} & set(figures):
        footer.append("Time is in days.")
    cells = [[row.get(name, "") for name in header] for row in rows[:_MAX_OUTCOMES]] if figures or len(rows) > 1 else []
    return Section(
        "Working covariance: shares of the error variance",
        header,
        cells,
        "ll" + "r" * len(figures),
        " ".join(footer).strip(),
    )


def _outcomes(report: Report, catalog: Catalog) -> Section:
    data, deviations = catalog.description, report.residual_sd
    rows = [
        [
            f"({k + 1}) {name}",
            f"{data.n_rows - missing:,}",
            f"{missing:,}",
            f"{report.rsquared[k]:.3f}",
            _number(deviations[k]),
        ]
        for k, (name, missing) in enumerate(zip(data.outcomes, data.n_missing_cells, strict=True))
    ]
    footer = _left_out(len(rows) - _MAX_OUTCOMES, "outcome", "rsquared")
    if data.fixed_effects:
        footer = f"R-squared and SD are within subjects. {footer}".strip()
    elif (report.rsquared < -_NEGLIGIBLE_RSQUARED).any():
        reason = "rows are weighed by their covariance, which matters with dropout or strong serial correlation"
        footer = f"R-squared can be negative: {reason}. {footer}".strip()
    return Section(
        "", ["Outcome", "observed", "missing cells", "R-squared", "residual SD"], rows[:_MAX_OUTCOMES], "lrrrr", footer
    )


def _terms(report: Report, catalog: Catalog) -> Section:
    shown = report.strongest(_MAX_TERMS)
    has_leads = len(catalog.description.outcomes) > 1 and report.reasons is not None
    rows = [
        [
            label,
            term.shape,
            str(term.n_params),
            _number(term.statistic),
            "" if np.isnan(term.df_num) else f"{term.df_num:.1f}, {_dof(term.df_denom)}",
            _pvalue(term.pvalue),
            _pvalue(term.pvalue_varying),
            *([_leading_outcome(term)] if has_leads else []),
        ]
        for label, term in report.terms.items()
        if label in shown
    ]
    kind = "a Wald test" if report.cov_type == "model" else "model-standardised squares over their robust variance"
    footer = [f"F tests for no effect on any outcome at any time: {kind}, with Satterthwaite's df."]
    if has_leads:
        footer.append("The lead is the outcome with the clearest effect; see terms_by_outcome.")
    if report.fdr is not None:
        footer.append(f"Terms were selected for a false discovery rate of {report.fdr:g}.")
    footer += [_left_out(len(report.terms) - len(rows), "weaker term", "terms"), *_dropped(report, catalog)]
    header = ["term", "shape", "params", "F", "df", "P(no effect)", "P(constant)", *(["lead"] if has_leads else [])]
    return Section("Terms in the model", header, rows, "ll" + "r" * (len(header) - 2), " ".join(filter(None, footer)))


def _leading_outcome(term: TermReport) -> str:
    statistics, pvalues, _ = term.by_outcome.T
    return "" if np.isnan(pvalues).all() else f"({np.lexsort([-statistics, pvalues])[0] + 1})"


def _dropped(report: Report, catalog: Catalog) -> list[str]:
    """A sentence for each kind of reason."""
    named = defaultdict(list)
    for label, reason in reasons(report, catalog).items():
        twin = "" if reason.twin is None else f" (like {shorten(reason.twin, 20)})"
        named[reason.kind].append(shorten(label, 20) + twin)
    sentences = []
    for kind in sorted(named, key=lambda kind: kind not in _DROPPED_WITH_DOUBT):
        more = len(named[kind]) - _MAX_DROPPED
        labels = ", ".join(named[kind][:_MAX_DROPPED]) + (f" and {more:,} more" if more > 0 else "")
        sentences.append(f"{(_DROPPED_WITH_DOUBT | _DROPPED_OTHERWISE).get(kind, 'Dropped')}: {labels}.")
    return sentences


def _constant_effects(report: Report, catalog: Catalog, coefficients: Combination) -> Section:
    constant = [term for term in report.estimates.curves.terms if term.basis.size == 1]
    constant.sort(key=lambda term: term.label in report.searched)
    cells = [
        (name, term.start + j, k)
        for term in constant
        for j, name in enumerate(term.names)
        for k in range(len(catalog.description.outcomes))
    ]
    value, margin, pvalue, rows = coefficients.value, coefficients.margin(0.05), coefficients.pvalue, []
    for name, row, k in cells[:_MAX_EFFECTS]:
        numbers = (
            value[row, k],
            coefficients.se[row, k],
            value[row, k] - margin[row, k],
            value[row, k] + margin[row, k],
        )
        coefficient, se, lower, upper = map(_number, numbers)
        t = _number(coefficients.tvalue[row, k], 3)
        rows.append(
            [
                name if k == 0 else "",
                catalog.description.outcomes[k],
                coefficient,
                se,
                t,
                _dof(coefficients.dof[row, k]),
                _pvalue(pvalue[row, k]),
                lower,
                upper,
            ]
        )
    header = ["column", "outcome", "coef", "std err", "t", "df", "P>|t|", "[0.025", "0.975]"]
    return Section("Constant effects", header, rows, "llrrrrrrr", _left_out(len(cells) - len(rows), "effect", "params"))


def _changepoints(report: Report, catalog: Catalog) -> Section:
    breaks: dict[tuple[str, Break], dict[int, Changepoint]] = defaultdict(dict)
    for point in report.changepoints:
        breaks[point.column, point.at][point.outcome] = point
    largest = sorted(breaks, key=lambda key: -max(point.size for point in breaks[key].values()))[:_MAX_BREAKS]
    outcomes = catalog.description.outcomes
    shown = range(min(len(outcomes), 5 if catalog.time.kind == "number" else 3))
    names = [outcomes[k] if max(map(len, outcomes)) <= 45 // len(shown) - 2 else f"({k + 1})" for k in shown]
    rows = []
    for column, at in largest:
        points = breaks[column, at]
        lower, upper = (catalog.time.format(getattr(next(iter(points.values())), end), 4) for end in ("lower", "upper"))
        jumps = [
            _number(points[k].jump, 3) + ("*" if points[k].pvalue < 0.05 else " ") if k in points else "" for k in shown
        ]
        interval = "" if not lower else "given" if lower == upper else f"{lower} to {upper}"
        rows.append(
            [column + ("" if at.order == JUMP else " (bend)"), catalog.time.format(at.time, 4), interval, *jumps]
        )
    footer = "The size of each jump, by outcome."
    if any(at.order != JUMP for _, at in largest):
        footer += f" A bend's is the change of slope{'' if catalog.time.kind == 'number' else ' per day'}."
    if report.method == "default" and len(report.terms) > 1 and any(column == INTERCEPT for column, _ in largest):
        footer += "" if np.isnan(report.changepoints[0].change) else " The intercept's are at average covariates."
    if report.method == "default":
        footer += " * P < 0.05, adjusted for the search."
    left_out = {"smaller break": len(breaks) - len(rows), "outcome": len(outcomes) - len(shown)}
    if hidden := [counted(count, noun) for noun, count in left_out.items() if count]:
        footer += f" Not shown: {' and '.join(hidden)}; see changepoints."
    return Section(
        "Changepoints, largest first",
        ["column", "time", "95% interval", *names],
        rows,
        "lrr" + "r" * len(names),
        footer,
    )


def _notes(report: Report, catalog: Catalog) -> list[str]:
    if report.method == "default":
        caveat = (
            "Tests and bands are conditional on the terms and shapes that the data chose, unless a term is "
            "prespecified. bootstrap() includes that choice."
        )
    else:
        caveat = (
            "Estimates are shrunk, and tests and bands are conditional on the selected and fused structure. "
            "A spline spreads one abrupt change over several changepoints; fit() does not."
        )
    notes = [*report.notes, *catalog.description.notes, caveat]
    if not report.converged:
        warning = "The fit did not converge, so its numbers may be off. Simplify the model, or centre its covariates."
        return [warning, *notes]
    return notes
