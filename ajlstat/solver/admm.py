"""The paper's solver, kept plain as a second opinion: block descent, with each block solved by ADMM.

It holds the whole Gram matrix, so it suits small problems only.
"""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError
from ajlstat.language import keyword
from ajlstat.solver.problem import Penalty, Problem, Solution, dense_gram, snap_ties

MAX_SIZE = 10_000
MAX_SWEEPS = 20_000
_STEPS_A_VISIT = 10


class _Block:
    """One term's subproblem, split as b = z for the group penalty and Db = d for fusion."""

    def __init__(self, hessians: Array, size: int, is_constant: bool) -> None:
        n_outcomes, span, _ = hessians.shape
        self.hessians = hessians
        self.rho = max(float(np.einsum("kii", hessians).mean()) / span, 1e-12)
        self.split = np.vstack([np.eye(span), np.kron(np.eye(span // size), np.diff(np.eye(size), axis=0))])
        free = np.kron(np.eye(span // size), np.ones((size, 1))) if is_constant else np.eye(span)
        system = free.T @ (hessians + self.rho * self.split.T @ self.split) @ free
        self.inverse = free @ np.linalg.inv(system) @ free.T
        self.copies, self.duals = np.zeros((2, n_outcomes, len(self.split)))

    def update(self, linear: Array, level: float, prices: Array) -> tuple[Array, float]:
        """A few ADMM steps. Returns the coefficients (K × span) and the last step's squared residuals."""
        span = linear.shape[1]
        for _ in range(_STEPS_A_VISIT):
            right = linear + self.rho * (self.copies - self.duals) @ self.split
            images = np.einsum("kij,kj->ki", self.inverse, right) @ self.split.T
            wanted, before = images + self.duals, self.copies
            values, differences = wanted[:, :span], wanted[:, span:]
            values = values * max(0.0, 1 - level / max(self.rho * float(np.linalg.norm(values)), 1e-300))
            differences = np.sign(differences) * np.maximum(np.abs(differences) - prices / self.rho, 0)
            self.copies = np.hstack([values, differences])
            self.duals = wanted - self.copies
        return values, self.rho * float(((images - self.copies) ** 2 + (self.copies - before) ** 2).sum())


class Admm:
    """The same interface as `BlockDescent`."""

    def __init__(self, problem: Problem) -> None:
        operator = problem.operator
        n_columns, self.size, n_outcomes = operator.linear.shape
        if n_columns * self.size > MAX_SIZE:
            raise FormulaError(
                f"{keyword('solver', 'admm')} takes up to {MAX_SIZE:,} coefficients an outcome. Use "
                f"{keyword('solver', 'bcd')}."
            )
        self.problem = problem
        gram = dense_gram(operator.gram(np.arange(n_columns), 0), operator)
        for _ in range(2):
            gram = (gram.reshape(len(gram), -1, self.size) @ operator.to_basis.T).reshape(gram.shape).swapaxes(1, 2)
        self.gram = gram
        self.linear = (operator.to_basis @ operator.linear).reshape(-1, n_outcomes).T
        self.beta = np.zeros_like(self.linear)
        self.spans = [
            slice(a * self.size, b * self.size) for a, b in zip(problem.starts, problem.starts[1:], strict=False)
        ]
        self.blocks = [
            _Block(gram[:, span, span][operator.pattern], self.size, is_constant)
            for span, is_constant in zip(self.spans, problem.is_constant, strict=True)
        ]

    def solve(self, penalty: Penalty, tolerance: float, effort: float = 1.0) -> Solution:
        operator, n_outcomes = self.problem.operator, len(self.beta)
        prices = penalty.differences(np.arange(len(operator.linear)), self.size, n_outcomes)
        missed, limit = np.inf, 1e-4 * tolerance * operator.null_loss
        for _ in range(round(effort * MAX_SWEEPS)):
            missed = sum(self._visit(term, penalty.group[term], prices) for term in range(len(self.blocks)))
            if missed <= limit:
                break
        in_use = [penalty.group[term] == 0 or self.beta[:, span].any() for term, span in enumerate(self.spans)]
        terms = np.flatnonzero(in_use)
        columns = self.problem.columns_of(terms)
        coefficients = self.beta.T.reshape(-1, self.size, n_outcomes)[columns]
        # The differences' own copy says which are fused; the coefficients only come close.
        copies = np.hstack([self.blocks[term].copies[:, self.blocks[term].hessians.shape[1] :] for term in terms])
        is_zero = copies.T.reshape(len(columns), self.size - 1, n_outcomes) == 0
        return Solution(terms, columns, snap_ties(coefficients, prices[columns] * is_zero, 1.0), missed <= limit)

    def _visit(self, term: int, level: float, prices: Array) -> float:
        span, block, pattern = self.spans[term], self.blocks[term], self.problem.operator.pattern
        old = self.beta[:, span].copy()
        self.beta[:, span] = 0.0
        linear = self.linear[:, span] - np.einsum("kij,kj->ki", self.gram[:, span][pattern], self.beta)
        if np.linalg.norm(linear) <= level:
            return block.rho * float((old**2).sum())
        block_prices = prices[span.start // self.size : span.stop // self.size].reshape(-1, len(old)).T
        self.beta[:, span], residual = block.update(linear, level, block_prices)
        return residual + block.rho * float(((self.beta[:, span] - old) ** 2).sum())
