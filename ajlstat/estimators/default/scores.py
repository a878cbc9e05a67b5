"""The screen: the approximate evidence of every candidate at once, from the scores of a fit's residuals."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from ajlstat.arrays import Array, positions_by_value
from ajlstat.basis.clocks import harmonic_numbers
from ajlstat.basis.functions import Basis
from ajlstat.basis.roughness_penalty import by_smoothness
from ajlstat.design.features import Block
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Design
from ajlstat.design.study import Chunk, Study
from ajlstat.estimators.default import mixture
from ajlstat.estimators.default.design_effects import DesignEffect, decorrelated, repeats
from ajlstat.estimators.default.mixture import CURVATURE, SCALES, Evidence, MixturePrior
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.estimators.default.twins import Pairs
from ajlstat.linalg import NEGLIGIBLE_SHARE, correlations, inverse_root
from ajlstat.regression.gls import StructureFit

_BATCH = 2000  # terms × outcomes, or columns, at a time


class ScoreVariances:
    """Approximate variances of the scores of (column × function), without whitening every such feature.

    A column is taken as a mix of one that is constant within subjects and one that is white noise, in the
    proportion that its own whitened length shows. For a baseline column on a common grid this is exact.
    """

    def __init__(self, design: Design, basis: Basis) -> None:
        study, held = design.study, design.study.covariates
        self.steady = design.gram([Block(np.array([0]), basis)])
        self.white = np.zeros_like(self.steady)
        self.share = np.ones((len(self.steady), study.n_columns))
        varying = np.flatnonzero(held.is_varying)
        if not len(varying):
            return

        def part(chunk: Chunk) -> tuple[Array, Array]:
            functions, values = design.functions(basis, chunk), study.values(varying, chunk)
            white, lengths = [], []
            for group in design.working.groups:
                diagonal = group.whitener.precision_parts(functions[:, :1], chunk.rows)[0]
                white.append((functions.T * diagonal) @ functions)
                whitened = group.whitener.forward(np.array(values, order="C"), chunk.rows)
                lengths.append(np.einsum("nc,nc->c", whitened, whitened))
            return np.array(white), np.array(lengths)

        self.white, lengths = sum_over_clusters(study, part, width=len(varying) + basis.size)
        steady, white = (basis.constant @ gram @ basis.constant for gram in (self.steady, self.white))
        spread = np.where(np.abs(white - steady) > 1e-6 * white, white - steady, np.inf)[:, None]
        self.share[:, varying] = np.clip((white[:, None] - lengths) / spread, 0, 1)

    def of(self, functions: Array, group: int, columns: slice = slice(None)) -> Array:
        """Columns × functions, for functions given by their coefficients on the basis."""
        steady, white = (((part[group] @ functions) * functions).sum(axis=0) for part in (self.steady, self.white))
        return white + self.share[group, columns, None] * (steady - white)


def screen(
    space: SearchSpace,
    fit: StructureFit,
    products: Array,
    effects: Mapping[int, Sequence[DesignEffect]],
    prior: MixturePrior,
    evidence: Evidence,
) -> Array:
    """Fill in every term's ``evidence`` if it were added. Returns each column's level and slope scores (p × 2 × K).

    ``products`` are the mean products of all columns with the model's. A term has any design ``effects`` that are known
    of it, or else those of others of its sort, and the outcomes correlate as they did for those.
    """
    study, scores = space.study, _standardised_scores(space, fit, products)
    starts, n_outcomes = study.term_starts[:-1], study.n_outcomes
    factors, is_varying = np.ones((len(starts), 3, n_outcomes)), study.covariates.is_varying[starts]
    between = np.tile(correlations(fit.score_covariance), (2, 3, 1, 1))
    known = {term: np.maximum([each.factors for each in by_part[:3]], 1) for term, by_part in effects.items()}
    for sort in {int(is_varying[term]) for term in known}:
        alike = [term for term in known if is_varying[term] == sort]
        factors[is_varying == sort] = np.median([known[term] for term in alike], axis=0)
        factors[alike] = [known[term] for term in alike]
        between[sort] = [each.correlation for each in effects[alike[-1]][:3]]
    parts = np.minimum(np.arange(scores.shape[1]), CURVATURE)
    factors, sorts = factors.repeat(np.diff(study.term_starts), axis=0), study.covariates.is_varying
    for sort, (function, part) in product((False, True), enumerate(parts)):
        members = sorts == sort
        robust = scores[members, function] / np.sqrt(factors[members, part])
        scores[members, function] = decorrelated(robust, between[int(sort), part])
    values, axes = np.linalg.eigh(correlations(fit.score_covariance))
    chance, dof = mixture.mean_correlation(values), np.median([each[0].dof for each in effects.values()] or np.inf)
    of_cycles = _cycle_log_factors(space, fit, factors[:, CURVATURE])
    discounted = np.vectorize(mixture.discounted)
    for batch in np.array_split(np.arange(len(starts)), 1 + len(starts) * n_outcomes // _BATCH):
        of_batch = scores[study.columns_of(batch)]
        found, one_curve = _evidence(study, batch, of_batch), _evidence(study, batch, of_batch @ axes[:, -1:])
        apart, as_one = prior.posterior(found).log_factor, mixture.UNLEARNT.posterior(one_curve).log_factor
        whole, as_one = discounted(of_cycles[batch] + [apart + np.log1p(-chance), as_one + np.log(chance)], dof)
        evidence.put(batch, found._replace(adjustment=whole - apart, one_curve=as_one))
    return scores[:, :2].copy()


def _cycle_log_factors(space: SearchSpace, fit: StructureFit, effects: Array) -> Array:
    """By term, for the cycles of candidates, whose columns have these design effects. Any other has 0."""
    study, design, found = space.study, fit.regression.design, np.zeros(len(space.study.terms))
    cyclic = [term for term in space.candidates if study.terms[term].cycles]
    for members in positions_by_value(study.terms[term].cycles for term in cyclic).values():
        terms = np.array(cyclic)[members]
        basis, columns, widths = space.cycle_basis(terms[0]), study.columns_of(terms), np.diff(study.term_starts)[terms]
        variances, waves = ScoreVariances(design, basis), np.eye(basis.size)[:, 1:]
        squares = design.scores(basis, design.working.precision(fit.regression.residuals))[columns, 1:] ** 2
        for k, group in enumerate(design.working.group_of):
            # A cosine and its sine share their variance, since the visits may show only one of them.
            units = variances.of(waves, group)[columns].reshape(len(columns), -1, 2).mean(axis=2).repeat(2, axis=1)
            squares[:, :, k] /= np.maximum(units, 1e-280) * fit.score_deviations[k] ** 2 * effects[columns, k, None]
        squares, signal = (
            np.add.reduceat(squares, np.cumsum(widths) - widths),
            np.outer(SCALES, harmonic_numbers(basis.cycles) ** -4.0),
        )
        each = (signal / (1 + signal) @ squares - widths[:, None, None] * np.log1p(signal).sum(axis=1)[:, None]) / 2
        factors = mixture.by_pattern(each, repeats(correlations(fit.score_covariance)))
        found[terms] = mixture.log_sum(factors + np.log(mixture.UNLEARNT.weights[CURVATURE]), (1, 2))
    return found


def _evidence(study: Study, terms: Array, scores: Array) -> Evidence:
    """From the independent scores of these terms: columns × functions × outcomes."""
    widths = np.diff(study.term_starts)[terms]
    squares, ranks = np.add.reduceat(scores**2, np.cumsum(widths) - widths), widths[:, None, None]
    # The prior variances of a spline's waves fall as the fourth power of their frequency.
    signal = np.outer(SCALES, (1.5 / (1.5 + np.arange(scores.shape[1] - 2))) ** 4)
    waves = signal / (1 + signal) @ squares[:, 2:] - ranks * np.log1p(signal).sum(axis=1)[:, None]
    parts = np.concatenate([mixture.normal_factors(squares[:, :2], ranks), waves[:, None] / 2], axis=1)
    n_kinds = [1 if study.terms[term].options.shape == "constant" else 3 for term in terms.tolist()]
    return Evidence.of(mixture.by_pattern(parts), np.array(n_kinds))


def pair_log_factors(study: Study, scores: Array, pairs: Pairs) -> Array:
    """The log Bayes factor of each pair's levels, or slopes, together."""
    (first, second), r = scores[study.term_starts[pairs.terms.T]], pairs.correlations[:, None, None]
    squares = (first**2 - 2 * r * first * second + second**2) / (1 - r**2)
    factors = mixture.by_pattern(mixture.normal_factors(squares, np.array([2]))) + np.log(mixture.UNLEARNT.weights[:2])
    return mixture.log_sum(factors, (2, 3)).max(axis=1)


