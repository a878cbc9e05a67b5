"""The results of either fit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.encoding.inputs import with_matrix_columns
from ajlstat.encoding.prepare import Description
from ajlstat.encoding.recipe import Context, NewData, Recipe
from ajlstat.errors import DataError, check_alpha
from ajlstat.inference import criteria
from ajlstat.inference.estimates import Combination
from ajlstat.inference.report import Report, TermReport
from ajlstat.parallel import Progress
from ajlstat.results.bands import band_frame, contrast_frame, curve_band
from ajlstat.results.bootstrap import Bootstrap, bootstrap
from ajlstat.results.catalog import Catalog
from ajlstat.results.outcome import OutcomeResults
from ajlstat.results.prediction import Prediction, predict
from ajlstat.results.sample import Sample
from ajlstat.storage.document import Stored
from ajlstat.storage.files import open_file, save_file

_DROPPED = TermReport("zero", 0, np.nan, np.nan, np.nan)


class AJLResults:
    """A fitted model, from `AJL.fit`, `AJL.fit_regularized` or `load`. All is in the data's own units.

    Attributes
    ----------
    nobs, n_groups : int
        The rows and the subjects used.
    llf, aic, bic, hbic : float
        The Gaussian log-likelihood under the working covariance, and the criteria; NaN under Huber's loss.
        ``hbic`` is ``−2 llf + df_model · log(log nobs) · log(candidate columns × basis size × outcomes)``.
    df_model : int
        Free coefficients, searched break locations and covariance parameters.
    converged : bool
    cov_type : str
        The standard errors that were used.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", p=4, s=2)
    >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
    >>> results.changepoints.query("term == 'x2'")["time"].round(3).unique().tolist()
    [0.5]
    >>> results.conf_band("x1", times=[0.25, 0.75]).shape
    (10, 9)
    >>> results.contrast("x2", at=(0.6, 1.0), minus=(0.0, 0.4)).columns.tolist()
    ['estimate', 'se', 'lower', 'upper', 'pvalue']
    >>> results.predict(study.draw(2)).shape
    (60, 5)
    """

    def __init__(
        self,
        report: Report,
        description: Description,
        recipe: Recipe,
        columns: dict[str, tuple[str, ...]],
        sample: Sample | None = None,
    ) -> None:
        self._report, self._recipe, self._sample = report, recipe, sample
        self._catalog = Catalog(description, columns, recipe.time, report.estimates.curves)
        self._patsy: Any = None
        self.nobs, self.n_groups = description.n_rows, description.n_subjects
        self.llf, self.df_model = report.llf, report.df_model
        self.converged, self.cov_type = report.converged, report.cov_type
        self.aic = -2 * self.llf + 2 * self.df_model
        self.bic = -2 * self.llf + float(np.log(self.nobs)) * self.df_model
        self.hbic = criteria.hbic(self.llf, self.df_model, self.nobs, report.n_candidates)

    def __repr__(self) -> str:
        n_terms = len(self._catalog.description.labels) - 1
        return (
            f"<AJLResults: {len(self.selected_terms)} of {n_terms} terms, {self.nobs} rows, {self.n_groups} subjects>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """patsy's transforms cannot be pickled."""
        return {**self.__dict__, "_patsy": None}

    def __getitem__(self, outcome: str) -> OutcomeResults:
        """One outcome's view, with 1-D ``params``, ``t_test`` and ``wald_test``."""
        return OutcomeResults(self, self._catalog.outcomes([outcome])[0])

    @property
    def _outcomes(self) -> pd.Index:
        return pd.Index(self._catalog.description.outcomes, name="outcome")

    def _rows(self, what: str) -> Sample:
        if self._sample is None:
            raise DataError(
                f"{what} needs the rows of the study, which a saved file does not hold. Pass the data to "
                "predict(), or fit the model again."
            )
        return self._sample

    # What was found

    @property
    def selected_terms(self) -> list[str]:
        """The labels of the terms in the model, in formula order, without the intercept."""
        return list(self._report.terms)[1:]

    @property
    def terms(self) -> pd.DataFrame:
        """Every term: ``selected``, ``shape``, ``n_params``, the F ``statistic`` and ``pvalue`` for no effect on
        any outcome at any time, and ``pvalue_varying`` for an effect that is constant in time."""
        labels, found = self._catalog.description.labels, self._report.terms
        frame = pd.DataFrame([vars(found.get(label, _DROPPED)) for label in labels], pd.Index(labels, name="term"))
        frame.insert(0, "selected", frame["shape"] != _DROPPED.shape)
        return frame

    @property
    def changepoints(self) -> pd.DataFrame:
        """A row for each break, column and outcome: its ``time`` with a 95% interval (``lower``, ``upper``),
        and the ``jump`` with its ``se`` and a ``pvalue`` adjusted for the search."""
        found, scale = self._report.changepoints, self._catalog.time
        return pd.DataFrame(
            {
                "term": pd.Series([point.label for point in found], dtype=str),
                "column": pd.Series([point.column for point in found], dtype=str),
                "outcome": self._outcomes[[point.outcome for point in found]],
                "time": scale.from_axis(np.array([point.at.time for point in found])),
                **{n: scale.from_axis(np.array([getattr(p, n) for p in found])) for n in ("lower", "upper")},
                **{n: np.array([getattr(p, n) for p in found], dtype=float) for n in ("jump", "se", "pvalue")},
            }
        )

    @property
    def rsquared(self) -> pd.Series:
        """For each outcome, the share of its (weighted) variance that the fitted means explain."""
        return pd.Series(self._report.rsquared, self._outcomes, name="rsquared", copy=True)

    @property
    def working_covariance(self) -> dict[str, Any]:
        """Two visits d apart correlate by ``subject + serial * exp(-d / range)``; with ``noise`` the three
        shares sum to 1. ``range`` is in the time's units (days, for dates and durations). ``outcomes`` is the
        covariance between outcomes at one visit of weight 1, where weights have mean 1."""
        covariance = self._report.covariance
        outcomes = pd.DataFrame(self._report.outcome_covariance, self._outcomes, self._outcomes, copy=True)
        return {"structure": covariance.name, **covariance.shares(), "outcomes": outcomes}

    @property
    def tuning(self) -> dict[str, Any]:
        """The chosen lambdas under their argument names, the name of the ``criterion``, the group ``weights``,
        and ``grid``, a frame of the criterion. For `AJL.fit` these describe its first screen."""
        tuning = self._report.tuning
        weights = pd.Series(tuning["weights"], dtype=float, name="weight").rename_axis("term")
        return tuning | {"weights": weights, "grid": pd.DataFrame(tuning["grid"])}

    # Coefficients

    @cached_property
    def _coefficients(self) -> Combination:
        return self._report.estimates.coefficients()

    def _by_coefficient(self, values: Array) -> pd.DataFrame:
        index = pd.Index(self._catalog.coefficient_names(), name="coefficient")
        return pd.DataFrame(values, index, self._outcomes, copy=True)

    @property
    def _stacked_index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([self._outcomes, self.params.index])

    @property
    def params(self) -> pd.DataFrame:
        """Coefficients × outcomes. A constant effect's row has its column's name."""
        return self._by_coefficient(self._report.estimates.curves.coefficients)

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors of `params`."""
        return self._by_coefficient(self._coefficients.se)

    @property
    def dof(self) -> pd.DataFrame:
        """Degrees of freedom of each t value: Satterthwaite's under CR2 and CR3."""
        return self._by_coefficient(self._report.estimates.dof)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params` over `bse`."""
        return self._by_coefficient(self._coefficients.tvalue)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided, and conditional on the chosen structure."""
        return self._by_coefficient(self._coefficients.pvalue)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """``lower`` and ``upper`` limits, indexed by (outcome, coefficient)."""
        check_alpha(alpha)
        value, margin = self._coefficients.value.T.ravel(), self._coefficients.margin(alpha).T.ravel()
        return pd.DataFrame({"lower": value - margin, "upper": value + margin}, self._stacked_index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of all coefficients, indexed both ways by (outcome, coefficient)."""
        is_open = np.isnan(self._coefficients.se).T.ravel()
        covariance = np.where(is_open | is_open[:, None], np.nan, self._report.estimates.covariance)
        return pd.DataFrame(covariance, self._stacked_index, self._stacked_index)

    # Curves

    def conf_band(
        self, term: Any = None, times: Any = None, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Coefficient curves with bands, as a long frame.

        ``estimate`` is the curve that `predict` uses. Where the data chose a term's smoothness, ``center`` and
        ``se`` come from a fit one step richer, so that the band covers; it always contains ``estimate``.

        Parameters
        ----------
        term : str or list of str, optional
            By default the intercept and every selected term. A dropped term is 0 with no band.
        times : sequence, optional
            Within the fitted range. By default 101, evenly spaced.
        alpha : float
            One minus the level.
        simultaneous : bool
            Cover each whole curve, rather than each point.
        """
        check_alpha(alpha)
        return band_frame(
            self._catalog, term, times, partial(curve_band, self._report, alpha=alpha, simultaneous=simultaneous)
        )

    def contrast(self, columns: Any, at: Any, minus: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """An effect at a time, or its change between two, for each outcome. It stands on the bands' fit.

        Parameters
        ----------
        columns : str or dict
            A column's name, or names with weights, as in ``{"arm[T.B]": 1, "arm[T.C]": -1}``.
        at, minus : time or (start, end)
            A pair is averaged over. The result is the value at ``at`` less that at ``minus``.
        alpha : float
            One minus the level of ``lower`` and ``upper``.
        """
        return contrast_frame(self._report, self._catalog, columns, at, minus, alpha)

    # Rows

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Fitted means with the input's index and order. A dropped row is NaN."""
        sample = self._rows("fittedvalues")
        return pd.DataFrame(sample.in_input_order(sample.fitted), sample.prepared.index, self._outcomes)

    @property
    def resid(self) -> pd.DataFrame:
        """Outcomes less `fittedvalues`. A missing cell is NaN."""
        sample = self._rows("resid")
        return pd.DataFrame(sample.in_input_order(sample.residuals), sample.prepared.index, self._outcomes)

    def _encode(self, data: Any, baseline: Any, extrapolate: bool) -> NewData:
        if data is None:
            if baseline is not None:
                raise DataError("baseline was given without data. Pass the visits to predict too.")
            return self._rows("Prediction with no data").as_new_data(self.selected_terms)
        new = self._recipe.encode(with_matrix_columns(data, self._patsy, self._recipe), baseline)
        if not extrapolate:
            remedy = "Pass extrapolate=True to hold the curves at their ends."
            self._catalog.check_range(new.time, f"The column {self._recipe.time.name!r}", remedy)
        return new

    def predict(self, data: Any = None, baseline: Any = None, extrapolate: bool = False) -> pd.DataFrame:
        """Predicted means, one column an outcome, with the rows and index of ``data``.

        Parameters
        ----------
        data : table, optional
            Needs only the time and the selected terms' columns. A row that cannot be computed gives NaN.
            By default, the study's own rows.
        baseline : table, optional
            One row a subject, as in the model.
        extrapolate : bool
            Allow times outside the fitted range, holding the curves at their ends.
        """
        if data is None and baseline is None and self._sample is not None:
            return self.fittedvalues
        new = self._encode(data, baseline, extrapolate)
        return pd.DataFrame(predict(self._catalog.curves, new), new.index, self._outcomes)

    def get_prediction(self, data: Any = None, baseline: Any = None, extrapolate: bool = False) -> Prediction:
        """As `predict`, with standard errors and intervals for the means in its ``summary_frame()``."""
        return Prediction(self._report, self._encode(data, baseline, extrapolate), self._outcomes)

    def bootstrap(
        self, n_boot: int = 200, *, seed: int = 0, n_jobs: int | None = None, progress: Progress = "auto"
    ) -> Bootstrap:
        """Refit everything, selection included, on resampled subjects.

        The refits go through joblib. The result depends on ``seed``, and not on ``n_jobs`` or the backend.
        """
        return bootstrap(
            self._rows("bootstrap()"), self._catalog, n_boot=n_boot, seed=seed, n_jobs=n_jobs, progress=progress
        )

    # Presentation and storage

    def summary(self) -> Any:
        """A statsmodels ``Summary``, with ``as_text()``, ``as_html()`` and ``as_latex()``."""
        from ajlstat.results.summary import summarize

        return summarize(self._report, self._catalog, self._coefficients)

    def plot(self, terms: Any = None, outcomes: Any = None) -> Any:
        """A Matplotlib figure of terms × outcomes, with pointwise 95% bands and changepoints."""
        from ajlstat.results.plots import plot_curves

        return plot_curves(self._report, self._catalog, terms, outcomes)

    def plot_tuning(self) -> Any:
        """A Matplotlib figure of the criterion at each stage that was tuned."""
        from ajlstat.results.plots import plot_tuning

        return plot_tuning(self.tuning)

    def plot_diagnostics(self) -> Any:
        """A Matplotlib figure of each outcome's residuals: against time and fitted values, a normal quantile
        plot after whitening, and their correlation by time lag beside the working one."""
        from ajlstat.results.diagnostics import plot_diagnostics

        return plot_diagnostics(self._rows("plot_diagnostics()"), self._report, self._catalog)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned file, atomically, with no pickle and no rows of the study. See `load`."""
        catalog = self._catalog
        save_file(
            path,
            Stored(report=self._report, description=catalog.description, recipe=self._recipe, columns=catalog.columns),
        )


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> AJLResults:
    """Open a file written by `AJLResults.save`. No code in the file is ever run.

    Parameters
    ----------
    path : path
    context : dict, optional
        Your own functions that the formula calls, by name. Only prediction needs them.

    Examples
    --------
    >>> import ajlstat, pathlib, tempfile
    >>> study = ajlstat.simulate("S1", p=4, s=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "fit.ajl")
    ...     ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit().save(path)
    ...     ajlstat.load(path).selected_terms
    ['x1', 'x2']
    """
    stored = open_file(path)
    recipe = replace(stored.recipe, context=Context(context or {})).only(stored.recipe.terms)
    return AJLResults(stored.report, stored.description, recipe, stored.columns)
