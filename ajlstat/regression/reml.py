"""Restricted maximum likelihood: the covariance estimated with the mean profiled out, and how uncertain that leaves it.

For an outcome with n rows, a design Z of rank r, and A = Z'V⁻¹Z, the deviance is

    (n − r) log σ² + log det V + log det A

where σ² is the whitened residuals' sum of squares over n − r. With R'AR = I, log det A changes to first order as the
sum of squares of the columns ZR does once they are whitened.

Of a penalised fit, Z has the directions that the rows decide more than the prior. The others stay in the residuals.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ajlstat.arrays import Array
from ajlstat.covariance.estimation import Estimate, Score, displaced, estimate_covariance, innovation_score
from ajlstat.covariance.protocol import Covariance, Visits
from ajlstat.design.features import Arrangement, Block
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Design
from ajlstat.design.study import Chunk
from ajlstat.linalg import for_products, inverse_root
from ajlstat.regression.prior import coefficients_of
from ajlstat.regression.regression import Regression

# The steps of second differences, as parts of a parameter's standard error and at most of its size.
_STEP_IN_ERRORS, _STEP_IN_SIZES = 0.01, 0.01
_MIN_INFORMATION = 1e-6


class RestrictedLikelihood:
    """The deviance of outcomes that share one covariance. `Likelihood` has the contract.

    ``bases`` span each group's design, and fix the coordinates in which det A is taken. At first they are found from
    the directions of the ``span``, or from all.
    """

    def __init__(
        self, design: Design, blocks: list[Block], outcomes: Array, span: Array | None, bases: list[Any] | None = None
    ) -> None:
        self.design, self.blocks, working = design, blocks, design.working
        grams, cross = design.normal_equations(blocks, outcomes)
        self.bases = bases or [_of_full_rank(np.eye(len(gram)) if span is None else span, gram) for gram in grams]
        reduced = [basis.T @ gram @ basis for basis, gram in zip(self.bases, grams, strict=True)]
        self.roots = [basis @ inverse_root(gram)[0] for basis, gram in zip(self.bases, reduced, strict=True)]
        log_determinants = np.array([np.linalg.slogdet(gram)[1] for gram in reduced])[working.group_of]
        coefficients = coefficients_of(self.roots, (group.outcomes for group in working.groups), cross)
        residuals = design.residuals(outcomes, blocks, coefficients)
        self.residuals = working.passes.map(np.where, working.study.observed, residuals, 0.0)
        ranks = np.array([basis.shape[1] for basis in self.bases])[working.group_of] - design.n_anchors(blocks)
        self.dof = np.maximum(working.counts - ranks, 1)
        squares = working.passes.sum(lambda values: (values**2).sum(axis=0), working.whiten(residuals))
        self.variances = np.maximum(squares / self.dof, 1e-300)
        self.deviance = float(self.dof @ np.log(self.variances) + log_determinants.sum() + working.log_determinant)

    def _pieces(self, chunk: Chunk) -> Iterator[tuple[Array, Visits, Array]]:
        """For each group on a chunk: its outcomes, its visits, and their standardised residuals."""
        for group in self.design.working.groups:
            residuals = self.residuals[chunk.rows][:, group.outcomes] / np.sqrt(self.variances[group.outcomes])
            yield group.outcomes, _on(chunk, group.visits), residuals

    def _squares_of_design(self, points: Array) -> Array:
        """‖WZR‖² for each outcome, at each point."""
        design, blocks, working = self.design, self.blocks, self.design.working
        covariance, pairs = working.covariances[0], list(zip(working.groups, self.roots, strict=True))
        if design.is_kronecker(np.concatenate([block.columns for block in blocks])):
            common = ((group.common.visits, [design.for_one_subject(blocks, root)]) for group, root in pairs)
            return np.array([covariance.spreads(points, *each)[:, 1] for each in common])[working.group_of]
        plan = Arrangement(design.study, blocks)
        arranged = [(group.visits, plan.arranged(root)) for group, root in pairs]

        def part(chunk: Chunk) -> Array:
            features = design.features(plan, chunk)
            own = ((_on(chunk, visits), [features.times(root)]) for visits, root in arranged)
            return np.array([covariance.spreads(points, *each)[:, 1] for each in own])

        return sum_over_clusters(design.study, part, width=len(self.roots[0]))[working.group_of]

    def score(self) -> Score:
        covariance = self.design.working.covariances[0]
        points, steps = displaced(covariance)

        def part(chunk: Chunk) -> tuple[Array, Array]:
            gradient, information = np.empty((len(self.dof), len(steps))), np.zeros((len(steps), len(steps)))
            for outcomes, visits, residuals in self._pieces(chunk):
                gradient[outcomes], of_group = innovation_score(covariance, visits, residuals)
                information += of_group
            return gradient, information

        gradient, information = sum_over_clusters(self.design.study, part, width=len(self.dof) * (len(steps) + 4))
        squares = self._squares_of_design(np.vstack([covariance.parameters.point, points]))
        return Score(gradient + (squares[:, 1:] - squares[:, :1]) / steps, information)

    def spreads(self, points: Array) -> tuple[Array, Array]:
        """At each point: log det V + ‖WZR‖² over all outcomes, and each outcome's whitened sum of squares over σ²."""
        covariance = self.design.working.covariances[0]

        def part(chunk: Chunk) -> tuple[Array, Array]:
            determinants, squares = np.zeros(len(points)), np.empty((len(points), len(self.dof)))
            for outcomes, visits, residuals in self._pieces(chunk):
                found = covariance.spreads(points, visits, np.hsplit(residuals, len(outcomes)))
                determinants += len(outcomes) * found[:, 0]
                squares[:, outcomes] = found[:, 1:]
            return determinants, squares

        determinants, squares = sum_over_clusters(self.design.study, part, width=len(self.dof))
        return determinants + self._squares_of_design(points).sum(axis=0), squares


