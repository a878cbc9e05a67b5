"""Rubin's rules over fits to imputed tables."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import DataError, FormulaError, check_alpha, check_integer
from ajlstat.results.fitted import Fitted
from ajlstat.results.pooling.estimates import Imputations, PooledMeans
from ajlstat.results.prediction.bands import Band, Part, band_frame, contrast_frame
from ajlstat.results.prediction.means import Scale
from ajlstat.results.results import AJLResults, fitted_of
from ajlstat.results.summary.coefficients import CoefficientTable


class PooledResults:
    """Fits to imputed tables, pooled by `pool`.

    Attributes
    ----------
    n_imputations : int

    Examples
    --------
    >>> import ajlstat
    >>> data = ajlstat.simulate("M1", p=2).data
    >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
    >>> ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
    <PooledResults: 2 imputations>
    """

    def __init__(self, imputations: Imputations) -> None:
        self._imputations, self._catalog = imputations, imputations.catalog
        self.n_imputations = len(imputations.fits)

    def __repr__(self) -> str:
        return f"<PooledResults: {self.n_imputations} imputations>"

    @property
    def _table(self) -> CoefficientTable:
        return CoefficientTable(*self._imputations.coefficients, self._catalog.outcome_index)

    @property
    def terms(self) -> pd.DataFrame:
        """A row for each term of the formula.

        Returns
        -------
        pandas.DataFrame
            A candidate's mean ``probability`` over the fits, and the share of them that ``kept`` the term.

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.terms["kept"].tolist()
        [1.0, 1.0, 1.0]
        """
        return self._imputations.terms()

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients that mean the same in every fit, by outcome.

        Returns
        -------
        pandas.DataFrame
            A searched term has its mean over the rows. Any other has its own rows, apart from a spline's.

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.params.index.tolist()
        ['Intercept', 'x1', 'x2']
        """
        return self._table.frame(self._table.each.value)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`, which include the variance between imputations.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.bse.shape
        (3, 1)
        """
        return self._table.frame(self._table.each.se)

    @property
    def dof(self) -> pd.DataFrame:
        """Barnard and Rubin's degrees of freedom, from the mean of each coefficient's own over the fits.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.dof.shape
        (3, 1)
        """
        return self._table.frame(self._table.each.dof)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params` over `bse`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.tvalues.shape
        (3, 1)
        """
        return self._table.frame(self._table.each.tvalue)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided, from t tests on `dof`. They do not allow for selection.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.pvalues.shape
        (3, 1)
        """
        return self._table.frame(self._table.each.pvalue)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `params`.

        Parameters
        ----------
        alpha
            As in `AJLResults.conf_int`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.conf_int().columns.tolist()
        ['lower', 'upper']
        """
        return self._table.limits(alpha)

    def conf_band(
        self, term: Any = None, times: Any = None, alpha: float = 0.05, *, derivative: int = 0, part: Part | None = None
    ) -> pd.DataFrame:
        """Curves with pointwise bands, pooled at each time. By default, of every term that some fit kept.

        Parameters
        ----------
        term, times, alpha, derivative, part
            As in `AJLResults.conf_band`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.conf_band("x1", times=[0, 1]).shape
        (2, 8)
        """
        check_alpha(alpha)
        order, imputations = check_integer("derivative", derivative, 0, 1), self._imputations

        def band(label: str, column: int, times: Array) -> Band:
            pooled = imputations.curve(label, column, times, order, part)
            return Band.around(pooled.value, pooled, alpha)

        return band_frame(self._catalog, term, times, part, band, imputations.names, imputations.kept)

    def contrast(self, columns: Any, at: Any, minus: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """A combination of effects at a time or over a period, or its change between two.

        Parameters
        ----------
        columns, at, minus, alpha
            As in `AJLResults.contrast`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.contrast("x1", at=1, minus=0).shape
        (1, 5)
        """
        pooled = self._imputations.contrast(columns, at, minus)
        return contrast_frame(pooled.value, pooled, alpha, self._catalog)

    def marginal_means(self, by: Any = None, times: Any = None, *, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Adjusted means, pooled on the link scale. A number in ``by`` takes the first fit's quartiles.

        Parameters
        ----------
        by, times, at, alpha
            As in `AJLResults.marginal_means`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> pooled.marginal_means("x1", times=1).shape
        (3, 7)
        """
        return PooledMeans(self._imputations, by, times, at, alpha).marginal()

    def mean_differences(
        self,
        by: Any,
        times: Any = None,
        *,
        at: Any = None,
        reference: Any = None,
        pairwise: bool = False,
        alpha: float = 0.05,
        scale: Scale = "link",
    ) -> pd.DataFrame:
        """Differences of the adjusted means. A ratio is pooled as its log.

        Parameters
        ----------
        by, times, at, reference, pairwise, alpha, scale
            As in `AJLResults.mean_differences`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> len(pooled.mean_differences("x1", times=1, at={"x1": [0, 1]}))
        1
        """
        return PooledMeans(self._imputations, by, times, at, alpha).differences(reference, pairwise, scale)

    def summary(self) -> Any:
        """The candidates, the coefficients, and the curves at a few times.

        Returns
        -------
        statsmodels Summary

        Examples
        --------
        >>> import ajlstat
        >>> data = ajlstat.simulate("M1", p=2).data
        >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]
        >>> pooled = ajlstat.pool(ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables)
        >>> "Pooled AJL Results" in pooled.summary().as_text()
        True
        """
        from ajlstat.results.pooling.summary import summarize
        from ajlstat.results.summary.cells import Style

        return summarize(self._imputations, Style())


