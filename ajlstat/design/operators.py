"""The least-squares loss on one shared basis, as the solver sees it: three layouts of one operator.

See `ajlstat.solver.problem.Operator` for the contract.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ajlstat.design.basis import Basis
from ajlstat.design.products import Block, Design
from ajlstat.design.study import Array


class DenseOperator:
    """Any design. Whitening fills the Gram blocks in, but the gradient needs only whitened residuals."""

    def __init__(self, design: Design, basis: Basis, outcomes: Array, to_basis: Array) -> None:
        self.design, self.basis, self.outcomes, self.to_basis = design, basis, outcomes, to_basis
        self.n_rows, self.pattern = design.study.n_rows, design.study.pattern
        self.width, self.offsets = basis.size, np.zeros(basis.size, dtype=np.int64)
        self.null_loss = float((design.whitener.whiten(outcomes) ** 2).sum()) / (2 * self.n_rows)
        self.linear = self._scores(outcomes)

    def _scores(self, residuals: Array) -> Array:
        scores = self.design.scores(self.basis, self.design.whitener.precision(residuals))
        return (self.to_basis.T / self.n_rows) @ scores

    def fitted(self, columns: Array, coefficients: Array) -> Array:
        """N × K, from coefficients in the basis's own coordinates."""
        study, (_, size, n_outcomes) = self.design.study, coefficients.shape
        fitted = np.empty((study.n_rows, n_outcomes))
        for chunk in study.chunks(size * n_outcomes + len(columns)):
            mixed = study.values(columns, chunk) @ coefficients.reshape(len(columns), size * n_outcomes)
            functions = self.design.functions(self.basis, chunk.rows)
            fitted[chunk.rows] = (functions[:, None] @ mixed.reshape(-1, size, n_outcomes))[:, 0]
        return fitted

    def scores(self, columns: Array, coefficients: Array) -> Array:
        return self._scores(self.outcomes - self.fitted(columns, self.to_basis @ coefficients))

    def gram(self, columns: Array, first: int) -> Array:
        size = self.basis.size
        gram = self.design.gram([Block(columns, self.basis)], first * size) / self.n_rows
        gram = gram.reshape(len(gram), -1, size, len(columns), size) @ self.to_basis
        return np.einsum("pambw,mn->apnwb", gram, self.to_basis, optimize=True)


class KroneckerOperator(DenseOperator):
    """Baseline covariates on a common grid. In the eigenvectors of the basis, Gram blocks are diagonal."""

    def __init__(self, design: Design, basis: Basis, outcomes: Array, to_basis: Array) -> None:
        grid = design.whitened_grid(basis) @ to_basis
        values, vectors = np.linalg.eigh(grid.T @ grid / design.study.n_rows)
        self.values = np.maximum(values, 0.0)
        super().__init__(design, basis, outcomes, to_basis @ vectors)
        self.width, self.offsets = 1, np.arange(basis.size)
        self.covariates = design.study.covariates.baseline

    def fitted(self, columns: Array, coefficients: Array) -> Array:
        by_subject = np.tensordot(self.covariates[columns].T, coefficients, 1)
        grid = self.design.functions(self.basis, slice(0, self.design.study.starts[1]))
        return (grid @ by_subject).reshape(self.n_rows, -1)

    def scores(self, columns: Array, coefficients: Array) -> Array:
        scaled = (coefficients * self.values[:, None]).reshape(len(columns), -1)
        return self.linear - (self.covariates @ (self.covariates[columns].T @ scaled)).reshape(self.linear.shape)

    def gram(self, columns: Array, first: int) -> Array:
        between = self.covariates[columns[first:]] @ self.covariates[columns].T
        return between[:, None, None, None, :] * self.values[:, None, None]


