"""The prior of a term, a mixture of normal laws, and its learning from all candidates by EM.

A curve has three *parts*: its level, its slope and its curvature. Its *kind* says which it has: the first, two or all.
Each part has a variance from a grid of *scales*, in a *pattern* over the outcomes: one scale for all, an effect on one
outcome, or a scale for each. The parts are orthogonal in the data, so that their Bayes factors multiply:

    BF = w_constant B_level + (1 + B_level) / 2 · B_slope (w_line + w_smooth B_curvature)

where each B averages over that part's patterns and scales. This is the prior of Stephens (2017) and of Urbut et al.
(2019), over curves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.roughness_penalty import MAX_FAMILIES
from ajlstat.estimators.default.settings import SETTINGS

# The level of a curve that changes has weights of its own, and may be absent.
LEVEL, SLOPE, CURVATURE, LEVEL_OF_CURVE = range(4)
_PART_OF = np.array([LEVEL, SLOPE, CURVATURE, LEVEL])
# The weights that each kind uses, without breaks and with some. The level is then free, as the breaks are.
_USES = np.array([[[1, 0, 0, 0], [0, 1, 0, 1], [0, 1, 1, 1]], [[0, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0]]])
CONSTANT, LINE, SMOOTH = range(3)
SHARED, ONE_OUTCOME, APART = range(3)

SCALES = SETTINGS.scale_ratio ** np.arange(1, SETTINGS.n_scales + 1)
_SCALE_WEIGHTS = SCALES**-SETTINGS.scale_decay / (SCALES**-SETTINGS.scale_decay).sum()
BREAK_WEIGHTS = np.array([1 - SETTINGS.broken_share, SETTINGS.broken_share])
KIND_WEIGHTS = np.outer(BREAK_WEIGHTS, SETTINGS.kinds)
# One more family is that of the principal components.
_N_FAMILIES = MAX_FAMILIES + 1


def log_sum(values: Array, axis: int | tuple[int, ...]) -> Array:
    """log Σ exp. SciPy's takes ten times as long on small arrays."""
    top = values.max(axis=axis, keepdims=True)
    return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def _softmax(values: Array, axis: int | None) -> Array:
    """As for `log_sum`, SciPy's is slow."""
    weights = np.exp(values - values.max(axis=axis, keepdims=True))
    return np.asarray(weights / weights.sum(axis=axis, keepdims=True))


def normal_factors(squares: Array, ranks: Array) -> Array:
    """The log Bayes factor of each scale (… × scales × K), for χ² statistics (… × K) on so many degrees of freedom."""
    scales = SCALES[:, None]
    return (squares[..., None, :] * (scales / (1 + scales)) - ranks[..., None, :] * np.log1p(scales)) / 2


def _first_scale_alone(n_outcomes: int) -> int:
    """An effect on one outcome is as large in all as the least on each, or it too could not be told from none."""
    return round(math.log(n_outcomes, SETTINGS.scale_ratio))


def by_pattern(each: Array, repeats: float = 1.0) -> Array:
    """From each outcome's log Bayes factors at the first scales (… × scales × K), those of … × patterns × scales.

    Outcomes that correlate give the same evidence so many times over as ``repeats``.
    """
    n_scales, n_outcomes = each.shape[-2:]
    factors = np.full((*each.shape[:-2], 3, len(SCALES)), -np.inf)
    factors[..., SHARED, :n_scales] = each.sum(axis=-1) / repeats
    alone = each[..., _first_scale_alone(n_outcomes) :, :]
    factors[..., ONE_OUTCOME, : alone.shape[-2]] = log_sum(alone, -1) - math.log(n_outcomes)
    top = each.max(axis=-2)
    apart = np.log(_SCALE_WEIGHTS[:n_scales] @ np.exp(each - top[..., None, :])) + top
    factors[..., APART, :] = apart.sum(axis=-1)[..., None] / repeats
    return factors


