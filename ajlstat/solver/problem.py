"""What a solver is given, and what it returns.

The objective, over one M × K block of coefficients B_c for each column c, is

    loss(B) + Σ_j group_j ‖B_(columns of term j)‖_F + Σ_c fusion_c Σ_mk weight_cmk |B_c[m + 1, k] − B_c[m, k]|
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ajlstat.arrays import Array, ranges


class Operator(Protocol):
    """A quadratic loss, null_loss − <linear, C> + ½<C, G C>, in coordinates C with B_c = to_basis @ C_c.

    Outcomes do not interact, and those with the same ``pattern`` number share G. Coordinate m of one column
    meets only coordinates ``offsets[m]`` to ``offsets[m] + width − 1`` of another, and if those are not
    all, the block between two columns is symmetric. The group penalty acts on C, so ``to_basis`` must be orthogonal
    unless that is meant; with fusion it must be.
    """

    null_loss: float
    linear: Array  # p × M × K
    to_basis: Array
    pattern: Array
    width: int
    offsets: Array
    row_scales: Array

    def scores(self, columns: Array, coefficients: Array) -> Array:
        """Minus the gradient for every column, where ``columns`` have these coefficients and the rest 0."""

    def gram(self, columns: Array, first: int) -> Array:
        """G between ``columns[first:]`` and ``columns``: new columns × patterns × M × width × columns.

        Row m is to be multiplied by ``row_scales[m]``. If that leaves all M rows the same, one is given.
        """


@dataclass(frozen=True)
class Problem:
    """Term j has columns ``starts[j]:starts[j + 1]``; if ``is_constant[j]``, they are held to ``constant``,
    the basis's coefficients of the function 1."""

    operator: Operator
    starts: Array
    is_constant: Array
    constant: Array

    def columns_of(self, terms: Array) -> Array:
        return ranges(self.starts[terms], self.starts[terms + 1])

    def norms(self, blocks: Array) -> Array:
        """Each term's Frobenius norm of a p × M × K array in the operator's coordinates, over what it may use."""
        squares = np.einsum("cmk,cmk->c", blocks, blocks)
        if self.is_constant.any():
            held = self.columns_of(np.flatnonzero(self.is_constant))
            squares[held] = ((self.constant_direction @ blocks[held]) ** 2).sum(axis=1)
        return np.sqrt(np.add.reduceat(squares, self.starts[:-1]))

    @property
    def constant_direction(self) -> Array:
        direction = np.linalg.solve(self.operator.to_basis, self.constant)
        return direction / np.linalg.norm(direction)


@dataclass(frozen=True)
class Penalty:
    """``group`` has a level for each term (inf leaves it out), ``fusion`` one for each column, and
    ``fusion_weights`` is p × (M − 1) × K."""

    group: Array
    fusion: Array | None = None
    fusion_weights: Array | None = None

    def differences(self, columns: Array, size: int, n_outcomes: int) -> Array:
        """The price of each difference in these columns: columns × (M − 1) × K."""
        if self.fusion is None or self.fusion_weights is None:
            return np.zeros((len(columns), size - 1, n_outcomes))
        return self.fusion[columns, None, None] * self.fusion_weights[columns]


@dataclass(frozen=True)
class Solution:
    """The terms that are not 0 or not penalised, in order, with their columns' coefficients in the basis."""

    terms: Array
    columns: Array
    coefficients: Array
    converged: bool


def dense_gram(band: Array, operator: Operator) -> Array:
    """Patterns × (column, function) × (column, function), from the layout of `Operator.gram`.

    Axes before those five are kept.
    """
    *stack, n_left, n_patterns, _, width, n_right = band.shape
    size = len(operator.offsets)
    rows, across = np.arange(size)[:, None], operator.offsets[:, None] + np.arange(width)
    dense = np.zeros((*stack, n_left, n_patterns, size, size, n_right))
    dense[..., rows, across, :] = band * operator.row_scales[:, None, None]
    return np.einsum("...apmwb->...pambw", dense).reshape(*stack, n_patterns, n_left * size, n_right * size)


def snap_ties(coefficients: Array, prices: Array, tolerance: float) -> Array:
    """Make fused neighbours, which differ only by rounding, exactly equal."""
    limit = tolerance * np.abs(coefficients).max(initial=0)
    tied = (prices > 0) & (np.abs(np.diff(coefficients, axis=1)) <= limit)
    if not tied.any():
        return coefficients
    run_labels = np.arange(coefficients.shape[1])[:, None] * np.concatenate([tied[:, :1], ~tied], axis=1)
    return np.take_along_axis(coefficients, np.maximum.accumulate(run_labels, axis=1), axis=1)
