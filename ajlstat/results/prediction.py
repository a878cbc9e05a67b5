"""Predicted means for encoded rows, and their intervals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.design.curves import Curves
from ajlstat.encoding.recipe import NewData
from ajlstat.errors import check_alpha
from ajlstat.formula.terms import INTERCEPT
from ajlstat.inference.estimates import Combination
from ajlstat.inference.report import Report
from ajlstat.results.bands import Band

_CHUNK_CELLS = 2_000_000


def _designs(curves: Curves, new: NewData) -> Iterator[tuple[Array, Array]]:
    """The rows that can be computed, a chunk at a time, with their design."""
    columns = {INTERCEPT: np.ones((len(new.time), 1))} | new.columns
    usable = ~np.isnan(new.time)
    for values in columns.values():
        usable &= ~np.isnan(values).any(axis=1)
    # With a value for each visit, whole predictions are interpolated between visits. Interpolating one
    # curve but not another would make them depend on where the covariates have their 0.
    visits = next((term.basis for term in curves.terms if term.basis.kind == "visits"), None)
    for rows in np.array_split(np.flatnonzero(usable), 1 + len(usable) * len(curves.coefficients) // _CHUNK_CELLS):
        times, design = new.time[rows], np.empty((len(rows), len(curves.coefficients)))
        for term in curves.terms if len(rows) else ():
            functions = term.basis(times) if visits is None else visits(times) @ term.basis(visits.centers)
            design[:, term.rows] = (columns[term.label][rows, :, None] * functions[:, None]).reshape(len(rows), -1)
        yield rows, design


def predict(curves: Curves, new: NewData) -> Array:
    predicted = np.full((len(new.time), curves.coefficients.shape[1]), np.nan)
    for rows, design in _designs(curves, new):
        predicted[rows] = design @ curves.coefficients
    return predicted


class Prediction:
    """Predicted means with their uncertainty, from `AJLResults.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.DataFrame
        One column an outcome. The standard errors allow for all that those of bands do.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
    >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
    >>> results.get_prediction(study.draw(1)).predicted_mean.shape
    (30, 2)
    """

    def __init__(self, report: Report, new: NewData, outcomes: pd.Index) -> None:
        estimates = report.for_bands(list(report.terms))
        parts = np.full((3, len(new.time), len(outcomes)), np.nan)
        for rows, design in _designs(estimates.curves, new):
            parts[:, rows] = estimates.combine(np.arange(design.shape[1]), design)
        self._center = Combination(*parts)
        self.predicted_mean = pd.DataFrame(predict(report.estimates.curves, new), new.index, outcomes)
        self.se_mean = pd.DataFrame(self._center.se, new.index, outcomes)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means, with standard errors and confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            Columns (statistic, outcome): ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.get_prediction(study.draw(1)).summary_frame()["mean_ci_lower"].columns.tolist()
        ['y1', 'y2']
        """
        check_alpha(alpha)
        mean = self.predicted_mean
        band = Band.around(mean.to_numpy(), self._center, alpha)
        columns = pd.MultiIndex.from_product([["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"], mean.columns])
        return pd.DataFrame(np.hstack([band.estimate, band.se, band.lower, band.upper]), mean.index, columns)
