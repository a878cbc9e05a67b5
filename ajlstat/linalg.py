"""Factorisations of Gram matrices that may be singular."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.errors import DataError

RANK_TOLERANCE = 1e-10
# Cholesky's root is trusted only while it is ten times clear of what that tolerance would allow.
_MAX_ROOT_ENTRY = 0.1 / RANK_TOLERANCE**0.5


def check_gram_size(n_cells: int) -> None:
    if n_cells > limits.MAX_GRAM_CELLS:
        raise DataError(
            f"So many terms at once need a Gram matrix of {n_cells:,} numbers, past the limit of "
            f"{limits.MAX_GRAM_CELLS:,}. Force in fewer terms, raise lambda_g, or lower df."
        )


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
