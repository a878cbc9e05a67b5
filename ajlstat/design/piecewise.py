"""The design on one chunk, for columns that each have many functions of time.

Between two knots or breaks, all of a column's features are combinations of the column times a few powers of time. So
Z = UE, where a row of U has only those few numbers, in the place of its piece, and E is the `Tabulation`. A product
goes through U a piece at a time, and its cost for each row does not grow with the functions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Whitener
from ajlstat.design.features import Block
from ajlstat.design.study import Chunk, Study
from ajlstat.design.tabulation import Tabulation

# A product is taken about so many columns at a time, which bounds its memory.
_SLAB = 128


class Factors:
    """U and E. The rows of U are held in the ``order`` of their pieces, with only their ``local`` numbers."""

    def __init__(self, tabulation: Tabulation, study: Study, blocks: Sequence[Block], chunk: Chunk) -> None:
        self.tabulation, self.study, self.chunk = tabulation, study, chunk
        self.columns = [Block(column, basis) for columns, basis in blocks for column in columns[:, None]]
        self.tables = [tabulation.coefficients[basis] for _, basis in self.columns]
        self.starts = list(accumulate((basis.size for _, basis in self.columns), initial=0))
        self.powers = list(accumulate((len(table) // len(tabulation.table) for table in self.tables), initial=0))
        piece, local = tabulation.local(study, blocks, chunk)
        self.order = np.argsort(piece.astype(np.min_scalar_type(len(tabulation.table))), kind="stable")
        self.local = local.take(self.order, axis=0)
        stops = np.cumsum(np.bincount(piece, minlength=len(tabulation.table))).tolist()
        self.pieces = [slice(*ends) for ends in pairwise([0, *stops])]

    def times(self, matrix: Array) -> Array:
        """Z @ matrix."""
        product = np.empty((len(self.order), matrix.shape[1]))
        for start in range(0, matrix.shape[1], 2 * _SLAB):
            slab = matrix[:, start : start + 2 * _SLAB]
            expanded = np.empty((self.powers[-1], len(self.pieces), slab.shape[1]))
            for table, features, powers in self._spans(0):
                np.matmul(table, slab[features], out=expanded[powers].reshape(len(table), -1))
            for piece, rows in enumerate(self.pieces):
                product[self.order[rows], start : start + 2 * _SLAB] = self.local[rows] @ expanded[:, piece]
        return product

    def transposed(self, right: Array, first: int = 0) -> Array:
        """Z' @ right, for the features of the columns from ``first`` on."""
        local = self.local[:, self.powers[first] :]
        sums = np.empty((local.shape[1], len(self.pieces), right.shape[1]))
        for piece, rows in enumerate(self.pieces):
            np.matmul(local[rows].T, right.take(self.order[rows], axis=0), out=sums[:, piece])
        return np.vstack([table.T @ sums[powers].reshape(len(table), -1) for table, _, powers in self._spans(first)])

    def _spans(self, first: int) -> Iterator[tuple[Array, slice, slice]]:
        """For each column from ``first`` on: its part of E, and its features and its powers among theirs."""
        starts, powers = ([end - ends[first] for end in ends[first:]] for ends in (self.starts, self.powers))
        for table, features, power_span in zip(self.tables[first:], pairwise(starts), pairwise(powers), strict=True):
            yield table, slice(*features), slice(*power_span)

    def slabs(self) -> Iterator[tuple[int, Array]]:
        """Z, a few columns at a time, with the first of those."""
        firsts = np.flatnonzero(np.diff(np.array(self.starts[:-1]) // _SLAB, prepend=-1)).tolist()
        for first, stop in pairwise([*firsts, len(self.columns)]):
            yield first, self.tabulation.matrix(self.study, self.columns[first:stop], self.chunk)


@dataclass(frozen=True)
class PiecewiseFeatures:
    """WZ, with the products of `Features`."""

    factors: Factors
    whitener: Whitener

    @property
    def chunk(self) -> Chunk:
        return self.factors.chunk

    def times(self, matrix: Array) -> Array:
        return self.whitener.forward(self.factors.times(matrix), self.chunk.rows)

    def transposed(self, right: Array) -> Array:
        return self.factors.transposed(self.whitener.backward(right.copy(), self.chunk.rows))

    def gram(self) -> Array:
        starts, rows = self.factors.starts, self.chunk.rows
        gram = np.empty((starts[-1], starts[-1]))
        for first, slab in self.factors.slabs():
            below = self.factors.transposed(self.whitener.backward(self.whitener.forward(slab, rows), rows), first)
            start, width = starts[first], slab.shape[1]
            below[:width] = (below[:width] + below[:width].T) / 2
            gram[start:, start : start + width], gram[start : start + width, start:] = below, below.T
        return gram
