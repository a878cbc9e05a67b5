"""The least-squares loss on one shared basis, as the solver sees it: three layouts of one operator.

See `ajlstat.solver.problem.Operator` for the contract.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.features import Block
from ajlstat.design.passes import stack_over_clusters
from ajlstat.design.products import Design
from ajlstat.design.study import Chunk
from ajlstat.linalg import upper_triangle

# Up to these sizes, the gradient is cheaper from the Gram matrix than from the rows.
_FEW_COLUMNS, _FEW_CANDIDATES = 20, 1000


class DenseOperator:
    """Any design. Whitening fills the Gram blocks in, but the gradient needs only whitened residuals."""

    def __init__(self, design: Design, basis: Basis, outcomes: Array, to_basis: Array) -> None:
        self.design, self.basis, self.outcomes, self.to_basis = design, basis, outcomes, to_basis
        self.n_rows, self.pattern = design.study.n_rows, design.working.group_of
        self.width, self.offsets = basis.size, np.zeros(basis.size, dtype=np.int64)
        self.row_scales = np.ones(basis.size)
        whitened = design.working.whiten(outcomes)
        self.null_loss = float(design.study.passes.sum(lambda x: (x**2).sum(), whitened)) / (2 * self.n_rows)
        self.linear = self._scores(outcomes)

    def _scores(self, residuals: Array) -> Array:
        scores = self.design.scores(self.basis, self.design.working.precision(residuals))
        return (self.to_basis.T / self.n_rows) @ scores

    def fitted(self, columns: Array, coefficients: Array) -> Array:
        """N × K, from coefficients in the basis's own coordinates."""
        study, (_, size, n_outcomes) = self.design.study, coefficients.shape

        def part(chunk: Chunk) -> Array:
            mixed = study.values(columns, chunk) @ coefficients.reshape(len(columns), size * n_outcomes)
            functions = self.design.functions(self.basis, chunk)
            return (functions[:, None] @ mixed.reshape(-1, size, n_outcomes))[:, 0]

        return stack_over_clusters(study, part, width=size * n_outcomes + len(columns))

    def scores(self, columns: Array, coefficients: Array) -> Array:
        fitted = self.fitted(columns, self.to_basis @ coefficients)
        return self._scores(self.design.study.passes.map(np.subtract, self.outcomes, fitted))

    def gram(self, columns: Array, first: int) -> Array:
        size = self.basis.size
        gram = self.design.gram([Block(columns, self.basis)], first * size) / self.n_rows
        gram = gram.reshape(len(gram), -1, size, len(columns), size) @ self.to_basis
        return np.einsum("pambw,mn->apnwb", gram, self.to_basis, optimize=True)


class KroneckerOperator(DenseOperator):
    """Baseline covariates on a common grid. In the eigenvectors of the basis, Gram blocks are diagonal."""

    def __init__(self, design: Design, basis: Basis, outcomes: Array, to_basis: Array) -> None:
        grid = design.whitened_grid(basis)[0] @ to_basis
        values, vectors = np.linalg.eigh(grid.T @ grid / design.study.n_rows)
        super().__init__(design, basis, outcomes, to_basis @ vectors)
        self.width, self.offsets, self.row_scales = 1, np.arange(basis.size), np.maximum(values, 0.0)
        self.covariates, self.passes = design.study.covariates.baseline, design.study.passes

    def fitted(self, columns: Array, coefficients: Array) -> Array:
        grid = self.basis(self.design.working.groups[0].common.visits.time)

        def by_row(covariates: Array) -> Array:
            return (grid @ np.tensordot(covariates[columns].T, coefficients, 1)).reshape(-1, coefficients.shape[2])

        return self.passes.map(by_row, self.covariates)

    def scores(self, columns: Array, coefficients: Array) -> Array:
        scaled = (coefficients * self.row_scales[:, None]).reshape(len(columns), -1)
        explained = self.passes.sum(lambda x: x @ (x[columns].T @ scaled), self.covariates)
        return self.linear - explained.reshape(self.linear.shape)

    def gram(self, columns: Array, first: int) -> Array:
        return self.passes.sum(lambda x: x[columns[first:]] @ x[columns].T, self.covariates)[:, None, None, None, :]


