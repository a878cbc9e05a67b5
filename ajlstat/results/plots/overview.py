"""What the overview of many outcomes shows: one cell for each column of the model and each outcome."""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction.average_subject import average_subject, has_an_average_subject
from ajlstat.results.summary.term_tables import SIGNIFICANT, qvalues

_MAX_COLUMNS, _MAX_OF_A_TERM, _MAX_OUTCOMES, _N_TIMES = 24, 6, 60, 101
_CHANGE = "change over time"


class Overview(NamedTuple):
    """``tvalues`` and ``is_clear`` are outcomes × columns."""

    outcomes: list[str]
    columns: list[str]
    tvalues: Array
    is_clear: Array
    caption: str


def overview(fitted: Fitted) -> Overview:
    """The first column is the average subject's change, and the others are effects averaged over time."""
    report, catalog, estimates = fitted.report, fitted.catalog, fitted.report.estimates
    q, (intercept, *labels) = qvalues(report, catalog), report.strongest(_MAX_COLUMNS)
    change = np.full(len(q[intercept]), np.nan)
    if has_an_average_subject(fitted):
        first, last = average_subject(fitted, estimates.curves, np.array(catalog.axis.ends))
        change = estimates.combine(np.arange(estimates.size), (last - first)[None]).tvalue[0]
    names, tvalues, is_clear = [_CHANGE], [change], [np.zeros(len(change), dtype=bool)]
    for term in map(catalog.curves.by_label.__getitem__, labels):
        basis = term.basis
        mean = np.eye(1, basis.size) if basis.means else basis(np.linspace(basis.lower, basis.upper, _N_TIMES))
        rows = map(term.column_rows, range(min(len(term.names), _MAX_OF_A_TERM)))
        found = [estimates.combine(each, mean.mean(axis=0)[None]).tvalue[0] for each in rows]
        strongest = np.nan_to_num(np.abs(found)).argmax(axis=0)
        names += term.names[: len(found)]
        tvalues += found
        is_clear += [(q[term.label] < SIGNIFICANT) & (strongest == column) for column in range(len(found))]
    strength = np.nan_to_num(np.abs(tvalues[1:] or tvalues)).max(axis=0) + 1e6 * np.any(is_clear, axis=0)
    shown = np.sort(np.argsort(-strength, kind="stable")[:_MAX_OUTCOMES])
    is_partial = len(shown) < len(strength) or len(names) < sum(len(term.names) for term in catalog.curves.terms)
    caption = "Colours are t values: of the average subject's change from the first time to the last"
    if labels:
        caption += f", and of each effect's average over time. Dots mark q < {SIGNIFICANT} for an effect at some time"
        caption += ", on a factor's strongest level" * (len(names) > 1 + len(labels))
    caption += f". {'Only the strongest are shown. ' * is_partial}Name some outcomes to see their curves."
    outcomes = [catalog.description.outcomes[k] for k in shown]
    return Overview(outcomes, names, np.array(tvalues).T[shown], np.array(is_clear).T[shown], caption)
