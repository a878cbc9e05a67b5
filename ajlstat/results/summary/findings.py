"""The summary's first tables: which terms act, how much and on which outcomes, and when things changed."""

from collections import defaultdict

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import JUMP, Break
from ajlstat.design.curves import TermCurves
from ajlstat.errors import counted
from ajlstat.formula.terms import INTERCEPT
from ajlstat.inference.estimates import dense_times
from ajlstat.inference.report import NO_EVIDENCE, NO_ROOM, NOT_ROBUST, SET_ASIDE, STANDS_IN, Changepoint, Report
from ajlstat.results.catalog import Catalog
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction.average_subject import average_subject, has_an_average_subject
from ajlstat.results.summary import cells
from ajlstat.results.summary.effects import MAX_TERMS
from ajlstat.results.summary.render import Section, shorten
from ajlstat.results.summary.term_tables import SIGNIFICANT, qvalues, reasons

_MAX_BREAKS, _MAX_DROPPED, _MAX_OUTCOMES = 10, 8, 8
_DROPPED_WITH_DOUBT = {
    NOT_ROBUST: "Dropped as not robust, though strong under the working model",
    STANDS_IN: "Dropped beside a close correlate in the model, which may carry its effect",
    NO_ROOM: "Dropped as the model had no more room, though promising",
}
_DROPPED_OTHERWISE = {NO_EVIDENCE: "Dropped for lack of evidence", SET_ASIDE: "Set aside"}
_TITLE = "Terms in the model, and their effects"
_FOR_LABELS = 30  # of a page's columns
_N_TIMES = 50


