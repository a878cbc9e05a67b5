"""The marginal likelihood of one term's curves, for every roughness at once, as breaks are added.

With the other terms profiled out, an outcome's r standardised scores are modelled as

    y = (free functions and breaks) β + curvature + noise,    Var(y) = φ (I + ρ BB')

where B holds the penalised functions of one family. A *smoother* is a family with a value of ρ, or a line, or a
constant. The overdispersion φ ≥ 1 is how far the values at single times stray beyond their errors, as a panel's do
from year to year. If B'B has the eigenvalues λ and a = B'y on its eigenvectors, the deviance is

    r log φ + Σ log(1 + ρλ) + (y'y − Σ a² ρ / (1 + ρλ)) / φ

So one eigendecomposition for each family serves every ρ, and also gives the gain of every break.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.estimators.default import mixture
from ajlstat.estimators.default.mixture import CONSTANT, LINE, SCALES, SHARED, SLOPE, SMOOTH, MixturePrior
from ajlstat.estimators.default.pool import Pool, flat
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.linalg import NEGLIGIBLE_SHARE, symmetric_power


class Menu(NamedTuple):
    """On a pool's functions: what is ``free``, a ``line``, each family's ``penalised`` functions, and ``breaks``.

    The families span the same functions.
    """

    free: Array
    line: Array
    penalised: list[Array]
    breaks: Array


class _Spectrum:
    """Its vectors are those of the line, and then of each family's eigenfunctions, whose λ are a row of ``values``."""

    def __init__(self, pool: Pool, menu: Menu) -> None:
        free = pool.span(menu.free)
        self.pool, self.rank = pool.without(free), max(len(free) - free.shape[1], 1)
        self.line = line = self.pool.span(menu.line)
        self.n_line, self.curved = line.shape[1], line[:, :0]
        self.values = self.mixing = np.empty((0, 0))
        if menu.penalised:
            shared = np.linalg.qr(menu.penalised[0])[0]
            curved = flat(self.pool.vectors(shared))
            self.curved = curved - line @ (line.T @ curved)
            mixing = np.kron(shared.T @ np.array(menu.penalised), np.eye(pool.features.shape[1]))
            values, rotations = np.linalg.eigh(mixing.swapaxes(1, 2) @ (self.curved.T @ self.curved) @ mixing)
            self.mixing, self.values = np.hstack(list(mixing @ rotations)), np.maximum(values, 0)
        self.lengths = np.append(np.ones(self.n_line), self.values)
        self.loadings = self.loadings_of(self.pool.scores)

    def loadings_of(self, others: Array) -> Array:
        """The products of its vectors with these (r × ·)."""
        loadings = np.empty((len(self.lengths), others.shape[1]))
        loadings[: self.n_line] = self.line.T @ others
        np.matmul(self.mixing.T, self.curved.T @ others, out=loadings[self.n_line :])
        return loadings

    def fits(self, rho: Array) -> tuple[Array, Array]:
        """For each family and each of its ``rho``: Σ log(1 + ρλ), and the squares that each outcome has left."""
        squares, signal = self.loadings**2, 1 + rho[:, :, None] * self.values[:, None]
        explained = (rho[:, :, None] / signal) @ squares[self.n_line :].reshape(*self.values.shape, squares.shape[1])
        beyond_line = (self.pool.scores**2).sum(axis=0) - squares[: self.n_line].sum(axis=0)
        return np.log(signal).sum(axis=2), beyond_line - explained

    def weights(self, grid: Array) -> _Weights:
        """For the constant, the line, and each family's values of ρ."""
        family, rho = np.repeat(np.arange(len(grid)), grid.shape[1]), grid.ravel()
        by_family = np.zeros((2 + len(rho), *self.values.shape))
        by_family[2 + np.arange(len(rho)), family] = rho[:, None] / (1 + rho[:, None] * self.values[family])
        matrix = np.hstack([np.tile(np.arange(len(by_family))[:, None] != CONSTANT, self.n_line), flat(by_family)])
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
        self.vectors = spectrum.pool.vectors(functions)
        self.floor = NEGLIGIBLE_SHARE * spectrum.pool.lengths(functions) + 1e-280
        loadings = spectrum.loadings_of(flat(self.vectors))
        self.loadings = loadings.reshape(len(loadings), *self.vectors.shape[1:])

    def with_others(self, vectors: Array, loadings: Array) -> Array:
        """The products with other vectors (r × ·), which have these loadings: · × candidates × columns × ·."""
        (matrix, line, blocks), own = self.weights, flat(self.loadings)
        found = np.empty((len(matrix), vectors.shape[1], own.shape[1]))
        found[CONSTANT] = vectors.T @ flat(self.vectors)
        found[LINE:] = found[CONSTANT] - loadings[line].T @ own[line]
        for smoothers, used in blocks:
            weighted = matrix[smoothers, None, used] * loadings[used].T
            found[smoothers] -= (weighted.reshape(-1, weighted.shape[2]) @ own[used]).reshape(found[smoothers].shape)
        found = np.ascontiguousarray(found.swapaxes(1, 2))
        return found.reshape(len(matrix), *self.vectors.shape[1:], vectors.shape[1])

    def with_themselves(self) -> Array:
        """· × candidates × columns × columns."""
        (matrix, line, blocks), (_, count, width) = self.weights, self.vectors.shape

        def squares(vectors: Array) -> Array:
            return (vectors.transpose(1, 2, 0) @ vectors.swapaxes(0, 1)).transpose(1, 2, 0)

        upper = np.empty((len(matrix), width, width, count))
        upper[CONSTANT] = squares(self.vectors)
        upper[LINE:] = upper[CONSTANT] - squares(self.loadings[line])
        for smoothers, used in blocks:
            own = np.ascontiguousarray(self.loadings[used].swapaxes(1, 2))
            for a in range(width):
                products = matrix[smoothers, used] @ flat(own[:, a, None] * own[:, a:])
                upper[smoothers, a, a:] -= products.reshape(len(products), width - a, count)
        for a in range(width - 1):
            upper[:, a + 1 :, a] = upper[:, a, a + 1 :]
        return np.ascontiguousarray(upper.transpose(0, 3, 1, 2))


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
    """The marginal ``deviance``, and each outcome's most probable smoother and φ, with their ``misfit``."""

    deviance: float
    misfit: float
    smoothers: Array
    dispersions: Array


