"""What the summary says. Each table is capped, so that it stays a screen or two however large the model."""

from collections import defaultdict

import numpy as np

from ajlstat.arrays import positions_by_value
from ajlstat.basis.breaks import JUMP, Break
from ajlstat.errors import counted
from ajlstat.formula.terms import INTERCEPT
from ajlstat.inference.information_criteria import hbic
from ajlstat.inference.report import NO_EVIDENCE, NO_ROOM, NOT_ROBUST, SET_ASIDE, STANDS_IN, Changepoint, Report
from ajlstat.language import default_fit, spelt
from ajlstat.results.catalog import Catalog
from ajlstat.results.fitted import Fitted
from ajlstat.results.summary import cells
from ajlstat.results.summary.cycles import cycle_section
from ajlstat.results.summary.effects import MAX_TERMS, Effects
from ajlstat.results.summary.events import event_section
from ajlstat.results.summary.render import AJLSummary, Section, shorten
from ajlstat.results.summary.term_tables import reasons
from ajlstat.results.summary.working_covariance import by_outcome

_MAX_OUTCOMES, _MAX_BREAKS = 8, 10
_MAX_DROPPED = 8
_DROPPED_WITH_DOUBT = {
    NOT_ROBUST: "Strong by the model but not robust, as when an effect rests on few subjects, and so dropped",
    STANDS_IN: "Dropped as too like a term in the model, so the effect may be either's",
    NO_ROOM: "Dropped as the model had no more room, though promising",
}
_DROPPED_OTHERWISE = {NO_EVIDENCE: "Dropped for lack of evidence", SET_ASIDE: "Set aside"}
_PLAIN = cells.Style()
_LEAST_SHOWN = 0.0005  # of an R-squared
_COVARIANCE_FIGURES = ("subject", "serial", "noise", "range", "slope SD / SD", "SD at ends / SD")


def summarize(fitted: Fitted, outcome: int | None = None, style: cells.Style = _PLAIN) -> AJLSummary:
    """Of all outcomes, or of one."""
    report, catalog = fitted.report, fitted.catalog
    outcomes = list(range(len(catalog.description.outcomes))) if outcome is None else [outcome]
    sections = [
        _overview(fitted, outcomes),
        _outcomes(fitted, outcomes, style),
        _covariances(report, catalog, outcomes, style),
        _terms(report, catalog, outcomes, style),
        event_section(fitted, outcomes, style),
        cycle_section(fitted, outcomes, style),
        *Effects(fitted, outcomes, style).sections(),
        _changepoints(report, catalog, outcomes, style),
    ]
    formula = shorten(catalog.description.formula, 2 * style.width - 20)
    sections = [section for section in sections if section.rows]
    notes = [fitted.private_notes.get(note, note) for note in _notes(report, catalog)]
    return AJLSummary("AJL Regression Results", formula, sections, notes, style.width)


def _has_candidates(report: Report) -> bool:
    return bool(report.tuning["weights"])


def _method(report: Report) -> str:
    if report.method != "default":
        return "AJL, penalised"
    return (
        "AJL, selected and refitted"
        if _has_candidates(report)
        else "AJL, shapes chosen"
        if report.searched
        else "Prespecified"
    )


def _criteria(fitted: Fitted, outcomes: list[int]) -> list[tuple[str, str]]:
    report, data = fitted.report, fitted.catalog.description
    if len(outcomes) < len(data.outcomes):
        return [("Outcome:", shorten(data.outcomes[outcomes[0]], 24)), ("", "")]
    if np.isnan(report.llf):
        return [("Log-likelihood:", "none"), ("QIC:", "" if np.isnan(fitted.qic) else f"{fitted.qic:.1f}")]
    criterion = hbic(report.llf, report.df_model, data.n_rows, report.n_candidates)
    return [("Log-likelihood:", f"{report.llf:.1f}"), ("HBIC:", f"{criterion:.1f}")]


