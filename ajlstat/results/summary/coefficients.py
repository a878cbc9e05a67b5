"""The coefficients and their errors, as labelled frames."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import check_alpha
from ajlstat.inference.estimates import Combination


@dataclass(frozen=True)
class CoefficientTable:
    """``each`` has every coefficient's value, standard error and degrees of freedom."""

    names: list[str]
    each: Combination
    outcomes: pd.Index

    def frame(self, values: Array) -> pd.DataFrame:
        """Coefficients × outcomes."""
        return pd.DataFrame(values, self._index, self.outcomes, copy=True)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.names, name="coefficient")

    @property
    def _stacked_index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([self.outcomes, self._index])

    def limits(self, alpha: float) -> pd.DataFrame:
        check_alpha(alpha)
        value, margin = self.each.value.T.ravel(), self.each.margin(alpha).T.ravel()
        return pd.DataFrame({"lower": value - margin, "upper": value + margin}, self._stacked_index)

    def covariance(self, covariance: Array) -> pd.DataFrame:
        """NaN for a coefficient that the data leave open."""
        is_open = np.isnan(self.each.se).T.ravel()
        covariance = np.where(is_open | is_open[:, None], np.nan, covariance)
        return pd.DataFrame(covariance, self._stacked_index, self._stacked_index)
