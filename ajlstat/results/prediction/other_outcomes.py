"""What a subject's other outcomes add to the forecast of one, through their levels and slopes.

In the terms of `subject_lines`, let c be the covariance of a new error with all the subject's scores z, and a the part
of c for the outcome's own. Its own history already gives a'z, so the forecast gains c'S⁻¹z − a'z, and its variance
falls by c'S⁻¹c − a'a.
"""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_starts
from ajlstat.covariance.between_outcomes import BetweenOutcomes
from ajlstat.covariance.protocol import Visits
from ajlstat.covariance.subject_lines import SubjectLines, line_loadings
from ajlstat.encoding.recipe import NewData
from ajlstat.inference.report import Report
from ajlstat.results.prediction.forecast import History, carried_forward

_BATCH_CELLS = 2_000_000
_LEAST_REMAINDER = 1e-9  # of a score's variance


class Borrowed(NamedTuple):
    """New rows × outcomes: the forecasts' ``shifts``, and the ``fall`` in their errors' variance, which is 1 in all.

    They are 0 unless the row ``is_informed`` by some history.
    """

    shifts: Array
    fall: Array
    is_informed: Array


def borrowed(report: Report, history: History, new: NewData) -> Borrowed:
    shape, between = (len(new.time), len(report.covariances)), report.between_outcomes
    found = Borrowed(np.zeros(shape), np.zeros(shape), np.zeros(shape, dtype=bool))
    if between is None:
        return found
    outcomes = list(between.outcomes)
    has_value = ~np.isnan(history.residuals[:, outcomes]).all(axis=1) & ~np.isnan(history.rows.time)
    subjects = np.intersect1d(history.subject[has_value], history.new_subject[~np.isnan(new.time)])
    if not len(subjects):
        return found
    weights = [np.broadcast_to(rows.weights, len(rows.time)) for rows in (history.rows, new)]
    own = [_with_own_history(report, history, new, k, weights[0]) for k in outcomes]
    for batch in np.array_split(subjects, 1 + len(subjects) * between.lines.size // _BATCH_CELLS):
        seen = np.flatnonzero(has_value & np.isin(history.subject, batch))
        seen = seen[np.lexsort((history.rows.time[seen], history.subject[seen]))]
        errors, starts = (
            history.residuals[seen][:, outcomes] / report.error_sd[outcomes],
            run_starts(history.subject[seen]),
        )
        visits = [Visits(history.rows.time[seen], starts, weights[0][seen] * ~np.isnan(column)) for column in errors.T]
        lines = SubjectLines([report.covariances[k] for k in outcomes], visits)
        rows = np.flatnonzero(np.isin(history.new_subject, batch) & ~np.isnan(new.time))
        subject, scores = np.searchsorted(batch, history.new_subject[rows]), _Scores(between, lines, errors)
        for position, k in enumerate(outcomes):
            loadings = line_loadings(report.covariances[k], new.time[rows], weights[1][rows])
            shifts, found.fall[rows, k] = scores.gains(position, subject, loadings, own[position][rows])
            found.shifts[rows, k], found.is_informed[rows, k] = shifts * report.error_sd[k], True
    return found


def _with_own_history(report: Report, history: History, new: NewData, outcome: int, weights: Array) -> Array:
    """New rows × 2: the covariance of each error with Φ'V⁻¹ times its subject's earlier ones."""
    covariance, found = report.covariances[outcome], np.zeros((len(new.time), 2))
    loadings = line_loadings(covariance, np.nan_to_num(history.rows.time), weights)
    rows, values, _ = carried_forward(history, new, outcome, covariance, False, loadings)
    found[rows] = values
    return found


class _Scores:
    def __init__(self, between: BetweenOutcomes, lines: SubjectLines, errors: Array) -> None:
        overlap = lines.overlap(np.arange(len(lines.sizes)))
        self.between, self.lines, self.values = between, lines, lines.scores(lines.whitened(errors))
        self.precisions = np.linalg.inv(between.of_scores(lines.loadings, overlap))
        self.of_remainders = between.of_remainders(overlap)

    def gains(self, position: int, subject: Array, loadings: Array, with_own: Array) -> tuple[Array, Array]:
        """The shift and the fall at new rows with these Φ. Their remainder is regressed on that of the own scores."""
        outcome, pair = self.lines.outcomes[position], slice(2 * position, 2 * position + 2)
        to_scores, shares = outcome.loadings[subject], outcome.shares[subject]
        own = np.einsum("nab,nb->na", to_scores, with_own) / np.where(shares > 0, shares, 1.0)
        remainder = (own - np.einsum("nab,nb->na", to_scores, loadings)) / np.maximum(1 - shares, _LEAST_REMAINDER)
        of_lines = np.einsum("akb,skcb->sakc", self.between.lines[pair].reshape(2, -1, 2), self.lines.loadings)
        with_scores = np.concatenate([of_lines.reshape(len(of_lines), 2, -1), self.of_remainders[:, pair]], axis=1)
        regression, parts = with_scores @ self.precisions, np.hstack([loadings, remainder])
        means, explained = (regression @ self.values[:, :, None])[:, :, 0], regression @ with_scores.swapaxes(1, 2)
        return (
            (parts * means[subject]).sum(axis=1) - (own * self.values[subject, pair]).sum(axis=1),
            np.einsum("na,nab,nb->n", parts, explained[subject], parts) - (own**2).sum(axis=1),
        )