@dataclass(frozen=True)
class Marginal:
    """The likelihood with the breaks ``taken``, under a term's ``prior``.

    The smoothers are the constant, the line, and then each of ``rho`` (families × scales).
    """

    prior: MixturePrior
    rho: Array
    log_determinants: Array
    ranks: Array
    line_ranks: Array
    order: Array
    line_squares: Array
    line_weights: Array
    curvature_weights: Array
    states: tuple[_State, ...]
    taken: tuple[int, ...] = ()

    @staticmethod
    def of(pools: Sequence[Pool], menu: Menu, prior: MixturePrior) -> Marginal:
        spectra = [_Spectrum(pool, menu) for pool in pools]
        largest = np.max([each.values.max(axis=1, initial=1e-100) for each in spectra], axis=0)
        # Other terms may have taken up all curvature.
        raw = max((pool.lengths(functions).max() for pool in pools for functions in menu.penalised[:1]), default=0)
        if menu.penalised and largest[0] < 1e2 * NEGLIGIBLE_SHARE * raw:
            return Marginal.of(pools, menu._replace(penalised=[]), prior)
        rho, costs, n_scales = SCALES / largest[:, None], [], 1
        for spectrum in spectra:
            cost, squares = spectrum.fits(rho)
            costs.append(cost)
            # Where the prior alone costs more than a whole calmer fit, no break can make up for it.
            is_useful = cost < (cost[:, :, None] + squares).min(axis=(0, 1), initial=np.inf).max()
            n_scales = max(n_scales, int(is_useful.any(axis=0).sum()))
        rho, counts = rho[:, :n_scales], [len(pool.outcomes) for pool in pools]
        order = np.argsort(np.concatenate([pool.outcomes for pool in pools]))

        def by_outcome(by_pool: list[Any]) -> Array:
            return np.repeat(by_pool, counts, axis=0)[order]

        line_ranks = by_outcome([each.n_line for each in spectra])
        return Marginal(
            prior=prior,
            rho=rho,
            log_determinants=by_outcome([np.append([0, 0], cost[:, :n_scales]) for cost in costs]).T,
            ranks=by_outcome([each.rank for each in spectra]),
            line_ranks=line_ranks,
            order=order,
            line_squares=np.concatenate([(each.loadings[: each.n_line] ** 2).sum(axis=0) for each in spectra])[order],
            line_weights=np.log(prior.weights[SLOPE].sum(axis=0)) - line_ranks.sum() * np.log1p(SCALES) / 2,
            curvature_weights=np.log(prior.curvature_weights(max(len(rho), 1))),
            states=tuple(_State.of(each, each.weights(rho), menu.breaks) for each in spectra),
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

    def overdispersion(self, squares: Array) -> tuple[Array, Array]:
        """The best φ for these sums of squares (… × K), and the deviance that they then bring."""
        ratio, charge = np.maximum(squares / self.ranks, 1.0), SETTINGS.overdispersion_charge + self.ranks
        # A large φ is as improbable as a large scale.
        overdispersed = (self.ranks + 2 * SETTINGS.scale_decay) * np.log(ratio) + charge
        pays = overdispersed < squares
        return np.where(pays, ratio, 1.0), np.where(pays, overdispersed, squares)

    @property
    def pools(self) -> list[Pool]:
        """Net of the free functions."""
        return [state.breaks.spectrum.pool for state in self.states]

    def squares_of(self, scores: Sequence[Array]) -> Array:
        """The `squares` with no break taken, if the `pools` had these scores."""
        by_pool = [
            (each**2).sum(axis=0) - breaks.weights.matrix @ breaks.spectrum.loadings_of(each) ** 2
            for (breaks, *_), each in zip(self.states, scores, strict=True)
        ]
        return self._joined(by_pool)

    def curvature(self, misfit: Array) -> Array:
        """Each outcome's log Bayes factors against a line, from the smoothers' misfit: families × scales × K."""
        each = self.log_determinants + misfit
        return ((each[LINE] - each[SMOOTH:]) / 2).reshape(*self.rho.shape, len(self.ranks))

    @cached_property
    def best(self) -> Best:
        return self._best(self.squares, bool(self.taken))

    @cached_property
    def _log_kinds(self) -> Array:
        """Given no break, and given some. A break has prior odds of its own."""
        return np.log(self.prior.kind_weights / self.prior.kind_weights.sum(axis=1, keepdims=True))

    def _best(self, squares: Array, has_breaks: bool) -> Best:
        dispersions, misfit = self.overdispersion(squares)
        outcomes, each = np.arange(squares.shape[1]), self.log_determinants + misfit
        # The line was fitted as free, and has yet to pay for its prior. Beside curvature, no break changes that price.
        precisions = 1 / dispersions[each.argmin(axis=0), outcomes]
        slopes = np.array([squares[CONSTANT] - squares[LINE], self.line_squares]) @ precisions
        prices = np.logaddexp.reduce(self.line_weights - slopes[:, None] / (2 + 2 * SCALES), axis=1)
        by_kind = self._log_kinds[int(has_breaks)] + np.append(0, prices) - each[[CONSTANT, LINE, LINE]].sum(axis=1) / 2
        smoothers = np.full(len(outcomes), LINE)
        if self.rho.size:
            factors = self.curvature(misfit)
            joint = mixture.by_pattern(factors) + self.curvature_weights
            family, pattern, scale = np.unravel_index(joint.argmax(), joint.shape)
            by_kind[SMOOTH] += mixture.log_sum(joint.ravel(), 0)
            scales = scale if pattern == SHARED else factors[family].argmax(axis=0)
            smoothers[:] = SMOOTH + family * factors.shape[1] + scales
        else:
            by_kind[SMOOTH] = -np.inf
        if (kind := int(by_kind.argmax())) != SMOOTH:
            smoothers[:] = kind
        deviance, total = -2 * float(np.logaddexp.reduce(by_kind)), float(misfit[smoothers, outcomes].sum())
        return Best(deviance, total, smoothers, dispersions[smoothers, outcomes])

    @cached_property
    def gains(self) -> Array:
        """The fall in each sum of squares: smoothers × candidates × K."""
        return self._joined([state.gains() for state in self.states])

    @cached_property
    def _costs(self) -> Array:
        """Each smoother's, roughly, for each outcome alone: its share of the prior's, and a line's as by AIC."""
        constant, line, smooth = self._log_kinds[1]
        families = np.log(self.prior.family_weights(max(len(self.rho), 1)))[: len(self.rho)]
        log_priors = np.append([constant, line], smooth + families.repeat(self.rho.shape[1]))
        of_line = np.outer(np.arange(len(log_priors)) != CONSTANT, self.line_ranks)
        return self.log_determinants + 2 * (of_line - log_priors[:, None] / len(self.ranks))

    def best_candidate(self, design_effects: Array, log_priors: Array) -> tuple[int, Best]:
        """The candidate of most posterior weight. Each good smoother names its favourite, to be weighed exactly."""
        squares, gains = self.squares, self.gains / design_effects
        promise = (gains @ (1 / self.overdispersion(squares)[0])[:, :, None])[:, :, 0] + 2 * log_priors
        favourites = promise.round(7).argmax(axis=1)
        each = self._costs + self.overdispersion(squares - gains[np.arange(len(gains)), favourites])[1]
        named = sorted({int(favourites[s]) for s in (np.argmin(each.sum(axis=1)), *each.argmin(axis=0))})
        weighed = [(candidate, self.with_candidate(candidate)) for candidate in named]
        return min(weighed, key=lambda pair: round(pair[1].deviance - 2 * log_priors[pair[0]], 7))

    def by_outcome(self, candidates: Array) -> tuple[Array, Array]:
        """Each outcome's least deviance: as it is (K), and with each of these candidates (candidates × K)."""
        with_each = self._costs[:, None] + self.overdispersion(self.squares[:, None] - self.gains[:, candidates])[1]
        return (self._costs + self.overdispersion(self.squares)[1]).min(axis=0), with_each.min(axis=0)

    def with_candidate(self, candidate: int) -> Best:
        return self._best(self.squares - self.gains[:, candidate], True)

    def take(self, *candidates: int) -> Marginal:
        states = self.states
        for candidate in candidates:
            states = tuple(state.take(candidate) for state in states)
        return replace(self, states=states, taken=(*self.taken, *candidates)) if candidates else self

    def scores(self, candidate: int, smoothers: Array) -> tuple[Array, Array]:
        """A candidate's standardised scores (columns × K), and the part of their variance that is the errors'."""
        scores, shares = [], []
        for state in self.states:
            breaks, used = state.breaks, smoothers[state.breaks.spectrum.pool.outcomes]
            root = symmetric_power(state.information[used, candidate], -0.5, breaks.floor[candidate])
            scores.append((root @ state.scores[used, candidate, :, np.arange(len(used)), None])[:, :, 0].T)
            length, along = (breaks.vectors[:, candidate] ** 2).sum(), (breaks.loadings[:, candidate] ** 2).sum(axis=1)
            weights = breaks.weights.matrix[used]
            from_errors = length - (2 * weights - weights**2 * breaks.spectrum.lengths) @ along
            shares.append(np.clip(from_errors / np.maximum(length - weights @ along, breaks.floor[candidate]), 0, 1))
        return self._joined(scores), self._joined(shares)
