"""The sums over clusters behind the degrees of freedom of CR2 and CR3.

For one outcome, Q is an orthonormal basis of the whitened design, M_i = Q_i'Q_i for cluster i, and a is the power in
the sandwich. Under the working model, the estimated variance of a combination u of Q's coordinates has

    mean      Σ_i u'G_ii u,          G_ii = M_i (I − M_i)^(1 − 2a)
    variance  2 Σ_ij (u'G_ij u)²,    G_ij = −P_i P_j,  P_i = M_i (I − M_i)^(−a)

(Bell and McCaffrey 2002; Pustejovsky and Tipton 2018). The sums are taken along some ``contrasts``: each coefficient,
each of some directions, and a basis of each set of coefficients whose combinations are to be exact.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.inference.degrees_of_freedom import CoefficientDof, Moments
from ajlstat.inference.leverage import Leverage
from ajlstat.linalg import inverse_root, packed, packed_places, upper_triangle


class Sums(NamedTuple):
    """What clusters add: along each contrast, and for each exact set its mean and its packed squares.

    ``pairs`` has the P_i u (contrasts × clusters × rank), if the sum over pairs is wanted.
    """

    mean: Array
    squares: Array
    set_means: tuple[Array, ...]
    set_squares: tuple[Array, ...]
    pairs: list[Array]


class Source(NamedTuple):
    """Rows of Q whose variance is one estimate, on ``dof`` degrees of freedom."""

    vectors: Array
    dof: float


class Satterthwaite:
    """The sums for one design, whose ``loadings`` take Q's coordinates to the coefficients.

    ``directions`` is any orthonormal basis of Q's coordinates.
    """

    def __init__(
        self,
        loadings: Array,
        *,
        with_pairs: bool = False,
        directions: Array | None = None,
        exact_sets: Sequence[Array] = (),
    ) -> None:
        directions = np.empty((loadings.shape[1], 0)) if directions is None else directions
        self.loadings, self.directions, self.exact_sets = loadings, directions, exact_sets
        size, self.with_pairs = len(loadings), with_pairs
        self.bases = [loadings[rows].T @ inverse_root(loadings[rows] @ loadings[rows].T)[0] for rows in exact_sets]
        self.contrasts = np.hstack([loadings.T, directions, *self.bases])
        stops = size + np.cumsum([directions.shape[1], *(basis.shape[1] for basis in self.bases)])
        self.spans = [slice(start, stop) for start, stop in pairwise(stops)]

    def zeros(self) -> Sums:
        sizes = [basis.shape[1] for basis in self.bases]
        return Sums(
            np.zeros(self.contrasts.shape[1]),
            np.zeros(self.contrasts.shape[1]),
            tuple(np.zeros((size, size)) for size in sizes),
            tuple(np.zeros((size * (size + 1) // 2,) * 2) for size in sizes),
            [],
        )

    def add(self, sums: Sums, weights: Array, leverage: Leverage) -> None:
        """Take in some clusters. ``weights`` are (I − H_i)^(½ − a) Q_i @ contrasts, whose own products are the G_ii."""
        of_clusters = np.einsum("cnp,cnp->cp", weights, weights)
        sums.mean[:] += of_clusters.sum(axis=0)
        sums.squares[:] += np.einsum("cp,cp->p", of_clusters, of_clusters)
        for span, mean, squares in zip(self.spans, sums.set_means, sums.set_squares, strict=True):
            of_clusters = weights[:, :, span].swapaxes(1, 2) @ weights[:, :, span]
            mean += of_clusters.sum(axis=0)
            squares += _packed_squares(of_clusters)
        if self.with_pairs:
            # The sum over all pairs will count each cluster with itself too.
            pairs = weights.swapaxes(1, 2) @ (leverage.root @ leverage.factor)
            sums.pairs.append(pairs.swapaxes(0, 1))
            sums.squares[:] -= (np.einsum("cpr,cpr->cp", pairs, pairs) ** 2).sum(axis=0)
            for span, squares in zip(self.spans, sums.set_squares, strict=True):
                squares -= _packed_squares(pairs[:, span] @ pairs[:, span].swapaxes(1, 2))

    def dof_method(self, sums: Sums, others: Sequence[Source], *, most: float, curve_of: Array) -> CoefficientDof:
        """``others`` are the parts of the variance that do not come from each cluster's own residuals."""
        size, mean, squares = len(self.loadings), sums.mean, sums.squares
        for vectors, source_dof in others:
            variance = ((vectors @ self.contrasts) ** 2).sum(axis=0)
            mean, squares = mean + variance, squares + variance**2 / source_dof
        if self.with_pairs:
            pairs = np.concatenate(sums.pairs, axis=1)
            shorter = pairs if pairs.shape[1] <= pairs.shape[2] else pairs.swapaxes(1, 2)
            squares = squares + np.array([((part @ part.T) ** 2).sum() for part in shorter])
        dof = np.clip(np.divide(mean**2, squares, out=np.full(len(mean), most), where=squares > 0), 1, most)
        exact = []
        for position, (rows, basis) in enumerate(zip(self.exact_sets, self.bases, strict=True)):
            if basis.size:
                parts = np.array([(vectors @ basis).T @ (vectors @ basis) for vectors, _ in others])
                scaled = parts / np.sqrt([source.dof for source in others])[:, None, None]
                of_others, products = parts.sum(axis=0), _unpacked(sums.set_squares[position] + _packed_squares(scaled))
                if self.with_pairs:
                    products += _over_pairs(pairs[self.spans[position]])
                variance = _total_variance(products)
                exact.append(Moments(rows, self.loadings[rows] @ basis, sums.set_means[position] + of_others, variance))
        has_directions = self.directions.size > 0
        return CoefficientDof(
            dof=dof[:size],
            most=most,
            curve_of=curve_of,
            exact=tuple(exact),
            directions=self.loadings @ self.directions if has_directions else None,
            direction_dof=dof[size : size + self.directions.shape[1]] if has_directions else None,
        )


def _packed_squares(matrices: Array) -> Array:
    flat = packed(matrices)
    return flat.T @ flat


def _unpacked(squares: Array) -> Array:
    places = packed_places(math.isqrt(2 * len(squares)))
    return squares[places][:, :, places]


def _over_pairs(pairs: Array) -> Array:
    """Σ_ij G_ij[a, b] G_ij[c, d], with G_ij[a, b] = pairs[a, i] · pairs[b, j]. It sums over the shorter axis first."""
    size, n_clusters, rank = pairs.shape
    by_clusters = n_clusters <= rank
    flat = (pairs if by_clusters else pairs.swapaxes(1, 2)).reshape(size * min(n_clusters, rank), -1)
    products = (flat @ flat.T).reshape(size, -1, size, min(n_clusters, rank)).swapaxes(1, 2).reshape(size**2, -1)
    total = (products @ products.T).reshape((size,) * 4)
    return total if by_clusters else total.swapaxes(1, 2)


def _total_variance(products: Array) -> Array:
    """From Σ G[a, b] G[c, d], the quadratic form Σ tr(PG)² + tr(PGPG) in a packed symmetric P."""
    form, (first, second) = products + products.transpose(3, 0, 1, 2), upper_triangle(len(products))
    halves = np.where(first == second, 0.5, 1.0)
    form = (form[first, second] + form[second, first]) * halves[:, None, None]
    form = (form[:, first, second] + form[:, second, first]) * halves
    return (form + form.T) / 2
