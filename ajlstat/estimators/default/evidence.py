"""What the data say of one term, with the others integrated out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis
from ajlstat.basis.roughness_penalty import cosines, penalised_functions
from ajlstat.estimators.default import mixture
from ajlstat.estimators.default.breaks import BreakSearch, FoundBreaks
from ajlstat.estimators.default.components import Components
from ajlstat.estimators.default.cycles import CycleEvidence
from ajlstat.estimators.default.design_effects import SHAPE, DesignEffect, decorrelated, of_steps, repeats
from ajlstat.estimators.default.dictionaries import Dictionary
from ajlstat.estimators.default.marginal import Marginal, Menu
from ajlstat.estimators.default.mixture import CURVATURE, LEVEL, SCALES, SLOPE, Evidence, MixturePrior
from ajlstat.estimators.default.pool import Pool
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.inference.sandwich import needs_the_model
from ajlstat.linalg import NEGLIGIBLE_SHARE


class Scores(NamedTuple):
    """Standardised scores (· × K), with each outcome's rank and mean information."""

    values: Array
    ranks: Array
    information: Array

    @staticmethod
    def of(pools: Sequence[Pool], functions: Array, others: Array, variances: Array | None = None) -> Scores:
        """Of some functions in each of a term's columns, given ``others``: free ones, or with ``variances`` (K × ·)."""
        width, n_outcomes = pools[0].features.shape[1], sum(len(pool.outcomes) for pool in pools)
        values, (ranks, information) = np.empty((functions.shape[1] * width, n_outcomes)), np.empty((2, n_outcomes))
        for pool in pools:
            vectors, net = pool.net_vectors(functions, others, None if variances is None else variances[pool.outcomes])
            lengths = np.sqrt(pool.lengths(functions).repeat(width) + 1e-280)
            eigenvalues, axes = np.linalg.eigh((vectors / lengths).T @ (net / lengths))
            is_seen = eigenvalues > 1e2 * NEGLIGIBLE_SHARE
            root = axes * (is_seen / np.sqrt(np.where(is_seen, eigenvalues, 1.0)))[:, None] @ axes.swapaxes(1, 2)
            values[:, pool.outcomes] = (root @ (net / lengths).swapaxes(1, 2) @ pool.scores.T[:, :, None])[:, :, 0].T
            ranks[pool.outcomes] = is_seen.sum(axis=1)
            information[pool.outcomes] = (vectors * net).sum(axis=(1, 2)) / np.maximum(is_seen.sum(axis=1), 1)
        return Scores(values, ranks, information)

    def log_factors(self, effect: DesignEffect) -> Array:
        """Patterns × scales."""
        squares = (decorrelated(self.values / np.sqrt(effect.factors), effect.correlation) ** 2).sum(axis=0)
        return mixture.by_pattern(mixture.normal_factors(squares, self.ranks))

    def along(self, direction: Array, effect: DesignEffect) -> Array:
        """The same, for an effect whose sizes in the outcomes are in this proportion."""
        weights = np.linalg.solve(effect.correlation, direction)
        square = ((self.values / np.sqrt(effect.factors) @ weights) ** 2).sum(keepdims=True) / (weights @ direction)
        return mixture.by_pattern(mixture.normal_factors(square, self.ranks[:1]))


