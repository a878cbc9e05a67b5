"""Leverages for the sandwich. With Q_i a cluster's rows of the orthonormal design, H_i = Q_i Q_i'."""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array

# Below this norm of H, a few matrix products find the root several times faster than an eigendecomposition does.
_LIGHT, _MAX_ITERATIONS = 0.8, 12
# The iteration squares its error, so one more step from here leaves only rounding.
_NEARLY_EXACT = 1e-7
_ALONE = 1 - 1e-8


class Leverage(NamedTuple):
    """Equally large clusters, along the first axis, on any orthonormal coordinates of their rows.

    ``factor`` is Q_i, ``root`` is (I − H_i)^(−½), and ``residuals`` may be any further columns. Where one cluster alone
    fixes a direction, its residual there is 0 and says nothing. Those directions are taken out, and are in ``alone`` by
    the cluster's position.
    """

    factor: Array
    residuals: Array
    root: Array
    alone: dict[int, Array]


def leverage_of(basis: Array, residuals: Array) -> Leverage:
    """From clusters × rows × columns of Q and of the residuals, both of which it may overwrite."""
    if basis.shape[1] > basis.shape[2]:
        values, vectors = np.linalg.eigh(basis.swapaxes(1, 2) @ basis)
        singular, vectors = np.sqrt(np.maximum(values, 1e-16))[:, :, None], vectors.swapaxes(1, 2)
        return _diagonal(singular * vectors, vectors @ (basis.swapaxes(1, 2) @ residuals) / singular, values)
    hat = basis @ basis.swapaxes(1, 2)
    heavy = np.flatnonzero(np.einsum("cab,cab->c", hat, hat) > _LIGHT**2)
    if not len(heavy):
        return Leverage(basis, residuals, _root_by_iteration(hat), {})
    values, vectors = np.linalg.eigh(hat[heavy])
    found = _diagonal(vectors.swapaxes(1, 2) @ basis[heavy], vectors.swapaxes(1, 2) @ residuals[heavy], values)
    hat[heavy] = 0.0
    root = _root_by_iteration(hat)
    basis[heavy], residuals[heavy], root[heavy] = found.factor, found.residuals, found.root
    return Leverage(basis, residuals, root, {int(heavy[i]): directions for i, directions in found.alone.items()})


def _diagonal(factor: Array, residuals: Array, values: Array) -> Leverage:
    """On coordinates in which each H_i is diagonal, with these ``values``."""
    is_alone = values > _ALONE
    alone = {int(i): factor[i, is_alone[i]] for i in np.flatnonzero(is_alone.any(axis=1))}
    factor[is_alone] = residuals[is_alone] = 0.0
    root = np.where(is_alone, 1.0, 1 - values)[:, :, None] ** -0.5 * np.eye(values.shape[1])
    return Leverage(factor, residuals, root, alone)


def _root_by_iteration(hat: Array) -> Array:
    """Newton and Schulz's, in which ``product`` is (I − H) root², and tends to I."""
    identity = np.eye(hat.shape[1])
    root = step = identity + hat / 2
    product = identity - hat
    for _ in range(_MAX_ITERATIONS):
        product = step @ product @ step
        step = 1.5 * identity - product / 2
        root = root @ step
        if product.diagonal(0, 1, 2).min() > 1 - _NEARLY_EXACT:
            break
    return root
