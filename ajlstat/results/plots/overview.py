"""What the overview of many outcomes shows: one cell for each column of the model and each outcome."""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.results.designs import average_subject
from ajlstat.results.fitted import Fitted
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
    first, last = average_subject(estimates.curves, np.nan_to_num(report.column_means), np.array(catalog.axis.ends))
    change = estimates.combine(np.arange(estimates.size), (last - first)[None])
    names, tvalues, is_clear = [_CHANGE], [change.tvalue[0]], [np.zeros(len(q[intercept]), dtype=bool)]
    for term in map(catalog.curves.by_label.__getitem__, labels):
        basis = term.basis
        mean = np.eye(1, basis.size) if basis.means else basis(np.linspace(basis.lower, basis.upper, _N_TIMES))
        for column, name in enumerate(term.names[:_MAX_OF_A_TERM]):
            names.append(name)
            tvalues.append(estimates.combine(term.column_rows(column), mean.mean(axis=0)[None]).tvalue[0])
            is_clear.append(q[term.label] < SIGNIFICANT)
    strength = np.nan_to_num(np.abs(tvalues[1:] or tvalues)).max(axis=0) + 1e6 * np.any(is_clear, axis=0)
    shown = np.sort(np.argsort(-strength, kind="stable")[:_MAX_OUTCOMES])
    is_partial = len(shown) < len(strength) or len(names) < sum(len(term.names) for term in catalog.curves.terms)
    caption = "Colours are t values: of the average subject's change from the first time to the last"
    if labels:
        caption += f", and of each effect's average over time. Dots mark q < {SIGNIFICANT} for an effect at some time"
    caption += f". {'Only the strongest are shown. ' * is_partial}Name some outcomes to see their curves."
    outcomes = [catalog.description.outcomes[k] for k in shown]
    return Overview(outcomes, names, np.array(tvalues).T[shown], np.array(is_clear).T[shown], caption)