def _overview(fitted: Fitted, outcomes: list[int]) -> Section:
    report, catalog, data = fitted.report, fitted.catalog, fitted.catalog.description
    structures = {report.covariances[k].name for k in outcomes}
    is_linear = all(family.is_linear for family in data.families)
    unit = "subject" if data.clusters is None else f"{shorten(data.clusters, 16)} ({data.n_clusters:,} clusters)"
    basis = report.estimates.curves.terms[0].basis
    left = [
        ("Method:", _method(report)),
        ("Loss:", report.loss if is_linear else "quasi-likelihood"),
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
        (
            "Terms kept:" if _has_candidates(report) else "Terms:",
            f"{len(report.terms) - 1:,} of {len(data.labels) - 1:,}",
        ),
        *_criteria(fitted, outcomes),
    ]
    footer = ""
    if report.method != "default":
        footer = ", ".join(f"{name} = {report.tuning[name]:.4g}" for name in report.tuning if name.startswith("lambda"))
    elif data.fixed_effects:
        footer = "Subjects have fixed effects. The intercept is the average subject's, and baseline curves start at 0."
    if data.probability_weights is not None:
        footer = cells.sentences(footer, f"Rows have the probability weights {shorten(data.probability_weights, 30)}.")
    return Section("", [], [[*a, *b] for a, b in zip(left, right, strict=True)], "lllr", footer)


def _covariances(report: Report, catalog: Catalog, shown: list[int], style: cells.Style) -> Section:
    """Each outcome's working covariance, unless the overview says all. Outcomes that share one have one row."""
    each, basis, rows = by_outcome(report, catalog), report.estimates.curves.terms[0].basis, []
    for covariance, outcomes in positions_by_value(report.covariances).items():
        if set(outcomes).isdisjoint(shown):
            continue
        first_row = each.iloc[outcomes[0]]
        is_whole = len(outcomes) == len(each)
        row = {
            "outcomes": "all" if is_whole else shorten(" ".join(f"({k + 1})" for k in outcomes), 20),
            "structure": covariance.name,
        }
        if not covariance.is_independent:
            row |= {part: f"{first_row[part]:.0%}" for part in ("subject", "serial", "noise") if first_row[part] > 0}
        row |= {
            "range": style.number(first_row["range"], 1),
            "slope SD / SD": style.number(first_row["slope_sd"] / first_row["sd"], 1),
        }
        first, last = np.sqrt(covariance.variance(np.array([basis.lower, basis.upper])))
        if not np.allclose([first, last], 1):
            row["SD at ends / SD"] = f"{first:.2f}, {last:.2f}"
        rows.append(row)
    figures = [name for name in _COVARIANCE_FIGURES if any(row.get(name) for row in rows)]
    header = ["outcomes", "structure", *figures]
    footer = [cells.left_out(len(rows) - _MAX_OUTCOMES, "covariance", "working_covariance")]
    if any(row["structure"] == "unstructured" for row in rows):
        where = spelt("working_covariance['by_visit']", "summary(fit)$working_covariance$by_visit")
        footer.append(f"An unstructured one's matrix is in {where}.")
    if any(row.get("SD at ends / SD") and row["structure"] != "unstructured" for row in rows):
        footer.append("Shares and SD are for the middle of the times.")
    if catalog.time.kind != "number" and {"range", "slope SD / SD"} & set(figures):
        footer.append("Time is in days.")
    lines = [[row.get(name, "") for name in header] for row in rows[:_MAX_OUTCOMES]] if figures or len(rows) > 1 else []
    return Section(
        "Working covariance: shares of the error variance",
        header,
        lines,
        "ll" + "r" * len(figures),
        " ".join(footer).strip(),
    )