def scale_posterior(each: Array, weights: Array) -> Array:
    """Each outcome's posterior over a part's components, from their log Bayes factors. Both are families × scales × K.

    The prior ``weights`` are families × patterns × scales. Where the effect is on one outcome, the others get the
    least scale, since none can be shown to be exactly 0.
    """
    n_scales = each.shape[1]
    joint = _softmax(by_pattern(each) + np.log(weights), None)
    alone = np.roll(joint[:, ONE_OUTCOME], _first_scale_alone(each.shape[2]), axis=1)
    leading = alone[:, :n_scales, None] * _softmax(each, axis=2)
    apart = _softmax(each + np.log(_SCALE_WEIGHTS[:n_scales, None]), axis=1)
    posterior = joint[:, SHARED, :n_scales, None] + leading + joint[:, APART].sum(axis=1)[:, None, None] * apart
    posterior[:, 0] += joint[:, ONE_OUTCOME].sum(axis=1)[:, None] - leading.sum(axis=1)
    return np.maximum(posterior, 0)


class Evidence(NamedTuple):
    """What the data say of some terms, whatever the prior. Terms run along the first axis.

    ``factors`` (· × parts × components) are Bayes factors, each part's over exp(``log_largest``). A term can be of
    the first ``n_kinds``. What its breaks and few clusters add to its log Bayes factor is the ``adjustment``. If it
    is a smooth curve, its ``families`` have these probabilities, where they are known. Or else it has ``one_curve``,
    on the outcomes' first principal component. That is the log of its chance times its Bayes factor, and is not learnt.
    """

    factors: Array
    log_largest: Array
    n_kinds: Array
    has_breaks: Array
    adjustment: Array
    families: Array
    one_curve: Array

    @staticmethod
    def of(log_factors: Array, n_kinds: Array) -> Evidence:
        """From · × parts × patterns × scales."""
        flat = log_factors.reshape(len(log_factors), 3, 3 * len(SCALES))
        largest = flat.max(axis=2)
        factors, breaks = np.exp(flat - largest[:, :, None]), np.zeros(len(flat), dtype=int)
        families, never = np.zeros((len(flat), _N_FAMILIES)), np.full(len(flat), -np.inf)
        return Evidence(factors, largest, n_kinds, breaks, np.zeros(len(flat)), families, never)

    @staticmethod
    def none(count: int) -> Evidence:
        """That of terms which are taken to be absent."""
        neutral = Evidence.of(np.zeros((1, 3, 3, len(SCALES))), np.array([3])).only(np.zeros(count, dtype=int))
        return neutral._replace(adjustment=np.full(count, -np.inf))

    def only(self, terms: Array) -> Evidence:
        return Evidence(*(field[terms] for field in self))

    def put(self, terms: Array, rows: Evidence) -> None:
        for field, values in zip(self, rows, strict=True):
            field[terms] = values


class Posterior(NamedTuple):
    """Of some terms: each one's log Bayes factor, and the probabilities of its ``kinds`` if it is present.

    ``part_factors`` are the parts' Bayes factors, on the scale of `Evidence.factors`.
    """

    log_factor: Array
    kinds: Array
    part_factors: Array