class BandedOperator(DenseOperator):
    """Independent visits. A row touches degree + 1 functions, so work goes by knot span and blocks are banded.

    Rows are held in time order.
    """

    def __init__(self, design: Design, basis: Basis, outcomes: Array) -> None:
        study, self.order = design.study, basis.degree + 1
        self.by_time = np.argsort(study.time, kind="stable")
        edges = [0, *np.searchsorted(study.time[self.by_time], basis.knots), study.n_rows]
        self.spans = [(m, slice(start, stop)) for m, (start, stop) in enumerate(pairwise(edges)) if stop > start]
        touched = np.repeat(np.arange(len(edges) - 1), np.diff(edges))[:, None] + np.arange(self.order)
        self.local = basis(study.distinct_times)[study.time_index[self.by_time, None], touched]
        self.varying = study.covariates.varying.take(self.by_time, axis=1)
        self.subject = study.subject[self.by_time]
        # (subject, function) × rows: the design of a curve for each subject, transposed.
        layout = (self.subject[:, None] * basis.size + touched).ravel(), np.arange(0, touched.size + 1, self.order)
        self.by_subject = sparse.csc_array((self.local.ravel(), *layout), (study.n_subjects * basis.size, study.n_rows))
        self.weights = (
            np.array([group.whitener.diagonal[self.by_time] ** 2 for group in design.working.groups]) / study.n_rows
        )
        self._known_rows: tuple[Array, Array] = np.empty(0), np.empty(0)
        self.cell_weights = self.weights[design.working.group_of]
        super().__init__(design, basis, outcomes, np.eye(basis.size))
        self.sorted_outcomes = np.nan_to_num(outcomes)[self.by_time].T.copy()
        self.width = min(2 * basis.degree + 1, basis.size)
        self.offsets = np.clip(np.arange(basis.size) - basis.degree, 0, basis.size - self.width)

    @cached_property
    def _local_rows(self) -> Array:
        return np.ascontiguousarray(self.local.T)[:, None]

    def _values(self, columns: Array) -> Array:
        """Columns × rows."""
        held = self.design.study.covariates
        varying, slot = held.is_varying[columns], held.slot[columns]
        values = np.empty((len(columns), len(self.by_time)))
        for position in np.flatnonzero(varying).tolist():  # which spares a copy of them all
            values[position] = self.varying[slot[position]]
        values[~varying] = held.baseline[slot[~varying]].take(self.subject, axis=1)
        return values

    def _scores(self, residuals: Array) -> Array:
        return self._sorted_scores(np.nan_to_num(residuals)[self.by_time].T)

    def _sorted_scores(self, residuals: Array) -> Array:
        held, n_outcomes = self.design.study.covariates, len(residuals)
        weighted = residuals * self.cell_weights
        scores = np.empty((len(held.slot), self.basis.size * n_outcomes))
        scores[~held.is_varying] = held.baseline @ (self.by_subject @ weighted.T).reshape(-1, scores.shape[1])
        if len(self.varying):
            products = (self._local_rows * weighted).reshape(-1, self.n_rows)
            over_time = np.zeros((scores.shape[1], len(self.varying)))
            for m, rows in self.spans:
                over_time[m * n_outcomes : (m + self.order) * n_outcomes] += products[:, rows] @ self.varying[:, rows].T
            scores[held.is_varying] = over_time.T
        return scores.reshape(len(scores), self.basis.size, n_outcomes)

    def _sorted_fitted(self, columns: Array, coefficients: Array) -> Array:
        """K × rows."""
        values, n_outcomes = self._values(columns), coefficients.shape[2]
        flat, mixed = coefficients.reshape(len(columns), -1).T, np.empty((self.order * n_outcomes, self.n_rows))
        for m, rows in self.spans:
            np.matmul(flat[m * n_outcomes : (m + self.order) * n_outcomes], values[:, rows], out=mixed[:, rows])
        return np.einsum("mn,mkn->kn", self._local_rows[:, 0], mixed.reshape(self.order, n_outcomes, -1))

    def fitted(self, columns: Array, coefficients: Array) -> Array:
        fitted = np.empty((self.n_rows, coefficients.shape[2]))
        fitted[self.by_time] = self._sorted_fitted(columns, coefficients).T
        return fitted

    def scores(self, columns: Array, coefficients: Array) -> Array:
        if len(self.varying) and len(columns) <= _FEW_COLUMNS and len(self.linear) <= _FEW_CANDIDATES:
            # A block is symmetric, so the rows of a few columns against all are also the columns.
            windows = coefficients[:, self.offsets[:, None] + np.arange(self.width)].transpose(1, 3, 0, 2)
            products = windows.reshape(self.basis.size, len(self.pattern), -1) @ self._gram_rows(columns)
            return self.linear - products[self.pattern, :, np.arange(len(self.pattern))].T
        in_use = coefficients.any(axis=(1, 2)) | (columns == 0)
        return self._sorted_scores(self.sorted_outcomes - self._sorted_fitted(columns[in_use], coefficients[in_use]))

    def _gram_rows(self, columns: Array) -> Array:
        """Groups × M × (these columns, width) × all columns. A solver asks for the same ones many times over."""
        known, rows = self._known_rows
        if not np.array_equal(known, columns):
            shared = len(known) if np.array_equal(known, columns[: len(known)]) else 0
            new = np.moveaxis(self._band(self._values(columns[shared:]), self._all_values), 0, 2)
            new = new.reshape(*new.shape[:2], -1, len(self.linear))
            self._known_rows = columns, np.concatenate([rows, new], axis=2) if shared else new
        return self._known_rows[1]

    @cached_property
    def _all_values(self) -> Array:
        return self._values(np.arange(len(self.linear)))

    def gram(self, columns: Array, first: int) -> Array:
        values = self._values(columns)
        return self._band(values[first:], values)

    def _band(self, new: Array, values: Array) -> Array:
        """Blocks are symmetric, so each function's products are summed with itself and the next few only."""
        size, order = self.basis.size, self.order
        upper = np.zeros((size, order, len(self.weights), len(new), len(values)))
        firsts = np.cumsum([0, *range(order, 0, -1)]).tolist()
        for (m, rows), (polynomials, to_pairs) in zip(self.spans, self._polynomials, strict=True):
            scaled = polynomials[:, :, None] * new[:, rows]
            moments = (scaled.reshape(-1, scaled.shape[3]) @ values[:, rows].T).reshape(len(scaled), -1)
            sums = (to_pairs @ moments).reshape(-1, *upper.shape[2:])
            for a in range(order):
                upper[m + a, : order - a] += sums[firsts[a] : firsts[a + 1]]
        function, other = np.arange(size)[:, None], self.offsets[:, None] + np.arange(self.width)
        # The last function has no next one, so the last place holds the 0 of two that never meet.
        apart = np.abs(function - other)
        places = np.where(apart < order, np.minimum(function, other) * order + apart, -1)
        return upper.reshape(size * order, *upper.shape[2:])[places].transpose(3, 2, 0, 1, 4)

    @cached_property
    def _polynomials(self) -> list[tuple[Array, Array]]:
        """For each span: weighted polynomials (· × groups × rows), and their mix in each product of two functions.

        They are fewer than those products.
        """
        (left, right), time, found = upper_triangle(self.order), self.design.study.time[self.by_time], []
        for _, rows in self.spans:
            position = np.interp(time[rows], time[rows][[0, -1]], [-1, 1])
            polynomials = np.linalg.qr(np.vander(position, 2 * self.order - 1))[0]
            products = self.local[rows, left] * self.local[rows, right]
            found.append((polynomials.T[:, None] * self.weights[:, rows], products.T @ polynomials))
        return found


def make_operator(design: Design, basis: Basis, outcomes: Array, to_basis: Array | None = None) -> DenseOperator:
    """The cheapest layout that fits. Penalties act on c, where ``to_basis @ c`` are the basis's coefficients."""
    given = np.eye(basis.size) if to_basis is None else to_basis
    if len(design.working.groups) == 1 and design.is_kronecker(np.arange(design.study.n_columns)):
        return KroneckerOperator(design, basis, outcomes, given)
    if to_basis is None and design.working.is_independent:
        return BandedOperator(design, basis, outcomes)
    return DenseOperator(design, basis, outcomes, given)
