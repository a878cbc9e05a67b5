"""The results of either fit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.encoding.recipe import Context
from ajlstat.errors import DataError, FormulaError, check_alpha, check_integer
from ajlstat.estimators.fit import Move
from ajlstat.inference.information_criteria import hbic
from ajlstat.parallel import Progress
from ajlstat.results.bootstrap import Bootstrap, bootstrap
from ajlstat.results.fitted import Fitted
from ajlstat.results.outcome import OutcomeResults
from ajlstat.results.prediction.bands import Contrast, Part, band_frame, curve_band
from ajlstat.results.prediction.means import Means, Scale
from ajlstat.results.prediction.predictor import Prediction, Predictor, Which
from ajlstat.results.resampling.cross_validation import cross_validate
from ajlstat.results.summary.coefficients import CoefficientTable
from ajlstat.results.summary.term_tables import changepoint_frame, outcome_frame, term_frame
from ajlstat.results.summary.working_covariance import working_covariance
from ajlstat.storage.files import open_file, save_file
from ajlstat.tables.table import is_dask


class AJLResults:
    """A fitted model, from `AJL.fit`, `AJL.fit_regularized` or `load`. All is in the data's own units.

    Attributes
    ----------
    nobs, n_groups : int
        The rows and the subjects used.
    llf, aic, bic, hbic : float
        The Gaussian log-likelihood under the working covariance, and the criteria; NaN under Huber's loss
        or a link.
        ``hbic`` is ``−2 llf + df_model · log(log nobs) · log(candidate columns × basis size × outcomes)``.
    df_model : int
        Effective coefficients, searched break locations and covariance parameters.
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
    (10, 8)
    >>> results.contrast("x2", at=(0.6, 1.0), minus=(0.0, 0.4)).columns.tolist()
    ['estimate', 'se', 'lower', 'upper', 'pvalue']
    >>> results.predict(study.draw(2)).shape
    (60, 5)
    """

    def __init__(self, fitted: Fitted) -> None:
        report, description = fitted.report, fitted.catalog.description
        self._fitted, self._report, self._catalog = fitted, report, fitted.catalog
        self.nobs, self.n_groups = description.n_rows, description.n_subjects
        self.llf, self.df_model = report.llf, report.df_model
        self.converged, self.cov_type = report.converged, report.cov_type
        self.aic = -2 * self.llf + 2 * self.df_model
        self.bic = -2 * self.llf + float(np.log(self.nobs)) * self.df_model
        self.hbic = hbic(self.llf, self.df_model, self.nobs, report.n_candidates)

    @property
    def _coefficients(self) -> CoefficientTable:
        return self._fitted.coefficients

    def __repr__(self) -> str:
        n_terms = len(self._catalog.description.labels) - 1
        return (
            f"<AJLResults: {len(self.selected_terms)} of {n_terms} terms, {self.nobs} rows, {self.n_groups} subjects>"
        )

    def __contains__(self, outcome: object) -> bool:
        """Whether the fit has an outcome of this label."""
        try:
            return bool(self._catalog.outcomes([outcome]))
        except FormulaError:
            return False

    __iter__ = None  # Python would otherwise take `__getitem__` for a sequence's.

    def __getitem__(self, outcome: str) -> OutcomeResults:
        """One outcome's view, with 1-D ``params``, ``t_test`` and ``wald_test``.

        Parameters
        ----------
        outcome : str
            Its label in the formula.

        Returns
        -------
        OutcomeResults

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> bool(results["y2"].params["x3"] == results.params.loc["x3", "y2"])
        True
        """
        return OutcomeResults(self._fitted, self._catalog.outcomes([outcome])[0])

    # What was found

    @property
    def selected_terms(self) -> list[str]:
        """The terms in the model.

        Returns
        -------
        list of str
            Their labels in formula order, without the intercept.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.selected_terms
        ['x1', 'x2']
        """
        return list(self._report.terms)[1:]

    @property
    def terms(self) -> pd.DataFrame:
        """What was found of every term of the formula.

        Returns
        -------
        pandas.DataFrame
            A row for each term: whether it is ``selected``, its ``shape`` and ``n_params``; the F ``statistic`` and
            ``pvalue`` for no effect on any outcome at any time; ``pvalue_varying``, for an effect that is constant
            in time; and the F's ``df_num`` and ``df_denom``. A dropped term has the shape "zero", no tests, and a
            ``reason``:

            - "no evidence": it did not pass, which does not show that it has no effect.
            - "not robust": it is strong by the model, but rests on too few subjects or clusters.
            - "stands in for x": it correlates closely with x, which is in the model and may carry its effect.
            - "no room": it showed promise, but the model holds as many columns as the data allow.
            - "set aside": it could not be fitted at all, and a note says why.

            A candidate has its ``probability`` of an effect. If any event has leads, ``pvalue_leads`` tests them.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.terms["shape"].to_dict()
        {'Intercept': 'smooth+step', 'x1': 'smooth', 'x2': 'step', 'x3': 'zero'}
        """
        return term_frame(self._report, self._catalog)

    @property
    def terms_by_outcome(self) -> pd.DataFrame:
        """The tests of each term in the model on each outcome alone, which show the outcomes that drive it.

        Returns
        -------
        pandas.DataFrame
            By (term, outcome): ``statistic``, ``pvalue``, ``pvalue_varying``, ``df_num`` and ``df_denom``, as in
            `terms`. These are not adjusted. ``qvalue`` is Benjamini and Hochberg's adjustment of ``pvalue`` over all
            pairs of a term and an outcome, where those of a dropped term count as 1. The intercept has none.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("W2", p=3, K=4)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.terms_by_outcome.loc["x1", "pvalue"].idxmin()
        'y1'
        """
        return outcome_frame(self._report, self._catalog)

    @property
    def changepoints(self) -> pd.DataFrame:
        """The abrupt changes in the curves.

        Returns
        -------
        pandas.DataFrame
            A row for each break of a ``term``, by ``column`` and ``outcome``: its ``time`` with a 95% interval
            (``lower``, ``upper``), and the ``jump`` with its ``se`` and a ``pvalue`` adjusted for the search. The
            ``kind`` is "jump" or "bend", and a bend's ``jump`` is the change of slope. ``change`` is what the fitted
            curve does between the visits on either side. The intercept's are at average covariates. An event's
            times are those since it.

            After `AJL.fit_regularized` the interval and the p-value are NaN, and the intercept's jump is at 0.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.changepoints.query("term == 'x2'")["time"].round(3).tolist()
        [0.5, 0.5]
        """
        return changepoint_frame(self._report, self._catalog)

    @property
    def rsquared(self) -> pd.Series:
        """The share of each outcome's (weighted) variance that the fitted means explain.

        With fixed effects it is of the variance within subjects. Where dropout leaves the observed rows off the curves,
        the unexplained variance is the working covariance's, and the summary says so.

        Returns
        -------
        pandas.Series
            By outcome.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.rsquared.between(0.5, 0.9).to_dict()
        {'y1': True, 'y2': True}
        """
        return pd.Series(self._report.rsquared, self._catalog.outcome_index, name="rsquared", copy=True)

    @property
    def working_covariance(self) -> dict[str, Any]:
        """The covariance of the errors under which the model was fitted.

        Returns
        -------
        dict
            ``by_outcome`` is a frame of each outcome's ``structure`` and parameters, NaN where it has none:

            - ``sd``: of a visit of weight 1 in the middle of the times, where weights have mean 1.
            - ``subject``, ``serial`` and ``noise``: shares of that variance. The serial parts of two visits d apart
              correlate by ``exp(-d / range)``, in the time's units (days, for dates and durations).
            - ``slope_sd``: of the subjects' slopes, for each unit of time. ``slope_correlation`` is with their
              levels in the middle.
            - ``scale_first`` and ``scale_last``: what errors are multiplied by at the first and last time. The
              scale is 1 in the middle, and its log is quadratic.
            - ``scale_of`` and ``weights_of``: whether the scale, and the rows' weights, act on "all" of an error or
              only on the serial part and noise "within" a subject.

            ``outcomes`` is the covariance between outcomes, by maximum likelihood where ``sd`` is by REML. ``by_visit``
            has the matrix of each outcome that is "unstructured", for which ``sd`` is the root of the mean variance.
            ``between_outcomes`` has the correlations of the subjects' levels and slopes, by outcome and ``effect``, or
            is None where they are not modelled.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.working_covariance["outcomes"].shape
        (2, 2)
        """
        return working_covariance(self._report, self._catalog)

    @property
    def tuning(self) -> dict[str, Any]:
        """The penalties, and how they were chosen. For `AJL.fit` they describe its first proposal.

        In a large study that is made on a sample of the subjects.

        Returns
        -------
        dict
            The chosen lambdas under their argument names, the name of the ``criterion``, the group ``weights`` by term,
            and ``grid``, a frame of the criterion at each point that was tried.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.tuning["weights"].index.tolist()
        ['x1', 'x2', 'x3']
        """
        tuning = self._report.tuning
        weights = pd.Series(tuning["weights"], dtype=float, name="weight").rename_axis("term")
        return tuning | {"weights": weights, "grid": pd.DataFrame(tuning["grid"])}

    @property
    def fit_history(self) -> pd.DataFrame:
        """The moves of the default search, as ``fit(verbose=True)`` prints them. A saved file does not keep them.

        Returns
        -------
        pandas.DataFrame
            The ``round``, the ``move``, its ``term``, and the ``objective`` after it: the log posterior. Each round
            starts with an "update" of the covariance and the prior, and the objective then rises with each move. The
            lasso's proposal, a second start and the last cut of doubtful terms are rounds of their own. It is empty if
            nothing was searched.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.fit_history.query("move == 'add break'")["term"].tolist()
        ['Intercept', 'x2']
        """
        if self._fitted.history is None:
            raise DataError("A saved file does not hold fit_history. Fit the model again to get it.")
        return pd.DataFrame(self._fitted.history, columns=Move._fields)

    @property
    def qic(self) -> float:
        """Pan's quasi-likelihood criterion, which stands in for AIC where there is no likelihood. Lower is better.

        Returns
        -------
        float
            For comparing the means of fits to the same rows. NaN with fixed effects, or from a file of version 1.

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("B1", n=100, p=2, s=2, K=1, T=8, signal=1).data
        >>> fits = [ajlstat.ajl(f"y1 ~ {x}", data, time="t", groups="id", family="binomial").fit() for x in ("1", "x2")]
        >>> fits[1].qic < fits[0].qic
        True
        """
        return self._fitted.qic

    # Coefficients

    @property
    def params(self) -> pd.DataFrame:
        """The estimated coefficients.

        Returns
        -------
        pandas.DataFrame
            Coefficients × outcomes. The row ``x`` is a constant effect, or the mean over the rows of a curve whose
            shape was searched for. Other functions of time have rows such as ``x[slope]`` or ``x[jump at 0.5]``.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> results.params.loc[["x2", "x2[jump at 0.5]"]].shape
        (2, 2)
        """
        return self._coefficients.frame(self._report.estimates.curves.coefficients)

    @property
    def bse(self) -> pd.DataFrame:
        """The coefficients' standard errors, of the kind that ``cov_type`` names.

        Returns
        -------
        pandas.DataFrame
            Laid out as `params`. NaN where the data do not determine a coefficient.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> results.bse.loc["x3"].round(2).tolist()
        [0.03, 0.02]
        """
        return self._coefficients.frame(self._coefficients.each.se)

    @property
    def dof(self) -> pd.DataFrame:
        """The degrees of freedom of each t value: Satterthwaite's under CR2, CR3 and model-based errors.

        Returns
        -------
        pandas.DataFrame
            Laid out as `params`.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> bool(results.dof.loc["x3", "y1"] < results.n_groups)
        True
        """
        return self._coefficients.frame(self._report.estimates.dof)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Each coefficient over its standard error.

        Returns
        -------
        pandas.DataFrame
            Laid out as `params`.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> (results.tvalues.loc["x2[jump at 0.5]"].abs() > 10).tolist()
        [True, True]
        """
        return self._coefficients.frame(self._coefficients.each.tvalue)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values of the t values. Unlike those of `terms`, they are not adjusted for the candidates.

        Returns
        -------
        pandas.DataFrame
            Laid out as `params`.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> (results.pvalues.loc["x2[jump at 0.5]"] < 0.001).tolist()
        [True, True]
        """
        return self._coefficients.frame(self._coefficients.each.pvalue)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients, from the t distribution.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, indexed by (outcome, coefficient).

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> lower, upper = results.conf_int(0.01).loc[("y1", "x3")]
        >>> lower < 0 < upper
        True
        """
        return self._coefficients.limits(alpha)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of all coefficients, within and between outcomes.

        Returns
        -------
        pandas.DataFrame
            Indexed both ways by (outcome, coefficient).

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> bool(results.cov_params().loc[("y1", "x3"), ("y2", "x3")] > 0)
        True
        """
        return self._coefficients.covariance(self._report.estimates.covariance.matrix)

    # Curves

    def conf_band(
        self,
        term: Any = None,
        times: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        derivative: int = 0,
        part: Part | None = None,
    ) -> pd.DataFrame:
        """Coefficient curves with bands, as a long frame.

        ``estimate`` is the curve that `predict` uses, and the band is about it. ``se`` allows for the bias of
        smoothing, and for doubt about the curve's shape.

        Parameters
        ----------
        term : str or list of str, optional
            By default the intercept and every selected term. A dropped term is 0 with no band.
        times : sequence, optional
            Within the fitted range. By default 101, evenly spaced. For ``since()`` they are times since the event, in
            days for dates, and negative for its leads. Such a term must then be named.
        alpha : float
            One minus the level.
        simultaneous : bool
            Cover each whole curve, rather than each point.
        derivative : 0 or 1
            1 gives the curve's rate of change for each unit of time (day, for dates), apart from its jumps and shocks.
            At a bend it is the rate that follows.
        part : "cycle" or "trend", optional
            Of a curve with a ``period``: its cycle, which has mean 0 and can be read at any time, or all the rest.

        Returns
        -------
        pandas.DataFrame
            A row for each ``term``, ``column``, ``outcome`` and ``time``, with ``estimate``, ``se``, ``lower`` and
            ``upper``.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.conf_band("x1", times=[0.25, 0.75])[["outcome", "time"]].values.tolist()
        [['y1', 0.25], ['y1', 0.75], ['y2', 0.25], ['y2', 0.75]]
        """
        check_alpha(alpha)
        order = check_integer("derivative", derivative, 0, 1)
        band = partial(curve_band, self._report, alpha=alpha, simultaneous=simultaneous, derivative=order, part=part)
        return band_frame(self._catalog, term, times, part, band)

    def contrast(self, columns: Any, at: Any, minus: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """An effect at a time, or its change between two, for each outcome.

        Parameters
        ----------
        columns : str or dict
            A column's name, or names with weights, as in ``{"arm[T.B]": 1, "arm[T.C]": -1}``.
        at, minus : time or (start, end)
            A pair is averaged over. The result is the value at ``at`` less that at ``minus``. For ``since()`` they
            are times since the event.
        alpha : float
            One minus the level of ``lower`` and ``upper``.

        Returns
        -------
        pandas.DataFrame
            By outcome: ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> change = results.contrast("x2", at=(0.6, 1.0), minus=(0.0, 0.4))
        >>> (change["pvalue"] < 0.001).to_dict()
        {'y1': True, 'y2': True}
        """
        return Contrast(self._report, self._catalog, columns, at, minus).frame(alpha)

    # Means

    def marginal_means(
        self, by: Any = None, times: Any = None, *, at: Any = None, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Adjusted mean trajectories, as emmeans gives with ``weights="proportional"``.

        Other numbers stand at their means over the rows used, and are then transformed. Other factors are averaged over
        by their shares. Offsets are 0 and exposures 1.

        Parameters
        ----------
        by : str or list of str, optional
            Covariates, by their columns' names. A number takes its values if it has up to six, and else its quartiles.
            The start of ``since()`` takes those of its cohorts, and "never".
        times, alpha, simultaneous
            As in `conf_band`.
        at : dict, optional
            A value, or several, for some covariates. One with several gets a column, as if it were in ``by``.

        Returns
        -------
        pandas.DataFrame
            The ``by`` columns, ``outcome``, ``time``, ``estimate``, ``se``, ``lower`` and ``upper``. Under a link,
            ``se`` is on the scale that ``se_scale`` names, and the others are means.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("D2", p=1)
        >>> formula = "y1 ~ tv(1 + x1, shape='linear', select=False)"
        >>> results = ajlstat.ajl(formula, study.data, time="t", groups="id").fit()
        >>> results.marginal_means("x1", times=[0, 10])[["x1", "time"]].values.tolist()
        [[0.0, 0.0], [0.0, 10.0], [1.0, 0.0], [1.0, 10.0]]
        """
        return Means(self._fitted, by, times, at, alpha, simultaneous).marginal()

    def mean_differences(
        self,
        by: Any,
        times: Any = None,
        *,
        at: Any = None,
        reference: Any = None,
        pairwise: bool = False,
        alpha: float = 0.05,
        simultaneous: bool = False,
        scale: Scale = "link",
    ) -> pd.DataFrame:
        """Differences between `marginal_means`, or their odds or rate ratios under a logit or log link.

        Parameters
        ----------
        by : str or list of str
            The covariate whose values are compared. It is compared within each value of any others.
        times, at, alpha, simultaneous
            As in `marginal_means`. ``simultaneous`` adjusts the p-values too, over time and not over pairs.
        reference : optional
            The value that the others are compared with. By default it is the factor's reference level, or the lowest.
        pairwise : bool
            Compare all pairs instead.
        scale : "link" or "response"
            "response" gives differences of risks or rates in place of ratios, by the delta method.

        Returns
        -------
        pandas.DataFrame
            ``level`` against ``versus``, for each ``outcome`` and ``time``: ``estimate``, ``se``, ``lower``, ``upper``,
            ``dof``, ``pvalue``, and the ``measure`` that it is. A ratio's ``se`` is that of its log, as ``se_scale``
            says.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("D2", p=1)
        >>> formula = "y1 ~ tv(1 + x1, shape='linear', select=False)"
        >>> results = ajlstat.ajl(formula, study.data, time="t", groups="id").fit()
        >>> results.mean_differences("x1", times=[10])[["level", "versus", "measure"]].values.tolist()
        [[1.0, 0.0, 'difference']]
        """
        return Means(self._fitted, by, times, at, alpha, simultaneous).differences(reference, pairwise, scale)

    # Rows

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted means of the study's own rows.

        Returns
        -------
        pandas.DataFrame
            A column for each outcome, with the input's index and order. A dropped row is NaN. Of a Dask frame, it is
            a Dask frame with the same partitions.

        Raises
        ------
        DataError
            If the result was loaded from a file, which holds no rows.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.fittedvalues.shape
        (3000, 2)
        """
        return self._fitted.own_rows(residuals=False)

    @property
    def resid(self) -> pd.DataFrame:
        """The outcomes less their fitted means.

        Returns
        -------
        pandas.DataFrame
            Laid out as `fittedvalues`. A missing cell is NaN.

        Raises
        ------
        DataError
            If the result was loaded from a file, which holds no rows.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.resid.std().round().tolist()
        [1.0, 1.0]
        """
        return self._fitted.own_rows(residuals=True)

    def predict(
        self,
        data: Any = None,
        baseline: Any = None,
        extrapolate: bool = False,
        history: Any = None,
        which: Which = "mean",
    ) -> pd.DataFrame:
        """Predicted means, one column an outcome, with the rows and index of ``data``.

        Parameters
        ----------
        data : table, optional
            Needs only the time, the selected terms' columns and any offsets. A row that cannot be computed gives NaN.
            By default, the study's own rows. A Dask frame gives a Dask frame.
        baseline : table, optional
            One row a subject, as in the model.
        extrapolate : bool
            Allow times outside the fitted range, holding the curves at their ends.
        history : table, optional
            Earlier visits of the subjects in ``data``, with their outcomes. Each prediction is then a forecast for that
            subject, from its own residuals and the working covariance. It needs the identity link.
        which : "mean" or "linear"
            "linear" gives the link scale, with any offsets.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.predict({"t": [0.2, 0.8], "x1": [0, 0], "x2": [1, 1]}).shape
        (2, 2)
        """
        if is_dask(data) or (data is None and self._fitted.is_lazy):
            from ajlstat.results.prediction.dask_predictions import predictions

            return predictions(self._fitted, data, baseline, extrapolate, history, which)
        if data is baseline is history is None and which == "mean" and self._fitted.sample is not None:
            return self.fittedvalues
        return Predictor(self._fitted, data, baseline, extrapolate, history, which).means

    def get_prediction(
        self,
        data: Any = None,
        baseline: Any = None,
        extrapolate: bool = False,
        history: Any = None,
        which: Which = "mean",
    ) -> Prediction:
        """Predicted means with their standard errors and intervals.

        Parameters
        ----------
        data, baseline, extrapolate, history, which
            As in `predict`.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.get_prediction(study.draw(1)).se_mean.shape
        (30, 2)
        """
        return Prediction(Predictor(self._fitted, data, baseline, extrapolate, history, which))

    def bootstrap(
        self, n_boot: int = 200, *, seed: int = 0, n_jobs: int | None = None, progress: Progress = "auto"
    ) -> Bootstrap:
        """Refit everything, selection included, on resampled subjects, or clusters if there are any.

        Parameters
        ----------
        n_boot : int
            The number of resamples.
        seed : int
            For the resamples. The result depends on it, and not on ``n_jobs`` or joblib's backend.
        n_jobs : int, optional
            Refits to run at once, through joblib.
        progress : bool or "auto"
            As in `AJL.fit`.

        Returns
        -------
        Bootstrap

        Raises
        ------
        DataError
            If the result was loaded from a file, or the subjects are too few.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> float(results.bootstrap(5).selection_frequency["x1"])
        1.0
        """
        return bootstrap(
            self._fitted.rows("bootstrap()"), self._catalog, n_boot=n_boot, seed=seed, n_jobs=n_jobs, progress=progress
        )

    def cross_validate(self, folds: int = 5, *, seed: int = 0, n_jobs: int | None = None) -> pd.DataFrame:
        """Refit everything, selection included, without each fold of subjects, and predict that fold.

        Parameters
        ----------
        folds : int
            Clusters, if there are any, stay whole.
        seed, n_jobs
            As in `bootstrap`.

        Returns
        -------
        pandas.DataFrame
            By outcome: the ``error``, which is the mean deviance and so for a Gaussian outcome the mean squared error;
            its ``se``; and the ``null_error`` of the intercept curve alone. With fixed effects, all are within
            subjects.

        Raises
        ------
        DataError
            If the result was loaded from a file, or the subjects are too few.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2, T=10)
        >>> found = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit().cross_validate(3)
        >>> (found["error"] < found["null_error"]).tolist()
        [True, True]
        """
        return cross_validate(self._fitted.rows("cross_validate()"), folds, seed, n_jobs)

    # Presentation and storage

    def summary(self) -> Any:
        """The fit in a screen or two: the terms and changepoints, their estimates and tests, the method and notes.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> "Changepoints" in results.summary().as_text()
        True
        """
        from ajlstat.results.summary.sections import summarize

        return summarize(self._fitted)

    def plot(self, terms: Any = None, outcomes: Any = None) -> Any:
        """Draw the curves, with pointwise 95% bands and changepoints, over the data's estimates at each time.

        The intercept's panel shows the average subject. Grey bars give the number of subjects. A loaded result has
        neither those nor the points. A cycle is also drawn over one period, and an event over the time since it.

        Parameters
        ----------
        terms, outcomes : str or list of str, optional
            By default the strongest terms and the first outcomes, as many as one figure holds. Constant adjusters
            are left out. If neither is given for a fit of over eight outcomes, the figure is an overview instead.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each term and outcome. An overview has a cell for each, coloured by its t value.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> len(results.plot(["x1", "x2"], "y1").axes)
        2
        """
        from ajlstat.results.plots.trajectories import plot_curves

        return plot_curves(self._fitted, terms, outcomes)

    def plot_means(
        self, by: Any = None, outcomes: Any = None, *, at: Any = None, data: bool = True, counterfactual: bool = False
    ) -> Any:
        """Draw the `marginal_means`, with pointwise 95% bands and changepoints, over the observed means.

        Parameters
        ----------
        by, at
            As in `marginal_means`.
        outcomes : str or list of str, optional
            By default the first, as many as one figure holds.
        data : bool
            Show the observed means, which are not adjusted, and the number of subjects. A loaded result has neither.
        counterfactual : bool
            Also draw the course without the breaks and events, dashed, as for an interrupted series.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each outcome.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("D2", p=1)
        >>> formula = "y1 ~ tv(1 + x1, shape='linear', select=False)"
        >>> results = ajlstat.ajl(formula, study.data, time="t", groups="id").fit()
        >>> len(results.plot_means("x1").axes)
        1
        """
        from ajlstat.results.plots.trajectories import plot_means

        return plot_means(self._fitted, by, outcomes, at, data, counterfactual)

    def plot_tuning(self) -> Any:
        """Draw the criterion against the penalties that were tried.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each stage that was tuned.

        Raises
        ------
        DataError
            If nothing was tuned.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.plot_tuning().axes[0].get_title()
        'screening'
        """
        from ajlstat.results.plots.tuning import plot_tuning

        return plot_tuning(self.tuning)

    def plot_diagnostics(self) -> Any:
        """Draw each outcome's residuals.

        Returns
        -------
        matplotlib.figure.Figure
            For each outcome: residuals against time and against fitted values, a normal quantile plot after whitening,
            and their correlation by time lag beside the working one. The first has the working spread too.

        Raises
        ------
        DataError
            If the result was loaded from a file, which holds no rows.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> len(results.plot_diagnostics().axes)
        8
        """
        from ajlstat.results.plots.diagnostics import plot_diagnostics

        return plot_diagnostics(self._fitted.rows("plot_diagnostics()"), self._report, self._catalog)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one versioned file, with no pickle and no rows of the study. `load` opens it.

        Parameters
        ----------
        path : path
            By custom it ends in ``.ajl``. A file that is there is replaced only once the new one is whole.

        Returns
        -------
        None

        Raises
        ------
        FormulaError
            If the formula has code that a file may not hold.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results.save(pathlib.Path(folder, "fit.ajl"))
        """
        save_file(path, self._fitted.whole())


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> AJLResults:
    """Open a file written by `AJLResults.save`. No code in the file is ever run.

    Parameters
    ----------
    path : path
    context : dict, optional
        Your own functions that the formula calls, by name. Only prediction needs them.

    Returns
    -------
    AJLResults
        It answers as the fit did, except where that needs the study's rows.

    Raises
    ------
    DataError
        If the file is damaged, of another kind, or from a newer version.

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
    return AJLResults(Fitted(stored=replace(stored, recipe=recipe)))


def fitted_of(results: AJLResults) -> Fitted:
    """What stands behind a result, for the rest of the package. It is not part of the public interface."""
    return results._fitted
