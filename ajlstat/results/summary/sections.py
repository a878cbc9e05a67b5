"""The summary: findings, then estimates, then how the model was fitted. Each table is capped in length."""

import numpy as np

from ajlstat.arrays import positions_by_value
from ajlstat.inference.information_criteria import hbic
from ajlstat.inference.report import Report
from ajlstat.language import default_fit, spelt
from ajlstat.results.catalog import Catalog
from ajlstat.results.fitted import Fitted
from ajlstat.results.summary import cells
from ajlstat.results.summary.cycles import cycle_section
from ajlstat.results.summary.effects import MAX_TERMS, Effects
from ajlstat.results.summary.events import event_section
from ajlstat.results.summary.findings import changepoint_section, term_section
from ajlstat.results.summary.render import AJLSummary, Section, shorten
from ajlstat.results.summary.working_covariance import by_outcome

_MAX_OUTCOMES = 8
_PLAIN = cells.Style()
_LEAST_SHOWN = 0.0005  # of an R-squared
_COVARIANCE_FIGURES = ("subject", "serial", "noise", "range", "slope SD / SD", "SD at ends / SD")


def summarize(fitted: Fitted, outcome: int | None = None, style: cells.Style = _PLAIN) -> AJLSummary:
    """Of all outcomes, or of one."""
    report, catalog = fitted.report, fitted.catalog
    outcomes = list(range(len(catalog.description.outcomes))) if outcome is None else [outcome]
    sections = [
        _overview(fitted, outcomes),
        # A model in which the data chose nothing and left nothing out opens with its coefficients.
        *([term_section(fitted, outcomes, style)] if _has_findings(report, catalog) else []),
        changepoint_section(report, catalog, outcomes, style),
        event_section(fitted, outcomes, style),
        cycle_section(fitted, outcomes, style),
        *Effects(fitted, outcomes, style).sections(),
        _tests(report, catalog, outcomes, style),
        _outcomes(fitted, outcomes, style),
        _estimation(fitted, outcomes),
        _covariances(report, catalog, outcomes, style),
    ]
    formula = shorten(catalog.description.formula, 2 * style.width - 20)
    sections = [section for section in sections if section.rows]
    notes = [fitted.private_notes.get(note, note) for note in _notes(report, catalog)]
    return AJLSummary("AJL Regression Results", formula, sections, notes, style.width)


def _has_candidates(report: Report) -> bool:
    return bool(report.tuning["weights"])


def _has_findings(report: Report, catalog: Catalog) -> bool:
    return bool(report.searched) or _has_candidates(report) or len(report.terms) < len(catalog.description.labels)


def _method(report: Report) -> str:
    if report.method != "default":
        return "AJL, penalised"
    return (
        "AJL, terms and shapes chosen"
        if _has_candidates(report)
        else "AJL, shapes chosen"
        if report.searched
        else "Prespecified"
    )


def _criteria(fitted: Fitted, outcomes: list[int]) -> list[tuple[str, str]]:
    report, data = fitted.report, fitted.catalog.description
    if len(outcomes) < len(data.outcomes):
        return [("", ""), ("", "")]
    if np.isnan(report.llf):
        return [("Log-likelihood:", "none"), ("QIC:", "" if np.isnan(fitted.qic) else f"{fitted.qic:.1f}")]
    criterion = hbic(report.llf, report.df_model, data.n_rows, report.n_candidates)
    return [("Log-likelihood:", f"{report.llf:.1f}"), ("HBIC:", f"{criterion:.1f}")]


def _pairs(title: str, left: list[tuple[str, str]], right: list[tuple[str, str]], footer: str = "") -> Section:
    return Section(title, [], [[*a, *b] for a, b in zip(left, right, strict=True)], "lllr", footer)


