"""The tests of a term: for no effect, and for an effect that is constant in time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from ajlstat.arrays import Array
from ajlstat.basis.clocks import harmonic_numbers
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.basis.roughness_penalty import by_smoothness
from ajlstat.design.curves import Curves
from ajlstat.inference.degrees_of_freedom import DofMethod
from ajlstat.inference.joint_test import JointTest, joint_test, model_covariances, standardised_test
from ajlstat.inference.sandwich import Sandwich, Shrinkage


class TermTests(NamedTuple):
    effect: JointTest
    varying: JointTest


@dataclass(frozen=True, eq=False)
class _CombinationDof:
    """That of ``matrix @`` the coefficients of another, which have these ``variances``. Only tests ask for it."""

    dof_method: DofMethod
    matrix: Array
    variances: Array

    def jointly(self, rows: Array, weights: Array, variances: Array) -> float:
        return self.dof_method.jointly(np.arange(len(self.variances)), weights @ self.matrix[rows], self.variances)


def _to_average(curves: Curves, means: list[Array]) -> tuple[Basis, Array]:
    """The basis of the curve with each column at its mean and no event, and the matrix that gives its coefficients."""
    basis = union(term.basis for term in curves.terms if term.basis.event is None)
    parts = (
        np.kron(mean, np.zeros((basis.size, term.basis.size)) if term.basis.event else embedding(term.basis, basis))
        for term, mean in zip(curves.terms, means, strict=True)
    )
    return basis, np.hstack(list(parts))


def of_average_subject(sandwich: Sandwich, curves: Curves, means: list[Array]) -> tuple[Sandwich, Curves]:
    """The curves with each column at its mean, as those of an intercept alone, and their sandwich."""
    (basis, matrix), intercept = _to_average(curves, means), curves.terms[0]
    loadings = {id(loading): matrix @ loading for loading in sandwich.loadings}
    dof_method: dict[Any, Any] = {
        method: _CombinationDof(method, matrix, (unit**2).sum(axis=1))
        for method, unit in zip(sandwich.dof_method, sandwich.loadings, strict=True)
    }
    average = replace(
        sandwich,
        influence=sandwich.influence @ matrix.T,
        shocks=sandwich.shocks @ matrix.T,
        dof_method=[dof_method[method] for method in sandwich.dof_method],
        loadings=[loadings[id(loading)] for loading in sandwich.loadings],
        null=[matrix @ null for null in sandwich.null],
        shrinkage=[Shrinkage(vectors @ matrix.T, term) for vectors, term in sandwich.shrinkage],
    )
    return average, Curves((replace(intercept, basis=basis),), matrix @ curves.coefficients)


def as_fitted(sandwich: Sandwich, curves: Curves, position: int) -> TermTests:
    """The tests of all of a term's coefficients, apart from its leads."""
    term = curves.terms[position]
    unit, others = (
        model_covariances(sandwich, term.rows),
        np.delete(np.eye(term.basis.size), term.basis.of_leads, axis=0),
    )
    test = partial(joint_test, sandwich, curves.coefficients, term.rows, null_term=position, unit=unit)
    effect = test(np.kron(np.eye(len(term.names)), others)) if term.basis.leads else test()
    if len(others) == 1:
        return TermTests(effect, JointTest())
    # Coefficients can differ in size by the span of time itself, so contrast them on one scale.
    scale = others @ np.abs(term.basis(np.append(term.basis.centers, term.basis.upper))).max(axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    changes = (null_space((others @ term.basis.constant * scale)[None]).T * scale) @ others
    return TermTests(effect, test(np.kron(np.eye(len(term.names)), changes)))


def leads_test(sandwich: Sandwich, curves: Curves, position: int) -> JointTest:
    term = curves.terms[position]
    contrast = np.kron(np.eye(len(term.names)), np.eye(term.basis.size)[term.basis.of_leads])
    return joint_test(sandwich, curves.coefficients, term.rows, contrast) if len(contrast) else JointTest()


def smooth_tests(sandwich: Sandwich, curves: Curves, position: int, basis: Basis, *, has_level: bool) -> TermTests:
    """The tests of a penalised curve, by its scores on the functions of a basis. Those do not depend on its prior.

    With H the model's covariance of the curve's coefficients b, the scores are H⁻¹b. The m-th smoothest function has
    the weight 1/m, since most effects are nearly constant or a trend. If fixed effects leave it no level, it can
    only change, and the two tests are one.
    """
    term = curves.terms[position]
    functions = np.eye(basis.size)
    functions[: basis.smooth_size, : basis.smooth_size] = by_smoothness(basis.smooth_part)
    # Known breaks and cycles are what the user asks about, so they come before the waves of their own speed.
    speeds = [np.arange(basis.smooth_size), np.full(len(basis.breaks), 0.1), harmonic_numbers(basis.cycles) - 0.5]
    order = np.argsort(np.concatenate(speeds), kind="stable")
    is_effect = np.ones((len(term.names), term.basis.size))
    is_effect[:, term.basis.of_leads] = 0.0
    functions = embedding(basis, term.basis) @ functions[:, order]
    features = np.hstack([np.kron(np.eye(len(term.names)), function[:, None]) for function in functions.T])
    distinct, found = {id(loading): k for k, loading in enumerate(sandwich.loadings)}, {}
    for key, k in distinct.items():
        vectors, owner = sandwich.shrinkage[k]
        found[key] = _orthonormal_scores(
            sandwich.loadings[k][term.rows] * is_effect.reshape(-1, 1),
            vectors[owner == position][:, term.rows] / sandwich.deviations[k],
            features,
        )
    scores = np.array([found[id(loading)] for loading in sandwich.loadings])
    if not scores[:, len(term.names) :].any():  # The curve cannot change, except at breaks.
        return as_fitted(sandwich, curves, position)

    def test(first: int) -> JointTest:
        numbers = np.repeat(np.arange(basis.size), len(term.names))
        is_tested = scores.any(axis=(0, 2)) & (numbers >= first)
        if not is_tested.any():
            return JointTest()
        weights = 1 / (1 + np.unique(numbers[is_tested], return_inverse=True)[1])
        return standardised_test(
            sandwich, curves.coefficients, term.rows, scores[:, is_tested], null_term=position, weights=weights
        )

    effect = test(0)
    return TermTests(effect, test(1) if has_level else effect)


def _orthonormal_scores(loadings: Array, shrinkage: Array, features: Array) -> Array:
    """Contrasts that give each feature's score net of those before it, at unit variance if the curve is 0.

    H is ``loadings`` times its transpose, and ``shrinkage`` is the root of the prior's part of it. A feature that the
    rows say nothing more of gets 0.
    """
    lengths = np.linalg.norm(loadings, axis=1)
    scale = np.where(lengths > 0, lengths, np.inf)[:, None]
    axes, sizes, _ = np.linalg.svd(loadings / scale, full_matrices=False)
    is_kept = sizes > 1e-7 * sizes.max()
    root = axes[:, is_kept] / sizes[is_kept] / scale
    coordinates, of_prior = root.T @ features, shrinkage @ root
    information = np.eye(root.shape[1]) - of_prior.T @ of_prior
    rounding = 1e-20 * ((np.abs(root.T) @ np.abs(features)) ** 2).sum(axis=0)
    least, scores = 1e-6 * (coordinates**2).sum(axis=0) + rounding, np.zeros(coordinates.shape)
    for position, feature in enumerate(coordinates.T):
        rest = feature - scores @ (scores.T @ (information @ feature))
        if (variance := rest @ information @ rest) > least[position]:
            scores[:, position] = rest / np.sqrt(variance)
    return (root @ scores).T
