"""What a result knows of the rows that it was fitted on. A loaded result has none of this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.splines import Splines
from ajlstat.encoding.prepare import Prepared
from ajlstat.encoding.recipe import NewData
from ajlstat.estimators.fit import Estimator


@dataclass(frozen=True)
class Sample:
    """The encoded study, with the estimator that was run on it and the fitted means.

    ``fitted`` is in the study's row order.
    """

    prepared: Prepared
    splines: Splines
    estimator: Estimator
    fitted: Array

    @property
    def residuals(self) -> Array:
        return self.prepared.study.outcomes - self.fitted

    def in_input_order(self, values: Array) -> Array:
        """One row for each row of the user's table, NaN for those that were dropped."""
        spread = np.full((len(self.prepared.index), *values.shape[1:]), np.nan)
        spread[self.prepared.rows] = values
        return spread

    def as_new_data(self, labels: list[str]) -> NewData:
        study, held = self.prepared.study, self.prepared.study.covariates
        columns = {
            term.label: self.in_input_order(
                study.values(term.columns) * held.scale[term.columns] + held.center[term.columns]
            )
            for term in study.terms
            if term.label in labels
        }
        return NewData(self.prepared.index, self.in_input_order(study.time), columns)
