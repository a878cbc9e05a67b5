"""The marginal likelihood of one term's curves, for every roughness at once, as breaks are added.

With the other terms profiled out, an outcome's r standardised scores are modelled as

    y = (free functions and breaks) β + wiggles + noise,    Var(y) = φ (I + ρ BB')

where B holds the wiggle functions of one stiffness. A *smoother* is a stiffness with a value of ρ, or no wiggles and
perhaps no line. The scatter φ ≥ 1 is how far the values at single times stray beyond their errors, as a panel's do
from year to year. If B'B has the eigenvalues λ and a = B'y on its eigenvectors, the deviance is

    r log φ + Σ log(1 + ρλ) + (y'y − Σ a² ρ / (1 + ρλ)) / φ

So one eigendecomposition for each stiffness serves every ρ, and also gives the gain of every break.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.estimators.default import thresholds
from ajlstat.linalg import inverse_root, packed_places, symmetric_power, upper_triangle

# Each ρ is a power of 2: so many of them, from where the wiggle that the data see best has this little variance.
_N_SMOOTHERS, _LEAST_SIGNAL = 42, 0.25
# A function with less than this share of its length left after profiling adds nothing new.
_MIN_SHARE = 1e-9
CONSTANT, LINE = 0, 1


@dataclass(frozen=True)
class Pool:
    """A term's features net of the other terms, in r orthonormal coordinates, for outcomes that share them.

    ``features`` is r × columns × functions, and ``scores`` is r × outcomes, at unit variance. ``raw`` is the functions'
    Gram matrix before profiling, averaged over the columns.
    """

    outcomes: Array
    features: Array
    scores: Array
    raw: Array

    def vectors(self, functions: Array) -> Array:
        """The features of some functions, given by their coefficients: r × functions × columns."""
        rank, width, size = self.features.shape
        return (self.features.reshape(-1, size) @ functions).reshape(rank, width, functions.shape[1]).swapaxes(1, 2)

    def lengths(self, functions: Array) -> Array:
        return ((self.raw @ functions) * functions).sum(axis=0)

    def span(self, functions: Array) -> Array:
        """An orthonormal basis of their features."""
        vectors = _flat(self.vectors(functions))
        return vectors @ inverse_root(vectors.T @ vectors, self.lengths(functions).repeat(self.features.shape[1]))[0]

    def without(self, span: Array) -> Pool:
        features = self.features - (span @ (span.T @ _flat(self.features))).reshape(self.features.shape)
        return replace(self, features=features, scores=self.scores - span @ (span.T @ self.scores))


def _flat(array: Array) -> Array:
    return array.reshape(len(array), int(np.prod(array.shape[1:])))


class Menu(NamedTuple):
    """On a pool's functions: what is ``free``, a ``line``, each stiffness's wiggles, and ``breaks``."""

    free: Array
    line: Array
    wiggles: list[Array]
    breaks: Array


class _Spectrum:
    """The ``vectors`` of the line, and then of each stiffness's eigenfunctions, whose λ are a row of ``values``."""

    def __init__(self, pool: Pool, menu: Menu) -> None:
        free = pool.span(menu.free)
        self.pool, self.rank = pool.without(free), max(len(free) - free.shape[1], 1)
        self.vectors = line = self.pool.span(menu.line)
        self.n_line, self.values = line.shape[1], np.empty((0, 0))
        if menu.wiggles:
            wiggles = _flat(self.pool.vectors(np.hstack(menu.wiggles)))
            wiggles = (wiggles - line @ (line.T @ wiggles)).reshape(len(line), len(menu.wiggles), -1).swapaxes(0, 1)
            values, rotations = np.linalg.eigh(wiggles.swapaxes(1, 2) @ wiggles)
            self.vectors, self.values = np.hstack([line, *(wiggles @ rotations)]), np.maximum(values, 0)
        self.lengths = np.append(np.ones(self.n_line), self.values)
        self.loadings = self.vectors.T @ self.pool.scores

    def fits(self, rho: Array) -> tuple[Array, Array]:
        """For each stiffness and each of its ``rho``: Σ log(1 + ρλ), and the squares that each outcome has left."""
        squares, signal = self.loadings**2, 1 + rho[:, :, None] * self.values[:, None]
        explained = (rho[:, :, None] / signal) @ squares[self.n_line :].reshape(*self.values.shape, squares.shape[1])
        return np.log(signal).sum(axis=2), (self.pool.scores**2).sum(axis=0) - squares[: self.n_line].sum(
            axis=0
        ) - explained

    def weights(self, family: Array, rho: Array) -> _Weights:
        """For the constant, the line, and each of these smoothers, which are in order of their family."""
        by_family = np.zeros((2 + len(rho), *self.values.shape))
        by_family[2 + np.arange(len(rho)), family] = rho[:, None] / (1 + rho[:, None] * self.values[family])
        matrix = np.hstack([np.tile(np.arange(len(by_family))[:, None] != CONSTANT, self.n_line), _flat(by_family)])
        smoothers = (2 + np.searchsorted(family, np.arange(len(self.values) + 1))).tolist()
        vectors = (self.n_line + self.values.shape[1] * np.arange(len(self.values) + 1)).tolist()
        blocks = [(slice(*rows), slice(*own)) for rows, own in zip(pairwise(smoothers), pairwise(vectors), strict=True)]
        return _Weights(matrix, slice(0, self.n_line), blocks)


