"""Standard errors and intervals for linear combinations of the coefficients. Nothing here needs the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.clocks import fourier_functions
from ajlstat.basis.functions import Basis
from ajlstat.design.curves import Curves
from ajlstat.inference.coefficient_covariance import Factored, Whole
from ajlstat.inference.degrees_of_freedom import DofMethod
from ajlstat.inference.sandwich import Sandwich
from ajlstat.linalg import symmetric_power

_DRAWS, _TAIL_DRAWS = 10_000, 8
_TIMES_A_CYCLE, _MAX_TIMES = 48, 1500
# Of the error that a coefficient would have if the model explained nothing.
_ROUNDING = 1e-9


class Combination(NamedTuple):
    """Each is combinations × K. ``se`` is NaN where the data do not determine the combination."""

    value: Array
    se: Array
    dof: Array

    def margin(self, alpha: float | Array) -> Array:
        return -special.stdtrit(self.dof, alpha / 2) * self.se

    @property
    def tvalue(self) -> Array:
        return np.divide(self.value, self.se, out=np.full(self.value.shape, np.nan), where=self.se > 0)

    @property
    def pvalue(self) -> Array:
        return 2 * special.stdtr(self.dof, -np.abs(self.tvalue))


class LargestDeviation(NamedTuple):
    """Sorted ``draws`` (K × ·) of the largest standardised deviation along a curve, or none if it is one number.

    Passing its quantile on as a pointwise level lets each time use its own t distribution, which is the small-sample
    correction.
    """

    draws: Array

    def level(self, alpha: float) -> Array:
        """For each outcome, the pointwise level at which all hold with 1 − alpha."""
        if not self.draws.size:
            return np.full(len(self.draws), alpha)
        return np.minimum(alpha, 2 * special.ndtr(-np.quantile(self.draws, 1 - alpha, axis=1)))

    def adjusted(self, pvalues: Array) -> Array:
        """The inverse of `level`, for pointwise p-values (· × K). Far out it is a multiple of them."""
        if not self.draws.size:
            return pvalues
        alphas = np.linspace(1, 0, self.draws.shape[1])[:-_TAIL_DRAWS]
        levels = 2 * special.ndtr(-self.draws[:, :-_TAIL_DRAWS])
        adjusted = [
            np.interp(column, [0, *level[::-1]], [0, *alphas[::-1]])
            for column, level in zip(pvalues.T, levels, strict=True)
        ]
        return np.maximum(np.column_stack(adjusted), pvalues)


@dataclass(frozen=True)
class Estimates:
    """Curves with the covariance of their coefficients.

    For each outcome k, ``dof_method[k]`` gives degrees of freedom, and ``null[k]`` is q × (directions that its rows
    leave open).
    """

    curves: Curves
    covariance: Factored | Whole
    dof_method: tuple[DofMethod, ...]
    null: tuple[Array, ...]

    @staticmethod
    def of(curves: Curves, sandwich: Sandwich, deviations: Array, spread: Array | None) -> Estimates:
        """A coefficient that is 0 with no error, up to rounding, becomes exactly so: their ratio would be noise.

        ``deviations`` are the outcomes' standard deviations. Any ``spread`` (K × q × q) adds to each one's covariance.
        """
        blocks, sources = covariance = sandwich.covariance
        blocks += 0.0 if spread is None else spread
        rounding = _ROUNDING * deviations * np.array([np.linalg.norm(part, axis=1) for part in sandwich.loadings]).T
        variances = np.einsum("kaa->ka", blocks)
        np.maximum(variances, 0, out=variances)  # A spread can round to under 0.
        is_zero = (np.abs(curves.coefficients) < rounding) & (np.sqrt(variances.T) < rounding)
        blocks[is_zero.T] = blocks.swapaxes(1, 2)[is_zero.T] = sources[:, is_zero.T] = 0.0
        curves = replace(curves, coefficients=np.where(is_zero, 0.0, curves.coefficients))
        return Estimates(curves, covariance, tuple(sandwich.dof_method), tuple(sandwich.null))

    @property
    def size(self) -> int:
        return len(self.curves.coefficients)

    @property
    def dof(self) -> Array:
        """Of each coefficient: q × K."""
        return np.column_stack([dof_method.dof for dof_method in self.dof_method])

    @property
    def variances(self) -> Array:
        """Of each coefficient: K × q."""
        return self.covariance.blocks.diagonal(0, 1, 2)

    def block(self, outcome: int, rows: Array) -> Array:
        return self.covariance.blocks[outcome, rows[:, None], rows]

    def _errors(self, rows: Array, weights: Array) -> Array:
        se = np.empty((len(weights), len(self.null)))
        for k in range(len(self.null)):
            block = self.block(k, rows)
            variances = ((weights @ block) * weights).sum(axis=1)
            # What is left where the terms cancel, as at a visit with a known value, is rounding.
            se[:, k] = np.sqrt(np.where(variances > 1e-14 * (weights**2 @ block.diagonal()), variances, 0))
        return np.where(self._are_open(rows, weights), np.nan, se)

    def _are_open(self, rows: Array, weights: Array) -> Array:
        """Combinations × K: those that the data do not determine."""
        sizes = 1e-4 * np.abs(weights).sum(axis=1)[:, None]
        by_outcome = (np.abs(weights @ null[rows]) > sizes * np.abs(null).max(axis=0) for null in self.null)
        return np.column_stack([each.any(axis=1) for each in by_outcome])

    def values(self, rows: Array, weights: Array) -> Array:
        """``weights @ coefficients[rows]``, but NaN where the data leave that open."""
        return np.where(self._are_open(rows, weights), np.nan, weights @ self.curves.coefficients[rows])

    def combine(self, rows: Array, weights: Array) -> Combination:
        """``weights @ coefficients[rows]``, each with its own degrees of freedom."""
        variances = self.variances[:, rows]
        dof = np.column_stack(
            [method.of(rows, weights, part) for method, part in zip(self.dof_method, variances, strict=True)]
        )
        coefficients, errors = self.curves.coefficients[rows], self._errors(rows, weights)
        values = weights @ coefficients
        is_zero = (errors == 0) & (np.abs(values) < _ROUNDING * np.abs(weights) @ np.abs(coefficients))
        return Combination(np.where(is_zero, 0.0, values), errors, dof)

    def coefficients(self) -> Combination:
        return Combination(self.curves.coefficients, self._errors(np.arange(self.size), np.eye(self.size)), self.dof)

    def curve(self, label: str, column: int, times: Array, derivative: int = 0, part: str | None = None) -> Combination:
        term = self.curves.by_label[label]
        return self.combine(term.column_rows(column), term.basis.part(times, derivative, part))

    def simultaneous_alpha(
        self, label: str, column: int, alpha: float, derivative: int = 0, part: str | None = None
    ) -> Array:
        """For each outcome, the pointwise level at which a band holds the whole curve with 1 − alpha."""
        term = self.curves.by_label[label]
        functions = term.basis.part(dense_times(term.basis, 100), derivative, part)
        return self.largest_deviation(term.column_rows(column), functions).level(alpha)

    def largest_deviation(self, rows: Array, weights: Array) -> LargestDeviation:
        """Over these combinations of ``coefficients[rows]``, simulated under normality."""
        if len(rows) <= 1 or np.ptp(weights, axis=0).max() == 0:
            return LargestDeviation(np.empty((len(self.null), 0)))
        draws, largest = np.random.default_rng(0).standard_normal((len(rows), _DRAWS)).astype(np.float32), []
        for k in range(len(self.null)):
            covariance = self.block(k, rows)
            deviation = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
            paths = (weights * deviation) @ symmetric_power(covariance / deviation / deviation[:, None], 0.5)
            paths /= np.maximum(np.linalg.norm(paths, axis=1), 1e-300)[:, None]
            largest.append(np.abs(paths.astype(np.float32) @ draws).max(axis=0).astype(float))
        return LargestDeviation(np.sort(largest, axis=1))


def dense_times(basis: Basis, count: int) -> Array:
    """An even grid over the basis's range, with its knots, its leads and both sides of each break.

    It is finer if that has many cycles.
    """
    breaks, span = basis.break_times, basis.upper - basis.lower
    count = max([count, *(min(int(_TIMES_A_CYCLE * span / cycle.period), _MAX_TIMES) for cycle in basis.cycles)])
    times = [np.linspace(basis.lower, basis.upper, count), basis.centers, basis.corners, breaks - 1e-6 * span, breaks]
    return np.append(basis.lead_times, np.unique(np.clip(np.concatenate(times), basis.lower, basis.upper)))


def mean_over(basis: Basis, start: float, stop: float) -> Array:
    """Each function's mean over an interval, exactly: Gauss's rule between knots and breaks."""
    if start == stop:
        return basis(np.array([start]))[0]
    if start < 0 and basis.event is not None:
        first, last = basis.event.lead(np.array([start, stop])).astype(int)
        leads = np.arange(basis.leads, 0, -1)
        return (leads <= first) * (leads >= last) @ basis(basis.lead_times) / (first - last + 1)
    edges = np.unique(np.clip([start, *basis.knots, *basis.corners, *basis.break_times, stop], start, stop))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    widths = np.diff(edges)[:, None]
    times = (edges[:-1, None] + widths * (nodes + 1) / 2).ravel()
    means = (widths * weights).ravel() @ basis.part(times, 0, "trend") / (2 * (stop - start))
    first, last = fourier_functions(basis.cycles, np.array([start, stop]) - basis.lower, -1)
    means[basis.of_cycles] += (last - first) / (stop - start)
    return means
