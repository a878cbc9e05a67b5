"""The normal equations of the terms' dictionaries, from which all terms but one are integrated out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ajlstat.arrays import Array
from ajlstat.estimators.default.pool import Pool
from ajlstat.linalg import NEGLIGIBLE_SHARE, BlockDiagonal, inverse_root


class _Placed(NamedTuple):
    """A term's ``directions`` among its features, their ``products`` with all features, and their ``scores``.

    They are ``mixing`` times those that it was placed with, of which any that other terms repeat are left out.
    """

    directions: Array
    products: Array
    scores: Array
    mixing: Array


@dataclass(frozen=True)
class Profiler:
    """For ``outcomes`` that share the ``gram`` matrix G, and have these ``scores`` at unit variance.

    ``features`` has each term's among them. With D the directions of the terms that are ``placed`` and P their prior's
    precision, ``root`` is R with RR' = (D'GD + P)⁻¹. Adding or removing a term updates it without a new factorisation.
    """

    outcomes: Array
    gram: Array
    scores: Array
    features: Mapping[int, slice]
    placed: Mapping[int, _Placed] = field(default_factory=dict)
    root: Array = field(default_factory=lambda: np.empty((0, 0)))

    def _products(self, columns: slice) -> Array:
        """D' times some columns of G."""
        return np.concatenate([self.gram[:0, columns], *(each.products[:, columns] for each in self.placed.values())])

    def _rows(self, term: int) -> slice:
        sizes = [len(each.products) for each in self.placed.values()]
        start = sum(sizes[: list(self.placed).index(term)])
        return slice(start, start + len(self.placed[term].products))

    def with_term(self, term: int, functions: Array, variances: Array) -> Profiler:
        """Each column gets the ``functions``, with each outcome's ``variances``. These outcomes share the largest."""
        span = self.features[term]
        n_columns = (span.stop - span.start) // len(functions)
        directions = BlockDiagonal([(functions, n_columns)])
        precision = np.tile(1 / variances[self.outcomes].max(axis=0, initial=1e-100), n_columns)
        products = directions.T @ self.gram[span]
        shared, raw = self.root.T @ (self._products(span) @ directions), products[:, span] @ directions
        mixing = inverse_root(raw - shared.T @ shared + np.diag(precision), raw.diagonal() + precision)[0]
        size, rank = len(self.root), mixing.shape[1]
        root = np.empty((size + rank, size + rank))
        root[:size, :size], root[:size, size:] = self.root, self.root @ (shared @ -mixing)
        root[size:] = np.eye(rank, size + rank, size)
        mixed = directions @ mixing
        placed = _Placed(mixed, mixing.T @ products, mixed.T @ self.scores[span], mixing)
        return replace(self, placed={**self.placed, term: placed}, root=root)

    def without(self, term: int) -> Profiler:
        """A rotation of R confines the term's rows to its first columns, and the other columns are the others' R."""
        if term not in self.placed:
            return self
        rows = self._rows(term)
        root, rank = np.delete(self.root, rows, axis=0), rows.stop - rows.start
        if rank and len(root):
            reflectors, factors = lapack.dgeqrf(self.root[rows].T)[:2]
            root = lapack.dormqr("L", "T", reflectors, factors, root.T, 64 * len(root), overwrite_c=True)[0].T
        return replace(self, placed={j: each for j, each in self.placed.items() if j != term}, root=root[:, rank:])

    def pool(self, term: int, n_columns: int) -> Pool:
        """A term's whole dictionary, net of the terms that are placed."""
        span = self.features[term]
        raw, shared = self.gram[span, span], self.root.T @ self._products(span)
        scores = self.scores[span] - shared.T @ self.estimates
        features, scores = _factored(raw - shared.T @ shared, scores, raw.diagonal())
        size = len(raw) // n_columns
        by_function = np.einsum("cacb->ab", raw.reshape(n_columns, size, n_columns, size)) / n_columns
        return Pool(self.outcomes, features.reshape(len(scores), n_columns, size), scores, by_function)

    def in_features(self, coordinates: Array) -> Array:
        """DR times a matrix: coefficients on all features."""
        coefficients = np.zeros((len(self.gram), coordinates.shape[1]))
        by_direction, start = self.root @ coordinates, 0
        for term, each in self.placed.items():
            coefficients[self.features[term]] = each.directions @ by_direction[start : start + len(each.products)]
            start += len(each.products)
        return coefficients

    @cached_property
    def estimates(self) -> Array:
        """Of the placed terms, in the coordinates of R."""
        return self.root.T @ np.concatenate([self.scores[:0], *(each.scores for each in self.placed.values())])

    def contrasts(self, term: int, functions: Array) -> Array:
        """Some of a term's features, each net of the placed terms and of those before it, with unit information."""
        span = self.features[term]
        shared, raw = self.root.T @ (self._products(span) @ functions), functions.T @ self.gram[span, span] @ functions
        contrasts = -self.in_features(shared)
        contrasts[span] += functions
        information = raw - shared.T @ shared + np.diag(1e3 * NEGLIGIBLE_SHARE * raw.diagonal() + 1e-280)
        return solve_triangular(np.linalg.cholesky(information), contrasts.T, lower=True, check_finite=False).T

    def coefficient_contrasts(self, term: int, positions: Array) -> list[Array]:
        """The same for each row of ``positions`` among a placed term's free directions, net of all but the later rows.

        Net of each other, two neighbouring breaks would both rest on the few visits between them.
        """
        rows = self.placed[term].mixing[positions[::-1].ravel()] @ self.root[self._rows(term)]
        lower = np.linalg.cholesky(rows @ rows.T + (1e-14 * (rows**2).sum() + 1e-280) * np.eye(len(rows)))
        contrasts = self.in_features(solve_triangular(lower, rows, lower=True, check_finite=False).T)
        return np.hsplit(contrasts, len(positions))[::-1]


def _factored(information: Array, scores: Array, lengths: Array) -> tuple[Array, Array]:
    """F with F'F the information, and y with F'y the scores. F has a row for each dimension that is left."""
    scale = np.sqrt(np.where(lengths > 1e-280, lengths, np.inf))
    scaled = information / scale / scale[:, None]
    if scaled.diagonal().max() <= NEGLIGIBLE_SHARE:
        return np.zeros((1, len(scale))), np.zeros((1, scores.shape[1]))
    upper, order, rank, _ = lapack.dpstrf(scaled, tol=NEGLIGIBLE_SHARE)
    upper, order = np.triu(upper[:rank]), order - 1
    standardized = solve_triangular(
        upper[:, :rank], (scores / scale[:, None])[order[:rank]], trans="T", check_finite=False
    )
    return upper.take(np.argsort(order), axis=1) * np.sqrt(np.maximum(lengths, 0)), standardized
