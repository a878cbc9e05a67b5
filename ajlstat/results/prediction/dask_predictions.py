"""Predictions, fitted values and residuals of a Dask frame, with its partitions and index."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.encoding.dask_inputs import DaskRows
from ajlstat.errors import DataError, check_choice
from ajlstat.families import by_outcome
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction.predictor import Predictor, Which
from ajlstat.results.sample import Sample
from ajlstat.tables.dask_table import without_rows
from ajlstat.tables.table import Tables


@dataclass(frozen=True, kw_only=True)
class DaskFitted(Fitted):
    """The fit of a Dask frame takes all that it needs of the rows at once, and so outlives its cluster.

    That includes the linear predictors of the rows in which a kept term was ``filled``, by their keys.
    """

    source: DaskRows
    filled: pd.DataFrame | None
    is_lazy = True

    @staticmethod
    def of(fitted: Fitted, source: DaskRows) -> DaskFitted:
        return DaskFitted(
            stored=fitted.whole(),
            private_notes=fitted.private_notes,
            history=fitted.history,
            source=replace(source, keys=None, gaps={}),
            filled=_filled_rows(fitted, source),
        )

    def rows(self, what: str) -> Sample:
        raise DataError(
            f"{what} needs the rows in memory, and so cannot serve a fit of a Dask frame. Fit some of the subjects as "
            "a pandas frame."
        )

    def own_rows(self, *, residuals: bool, which: Which = "mean") -> Any:
        bare, source = Fitted(stored=self.stored), replace(self.source, frame=None)
        of_partition = partial(_of_partition, bare, source, self.filled, which, residuals)
        return _lazily(of_partition, self.source.frame, self)


def _filled_rows(fitted: Fitted, source: DaskRows) -> pd.DataFrame | None:
    names = {name for coding in fitted.recipe.codings.values() for name in coding.factor.variables}
    if not (gaps := [source.gaps[name] for name in names & source.gaps.keys()]):
        return None
    sample = fitted.rows("")
    offsets = 0.0 if sample.prepared.offsets is None else sample.prepared.offsets

    def part(keys: Array, linear: Array, offsets: Array | float, gaps: list[Array]) -> pd.DataFrame:
        return pd.DataFrame(linear + offsets, keys)[np.logical_or.reduce(gaps)]

    found = pd.concat(sample.prepared.study.passes.collect(part, source.keys, sample.fitted, offsets, gaps))
    return found[~found.index.duplicated()]


def predictions(fitted: Fitted, data: Any, baseline: Any, extrapolate: bool, history: Any, which: Which) -> Any:
    """Of a Dask frame or, if ``data`` is None, of the one that was fitted."""
    for name, given in (("baseline", baseline), ("history", history)):
        if given is not None:
            raise DataError(f"{name}= cannot serve a Dask frame. Pass the rows to predict as a pandas frame.")
    check_choice("which", which, Which)
    if data is None and isinstance(fitted, DaskFitted):
        return fitted.own_rows(residuals=False, which=which)
    bare = Fitted(stored=fitted.stored, patsy=fitted.patsy)

    def predicted(partition: pd.DataFrame) -> pd.DataFrame:
        return Predictor(bare, partition, None, extrapolate, None, which).means

    predicted(without_rows(data))  # A column that is lacking is refused now, and not when the frame is computed.
    return _lazily(predicted, data, fitted)


def _of_partition(
    fitted: Fitted,
    source: DaskRows,
    filled: pd.DataFrame | None,
    which: Which,
    residuals: bool,
    partition: pd.DataFrame,
) -> pd.DataFrame:
    rows, outcomes = source.used(tables := Tables(partition, None, source.recipe.groups))
    values = np.full((len(partition), outcomes.shape[1]), np.nan)
    means = Predictor(fitted, partition.iloc[rows], None, True, None, which).means.to_numpy()
    if filled is not None:
        linear = filled.reindex(source.keys_of(tables)[rows]).to_numpy()
        known = by_outcome(fitted.catalog.description.families, "mean", linear) if which == "mean" else linear
        means = np.where(np.isnan(means), known, means)
    values[rows] = outcomes - means if residuals else means
    return pd.DataFrame(values, partition.index, fitted.catalog.outcome_index)


def _lazily(function: Callable[[pd.DataFrame], pd.DataFrame], frame: Any, fitted: Fitted) -> Any:
    empty = pd.DataFrame(index=without_rows(frame).index, columns=fitted.catalog.outcome_index, dtype=float)
    return frame.map_partitions(function, meta=empty)
