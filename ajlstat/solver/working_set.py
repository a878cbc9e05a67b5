"""The terms that the descent works on, with their Gram matrix in the layout of its kernels."""

from __future__ import annotations

import numpy as np

from ajlstat.design.study import Array
from ajlstat.solver import descent
from ajlstat.solver.problem import Penalty, Problem, dense_gram


class WorkingSet:
    """Grows only. ``beta`` is K × M × J and ``gram`` J × patterns × M × width × J, for J ``columns``."""

    def __init__(self, problem: Problem) -> None:
        self.problem, operator = problem, problem.operator
        _, self.size, self.n_outcomes = operator.linear.shape
        self.holds = np.zeros(len(problem.starts) - 1, dtype=bool)
        self.terms = self.columns = self.kinds = np.empty(0, dtype=np.int64)
        self.starts = np.zeros(1, dtype=np.int64)
        self.beta = np.zeros((self.n_outcomes, self.size, 0))
        self.gram = np.zeros((0, operator.pattern.max() + 1, self.size, operator.width, 0))
        self.matrices = self.values = np.empty(0)
        # Entry (m, w) of a banded block is entry (across, back) of its transpose.
        self._across = operator.offsets[:, None] + np.arange(operator.width)
        back = np.arange(self.size)[:, None] - operator.offsets[self._across]
        self._back = np.clip(back, 0, operator.width - 1)
        self._in_band = back == self._back

    @property
    def coefficients(self) -> Array:
        """J × M × K, in the operator's coordinates."""
        return self.beta.transpose(2, 1, 0)

    def add(self, terms: Array) -> None:
        problem, operator, old = self.problem, self.problem.operator, len(self.columns)
        widths = problem.starts[terms + 1] - problem.starts[terms]
        by_width = np.argsort(widths, kind="stable")
        terms, widths = terms[by_width], widths[by_width]
        self.holds[terms] = True
        self.terms = np.append(self.terms, terms)
        self.columns = np.append(self.columns, problem.columns_of(terms))
        self.starts = np.append(self.starts, old + np.cumsum(widths))
        new = operator.gram(self.columns, old)
        gram = np.empty((len(self.columns), *new.shape[1:]))
        gram[:old, ..., :old], gram[old:] = self.gram, new
        transposed = new[..., :old][:, :, self._across, self._back] * self._in_band[:, :, None]
        gram[:old, ..., old:] = transposed.transpose(4, 1, 2, 3, 0)
        self.gram = gram
        self.beta = np.concatenate([self.beta, np.zeros((self.n_outcomes, self.size, len(new)))], axis=2)
        self.linear = np.ascontiguousarray(operator.linear[self.columns].transpose(2, 1, 0))
        for position in range(len(self.terms) - len(terms), len(self.terms)):
            self._factorize(position)
        spans = np.diff(self.starts) * self.size
        self.value_at = np.cumsum(np.append(0, gram.shape[1] * spans))
        self.matrix_at = np.cumsum(np.append(0, 2 * gram.shape[1] * spans**2))
        self._scratch = (
            np.empty((5, spans.max() * self.n_outcomes)),
            np.empty((descent.MEMORY + 1, 2 * self.size + descent.MEMORY + 1)),
            np.empty((descent.MEMORY + 1, self.beta.size)),
            np.empty((2, self.beta.size)),
        )

    def _factorize(self, position: int) -> None:
        operator = self.problem.operator
        own = slice(self.starts[position], self.starts[position + 1])
        width, is_constant = own.stop - own.start, self.problem.is_constant[self.terms[position]]
        block = dense_gram(self.gram[own, ..., own], operator.offsets)
        rotation = operator.to_basis if width == 1 else np.kron(np.eye(width), operator.to_basis)
        in_basis = rotation @ block @ rotation.T
        if is_constant:
            direction = self.problem.constant_direction
            projector = np.kron(np.eye(width), np.outer(direction, direction))
            block = projector @ block @ projector
        is_diagonal = operator.width == 1 and width == 1 and not is_constant
        values, vectors = (block.diagonal(0, 1, 2), block) if is_diagonal else np.linalg.eigh(block)
        values = np.where(values > 1e-13 * values.max(), values, 0.0)
        self.kinds = np.append(self.kinds, descent.DIAGONAL if is_diagonal else descent.GENERAL)
        self.matrices = np.append(self.matrices, np.stack([vectors.swapaxes(1, 2), in_basis], axis=1))
        self.values = np.append(self.values, values)

    def price(self, penalty: Penalty) -> None:
        """Take on a penalty for the calls that follow."""
        self.levels = np.minimum(penalty.group[self.terms], 1e150)
        self.prices = penalty.differences(self.columns, self.size, self.n_outcomes)
        self.is_fused = np.logical_or.reduceat(self.prices.any(axis=(1, 2)), self.starts[:-1])
        self.is_fused &= ~self.problem.is_constant[self.terms]
        operator = self.problem.operator
        self._arguments = (
            self.linear.ravel(),
            self.gram.reshape(*self.gram.shape[:3], -1),
            operator.offsets,
            operator.pattern,
            self.starts,
            np.where(self.is_fused, descent.FUSED, self.kinds),
            self.levels,
            self.prices.transpose(0, 2, 1).flatten(),
            operator.to_basis.flatten(),
        )

    def descend(self, tolerance: float, max_sweeps: int) -> bool:
        blocks = (self.matrices, self.matrix_at, self.values, self.value_at)
        return descent.descend(self.beta.ravel(), *self._arguments, *blocks, tolerance, max_sweeps, *self._scratch)

    def move_if_better(self, beta: Array) -> bool:
        beta = np.ascontiguousarray(beta)
        change = descent.objective_change(self.beta.ravel(), beta.ravel(), *self._arguments, self._scratch[3][1])
        if change < 0:
            self.beta = beta
        return change < 0

    def in_use(self) -> Array:
        """For each block, whether it is not 0 or not penalised."""
        return np.logical_or.reduceat(self.beta.any(axis=(0, 1)), self.starts[:-1]) | (self.levels == 0)