class _Weights(NamedTuple):
    """``matrix`` has the weight of each vector in each smoother's fit.

    It is 1 on the ``line``, for all but the constant, and otherwise 0 outside ``blocks`` of smoothers and vectors.
    """

    matrix: Array
    line: slice
    blocks: list[tuple[slice, slice]]


class _Breaks:
    """The candidates' features in one pool, and their products under each smoother (the first axis)."""

    def __init__(self, spectrum: _Spectrum, weights: _Weights, functions: Array) -> None:
        self.spectrum, self.weights = spectrum, weights
        self.vectors, self.floor = (
            spectrum.pool.vectors(functions),
            _MIN_SHARE * spectrum.pool.lengths(functions) + 1e-280,
        )
        self.loadings = (spectrum.vectors.T @ _flat(self.vectors)).reshape(
            len(spectrum.lengths), *self.vectors.shape[1:]
        )

    def with_others(self, vectors: Array, loadings: Array) -> Array:
        """The products with other vectors (r × ·), which have these loadings: · × candidates × columns × ·."""
        (matrix, line, blocks), own = self.weights, _flat(self.loadings)
        found = np.empty((len(matrix), vectors.shape[1], own.shape[1]))
        found[CONSTANT] = vectors.T @ _flat(self.vectors)
        found[LINE:] = found[CONSTANT] - loadings[line].T @ own[line]
        for smoothers, used in blocks:
            weighted = matrix[smoothers, None, used] * loadings[used].T
            found[smoothers] -= (weighted.reshape(-1, weighted.shape[2]) @ own[used]).reshape(found[smoothers].shape)
        return np.ascontiguousarray(found.swapaxes(1, 2)).reshape(
            len(matrix), *self.vectors.shape[1:], vectors.shape[1]
        )

    def with_themselves(self) -> Array:
        """· × candidates × columns × columns."""
        (matrix, line, blocks), (first, second) = self.weights, upper_triangle(self.vectors.shape[2])

        def squares(vectors: Array) -> Array:
            return (vectors.transpose(1, 2, 0) @ vectors.swapaxes(0, 1))[:, first, second].T.ravel()

        upper = np.empty((len(matrix), self.vectors.shape[1] * len(first)))
        upper[CONSTANT] = squares(self.vectors)
        upper[LINE:] = upper[CONSTANT] - squares(self.loadings[line])
        for smoothers, used in blocks:
            own = np.ascontiguousarray(self.loadings[used].swapaxes(1, 2))
            products = own.take(first, axis=1)
            products *= own.take(second, axis=1)
            upper[smoothers] -= matrix[smoothers, used] @ _flat(products)
        pair = packed_places(self.vectors.shape[2])
        return upper.reshape(len(matrix), len(first), self.vectors.shape[1]).swapaxes(1, 2).take(pair, axis=2)


