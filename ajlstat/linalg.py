"""Factorisations of Gram matrices that may be singular, and products with matrices that are mostly zeros."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.errors import DataError

RANK_TOLERANCE = 1e-10
# A function with less than this share of its length left, once others are taken out, adds nothing new.
NEGLIGIBLE_SHARE = 1e-9
# Cholesky's root is trusted only while it is ten times clear of what that tolerance would allow.
_MAX_ROOT_ENTRY = 0.1 / RANK_TOLERANCE**0.5
_LARGE, _SPARSE_SHARE = 100_000, 0.02


def check_gram_size(n_cells: int) -> None:
    if n_cells > limits.MAX_GRAM_CELLS:
        raise DataError(
            f"So many terms at once need a Gram matrix of {n_cells:,} numbers, past the limit of "
            f"{limits.MAX_GRAM_CELLS:,}. Force in fewer terms, raise lambda_g, or lower df."
        )


def for_products(matrix: Array) -> Any:
    """A large matrix that is mostly zeros as a sparse one, and any other as it is."""
    is_sparse = matrix.size > _LARGE and np.count_nonzero(matrix) < _SPARSE_SHARE * matrix.size
    return sparse.csr_array(matrix) if is_sparse else matrix


def correlations(products: Array) -> Array:
    """From the products of some columns with each other."""
    lengths = np.maximum(np.sqrt(products.diagonal()), 1e-300)
    return products / lengths / lengths[:, None]


@lru_cache(maxsize=64)
def upper_triangle(size: int) -> tuple[Array, Array]:
    """The rows and columns of its entries, row by row. Do not write to them."""
    first, second = np.triu_indices(size)
    return first, second


def packed(matrices: Array) -> Array:
    """The `upper_triangle` of each symmetric matrix in a stack."""
    return matrices[..., *upper_triangle(matrices.shape[-1])]


def packed_places(size: int) -> Array:
    """Where `packed` puts each entry."""
    places, (first, second) = np.empty((size, size), dtype=int), upper_triangle(size)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def inverse_root(gram: Array, reference: Array | None = None) -> tuple[Array, Array]:
    """R with R'GR = I on the range of G, so that RR' is a generalised inverse; and a basis of the null space.

    Rank is judged on the scale of ``reference``: the diagonal of G, or what it was before other columns
    were projected out.
    """
    diagonal = gram.diagonal() if reference is None else reference
    scale = 1 / np.sqrt(np.where(diagonal > 1e-280, diagonal, 1.0))
    scaled = gram * scale * scale[:, None]
    if not len(gram):
        return scaled, scaled
    factor, failed = lapack.dpotrf(scaled)
    if not failed:
        root, failed = lapack.dtrtri(factor)
        if not failed and np.abs(root).max() < _MAX_ROOT_ENTRY:
            return scale[:, None] * root, np.empty((len(gram), 0))
    values, vectors = np.linalg.eigh(scaled)
    kept = values > RANK_TOLERANCE
    vectors *= scale[:, None]
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept]


def symmetric_power(matrices: Array, power: float, floor: float | Array = RANK_TOLERANCE) -> Array:
    """A power of each symmetric matrix in a stack. Eigenvalues up to ``floor`` count as 0 and stay 0."""
    if matrices.shape[-1] == 1:
        values, vectors = matrices[..., 0], None
    else:
        values, vectors = np.linalg.eigh(matrices)
    kept = values > floor
    powers = np.where(kept, values, 1.0) ** power * kept
    if vectors is None:
        return powers[..., None]
    return (vectors * powers[..., None, :]) @ vectors.swapaxes(-1, -2)


class BlockDiagonal:
    """A block-diagonal matrix, from ``parts``: each a block and how many times in a row it stands."""

    __array_ufunc__ = None  # so that an array defers to `__rmatmul__`

    def __init__(self, parts: Iterable[tuple[Array, int]]) -> None:
        self.parts = list(parts)
        self.n_rows = sum(count * len(block) for block, count in self.parts)

    @property
    def T(self) -> BlockDiagonal:
        return BlockDiagonal((block.T, count) for block, count in self.parts)

    def columns(self, is_kept: Array) -> BlockDiagonal:
        """Some of the columns, which are the same ones in each repeat of a block."""
        starts = accumulate((count * block.shape[1] for block, count in self.parts), initial=0)
        pairs = zip(self.parts, starts, strict=False)
        return BlockDiagonal((block[:, is_kept[at : at + block.shape[1]]], count) for (block, count), at in pairs)

    def __matmul__(self, matrix: Array) -> Array:
        width, row, column = matrix.shape[1], 0, 0
        product = np.empty((self.n_rows, width))
        for block, count in self.parts:
            (n_rows, n_columns), source = block.shape, matrix[column : column + count * block.shape[1]]
            target = product[row : row + count * n_rows].reshape(count, n_rows, width)
            np.matmul(block, source.reshape(count, n_columns, width), out=target)
            row, column = row + count * n_rows, column + count * n_columns
        return product

    def __rmatmul__(self, matrix: Array) -> Array:
        product, row, column = np.empty((len(matrix), self.T.n_rows)), 0, 0
        for block, count in self.parts:
            n_rows, n_columns = block.shape
            source = matrix[:, row : row + count * n_rows].reshape(len(matrix) * count, n_rows)
            product[:, column : column + count * n_columns] = (source @ block).reshape(len(matrix), count * n_columns)
            row, column = row + count * n_rows, column + count * n_columns
        return product


def pairwise_correlations(products: Array, squares: Array, floor: float, repaired: float = 0.0) -> Array:
    """From each pair's products, and each column's squares over the rows that have the other too.

    They are pulled towards independence until no eigenvalue is under ``floor``, or under ``repaired`` if they
    contradict each other.
    """
    correlation = products / np.maximum(np.sqrt(squares * squares.T), 1e-300)
    np.fill_diagonal(correlation, 1.0)
    lowest = np.linalg.eigvalsh(correlation)[0]
    floor = floor if lowest > 0 else max(floor, repaired)
    pull = (floor - lowest) / (1 - lowest) if lowest < floor else 0.0
    return np.asarray((1 - pull) * correlation + pull * np.eye(len(correlation)))
