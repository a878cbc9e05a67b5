"""Forecasts for subjects from their earlier visits: the best linear unbiased predictor under the working covariance.

With r the residuals of a subject's history, V their covariance, and C that of the new visits with them, the forecast
is the mean plus A r, where A = C V⁻¹. The Kalman smoother applies A without forming it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array, run_starts, runs_by_length
from ajlstat.covariance.protocol import Covariance
from ajlstat.covariance.smoother import smoothed
from ajlstat.encoding.prepare import Description
from ajlstat.encoding.recipe import NewData
from ajlstat.errors import DataError, FormulaError, counted, listing, warn
from ajlstat.language import default_fit, keyword
from ajlstat.results.designs import linear_predictors
from ajlstat.results.fitted import Fitted
from ajlstat.tables.subjects import note_shared_labels
from ajlstat.tables.table import Table, Tables, matched_subjects

_BATCH_CELLS = 4_000_000


@dataclass(frozen=True)
class History:
    """Earlier ``rows`` with their ``residuals``, and a number for the subject of each of those and of each new row."""

    rows: NewData
    residuals: Array
    subject: Array
    new_subject: Array


def read_history(fitted: Fitted, history: Any, new: Tables, baseline: Any, extrapolate: bool) -> History:
    description, recipe = fitted.catalog.description, fitted.recipe
    if others := [family for family in description.families if not family.is_linear]:
        raise FormulaError(
            f"history needs the identity link, and {keyword('family', others[0].name)} has the {others[0].link} link. "
            "Add the earlier outcome as a covariate instead."
        )
    tables = fitted.tables(history, baseline, "history")
    outcomes = recipe.encode_outcomes(tables, description.outcomes)
    rows = fitted.encode_tables(tables, extrapolate, used=~np.isnan(outcomes).all(axis=1))
    keys = _keys(description, recipe.groups, [tables.visits, new.visits])
    subject, new_subject = matched_subjects(tables.visits, new.visits, keys)
    if not np.isin(new_subject[new_subject >= 0], subject).any():
        raise DataError(f"No subject of {listing(keys)} in data is in history. Give them the same labels.")
    residuals = outcomes - linear_predictors(fitted.report.estimates.curves, rows)
    residuals[subject < 0] = np.nan
    if n_lost := int((np.isnan(residuals) & ~np.isnan(outcomes)).any(axis=1).sum()):
        warn(f"history lacks a time, a subject or a covariate in {counted(n_lost, 'row')}, which went unused.")
    _check_repeats(tables, subject, rows.time, residuals)
    if all(covariance.is_independent for covariance in fitted.report.covariances) and not description.fixed_effects:
        warn(
            "The fit takes a subject's visits as independent, so history changes no forecast. See cov_struct in "
            f"{default_fit()}."
        )
    return History(rows, residuals, subject, new_subject)


def _keys(description: Description, groups: tuple[str, ...], tables: list[Table]) -> tuple[str, ...]:
    """The columns that name a subject. Its cluster may be left out only where no label stands in two clusters."""
    if (clusters := description.clusters) is None:
        return groups
    keys, lacking = tuple(dict.fromkeys([clusters, *groups])), [table.what for table in tables if clusters not in table]
    if not lacking:
        return keys
    counts = (
        [matched_subjects(table, table, names)[0].max() for names in (keys, groups)]
        for table in tables
        if clusters in table
    )
    if description.has_repeated_labels or any(nested > plain for nested, plain in counts):
        raise DataError(
            f"{' and '.join(lacking)} must have the column {clusters!r}, since labels of {listing(groups)} repeat "
            "between its clusters. Without it, one subject's history could be taken for another's."
        )
    return groups


def _check_repeats(tables: Tables, subject: Array, time: Array, residuals: Array) -> None:
    """Warn of rows that are copies of others, and otherwise of labels that two subjects seem to share."""
    used = np.flatnonzero(~np.isnan(residuals).all(axis=1) & ~np.isnan(time))
    used = used[np.lexsort((time[used], subject[used]))]
    notes: list[str] = []
    if n_copies := int(pd.DataFrame(np.column_stack([subject, time, residuals])[used]).duplicated().sum()):
        notes.append(
            f"The subject, time and outcomes of another row are repeated in {counted(n_copies, 'row')}. Each counts as "
            "a further measurement, so remove any copies. If the rows are replicates, nothing is wrong."
        )
    elif len(used):
        starts = np.append(np.flatnonzero(np.diff(subject[used], prepend=-1)), len(used))
        note_shared_labels(tables, used, time[used], starts, notes)
    for note in notes:
        warn(f"In history: {note}")


def carried_forward(
    history: History, new: NewData, outcome: int, covariance: Covariance, fixed_effects: bool, columns: Array
) -> tuple[Array, Array, Array]:
    """The new rows whose subjects have a history of an outcome, with A times the history's ``columns`` at them.

    Last comes the variance, apart from noise, that the history leaves at each.
    """
    seen = np.flatnonzero(~np.isnan(history.residuals[:, outcome]))
    wanted = np.flatnonzero(~np.isnan(new.time) & np.isin(history.new_subject, history.subject[seen]))
    seen = seen[np.isin(history.subject[seen], history.new_subject[wanted])]
    shifts, left = np.empty((len(wanted), columns.shape[1])), np.empty(len(wanted))
    if not len(wanted):
        return wanted, shifts, left
    weights = [np.broadcast_to(rows.weights, len(rows.time)) for rows in (history.rows, new)]
    subject, time, weight = (
        np.append(earlier[seen], later[wanted])
        for earlier, later in ((history.subject, history.new_subject), (history.rows.time, new.time), weights)
    )
    order = np.lexsort((time, subject))
    for _, rows, shape in runs_by_length(np.diff(run_starts(subject[order]))):
        alike = order[rows].reshape(shape)
        for batch in np.array_split(alike, min(1 + alike.size * (columns.shape[1] + 20) // _BATCH_CELLS, len(alike))):
            is_seen, model = batch < len(seen), covariance.state_space(time[batch], weight[batch])
            values = columns[seen[np.minimum(batch, len(seen) - 1)]]
            found = smoothed(model, values, is_seen, has_free_level=fixed_effects)
            shifts[batch[~is_seen] - len(seen)], left[batch[~is_seen] - len(seen)] = (part[~is_seen] for part in found)
    return wanted, shifts, left
