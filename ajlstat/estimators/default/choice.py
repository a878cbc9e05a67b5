"""One term's choice of breaks and a smooth part, and whether it stays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.basis.roughness_penalty import cosines, penalised_functions
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.breaks import BreakSearch, Path, ramps_near
from ajlstat.estimators.default.marginal import CONSTANT, LINE, Marginal, Menu, Pool
from ajlstat.estimators.default.structure import Spaces
from ajlstat.inference.sandwich import needs_the_model
from ajlstat.linalg import inverse_root, symmetric_power
from ajlstat.regression.structure import Shape

# A smaller basis serves if it loses at most this part of the wiggles' degrees of freedom, in number and in deviance.
_CUT_BACK_LOSS = 0.1
# Wiggles that use this part of their basis need a richer one.
_CROWDED = 0.6
# Below this many functions a smaller basis saves little time, and would round off a corner.
_LEAST_HALVED = 16
# Most effects are slow, so a wiggly one is first tested on this many.
_FEW_WIGGLES = 2


@dataclass(frozen=True, kw_only=True)
class Dictionary:
    """All that a term may use. ``span`` holds it all at the visit times, and is the basis of the term's pools.

    Its wiggles are judged on ``rich``, and it may have up to ``max_breaks`` of the ``candidates``. Where functions cost
    much time it ``is_thrifty``, and keeps fewer.
    """

    term: int
    span: Basis
    rich: Basis | None
    candidates: tuple[Break, ...]
    max_breaks: int
    may_curve: bool
    is_thrifty: bool


class TermChoice:
    """The shape that suits one term best, given the others. It has at least the free functions ``least``.

    ``correlation`` is that of the outcomes' scores.
    """

    def __init__(
        self, spaces: Spaces, dictionary: Dictionary, pools: list[Pool], least: Basis, correlation: Array
    ) -> None:
        self.spaces, self.dictionary, self.pools = spaces, dictionary, pools
        self.least, self.correlation = least, correlation
        self.width = pools[0].features.shape[1] * len(correlation)
        self.candidates = [each for each in dictionary.candidates if each not in least.breaks]
        splines, rich = spaces.splines, dictionary.rich
        menu = Menu(
            free=self._functions(least),
            line=self._functions(splines.line)[:, 1 : 1 + (rich is not None or self._may_tilt)],
            wiggles=[self._functions(rich) @ penalised_functions(rich, w) for w in splines.penalty_weightings]
            if rich
            else [],
            breaks=self._functions(splines.constant.with_breaks(self.candidates))[:, 1:],
        )
        line_charge = thresholds.line_charge(self.width, correlation) if least.smooth_size == 1 else 0.0
        self.marginal = self.unbroken = Marginal.of(pools, menu, line_charge)
        self.breaks = least.breaks
        self.path: Path | None = None
        if most := min(dictionary.max_breaks, len(self.candidates)):
            self.path, found = self._search_breaks(menu.breaks, most)
            for candidate in found:
                self.marginal, self.breaks = self.marginal.take(candidate), (*self.breaks, self.candidates[candidate])

    def _search_breaks(self, functions: Array, most: int) -> tuple[Path, list[int]]:
        """The first path, and the breaks that are left once gradual changes have had their chance too."""
        gaps = np.searchsorted(self.spaces.splines.times, [each.time for each in self.candidates])
        search, marginal = BreakSearch(self.correlation, self._penalty, gaps, self.candidates[0].order), self.unbroken
        # A few series of counts or events seldom show how fast they change, so a curve would take nearly every step.
        if self.least.smooth_size == 1 and needs_the_model(self.spaces.study) and not self.spaces.study.is_linear:
            charges = np.full(len(marginal.charges), thresholds.GRADUAL_CHARGE)
            charges[[CONSTANT, LINE]] = 0.0, thresholds.GRADUAL_LINE_CHARGE
            marginal = replace(marginal, charges=marginal.charges + charges)
            search = replace(search, least_margin=1.0)
        path = search.path(marginal, most)
        found = path.kept
        if found and self.dictionary.rich:
            ramps, is_gradual = ramps_near([self.candidates[j] for j in found], self.dictionary.span)
            search, marginal = replace(search, is_gradual=is_gradual), marginal.offering(np.hstack([functions, ramps]))
            found = search.path(marginal, len(found)).kept
        return path, [j for j in search.placed_again(marginal, found) if j < len(self.candidates)]

    @property
    def _penalty(self) -> float:
        return thresholds.break_penalty(self.width, self.spaces.n_locations, self.candidates[0].order)

    @property
    def _may_tilt(self) -> bool:
        return self.spaces.may_tilt(self.dictionary.term) and self.dictionary.may_curve

    def _functions(self, basis: Basis) -> Array:
        return embedding(basis, self.dictionary.span)

    # The smooth part

    @cached_property
    def _scatter(self) -> Array:
        """Each outcome's φ in the fit: above 1 only where the intercept can have shocks, and shows them."""
        marginal, n_times = self.marginal, len(self.spaces.splines.times)
        if self.dictionary.term > 0 or not self.spaces.allows_shocks:
            return np.ones(len(self.correlation))
        scatter = marginal.best.scatter.copy()
        if (scatter == 1).all():
            return scatter
        # Fast cycles scatter about a calm curve too, but leave nothing in the faster half of the frequencies.
        slow = cosines(n_times)[:, : n_times // 2 - 1]
        functions = np.hstack([slow, self._functions(self.least.with_breaks(self.breaks))])
        for pool in self.pools:
            span = pool.span(functions)
            # Replicates that the working covariance takes as independent scatter too, by up to their number.
            squares = (pool.without(span).scores ** 2).sum(axis=0) / self.spaces.replication
            scatter[pool.outcomes[squares < thresholds.shock_threshold(len(span) - span.shape[1])]] = 1.0
        return scatter

    @cached_property
    def _smoothers(self) -> Array:
        charges = self.marginal.charges.copy()
        if self.marginal.taken and self.least.smooth_size == 1:
            charges[LINE:] += thresholds.LINE_BESIDE_JUMPS_CHARGE
        return replace(self.marginal, charges=charges, has_scatter=self._scatter > 1).best.smoothers

    @property
    def is_crowded(self) -> bool:
        rich = self.dictionary.rich
        if rich is None or self._wiggle_dof <= _CROWDED * rich.size:
            return False
        return not (self.dictionary.is_thrifty and self.shape.roughness and self.shape.basis.smooth_size < rich.size)

    @cached_property
    def shape(self) -> Shape:
        splines, smoothers = self.spaces.splines, self._smoothers
        shape = self._smoothed(self.breaks, smoothers)
        if (self._scatter == 1).all():
            return shape
        # Scatter is a multiple of the errors' own variance at every frequency, so shocks last as long as errors do.
        information = np.empty((len(smoothers), len(splines.times) - 1))
        for pool in self.pools:
            information[pool.outcomes] = pool.lengths(cosines(len(splines.times)))
        return replace(
            shape,
            basis=replace(shape.basis, shocks=tuple(splines.times.tolist())),
            roughness=tuple((self._scatter * shape.roughness).tolist()) if shape.roughness else (),
            shocks=tuple(map(tuple, ((self._scatter[:, None] - 1) / information).tolist())),
        )

    def _smoothed(self, breaks: tuple[Break, ...], smoothers: Array) -> Shape:
        splines, shape = self.spaces.splines, Shape.plain(self.least.with_breaks(breaks))
        if not self._may_tilt or (smoothers == CONSTANT).all():
            return shape
        shape, family = shape.holding([splines.line]), self.marginal.family[smoothers].max()
        bases = [basis for basis in self._bases if basis.size <= (splines.df or basis.size)]
        if not bases or family < 0:
            return shape
        shape = replace(
            shape,
            penalty_weights=splines.penalty_weightings[family],
            roughness=tuple(self.marginal.rho[smoothers].tolist()),
        )
        return self._cut_back(shape, bases, self.marginal.wiggle_dof(smoothers))

    @property
    def rival(self) -> Shape | None:
        """The shape that nearly won, if steps and a smooth curve were a close call."""
        if self.path is None or not self.path.is_close or self.shape.roughness or not self._may_tilt:
            return None
        if len(self.breaks) > len(self.least.breaks):
            return self._smoothed(self.least.breaks, self.unbroken.best.smoothers)
        return Shape.plain(self.least.with_breaks([*self.least.breaks, self.candidates[self.path.first]]))

    @property
    def _bases(self) -> list[Basis]:
        rich = self.dictionary.rich
        return [basis for basis in self.spaces.wiggle_bases(self.dictionary.term) if rich and basis.size <= rich.size]

    def _cut_back(self, shape: Shape, bases: list[Basis], dofs: Array) -> Shape:
        """The shape on the smallest of these nested bases that gives about the same fit as the largest.

        With many rows the penalty hardly holds back a very smooth curve, and most of its last functions fit noise.
        """
        n_columns, dof, roughest = self.pools[0].features.shape[1], dofs.max(), int(dofs.argmax())
        shapes = [replace(shape, basis=union([shape.free, basis])) for basis in bases]
        for each in shapes[:-1] if self.dictionary.is_thrifty else ():
            is_near = max(_CROWDED * dof, _LEAST_HALVED) < each.basis.smooth_size <= dof / _CROWDED
            if is_near and self._loses_only_noise(each, shapes[-1]):
                return each
        *smaller, largest = [each for each in shapes if each.basis.smooth_size > dof] or shapes[-1:]

        def summary(shape: Shape) -> Array:
            dof, explained = self._fit(shape, roughest)
            return np.array([dof, np.mean(list(explained.values()))])

        whole, allowed = summary(largest), _CUT_BACK_LOSS * (dof + 1) * n_columns
        return next((each for each in smaller if (whole - summary(each) < allowed).all()), largest)

    def _loses_only_noise(self, smaller: Shape, largest: Shape) -> bool:
        """Whether what only the largest explains is within chance, in each outcome and in all together."""
        dofs, lost = np.empty((2, len(self.correlation)))
        for k in range(len(dofs)):
            (most, whole), (fewer, part) = self._fit(largest, k), self._fit(smaller, k)
            dofs[k], lost[k] = max(most - fewer, 1.0), whole[k] - part[k]
        return thresholds.is_noise(lost, dofs, self.correlation)

    def _fit(self, shape: Shape, k: int) -> tuple[float, dict[int, float]]:
        """At outcome k's roughness: a shape's degrees of freedom, and the squares it explains of each in k's pool."""
        pool, prior = next(pool for pool in self.pools if k in pool.outcomes), shape.prior(len(shape.roughness))
        vectors = pool.vectors(self._functions(shape.basis) @ prior.directions).reshape(len(pool.scores), -1)
        precision = np.repeat(1 / np.maximum(prior.variances[k], 1e-100), pool.features.shape[1])
        vectors = vectors @ inverse_root(vectors.T @ vectors + np.diag(precision))[0]
        explained = ((vectors.T @ pool.scores) ** 2).sum(axis=0) / self._scatter[pool.outcomes]
        return float((vectors**2).sum()), dict(zip(pool.outcomes.tolist(), explained.tolist(), strict=True))

    # Whether the term stays

    def significant_shape(self, level: float) -> Shape | None:
        """The best shape if its gain is significant at this level, or else a simpler one that is.

        Failing those, one outcome may have a curve that the others drown. The shape is then the one that suits it.
        """
        simpler = map(Shape.plain, [self.shape.free.with_breaks(self.least.breaks), self.least])
        for shape in dict.fromkeys([self.shape, *simpler]):
            if self._is_significant(shape, level):
                return shape
        if len(self.correlation) == 1 or not self.spaces.study.terms[self.dictionary.term].options.is_searched:
            return None
        lead, n_outcomes = int(self.unbroken.curve_gains.argmax()), len(self.correlation)
        pool = next(pool for pool in self.pools if lead in pool.outcomes)
        pool = replace(pool, outcomes=np.zeros(1, dtype=int), scores=pool.scores[:, pool.outcomes == lead])
        alone = TermChoice(self.spaces, self.dictionary, [pool], self.least, np.ones((1, 1)))
        if not alone._is_significant(alone.shape, level * thresholds.outcome_shares(n_outcomes)[1]):
            return None
        wiggles = [float(k == lead) * rho for rho in alone.shape.roughness for k in range(n_outcomes)]
        return replace(alone.shape, roughness=tuple(wiggles))

    def _is_significant(self, shape: Shape, level: float) -> bool:
        level /= self.spaces.shape_tries(shape, self.least)
        for scores in map(self._scores, self._tested(shape)):
            together = float(np.vdot(scores.T, np.linalg.solve(self.correlation, scores.T)))
            alone = (scores**2).sum(axis=0)
            if len(scores) and thresholds.excess(together, alone.max(), len(scores), len(alone), level) > 0:
                return True
        return False

    def _tested(self, shape: Shape) -> list[Array]:
        """The functions on which a shape is tested. Wiggles count as a few of their slowest, or as many as they use."""
        free, rich = self._functions(shape.free), self.dictionary.rich
        if not (shape.roughness and rich):
            return [free]
        wiggles = self._functions(rich) @ penalised_functions(rich, shape.penalty_weights)
        counts = {_FEW_WIGGLES, max(int(np.ceil(self._wiggle_dof)), _FEW_WIGGLES)}
        return [np.hstack([free, wiggles[:, :count]]) for count in sorted(counts)]

    @cached_property
    def _wiggle_dof(self) -> float:
        return float(self.marginal.wiggle_dof(self._smoothers).max())

    def _scores(self, functions: Array) -> Array:
        """The standardised scores of these functions in each of the term's columns: · × K."""
        vectors = [
            pool.vectors(functions).reshape(len(pool.scores), functions.shape[1] * pool.features.shape[1])
            for pool in self.pools
        ]
        grams = np.array([own.T @ own for own in vectors])
        lengths = np.mean([pool.lengths(functions) for pool in self.pools], axis=0)
        common = inverse_root(grams.mean(axis=0), lengths.repeat(self.pools[0].features.shape[1]))[0]
        scores = np.empty((common.shape[1], len(self.correlation)))
        if not common.size:
            return scores
        for pool, own, root in zip(self.pools, vectors, symmetric_power(common.T @ grams @ common, -0.5), strict=True):
            scores[:, pool.outcomes] = root @ common.T @ own.T @ pool.scores
        return scores