def term_section(fitted: Fitted, outcomes: list[int], style: cells.Style) -> Section:
    """Each term's effect on each outcome or, if those are too many, on the one that shows it most clearly."""
    report, catalog = fitted.report, fitted.catalog
    names, q, labels = catalog.description.outcomes, qvalues(report, catalog), report.strongest(MAX_TERMS)
    has_chances, each, clearest = any(label in report.probabilities for label in labels), [], []
    for label in labels:
        found, is_clear = report.terms[label], q[label] < SIGNIFICANT
        sizes = [size + " *"[int(star)] for size, star in zip(_sizes(fitted, label, style), is_clear, strict=True)]
        stub = [label, found.shape, *[cells.probability(report.probabilities.get(label, np.nan))] * has_chances]
        count = "" if np.isnan(q[label]).all() else f"{is_clear.sum()} of {len(names)}"
        each.append([*stub, *(sizes[k] for k in outcomes)])
        clearest.append([*stub, names[found.lead or 0], sizes[found.lead or 0], count])
    is_average = len(report.terms) > 1 and has_an_average_subject(fitted)
    has_stars = any((q[label] < SIGNIFICANT).any() for label in labels)
    footer = cells.sentences(
        "A curve shows its two extremes, the earlier first, and a factor the range over its levels.",
        f"The intercept is the average subject{', terms of time included' * bool(fitted.terms_of_time)}." * is_average,
        _scales(catalog, outcomes),
        f"* q < {SIGNIFICANT} for an effect at some time{', before shrinkage' * has_chances}." * has_stars,
        "prob is the probability of an effect, alone or in a product." * has_chances,
        "" if report.fdr is None else f"Terms were chosen for a false discovery rate of {report.fdr:g}.",
        cells.left_out(len(report.terms) - len(labels), "weaker term", "terms"),
        *_dropped(report, catalog),
    )
    stub, align = ["term", "shape", *["prob"] * has_chances], "ll" + "r" * has_chances
    header, key = cells.outcome_names(names, outcomes, (style.width - _FOR_LABELS) // len(outcomes) - 2)
    section = Section(_TITLE, stub + header, each, align + "r" * len(outcomes), cells.sentences(key, footer))
    if len(outcomes) == 1 or (len(outcomes) <= _MAX_OUTCOMES and section.fits(style.width)):
        return section
    return Section(_TITLE, [*stub, "clearest in", "effect", "outcomes with *"], clearest, align + "lrr", footer)


def _scales(catalog: Catalog, outcomes: list[int]) -> str:
    families = [catalog.description.families[k] for k in outcomes if not catalog.description.families[k].is_linear]
    kinds = dict.fromkeys(f"the {each.effect}" for each in families)
    return f"Under a link, an effect is {' or '.join(kinds)}." * bool(kinds)


def _course(fitted: Fitted, term: TermCurves) -> Array:
    """Values × K, of all its columns. They are NaN where the data leave them open."""
    report, basis, axis = fitted.report, term.basis, fitted.catalog.axis_of(term.label)
    estimates = report.estimates
    times = dense_times(basis, _N_TIMES) if axis.visit_times is None else axis.visit_times
    times = times if basis.event is None else times[times >= 0]
    if term.start == 0 and has_an_average_subject(fitted):
        return estimates.values(np.arange(estimates.size), average_subject(fitted, estimates.curves, times))
    is_level = report.terms[term.label].shape == "constant" and (basis.means or basis.size == 1)
    functions = np.eye(1, basis.size) if is_level else basis(times)
    return np.vstack([estimates.values(term.column_rows(column), functions) for column in range(len(term.names))])


def _sizes(fitted: Fitted, label: str, style: cells.Style) -> list[str]:
    """For each outcome, a term's one value or its extremes."""
    term, found = fitted.catalog.curves.by_label[label], []
    course = _course(fitted, term)
    for family, values in zip(fitted.catalog.description.families, course.T, strict=True):
        known = values[~np.isnan(values)]
        ends = known[np.sort([known.argmin(), known.argmax()])] if len(known) else np.full(2, np.nan)
        ends = np.sort(ends) if len(term.names) > 1 else ends
        ends = family.mean(ends) if term.start == 0 else np.exp(ends.clip(max=700)) if family.ratio else ends
        found.append(style.span(ends))
    return found


def _dropped(report: Report, catalog: Catalog) -> list[str]:
    """A sentence for each kind of reason."""
    named = defaultdict(list)
    for label, reason in reasons(report, catalog).items():
        twin = "" if reason.twin is None else f" (like {shorten(reason.twin, 20)})"
        named[reason.kind].append(shorten(label, 20) + twin)
    sentences, wording = [], _DROPPED_WITH_DOUBT | _DROPPED_OTHERWISE
    wording |= {} if report.fdr is None else {NO_EVIDENCE: "Dropped at this false discovery rate"}
    for kind in sorted(named, key=lambda kind: kind not in _DROPPED_WITH_DOUBT):
        more = len(named[kind]) - _MAX_DROPPED
        labels = ", ".join(named[kind][:_MAX_DROPPED]) + (f" and {more:,} more" if more > 0 else "")
        sentences.append(f"{wording.get(kind, 'Dropped')}: {labels}.")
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


def changepoint_section(report: Report, catalog: Catalog, asked: list[int], style: cells.Style) -> Section:
    breaks: dict[tuple[str, Break], dict[int, Changepoint]] = defaultdict(dict)
    for point in (point for point in report.changepoints if point.outcome in asked):
        breaks[point.column, point.at][point.outcome] = point
    largest = sorted(breaks, key=lambda key: -max(point.size for point in breaks[key].values()))[:_MAX_BREAKS]
    sizes = {k: max((each[k].size for each in breaks.values() if k in each), default=0) for k in asked}
    shown = sorted(sorted(asked, key=lambda k: -sizes[k])[: 5 if catalog.time.kind == "number" else 3])
    names, key = cells.outcome_names(catalog.description.outcomes, shown, 45 // len(shown) - 2)
    has_chances = not np.isnan([point.probability for point in report.changepoints]).all()
    rows, places = [], _places([next(iter(breaks[key].values())) for key in largest], catalog)
    for (column, at), place in zip(largest, places, strict=True):
        points = breaks[column, at]
        jumps = [
            style.number(points[k].jump, 1) + ("*" if points[k].pvalue < SIGNIFICANT else " ") if k in points else ""
            for k in shown
        ]
        chance = [cells.probability(next(iter(points.values())).probability)] * has_chances
        rows.append([column + ("" if at.order == JUMP else " (bend)"), *place, *chance, *jumps])
    is_linear = all(catalog.description.families[k].is_linear for k in shown)
    footer = cells.sentences(key, f"The size of each jump, by outcome{'' if is_linear else ', on the link scale'}.")
    if any(at.order != JUMP for _, at in largest):
        footer += f" A bend's is the change of slope{'' if catalog.time.kind == 'number' else ' per day'}."
    if report.method == "default" and len(report.terms) > 1 and any(column == INTERCEPT for column, _ in largest):
        footer += "" if np.isnan(report.changepoints[0].change) else " The intercept's are at average covariates."
    if report.method == "default":
        footer += f" * P < {SIGNIFICANT}, adjusted for the search."
    left_out = {"smaller break": len(breaks) - len(rows), "outcome": len(asked) - len(shown)}
    if hidden := [counted(count, noun) for noun, count in left_out.items() if count]:
        footer += f" Not shown: {' and '.join(hidden)}; see changepoints."
    return Section(
        "Changepoints, largest first",
        ["column", "time", "95% interval", *["prob"] * has_chances, *names],
        rows,
        "lrr" + "r" * (has_chances + len(names)),
        footer,
    )
