"""The design on one chunk, in a form that makes products with it quick.

Baseline columns that share a basis are never spread over the rows. A subject's rows of them are its few rows of the
functions, times its one value of each column. So only the functions are built and whitened, and the columns meet
products that are taken by subject.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, positions_by_value, ranges, run_products, runs_by_length
from ajlstat.basis.functions import Basis
from ajlstat.design.study import Chunk, Study
from ajlstat.design.tabulation import n_powers, pieces

# Products by subject are quicker from so many visits a subject, columns on one basis, and features that they save.
_MIN_VISITS, _MIN_COLUMNS, _MIN_SPARED = 3, 3, 24
# Products by piece win from so many features, and so many for each number that holds a row.
_MIN_FEATURES, _FEATURES_A_POWER = 100, 3.5
# A chunk should then have this many rows a piece, unless it would have too many cells. It needs a part of them.
_ROWS_A_PIECE, _MAX_CELLS, _PART_NEEDED = 100, 6_000_000, 1 / 8


class Block(NamedTuple):
    """Each of ``columns`` times each function of ``basis``; the functions vary fastest."""

    columns: Array
    basis: Basis

    @property
    def size(self) -> int:
        return len(self.columns) * self.basis.size


def spans(blocks: Sequence[Block], start: int = 0) -> list[slice]:
    """Where each block's features lie among them all."""
    stops = (start + np.cumsum([block.size for block in blocks], dtype=int)).tolist()
    return [slice(stop - block.size, stop) for block, stop in zip(blocks, stops, strict=True)]


class _Shared(NamedTuple):
    """Baseline columns on one basis: their ``slots``, and where their ``features`` and its ``functions`` lie."""

    slots: Array
    features: slice
    functions: slice


