"""The tests of a term: for no effect, and for an effect that is constant in time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.basis.roughness_penalty import by_smoothness
from ajlstat.design.curves import Curves
from ajlstat.inference.degrees_of_freedom import DofMethod
from ajlstat.inference.joint_test import JointTest, joint_test, model_covariances
from ajlstat.inference.sandwich import Sandwich, Shrinkage
from ajlstat.linalg import inverse_root
from ajlstat.regression.regression import Regression


class FixedTests(NamedTuple):
    """A fit in which some terms are unpenalised on ``bases`` (by label) that the search did not choose."""

    regression: Regression
    bases: dict[str, Basis]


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
    """The basis of the curve with each column at its mean, and the matrix that gives its coefficients."""
    basis = union(term.basis for term in curves.terms)
    parts = (np.kron(mean, embedding(term.basis, basis)) for term, mean in zip(curves.terms, means, strict=True))
    return basis, np.hstack(list(parts))


def centred(regression: Regression, means: list[Array]) -> Regression | None:
    """The same fit with the average subject's curve for its intercept, if the intercept's basis holds that."""
    curves, (basis, matrix) = regression.curves, _to_average(regression.curves, means)
    if basis != curves.terms[0].basis:
        return None
    coefficients, to_reported = (
        np.vstack([matrix @ whole, whole[basis.size :]]) for whole in (curves.coefficients, regression.to_reported)
    )
    return replace(regression, curves=replace(curves, coefficients=coefficients), to_reported=to_reported)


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
    """The tests of all of a term's coefficients."""
    term = curves.terms[position]
    unit = model_covariances(sandwich, term.rows)
    test = partial(joint_test, sandwich, curves.coefficients, term.rows, null_term=position, unit=unit)
    effect = test()
    if term.basis.size == 1:
        return TermTests(effect, JointTest())
    # Coefficients can differ in size by the span of time itself, so contrast them on one scale.
    scale = np.abs(term.basis(np.append(term.basis.centers, term.basis.upper))).max(axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    contrast = np.kron(np.eye(len(term.names)), null_space((term.basis.constant * scale)[None]).T * scale)
    return TermTests(effect, test(contrast))


def on_fixed_basis(sandwich: Sandwich, curves: Curves, position: int, basis: Basis) -> TermTests:
    """The tests of a term's projection on a basis. It is the same whatever else the term's own basis holds.

    The m-th smoothest function has the weight 1/m, since most effects are nearly constant or a trend.
    """
    term = curves.terms[position]
    functions = np.eye(basis.size)
    functions[: basis.smooth_size, : basis.smooth_size] = by_smoothness(basis.smooth_part)
    # Known breaks are what the user asks about, so they follow the constant.
    order = [0, *range(basis.smooth_size, basis.size), *range(1, basis.smooth_size)]
    functions = embedding(basis, term.basis) @ functions[:, order]
    root = inverse_root(np.mean([loading[term.rows] @ loading[term.rows].T for loading in sandwich.loadings], axis=0))[
        0
    ]
    parts = _orthonormal([root.T @ np.kron(np.eye(len(term.names)), function[:, None]) for function in functions.T])

    def test(first: int) -> JointTest:
        if not any(part.size for part in parts[first:]):
            return JointTest()
        weights = np.repeat(1 / np.arange(1, len(parts) - first + 1), [part.shape[1] for part in parts[first:]])
        contrast = (root @ np.hstack(parts[first:])).T
        return joint_test(sandwich, curves.coefficients, term.rows, contrast, weights=weights, null_term=position)

    return TermTests(test(0), test(1))


def _orthonormal(blocks: list[Array]) -> list[Array]:
    """An orthonormal basis of what each block of columns adds to those before it."""
    parts: list[Array] = []
    for block in blocks:
        rest = block - sum(part @ (part.T @ block) for part in parts)
        parts.append(rest @ inverse_root(rest.T @ rest, (block**2).sum(axis=0))[0])
    return parts
