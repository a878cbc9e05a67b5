"""The whitened design in orthonormal coordinates, for each set of outcomes that share one."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.curves import Regression
from ajlstat.design.study import Chunk
from ajlstat.linalg import inverse_root


class Projection:
    """Q = (whitened design) @ ``root``, on the coefficients that are free for these ``outcomes``.

    ``loadings`` take Q's coordinates to the reported coefficients, and ``null`` spans what the rows leave open.

    With fixed effects, whitening empties each subject's first row. Here that row holds the subject's level instead,
    against the mean of the design over subjects. So the average level has an error, and nothing else is touched.
    """

    def __init__(self, regression: Regression, outcomes: Array, deviation: Array) -> None:
        study, working, first = regression.design.study, regression.design.working, outcomes[0]
        self.outcomes, self.group, self.visits = outcomes, working.group_of[first], working.visits[first]
        gram, self.n_rows = regression.gram[self.group], self.visits.n_informative
        self.level_row = self.levels = None
        if regression.levels is not None:
            effects = regression.levels.effects[:, first]
            weight = deviation[first] / max(float(np.nanstd(effects, ddof=1)), 1e-3 * deviation[first])
            self.level_row, self.levels = weight * regression.levels.mean_rows[first], weight * effects
            gram = gram - regression.design.anchor(regression.blocks)
            gram += len(self.visits.first_rows) * np.outer(self.level_row, self.level_row)
            self.n_rows += 1
        free = regression.free_directions(first)
        if free is None:
            self.root, null = inverse_root(gram)
        else:
            self.root, null = (free @ part for part in inverse_root(free.T @ gram @ free))
        self.loadings, self.null = regression.to_reported @ self.root, regression.to_reported @ null
        if regression.pinned is not None:
            self.loadings[regression.pinned[:, first]] = self.null[regression.pinned[:, first]] = 0.0
        self.rank = self.root.shape[1]
        self.residual_dof = max(self.n_rows - self.rank, 1)
        self.n_clusters = int(np.logical_or.reduceat(self.visits.observed, study.cluster_rows[:-1]).sum())

    def _first_rows(self, chunk: Chunk) -> Array:
        rows = self.visits.first_rows
        return rows[slice(*np.searchsorted(rows, [chunk.rows.start, chunk.rows.stop]))]

    def basis(self, whitened_designs: list[Array], chunk: Chunk) -> Array:
        """Q on one chunk, from `Design.whitened`."""
        basis = whitened_designs[self.group] @ self.root
        if self.level_row is not None:
            basis[self._first_rows(chunk) - chunk.rows.start] = self.level_row @ self.root
        return basis

    def residuals(self, whitened: Array, chunk: Chunk) -> Array:
        """These outcomes' on one chunk, from the whitened residuals of all."""
        residuals = whitened[chunk.rows][:, self.outcomes]
        if self.levels is not None:
            rows = self._first_rows(chunk)
            residuals[rows - chunk.rows.start, 0] = self.levels[self.visits.subject[rows]]
        return residuals


def projections(regression: Regression, deviation: Array) -> list[Projection]:
    """``deviation`` is each outcome's whitened residual standard deviation."""
    working = regression.design.working
    if regression.free is None and regression.levels is None:
        sets = [group.outcomes for group in working.groups]
    else:
        sets = list(np.arange(working.study.n_outcomes)[:, None])
    return [Projection(regression, outcomes, deviation) for outcomes in sets]
