"""One outcome's results, shaped as statsmodels' tools expect."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError
from ajlstat.language import spelt
from ajlstat.linalg import inverse_root
from ajlstat.results.fitted import Fitted


class OutcomeResults:
    """What ``results["outcome"]`` returns. statsmodels' ``summary_col`` takes a list of these.

    Attributes
    ----------
    params, bse, tvalues, pvalues, dof : pandas.Series
        This outcome's column of each frame of `AJLResults`.
    nobs : int
        The rows in which this outcome was observed.
    rsquared, rsquared_adj : float
        The latter is adjusted for the number of coefficients.
    use_t : bool
        Always true: tests use the t distribution.
    model : object
        Has ``endog_names`` and ``exog_names``, which statsmodels' tools read.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
    >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
    >>> results["y1"].nobs
    3000
    """

    use_t = True

    def __init__(self, fitted: Fitted, outcome: int) -> None:
        self._fitted = fitted
        self._report, self._coefficients, self._outcome = fitted.report, fitted.coefficients, outcome
        description, estimates, each = fitted.catalog.description, fitted.report.estimates, fitted.coefficients.each
        self._name = description.outcomes[outcome]
        self.params, self.bse, self.tvalues, self.pvalues, self.dof = (
            fitted.coefficients.frame(values)[self._name]
            for values in (each.value, each.se, each.tvalue, each.pvalue, estimates.dof)
        )
        self.nobs = description.n_rows - description.n_missing_cells[outcome]
        self.rsquared = float(fitted.report.rsquared[outcome])
        self.rsquared_adj = 1 - (1 - self.rsquared) * (self.nobs - 1) / max(self.nobs - len(self.params), 1)
        names = self.params.index.tolist()
        self.model = SimpleNamespace(endog_names=self._name, exog_names=names, data=SimpleNamespace(param_names=names))

    def summary(self) -> Any:
        """The summary of this outcome alone.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            As `AJLResults.summary`. The criteria are those of the whole fit, and are left out.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> "(2) y2" in str(results["y1"].summary())
        False
        """
        from ajlstat.results.summary.sections import summarize

        return summarize(self._fitted, self._outcome)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for this outcome's coefficients.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits, in columns 0 and 1 as in statsmodels.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> lower, upper = results["y1"].conf_int(0.01).loc["x3"]
        >>> lower < 0 < upper
        True
        """
        return self._coefficients.limits(alpha).loc[self._name].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of this outcome's coefficients.

        Returns
        -------
        pandas.DataFrame
            Indexed both ways by coefficient.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> round(float(results["y1"].cov_params().loc["x3", "x3"]) ** 0.5, 2)
        0.03
        """
        return self._coefficients.covariance(self._report.estimates.covariance.matrix).loc[self._name, self._name]

    def _constraints(self, r_matrix: Any) -> tuple[Array, Array, Array, Array]:
        """The matrix, and each row's estimate less its null value, standard error and degrees of freedom."""
        import patsy

        try:
            constraints = patsy.DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise FormulaError(f"The hypothesis cannot be read against the names in params: {error}") from None
        found = self._report.estimates.combine(np.arange(len(self.params)), constraints.coefs)
        value, se, dof = (part[:, self._outcome] for part in found)
        return constraints.coefs, value - constraints.constants.ravel(), se, dof

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test each row of a linear hypothesis.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Written as for statsmodels: text such as ``"trt = 0"``, a matrix R, or (R, q) for R @ params = q.
        use_t : bool, optional
            False takes the normal distribution in place of t, which is too small a p-value with few subjects.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> bool(results["y1"].t_test("x3 = 1").pvalue < 0.001)
        True
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, difference, se, dof = self._constraints(r_matrix)
        found = {
            "sd": se,
            "effect": matrix @ self.params.to_numpy(),
            "df_denom": dof if len(dof) > 1 else float(dof[0]),
        }
        if use_t is None or use_t:
            return ContrastResults(t=difference / se, **found)
        return ContrastResults(statistic=difference / se, distribution="norm", **found)

    def wald_test(self, r_matrix: Any, scalar: bool = True, *, use_f: bool | None = None) -> Any:
        """Test all rows of a linear hypothesis at once, by F. Under CR2 and CR3 it is clubSandwich's HTZ.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Written as for statsmodels: text such as ``"trt = 0"``, a matrix R, or (R, q) for R @ params = q.
        scalar : bool
            Give the statistic as a number, rather than a 1 × 1 array.
        use_f : bool, optional
            False gives the χ² test of large samples.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        FormulaError
            If the data are too few for so many constraints.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl("y1 + y2 ~ x3 + tv(x1 + x2)", study.data, time="t", groups="id").fit()
        >>> int(results["y1"].wald_test("x3 = 0, x2 = 0").df_num)
        2
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, difference, se, _ = self._constraints(r_matrix)
        estimates, rows = self._report.estimates, np.arange(len(self.params))
        covariance = estimates.block(self._outcome, rows)
        root = inverse_root(matrix @ covariance @ matrix.T)[0]
        rank = np.linalg.matrix_rank(matrix)
        denominator = estimates.dof_method[self._outcome].jointly(rows, matrix, covariance.diagonal())
        statistic = ((root.T @ difference) ** 2).sum() / max(rank, 1)
        is_f = use_f is None or use_f
        if is_f and self._report.cov_type in ("CR2", "CR3"):
            statistic, denominator = (statistic * (denominator - rank + 1) / denominator, denominator - rank + 1)
        if root.shape[1] < rank or denominator <= 0 or np.isnan(se).any():
            raise FormulaError(
                f"The data are too few for a Wald test of these {rank} constraints. Test fewer, or use the "
                f"p-values in {spelt('results.terms', 'anova(fit)')}."
            )
        statistic = float(statistic) if scalar else np.array([[statistic]])
        if is_f:
            return ContrastResults(F=statistic, df_denom=denominator, df_num=rank)
        return ContrastResults(chi2=rank * statistic, df_denom=rank, statistic=rank * statistic, distribution="chi2")