def _standardised_scores(space: SearchSpace, fit: StructureFit, products: Array) -> Array:
    """Columns × functions × K, on a constant, a line and ever faster waves, each net of those before."""
    design, basis = fit.regression.design, space.first_basis
    variances = ScoreVariances(design, basis)
    scores = design.scores(basis, design.working.precision(fit.regression.residuals))
    left = _shares_left(fit, products, basis.size)
    for position, group in enumerate(design.working.groups):
        functions = _orthogonalized(by_smoothness(basis), variances.steady[position])
        for rows in (slice(start, start + _BATCH) for start in range(0, len(scores), _BATCH)):
            deviation = np.sqrt(np.maximum(variances.of(functions, position, rows) * left[rows], 1e-280))
            for k in group.outcomes:
                scores[rows, :, k] = scores[rows, :, k].copy() @ functions / deviation / fit.score_deviations[k]
    return scores if basis.size > 1 else np.pad(scores, ((0, 0), (0, 1), (0, 0)))


def _shares_left(fit: StructureFit, products: Array, n_functions: int) -> Array:
    """Columns × functions: how much of each one's effect the fit cannot have taken up.

    A curve with d degrees of freedom is taken to follow the d slowest functions.
    """
    study, regression = fit.regression.design.study, fit.regression
    widths = [len(block.columns) for block in regression.blocks]
    dofs = (regression.term_dofs.mean(axis=1) / widths).repeat(widths)
    in_model = products[study.columns_of(list(fit.bases))]
    left = np.ones((len(products), n_functions))
    for function in range(min(n_functions, int(np.ceil(dofs.max())))):
        used = np.flatnonzero(dofs > function)
        root = inverse_root(in_model[np.ix_(used, used)] + np.diag(1 / np.minimum(dofs[used] - function, 1) - 1))[0]
        left[:, function] -= ((products[:, used] @ root) ** 2).sum(axis=1)
    return np.maximum(left, SETTINGS.least_share_left, out=left)


def _orthogonalized(functions: Array, gram: Array) -> Array:
    """Each function net of the earlier ones, or 0 if that leaves nothing."""
    functions = functions.copy()
    least = NEGLIGIBLE_SHARE * ((gram @ functions) * functions).sum(axis=0)
    for m, function in enumerate(functions.T):
        if (length := function @ gram @ function) > least[m]:
            functions[:, m + 1 :] -= np.outer(function, function @ gram @ functions[:, m + 1 :] / length)
    return functions * (((gram @ functions) * functions).sum(axis=0) > least)
