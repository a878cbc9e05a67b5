"""Products with the design, whose features are a column times a function of time.

The design is built a chunk of subjects at a time, and only for the blocks that are asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.covariance import Correlation, Whitener
from ajlstat.design.study import Rows, Study
from ajlstat.linalg import check_gram_size

_MAX_TABULATED_TIMES = 5000


class Block(NamedTuple):
    """Each of ``columns`` times each function of ``basis``; the functions vary fastest."""

    columns: Array
    basis: Basis

    @property
    def size(self) -> int:
        return len(self.columns) * self.basis.size


def spans(blocks: Sequence[Block]) -> list[slice]:
    """Where each block's features lie among them all."""
    stops = np.cumsum([block.size for block in blocks]).tolist()
    return [slice(stop - block.size, stop) for block, stop in zip(blocks, stops, strict=True)]


class Design:
    """A study under a working correlation. Z below is the design, and V the working covariance."""

    def __init__(self, study: Study, correlation: Correlation) -> None:
        self.study = study
        self.whitener = Whitener(study, correlation)
        self._tables: dict[Basis, Array] = {}

    def functions(self, basis: Basis, rows: slice = slice(None)) -> Array:
        """The basis at each row."""
        study = self.study
        if len(study.distinct_times) > _MAX_TABULATED_TIMES:
            return basis(study.time[rows])
        if basis not in self._tables:
            self._tables[basis] = basis(study.distinct_times)
        return self._tables[basis].take(study.time_index[rows], axis=0)

    def matrix(self, blocks: Sequence[Block], chunk: Rows) -> Array:
        """Z on one chunk."""
        functions = {basis: self.functions(basis, chunk.rows) for basis in {block.basis for block in blocks}}
        matrix = np.empty((chunk.rows.stop - chunk.rows.start, sum(block.size for block in blocks)))
        for block, span in zip(blocks, spans(blocks), strict=True):
            target = matrix[:, span].reshape(len(matrix), len(block.columns), block.basis.size)
            np.multiply(self.study.values(block.columns, chunk)[:, :, None], functions[block.basis][:, None], target)
        return matrix

    def whitened(self, blocks: Sequence[Block], chunk: Rows) -> list[Array]:
        """WZ on one chunk, for each pattern."""
        matrix = self.matrix(blocks, chunk)
        last = len(self.study.pattern_rows) - 1
        return [self.whitener.forward(matrix if i == last else matrix.copy(), i, chunk.rows) for i in range(last + 1)]

    def is_kronecker(self, columns: Array) -> bool:
        """Whether the Gram matrix of these columns is (between subjects) ⊗ (between times)."""
        return self.study.is_balanced and not self.study.covariates.is_varying[columns].any()

    def whitened_grid(self, basis: Basis) -> Array:
        """The whitened basis at the visits that all subjects of a balanced study share."""
        rows = slice(0, self.study.starts[1])
        return self.whitener.forward(self.functions(basis, rows), 0, rows)

    def gram(self, blocks: Sequence[Block], first: int = 0) -> Array:
        """Z'V⁻¹Z for each pattern, from row ``first`` on."""
        study, size = self.study, sum(block.size for block in blocks)
        check_gram_size(len(study.pattern_rows) * size**2)
        columns = np.concatenate([block.columns for block in blocks])
        if self.is_kronecker(columns):
            return self._kronecker_gram(blocks, columns)[None, first:]
        gram = np.zeros((len(study.pattern_rows), size - first, size))
        for chunk in study.chunks(size):
            for total, whitened in zip(gram, self.whitened(blocks, chunk), strict=True):
                total += whitened[:, first:].T @ whitened
        return gram

    def _kronecker_gram(self, blocks: Sequence[Block], columns: Array) -> Array:
        bases = list(dict.fromkeys(block.basis for block in blocks))
        starts = dict(zip(bases, np.cumsum([0] + [basis.size for basis in bases]), strict=False))
        function = np.concatenate([np.tile(starts[basis] + np.arange(basis.size), len(c)) for c, basis in blocks])
        repeats = np.concatenate([[basis.size] * len(c) for c, basis in blocks])
        grid = np.hstack([self.whitened_grid(basis) for basis in bases])
        values = self.study.covariates.baseline[self.study.covariates.slot[columns]]
        between = (values @ values.T).repeat(repeats, axis=0).repeat(repeats, axis=1)
        return between * (grid.T @ grid).take(function, axis=0).take(function, axis=1)

    def cross(self, blocks: Sequence[Block], outcomes: Array) -> Array:
        """Z'V⁻¹Y: features × K."""
        weighted = self.whitener.precision(outcomes)
        total = np.zeros((sum(block.size for block in blocks), outcomes.shape[1]))
        for chunk in self.study.chunks(sum(block.basis.size for block in blocks)):
            functions = {basis: self.functions(basis, chunk.rows) for basis in {block.basis for block in blocks}}
            for block, span in zip(blocks, spans(blocks), strict=True):
                values = self.study.values(block.columns, chunk).T[:, :, None]
                total[span] += (functions[block.basis].T @ (values * weighted[chunk.rows])).reshape(block.size, -1)
        return total

    def solve(self, roots: Sequence[Array], cross: Array) -> Array:
        """Coefficients from `cross`, given the inverse root of each pattern's Gram matrix."""
        coefficients = np.empty_like(cross)
        for root, outcomes in zip(roots, self.study.pattern_outcomes, strict=True):
            coefficients[:, outcomes] = root @ (root.T @ cross[:, outcomes])
        return coefficients

    def fitted(self, blocks: Sequence[Block], coefficients: Array) -> Array:
        """Z @ coefficients: N × K."""
        fitted = np.empty((self.study.n_rows, coefficients.shape[1]))
        for chunk in self.study.chunks(len(coefficients)):
            fitted[chunk.rows] = self.matrix(blocks, chunk) @ coefficients
        return fitted

    def scores(self, basis: Basis, weighted: Array) -> Array:
        """Z'U for every column at once: p × M × K."""
        study, held = self.study, self.study.covariates
        width = basis.size * weighted.shape[1]
        at_baseline, over_time = np.zeros((len(held.baseline), width)), np.zeros((len(held.varying), width))
        for chunk in study.chunks(width):
            functions, part = self.functions(basis, chunk.rows), weighted[chunk.rows]
            products = np.einsum("nm,nk->nmk", functions, part).reshape(len(part), width)
            by_subject = np.add.reduceat(products, study.starts[chunk.subjects] - chunk.rows.start)
            at_baseline += held.baseline[:, chunk.subjects] @ by_subject
            over_time += held.varying[:, chunk.rows] @ products
        scores = np.empty((study.n_columns, width))
        scores[~held.is_varying], scores[held.is_varying] = at_baseline, over_time
        return scores.reshape(study.n_columns, basis.size, -1)
