"""The covariance of all coefficients, by outcome and then coefficient.

It grows with the square of the outcomes, and most questions need only each outcome's own block. So a fit holds those
``blocks`` (K × q × q), and forms the ``matrix`` when it is asked for.
"""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array


class Factored(NamedTuple):
    """Between outcomes, it is the products of independent ``sources`` of error (· × K × q)."""

    blocks: Array
    sources: Array

    @property
    def matrix(self) -> Array:
        flat, size = self.sources.reshape(len(self.sources), -1), self.blocks.shape[1]
        matrix = flat.T @ flat
        for k, block in enumerate(self.blocks):
            matrix[k * size : (k + 1) * size, k * size : (k + 1) * size] = block
        return matrix


class Whole(NamedTuple):
    """As a file holds it."""

    matrix: Array
    n_outcomes: int

    @property
    def blocks(self) -> Array:
        size = len(self.matrix) // self.n_outcomes
        return np.einsum("kakb->kab", self.matrix.reshape(self.n_outcomes, size, self.n_outcomes, size))