def pool(fits: Iterable[AJLResults]) -> PooledResults:
    """Pool fits to imputed tables by Rubin's rules.

    Curves are pooled at given times, so the fits may differ in their shapes and changepoints. One that dropped a term
    counts with 0.

    Parameters
    ----------
    fits : iterable of AJLResults
        Two or more of one formula, whether made here or loaded.

    Returns
    -------
    PooledResults

    Raises
    ------
    DataError
        If the fits differ in their formula, families, time, number of subjects, estimator, or in having fixed effects.

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation. Biometrika 86,
    948–955.

    Examples
    --------
    >>> import ajlstat
    >>> data = ajlstat.simulate("M1", p=2).data
    >>> tables = [data.fillna(value) for value in (-0.5, 0.5)]  # in the place of real imputations
    >>> fits = [ajlstat.ajl("y1 ~ tv(x1) + x2", each, time="t", groups="id").fit() for each in tables]
    >>> ajlstat.pool(fits).conf_band("x1", times=0.5).columns.tolist()
    ['term', 'column', 'outcome', 'time', 'estimate', 'se', 'lower', 'upper']
    """
    given = list(fits) if isinstance(fits, Iterable) else []
    if len(given) < 2 or not all(isinstance(each, AJLResults) for each in given):
        raise FormulaError("Pooling takes a list of two or more fits, one for each imputed table.")
    first, *others = (_settings(fitted_of(each)) for each in given)
    for number, other in enumerate(others, start=2):
        if what := next((name for name in first if first[name] != other[name]), None):
            raise DataError(f"Fits 1 and {number} cannot be pooled: they have different {what}. Fit one model to all.")
    return PooledResults(Imputations(tuple(map(fitted_of, given))))


def _settings(fit: Fitted) -> dict[str, Any]:
    data = fit.catalog.description
    return {
        "formulas": ("".join(data.formula.split()), data.outcomes, set(data.labels)),
        "families": (data.families, data.events),
        "columns of times": (fit.catalog.time.name, fit.catalog.time.kind),
        "numbers of subjects": data.n_subjects,
        "estimators": (fit.report.method, fit.report.loss),
        "settings of fixed_effects": data.fixed_effects,
    }


def imputations_of(pooled: PooledResults) -> Imputations:
    """It is not part of the public interface."""
    return pooled._imputations
