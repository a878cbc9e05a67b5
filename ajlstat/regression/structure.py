"""A structure gives each term in the model its shape: its functions of time, and their prior."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.linalg import BlockDiagonal
from ajlstat.regression.prior import Prior


@dataclass(frozen=True, eq=False)
class Penalised:
    """Some ``functions`` on a ``basis``, whose coefficients are independent with mean 0.

    Their ``variances`` (K × functions) are in units of each outcome's error variance.
    """

    basis: Basis
    functions: Array
    variances: Array


@dataclass(frozen=True)
class Shape:
    """A term's curves on a ``basis``: the ``free`` functions, which have no penalty, and any that are ``penalised``.

    Unless it ``has_free_level``, the curve's mean over the rows is among the latter.
    """

    basis: Basis
    free: Basis
    penalised: tuple[Penalised, ...] = ()
    has_free_level: bool = True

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

    def prior(self, n_outcomes: int, retained: Array) -> Prior:
        """Of one column's coefficients, where it has ``retained`` these combinations of its free functions."""
        free = embedding(self.free, self.basis) @ retained
        directions = np.hstack([free, *(embedding(part.basis, self.basis) @ part.functions for part in self.penalised)])
        variances = np.hstack(
            [np.full((n_outcomes, free.shape[1]), np.inf), *(part.variances for part in self.penalised)]
        )
        return Prior(BlockDiagonal([(directions, 1)]), variances, np.zeros(directions.shape[1], dtype=int))


# By the term's position, strongest first, with the intercept (0) always there.
Structure = dict[int, Shape]
