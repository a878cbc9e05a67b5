"""Bases in a form that is quick to evaluate at many rows, and the design matrix made from it."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import BEND
from ajlstat.basis.functions import Basis
from ajlstat.compiled import kernel
from ajlstat.design.study import Chunk, Study


def pieces(bases: Sequence[Basis], times: Array) -> tuple[Array, bool]:
    """The times at which the pieces of a `Tabulation` start, and whether every time is a piece."""
    inner = [time for basis in bases for time in (*basis.knots, *basis.break_times, *basis.corners)]
    edges = np.unique(np.clip([times[0], times[-1], *inner], times[0], times[-1]))
    is_by_time = len(times) <= _most_powers(bases) * len(edges)
    return times if is_by_time else edges, is_by_time


def n_powers(basis: Basis, is_by_time: bool) -> int:
    """How many its functions need within a piece."""
    is_sloped = bool(basis.shocks or basis.profiles) or any(each.order == BEND for each in basis.breaks)
    return 1 if is_by_time else 1 + max(basis.degree, is_sloped)


def _most_powers(bases: Sequence[Basis]) -> int:
    return 1 + max(1, *(basis.degree for basis in bases))


class Tabulation:
    """Between their knots and breaks, all functions of some bases are polynomials.

    ``table`` is pieces × powers × functions, in the position within the piece. With few distinct times each is a piece
    of its own, and needs no powers.
    """

    def __init__(self, bases: Sequence[Basis], times: Array) -> None:
        self.first = dict(zip(bases, accumulate((basis.size for basis in bases), initial=0), strict=False))
        self.edges, self.is_by_time = pieces(bases, times)
        if self.is_by_time:
            self.table = np.hstack([basis(times) for basis in bases])[:, None]
            return
        # The last piece is the last time alone.
        count = _most_powers(bases)
        self.widths, positions = np.diff(self.edges, append=np.inf), np.arange(count) / count
        nodes = self.edges[:, None] + np.nan_to_num(self.widths, posinf=0.0)[:, None] * positions
        nodes[:-1] = np.minimum(nodes[:-1], np.nextafter(self.edges[1:], -np.inf)[:, None])
        values = np.hstack([basis(nodes.ravel()) for basis in bases]).reshape(*nodes.shape, -1)
        self.table = np.linalg.inv(np.vander(positions, increasing=True)) @ (values - values[:, :1])
        self.table[:, 0] = values[:, 0]

    def matrix(self, study: Study, blocks: Sequence[tuple[Array, Basis]], chunk: Chunk) -> Array:
        """On a chunk's rows, each block's columns times each function of its basis."""
        runs = [(columns, self.first[basis], basis.size) for columns, basis in blocks]
        start, stop = min(first for _, first, _ in runs), max(first + size for _, first, size in runs)
        runs = [(columns, first - start, size) for columns, first, size in runs]
        table = np.ascontiguousarray(self.table[:, :, start:stop])
        return _products(study, chunk, runs, table, *self._places(study, chunk))

    def local(self, study: Study, blocks: Sequence[tuple[Array, Basis]], chunk: Chunk) -> tuple[Array, Array]:
        """The piece of each of a chunk's rows, and each block's columns times the powers of the position in it."""
        piece, position = self._places(study, chunk)
        runs = [(columns, 0, n_powers(basis, self.is_by_time)) for columns, basis in blocks]
        return piece, _products(study, chunk, runs, np.eye(self.table.shape[1])[None], np.zeros_like(piece), position)

    @cached_property
    def coefficients(self) -> dict[Basis, Array]:
        """Each basis's part of the table, with only the powers that it needs: (powers, pieces) × functions."""
        by_power = self.table.swapaxes(0, 1)
        return {
            basis: by_power[: n_powers(basis, self.is_by_time), :, first : first + basis.size].reshape(-1, basis.size)
            for basis, first in self.first.items()
        }

    def _places(self, study: Study, chunk: Chunk) -> tuple[Array, Array]:
        time = study.time[chunk.rows]
        if self.is_by_time:
            return study.time_index[chunk.rows], np.zeros(len(time))
        piece = np.empty(len(time), dtype=int)
        _find_pieces(self.edges, time, piece)
        return piece, (time - self.edges[piece]) / self.widths[piece]


def _products(
    study: Study, chunk: Chunk, runs: list[tuple[Array, int, int]], table: Array, piece: Array, position: Array
) -> Array:
    """Each run has some columns, the first of the table's functions that they are multiplied by, and their number."""
    held = study.covariates
    columns, counts = np.concatenate([run[0] for run in runs]), [len(run[0]) for run in runs]
    places = np.array([run[1:] for run in runs]).repeat(counts, axis=0)
    layout = np.column_stack([held.is_varying[columns], held.slot[columns], places])
    matrix, room = np.empty((len(piece), places[:, 1].sum())), np.empty(table.shape[2])
    _fill(matrix, layout, held.baseline, held.varying, study.subject, chunk.rows.start, table, piece, position, room)
    return matrix


@kernel
def _find_pieces(edges: Array, time: Array, piece: Array) -> None:
    """Among so few edges, counting is several times quicker than bisection."""
    for row in range(len(time)):
        count = -1
        for edge in range(len(edges)):
            count += edges[edge] <= time[row]
        piece[row] = count


@kernel
def _fill(
    matrix: Array,
    runs: Array,
    baseline: Array,
    varying: Array,
    subject: Array,
    first_row: int,
    table: Array,
    piece: Array,
    position: Array,
    functions: Array,
) -> None:
    """A row of ``runs`` has a column's kind and slot, its first function, and their number.

    ``functions`` is room for one row's.
    """
    for row in range(len(matrix)):
        powers, target_row, start = table[piece[row]], matrix[row], 0
        for m in range(len(functions)):
            functions[m] = powers[-1, m]
        for power in range(len(powers) - 2, -1, -1):
            lower, at = powers[power], position[row]
            for m in range(len(functions)):
                functions[m] = functions[m] * at + lower[m]
        for run in range(len(runs)):
            slot, first, size = runs[run, 1], runs[run, 2], runs[run, 3]
            value = varying[slot, first_row + row] if runs[run, 0] else baseline[slot, subject[first_row + row]]
            source, target = functions[first : first + size], target_row[start : start + size]
            for m in range(size):
                target[m] = value * source[m]
            start += size
