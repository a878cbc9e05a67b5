"""The summary's table of events: each one's average effect, and the test of its leads."""

import numpy as np

from ajlstat.inference.estimates import Combination
from ajlstat.results.fitted import Fitted
from ajlstat.results.summary import cells
from ajlstat.results.summary.render import Section

_MAX_ROWS = 16


def event_section(fitted: Fitted, outcomes: list[int], style: cells.Style) -> Section:
    report, description, rows = fitted.report, fitted.catalog.description, []
    terms = [term for term in report.estimates.curves.terms if term.basis.event]
    has_leads, has_ratios = (
        any(term.basis.leads for term in terms),
        any(description.families[k].ratio for k in outcomes),
    )
    for term in terms:
        test = report.terms[term.label]
        for column, name in enumerate(term.names):
            means = report.estimates.combine(term.column_rows(column), test.average[None])
            for k in outcomes:
                mean = Combination(*(part[0, k] for part in means))
                shown = mean.value + np.array([0, -1, 1]) * mean.margin(0.05)
                figures = [style.within(mean.value, mean.se), style.number(mean.se), cells.pvalue(mean.pvalue)]
                if description.families[k].ratio:
                    figures += [style.number(ratio) for ratio in np.exp(np.minimum(shown, 700))]
                else:
                    figures += [""] * has_ratios + [style.within(limit, mean.se) for limit in shown[1:]]
                leads = cells.pvalue(test.pvalue_leads) * (column == 0 and k == outcomes[0])
                labels = [name * (k == outcomes[0]), *[description.outcomes[k]] * (len(outcomes) > 1)]
                rows.append([*labels, *figures, *[leads] * has_leads])
    labels = ["column", *["outcome"] * (len(outcomes) > 1)]
    header = ["average", "std err", "P>|t|", *["ratio"] * has_ratios, "[0.025", "0.975]", *["P(leads)"] * has_leads]
    footer = cells.sentences(
        "The average is over the rows from the event on.",
        "A ratio is exp(average), and the limits beside it are its own." * has_ratios,
        "P(leads) tests all of a term's leads, on all outcomes, for an effect before the event." * has_leads,
        cells.left_out(len(rows) - _MAX_ROWS, "row", "contrast"),
    )
    return Section("Events", labels + header, rows[:_MAX_ROWS], "l" * len(labels) + "r" * len(header), footer)
