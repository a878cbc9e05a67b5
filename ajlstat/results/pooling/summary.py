"""The summary of pooled fits."""

import numpy as np

from ajlstat.errors import counted
from ajlstat.results.axis import Axis
from ajlstat.results.pooling.estimates import Imputations
from ajlstat.results.summary import cells
from ajlstat.results.summary.render import AJLSummary, Section, shorten

_MAX_TERMS, _MAX_ROWS, _N_TIMES = 20, 60, 5
_NOTE = (
    "Estimates are pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom. A fit that dropped a term "
    "counts with 0. Under a link, they are on its scale."
)


def summarize(imputations: Imputations, style: cells.Style) -> AJLSummary:
    fits, data = imputations.fits, imputations.catalog.description
    overview = [
        ["Imputations:", f"{len(fits):,}", "Rows used:", f"{data.n_rows:,}"],
        [
            "Converged:",
            f"{sum(fit.report.converged for fit in fits)} of {len(fits)}",
            "Subjects:",
            f"{data.n_subjects:,}",
        ],
    ]
    sections = [
        Section("", [], overview, "lllr"),
        _terms(imputations),
        _coefficients(imputations, style),
        *(_curves(imputations, axis, style) for axis in imputations.catalog.axes.values()),
    ]
    formula = shorten(data.formula, 2 * style.width - 20)
    return AJLSummary("Pooled AJL Results", formula, [each for each in sections if each.rows], [_NOTE], style.width)


def _terms(imputations: Imputations) -> Section:
    terms = imputations.terms().dropna()
    shown = terms[terms["kept"] > 0].sort_values("probability", ascending=False, kind="stable")
    rows = [[str(label), f"{row['probability']:.2f}", f"{row['kept']:.0%}"] for label, row in shown.iterrows()]
    footer = f"No fit kept {counted(len(terms) - len(shown), 'other candidate')}." if len(terms) > len(shown) else ""
    footer = cells.sentences(cells.left_out(len(rows) - _MAX_TERMS, "term", "terms"), footer)
    return Section("Candidates", ["term", "mean prob", "kept by"], rows[:_MAX_TERMS], "lrr", footer)


def _coefficients(imputations: Imputations, style: cells.Style) -> Section:
    (names, pooled), outcomes, rows = imputations.coefficients, imputations.catalog.description.outcomes, []
    margin = pooled.margin(0.05)
    for j, k in np.ndindex(pooled.value.shape):
        value, se = pooled.value[j, k], pooled.se[j, k]
        limits = (style.within(value + sign * margin[j, k], se) for sign in (-1, 1))
        figures = [
            style.within(value, se),
            style.number(se),
            cells.dof(pooled.dof[j, k]),
            cells.pvalue(pooled.pvalue[j, k]),
        ]
        rows.append([names[j] if k == 0 else "", outcomes[k], *figures, *limits])
    header = ["column", "outcome", "coef", "std err", "df", "P>|t|", "[0.025", "0.975]"]
    footer = cells.left_out(len(rows) - _MAX_ROWS, "row", "params")
    return Section("Coefficients, and the means of searched curves", header, rows[:_MAX_ROWS], "llrrrrrr", footer)


def _curves(imputations: Imputations, axis: Axis, style: cells.Style) -> Section:
    """Those that any fit found to change, of the terms on one clock."""
    catalog, rows = imputations.catalog, []
    times, outcomes = axis.round_times(_N_TIMES), catalog.description.outcomes
    for label in (label for label in imputations.kept if catalog.axis_of(label) is axis):
        if any(fit.report.terms[label].shape != "constant" for fit in imputations.fits if label in fit.report.terms):
            for column, name in enumerate(imputations.names(label)):
                value, se, _ = imputations.curve(label, column, times)
                for k, outcome in enumerate(outcomes):
                    rows.append([name if k == 0 else "", outcome, *map(cells.beside, value[:, k], se[:, k])])
    header = ["column", "outcome", *axis.distinct_texts(times)]
    footer = cells.left_out(len(rows) - _MAX_ROWS, "row", "conf_band()")
    title = f"Effects that change, by {shorten(axis.scale.name, style.width // 2)} (standard errors in brackets)"
    return Section(title, header, rows[:_MAX_ROWS], "ll" + "r" * len(times), footer)
