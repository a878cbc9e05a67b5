"""The group-lasso path that `AJL.path` returns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import check_integer


class AJLPath:
    """Spline coefficients along a sequence of group penalties, stored sparsely.

    Attributes
    ----------
    lambdas : numpy.ndarray
        The penalties. ``len(path)`` is their number.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
    >>> model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
    >>> len(model.path())
    50
    """

    def __init__(
        self, lambdas: Array, points: list[tuple[Array, Array]], columns: list[str], outcomes: list[str]
    ) -> None:
        self.lambdas, self._points, self._columns, self._outcomes = lambdas, points, columns, outcomes

    def __len__(self) -> int:
        return len(self.lambdas)

    def coef(self, i: int) -> pd.DataFrame:
        """Every column's spline coefficients at one penalty, in the original units.

        Parameters
        ----------
        i : int
            The position in ``lambdas``. A negative one counts from the end.

        Returns
        -------
        pandas.DataFrame
            Rows are (column, function), the intercept's first and zeros included. Columns are outcomes.

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
        >>> model.path().coef(-1).loc["x1"].shape
        (15, 2)
        """
        columns, coefficients = self._points[check_integer("i", i, -len(self), len(self) - 1)]
        dense = np.zeros((len(self._columns), *coefficients.shape[1:]))
        dense[columns] = coefficients
        index = pd.MultiIndex.from_product([self._columns, range(1, dense.shape[1] + 1)], names=["column", "function"])
        return pd.DataFrame(dense.reshape(len(index), -1), index, pd.Index(self._outcomes, name="outcome"))

    def plot(self) -> Any:
        """Draw each column's coefficient norm against lambda.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
        >>> model.path().plot().axes[0].get_xlabel()
        'lambda_g'
        """
        from ajlstat.results.plots.tuning import plot_path

        norms: dict[str, Array] = {}
        for position, (columns, coefficients) in enumerate(self._points):
            for column, block in zip(columns[1:], coefficients[1:], strict=True):
                norms.setdefault(self._columns[column], np.zeros(len(self)))[position] = np.linalg.norm(block)
        return plot_path(self.lambdas, norms)
