"""Bases in a form that is quick to evaluate at many rows, and the design matrix made from it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.compiled import kernel
from ajlstat.design.study import Chunk, Study


class Tabulation:
    """Between their knots and breaks, all functions of some bases are polynomials.

    ``table`` is pieces × powers × functions, in the position within the piece. With few distinct times each is a piece
    of its own, and needs no powers.
    """

    def __init__(self, bases: Sequence[Basis], times: Array) -> None:
        self.first = dict(zip(bases, accumulate((basis.size for basis in bases), initial=0), strict=False))
        inner = [time for basis in bases for time in (*basis.knots, *basis.break_times, *basis.shocks)]
        self.edges = np.unique(np.clip([times[0], times[-1], *inner], times[0], times[-1]))
        n_powers = 1 + max(1, *(basis.degree for basis in bases))
        self.is_by_time = len(times) <= n_powers * len(self.edges)
        if self.is_by_time:
            self.table = np.hstack([basis(times) for basis in bases])[:, None]
            return
        # The last piece is the last time alone.
        self.widths, positions = np.diff(self.edges, append=np.inf), np.arange(n_powers) / n_powers
        nodes = self.edges[:, None] + np.nan_to_num(self.widths, posinf=0.0)[:, None] * positions
        nodes[:-1] = np.minimum(nodes[:-1], np.nextafter(self.edges[1:], -np.inf)[:, None])
        values = np.hstack([basis(nodes.ravel()) for basis in bases]).reshape(*nodes.shape, -1)
        self.table = np.linalg.inv(np.vander(positions, increasing=True)) @ (values - values[:, :1])
        self.table[:, 0] = values[:, 0]

    def matrix(self, study: Study, blocks: Sequence[tuple[Array, Basis]], chunk: Chunk) -> Array:
        """On a chunk's rows, each block's columns times each function of its basis."""
        held, time = study.covariates, study.time[chunk.rows]
        if self.is_by_time:
            piece, position = study.time_index[chunk.rows], np.zeros(len(time))
        else:
            piece = np.empty(len(time), dtype=int)
            _find_pieces(self.edges, time, piece)
            position = (time - self.edges[piece]) / self.widths[piece]
        columns, counts = np.concatenate([own for own, _ in blocks]), [len(own) for own, _ in blocks]
        places = np.repeat([(self.first[basis], basis.size) for _, basis in blocks], counts, axis=0)
        runs = np.column_stack([held.is_varying[columns], held.slot[columns], places])
        matrix, functions = np.empty((len(time), places[:, 1].sum())), np.empty(self.table.shape[2])
        _fill(
            matrix,
            runs,
            held.baseline,
            held.varying,
            study.subject,
            chunk.rows.start,
            self.table,
            piece,
            position,
            functions,
        )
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
    """A line of ``runs`` has a column's kind and slot, its first function, and their number.

    ``functions`` is room for one row's.
    """
    for row in range(len(matrix)):
        powers, line, start = table[piece[row]], matrix[row], 0
        for m in range(len(functions)):
            functions[m] = powers[-1, m]
        for power in range(len(powers) - 2, -1, -1):
            lower, at = powers[power], position[row]
            for m in range(len(functions)):
                functions[m] = functions[m] * at + lower[m]
        for run in range(len(runs)):
            slot, first, size = runs[run, 1], runs[run, 2], runs[run, 3]
            value = varying[slot, first_row + row] if runs[run, 0] else baseline[slot, subject[first_row + row]]
            source, target = functions[first : first + size], line[start : start + size]
            for m in range(size):
                target[m] = value * source[m]
            start += size
