"""Forecasts for subjects from their earlier visits: the best linear unbiased predictor under the working covariance.

With r the residuals of a subject's history, V their covariance, and C that of the new visits with them, the forecast
is the mean plus A r, where A = C V⁻¹.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Covariance
from ajlstat.encoding.recipe import NewData
from ajlstat.errors import DataError, FormulaError, counted, listing, warn
from ajlstat.results.designs import linear_predictors
from ajlstat.results.fitted import Fitted
from ajlstat.tables.subjects import note_shared_labels
from ajlstat.tables.table import Tables, matched_subjects

# A fixed effect is a level of this many times the errors' variance. The ridge lets two rows share a time.
_FREE_LEVEL, _RIDGE = 1e7, 1e-10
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
            f"history needs the identity link, and family={others[0].name!r} has the {others[0].link} link. Add the "
            "earlier outcome as a covariate instead."
        )
    tables = fitted.tables(history, baseline, "history")
    rows, outcomes = fitted.encode_tables(tables, extrapolate), recipe.encode_outcomes(tables, description.outcomes)
    has_clusters = description.clusters in tables.visits and description.clusters in new.visits
    keys = tuple(dict.fromkeys([*([str(description.clusters)] if has_clusters else []), *recipe.groups]))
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
            "The fit takes a subject's visits as independent, so history changes no forecast. See cov_struct in fit()."
        )
    return History(rows, residuals, subject, new_subject)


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


@dataclass(frozen=True)
class Batch:
    """Subjects with equally many rows: those of the history (subjects × h) and the ``new`` ones (subjects × m).

    ``gains`` are their A. ``left`` is the variance of the new visits, apart from noise, that the history leaves.
    """

    earlier: Array
    new: Array
    gains: Array
    left: Array


def batches(
    history: History, new: NewData, outcome: int, covariance: Covariance, fixed_effects: bool
) -> Iterator[Batch]:
    seen = np.flatnonzero(~np.isnan(history.residuals[:, outcome]))
    wanted = np.flatnonzero(~np.isnan(new.time))
    earlier_of = pd.Series(seen).groupby(history.subject[seen]).indices
    by_size: dict[tuple[int, int], list[tuple[Array, Array]]] = {}
    for subject, own in pd.Series(wanted).groupby(history.new_subject[wanted]).indices.items():
        if subject in earlier_of:
            by_size.setdefault((len(earlier_of[subject]), len(own)), []).append(
                (seen[earlier_of[subject]], wanted[own])
            )
    weights = [np.broadcast_to(rows.weights, len(rows.time)) for rows in (history.rows, new)]
    for (h, m), members in by_size.items():
        for start in range(0, len(members), count := max(_BATCH_CELLS // (h + m) ** 2, 1)):
            earlier, later = map(np.array, zip(*members[start : start + count], strict=True))
            times = np.hstack([history.rows.time[earlier], new.time[later]])
            shared, noise = covariance.among(times, np.hstack([weights[0][earlier], weights[1][later]]))
            shared = shared + _FREE_LEVEL * fixed_effects
            own = shared[:, :h, :h] + (noise[:, :h, None] + _RIDGE) * np.eye(h)
            gains = np.linalg.solve(own, shared[:, :h, h:]).swapaxes(1, 2)
            left = shared[:, h:, h:].diagonal(0, 1, 2) - (gains * shared[:, h:, :h]).sum(axis=2)
            yield Batch(earlier, later, gains, np.maximum(left, 0))
