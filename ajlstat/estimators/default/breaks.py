"""The posterior odds of a break, and the search for one term's breaks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis
from ajlstat.estimators.default import mixture
from ajlstat.estimators.default.design_effects import DesignEffect, decorrelated, repeats
from ajlstat.estimators.default.marginal import Best, Marginal
from ajlstat.estimators.default.mixture import LEVEL, SMOOTH
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.regression.structure import Shape

LISTING_LOG_ODDS = float(special.logit(SETTINGS.list_probability))
_SIZE_WEIGHTS = np.log(mixture.UNLEARNT.weights[LEVEL])


def size_log_factor(scores: Array, correlation: Array) -> tuple[float, float]:
    """The log Bayes factor of a break at a known place with these standardised scores (columns × K), and their χ²."""
    squares = (decorrelated(scores, correlation) ** 2).sum(axis=0)
    factors = mixture.by_pattern(mixture.normal_factors(squares, np.full(len(squares), len(scores))))
    return float(mixture.log_sum(factors + _SIZE_WEIGHTS, (0, 1))), float(squares.sum())


def shared_odds(slopes: Sequence[Shape]) -> dict[Break, float]:
    """The prior odds that a term breaks where some of these do, by the rule of succession."""
    counts = Counter(each for shape in slopes for each in shape.breaks)
    return {each: count / (len(slopes) - count + 2) for each, count in counts.items()}


def ramps_near(jumps: Sequence[Break], span: Basis) -> tuple[Array, Array]:
    """Changes over several gaps that might explain these jumps, as coefficients on a rich basis; and which are gradual.

    Curvature is as likely at one time as at the next, so it makes one quick but smooth change look costly.
    """
    ranks, (steepest, widest), step = np.arange(span.smooth_size), SETTINGS.ramp_scales, SETTINGS.ramp_spacing
    count = int(np.log(max(widest * len(ranks), 1) / steepest) / np.log1p(step)) + 1
    # Their centres lie within one scale of a jump, or for the steep ones within half a gap.
    scales = np.repeat(steepest * (1 + step) ** np.arange(count), 5)
    offsets = np.tile([-1, -step, 0, step, 1], count) * np.maximum(scales, 0.5)
    places = np.interp([jump.time for jump in jumps], span.centers, ranks)
    ramps = special.expit((ranks[:, None, None] - places[:, None] - offsets) / scales).reshape(len(ranks), -1)
    is_gradual = (np.diff(ramps, axis=0).max(axis=0) < SETTINGS.abrupt_share) | (span.kind != "visits")
    return np.pad(ramps, ((0, span.size - len(ranks)), (0, 0))), is_gradual


class _Step(NamedTuple):
    """One more candidate, its log posterior odds against none, and its probability against none or a ramp."""

    candidate: int
    log_odds: float
    probability: float


class FoundBreaks(NamedTuple):
    """Each break's probability, their log posterior odds together, and the ``gain`` over those that the term had.

    ``unlisted`` is the probability of one more, or of a ramp.
    """

    probabilities: dict[Break, float]
    log_odds: float = 0.0
    gain: float = 0.0
    unlisted: float = 0.0

    @property
    def log_factor(self) -> float:
        """What the breaks add to the term's log Bayes factor. If none is listed, one may still be there."""
        return self.log_odds or -float(np.log1p(-min(self.unlisted, SETTINGS.list_probability)))

    def moved_to(self, breaks: Sequence[Break]) -> FoundBreaks:
        """These breaks, each with the probability of the nearest that was found."""

        def probability(at: Break) -> float:
            return min(self.probabilities.items(), key=lambda pair: abs(pair[0].time - at.time), default=(at, 0.0))[1]

        return FoundBreaks({at: probability(at) for at in breaks}, self.log_odds)


