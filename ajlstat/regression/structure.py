"""A structure gives each term in the model its shape: its functions of time, and their prior."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.basis.roughness_penalty import EVEN, PenaltyWeights, cosines, penalised_functions
from ajlstat.linalg import BlockDiagonal
from ajlstat.regression.prior import Prior


@dataclass(frozen=True)
class Shape:
    """A term's curves: the functions of ``basis``, of which those of ``free`` have no penalty.

    The other smooth functions are penalised, and the intercept may have shocks. ``roughness`` and ``shocks`` give
    their prior variances by outcome, in units of its error variance: the latter for each of the `cosines`. If one is
    empty, that part of the basis is not fitted.
    """

    basis: Basis
    free: Basis
    penalty_weights: PenaltyWeights = EVEN
    roughness: tuple[float, ...] = ()
    shocks: tuple[tuple[float, ...], ...] = ()

    @staticmethod
    def plain(basis: Basis) -> Shape:
        return Shape(basis, basis)

    @property
    def breaks(self) -> tuple[Break, ...]:
        return self.basis.breaks

    def with_breaks(self, breaks: Iterable[Break]) -> Shape:
        basis = self.basis.with_breaks(breaks)
        return replace(self, basis=basis, free=self.free.with_breaks(basis.breaks))

    def holding(self, bases: Iterable[Basis]) -> Shape:
        """The shape with these functions too, unpenalised."""
        free = union([self.free, *bases])
        return Shape.plain(free) if free.kind == "visits" else replace(self, basis=union([self.basis, free]), free=free)

    def prior(self, n_outcomes: int, retained: Array | None = None) -> Prior:
        """Of one column's coefficients. It may have ``retained`` only some combinations of its free functions."""
        basis, n_free = self.basis, self.free.smooth_size
        free = embedding(self.free, basis)
        directions = free if retained is None else free @ retained
        parts = [(directions, np.full((n_outcomes, directions.shape[1]), np.inf))]
        if self.roughness and basis.smooth_size > n_free:
            functions = penalised_functions(basis.smooth_part, self.penalty_weights)
            if n_free > 2:
                taken = np.linalg.qr(free[: basis.smooth_size, :n_free])[0]
                left, sizes, _ = np.linalg.svd(functions - taken @ (taken.T @ functions), full_matrices=False)
                functions = (left * sizes)[:, : basis.smooth_size - n_free]
            sizes, directions = np.linalg.norm(functions, axis=0), np.zeros((basis.size, functions.shape[1]))
            directions[: basis.smooth_size] = functions / sizes
            parts.append((directions, np.outer(self.roughness, sizes**2)))
        if self.shocks:
            count = len(basis.shocks)
            parts.append((np.pad(cosines(count), ((basis.size - count, 0), (0, 0))), np.array(self.shocks)))
        directions, variances = (np.hstack(each) for each in zip(*parts, strict=True))
        return Prior(BlockDiagonal([(directions, 1)]), variances, np.zeros(directions.shape[1], dtype=int))


# By the term's position, strongest first, with the intercept (0) always there.
Structure = dict[int, Shape]
