"""Each gap in a covariate as its regression on the other covariates: regression calibration (Little 1992).

The outcomes play no part, so a filled column is as unrelated to them as its observed values are. In a linear model the
coefficients keep their meaning, since the mean of the outcome given what was observed is linear in the filled values.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_starts, run_sums
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk, Study

_MAX_PREDICTORS = 12
# Among many columns, predictors are sought in groups of neighbours, which keeps the cost linear. All groups together
# have about so many pairs, and each at least so many columns.
_PAIRS, _MIN_GROUP = 250_000, 64
# A predictor must be observed in this part of the gaps that it is to fill.
_USABLE = 0.5
_COLLINEAR = 1e-8

# A chunk's columns × units, with NaN in the gaps, and each unit's weight.
Reader = Callable[[Chunk], tuple[Array, Array]]


@dataclass(frozen=True)
class Incomplete:
    """Columns × units: those of a ``store`` with its gaps marked, and then ``extra`` ones, which are NaN in theirs.

    Only those at the positions ``used`` are filled, or help to fill. Those of ``forced`` terms help every group.
    """

    store: Array
    is_gap: Array
    extra: Array
    used: Array
    forced: Array

    @property
    def groups(self) -> list[Array]:
        size = max(_PAIRS // max(len(self.used), 1), _MIN_GROUP)
        parts = np.array_split(self.used, -(-len(self.used) // size)) if len(self.used) else []
        return [np.union1d(part, self.forced[:_MIN_GROUP]) for part in parts]

    def values(self, positions: Array, units: slice) -> Array:
        """For use within a pass. The positions are in order."""
        held, extra = np.split(positions, [np.searchsorted(positions, len(self.store))])
        stored = np.where(self.is_gap[held, units], np.nan, self.store[held, units])
        return np.vstack([stored, self.extra[extra - len(self.store), units]])


class Regressions(NamedTuple):
    """For each of some columns, its ``mean`` and the ``coefficients`` of its centred ``predictors``.

    A predictor's own gaps count as its mean. The position after the last column stands for a constant of 1. Row j
    of ``is_usable`` marks the columns that j could choose from.
    """

    mean: Array
    predictors: Array
    coefficients: Array
    is_usable: Array

    def filled(self, values: Array) -> Array:
        column, unit = np.nonzero(np.isnan(values))
        known = _centred(values, self.mean)[self.predictors[column], unit[:, None]]
        values = values.copy()
        values[column, unit] = self.mean[column] + (known * self.coefficients[column]).sum(axis=1)
        return values

    def predicted(self, values: Array, columns: Array) -> Array:
        """Some columns from the others, whether or not they are observed."""
        matrix = np.zeros((len(columns), len(values) + 1))
        np.add.at(matrix, (np.arange(len(columns))[:, None], self.predictors[columns]), self.coefficients[columns])
        return self.mean[columns, None] + matrix @ _centred(values, self.mean)


def regressions(study: Study, read: Reader, width: int, allowed: Mapping[int, Array] | None = None) -> Regressions:
    """Choose each column's predictors, and fit them by least squares where it is observed.

    A column in ``allowed`` gets some of those that are marked there, even if it has no gap.
    """

    def totals(chunk: Chunk) -> tuple[Array, Array]:
        values, weights = read(chunk)
        return np.where(np.isnan(values), 0.0, values) @ weights, ~np.isnan(values) @ weights

    total, count = sum_over_clusters(study, totals, width=width)
    mean, size = total / np.maximum(count, 1e-300), len(total)

    def products(chunk: Chunk) -> tuple[Array, Array]:
        values, weights = read(chunk)
        scaled, gaps = _centred(values, mean) * np.sqrt(weights), np.isnan(values).astype(float)
        return scaled @ scaled.T, gaps @ gaps.T

    gram, both_missing = sum_over_clusters(study, products, width=width)
    is_usable = both_missing < _USABLE * both_missing.diagonal()[:, None]
    for column, marks in (allowed or {}).items():
        is_usable[column] = marks & (is_usable[column] | (both_missing[column, column] == 0))
    chosen = _forward_selection(gram[:size, :size], is_usable, gram[size, size])
    predictors = np.column_stack([np.full(size, size), np.maximum(chosen, 0)])
    is_chosen = np.column_stack([np.ones(size, dtype=bool), chosen >= 0])

    def products_in_gaps(chunk: Chunk) -> Array:
        values, weights = read(chunk)
        column, unit = np.nonzero(np.isnan(values))
        found = np.zeros((*predictors.shape, predictors.shape[1]))
        if len(column):
            known, starts = _centred(values, mean)[predictors[column], unit[:, None]], run_starts(column)
            outer = (weights[unit, None] * known)[:, :, None] * known[:, None]
            found[column[starts[:-1]]] = run_sums(outer, starts)
        return found

    normal = gram[predictors[:, :, None], predictors[:, None]]
    ridge = np.where(is_chosen, _COLLINEAR * normal.diagonal(0, 1, 2), 1.0)[:, :, None] * np.eye(len(predictors.T))
    normal -= sum_over_clusters(study, products_in_gaps, width=width * len(predictors.T))
    cross = np.take_along_axis(gram[:size], predictors, axis=1) * is_chosen
    coefficients = np.linalg.solve(normal * is_chosen[:, :, None] * is_chosen[:, None] + ridge, cross[:, :, None])
    return Regressions(mean, predictors, coefficients[:, :, 0], is_usable)


def _centred(values: Array, mean: Array) -> Array:
    """With 0 in the gaps, and a last column of 1."""
    return np.vstack([np.where(np.isnan(values), 0.0, values - mean[:, None]), np.ones(values.shape[1])])


def _forward_selection(gram: Array, is_usable: Array, n_units: float) -> Array:
    """Columns × steps: each column's predictors, and then −1.

    Among p columns one enters if its t² is over 2 log p, which noise seldom reaches (Foster and George 1994).
    """
    size, every = len(gram), np.arange(len(gram))
    deviation = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    correlation = gram / deviation / deviation[:, None]
    # Row j is net of the predictors that column j has so far.
    covariances, variances = correlation.copy(), np.tile(correlation.diagonal(), (size, 1))
    directions, chosen, goes_on = list[Array](), list[Array](), np.ones(size, dtype=bool)
    for _ in range(_MAX_PREDICTORS):
        explained = is_usable * (variances > _COLLINEAR) * covariances**2 / np.maximum(variances, _COLLINEAR)
        best = explained.argmax(axis=1)
        left = np.maximum(variances.diagonal() - explained[every, best], _COLLINEAR)
        goes_on &= (n_units - len(chosen) - 2) * explained[every, best] > 2 * np.log(max(size, 2)) * left
        if not goes_on.any():
            break
        direction = correlation[best] - sum(earlier[every, best, None] * earlier for earlier in directions)
        direction *= (goes_on / np.sqrt(np.maximum(variances[every, best], _COLLINEAR)))[:, None]
        covariances -= direction * direction.diagonal()[:, None]
        variances -= direction**2
        directions.append(direction)
        chosen.append(np.where(goes_on, best, -1))
    return np.array(chosen, dtype=int).reshape(-1, size).T
