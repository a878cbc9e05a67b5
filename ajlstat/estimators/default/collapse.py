"""A term's posterior over the mixture, collapsed into one normal prior, so that one penalised fit gives its mean.

Under component c, with posterior probability p_c, coefficients with the score b and the information G have the mean
H_c b and the covariance H_c = (G + P_c)⁻¹. The precision P with (G + P)⁻¹ = Σ p_c H_c gives the mixture's mean, and the
variance within its components. That between them is the *spread*, which is added to the fit's covariance.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.basis.roughness_penalty import cosines
from ajlstat.estimators.default import mixture
from ajlstat.estimators.default.evidence import Scores, TermEvidence
from ajlstat.estimators.default.mixture import CONSTANT, LEVEL, LEVEL_OF_CURVE, LINE, SCALES, SLOPE, SMOOTH
from ajlstat.estimators.default.part import Part
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.linalg import inverse_root
from ajlstat.regression.structure import Penalised, Shape


class _Spectrum(NamedTuple):
    """The curved ``functions`` of a ``basis`` with their ``information``, and the most degrees of freedom used.

    Along each family's ``axes``, its scales leave the posterior ``variances`` (families × scales × axes).
    """

    basis: Basis
    functions: Array
    information: Array
    axes: Array
    variances: Array
    dof: float


def _kinds(term: TermEvidence) -> tuple[Array, str]:
    """The probabilities of a constant, a line and a smooth curve, and the name of the most probable."""
    found, richest = term.prior.posterior(term.of_shape).kinds[0], np.eye(3)[term.n_kinds - 1]
    # The intercept may have been taken to be curved, and is called so only if the data show it.
    both = np.array([found, found if term.dictionary.term else mixture.UNLEARNT.posterior(term.of_shape).kinds[0]])
    # Only a listed break may put a step in a curve. One that is too doubtful for that is fitted as a smooth change.
    kinds, shown = both + term.breaks.unlisted * (richest - both)
    name = ("constant", "linear", "smooth")[int(shown.argmax())]
    # A trend that the formula states, as ``arm * t`` does, is the model unless the data speak against it.
    if term.dictionary.term == 0 and term.space.has_own_trend:
        return np.eye(3)[kinds.argmax()], name
    if not term.space.is_candidate(term.dictionary.term):
        return kinds, name
    # A break that is barely listed, perhaps for the company that it is in, may yet be a smooth change.
    doubt = (1 - min(term.breaks.probabilities.values(), default=1)) / (1 - SETTINGS.list_probability)
    return kinds + min(doubt, 1) * (richest - kinds), name


def _nearest_embedding(inner: Basis, outer: Basis) -> Array:
    """The `embedding` of a basis whose breaks may since have moved. One that has gone counts for nothing."""
    columns = [embedding(inner.smooth_part, outer)]
    for at in inner.breaks:
        alike = (each for each in outer.breaks if each.order == at.order)
        nearest = sorted(alike, key=lambda each: abs(each.time - at.time))
        columns.append(embedding(inner.smooth_part.with_breaks(nearest[:1]), outer)[:, -1:] * bool(nearest))
    return np.hstack([*columns, np.eye(outer.size)[:, outer.of_leads][:, : inner.leads]])


class Collapsed:
    """The ``shape`` of a term that is present with some probability.

    Its outcomes' scores have these ``deviations``, and its level may be ``is_unshrunk`` in some.
    """

    def __init__(self, term: TermEvidence, presence: float, deviations: Array, is_unshrunk: Array) -> None:
        self.term, self.prior, self.space, self.deviations = term, term.prior, term.space, deviations
        self.is_unshrunk = is_unshrunk[:, None]
        self.dof, self.presence = 0.0, presence
        self.kinds, self.kind = _kinds(term)
        space, least, position = term.space, term.dictionary.least, term.dictionary.term
        self.dispersions, self.curvature = term.dispersions, term.curvature
        # A candidate's level and line are shrunk, unless it has a spline or visits that the user gave.
        is_shrunk = space.is_candidate(position) and least.kind in ("constant", "linear")
        self.has_free_level = not (is_shrunk and space.has_level(position)) or bool(term.marginal.taken)
        self.free = space.splines.constant.with_breaks(term.free.breaks) if is_shrunk else term.free
        self.parts = [self._curvature(presence * self.kinds[SMOOTH])] if self.kinds[SMOOTH] else []
        if self.free.smooth_size == 1 and (self.kinds[LINE:].any() or least.smooth_size > 1):
            chance = presence if least.smooth_size > 1 else presence * (1 - self.kinds[CONSTANT])
            line = space.splines.line
            self._add(SLOPE, line, space.centred(line), term.dictionary.functions(self.free), {SLOPE: chance})
        if not self.has_free_level:
            others = term.dictionary.functions(self.free) @ space.centred(self.free)
            constant = self.kinds[CONSTANT]
            chances = {LEVEL: presence * constant, LEVEL_OF_CURVE: presence * (1 - constant)}
            self._add(LEVEL, space.splines.constant, np.ones((1, 1)), others, chances)

    def _given(self, free: Array, parts: list[Part]) -> tuple[Array, Array]:
        """These free functions and those of the ``parts``, on the pools' basis, with their prior variances."""
        functions = [self.term.dictionary.functions(part.basis) @ part.functions for part in parts]
        variances = [np.full((len(self.dispersions), free.shape[1]), np.inf), *(part.variances for part in parts)]
        return np.hstack([free, *functions]), np.hstack(variances)

    def _add(self, part: int, basis: Basis, function: Array, free: Array, chances: dict[int, float]) -> None:
        """The slope or the level, given the parts before it, with the ``chances`` of each set of weights.

        One that other terms take up is left out.
        """
        on_span = self.term.dictionary.functions(basis) @ function
        scores = Scores.of(self.term.pools, on_span, *self._given(free, self.parts))
        effects = self.term.effects[part].factors * (self.dispersions if part == SLOPE else 1)
        if scores.ranks.any():
            factors = mixture.normal_factors((scores.values**2).sum(axis=0) / effects, scores.ranks)
            posteriors = np.array([mixture.scale_posterior(factors[None], self.prior.weights[j])[0].T for j in chances])
            weights = np.tensordot(list(chances.values()), posteriors, 1)
            scales = SCALES[:, None] * min(1 + np.exp(min(self.term.clarity, 100)), SETTINGS.most_widening)
            found = Part.matching(basis, function, weights, scales / (1 + scales), np.ones(1), effects)
            information = np.where(scores.ranks > 0, scores.information, scores.information.max())
            self.parts.append(found._replace(variances=found.variances / information[:, None]))

    @cached_property
    def _normal_equations(self) -> tuple[Array, Array]:
        """Of the dictionary's functions beyond the free ones and a line.

        The information is the average over columns and outcomes, and the scores are K × functions × columns.
        """
        free = np.hstack([self.term.dictionary.functions(self.term.free), self.term.line])
        n_outcomes = len(self.dispersions)
        information, scores = np.zeros((len(free),) * 2), np.empty((n_outcomes, len(free), self.term.width))
        for pool in self.term.pools:
            features = pool.without(pool.span(free)).features
            information += len(pool.outcomes) * np.tensordot(features, features, ((0, 1), (0, 1)))
            scores[pool.outcomes] = np.einsum("rcm,rk->kmc", features, pool.scores)
        return information / (n_outcomes * self.term.width), scores

    def _spectrum(self, basis: Basis, weights: Array) -> _Spectrum:
        functions, roots = self.space.curved(basis, self.term.dictionary.families)
        on_span, rho = self.term.dictionary.functions(basis) @ functions, self.term.marginal.rho[:, :, None]
        information = on_span.T @ self._normal_equations[0] @ on_span
        values, axes = np.linalg.eigh(roots.swapaxes(1, 2) @ information @ roots)
        signal = rho * np.maximum(values, 0)[:, None]
        dof = np.einsum("fs,fsk->k", (signal / (1 + signal)).sum(axis=2), weights).max()
        return _Spectrum(basis, on_span, information, roots @ axes, rho / (1 + signal), float(dof))

    def _cut_back(self, weights: Array) -> _Spectrum:
        """On the smallest spline that loses little of the curves' degrees of freedom, and of their squares."""
        (*smaller, largest), (information, scores) = self.term.spline_bases, self._normal_equations
        whole = self._spectrum(largest, weights)
        self.dof, allowed = whole.dof, SETTINGS.cut_back_loss * (whole.dof + 1)
        functions = np.hstack(list(whole.functions @ whole.axes))
        variances = np.einsum("fsk,fsm->kfm", weights, whole.variances).reshape(len(scores), -1, 1)
        curves = functions @ (variances * (functions.T @ scores))
        products = information @ curves
        for basis in (each for each in smaller if each.size >= max(SETTINGS.least_size, whole.dof + 2)):
            found = self._spectrum(basis, weights)
            kept = (found.functions @ inverse_root(found.information)[0]).T @ products
            lost = ((curves * products).sum(axis=1) - (kept**2).sum(axis=1)).mean(axis=1).max()
            if max(whole.dof - found.dof, lost) < allowed:
                return found
        return whole

    def _curvature(self, chance: float) -> Part:
        """In the directions that make both its information and its average posterior covariance diagonal."""
        weights = chance * mixture.scale_posterior(self.curvature, self.prior.curvature_weights(len(self.curvature)))
        basis, _, information, axes, variances, _ = self._cut_back(weights)
        shares = weights.mean(axis=2) + 1e-100
        deviations = np.sqrt(np.einsum("fs,fsm->fm", shares / shares.sum(), variances))
        root = np.transpose(np.linalg.qr(np.hstack(list(axes * deviations[:, None])).T, mode="r"))
        values, rotation = np.linalg.eigh(root.T @ information @ root)
        posterior = variances @ (rotation.T @ np.linalg.solve(root, axes)).swapaxes(1, 2) ** 2
        functions = self.space.curved(basis, self.term.dictionary.families)[0] @ root @ rotation
        effects = self.term.shape_effects
        weights, posterior = weights.reshape(-1, weights.shape[2]).T, posterior.reshape(-1, len(values))
        return Part.matching(basis, functions, weights, posterior, np.maximum(values, 0), effects * self.dispersions)

    @property
    def is_crowded(self) -> bool:
        """Whether its curvature would use more functions than it was offered."""
        spline = self.term.dictionary.spline
        return spline is not None and self.dof > SETTINGS.crowded_share * spline.size

    @cached_property
    def _shock_factors(self) -> Array:
        """Each outcome's φ as far as it is that of common shocks, which only the intercept can have."""
        is_shocked = self.term.is_overdispersed & self.space.allows_shocks
        return np.where(is_shocked, self.term.marginal.best.dispersions, 1.0)

    @cached_property
    def shape(self) -> Shape:
        splines, factors, units = self.space.splines, self._shock_factors[:, None], self.term.units[:, None]
        # Shocks are a multiple of the errors' variance at every frequency, and all other variances grow with them.
        penalised = [Penalised(part.basis, part.functions, part.variances * factors / units) for part in self.parts]
        if self.parts and self.parts[-1].basis.size == 1:
            level = penalised.pop()
            penalised.append(replace(level, variances=np.where(self.is_unshrunk, np.inf, level.variances)))
        if (factors > 1).any():
            waves, information = cosines(len(splines.times)), np.empty((len(factors), len(splines.times) - 1))
            for pool in self.term.pools:
                information[pool.outcomes] = pool.lengths(waves)
            basis = replace(splines.constant, shocks=tuple(splines.times.tolist()))
            penalised.append(Penalised(basis, np.pad(waves, ((1, 0), (0, 0))), (factors - 1) / information / units))
        basis = union([self.free, *(each.basis for each in penalised)])
        shape = Shape(basis, self.free, tuple(penalised), self.has_free_level)
        return shape if self.term.cycle is None else self.term.cycle.added_to(shape, self.presence)

    def spread(self, basis: Basis) -> Array:
        """What the fit's covariance lacks, for each outcome, of the coefficients of all columns on a basis.

        That is the variance between the components, and the design effect on the part that the prior leaves.
        """
        width, n_outcomes = self.term.width, len(self.deviations)
        free = np.eye(self.free.size) if self.has_free_level else self.space.centred(self.free)
        functions, variances = self._given(self.term.dictionary.functions(self.free) @ free, self.parts)
        estimates = np.empty((n_outcomes, functions.shape[1], width))
        for pool in self.term.pools:
            found = pool.estimators(functions, variances[pool.outcomes]) @ pool.scores.T[:, :, None]
            estimates[pool.outcomes] = found.reshape(len(pool.outcomes), -1, width)
        spread, stop = np.zeros((n_outcomes, width * basis.size, width * basis.size)), functions.shape[1]
        for part in reversed(self.parts):
            values, stop = estimates[:, stop - part.functions.shape[1] : stop], stop - part.functions.shape[1]
            spread += part.spread(values, self._moves(part, free, basis), part.design_effects / self._shock_factors)
        of_cycle = 0.0 if self.term.cycle is None else self.term.cycle.spread(basis, self.presence)
        return (spread / self.term.units[:, None, None] + of_cycle) * self.deviations[:, None, None] ** 2

    def _moves(self, part: Part, free: Array, basis: Basis) -> Array:
        """What a change in a part's coefficients does to the curve, once the others make up for it: K × basis × m."""
        others, on_span = [each for each in self.parts if each is not part], self.term.dictionary.functions
        functions, variances = self._given(on_span(self.free) @ free, others)
        of_others = (embedding(each.basis, basis) @ each.functions for each in others)
        on_basis = np.hstack([_nearest_embedding(self.free, basis) @ free, *of_others])
        regressions = np.empty((len(variances), functions.shape[1], part.functions.shape[1]))
        for pool in self.term.pools:
            estimators = pool.estimators(functions, variances[pool.outcomes])
            by_column = estimators.reshape(len(pool.outcomes), functions.shape[1], self.term.width, len(pool.scores))
            vectors = pool.vectors(on_span(part.basis) @ part.functions)
            regressions[pool.outcomes] = np.einsum("kacr,rbc->kab", by_column, vectors)
        moves = embedding(part.basis, basis) @ part.functions - on_basis @ regressions / self.term.width
        if basis.shocks:
            # At the visits they make up for all but 1 / φ of it.
            share = 1 - 1 / self._shock_factors[:, None, None]
            moves[:, -len(basis.shocks) :] -= share * (basis(np.array(basis.shocks)) @ moves)
        return np.asarray(moves)