def _overview(fitted: Fitted, outcomes: list[int]) -> Section:
    report, catalog, data = fitted.report, fitted.catalog, fitted.catalog.description
    first, last = (catalog.time.format(end, 4) for end in catalog.axis.ends)
    n_kept = f"{len(report.terms) - 1:,} of {len(data.labels) - 1:,}"
    left = [
        ("Outcomes:", str(len(outcomes))) if len(outcomes) > 1 else ("Outcome:", data.outcomes[outcomes[0]]),
        ("Time:", f"{catalog.time.name}, {first} to {last}"),
        ("Terms kept:" if _has_candidates(report) else "Terms:", n_kept + "; NOT CONVERGED" * (not report.converged)),
    ]
    right = [
        ("Rows used:", f"{data.n_rows:,}"),
        ("Rows dropped:", f"{data.n_dropped_rows:,}"),
        ("Subjects:", f"{data.n_subjects:,}"),
    ]
    footer = cells.sentences(
        "Subjects have fixed effects. The intercept is the average subject's, and baseline curves start at 0."
        * data.fixed_effects,
        f"Rows have the probability weights {shorten(data.probability_weights, 30)}."
        if data.probability_weights
        else "",
    )
    return _pairs("", left, right, footer)


def _estimation(fitted: Fitted, outcomes: list[int]) -> Section:
    report, data = fitted.report, fitted.catalog.description
    structures = {report.covariances[k].name for k in outcomes}
    unit = "subject" if data.clusters is None else f"{shorten(data.clusters, 16)} ({data.n_clusters:,} clusters)"
    left = [
        ("Method:", _method(report)),
        ("Loss:", report.loss if all(family.is_linear for family in data.families) else "quasi-likelihood"),
        ("Working covariance:", structures.pop() if len(structures) == 1 else "by outcome"),
        ("Standard errors:", "model-based" if report.cov_type == "model" else f"{report.cov_type}, by {unit}"),
    ]
    right = [("Converged:", "yes" if report.converged else "NO"), *_criteria(fitted, outcomes), ("", "")]
    lambdas = (f"{name} = {value:.4g}" for name, value in report.tuning.items() if name.startswith("lambda"))
    return _pairs("Estimation", left, right, "" if report.method == "default" else ", ".join(lambdas))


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
            "R-squared can be negative where the fit follows changes within subjects, and not their differences."
        )
    footer.append(cells.left_out(len(outcomes) - len(rows), "outcome", "rsquared"))
    header = ["Outcome", "observed", "missing cells", "R-squared"]
    header += ["family", "link", "dispersion"] if has_families else ["residual SD"]
    return Section("", header, rows, "lrrr" + ("llr" if has_families else "r"), cells.sentences(*footer))


def _tests(report: Report, catalog: Catalog, outcomes: list[int], style: cells.Style) -> Section:
    is_part, rows = len(outcomes) < len(catalog.description.outcomes), []
    for label in report.strongest(MAX_TERMS):
        term = report.terms[label]
        statistic, *pvalues, numerator, denominator = (
            term.by_outcome[outcomes[0]]
            if is_part
            else (term.statistic, term.pvalue, term.pvalue_varying, term.df_num, term.df_denom)
        )
        dof = "" if np.isnan(numerator) else f"{numerator:.1f}, {cells.dof(denominator)}"
        size = [str(term.n_params)] * (not is_part)
        rows.append([label, *size, style.number(statistic), dof, *map(cells.pvalue, pvalues)])
    is_adjusted = not is_part and any(label in report.probabilities for label in report.terms)
    footer = cells.sentences(
        f"F tests of no effect{' on any outcome' * (len(outcomes) > 1)} at any time, with Satterthwaite's df.",
        "A candidate's P(no effect) allows for the number of candidates." * is_adjusted,
        cells.left_out(len(report.terms) - len(rows), "weaker term", "terms"),
    )
    header = ["term", *["params"] * (not is_part), "F", "df", "P(no effect)", "P(constant)"]
    return Section("Tests of the terms", header, rows, "l" + "r" * (len(header) - 1), footer)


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