class Arrangement:
    """Some blocks' features in another ``order``: ``n_spread`` that are built row by row, and then the ``shared``.

    The blocks that are ``built`` are the former, and then each shared basis by itself. If products by piece win, they
    want chunks of ``least_rows``, which is otherwise 0. Either way, ``n_held`` numbers stand for a row.
    """

    def __init__(self, study: Study, blocks: Sequence[Block]) -> None:
        held, positions = study.covariates, spans(blocks)
        self.visits, gathered = study.n_rows / study.n_subjects, {}
        bases = (None if held.is_varying[columns].any() else basis for columns, basis in blocks)
        for basis, members in positions_by_value(bases).items():
            if basis is not None and self.visits >= _MIN_VISITS:
                block = Block(np.concatenate([blocks[j].columns for j in members]), basis)
                if len(block.columns) >= _MIN_COLUMNS and block.size - basis.size >= _MIN_SPARED:
                    gathered[tuple(members)] = block
        last = [j for members in gathered for j in members]
        first = sorted(set(range(len(blocks))) - set(last))
        self.order = ranges(*np.array([(positions[j].start, positions[j].stop) for j in first + last]).T)
        self.n_spread = sum(blocks[j].size for j in first)
        functions = [Block(np.array([0]), block.basis) for block in gathered.values()]
        self.built, self.n_functions = [blocks[j] for j in first] + functions, sum(block.size for block in functions)
        slots = (held.slot[block.columns] for block in gathered.values())
        places = spans(list(gathered.values()), self.n_spread), spans(functions)
        self.shared = [_Shared(*each) for each in zip(slots, *places, strict=True)]
        self.n_held, self.least_rows, self._rows_needed = self.n_built, 0, 0
        is_piecewise = all(block.basis.is_piecewise for block in blocks)
        if is_piecewise and not self.shared and self.n_spread >= _MIN_FEATURES:
            self._weigh_pieces(study, blocks)

    def _weigh_pieces(self, study: Study, blocks: Sequence[Block]) -> None:
        edges, is_by_time = pieces(list({block.basis for block in blocks}), study.distinct_times)
        n_local = sum(len(columns) * n_powers(basis, is_by_time) for columns, basis in blocks)
        wanted = _ROWS_A_PIECE * len(edges)
        n_rows, self._rows_needed = min(wanted, _MAX_CELLS // self.n_spread), int(_PART_NEEDED * wanted)
        if self.n_spread >= _FEATURES_A_POWER * n_local and study.n_rows >= wanted and n_rows > self._rows_needed:
            self.n_held, self.least_rows = n_local, n_rows

    def goes_by_piece(self, chunk: Chunk) -> bool:
        return self.least_rows > 0 and chunk.rows.stop - chunk.rows.start >= self._rows_needed

    @property
    def n_built(self) -> int:
        return self.n_spread + self.n_functions

    def width(self, n_columns: int) -> int:
        """About how many numbers a product with so many columns holds for each row."""
        if self.least_rows:
            return self.n_held + n_columns
        return self.n_built + int(n_columns * self.n_functions / self.visits)

    def arranged(self, matrix: Array) -> Array:
        """From a row for each of the blocks' features."""
        return matrix[self.order] if self.shared else matrix

    def restored(self, matrix: Array, axes: Sequence[int] = (0,)) -> Array:
        """The inverse of `arranged`, along these axes."""
        for axis in axes if self.shared else ():
            matrix = matrix.take(np.argsort(self.order), axis)
        return matrix


@dataclass(frozen=True)
class Features:
    """Z on the rows of a chunk, in the order of an `Arrangement`. ``built`` has the features of its built blocks."""

    arrangement: Arrangement
    study: Study
    chunk: Chunk
    built: Array

    @property
    def _spread(self) -> Array:
        return self.built[:, : self.arrangement.n_spread]

    @property
    def _functions(self) -> Array:
        return self.built[:, self.arrangement.n_spread :]

    @property
    def _visits(self) -> Array:
        return self.study.visits[self.chunk.subjects]

    def _columns(self, shared: _Shared) -> Array:
        """Columns × subjects."""
        return self.study.covariates.baseline[shared.slots, self.chunk.subjects]

    def times(self, matrix: Array) -> Array:
        """Z @ matrix."""
        plan, width = self.arrangement, matrix.shape[1]
        if not plan.shared:
            return self.built @ matrix
        by_subject = np.empty((len(self._visits), plan.n_functions * width))
        for shared in plan.shared:
            target = by_subject[:, shared.functions.start * width : shared.functions.stop * width]
            np.matmul(
                self._columns(shared).T, matrix[shared.features].reshape(len(shared.slots), target.shape[1]), out=target
            )
        product = self._spread @ matrix[: plan.n_spread]
        for members, rows, (count, length) in runs_by_length(self._visits):
            mixed = by_subject[members].reshape(count, plan.n_functions, width)
            product[rows] += (self._functions[rows].reshape(count, length, -1) @ mixed).reshape(count * length, width)
        return product

    def _by_subject(self, right: Array) -> Array:
        """Each subject's products of the shared functions with these columns."""
        return run_products(self._functions, right, self._visits)

    def _summed(self, shared: _Shared, by_subject: Array) -> Array:
        """The shared features' products with whatever the functions have these with."""
        flat = by_subject[:, shared.functions].reshape(len(by_subject), -1)
        return (self._columns(shared) @ flat).reshape(shared.features.stop - shared.features.start, by_subject.shape[2])

    def transposed(self, right: Array) -> Array:
        """Z' @ right."""
        if not self.arrangement.shared:
            return self.built.T @ right
        by_subject = self._by_subject(right)
        return np.vstack(
            [self._spread.T @ right, *(self._summed(shared, by_subject) for shared in self.arrangement.shared)]
        )

    def gram(self) -> Array:
        """Z'Z."""
        plan, start = self.arrangement, self.arrangement.n_spread
        if not plan.shared:
            return self.built.T @ self.built
        gram, by_subject = np.empty((len(plan.order), len(plan.order))), self._by_subject(self.built)
        gram[:start, :start] = self._spread.T @ self._spread
        for position, shared in enumerate(plan.shared):
            gram[shared.features, :start] = self._summed(shared, by_subject[:, :, :start])
            for other in plan.shared[: position + 1]:
                products = by_subject[:, shared.functions, start:][:, :, other.functions]
                gram[shared.features, other.features] = _kronecker_sum(
                    self._columns(shared), self._columns(other), products
                )
            gram[: shared.features.start, shared.features] = gram[shared.features, : shared.features.start].T
        return gram


def _kronecker_sum(left: Array, right: Array, products: Array) -> Array:
    """Σ_i (left[:, i] right[:, i]') ⊗ products[i], by way of the smaller outer product."""
    n_subjects, n_left, n_right = products.shape
    if len(right) <= n_left * n_right:
        found = (left[:, None] * right).reshape(-1, n_subjects) @ products.reshape(n_subjects, -1)
        found = found.reshape(len(left), len(right), n_left, n_right).swapaxes(1, 2)
    else:
        found = (left[:, None, None] * np.moveaxis(products, 0, 2)).reshape(-1, n_subjects) @ right.T
        found = found.reshape(len(left), n_left, n_right, len(right)).swapaxes(2, 3)
    return found.reshape(len(left) * n_left, -1)
