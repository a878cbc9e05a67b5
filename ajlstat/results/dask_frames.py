"""Predictions, fitted values and residuals of a Dask frame, with its partitions and index."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.encoding.dask_rows import DaskRows
from ajlstat.errors import DataError, check_choice
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction import Predictor, Which
from ajlstat.tables.dask_frames import without_rows
from ajlstat.tables.table import Tables


def predictions(fitted: Fitted, data: Any, baseline: Any, extrapolate: bool, history: Any, which: Which) -> Any:
    """Of a Dask frame or, if ``data`` is None, of the one that was fitted."""
    for name, given in (("baseline", baseline), ("history", history)):
        if given is not None:
            raise DataError(f"{name}= cannot serve a Dask frame. Pass the rows to predict as a pandas frame.")
    check_choice("which", which, Which)
    if data is None:
        return of_fitted_rows(fitted, which=which)
    bare = Fitted(stored=fitted.stored, patsy=fitted.patsy)

    def predicted(partition: pd.DataFrame) -> pd.DataFrame:
        return Predictor(bare, partition, None, extrapolate, None, which).means

    predicted(without_rows(data))  # A column that is lacking is refused now, and not when the frame is computed.
    return _lazily(predicted, data, fitted)


def of_fitted_rows(fitted: Fitted, *, which: Which = "mean", residuals: bool = False) -> Any:
    assert fitted.dask_rows is not None
    bare, source = Fitted(stored=fitted.stored), replace(fitted.dask_rows, frame=None)
    return _lazily(lambda own: _of_partition(own, bare, source, which, residuals), fitted.dask_rows.frame, fitted)


def _of_partition(partition: pd.DataFrame, fitted: Fitted, source: DaskRows, which: Which, residuals: bool) -> Any:
    rows, outcomes = source.used(Tables(partition, None, source.recipe.groups))
    values = np.full((len(partition), outcomes.shape[1]), np.nan)
    means = Predictor(fitted, partition.iloc[rows], None, True, None, which).means.to_numpy()
    values[rows] = outcomes - means if residuals else means
    return pd.DataFrame(values, partition.index, fitted.catalog.outcome_index)


def _lazily(function: Callable[[pd.DataFrame], pd.DataFrame], frame: Any, fitted: Fitted) -> Any:
    empty = pd.DataFrame(index=without_rows(frame).index, columns=fitted.catalog.outcome_index, dtype=float)
    return frame.map_partitions(function, meta=empty)
