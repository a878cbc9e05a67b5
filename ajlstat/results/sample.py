"""What a result knows of the rows that it was fitted on. A loaded result has none of this."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.splines import Splines
from ajlstat.design.curves import Curves
from ajlstat.design.study import Study
from ajlstat.encoding.prepare import Prepared
from ajlstat.encoding.recipe import NewData
from ajlstat.errors import DataError
from ajlstat.estimators.fit import Estimator
from ajlstat.families import by_outcome
from ajlstat.results.designs import linear_predictors
from ajlstat.storage.document import Stored


@dataclass(frozen=True)
class Sample:
    """The encoded study, with the estimator that was run on it.

    ``fitted`` is on the link scale and without offsets, in the study's row order.
    """

    prepared: Prepared
    splines: Splines
    estimator: Estimator
    fitted: Array

    @staticmethod
    def again(prepared: Prepared, splines: Splines, estimator: Estimator, stored: Stored) -> Sample:
        """That of a saved fit, if these are the rows that it was fitted to."""
        study, curves = prepared.study, stored.report.estimates.curves
        described, saved = prepared.description, stored.description
        names = {term.label: term.names for term in study.terms}
        is_same = described.n_rows == saved.n_rows and saved.digests in (None, described.digests)
        if not is_same or any(names.get(term.label) != term.names for term in curves.terms):
            raise DataError("data must be the table that the model was fitted to, but its rows differ.")
        if not np.allclose(np.concatenate(study.means_of(curves.by_label)), stored.report.column_means, 1e-9, 1e-12):
            raise DataError("data must be the table that the model was fitted to, but its covariates differ.")
        return Sample(prepared, splines, estimator, fitted_values(study, curves))

    @property
    def means(self) -> Array:
        study = self.prepared.study
        return study.passes.map(by_outcome, study.families, "mean", study.passes.map(np.add, self.fitted, study.offset))

    @property
    def known_means(self) -> Array:
        """The `means`, but NaN where an offset is unknown."""
        offsets = self.prepared.offsets
        return self.means if offsets is None else np.where(np.isnan(offsets), np.nan, self.means)

    @property
    def residuals(self) -> Array:
        return self.prepared.study.passes.map(np.subtract, self.prepared.study.outcomes, self.means)

    def scaled_residuals(self, kind: str) -> Array:
        """The "pearson", "deviance" or "working" residuals of a GLM, at the weights as they were given."""
        study, (working, precisions) = self.prepared.study, self.linearized()
        if kind == "working":
            return working
        if kind == "pearson":
            return working * np.sqrt(precisions * study.mean_weight)
        outcomes = np.where(study.observed, study.outcomes, self.means)
        deviances = by_outcome(study.families, "deviance", outcomes, self.means) * study.weights[:, None]
        return np.sign(self.residuals) * np.sqrt(deviances * study.mean_weight)

    def linearized(self) -> tuple[Array, Array]:
        """The residuals on the link scale, and the cells' weights there. Together they give Pearson's residuals."""
        residuals, weights = self.prepared.study.passes.map(_linearized, self.prepared.study, self.fitted)
        return residuals, weights

    def in_input_order(self, values: Array) -> Array:
        """One row for each row of the user's table, NaN for those that were dropped."""
        spread = np.full((len(self.prepared.index), *values.shape[1:]), np.nan)
        spread[self.prepared.rows] = values
        return spread

    def as_new_data(self, labels: Collection[str]) -> NewData:
        """The study's own rows, in the order of the user's table."""
        encoded, spread = rows_of(self.prepared.study, labels), self.in_input_order
        columns = {label: spread(values) for label, values in encoded.columns.items()}
        offsets = 0.0 if self.prepared.offsets is None else spread(self.prepared.offsets)
        weights, since = np.asarray(encoded.weights), {each: spread(t) for each, t in encoded.event_times.items()}
        return NewData(self.prepared.index, spread(encoded.time), columns, offsets, spread(weights), since)


def _linearized(study: Study, fitted: Array) -> tuple[Array, Array]:
    means, slopes = (by_outcome(study.families, method, fitted + study.offset) for method in ("mean", "slope"))
    weights = slopes**2 / by_outcome(study.families, "variance", means)
    return (study.outcomes - means) / slopes, weights * study.weights[:, None] * study.observed


def rows_of(study: Study, labels: Collection[str]) -> NewData:
    """A study's rows, with these terms' columns in the user's units."""
    columns = {term.label: study.stated_values(term.columns) for term in study.terms[1:] if term.label in labels}
    return NewData(None, study.time, columns, study.offset, study.precision_weights, study.event_times)


def fitted_values(study: Study, curves: Curves) -> Array:
    """On the link scale, and without offsets."""
    return study.passes.map(lambda part: linear_predictors(curves, rows_of(part, curves.by_label)) - part.offset, study)