def _on(chunk: Chunk, visits: Visits) -> Visits:
    is_whole = chunk.rows.stop - chunk.rows.start == len(visits.time)
    return visits if is_whole else visits.take(np.arange(chunk.subjects.start, chunk.subjects.stop))


def _of_full_rank(span: Array, gram: Array) -> Any:
    """The directions of a ``span``, or as many combinations of them as the rows determine."""
    directions = for_products(span)
    root, null = inverse_root(directions.T @ gram @ directions)
    return directions @ root if null.size else directions


def restricted_estimate(regression: Regression, chosen: list[int], tolerance: float) -> Estimate[Covariance]:
    """The REML estimate of the one covariance that the ``chosen`` outcomes share, starting from its present values."""
    design, blocks, bases = regression.design.only(chosen), regression.blocks, None
    outcomes, span = regression.passes.take(regression.outcomes, np.s_[:, chosen]), regression.decided(chosen)

    def likelihood(covariance: Covariance) -> RestrictedLikelihood:
        nonlocal bases
        found = RestrictedLikelihood(
            design.under([covariance] * design.study.n_outcomes), blocks, outcomes, span, bases
        )
        bases = found.bases
        return found

    return estimate_covariance(design.working.covariances[0], likelihood, tolerance)


def precision_changes(regression: Regression, chosen: list[int]) -> Array:
    """How the estimated covariance leaves each outcome's Z'V⁻¹Z uncertain, for outcomes that share one.

    The result D is K × J × q × q. With C the inverse of Z'V⁻¹Z, the estimated variance σ² c'Cc of a combination has the
    variance σ⁴ Σ_j (c'C D_j C c)². This is the delta method on the REML deviance's Hessian, as in lmerTest.

    A variance between subjects that is estimated at 0 has no Hessian there. It counts as a source of its own, with its
    expected information: a few subjects that happen to agree do not show that subjects never differ.
    """
    design, blocks = regression.design.only(chosen), regression.blocks
    covariance, working = design.working.covariances[0], design.working
    outcomes = regression.passes.take(regression.outcomes, np.s_[:, chosen])
    fit, parameters = RestrictedLikelihood(design, blocks, outcomes, regression.decided(chosen)), covariance.parameters
    information = fit.score().information.diagonal()
    steps = np.minimum(_STEP_IN_ERRORS / np.sqrt(information + 1e-300), _STEP_IN_SIZES * parameters.size)
    is_inside = (parameters.point - steps > parameters.lower) & (parameters.point + steps < parameters.upper)
    used = np.flatnonzero((information * parameters.size**2 > _MIN_INFORMATION) & (is_inside | parameters.is_between))
    moves, is_inside = np.diag(steps)[used], is_inside[used]

    standardized = working.passes.map(np.divide, fit.residuals, np.sqrt(fit.variances))

    # From here on, derivatives are by parameters in units of their steps.
    def products(point: Array) -> tuple[Array, Array]:
        moved = design.under([covariance.at(point)] * len(fit.dof))
        return moved.normal_equations(blocks, standardized)

    differences = [
        zip(products(parameters.point + move), products(parameters.point - move), strict=True) for move in moves
    ]
    grams, crosses = (
        np.array(each) for each in zip(*([(a - b) / 2 for a, b in pair] for pair in differences), strict=True)
    )
    of_determinants, of_squares, slopes = _second_differences(fit, parameters.point, moves)
    for position, (group, root) in enumerate(zip(working.groups, fit.roots, strict=True)):
        changes = (root.T @ grams[:, position] @ root).reshape(len(used), -1)
        shifts = (root.T @ crosses[:, :, group.outcomes]).reshape(len(used), -1)
        of_determinants -= len(group.outcomes) * changes @ changes.T
        of_squares -= 2 * shifts @ shifts.T

    # The logs of the outcomes' variances follow the parameters. The first is held, since V has a scale of its own.
    inside, n_others = np.flatnonzero(is_inside), len(fit.dof) - 1
    hessian = (of_determinants + of_squares)[inside][:, inside]
    hessian = np.block([[hessian, -slopes[inside, 1:]], [-slopes[inside, 1:].T, np.diag(fit.dof[1:])]])
    at_zero = np.flatnonzero(~is_inside)
    expected = np.maximum(-of_determinants[at_zero, at_zero], 1e-300)
    errors = block_diag(_error_root(hessian), np.diag(np.sqrt(2 / expected)))
    by_parameter = np.empty((len(used), len(errors)))
    by_parameter[np.append(inside, at_zero)] = np.delete(errors, len(inside) + np.arange(n_others), axis=0)
    by_variance = np.vstack([np.zeros(len(errors)), errors[len(inside) : len(inside) + n_others]])
    present = design.gram(blocks) - design.anchor(blocks)
    return np.array(
        [
            by_variance[k, :, None, None] * present[group] - np.tensordot(by_parameter, grams[:, group], (0, 0))
            for k, group in enumerate(working.group_of)
        ]
    )


def _second_differences(fit: RestrictedLikelihood, point: Array, moves: Array) -> tuple[Array, Array, Array]:
    """The Hessians of the two parts of `RestrictedLikelihood.spreads`, and the slopes of each outcome's squares."""
    first, second = np.triu_indices(len(moves), 1)
    offsets = np.vstack([moves, moves[first] + moves[second]])
    determinants, squares = fit.spreads(np.vstack([point, point + offsets, point - offsets]))

    def hessian(values: Array) -> Array:
        along = values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0]
        found = np.diag(along[: len(moves)])
        found[first, second] = found[second, first] = (along[len(moves) :] - along[first] - along[second]) / 2
        return found

    up, down = squares[1:].reshape(2, len(offsets), -1)[:, : len(moves)]
    return hessian(determinants), hessian(squares.sum(axis=1)), (up - down) / 2


def _error_root(hessian: Array) -> Array:
    """E with EE' = 2 H⁻¹, the covariance of the estimates. Directions that the data leave flat are left out."""
    scale = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-300))
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    is_determined = np.abs(values) > _MIN_INFORMATION
    return scale[:, None] * vectors * np.sqrt(2 * is_determined / np.maximum(np.abs(values), _MIN_INFORMATION))