class _State(NamedTuple):
    """One pool's sums once some breaks are taken. ``swept`` has the others' products with each of those."""

    breaks: _Breaks
    squares: Array
    scores: Array
    information: Array
    swept: tuple[Array, ...]

    @staticmethod
    def of(spectrum: _Spectrum, weights: _Weights, functions: Array) -> _State:
        breaks, pool = _Breaks(spectrum, weights, functions), spectrum.pool
        squares = (pool.scores**2).sum(axis=0) - weights.matrix @ spectrum.loadings**2
        scores = breaks.with_others(pool.scores, spectrum.loadings)
        return _State(breaks, squares, scores, breaks.with_themselves(), ())

    def gains(self) -> Array:
        """Smoothers × candidates × outcomes."""
        if self.scores.shape[2] == 1:
            return self.scores[:, :, 0] ** 2 / np.maximum(self.information[:, :, 0], self.breaks.floor[:, None])
        ridge = self.breaks.floor[:, None, None] * np.eye(self.scores.shape[2])
        return (np.linalg.solve(self.information + ridge, self.scores) * self.scores).sum(axis=2)

    def take(self, candidate: int) -> _State:
        shared = self.breaks.with_others(self.breaks.vectors[:, candidate], self.breaks.loadings[:, candidate])
        for earlier in self.swept:
            shared -= _times(earlier, earlier[:, candidate].swapaxes(1, 2))
        root = symmetric_power(self.information[:, candidate], -0.5, self.breaks.floor[candidate])
        shared, scores = _times(shared, root), root @ self.scores[:, candidate]
        information = self.information - (shared**2 if shared.shape[2] == 1 else shared @ shared.swapaxes(2, 3))
        squares = self.squares - (scores**2).sum(axis=1)
        return _State(self.breaks, squares, self.scores - _times(shared, scores), information, (*self.swept, shared))


def _times(by_candidate: Array, matrices: Array) -> Array:
    """Each smoother's candidates × columns × c, times its own c × · matrix."""
    return (by_candidate.reshape(len(matrices), -1, matrices.shape[1]) @ matrices).reshape(*by_candidate.shape[:3], -1)


class Best(NamedTuple):
    """The least ``deviance`` with its charges, the ``misfit`` that is part of it, and each outcome's smoother and φ."""

    deviance: float
    misfit: float
    smoothers: Array
    scatter: Array


