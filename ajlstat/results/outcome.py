"""One outcome's results, shaped as statsmodels' tools expect."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError
from ajlstat.linalg import inverse_root

if TYPE_CHECKING:
    from ajlstat.results.results import AJLResults


class OutcomeResults:
    """What ``results["outcome"]`` returns. statsmodels' ``summary_col`` takes a list of these.

    Attributes
    ----------
    params, bse, tvalues, pvalues, dof : pandas.Series
        This outcome's column of each frame of `AJLResults`.
    nobs : int
        The rows in which this outcome was observed.
    rsquared, rsquared_adj : float
    """

    use_t = True

    def __init__(self, results: AJLResults, outcome: int) -> None:
        self._results, self._outcome = results, outcome
        description = results._catalog.description
        self._name = description.outcomes[outcome]
        self.params, self.bse, self.tvalues, self.pvalues, self.dof = (
            frame[self._name] for frame in (results.params, results.bse, results.tvalues, results.pvalues, results.dof)
        )
        self.nobs = description.n_rows - description.n_missing_cells[outcome]
        self.rsquared = float(results.rsquared.iloc[outcome])
        self.rsquared_adj = 1 - (1 - self.rsquared) * (self.nobs - 1) / max(self.nobs - len(self.params), 1)
        names = self.params.index.tolist()
        self.model = SimpleNamespace(endog_names=self._name, exog_names=names, data=SimpleNamespace(param_names=names))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits, in columns 0 and 1 as in statsmodels."""
        return self._results.conf_int(alpha).loc[self._name].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of this outcome's coefficients."""
        return self._results.cov_params().loc[self._name, self._name]

    def _constraints(self, r_matrix: Any) -> tuple[Array, Array, Array, Array]:
        """The matrix, and each row's estimate less its null value, standard error and degrees of freedom."""
        import patsy

        try:
            constraints = patsy.DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise FormulaError(f"The hypothesis cannot be read against the names in params: {error}") from None
        found = self._results._report.estimates.combine(np.arange(len(self.params)), constraints.coefs)
        value, se, dof = (part[:, self._outcome] for part in found)
        return constraints.coefs, value - constraints.constants.ravel(), se, dof

    def t_test(self, r_matrix: Any) -> Any:
        """Test each row of a linear hypothesis, written as for statsmodels (``"trt = 0"``, or a matrix)."""
        from statsmodels.stats.contrast import ContrastResults

        matrix, difference, se, dof = self._constraints(r_matrix)
        degrees = dof if len(dof) > 1 else float(dof[0])
        return ContrastResults(t=difference / se, sd=se, effect=matrix @ self.params.to_numpy(), df_denom=degrees)

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> Any:
        """Test all rows of a linear hypothesis at once, by F. Under CR2 and CR3 it has Hotelling's correction."""
        from statsmodels.stats.contrast import ContrastResults

        matrix, difference, se, dof = self._constraints(r_matrix)
        covariance = self._results._report.estimates.block(self._outcome, np.arange(len(self.params)))
        root = inverse_root(matrix @ covariance @ matrix.T)[0]
        rank, denominator = np.linalg.matrix_rank(matrix), 1 / np.mean(1 / dof)
        statistic = ((root.T @ difference) ** 2).sum() / max(rank, 1)
        if self._results.cov_type in ("CR2", "CR3"):
            statistic, denominator = (statistic * (denominator - rank + 1) / denominator, denominator - rank + 1)
        if root.shape[1] < rank or denominator <= 0 or np.isnan(se).any():
            raise FormulaError(
                f"The data are too few for a Wald test of these {rank} constraints. Test fewer, or use the "
                "p-values in results.terms."
            )
        return ContrastResults(
            F=float(statistic) if scalar else np.array([[statistic]]), df_denom=denominator, df_num=rank
        )