def _outcomes(fitted: Fitted, outcomes: list[int], style: cells.Style) -> Section:
    report, data, footer = fitted.report, fitted.catalog.description, []
    has_families = not all(data.families[k].is_linear for k in outcomes)
    rows = []
    for k in outcomes[:_MAX_OUTCOMES]:
        counts = f"{data.n_rows - data.n_missing_cells[k]:,}", f"{data.n_missing_cells[k]:,}"
        row = [f"({k + 1}) {data.outcomes[k]}", *counts, f"{report.rsquared[k]:z.3f}"]
        dispersion = style.number(report.error_sd[k] ** 2 * fitted.recipe.mean_weight)
        family = [data.families[k].name, data.families[k].link, dispersion]
        rows.append(row + (family if has_families else [style.number(report.residual_sd[k])]))
    if events := [f"{data.outcomes[k]} = {data.events[k]}" for k in outcomes[:_MAX_OUTCOMES] if data.events[k]]:
        footer.append(f"The event is {'; '.join(events)}.")
    if data.fixed_effects:
        footer.append("R-squared and SD are within subjects.")
    elif (report.rsquared[outcomes] <= -_LEAST_SHOWN).any():
        footer.append(
            "A negative R-squared means that the curves lie further from the observed rows than their plain mean does. "
            "The fit weighs rows by their covariance, and so follows changes within subjects, or what those who left "
            "would have shown. Compare the two with plot_means()."
        )
    footer.append(cells.left_out(len(outcomes) - len(rows), "outcome", "rsquared"))
    header = ["Outcome", "observed", "missing cells", "R-squared"]
    header += ["family", "link", "dispersion"] if has_families else ["residual SD"]
    return Section("", header, rows, "lrrr" + ("llr" if has_families else "r"), cells.sentences(*footer))


def _terms(report: Report, catalog: Catalog, outcomes: list[int], style: cells.Style) -> Section:
    n_outcomes, rows = len(catalog.description.outcomes), []
    is_part, has_leads = len(outcomes) < n_outcomes, len(outcomes) > 1 and report.reasons is not None
    for label in report.strongest(MAX_TERMS):
        term = report.terms[label]
        dof = "" if np.isnan(term.df_num) else f"{term.df_num:.1f}, {cells.dof(term.df_denom)}"
        statistic, *pvalues = (
            term.by_outcome[outcomes[0], :3] if is_part else (term.statistic, term.pvalue, term.pvalue_varying)
        )
        tests = [style.number(statistic)] if is_part else [str(term.n_params), style.number(statistic), dof]
        lead = [] if not has_leads else [""] if term.lead is None else [f"({term.lead + 1})"]
        chance = [_probability(report.probabilities.get(label, np.nan))] * bool(report.probabilities)
        rows.append([label, term.shape, *chance, *tests, *map(cells.pvalue, pvalues), *lead])
    kind = "a Wald test" if report.cov_type == "model" else "model-standardised squares over their robust variance"
    on = " on any outcome" if len(outcomes) > 1 else ""
    footer = cells.sentences(
        f"F tests for no effect{on} at any time: {kind}, with Satterthwaite's df.",
        "prob is that of an effect; P allows for selection." if report.probabilities and not is_part else "",
        "The lead is the outcome with the clearest effect." if has_leads else "",
        "" if report.fdr is None else f"Terms were chosen for a false discovery rate of {report.fdr:g}.",
        cells.left_out(len(report.terms) - len(rows), "weaker term", "terms"),
        *_dropped(report, catalog),
    )
    header = [
        "term",
        "shape",
        *["prob"] * bool(report.probabilities),
        *(["F"] if is_part else ["params", "F", "df"]),
        "P(no effect)",
        "P(constant)",
    ]
    header += ["lead"] if has_leads else []
    return Section("Terms in the model", header, rows, "ll" + "r" * (len(header) - 2), footer)


def _probability(value: float) -> str:
    return "" if np.isnan(value) else ">.99" if value > 0.99 else f"{value:.2f}"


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