@dataclass(frozen=True)
class BreakSearch:
    """For the ``breaks``, which lie in ``gaps`` and have ``log_priors`` and design ``effects``.

    A marginal likelihood's candidates are these, and then any ramps. ``is_gradual`` marks the ramps that are no jump.
    """

    breaks: Sequence[Break]
    gaps: Array
    log_priors: Array
    effects: Sequence[DesignEffect]
    is_gradual: Array | None = None

    def run(self, marginal: Marginal, functions: Array, span: Basis, had: list[int], most: int) -> FoundBreaks | None:
        """The best set of breaks, unless it is worse than the one that the term ``had``."""
        search, (steps, further) = self, self._path(marginal, most)
        if steps and marginal.rho.size:
            ramps, is_gradual = ramps_near([self.breaks[step.candidate] for step in steps], span)
            search, marginal = replace(self, is_gradual=is_gradual), marginal.offering(np.hstack([functions, ramps]))
            steps = search._path(marginal, len(steps))[0]
        steps = search._placed_again(marginal, steps) if len(steps) > 1 else steps
        listed = {step.candidate: step for step in steps if step.candidate < len(self.breaks)}
        gain = 0.0
        if set(had) != set(listed):
            new, lost = sorted(set(listed) - set(had)), sorted(set(had) - set(listed))
            common = marginal.take(*(step.candidate for step in steps if step.candidate not in new))
            gain = search._profit(common, new) - search._profit(common, lost)
            if gain <= 0:
                return None
        probabilities = {self.breaks[j]: step.probability for j, step in listed.items()}
        unlisted = 1.0 if len(listed) < len(steps) else further
        return FoundBreaks(probabilities, sum(step.log_odds for step in listed.values()), gain, unlisted)

    def _path(self, marginal: Marginal, most: int) -> tuple[list[_Step], float]:
        """Add candidates greedily, and keep as many as pay together. Returns the probability of the next too.

        Breaks mask each other, so this goes on for two that do not pay while they are more likely than not. A rough
        curve masks them more, and beside one they need only be as likely as a listed one is unlikely.
        """
        steps: list[_Step] = []
        profits, kept = [0.0], 0
        while len(steps) < min(most, kept + 3):
            marginal = marginal.take(*(step.candidate for step in steps[-1:]))
            steps.append(self._one_more(marginal))
            profits.append(profits[-1] + steps[-1].log_odds - LISTING_LOG_ODDS)
            kept = int(np.argmax(profits))
            may_mask = (marginal.best.smoothers >= SMOOTH).any() or (marginal.best.dispersions > 1).any()
            if kept < len(steps) and steps[-1].log_odds <= (-LISTING_LOG_ODDS if may_mask else 0):
                break
        return steps[:kept], steps[kept].probability if kept < len(steps) else 0.0

    def _placed_again(self, marginal: Marginal, steps: list[_Step]) -> list[_Step]:
        """Place each again given the others, and drop those that then do not pay."""
        kept = []
        for position in range(len(steps)):
            step = self._one_more(marginal.take(*(later.candidate for later in steps[position + 1 :])))
            if step.log_odds > LISTING_LOG_ODDS:
                marginal = marginal.take(step.candidate)
                kept.append(step)
        return kept

    def _profit(self, marginal: Marginal, candidates: list[int]) -> float:
        """By how much these outdo the odds that a listing asks."""
        total = 0.0
        for position, candidate in enumerate(candidates):
            marginal = marginal.take(*candidates[position - 1 : position] if position else ())
            total += self._log_odds(marginal, candidate, marginal.with_candidate(candidate)) - LISTING_LOG_ODDS
        return total

    def _open_log_priors(self, marginal: Marginal) -> Array:
        """Two bends with one visit between them, or none, would only make a jump."""
        taken = self.gaps[[j for j in marginal.taken if j < len(self.breaks)]]
        is_open = (np.abs(self.gaps[:, None] - taken) > self.breaks[0].order).all(axis=1)
        padding = np.full(marginal.n_candidates - len(self.breaks), -np.inf)
        return np.append(np.where(is_open, self.log_priors, -np.inf), padding)

    def _factors(self, marginal: Marginal) -> Array:
        factors = np.ones((marginal.n_candidates, len(marginal.ranks)))
        factors[: len(self.breaks)] = [effect.factors for effect in self.effects]
        return factors

    def _one_more(self, marginal: Marginal) -> _Step:
        """The best further break, or a ramp in its place if that makes it too doubtful to list."""
        log_priors = self._open_log_priors(marginal)
        if np.isinf(log_priors).all():
            return _Step(0, -np.inf, 0.0)
        candidate, after = marginal.best_candidate(self._factors(marginal), log_priors)
        log_odds = self._log_odds(marginal, candidate, after)
        ramp, against_ramp = self._best_ramp(marginal, candidate)
        probability = float(special.expit(-np.logaddexp(-log_odds, -against_ramp)))
        if probability > SETTINGS.list_probability or log_odds < min(LISTING_LOG_ODDS, against_ramp):
            return _Step(candidate, log_odds, probability)
        return _Step(ramp, self._log_odds(marginal, ramp, marginal.with_candidate(ramp), candidate), 0.0)

    def _best_ramp(self, marginal: Marginal, jump: int) -> tuple[int, float]:
        """The gradual change that fits best, and the jump's log odds against it.

        Outcomes have a say as far as they show the jump. So one that follows slowly cannot talk another out of it,
        and one that clearly jumps is enough ``alone``.
        """
        if self.is_gradual is None:
            return jump, np.inf
        without, deviances = marginal.by_outcome(np.append(jump, len(self.breaks) + np.arange(len(self.is_gradual))))
        shown = np.maximum(without - deviances[0], 1e-9)
        advantage = (deviances[0] - deviances[1:]) @ np.minimum(shown / (SETTINGS.full_say * shown.max()), 1)
        ramp = int(np.argmax(advantage.round(7)))
        charge = SETTINGS.ramp_charge * repeats(self.effects[jump].correlation)
        if not self.is_gradual[ramp]:
            return len(self.breaks) + ramp, np.inf
        is_gradual = np.append(False, self.is_gradual)
        alone = (deviances[is_gradual].min(axis=0) - deviances[~is_gradual].min(axis=0)).max() / 2 - np.log(len(shown))
        return len(self.breaks) + ramp, max(LISTING_LOG_ODDS + (charge - advantage[ramp]) / 2, alone)

    def _log_odds(self, marginal: Marginal, candidate: int, after: Best, place: int | None = None) -> float:
        """Of a candidate against none, with the smooth part averaged over afresh. A ramp has the ``place`` of a jump.

        The marginal deviance takes outcomes as independent, so its fall is corrected by the candidate's scores.
        """
        place = candidate if place is None else place
        effect, outcomes = self.effects[place], np.arange(len(marginal.ranks))
        scores, share = marginal.scores(candidate, after.smoothers)
        scores, share = scores / np.sqrt(after.dispersions), share / after.dispersions
        correlation = effect.correlation * np.sqrt(np.outer(share, share)) + np.diag(1 - share + 1e-9)
        robust = scores / np.sqrt(np.maximum(effect.factors / after.dispersions, 1))
        log_factor, together = size_log_factor(robust, correlation)
        squares = (scores**2).sum(axis=0) + 1e-300
        gain, correction = marginal.best.deviance - after.deviance, together / squares.sum()
        # Outcomes that move against their correlation make a misfit plainer, but make curvature cost no more.
        gain += (correction - 1) * (gain if correction < 1 else np.clip(marginal.best.misfit - after.misfit, 0, gain))
        # The break's size was fitted as free, and now pays for its prior. Nearby places add their weight to it.
        gains = marginal.gains[after.smoothers, :, outcomes].T / self._factors(marginal)
        by_place = gains @ (1 / after.dispersions) / 2 + self._open_log_priors(marginal)
        log_prior = self.log_priors[place] + (
            mixture.log_sum(by_place, 0) - by_place.max() if by_place.max() > -np.inf else 0
        )
        log_prior -= np.log1p(len(marginal.taken))
        return mixture.discounted(gain / 2 + log_factor - together / 2, effect.dof) + float(log_prior)
