"""Degrees of freedom that belong to the combination of coefficients that is tested. Nothing here needs the rows.

A combination's estimated variance is taken as a multiple of a chi-squared with the same mean and variance
(Satterthwaite). A combination is ``weights @ coefficients[rows]``, one for each row of ``weights``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ajlstat.arrays import Array
from ajlstat.linalg import for_products, inverse_root, packed

_BATCH_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean and variance of the sandwich under the working model, for the coefficients at ``rows``.

    In the coordinates z = weights @ ``to_coordinates``, the sandwich S has the mean ``mean``. For a symmetric P, the
    summed variances of the entries of P^½ S P^½ are p' ``variance`` p, where p is `packed` P.
    """

    rows: Array
    to_coordinates: Array
    mean: Array
    variance: Array

    def holds(self, rows: Array, weights: Array) -> Array:
        return np.count_nonzero(weights[:, ~np.isin(rows, self.rows)], axis=1) == 0

    def _coordinates(self, rows: Array, weights: Array) -> Array:
        is_inside = np.isin(rows, self.rows)
        return weights[:, is_inside] @ self.to_coordinates[np.searchsorted(self.rows, rows[is_inside])]

    def of(self, rows: Array, weights: Array) -> Array:
        z, (first, second) = self._coordinates(rows, weights), np.triu_indices(len(self.mean))
        z /= np.sqrt(np.maximum(((z @ self.mean) * z).sum(axis=1), 1e-300))[:, None]
        batches = np.array_split(z, 1 + len(z) * len(first) // _BATCH_CELLS)
        products = (batch[:, first] * batch[:, second] for batch in batches)
        return 2 / np.maximum(np.concatenate([((p @ self.variance) * p).sum(axis=1) for p in products]), 1e-300)

    def jointly(self, rows: Array, weights: Array) -> float:
        """Those of the Wishart distribution with the same total variance: clubSandwich's HTZ."""
        z = self._coordinates(rows, weights)
        z = inverse_root(z @ self.mean @ z.T)[0].T @ z
        p = packed(z.T @ z)
        return len(z) * (len(z) + 1) / max(float(p @ self.variance @ p), 1e-300)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoefficientDof:
    """The degrees of freedom of each coefficient (``dof``), and what is known of those of their combinations.

    A combination gets the first of these that applies, and never over ``most``:

    1. Within one of the ``exact`` sets of coefficients, its own.
    2. Within one curve (``curve_of`` numbers them), the harmonic mean of the coefficients', by share of its variance.
    3. The same mean over ``directions`` (q × ·), which are uncorrelated and do not depend on how terms are coded.
    """

    dof: Array
    most: float
    curve_of: Array
    exact: tuple[Moments, ...] = ()
    directions: Array | None = None
    direction_dof: Array | None = None

    @staticmethod
    def each(dof: Array) -> CoefficientDof:
        """With nothing known but each coefficient's own."""
        return CoefficientDof(dof=dof, most=float(dof.max()), curve_of=np.zeros(len(dof), dtype=int))

    @staticmethod
    def constant(size: int, dof: float) -> CoefficientDof:
        return CoefficientDof.each(np.full(size, float(dof)))

    def _spans_curves(self, rows: Array, weights: Array) -> Array:
        is_used, curve = weights != 0, self.curve_of[rows]
        return (is_used & (curve != curve[is_used.argmax(axis=1), None])).any(axis=1)

    def of(self, rows: Array, weights: Array, variances: Array) -> Array:
        """For each combination. ``variances`` are those of the coefficients at ``rows``."""
        dof = _harmonic_mean(self.dof[rows], weights**2 * variances)
        if self.directions is not None and self.direction_dof is not None:
            across = self._spans_curves(rows, weights)
            dof[across] = _harmonic_mean(self.direction_dof, (weights[across] @ self.directions[rows]) ** 2)
        for moments in self.exact:
            if (inside := moments.holds(rows, weights)).any():
                dof[inside] = moments.of(rows, weights[inside])
        return np.clip(dof, 1, self.most)

    def jointly(self, rows: Array, weights: Array, variances: Array) -> float:
        """For the combinations together."""
        for moments in self.exact:
            if moments.holds(rows, weights).all():
                return float(np.clip(moments.jointly(rows, weights), 1, self.most))
        spans_curves = self._spans_curves(rows, np.abs(weights).sum(axis=0)[None])[0]
        if self.directions is None or self.direction_dof is None or not spans_curves:
            return float(1 / np.mean(1 / self.of(rows, weights, variances)))
        z = for_products(weights) @ self.directions[rows]
        shares = ((inverse_root(z @ z.T)[0].T @ z) ** 2).sum(axis=0)
        return float(_harmonic_mean(self.direction_dof, shares[None])[0])


def _harmonic_mean(dof: Array, shares: Array) -> Array:
    shares = shares + 1e-300
    return shares.sum(axis=1) / (shares @ (1 / dof))


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelDof:
    """For model-based errors, whose uncertainty is that of the covariance's parameters.

    A combination c has the variance c' ``unit`` c, up to a factor. Its estimate has the variance
    Σ_j (c' changes_j c)².
    """

    unit: Array
    changes: Array
    most: float

    @cached_property
    def dof(self) -> Array:
        return self._from(self.unit.diagonal(), self.changes.diagonal(0, 1, 2))

    def _from(self, variance: Array, changes: Array) -> Array:
        relative = np.divide(changes, variance, out=np.zeros(changes.shape), where=variance > 0)
        return np.clip(2 / np.maximum((relative**2).sum(axis=0), 1e-300), 1, self.most)

    def of(self, rows: Array, weights: Array, variances: Array) -> Array:
        forms = [
            ((weights @ matrix[np.ix_(rows, rows)]) * weights).sum(axis=1) for matrix in (self.unit, *self.changes)
        ]
        return self._from(forms[0], np.array(forms[1:]))

    def jointly(self, rows: Array, weights: Array, variances: Array) -> float:
        """Those of the F with the mean of the squared t values of uncorrelated combinations (Fai and Cornelius).

        These are the principal axes of the uncertainty, so that any coding of one hypothesis gives the same.
        """
        weights = inverse_root(weights @ self.unit[np.ix_(rows, rows)] @ weights.T)[0].T @ weights
        if not len(weights):
            return self.most
        changes = weights @ self.changes[:, rows][:, :, rows] @ weights.T
        axes = np.linalg.eigh((changes @ changes).sum(axis=0))[1]
        each = self.of(rows, axes.T @ weights, variances)
        # With 2 or fewer, t² has no mean.
        return float(each.min() if each.min() <= 2 else 2 + 1 / np.mean(1 / (each - 2)))


DofMethod = CoefficientDof | ModelDof
