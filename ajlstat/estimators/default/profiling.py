"""The normal equations of the terms' dictionaries, from which the shapes of all terms but one are profiled out."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ajlstat.arrays import Array, ranges
from ajlstat.estimators.default.marginal import Pool
from ajlstat.linalg import inverse_root

# A direction with less than this share of its length left after profiling is not the term's own.
_MIN_SHARE = 1e-9


class Placed(NamedTuple):
    """A term's shape: its ``directions`` among its dictionary's features, and each outcome's prior ``variances``."""

    directions: Array
    variances: Array


class Profiler:
    """``gram`` (groups × · × ·) and ``cross`` are of all dictionaries, and ``features`` has each term's among them.

    Only terms in `focus` may be pooled, or change their shapes. The others are profiled out once for all of those,
    which spares a model of many terms a factorisation for each.
    """

    def __init__(self, gram: Array, cross: Array, features: Mapping[int, slice], groups: list[Array]) -> None:
        self.gram, self.cross, self.features, self.groups = gram, cross, features, groups
        self.placed: dict[int, Placed] = {}
        self._own: Mapping[int, slice] = {}

    def has_in_focus(self, terms: Collection[int]) -> bool:
        return self._own.keys() >= set(terms)

    def focus(self, terms: Collection[int]) -> None:
        if others := [term for term in self.placed if term not in terms]:
            self._narrow(sorted(terms), others)
        else:
            self._own, self._gram, self._cross = self.features, self.gram, self.cross
        # The directions of the shapes in focus: each one's term, precision and length before any profiling, and its
        # products with all features, with each other and with the outcomes.
        self._owner, self._shared, self._scores = np.empty(0, dtype=int), self._gram[:, :0], self._cross[:0]
        self._precision = self._lengths = np.empty((len(self.groups), 0))
        self._inner = self._shared[:, :, :0]
        for term in self.placed:
            if term in self._own:
                self._add(term)

    def _narrow(self, terms: list[int], others: list[int]) -> None:
        starts, stops = np.array([(self.features[term].start, self.features[term].stop) for term in terms]).T
        kept, ends = ranges(starts, stops), np.cumsum(stops - starts).tolist()
        self._own = {j: slice(end - size, end) for j, size, end in zip(terms, stops - starts, ends, strict=True)}
        self._gram, self._cross = self.gram[:, kept[:, None], kept], self.cross[kept]
        parts = [(self.placed[term].directions, self.features[term]) for term in others]
        scores = np.vstack([directions.T @ self.cross[own] for directions, own in parts])
        precision = np.hstack([self._precision_of(term) for term in others])
        for group, outcomes in enumerate(self.groups):
            shared = np.vstack([directions.T @ self.gram[group, own] for directions, own in parts])
            inner = np.hstack([shared[:, own] @ directions for directions, own in parts])
            inner[np.diag_indices_from(inner)] += precision[group]
            products = inverse_root(inner)[0].T @ np.hstack([shared[:, kept], scores[:, outcomes]])
            explained = products[:, : len(kept)].T @ products
            self._gram[group] -= explained[:, : len(kept)]
            self._cross[:, outcomes] -= explained[:, len(kept) :]

    def _precision_of(self, term: int) -> Array:
        """For each group, at the roughest that any of its outcomes has.

        A direction that they all lack gets a prior so tight that it takes nothing.
        """
        variances = self.placed[term].variances
        return 1 / np.array([variances[outcomes].max(axis=0, initial=1e-100) for outcomes in self.groups])

    def raw(self, term: int) -> Array:
        """Each group's Gram matrix of a term's dictionary."""
        return self.gram[:, self.features[term], self.features[term]]

    def place(self, term: int, shape: Placed) -> None:
        self.placed[term] = shape
        if term in self._own:
            self._add(term)

    def _add(self, term: int) -> None:
        directions, own, n = self.placed[term].directions, self._own[term], len(self._owner)
        self._shared = np.concatenate([self._shared, directions.T @ self._gram[:, own]], axis=1)
        new = self._shared[:, :, own] @ directions
        self._inner = np.concatenate([np.concatenate([self._inner, new[:, :n]], axis=2), new.swapaxes(1, 2)], axis=1)
        self._scores = np.vstack([self._scores, directions.T @ self._cross[own]])
        self._owner = np.append(self._owner, np.full(directions.shape[1], term))
        self._precision = np.hstack([self._precision, self._precision_of(term)])
        self._lengths = np.hstack([self._lengths, ((self.raw(term) @ directions) * directions).sum(axis=1)])

    def remove(self, term: int) -> None:
        if self.placed.pop(term, None) is not None:
            kept = np.flatnonzero(self._owner != term)
            self._owner, self._scores, self._shared = self._owner[kept], self._scores[kept], self._shared[:, kept]
            self._precision, self._lengths = self._precision[:, kept], self._lengths[:, kept]
            self._inner = self._inner[:, kept][:, :, kept]

    def pools(self, term: int, n_columns: int) -> list[Pool]:
        """A term's whole dictionary, net of the shapes that are placed."""
        own, pools = self._own[term], []
        for group, outcomes in enumerate(self.groups):
            precision, raw = self._precision[group], self.raw(term)[group]
            root = inverse_root(self._inner[group] + np.diag(precision), self._lengths[group] + precision)[0]
            products = root.T @ np.hstack([self._shared[group, :, own], self._scores[:, outcomes]])
            explained = products[:, : len(raw)].T @ products
            net = np.hstack([self._gram[group, own, own], self._cross[own, outcomes]]) - explained
            features, scores = _factored(net[:, : len(raw)], net[:, len(raw) :], raw.diagonal())
            size = len(raw) // n_columns
            raw = np.einsum("cacb->ab", raw.reshape(n_columns, size, n_columns, size)) / n_columns
            pools.append(Pool(outcomes, features.reshape(len(scores), n_columns, size), scores, raw))
        return pools


def _factored(information: Array, scores: Array, lengths: Array) -> tuple[Array, Array]:
    """F with F'F the information, and y with F'y the scores. F has a row for each dimension that is left."""
    scale = np.sqrt(np.where(lengths > 1e-280, lengths, np.inf))
    scaled = information / scale / scale[:, None]
    if scaled.diagonal().max() <= _MIN_SHARE:
        return np.zeros((1, len(scale))), np.zeros((1, scores.shape[1]))
    upper, order, rank, _ = lapack.dpstrf(scaled, tol=_MIN_SHARE)
    upper, order = np.triu(upper[:rank]), order - 1
    standardized = solve_triangular(
        upper[:, :rank], (scores / scale[:, None])[order[:rank]], trans="T", check_finite=False
    )
    return upper[:, np.argsort(order)] * np.sqrt(np.maximum(lengths, 0)), standardized
