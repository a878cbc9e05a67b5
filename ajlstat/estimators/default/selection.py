"""The candidates' probabilities: the prior learnt from all of them, who is weighed next, and who is kept."""

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.estimators.default import mixture
from ajlstat.estimators.default.evidence import TermEvidence
from ajlstat.estimators.default.mixture import CONSTANT, SMOOTH, Evidence, MixturePrior
from ajlstat.estimators.default.scores import pair_log_factors, screen
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.estimators.default.sweep import Findings, Nominees
from ajlstat.estimators.default.twins import Pairs, first_twins, near_twins, strongest_pairs, twins_of
from ajlstat.inference.report import NO_ROOM, NOT_ROBUST, STANDS_IN, Reason
from ajlstat.linalg import NEGLIGIBLE_SHARE
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.structure import Structure


class Selection:
    """``evidence`` has a row for every term: exact for those that the last round ``weighed``, and else the screen's.

    ``log_odds`` are each one's posterior odds, given the others in the model. A term's count those of its twins.
    """

    def __init__(self, space: SearchSpace) -> None:
        self.space, self.study, self.candidates = space, space.study, np.array(space.candidates, dtype=int)
        self.prior = MixturePrior(len(self.candidates))
        self.evidence = Evidence.none(len(self.study.terms))
        self.log_odds = np.full(len(self.study.terms), np.inf)
        self.weighed: dict[int, TermEvidence] = {}
        self.rivals: dict[int, dict[int, float]] = {}
        self._exact: dict[int, Evidence] = {}
        self.has_curved_slope = False
        self._pairs: Pairs | None = None

    def prior_of(self, term: int) -> MixturePrior:
        """A term that was forced in is no candidate's like, and has the prior before any learning."""
        if term == 0 and self.has_curved_slope:
            # The average subject's course holds that curve, however faintly, and steps would be listed in its place.
            count = 1 / NEGLIGIBLE_SHARE
            return MixturePrior(count, count * np.outer(mixture.BREAK_WEIGHTS, np.eye(3)[SMOOTH]))
        if not self.study.terms[term].options.select:
            # A forced curve is never a constant. It is as likely to be curved as to be a line.
            has_line = term > 0 and self.space.least(term).smooth_size > 1
            return MixturePrior(kinds=has_line * np.outer(mixture.KIND_WEIGHTS[:, CONSTANT], np.eye(3)[SMOOTH]))
        return self.prior.without(self._exact.get(term) or self.evidence.only(np.array([term])))

    def _is_curved(self, term: int) -> bool:
        found = self.weighed[term]
        if self.study.terms[term].event is not None:
            return False
        presence = special.expit(self.log_odds[term]) if self.study.terms[term].options.select else 1.0
        return bool(presence * found.prior.posterior(found.evidence).kinds[0, SMOOTH] > SETTINGS.keep_probability)

    def nominees(self, fit: StructureFit, findings: Findings) -> Nominees:
        """By the screen: the most probable of the candidates that are out, the twins of those in, and likely pairs."""
        study, model = self.study, list(fit.bases)
        outside = np.setdiff1d(self.candidates, model)
        if not len(outside):
            return Nominees()
        products = self.space.products(model)
        scores = screen(self.space, fit, products, findings.effects, self.prior, self.evidence)
        log_odds = self.prior.log_odds + self.prior.posterior(self.evidence).log_factor
        ranked = outside[np.argsort(-log_odds[outside], kind="stable")]
        count = np.clip((special.expit(log_odds[outside]) > SETTINGS.entry_probability).sum(), *SETTINGS.n_nominees)
        twins = twins_of(study, model, products, ranked, SETTINGS.n_nominees[1])
        if self._pairs is None:
            inside = [term for term in model if study.terms[term].options.select]
            self._pairs = strongest_pairs(study, [*inside, *ranked.tolist()][: SETTINGS.max_twins])
        pairs = self._pairs.only(np.flatnonzero(np.isin(self._pairs.terms, outside).all(axis=1)))
        prior_odds = self.prior.log_odds + np.log(SETTINGS.pair_odds)
        chances = special.expit(prior_odds + pair_log_factors(study, scores, pairs))
        likely = [j for j in np.argsort(-chances)[: SETTINGS.n_nominees[0]] if chances[j] > SETTINGS.entry_probability]
        return Nominees(
            alone=[term for term in first_twins(self.space, ranked[:count].tolist()) if term not in model],
            twins={term: others for term, others in twins.items() if self.space.may_drop(term, fit.structure)},
            pairs=[(first, second) for first, second in pairs.terms[likely].tolist()],
        )

    def weakest_first(self, structure: Structure) -> list[int]:
        """The slopes that are weighed. Of twins that are both in, the stronger then stays."""
        slopes = [term for term in reversed(structure) if term > 0 and self.space.is_weighed(term)]
        return sorted(slopes, key=lambda term: round(float(self.log_odds[term]), 6))

    def learn(self, weighed: dict[int, TermEvidence], rivals: dict[int, dict[int, float]]) -> None:
        self.weighed, self.rivals = weighed, rivals
        self._exact = {term: found.evidence for term, found in self.weighed.items()}
        for term, exact in self._exact.items():
            self.evidence.put(np.array([term]), exact)
        self.evidence.put(np.array(self.space.forced), Evidence.none(1))
        self.prior = mixture.learnt_prior(self.evidence, len(self.candidates))
        self.log_odds = self.prior.log_odds + self.prior.posterior(self.evidence).log_factor
        for term, found in self.weighed.items():
            self.log_odds[term] = found.log_odds(self.prior_of(term), self.rivals.get(term, {}).values())
        self.has_curved_slope = any(map(self._is_curved, self.weighed.keys() - {0}))

    def are_waiting(self, structure: Structure) -> bool:
        """Whether there is room for a candidate that has yet to be weighed, or that the new prior would keep."""
        outside = np.setdiff1d(self.candidates, list(structure))
        return self.space.has_room(structure) and any(
            term not in self.weighed or self.log_odds[term] > special.logit(SETTINGS.keep_probability)
            for term in outside[self.log_odds[outside] > 0].tolist()
        )

    def kept(self, structure: Structure) -> Structure:
        """Those that are probable enough, or the most whose mean chance of being absent is within the ``fdr``."""
        inside = (term for term in structure if self.study.terms[term].options.select)
        terms = np.array(sorted(inside, key=lambda term: -self.log_odds[term]), dtype=int)
        absent, fdr = special.expit(-self.log_odds[terms]), self.space.fdr
        is_kept = absent < 1 - SETTINGS.keep_probability if fdr is None else np.cumsum(absent - fdr) <= 0
        kept = {*self.space.forced, *terms[is_kept].tolist()}
        kept |= {parent for term in kept for parent in self.study.terms[term].parents}
        return {term: shape for term, shape in structure.items() if term in kept}

    def probabilities(self, structure: Structure) -> Array:
        """By term. Twins share theirs, and a main effect is at least as probable as an interaction that needs it."""
        found = special.expit(self.log_odds)
        for term, rivals in ((term, rivals) for term, rivals in self.rivals.items() if rivals and found[term] > 0):
            # Against the term alone: each twin in its place, and each beside it.
            instead, beside = np.exp(np.array([list(rivals.values()), self.log_odds[list(rivals)]]).clip(max=100))
            total = (1 + instead.sum() + beside.sum()) / found[term]
            found[term], found[list(rivals)] = (1 + beside.sum()) / total, (instead + beside) / total
        for term in (term for term in structure if term > 0):
            parents = list(self.study.terms[term].parents)
            found[parents] = np.maximum(found[parents], found[term] if self.study.terms[term].options.select else 0)
        return found

    def reasons(self, structure: Structure, acting: list[int], findings: Findings) -> dict[int, Reason]:
        """Why terms are out of the final fit, where it is not for lack of evidence. ``acting`` have an effect."""
        needed, reasons = special.logit(SETTINGS.keep_probability), dict[int, Reason]()
        for term, found in self.weighed.items():
            if term not in structure and self.log_odds[term] < needed:
                by_model = max(found.model_log_factor, findings.model_factors_inside.get(term, -np.inf))
                if self.prior.log_odds + by_model > needed:
                    reasons[term] = Reason(NOT_ROBUST)
        twins = near_twins(self.space, acting)
        if not self.space.has_room(structure):
            # The covariance takes up much of what a full model lacks, so the next in line may matter whatever its odds.
            outside = np.setdiff1d(self.candidates, [*structure, *twins])
            least = min(self.log_odds[outside].max(initial=-np.inf), 0)
            reasons |= {term: Reason(NO_ROOM) for term in outside[self.log_odds[outside] >= least].tolist()}
        reasons |= {term: Reason(STANDS_IN, self.study.terms[twin].label) for term, twin in twins.items()}
        return {term: reasons[term] for term in sorted(reasons) if term not in structure}
