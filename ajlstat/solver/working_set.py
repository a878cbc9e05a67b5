"""The terms that the descent works on, with their Gram matrix in the layout of its kernels."""

import math

import numpy as np

from ajlstat.arrays import Array
from ajlstat.linalg import check_gram_size
from ajlstat.solver import descent
from ajlstat.solver.problem import Penalty, Problem, dense_gram

_LINE = 8  # numbers in a cache line
_ROUNDING = 1e-13


def _aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line. Loads that straddle two lines slow the dot products by half."""
    memory = np.zeros(math.prod(shape) + _LINE)
    start = -memory.ctypes.data // 8 % _LINE
    return memory[start : start + len(memory) - _LINE].reshape(shape)


class WorkingSet:
    """Grows only. ``beta`` is K × M × J and ``gram`` J × patterns × M × width × J, for J ``columns``."""

    def __init__(self, problem: Problem, *, is_accelerated: bool) -> None:
        self.problem, operator, self.is_accelerated = problem, problem.operator, is_accelerated
        _, self.size, self.n_outcomes = operator.linear.shape
        self.holds = np.zeros(len(problem.starts) - 1, dtype=bool)
        self.terms = self.columns = self.kinds = self.pieces = np.empty(0, dtype=np.int64)
        self.starts = np.zeros(1, dtype=np.int64)
        self.beta = np.zeros((self.n_outcomes, self.size, 0))
        self.gram: Array = np.empty(0)
        self.matrices = self.values = np.empty(0)

    @property
    def coefficients(self) -> Array:
        """J × M × K, in the operator's coordinates."""
        return self.beta.transpose(2, 1, 0)

    def add(self, terms: Array) -> None:
        problem, operator, old = self.problem, self.problem.operator, len(self.columns)
        widths = problem.starts[terms + 1] - problem.starts[terms]
        band = self.size * operator.width if operator.width > 1 else 1
        check_gram_size(int((operator.pattern.max() + 1) * band * (old + widths.sum()) ** 2))
        by_width = np.argsort(widths, kind="stable")
        terms, widths = terms[by_width], widths[by_width]
        self.holds[terms] = True
        self.terms = np.append(self.terms, terms)
        self.columns = np.append(self.columns, problem.columns_of(terms))
        self.starts = np.append(self.starts, old + np.cumsum(widths))
        new = operator.gram(self.columns, old)
        count = len(self.columns)
        self._padded_gram = _aligned_zeros(count, *new.shape[1:-1], count + -count % _LINE)
        self._padded_beta = _aligned_zeros(self.n_outcomes, self.size, count + -count % _LINE)
        self._padded_beta[..., :old] = self.beta
        gram = self._padded_gram[..., :count]
        gram[old:] = new
        if old:
            transposed = new[..., :old].swapaxes(2, 3) if operator.width == self.size else new[..., :old]
            gram[:old, ..., :old], gram[:old, ..., old:] = self.gram, transposed.swapaxes(0, 4)
        self.gram, self.beta = gram, self._padded_beta[..., :count]
        self.linear = operator.linear[self.columns].transpose(0, 2, 1).flatten()
        for width in np.unique(widths):
            self._factorize(len(self.terms) - len(terms) + np.flatnonzero(widths == width), width)
        spans = np.diff(self.starts) * self.size
        self.value_at = np.cumsum(np.append(0, gram.shape[1] * spans))
        self.matrix_at = np.cumsum(np.append(0, 3 * gram.shape[1] * spans * self.pieces))
        self._scratch = (
            np.empty((5, spans.max() * self.n_outcomes)),
            np.empty((descent.MEMORY + 1, 2 * self.size + descent.MEMORY + 1)),
            np.empty((descent.MEMORY + 1, self._padded_beta.size)) if self.is_accelerated else None,
            _aligned_zeros(3, self._padded_beta.size),
        )

    def _factorize(self, positions: Array, width: int) -> None:
        """Append the eigendecompositions of these blocks, each of ``width`` columns.

        Columns that share no rows, as a factor's levels do, are each a piece with a decomposition of its own.
        """
        features = self.starts[positions, None] + np.arange(width)
        if width == 1:
            self._factorize_pieces(positions, features[:, None])
            return
        for position, columns in zip(positions[:, None], features, strict=True):
            sizes = np.abs(self.gram[columns[0] : columns[-1] + 1, ..., columns[0] : columns[-1] + 1]).max(
                axis=(1, 2, 3)
            )
            are_apart = (sizes - np.diag(sizes.diagonal())).max() <= _ROUNDING * sizes.max()
            self._factorize_pieces(position, columns.reshape(1, width if are_apart else 1, -1))

    def _factorize_pieces(self, positions: Array, columns: Array) -> None:
        """``columns`` is blocks × pieces × columns."""
        operator, is_constant = self.problem.operator, self.problem.is_constant[self.terms[positions]]
        width = columns.shape[2]
        blocks = dense_gram(np.moveaxis(self.gram[columns[..., None], ..., columns[:, :, None]], 3, -1), operator)
        blocks = blocks.swapaxes(1, 2)
        rotation = operator.to_basis if width == 1 else np.kron(np.eye(width), operator.to_basis)
        in_basis = rotation @ blocks @ rotation.T
        if is_constant.any():
            direction = self.problem.constant_direction
            projector = np.kron(np.eye(width), np.outer(direction, direction))
            blocks[is_constant] = projector @ blocks[is_constant] @ projector
        is_general = is_constant | (operator.width > 1 or width > 1)
        values, vectors = blocks.diagonal(0, 3, 4).copy(), blocks
        values[is_general], vectors[is_general] = np.linalg.eigh(blocks[is_general])
        values[values <= _ROUNDING * values.max(axis=(1, 2, 3), keepdims=True)] = 0.0
        self.kinds = np.append(self.kinds, np.where(is_general, descent.GENERAL, descent.DIAGONAL))
        self.pieces = np.append(self.pieces, np.full(len(positions), width * self.size))
        self.matrices = np.append(self.matrices, np.stack([vectors.swapaxes(3, 4), vectors, in_basis], axis=2))
        self.values = np.append(self.values, values)

    def price(self, penalty: Penalty) -> None:
        """Take on a penalty for the calls that follow."""
        self.levels = np.minimum(penalty.group[self.terms], 1e150)
        self.prices = penalty.differences(self.columns, self.size, self.n_outcomes)
        self.is_fused = np.zeros(len(self.terms), dtype=bool)
        if penalty.fusion is not None:
            self.is_fused = np.logical_or.reduceat(self.prices.any(axis=(1, 2)), self.starts[:-1])
            self.is_fused &= ~self.problem.is_constant[self.terms]
        operator = self.problem.operator
        self._arguments = (
            self.linear,
            self._padded_gram.reshape(*self.gram.shape[:3], -1),
            operator.row_scales,
            operator.offsets,
            operator.pattern,
            self.starts,
            np.where(self.is_fused, descent.FUSED, self.kinds),
            self.levels,
            None if penalty.fusion is None else self.prices.transpose(0, 2, 1).flatten(),
            np.append(operator.to_basis, operator.to_basis.T),
        )

    def descend(self, tolerance: float, max_sweeps: int) -> bool:
        blocks = (self.pieces, self.matrices, self.matrix_at, self.values, self.value_at)
        beta = self._padded_beta.ravel()
        return descent.descend(beta, *self._arguments, *blocks, tolerance, max_sweeps, *self._scratch)

    def move_if_better(self, beta: Array) -> bool:
        other = np.zeros_like(self._padded_beta)
        other[..., : len(self.columns)] = beta
        change = descent.objective_change(self._padded_beta.ravel(), other.ravel(), *self._arguments, self._scratch[3])
        if change < 0:
            self.beta[:] = beta
        return change < 0

    def in_use(self) -> Array:
        """For each block, whether it is not 0 or not penalised."""
        return np.logical_or.reduceat(self.beta.any(axis=(0, 1)), self.starts[:-1]) | (self.levels == 0)
