"""The prior that penalises a design's coefficients, and the penalised normal equations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, positions_by_value
from ajlstat.linalg import BlockDiagonal, inverse_root

# A variance of 0 counts as this part of the roughest outcome's, where outcomes share their coordinates.
_MIN_SHARE = 1e-6


class Root(NamedTuple):
    """With G the Gram matrix and P the prior's precision, ``root`` is R with R'(G + P)R = I.

    ``null`` spans what neither determines. ``prior_rows`` are the prior's pseudo-observations L, so that L'L = R'PR,
    and ``block`` is the position of each one's term.
    """

    root: Array
    null: Array
    prior_rows: Array
    block: Array

    @property
    def dof(self) -> float:
        """The effective number of coefficients."""
        return self.root.shape[1] - float((self.prior_rows**2).sum())


@dataclass(frozen=True, eq=False)
class Prior:
    """Coefficients are ``directions`` (q × m) times m independent values with mean 0.

    ``variances`` (K × m) are in units of each outcome's error variance: infinite for a free value, and 0 for one that
    the outcome lacks. ``block`` is the position of each value's term.
    """

    directions: BlockDiagonal
    variances: Array
    block: Array

    @staticmethod
    def joined(priors: Sequence[Prior]) -> Prior:
        return Prior(
            BlockDiagonal(part for prior in priors for part in prior.directions.parts),
            np.hstack([prior.variances for prior in priors]),
            np.repeat(np.arange(len(priors)), [len(prior.block) for prior in priors]),
        )

    @staticmethod
    def flat(size: int, n_outcomes: int) -> Prior:
        directions = BlockDiagonal([(np.eye(1), size)])
        return Prior(directions, np.full((n_outcomes, size), np.inf), np.zeros(size, dtype=int))

    def unpenalised(self) -> Prior:
        """The same coefficients, all free."""
        return Prior(self.directions, np.where(self.variances > 0, np.inf, 0.0), self.block)

    def roughest(self, outcomes: Array) -> tuple[Prior, Array]:
        """One prior as loose as any of these outcomes'; and how many times tighter each is on its `Root.prior_rows`."""
        variances = self.variances[outcomes].max(axis=0)
        is_penalised = (variances > 0) & np.isfinite(variances)
        shares = self.variances[outcomes][:, is_penalised] / variances[is_penalised]
        return Prior(self.directions, variances[None], self.block), 1 / np.maximum(shares, _MIN_SHARE)

    def for_columns(self, n_columns: int) -> Prior:
        """That of one column, for each of a term's."""
        if n_columns == 1:
            return self
        directions = BlockDiagonal((block, n_columns) for block, _ in self.directions.parts)
        return Prior(directions, np.tile(self.variances, n_columns), np.tile(self.block, n_columns))

    def root(self, gram: Array, outcome: int) -> Root:
        """Penalties span many powers of ten. On these directions they are diagonal, and so lose nothing to rounding."""
        used = self.variances[outcome] > 0
        directions, precision = self.directions.columns(used), 1 / self.variances[outcome, used]
        normal = directions.T @ gram @ directions
        normal[np.diag_indices_from(normal)] += precision
        root, null = inverse_root(normal)
        is_penalised = precision > 0
        prior_rows = np.sqrt(precision[is_penalised, None]) * root[is_penalised]
        return Root(directions @ root, directions @ null, prior_rows, self.block[used][is_penalised])


def solved(gram: Array, prior: Prior | None, outcome: int) -> Root:
    if prior is not None:
        return prior.root(gram, outcome)
    root, null = inverse_root(gram)
    return Root(root, null, np.empty((0, root.shape[1])), np.empty(0, dtype=int))


def coefficients_of(roots: Iterable[Array], sets: Iterable[Array], cross: Array) -> Array:
    """From `Design.cross`, given the inverse root of the normal equations of each set of outcomes."""
    coefficients = np.empty_like(cross)
    for root, outcomes in zip(roots, sets, strict=True):
        coefficients[:, outcomes] = root @ (root.T @ cross[:, outcomes])
    return coefficients


def alike(group_of: Array, variances: Array | None) -> list[Array]:
    """The outcomes, in sets that share a Gram matrix and a prior."""
    keys = [(group, b"" if variances is None else variances[k].tobytes()) for k, group in enumerate(group_of.tolist())]
    return [np.array(outcomes) for outcomes in positions_by_value(keys).values()]