class BandedOperator(DenseOperator):
    """Independent visits. A row touches degree + 1 functions, so work goes by knot span and blocks are banded."""

    def __init__(self, design: Design, basis: Basis, outcomes: Array) -> None:
        study, self.order = design.study, basis.degree + 1
        self.by_time = np.argsort(study.time, kind="stable")
        edges = [0, *np.searchsorted(study.time[self.by_time], basis.knots), study.n_rows]
        self.spans = [(m, slice(start, stop)) for m, (start, stop) in enumerate(pairwise(edges)) if stop > start]
        functions = design.functions(basis)
        self.local = np.vstack([functions[self.by_time[rows], m : m + self.order] for m, rows in self.spans])
        self.varying = study.covariates.varying.take(self.by_time, axis=1)
        self.subject = study.subject[self.by_time]
        self.weights = (study.pattern_rows * study.weights)[:, self.by_time]
        self.cell_weights = study.observed * study.weights[:, None] / study.n_rows
        super().__init__(design, basis, np.where(study.observed, outcomes, 0.0), np.eye(basis.size))
        self.width = min(2 * basis.degree + 1, basis.size)
        self.offsets = np.clip(np.arange(basis.size) - basis.degree, 0, basis.size - self.width)

    def _values(self, columns: Array) -> Array:
        """Columns × rows in time order."""
        held = self.design.study.covariates
        varying, slot = held.is_varying[columns], held.slot[columns]
        values = np.empty((len(columns), len(self.by_time)))
        values[varying] = self.varying[slot[varying]]
        values[~varying] = held.baseline[slot[~varying]].take(self.subject, axis=1)
        return values

    def _scores(self, residuals: Array) -> Array:
        held, n_outcomes = self.design.study.covariates, residuals.shape[1]
        weighted = (residuals * self.cell_weights)[self.by_time]
        over_time = np.zeros((len(self.varying), self.basis.size * n_outcomes))
        by_subject = np.zeros((self.design.study.n_subjects, self.basis.size * n_outcomes))
        for m, rows in self.spans:
            products = np.einsum("nm,nk->nmk", self.local[rows], weighted[rows]).reshape(rows.stop - rows.start, -1)
            touched = np.arange(m * n_outcomes, (m + self.order) * n_outcomes)
            over_time[:, touched[0] : touched[-1] + 1] += self.varying[:, rows] @ products
            cells = self.subject[rows, None] * by_subject.shape[1] + touched
            np.add.at(by_subject.reshape(-1), cells.ravel(), products.ravel())
        scores = np.empty((len(held.slot), over_time.shape[1]))
        scores[~held.is_varying], scores[held.is_varying] = held.baseline @ by_subject, over_time
        return scores.reshape(len(scores), self.basis.size, n_outcomes)

    def fitted(self, columns: Array, coefficients: Array) -> Array:
        values, n_outcomes = self._values(columns), coefficients.shape[2]
        fitted = np.empty((self.n_rows, n_outcomes))
        for m, rows in self.spans:
            mixed = values[:, rows].T @ coefficients[:, m : m + self.order].reshape(-1, self.order * n_outcomes)
            mixed = mixed.reshape(-1, self.order, n_outcomes)
            fitted[self.by_time[rows]] = np.einsum("nm,nmk->nk", self.local[rows], mixed)
        return fitted

    def gram(self, columns: Array, first: int) -> Array:
        values, n_new = self._values(columns), len(columns) - first
        gram = np.zeros((n_new, len(self.weights), self.basis.size, self.width, len(columns)))
        left, right = np.triu_indices(self.order)
        pair = np.zeros((self.order, self.order), dtype=int)
        pair[left, right] = pair[right, left] = np.arange(len(left))
        for pattern, weights in enumerate(self.weights / self.n_rows):
            kernels = np.ascontiguousarray((self.local[:, left] * self.local[:, right]).T) * weights
            for m, rows in self.spans:
                scaled = (values[first:, None, rows] * kernels[:, rows]).reshape(n_new * len(left), -1)
                sums = (scaled @ values[:, rows].T).reshape(n_new, len(left), -1)
                for a in range(self.order):
                    start = m - self.offsets[m + a]
                    gram[:, pattern, m + a, start : start + self.order] += sums[:, pair[a]]
        return gram


def make_operator(design: Design, basis: Basis, outcomes: Array, to_basis: Array | None = None) -> DenseOperator:
    """The cheapest layout that fits. Penalties act on c, where ``to_basis @ c`` are the basis's coefficients."""
    given = np.eye(basis.size) if to_basis is None else to_basis
    if design.is_kronecker(np.arange(design.study.n_columns)):
        return KroneckerOperator(design, basis, outcomes, given)
    if to_basis is None and design.whitener.correlation.noise == 1:
        return BandedOperator(design, basis, outcomes)
    return DenseOperator(design, basis, outcomes, given)
