"""Predictions for encoded rows, and their intervals."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import DataError, check_alpha, check_choice
from ajlstat.families import GAUSSIAN, by_outcome
from ajlstat.inference.estimates import Combination
from ajlstat.results.designs import designs, linear_predictors, whole_design
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction.bands import Band
from ajlstat.results.prediction.forecast import History, carried_forward, read_history
from ajlstat.results.prediction.other_outcomes import borrowed

Which = Literal["mean", "linear"]
_STATISTICS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]


class Predictor:
    """The ``means`` of some rows. Their errors take longer, and wait until they are asked for."""

    def __init__(self, fitted: Fitted, data: Any, baseline: Any, extrapolate: bool, history: Any, which: Which) -> None:
        check_choice("which", which, Which)
        self._report, self._description = fitted.report, fitted.catalog.description
        self._outcomes = fitted.catalog.outcome_index
        self._families = self._description.families if which == "mean" else (GAUSSIAN,) * len(self._outcomes)
        self._history: History | None = None
        if history is None:
            self._new = fitted.encode(data, baseline, extrapolate)
        elif data is None:
            raise DataError("history was given without data. Pass the visits to forecast too.")
        else:
            self._new = fitted.encode_tables(tables := fitted.tables(data, baseline), extrapolate)
            self._history = read_history(fitted, history, tables, baseline, extrapolate)
        self._linear = linear_predictors(self._report.estimates.curves, self._new)
        self._shifts = np.zeros(self._linear.shape)
        if self._history is not None:
            for k, residuals in enumerate(self._history.residuals.T):
                rows, shifts, _ = self._carried_forward(self._history, k, residuals[:, None])
                self._shifts[rows, k] = shifts[:, 0]
            self._borrowed = borrowed(self._report, self._history, self._new)
            self._shifts += self._borrowed.shifts
        self.means = self._frame(by_outcome(self._families, "mean", self._linear + self._shifts))

    def _frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._new.index, self._outcomes)

    def _carried_forward(self, history: History, outcome: int, columns: Array) -> tuple[Array, Array, Array]:
        covariance, is_fixed = self._report.covariances[outcome], self._description.fixed_effects
        return carried_forward(history, self._new, outcome, covariance, is_fixed, columns)

    @cached_property
    def errors(self) -> tuple[Combination, Combination]:
        """On the link scale: of the mean, and of a new observation."""
        report, new, estimates = self._report, self._new, self._report.for_bands(list(self._report.terms))
        value, se, dof = parts = np.full((3, *self._linear.shape), np.nan)
        every = np.arange(estimates.size)
        for rows, design in designs(estimates.curves, new):
            parts[:, rows] = estimates.combine(every, design)
        # What a subject's own errors add, at unit variance: to its mean, and then to an observation.
        weights = np.broadcast_to(new.weights, len(new.time))[:, None]
        models = [
            covariance.state_space(np.nan_to_num(new.time)[:, None], weights) for covariance in report.covariances
        ]
        shared, noise = np.hstack([model.shared for model in models]), np.hstack([model.noise for model in models])
        to_mean, to_observation = np.zeros(se.shape), shared + noise + (report.level_sd / report.error_sd) ** 2
        if self._history is not None:
            earlier, later = (whole_design(estimates.curves, rows) for rows in (self._history.rows, new))
            has_history = self._borrowed.is_informed.copy()
            to_mean[has_history] = shared[has_history]
            for k in range(len(self._outcomes)):
                rows, shifts, left = self._carried_forward(self._history, k, earlier)
                _, se[rows, k], dof[rows, k] = (part[:, k] for part in estimates.combine(every, later[rows] - shifts))
                to_mean[rows, k], has_history[rows, k] = left, True
            to_mean = np.maximum(to_mean - self._borrowed.fall, 0)
            to_observation = np.where(has_history, to_mean + noise, to_observation)
        center = Combination(value + new.offsets + self._shifts, np.where(np.isnan(self._linear), np.nan, se), dof)
        return self._with_variance(center, to_mean), self._with_variance(center, to_observation)

    def _with_variance(self, center: Combination, added: Array) -> Combination:
        """With a part of the errors' variance added, and Satterthwaite's degrees of freedom for the sum."""
        report, data = self._report, self._description
        n_fitted = sum(term.n_params for term in report.terms.values()) / len(data.outcomes)
        by_rows = np.maximum(data.n_rows - np.array(data.n_missing_cells) - n_fitted, 1)
        # Correlated visits count for fewer, and for no fewer than their subjects.
        is_independent = [covariance.is_independent or data.n_subjects == 1 for covariance in report.covariances]
        own_dof = np.where(is_independent, by_rows, max(data.n_subjects - 1, 1))
        variance = added * report.error_sd**2
        total = center.se**2 + variance
        dof = total**2 / np.maximum(center.se**4 / center.dof + variance**2 / own_dof, 1e-300)
        dof = np.where(added > 0, np.minimum(dof, np.maximum(own_dof, center.dof)), center.dof)
        return Combination(center.value, np.where(added > 0, np.sqrt(total), center.se), dof)

    @property
    def se(self) -> pd.DataFrame:
        return self._frame(self.errors[0].se * by_outcome(self._families, "slope", self._linear))

    def summary_frame(self, alpha: float) -> pd.DataFrame:
        mean, observation = (
            Band.around(self._linear + self._shifts, combination, alpha) for combination in self.errors
        )
        is_linear = [family.is_linear for family in self._description.families]
        parts = [
            self.means,
            self.se,
            *(by_outcome(self._families, "mean", limit) for limit in (mean.lower, mean.upper)),
            *(np.where(is_linear, limit, np.nan) for limit in (observation.lower, observation.upper)),
        ]
        columns = pd.MultiIndex.from_product([_STATISTICS, self._outcomes])
        return pd.DataFrame(np.hstack(parts), self._new.index, columns)


class Prediction:
    """Predicted means with their uncertainty, from `AJLResults.get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.DataFrame
        One column an outcome. The standard errors allow for all that those of bands do. With a history they are of
        the subject's own mean, and under a link by the delta method.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
    >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
    >>> results.get_prediction(study.draw(1)).predicted_mean.shape
    (30, 2)
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self.predicted_mean, self.se_mean = predictor, predictor.means, predictor.se

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means, with standard errors and confidence intervals, and intervals for new observations.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            Columns (statistic, outcome): ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``. The last two take errors as normal with the working covariance, and
            are NaN under a link.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.get_prediction(study.draw(1)).summary_frame()["mean_ci_lower"].columns.tolist()
        ['y1', 'y2']
        """
        check_alpha(alpha)
        return self._predictor.summary_frame(alpha)
