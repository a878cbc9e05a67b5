"""Curves restated so that they take known values at visits where an outcome has no error.

No row of such a visit is fitted, so a smooth curve would only be extrapolated to it. Each curve gets a function that is
1 there and 0 at the neighbouring visits, whose coefficient is a linear function of the others.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, Profile
from ajlstat.design.curves import Curves, TermCurves
from ajlstat.inference.coefficient_covariance import Whole
from ajlstat.inference.degrees_of_freedom import DofMethod, ModelDof, Moments
from ajlstat.inference.estimates import Estimates


class KnownValues(NamedTuple):
    """At a ``time``, where its ``hat`` is 1, one outcome's curves have these ``slopes`` by label, and the rest 0.

    A slope that is NaN is not known. Where the columns have their ``means``, the outcome has its ``mean``, or NaN.
    """

    outcome: int
    time: float
    hat: Profile
    slopes: dict[str, float]
    means: dict[str, Array]
    mean: float


def with_known_values(estimates: Estimates, known: Collection[KnownValues], constant: Collection[str]) -> Estimates:
    """The terms that are ``constant`` by the user's choice stay so."""
    old, terms, start = estimates.curves, [], 0
    hats = tuple(dict.fromkeys(each.hat for each in known))
    for term in old.terms:
        is_as_it_is = term.label in constant or term.basis.kind == "visits"
        basis = term.basis if is_as_it_is else _with_hats(term.basis, hats)
        terms.append(TermCurves(term.label, term.names, basis, start))
        start = terms[-1].rows.stop
    blocks = []
    for narrow, wide in zip(old.terms, terms, strict=True):
        added = narrow.basis.first_profile + len(narrow.basis.profiles) + np.arange(wide.basis.size - narrow.basis.size)
        blocks += [sparse.csr_array(np.delete(np.eye(wide.basis.size), added, axis=1))] * len(wide.names)
    widen = sparse.csr_array(sparse.block_diag(blocks))
    maps, coefficients = [widen] * len(estimates.null), widen @ old.coefficients
    for each in known:
        # The intercept comes last, since it makes up the mean.
        for term in (term for term in reversed(terms) if term.label not in constant):
            for column in range(len(term.names)):
                weights, value = _condition(terms, term, column, each)
                if not np.isnan(value):
                    row = term.column_rows(column)[_position(term, each)]
                    coefficients[row, each.outcome] += value - weights @ coefficients[:, each.outcome]
                    change = sparse.csr_array(([1.0], ([row], [0])), (start, 1)) @ sparse.csr_array(weights[None])
                    maps[each.outcome] = maps[each.outcome] - change @ maps[each.outcome]
    whole, curves = sparse.csr_array(sparse.block_diag(maps)), Curves(tuple(terms), coefficients)
    return Estimates(
        curves=curves,
        covariance=Whole(whole @ (whole @ estimates.covariance.matrix).T, len(maps)),
        dof_method=tuple(
            _mapped(*parts, curves.curve_of)
            for parts in zip(estimates.dof_method, maps, estimates.variances, strict=True)
        ),
        null=tuple(matrix @ null for matrix, null in zip(maps, estimates.null, strict=True)),
    )


def _with_hats(basis: Basis, hats: tuple[Profile, ...]) -> Basis:
    stop = basis.first_profile + len(basis.profiles)
    means = (*basis.means[:stop], *[0.0] * len(hats), *basis.means[stop:]) if basis.means else ()
    return replace(basis, profiles=(*basis.profiles, *hats), means=means)


def _position(term: TermCurves, known: KnownValues) -> int:
    """That of the function that is 1 at the visit alone."""
    if term.basis.kind == "visits":
        return int(np.argmax(term.basis(np.array([known.time]))))
    return term.basis.first_profile + term.basis.profiles.index(known.hat)


def _condition(terms: list[TermCurves], term: TermCurves, column: int, known: KnownValues) -> tuple[Array, float]:
    """The combination of the coefficients that one curve's known value fixes, and what it must be."""
    weights, time = np.zeros(terms[-1].rows.stop), np.array([known.time])
    if term.start > 0:
        weights[term.column_rows(column)] = term.basis(time)[0]
        return weights, known.slopes.get(term.label, 0.0)
    for other in terms:
        weights[other.rows] = np.kron(known.means[other.label], other.basis(time)[0])
    return weights, known.mean


def _mapped(dof_method: DofMethod, matrix: Any, variances: Array, curve_of: Array) -> DofMethod:
    """That of ``matrix @`` the coefficients, which have these ``variances``."""
    if isinstance(dof_method, ModelDof):
        changes = np.array([matrix @ (matrix @ change).T for change in dof_method.changes])
        return replace(dof_method, unit=matrix @ (matrix @ dof_method.unit).T, changes=changes)
    every, is_used = np.arange(matrix.shape[1]), 1.0 * (matrix != 0)
    dof, mixed = np.maximum(is_used @ dof_method.dof, 1.0), np.flatnonzero(is_used.sum(axis=1) > 1)
    dof[mixed] = dof_method.of(every, matrix[mixed].toarray(), variances) if len(mixed) else []
    exact = []
    for moments in dof_method.exact:
        rows = np.flatnonzero(is_used @ ~np.isin(every, moments.rows) == 0)
        exact.append(
            Moments(rows, matrix[rows][:, moments.rows] @ moments.to_coordinates, moments.mean, moments.variance)
        )
    directions = None if dof_method.directions is None else matrix @ dof_method.directions
    return replace(dof_method, dof=dof, curve_of=curve_of, exact=tuple(exact), directions=directions)
