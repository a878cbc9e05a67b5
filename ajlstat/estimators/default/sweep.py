"""One round of moves: each term in turn is weighed given the others, on one Gram matrix and without the rows."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import union
from ajlstat.basis.roughness_penalty import by_smoothness
from ajlstat.design.features import Block, spans
from ajlstat.estimators.default.breaks import FoundBreaks, shared_odds
from ajlstat.estimators.default.collapse import Collapsed
from ajlstat.estimators.default.components import Components, principal_components
from ajlstat.estimators.default.cycles import CycleEvidence, without_cycle
from ajlstat.estimators.default.design_effects import Contrasts, DesignEffect, design_effects, measured_waves, of_steps
from ajlstat.estimators.default.dictionaries import dictionaries, inherited
from ajlstat.estimators.default.evidence import TermEvidence
from ajlstat.estimators.default.gaps import Proposals
from ajlstat.estimators.default.mixture import CURVATURE, MixturePrior
from ajlstat.estimators.default.profiling import Profiler
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.inference.sandwich import needs_the_model
from ajlstat.linalg import correlations
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.structure import Shape, Structure

Model = list[Profiler]


@dataclass(frozen=True)
class Nominees:
    """The candidates outside the model that a round weighs: ``alone``, as ``twins`` of one in it, and in ``pairs``."""

    alone: list[int] = field(default_factory=list)
    twins: dict[int, list[int]] = field(default_factory=dict)
    pairs: list[tuple[int, int]] = field(default_factory=list)

    @property
    def terms(self) -> list[int]:
        return list(dict.fromkeys(j for each in (self.alone, *self.twins.values(), *self.pairs) for j in each))


class Doubt(NamedTuple):
    """What a term takes from the squares between subjects: its posterior ``variance``, and all if it is unclear."""

    variance: Array
    squares: Array


@dataclass
class Findings:
    """What earlier rounds found of each term."""

    breaks: defaultdict[int, FoundBreaks] = field(default_factory=lambda: defaultdict(partial(FoundBreaks, {})))
    effects: dict[int, list[DesignEffect]] = field(default_factory=dict)
    cycle_effects: dict[int, DesignEffect] = field(default_factory=dict)
    break_effects: defaultdict[int, dict[Break, DesignEffect]] = field(default_factory=lambda: defaultdict(dict))
    inherited_effects: dict[tuple[int, Break], DesignEffect] = field(default_factory=dict)
    doubts: dict[int, Doubt] = field(default_factory=dict)
    lost_breaks: Counter[int] = field(default_factory=Counter)
    #: Of the terms that came back after their removal, in the fit without them.
    log_factors_outside: dict[int, float] = field(default_factory=dict)
    #: Of the terms that were removed. The covariance then takes up their effects, and hides them.
    model_factors_inside: dict[int, float] = field(default_factory=dict)
    spline_sizes: dict[int, int] = field(default_factory=dict)
    proposals: Proposals = field(default_factory=dict)
    #: The terms that the next round need not weigh again.
    settled: dict[int, Collapsed] = field(default_factory=dict)


class Sweep:
    """The round that starts from a ``fit``. Each move is passed to ``record`` with its rise in the log posterior.

    After `run`, ``weighed`` has the terms' evidence, and ``rivals`` each twin's odds against the term that it is like.
    """

    def __init__(
        self,
        fit: StructureFit,
        space: SearchSpace,
        nominees: Nominees,
        findings: Findings,
        prior_of: Callable[[int], MixturePrior],
        record: Callable[[str, int, float], None],
    ) -> None:
        self.space, self.study, self.nominees = space, space.study, nominees
        self.findings, self.prior_of, self.record = findings, prior_of, record
        self.shapes, self.deviations, self.is_separated = dict(fit.structure), fit.score_deviations, fit.is_separated
        self.is_near_separation = bool(fit.is_near_separation.any())
        self.collapsed = {term: each for term, each in findings.settled.items() if term not in nominees.twins}
        self.weighed = {term: each.term for term, each in self.collapsed.items()}
        self.rivals: dict[int, dict[int, float]] = {}
        self._offered = fit.structure | {term: space.start(term, 2) for term in nominees.terms}
        # The intercept is free in the nominees' trends too, so that none can profit from what is the intercept's.
        self._trends = inherited(space, self._offered)
        self.dictionaries = dictionaries(
            fit, space, self._offered, self._trends, findings.spline_sizes, findings.proposals, self.weighed
        )
        blocks = [Block(self.study.terms[term].columns, each.span) for term, each in self.dictionaries.items()]
        design, features = fit.regression.design, dict(zip(self.dictionaries, spans(blocks), strict=True))
        grams, cross = design.normal_equations(blocks, fit.regression.outcomes)
        self.model = [
            Profiler(group.outcomes, gram, (cross / self.deviations)[:, group.outcomes], features)
            for group, gram in zip(design.working.groups, grams, strict=True)
        ]
        free = self._free_at_first({term: span.stop - span.start for term, span in features.items()})
        # Those that never change come first, so that no aliasing with another can leave them out.
        for term in sorted(self.shapes.keys() - {0}, key=lambda term: (space.is_weighed(term), term)):
            shape = Shape.plain(self.dictionaries[term].span) if term in free else self.shapes[term]
            self.model = self._placed(self.model, term, shape)
        self.components: dict[int, Components] = {}
        self._measure_design_effects(fit, blocks)

    def _free_at_first(self, sizes: dict[int, int]) -> list[int]:
        """Until its first turn a curve is free in all that it might have, or what it lacks would show in others.

        That spares a round, which is worth it while their features, of these ``sizes``, are few.
        """
        curves = (j for j in self.shapes if j and self.dictionaries[j].spline and sizes[j] <= SETTINGS.max_features)
        new = [j for j in curves if j not in self.findings.effects and not self.space.trends.needs_a_line([j])]
        has_rows = sum(sizes.values()) * SETTINGS.rows_a_function[1] < self.study.n_rows
        return new if has_rows and sum(sizes[j] for j in new) <= 3 * SETTINGS.max_features else []

    def _for_columns(self, term: int, functions: Array, columns: Array) -> Array:
        width = len(self.study.terms[term].names)
        return functions if width == 1 else np.kron(np.eye(width)[:, columns], functions)

    def _placed(self, model: Model, term: int, shape: Shape) -> Model:
        prior = self.space.prior(shape)
        functions = self.dictionaries[term].functions(shape.basis) @ prior.directions
        return [profiler.with_term(term, functions, prior.variances) for profiler in model]

    def _measure_design_effects(self, fit: StructureFit, blocks: list[Block]) -> None:
        """Of the three parts of each term that is weighed, and of its breaks.

        A few subjects have no sandwich, and the first round's residuals still hold much of the mean.
        """
        terms = [term for term in self.dictionaries if self.space.is_weighed(term) and term not in self.weighed]
        findings = self.findings
        if needs_the_model(self.study) or not findings.effects:
            none = DesignEffect.none(correlations(fit.score_covariance))
            findings.effects |= {j: [none._replace(dof=SETTINGS.model_dof + self.study.n_subjects)] * 4 for j in terms}
            return
        shapes = self.shapes | {0: self.shapes[0].holding([self._trends])}
        model, sets, breaks = self._placed(self.model, 0, shapes[0]), [], []
        for term in terms:
            sets += self._contrasts(term, model)
        for term in (j for j in terms if j in shapes and shapes[j].breaks and shapes[j].basis.kind != "visits"):
            if term > 0 and self.dictionaries[term].spline and not shapes[term].penalised:
                continue  # It has yet to be weighed, so its breaks are only inherited.
            shape, width = shapes[term], len(self.study.terms[term].names)
            size = self.space.prior(shape).variances.shape[1]
            first = shape.free.smooth_size - (not shape.has_free_level)
            positions = first + np.arange(len(shape.free.breaks))[:, None] + size * np.arange(width)
            for by_group in zip(*(each.coefficient_contrasts(term, positions) for each in model), strict=True):
                sets.append(Contrasts(list(by_group), CURVATURE, self.space.is_varying(term), False))
            breaks += [(term, at) for at in shape.free.breaks]
        cyclic = [term for term in terms if self._has_cycle(term)]
        found = design_effects(fit, blocks, model, sets + [self._cycle_contrasts(term, model) for term in cyclic])
        findings.cycle_effects |= dict(zip(cyclic, found[len(sets) :], strict=True))
        for position, term in enumerate(terms):
            level, slope, slow, fast = found[4 * position : 4 * position + 4]
            level = level._replace(factors=self._with_doubt(term, level.factors))
            least, most = (slow._replace(factors=each) for each in np.sort([slow.factors, fast.factors], axis=0))
            findings.effects[term] = [level, slope, most, least]
        for (term, at), effect in zip(breaks, found[4 * len(terms) : len(sets)], strict=True):
            effect = effect._replace(correlation=of_steps(findings.effects[term]))
            if at in findings.breaks[term].probabilities:
                findings.break_effects[term][at] = effect
            else:
                findings.inherited_effects[term, at] = effect
        if self.space.candidates and self.space.first_basis.size > 3:
            self.components = principal_components(fit, self.space.first_basis)

    def _with_doubt(self, term: int, factors: Array) -> Array:
        """The residuals lack what doubtful terms have taken by chance, so their posterior variance is added back.

        From a few clusters chance takes so much that all of it is added back, unless that term is beyond doubt.
        """
        study, doubts = self.study, {j: each for j, each in self.findings.doubts.items() if j in self.shapes}
        of_subjects = factors.clip(max=1) * (1 + sum(each.variance for each in doubts.values()) / study.n_subjects)
        taken = sum(each.squares for j, each in doubts.items() if j != term and study.n_clusters < study.n_subjects)
        return np.maximum(of_subjects, factors + (1 - 1 / factors.clip(min=1)) * taken / study.n_clusters)

    def _contrasts(self, term: int, model: Model) -> list[Contrasts]:
        """For its level, its slope, its slowest waves, and some of the faster."""
        dictionary, width = self.dictionaries[term], len(self.study.terms[term].names)
        smooth = dictionary.spline or dictionary.span.smooth_part
        waves = np.pad(dictionary.functions(smooth) @ by_smoothness(smooth), ((0, 0), (0, max(3 - smooth.size, 0))))
        slow, fast = measured_waves(smooth, len(self.space.on(term).splines.times))
        chosen = np.union1d([0, 1, *slow], fast)
        columns = np.unique(np.linspace(0, width - 1, SETTINGS.measured_columns).astype(int))
        features = np.hstack([self._for_columns(term, waves[:, [j]], columns) for j in chosen])
        by_group = [each.without(term).contrasts(term, features) for each in model]
        parts = [np.isin(chosen, each).repeat(len(columns)) for each in (0, 1, slow, fast)]
        is_varying, is_outside = self.space.is_varying(term), term not in self.shapes
        return [
            Contrasts([each[:, part] for each in by_group], min(position, CURVATURE), is_varying, is_outside)
            for position, part in enumerate(parts)
        ]

    # Cycles

    def _has_cycle(self, term: int) -> bool:
        return bool(self.study.terms[term].cycles) and self.dictionaries[term].least.kind != "visits"

    def _cycle_contrasts(self, term: int, model: Model) -> Contrasts:
        """For its first two harmonics."""
        waves, width = (
            self.dictionaries[term].functions(self.space.cycle_basis(term)),
            len(self.study.terms[term].names),
        )
        features = self._for_columns(term, waves[:, 1:5], np.arange(min(width, SETTINGS.measured_columns)))
        by_group = [each.without(term).contrasts(term, features) for each in model]
        return Contrasts(by_group, CURVATURE, self.space.is_varying(term), term not in self.shapes)

    def _weigh_cycle(self, term: int, others: Model) -> tuple[CycleEvidence, Model]:
        """Given its trend, which until that is weighed is a line. Also gives the model with the cycle in it."""
        space, dictionary, trend = (
            self.space,
            self.dictionaries[term],
            without_cycle(self.shapes.get(term, self._offered[term])),
        )
        if not trend.penalised:
            least = dictionary.least.with_breaks([*dictionary.least.breaks, *trend.breaks])
            trend = Shape.plain(union([least, *[space.splines.line] * space.may_tilt(term)]))
        pools = [each.pool(term, len(self.study.terms[term].names)) for each in self._placed(others, term, trend)]
        effect = self.findings.cycle_effects.get(term, self.findings.effects[term][CURVATURE])
        found = CycleEvidence(pools, dictionary.span, space.cycle_basis(term), effect)
        nothing = Shape(space.splines.constant, space.splines.constant, has_free_level=False)
        return found, self._placed(others, term, found.added_to(nothing, 1.0)) if found.weights.size else others

    # Moves

    def run(self, order: Iterable[int], *, may_select: bool) -> Structure:
        """The intercept goes first, then the model's terms in this ``order``, and then the nominees."""
        space = self.space
        if space.is_weighed(0) and self.dictionaries[0].least.kind != "visits":
            self.shapes[0] = self._collapsed(self._weigh_with_moves(0, self.model), 1.0)
        self.model = self._placed(self.model, 0, self.shapes[0].holding([self._trends]))
        for term in [j for j in dict.fromkeys([*order, *self.nominees.alone]) if j not in self.weighed]:
            self._take_turn(term, may_select)
        for pair in self.nominees.pairs:
            self._try_pair(*pair)
        of_slopes = inherited(space, space.with_parents(self.shapes)).breaks
        if 0 in self.weighed and of_slopes != self.dictionaries[0].least.breaks:
            self._weigh_intercept_again(of_slopes)
        breaks = (set(self.shapes[0].breaks) - set(of_slopes)) | set(space.known_breaks(0))
        return space.with_parents(self.shapes) | {0: self.shapes[0].with_breaks(breaks)}

    def _weigh_intercept_again(self, of_slopes: tuple[Break, ...]) -> None:
        """Once the slopes' breaks have changed. It may need one that they gave up, or no longer one beside theirs."""
        before, order = self.dictionaries[0], self.space.searched_order(0)
        least = before.least.with_breaks(of_slopes)
        if before.span.holds(least):
            breaks = {at for at in (*before.breaks, *before.least.breaks) if at.order == order} - set(of_slopes)
            self.dictionaries[0] = replace(before, least=least, breaks=tuple(sorted(breaks)))
            self.shapes[0] = self._collapsed(self._weigh_with_moves(0, [each.without(0) for each in self.model]), 1.0)

    def _weigh(self, term: int, others: Model, like: int | None = None) -> TermEvidence:
        """A twin is weighed on the same terms as the one that it is ``like``."""
        findings, source = self.findings, term if like is None else like
        cycle, others = self._weigh_cycle(term, others) if self._has_cycle(term) else (None, others)
        pools = [profiler.pool(term, len(self.study.terms[term].names)) for profiler in others]
        # Near separation, the better a term predicts, the smaller are the weights of the fit that holds it (Hauck and
        # Donner 1977). If it was removed for that and came back, it keeps the evidence that it had while it was out.
        is_masked = self.is_near_separation and term in self.shapes
        least = findings.log_factors_outside.get(term, -np.inf) if is_masked else -np.inf
        effects, prior = findings.effects[term], self.prior_of(source)
        space, dictionary = self.space.on(term), self.dictionaries[term]
        found = TermEvidence(space, dictionary, pools, effects, self.components, prior, least, cycle)
        slopes = [
            shape for j, shape in self.space.on_clock_of(term, self.shapes).items() if term > 0 and j not in (0, source)
        ]
        had = findings.breaks[source] if source in self.shapes else FoundBreaks({})
        # A break can come and go, since each round judges it on another fit. One that has gone twice stays out.
        most = self.space.max_breaks if findings.lost_breaks[source] < 2 else len(had.probabilities)
        found.search_breaks(had, shared_odds(slopes), findings.break_effects[source], most)
        return found

    def _weigh_with_moves(self, term: int, others: Model) -> TermEvidence:
        found = self.weighed[term] = self._weigh(term, others)
        if term in self.shapes and found.breaks.gain:
            change = len(found.breaks.probabilities) - len(self.findings.breaks[term].probabilities)
            self.findings.lost_breaks[term] += change < 0
            self.record(("move break", "add break", "remove break")[np.sign(change)], term, found.breaks.gain)
        self.findings.breaks[term] = found.breaks
        return found

    def _collapsed(self, found: TermEvidence, presence: float) -> Shape:
        term = found.dictionary.term
        # A prior would hide separation behind a finite estimate. So under a link a term enters without one, and stays
        # so if the outcome turns out to need Firth's.
        is_unshrunk = self.is_separated | (~self.space.response.is_linear & (term not in self.shapes))
        collapsed = self.collapsed[term] = Collapsed(found, presence, self.deviations, is_unshrunk)
        if collapsed.is_crowded:
            sizes, bases = self.findings.spline_sizes, self.space.spline_bases(term)
            sizes[term] = next((each.size for each in bases if each.size > sizes[term]), sizes[term])
        return collapsed.shape

    def _put(self, found: TermEvidence, others: Model, presence: float) -> None:
        term = found.dictionary.term
        self.weighed[term], self.findings.breaks[term] = found, found.breaks
        shares = [presence * (1 - presence), special.expit(-found.clarity)]
        self.findings.doubts[term] = Doubt(*np.outer(shares, found.subject_squares))
        self.shapes[term] = self._collapsed(found, presence)
        self.model = self._placed(others, term, self.shapes[term])

    def _take_turn(self, term: int, may_select: bool) -> None:
        """Add a term, remove it, swap it for a twin, or only give it its new prior and breaks."""
        is_in, others = term in self.shapes, [profiler.without(term) for profiler in self.model]
        found = self._weigh_with_moves(term, others)
        if not (may_select and self.space.may_drop(term, self.shapes)):
            self._put(found, others, 1.0)
            return
        outside = [j for j in self.nominees.twins.get(term, ()) if is_in and j not in self.shapes]
        twins = {j: self._weigh(j, others, term) for j in outside}
        self.rivals[term] = {j: found.log_odds_of_twin(twin) for j, twin in twins.items()}
        log_odds = found.log_odds(found.prior, self.rivals[term].values())
        needed = found.entry_log_odds(is_near_separation=self.is_near_separation)
        if log_odds <= needed or not (is_in or self.space.has_room(self.shapes)):
            if is_in:
                self.model = others
                del self.shapes[term]
                self.findings.model_factors_inside[term] = found.model_log_factor
                self.record("remove", term, needed - log_odds)
            return
        if not is_in:
            if term in self.findings.model_factors_inside:
                self.findings.log_factors_outside[term] = log_odds - found.prior.log_odds
            self.record("add", term, log_odds - needed)
        elif twins and (gain := max(self.rivals[term].values())) > 0:
            best = max(twins, key=self.rivals[term].__getitem__)
            del self.shapes[term], self.weighed[term], self.rivals[term]
            found = twins[best]
            self.record("swap for its twin", best, gain)
        self._put(found, others, special.expit(log_odds))

    def _try_pair(self, first: int, second: int) -> None:
        """Twins that act by their difference show nothing alone, so they are also weighed as one."""
        if first in self.shapes or second in self.shapes or not self.space.has_room(self.shapes):
            return
        alone = self._weigh(first, self.model)
        beside = self._weigh(second, self._placed(self.model, first, self._offered[first]))
        log_odds = alone.log_odds(alone.prior) + beside.log_odds(alone.prior) - alone.prior.log_odds
        if (gain := log_odds + np.log(SETTINGS.pair_odds)) > 0:
            self.record("add with its twin", second, gain)
            self._put(beside, self.model, 1.0)
            self._put(self._weigh(first, self.model), self.model, 1.0)