class TermEvidence:
    """A term's Bayes factors and its best ``breaks``, given its design ``effects`` by part.

    Each pool's features are divided by the root of its ``units``, so that a scale means the same in all of them. Its
    log Bayes factor counts as at least ``least_log_factor``. The pools are net of any ``cycle``, whose factor it
    includes.
    """

    def __init__(
        self,
        space: SearchSpace,
        dictionary: Dictionary,
        pools: Sequence[Pool],
        effects: Sequence[DesignEffect],
        components: Mapping[int, Components],
        prior: MixturePrior,
        least_log_factor: float = -np.inf,
        cycle: CycleEvidence | None = None,
    ) -> None:
        self.components, self.least_log_factor, self.cycle = components, least_log_factor, cycle
        self.space, self.dictionary, self.effects, self.prior = space, dictionary, effects, prior
        splines, spline, self.width = space.splines, dictionary.spline, pools[0].features.shape[1]
        families = dictionary.families
        penalised = [dictionary.functions(spline) @ penalised_functions(spline, each) for each in families if spline]
        self.pools, self.units = [], np.ones(space.study.n_outcomes)
        for pool in pools:
            unit = max(float(pool.lengths(penalised[0][:, :1])[0]), 1e-100) if penalised else 1.0
            self.pools.append(replace(pool, features=pool.features / np.sqrt(unit), raw=pool.raw / unit))
            self.units[pool.outcomes] = unit
        may_tilt = space.may_tilt(dictionary.term)
        has_line = spline or may_tilt
        self.line = dictionary.functions(splines.line)[:, 1:] if has_line else np.empty((dictionary.span.size, 0))
        self._break_functions = dictionary.functions(splines.constant.with_breaks(dictionary.breaks))[:, 1:]
        menu = Menu(dictionary.functions(dictionary.least), self.line, penalised, self._break_functions)
        if needs_the_model(space.study) and not space.study.is_linear:
            prior = replace(prior, kinds=prior.kinds + np.outer(mixture.BREAK_WEIGHTS, SETTINGS.kinds_of_counts))
        self._unbroken = self.marginal = Marginal.of(self.pools, menu, prior)
        self.n_kinds = 1 + may_tilt + (may_tilt and bool(self.spline_bases) and self.marginal.rho.size > 0)
        self.breaks = FoundBreaks({})

    @property
    def spline_bases(self) -> list[Basis]:
        """Those on which its curvature may be fitted."""
        most = min(self.space.splines.df or np.inf, self.dictionary.spline.size if self.dictionary.spline else 0)
        return [basis for basis in self.space.spline_bases(self.dictionary.term) if basis.size <= most]

    def search_breaks(
        self, had: FoundBreaks, shared: Mapping[Break, float], effects: Mapping[Break, DesignEffect], most: int
    ) -> None:
        """Breaks that are ``shared`` have further prior odds. A place has the nearest known design effect."""
        breaks, space = self.dictionary.breaks, self.space
        if not breaks:
            return
        new_place = self.prior.break_odds / max(len(breaks), min(len(space.splines.times) - 1, SETTINGS.distinct_jumps))
        unknown, known = DesignEffect.none(of_steps(self.effects)), list(effects)
        times = np.array([each.time for each in breaks])
        nearest = np.abs(times[:, None] - [each.time for each in known]).argmin(axis=1) if known else []
        search = BreakSearch(
            breaks=breaks,
            gaps=np.searchsorted(space.splines.times, times),
            log_priors=np.log([new_place + shared.get(each, 0.0) for each in breaks]),
            effects=[effects[known[j]] for j in nearest] or [unknown] * len(breaks),
        )
        standing = {each: chance for each, chance in had.probabilities.items() if each in breaks}
        positions = [breaks.index(each) for each in standing]
        found = search.run(self._unbroken, self._break_functions, self.dictionary.span, positions, most)
        self.breaks = found or FoundBreaks(standing, had.log_odds)
        self.marginal = self._unbroken.take(*map(breaks.index, self.breaks.probabilities))

    @property
    def free(self) -> Basis:
        return self.dictionary.least.with_breaks([*self.dictionary.least.breaks, *self.breaks.probabilities])

    @cached_property
    def is_overdispersed(self) -> Array:
        """By outcome. What a slope shows at single times, beyond its errors, is its effect, so only the intercept is.

        It must be so in the faster half of the frequencies too, or beyond its spline, as a cycle is not.
        """
        dictionary, found = self.dictionary, (self.marginal.best.dispersions > 1) & self.dictionary.may_overdisperse
        if not found.any():
            return found
        if dictionary.span.kind == "visits":
            slow = cosines(dictionary.span.size)[:, : dictionary.span.size // 2 - 1]
        else:
            slow = dictionary.functions(dictionary.span.smooth_part)
        slow = np.hstack([slow, dictionary.functions(self.free)])
        for pool in self.pools:
            span = pool.span(slow)
            # Replicates that the working covariance takes as independent stray too, by up to their number.
            squares = (pool.without(span).scores ** 2).sum(axis=0) / self.space.replication
            dof = len(span) - span.shape[1]
            found[pool.outcomes] &= (special.chdtrc(dof, squares) < SETTINGS.test_level) & (dof > 0)
        return found

    @cached_property
    def dispersions(self) -> Array:
        """Each outcome's most probable φ, beyond its design effect. All kinds and scales are then weighed at it."""
        beyond = np.maximum(self.marginal.best.dispersions / self.shape_effects, 1)
        return np.where(self.is_overdispersed, beyond, 1.0)

    @cached_property
    def curvature(self) -> Array:
        """Each outcome's log Bayes factors against a line, given the breaks: families × scales × K."""
        return self.marginal.curvature(self.marginal.squares / (self.shape_effects * self.dispersions))

    @cached_property
    def _level(self) -> Scores:
        """Of the functions that the term has for certain."""
        least, n_taken_up = self.dictionary.least, int(not self.space.has_level(self.dictionary.term))
        functions = self.dictionary.functions(least)
        return Scores.of(self.pools, functions[:, n_taken_up:], functions @ least.constant[:, None][:, :n_taken_up])

    @property
    def subject_squares(self) -> Array:
        """What its level takes from each outcome's standardised squares between subjects."""
        return np.asarray((self._level.values**2).sum(axis=0) * (not self.space.is_varying(self.dictionary.term)))

    def entry_log_odds(self, *, is_near_separation: bool) -> float:
        """Above these it is in the model. Where being there would hide its evidence, only as it would be kept.

        That is so near separation, and if others all but repeat it: they would share its effect, and look needless.
        """
        least = self.dictionary.functions(self.dictionary.least)
        whole = np.mean([pool.lengths(least).mean() for pool in self.pools])
        is_repeated = self._level.information.mean() < (1 - SETTINGS.twin_share) * whole
        least_kept = SETTINGS.keep_probability if self.space.fdr is None else 1 - self.space.fdr
        is_hidden = is_repeated or is_near_separation
        return float(special.logit(least_kept if is_hidden else min(least_kept, SETTINGS.entry_probability)))

    def _curvature_of_candidate(self, effect: DesignEffect) -> tuple[Array, float, list[Array]]:
        """From its independent scores in each pool, which come last. Any principal components are one more family.

        Outcomes can be mixed only where they share a pool. What correlation is left `repeats` the evidence.
        """
        marginal = self._unbroken
        components = self.components if marginal.rho.size else {}
        mixing, mixed = np.zeros(effect.correlation.shape), []
        along = np.zeros((int(bool(components)), len(SCALES), len(mixing)))
        for pool in marginal.pools:
            scores, block = pool.scores / np.sqrt(effect.factors[pool.outcomes]), np.ix_(pool.outcomes, pool.outcomes)
            axes = {j: self._axes(pool, components[k]) for j, k in enumerate(pool.outcomes) if k in components}
            for j, k in zip(axes, pool.outcomes[list(axes)], strict=True):
                scores[:, j] = components[k].whitened(pool.scores[:, j], axes[j], effect.factors[k])
            mixing[block] = decorrelated(np.eye(len(pool.outcomes)), effect.correlation[block])
            mixed.append(scores @ mixing[block])
            for j, k in zip(axes, pool.outcomes[list(axes)], strict=True):
                along[0, :, k] = components[k].log_factors(mixed[-1][:, j], axes[j])
        each = marginal.curvature(marginal.squares_of(mixed))
        return np.concatenate([each, along[:, : each.shape[1]]]), repeats(mixing @ effect.correlation @ mixing), mixed

    def _axes(self, pool: Pool, components: Components) -> Array:
        """Orthonormal, in the pool's coordinates and net of the line: r × components × columns."""
        functions = self.dictionary.functions(components.basis) @ components.functions
        vectors = pool.without(pool.span(self.line)).vectors(functions[:, : len(pool.scores) // self.width])
        return np.linalg.qr(vectors.reshape(len(vectors), -1))[0].reshape(vectors.shape)

    def _parts(self, slope: Scores, curvature: Array, repeated: float, effects: Sequence[DesignEffect]) -> Evidence:
        of_curvature, families = self.prior.curvature(curvature, repeated)
        # A forced term's level is free, and so says nothing of its kind.
        is_candidate = self.space.is_candidate(self.dictionary.term)
        of_level = self._level.log_factors(effects[LEVEL]) if is_candidate else np.zeros(of_curvature.shape)
        parts = [of_level, slope.log_factors(effects[SLOPE]), of_curvature]
        return Evidence.of(np.array([parts]), np.array([self.n_kinds]))._replace(families=families[None])

    def _without_breaks(self, effects: Sequence[DesignEffect]) -> tuple[Evidence, float, float]:
        """A candidate's parts if it had no break, its log Bayes factor with any breaks, and that of one curve."""
        slope = Scores.of(self.pools, self.line, self.dictionary.functions(self.dictionary.least))
        curvature, repeated, mixed = self._curvature_of_candidate(effects[CURVATURE])
        parts = self._parts(slope, curvature, repeated, effects)
        apart = float(self.prior.posterior(parts).log_factor[0]) + self.breaks.log_factor
        values, axes = np.linalg.eigh(effects[CURVATURE].correlation)
        if len(mixed) > 1 or len(values) == 1:
            return parts, apart, -np.inf
        curvature = self._unbroken.curvature(self._unbroken.squares_of([mixed[0] @ axes]))[:, :, -1:]
        in_common = [self._level.along(axes[:, -1], effects[LEVEL]), slope.along(axes[:, -1], effects[SLOPE])]
        one_curve = Evidence.of(np.array([[*in_common, mixture.UNLEARNT.curvature(curvature, 1.0)[0]]]), parts.n_kinds)
        chance = mixture.mean_correlation(values)
        return parts, apart + np.log1p(-chance), mixture.UNLEARNT.posterior(one_curve).log_factor[0] + np.log(chance)

    @cached_property
    def of_shape(self) -> Evidence:
        """Its parts, given that it is present and has its breaks."""
        (level, of_slope, _, curved), free = self.effects, self.dictionary.functions(self.free)
        effects = [level, of_slope._replace(factors=of_slope.factors * self.dispersions)]
        parts = self._parts(
            Scores.of(self.pools, self.line, free), self.curvature, repeats(curved.correlation), effects
        )
        return parts._replace(has_breaks=np.array([int(bool(self.marginal.taken))]))

    @cached_property
    def _discounted(self) -> tuple[Evidence, float, float]:
        parts, *log_factors = self._without_breaks(self.effects)
        log_factors = [each + self._of_cycle for each in log_factors]
        apart, one_curve = (
            mixture.discounted(each, self.effects[not self._level.ranks.any()].dof) for each in log_factors
        )
        return parts, max(apart, self.least_log_factor), one_curve

    @cached_property
    def evidence(self) -> Evidence:
        """Its parts are given the breaks, and its whole Bayes factor counts them too."""
        if not self.space.is_candidate(self.dictionary.term):
            return self.of_shape
        parts, apart, one_curve = self._discounted
        parts = self.of_shape if self.marginal.taken else parts
        return parts._replace(
            adjustment=apart - self.prior.posterior(parts).log_factor, one_curve=np.array([one_curve])
        )

    @cached_property
    def clarity(self) -> float:
        """Its log odds over those of a term that is beyond doubt, which selection does not inflate.

        The more the other effects have taught the prior, the more evidence it takes to relax it.
        """
        if not self.space.is_candidate(self.dictionary.term):
            return np.inf
        needed = np.log(SETTINGS.decisive_odds) + np.sum(self.prior.kinds)
        return float(self.prior.log_odds + np.logaddexp(*self._discounted[1:]) - needed)

    @cached_property
    def shape_effects(self) -> Array:
        """The design effects that its curvature is shrunk by: those of selection, until it is beyond doubt."""
        least, most = self.effects[SHAPE].factors, self.effects[CURVATURE].factors
        return np.asarray(most + special.expit(self.clarity) * (least - most))

    def log_odds(self, prior: MixturePrior, twins: Iterable[float] = ()) -> float:
        """That it is present, or else one of its ``twins``, which have these log odds against it."""
        return prior.log_odds + float(prior.posterior(self.evidence).log_factor[0] + np.logaddexp.reduce([0, *twins]))

    @cached_property
    def model_log_factor(self) -> float:
        """The log Bayes factor if the working model were right, and outcomes independent."""
        none = DesignEffect.none(np.eye(len(self.units)))
        return float(np.logaddexp(*self._without_breaks([none] * 3)[1:])) + self._of_cycle

    @property
    def _of_cycle(self) -> float:
        return 0.0 if self.cycle is None else self.cycle.log_factor

    def log_odds_of_twin(self, twin: TermEvidence) -> float:
        """In its place. The two have one design effect, whose error would otherwise drown their difference."""
        difference = twin.model_log_factor - self.model_log_factor
        is_tie = abs(difference) < 1e-7 * (1 + abs(self.model_log_factor))
        return 0.0 if is_tie else round(difference, 6) / max(float(self.effects[LEVEL].factors.mean()), 1.0)