@dataclass(frozen=True)
class Marginal:
    """The likelihood with the breaks ``taken``. Smoother s has the stiffness ``family[s]`` (or −1) and ``rho[s]``."""

    family: Array
    rho: Array
    charges: Array
    log_determinants: Array
    ranks: Array
    order: Array
    states: tuple[_State, ...]
    has_scatter: Array | bool = True
    taken: tuple[int, ...] = ()

    @staticmethod
    def of(pools: Sequence[Pool], menu: Menu, line_charge: float) -> Marginal:
        spectra = [_Spectrum(pool, menu) for pool in pools]
        largest = np.max([own.values.max(axis=1, initial=1e-100) for own in spectra], axis=0)
        grid = 2.0 ** (np.ceil(np.log2(_LEAST_SIGNAL / largest))[:, None] + np.arange(_N_SMOOTHERS))
        costs, is_useful = [], np.zeros(grid.shape, dtype=bool)
        for own in spectra:
            cost, squares = own.fits(grid)
            costs.append(cost)
            # Where the prior alone costs more than a whole calmer fit, no break can make up for it.
            is_useful |= cost < (cost[:, :, None] + squares).min(axis=(0, 1), initial=np.inf).max()
        family, rho = np.nonzero(is_useful)[0], grid[is_useful]
        charges = line_charge + thresholds.WIGGLE_CHARGE + thresholds.STIFFNESS_CHARGE * (family > 0)
        counts, order = [len(pool.outcomes) for pool in pools], np.argsort(np.concatenate([p.outcomes for p in pools]))
        return Marginal(
            family=np.append([-1, -1], family),
            rho=np.append([0.0, 0.0], rho),
            charges=np.append([0.0, line_charge], charges),
            log_determinants=np.repeat([np.append([0, 0], cost[is_useful]) for cost in costs], counts, axis=0)[order].T,
            ranks=np.repeat([own.rank for own in spectra], counts)[order],
            order=order,
            states=tuple(_State.of(own, own.weights(family, rho), menu.breaks) for own in spectra),
        )

    @property
    def n_candidates(self) -> int:
        return self.states[0].scores.shape[1]

    def offering(self, functions: Array) -> Marginal:
        """The likelihood with nothing taken, and these functions as the candidates."""
        states = tuple(_State.of(breaks.spectrum, breaks.weights, functions) for breaks, *_ in self.states)
        return replace(self, states=states, taken=())

    def _joined(self, by_pool: list[Array]) -> Array:
        return by_pool[0] if len(by_pool) == 1 else np.concatenate(by_pool, axis=-1)[..., self.order]

    @cached_property
    def squares(self) -> Array:
        return self._joined([state.squares for state in self.states])

    @property
    def curve_gains(self) -> Array:
        """What each outcome's own best smoother gains over a constant."""
        return self.squares[CONSTANT] - (self.log_determinants + self.squares).min(axis=0)

    def scatter(self, squares: Array) -> tuple[Array, Array]:
        """The best φ for these sums of squares (… × K), and the deviance that they then bring."""
        ratio = np.maximum(squares / self.ranks, 1.0)
        scattered = self.ranks * (np.log(ratio) + 1) + thresholds.SCATTER_CHARGE
        pays = (scattered < squares) & self.has_scatter
        return np.where(pays, ratio, 1.0), np.where(pays, scattered, squares)

    @cached_property
    def best(self) -> Best:
        return self._best(self.squares)

    def _best(self, squares: Array) -> Best:
        """The outcomes share a smoother unless that costs much."""
        scatter, misfit = self.scatter(squares)
        each, outcomes = self.log_determinants + misfit, np.arange(squares.shape[1])
        shared = each.sum(axis=1) + self.charges
        deviance, smoothers = float(shared.min()), np.full(len(outcomes), shared.argmin())
        extra = thresholds.OWN_ROUGHNESS_CHARGE * (len(outcomes) - 1)
        if each.min(axis=0).sum() + extra < deviance:
            for family in range(self.family.max() + 1):
                own = np.append(LINE, np.flatnonzero(self.family == family))
                if (apart := each[own].min(axis=0).sum() + self.charges[own[-1]] + extra) < deviance:
                    deviance, smoothers = float(apart), own[each[own].argmin(axis=0)]
        return Best(deviance, float(misfit[smoothers, outcomes].sum()), smoothers, scatter[smoothers, outcomes])

    @cached_property
    def _gains(self) -> Array:
        return self._joined([state.gains() for state in self.states])

    def best_candidate(self, is_open: Array) -> tuple[int, Best]:
        """The open candidate that brings the least deviance. Each good smoother names its favourite, to be weighed."""
        squares, gains = self.squares, self._gains
        promise = np.where(is_open, (gains @ (1 / self.scatter(squares)[0])[:, :, None])[:, :, 0], -1.0)
        favourites = np.argmax(promise >= promise.max(axis=1, keepdims=True) * (1 - 1e-9), axis=1)
        each = self.log_determinants + self.scatter(squares - gains[np.arange(len(gains)), favourites])[1]
        named = {int(favourites[s]) for s in (np.argmin(each.sum(axis=1) + self.charges), *each.argmin(axis=0))}
        weighed = ((candidate, self.with_candidate(candidate)) for candidate in sorted(named))
        return min(weighed, key=lambda pair: round(pair[1].deviance, 7))

    def by_outcome(self, candidates: Array) -> tuple[Array, Array]:
        """Each outcome's own least deviance: as it is (K), and with each of these candidates (candidates × K)."""
        costs = self.log_determinants + self.charges[:, None] / len(self.ranks)
        with_each = costs[:, None] + self.scatter(self.squares[:, None] - self._gains[:, candidates])[1]
        return (costs + self.scatter(self.squares)[1]).min(axis=0), with_each.min(axis=0)

    def with_candidate(self, candidate: int) -> Best:
        return self._best(self.squares - self._gains[:, candidate])

    def take(self, candidate: int) -> Marginal:
        states = tuple(state.take(candidate) for state in self.states)
        return replace(self, states=states, taken=(*self.taken, candidate))

    def evidence(self, candidate: int, smoothers: Array) -> tuple[Array, Array]:
        """A candidate's standardised scores (columns × K), and the part of their variance that is the errors' own."""
        scores, shares = [], []
        for state in self.states:
            breaks, own = state.breaks, smoothers[state.breaks.spectrum.pool.outcomes]
            root = symmetric_power(state.information[own, candidate], -0.5, breaks.floor[candidate])
            scores.append((root @ state.scores[own, candidate, :, np.arange(len(own)), None])[:, :, 0].T)
            length, along = (breaks.vectors[:, candidate] ** 2).sum(), (breaks.loadings[:, candidate] ** 2).sum(axis=1)
            weights = breaks.weights.matrix[own]
            from_errors = length - (2 * weights - weights**2 * breaks.spectrum.lengths) @ along
            shares.append(np.clip(from_errors / np.maximum(length - weights @ along, breaks.floor[candidate]), 0, 1))
        return self._joined(scores), self._joined(shares)

    def wiggle_dof(self, smoothers: Array) -> Array:
        """Each outcome's effective functions beyond the free ones, for each column."""
        by_pool = [
            own.weights.matrix[smoothers[own.spectrum.pool.outcomes]] @ own.spectrum.lengths for own, *_ in self.states
        ]
        return self._joined(by_pool) / self.states[0].scores.shape[2]