def _places(points: list[Changepoint], catalog: Catalog) -> list[tuple[str, str]]:
    """Each break's time and interval, with the digits that it takes to tell a time from its interval's ends."""
    times = [(point.at.time, point.lower, point.upper) for point in points]
    scales = [catalog.axis_of(point.label).scale for point in points]
    for digits in range(4, 18):
        texts = [[scale.format(time, digits) for time in each] for scale, each in zip(scales, times, strict=True)]
        if all(np.isnan(each[1]) or len(set(text)) == len(set(each)) for text, each in zip(texts, times, strict=True)):
            break
    return [
        (time, "" if not lower else "given" if point.lower == point.upper else f"{lower} to {upper}")
        for point, (time, lower, upper) in zip(points, texts, strict=True)
    ]


def _changepoints(report: Report, catalog: Catalog, asked: list[int], style: cells.Style) -> Section:
    breaks: dict[tuple[str, Break], dict[int, Changepoint]] = defaultdict(dict)
    for point in (point for point in report.changepoints if point.outcome in asked):
        breaks[point.column, point.at][point.outcome] = point
    largest = sorted(breaks, key=lambda key: -max(point.size for point in breaks[key].values()))[:_MAX_BREAKS]
    outcomes = catalog.description.outcomes
    shown = asked[: 5 if catalog.time.kind == "number" else 3]
    names = [outcomes[k] if max(map(len, outcomes)) <= 45 // len(shown) - 2 else f"({k + 1})" for k in shown]
    rows, places = [], _places([next(iter(breaks[key].values())) for key in largest], catalog)
    for (column, at), place in zip(largest, places, strict=True):
        points = breaks[column, at]
        jumps = [
            style.number(points[k].jump, 1) + ("*" if points[k].pvalue < 0.05 else " ") if k in points else ""
            for k in shown
        ]
        rows.append([column + ("" if at.order == JUMP else " (bend)"), *place, *jumps])
    is_linear = all(catalog.description.families[k].is_linear for k in shown)
    footer = f"The size of each jump, by outcome{'' if is_linear else ', on the link scale'}."
    if any(at.order != JUMP for _, at in largest):
        footer += f" A bend's is the change of slope{'' if catalog.time.kind == 'number' else ' per day'}."
    if report.method == "default" and len(report.terms) > 1 and any(column == INTERCEPT for column, _ in largest):
        footer += "" if np.isnan(report.changepoints[0].change) else " The intercept's are at average covariates."
    if report.method == "default":
        footer += " * P < 0.05, adjusted for the search."
    left_out = {"smaller break": len(breaks) - len(rows), "outcome": len(asked) - len(shown)}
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
    if report.method == "default" and (
        report.probabilities or any(term.basis.means for term in report.estimates.curves.terms)
    ):
        is_any_kept = any(term.label in (report.probabilities or ()) for term in report.estimates.curves.terms)
        shrunk = "Selected effects are shrunk as far as selection would inflate them. " * is_any_kept
        caveat = f"{shrunk}Errors allow for the choice of shapes, but not of the changepoints."
    elif report.method == "default":
        caveat = (
            "Tests and bands are conditional on the terms and shapes that the data chose, unless a term is "
            "prespecified. bootstrap() includes that choice."
        )
    else:
        caveat = (
            "Estimates are shrunk, and tests and bands are conditional on the selected and fused structure. "
            f"A spline spreads one abrupt change over several changepoints; {default_fit()} does not."
        )
    notes = [*report.notes, *catalog.description.notes]
    if not all(family.is_linear for family in catalog.description.families):
        notes.append(
            "Under a link, effects are on the population's mean, and not on one subject's. Dropout must be unrelated "
            "to those outcomes."
        )
    notes += [caveat] if report.method != "default" or report.searched or _has_candidates(report) else []
    if not report.converged:
        warning = "The fit did not converge, so its numbers may be off. Simplify the model, or centre its covariates."
        return [warning, *notes]
    return notes
