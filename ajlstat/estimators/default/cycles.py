"""The cycle of a term: its evidence, given the term's trend and all other terms, and the prior that this leaves.

Its harmonics are independent and normal. Their variances fall by one of a few laws, each on the grid of scales.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import harmonic_numbers
from ajlstat.basis.functions import Basis, embedding
from ajlstat.estimators.default import mixture
from ajlstat.estimators.default.design_effects import DesignEffect, repeats
from ajlstat.estimators.default.marginal import Marginal, Menu
from ajlstat.estimators.default.mixture import CURVATURE, UNLEARNT
from ajlstat.estimators.default.part import Part
from ajlstat.estimators.default.pool import Pool
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.regression.structure import Penalised, Shape


def harmonic_laws(basis: Basis) -> Array:
    """Laws × functions: the variances of a basis's cycles, in proportion."""
    k = harmonic_numbers(basis.cycles)
    return np.array([np.exp(rate * (1 - k**power)) for power, rate in SETTINGS.harmonic_laws]).clip(1e-14)


def with_cycle(shape: Shape, basis: Basis, variances: Array) -> Shape:
    """``basis`` is a constant with the cycles, whose functions have these variances (K × ·)."""
    part = Penalised(basis, np.eye(basis.size)[:, 1:], variances)
    return replace(shape, basis=replace(shape.basis, cycles=basis.cycles), penalised=(*shape.penalised, part))


def without_cycle(shape: Shape) -> Shape:
    return replace(shape, penalised=tuple(part for part in shape.penalised if not part.basis.cycles))


class CycleEvidence:
    """From ``pools`` on a ``span`` that holds the ``basis``. It has no ``weights`` if other terms take it all up."""

    def __init__(self, pools: Sequence[Pool], span: Basis, basis: Basis, effect: DesignEffect) -> None:
        self.pools, self.basis, self.effects = pools, basis, np.maximum(effect.factors, 1)
        self.functions, laws = embedding(basis, span)[:, 1:], harmonic_laws(basis)
        nothing = self.functions[:, :0]
        marginal = Marginal.of(
            pools, Menu(nothing, nothing, [self.functions * law**0.5 for law in laws], nothing), UNLEARNT
        )
        self.log_factor, self.weights = 0.0, np.empty((0, 0))
        if marginal.rho.size:
            factors = marginal.curvature(marginal.squares / self.effects)
            prior = np.tile(UNLEARNT.weights[CURVATURE] / len(laws), (len(laws), 1, 1))
            joint = mixture.by_pattern(factors, repeats(effect.correlation)) + np.log(prior)
            self.log_factor = float(mixture.log_sum(joint.ravel(), 0))
            self.weights = mixture.scale_posterior(factors, prior).reshape(-1, len(self.effects)).T
            self.variances = (marginal.rho[:, :, None] * laws[:, None]).reshape(-1, laws.shape[1])

    def _part(self, presence: float) -> Part:
        """Harmonics are all but orthogonal, so each is matched by itself."""
        by_pool = [
            len(pool.outcomes) * (pool.vectors(self.functions) ** 2).sum(axis=0).mean(axis=1) for pool in self.pools
        ]
        # A cosine and its sine share their information, so that the origin of time plays no part.
        information = (np.sum(by_pool, axis=0) / len(self.effects)).reshape(-1, 2).mean(axis=1).repeat(2)
        posterior = self.variances / (1 + self.variances * information)
        return Part.matching(self.basis, self.functions, presence * self.weights, posterior, information, self.effects)

    def added_to(self, shape: Shape, presence: float) -> Shape:
        return with_cycle(shape, self.basis, self._part(presence).variances) if self.weights.size else shape

    def spread(self, basis: Basis, presence: float) -> Array | float:
        """As `Collapsed.spread`, at unit variance."""
        if not (self.weights.size and basis.cycles):
            return 0.0
        part, width = self._part(presence), self.pools[0].features.shape[1]
        values = np.empty((*part.variances.shape, width))
        for pool in self.pools:
            found = pool.estimators(self.functions, part.variances[pool.outcomes]) @ pool.scores.T[:, :, None]
            values[pool.outcomes] = found.reshape(len(pool.outcomes), -1, width)
        moves = embedding(self.basis, basis)[:, 1:]
        return part.spread(values, np.tile(moves, (len(values), 1, 1)), self.effects)