@dataclass(frozen=True)
class MixturePrior:
    """The prior after learning from ``n_terms`` candidates, by the expected counts in its other fields.

    The weights that it starts with count as one more.
    """

    n_terms: float = 0.0
    kinds: Array | float = 0.0
    parts: Array | float = 0.0
    families: Array | float = 0.0

    @cached_property
    def log_odds(self) -> float:
        """That a candidate is present. The share of those that are has a uniform prior.

        They are at most even, so that a term without evidence is never kept for the company that it is in.
        """
        n_present = float(np.sum(self.kinds))
        return min(float(np.log((n_present + 1) / (self.n_terms - n_present + 1))), 0.0)

    @cached_property
    def kind_weights(self) -> Array:
        """Without breaks, and with some."""
        counts = self.kinds + KIND_WEIGHTS
        return counts / counts.sum()

    @property
    def break_odds(self) -> float:
        """Of a break at any new place. They start at 1, and rise and fall with the share of terms that have one."""
        without, with_some = self.kind_weights.sum(axis=1) / BREAK_WEIGHTS
        return float(with_some / without)

    @cached_property
    def weights(self) -> Array:
        """Parts × patterns × scales."""
        counts = self.parts + np.tile(np.outer(SETTINGS.patterns, _SCALE_WEIGHTS), (4, 1, 1))
        return counts / counts.sum(axis=(1, 2), keepdims=True)

    def family_weights(self, count: int) -> Array:
        """Of a study that has so many, the even one first."""
        others = np.full(count - 1, (1 - SETTINGS.even_roughness) / max(count - 1, 1))
        counts = np.append(1 - others.sum(), others) + (self.families + np.zeros(_N_FAMILIES))[:count]
        return np.asarray(counts / counts.sum())

    def curvature_weights(self, n_families: int) -> Array:
        """Families × patterns × scales."""
        return self.weights[CURVATURE] * self.family_weights(n_families)[:, None, None]

    def curvature(self, each: Array, repeats: float) -> tuple[Array, Array]:
        """`by_pattern`, averaged over the families along the first axis, and their probabilities."""
        if not len(each):
            return np.zeros((3, len(SCALES))), np.zeros(_N_FAMILIES)
        factors = by_pattern(each, repeats) + np.log(self.family_weights(len(each)))[:, None, None]
        chances = _softmax(log_sum(factors + np.log(self.weights[CURVATURE]), (1, 2)), None)
        return np.logaddexp.reduce(factors, axis=0), np.append(chances, np.zeros(_N_FAMILIES - len(each)))

    def posterior(self, evidence: Evidence) -> Posterior:
        part_factors = np.column_stack(
            [evidence.factors[:, part] @ each.ravel() for part, each in zip(_PART_OF, self.weights, strict=True)]
        )
        without_level = np.exp(np.minimum(-evidence.log_largest[:, LEVEL], 300))
        part_factors[:, LEVEL_OF_CURVE] += SETTINGS.no_level * (without_level - part_factors[:, LEVEL_OF_CURVE])
        is_allowed = np.arange(3) < evidence.n_kinds[:, None]
        weights = self.kind_weights[evidence.has_breaks] / (is_allowed @ self.kind_weights.sum(axis=0))[:, None]
        of_parts = np.log(part_factors) + evidence.log_largest[:, _PART_OF]
        by_kind = np.einsum("tkp,tp->tk", _USES[evidence.has_breaks], of_parts) + np.log(weights)
        by_kind[~is_allowed] = -np.inf
        total = log_sum(by_kind, 1)
        whole = np.logaddexp(total + evidence.adjustment, evidence.one_curve)
        return Posterior(whole, np.exp(by_kind - total[:, None]), part_factors)

    def expected_counts(self, evidence: Evidence) -> MixturePrior:
        """One step of EM."""
        posterior = self.posterior(evidence)
        kinds = special.expit(self.log_odds + posterior.log_factor)[:, None] * posterior.kinds
        shares = np.einsum("tk,tkp->pt", kinds, _USES[evidence.has_breaks]) / posterior.part_factors.T
        shares[LEVEL_OF_CURVE] *= 1 - SETTINGS.no_level
        parts = np.array([each @ evidence.factors[:, part] for part, each in zip(_PART_OF, shares, strict=True)])
        by_breaks, families = np.eye(2)[:, evidence.has_breaks] @ kinds, kinds[:, SMOOTH] @ evidence.families
        return MixturePrior(self.n_terms, by_breaks, self.weights * parts.reshape(self.weights.shape), families)

    def without(self, evidence: Evidence) -> MixturePrior:
        """The prior for one of the terms that it was learnt from, which must not vouch for itself."""
        counted = self.expected_counts(evidence)
        kinds, parts = np.maximum(self.kinds - counted.kinds, 0), np.maximum(self.parts - counted.parts, 0)
        families = np.maximum(self.families - counted.families, 0)
        return MixturePrior(max(self.n_terms - 1, float(kinds.sum())), kinds, parts, families)


UNLEARNT = MixturePrior()


def mean_correlation(eigenvalues: Array) -> float:
    """Of the outcomes, from the rising eigenvalues of their matrix. It is the chance that they respond as one."""
    return float(np.clip((eigenvalues[-1] / eigenvalues.mean() - 1) / max(len(eigenvalues) - 1, 1), 1e-300, 1 - 1e-9))


def learnt_prior(evidence: Evidence, n_candidates: int) -> MixturePrior:
    """By EM from the prior of a study in which nothing acts. Any other terms must be absent."""
    prior = MixturePrior(n_candidates)
    for _ in range(SETTINGS.max_steps):
        prior = prior.expected_counts(evidence)
    return prior


def discounted(log_factor: float, dof: float) -> float:
    """A log Bayes factor whose variance is known only on so many degrees of freedom, as a t statistic's is."""
    return log_factor if log_factor <= 0 or np.isinf(dof) else float(dof / 2 * np.log1p(2 * log_factor / dof))
