"""The whitened design in orthonormal coordinates, for each set of outcomes that share one."""

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_sums
from ajlstat.covariance.protocol import Visits
from ajlstat.design.products import Whitened
from ajlstat.design.study import Chunk
from ajlstat.linalg import for_products, inverse_root
from ajlstat.regression.prior import Prior, Root, solved
from ajlstat.regression.regression import Regression


class OutcomeMaps(NamedTuple):
    """From a `Projection`'s coordinates to one outcome's reported coefficients, under that outcome's own prior.

    ``of_scores`` takes Q'y to the estimates. At unit variance, ``loadings`` is the root of their model-based
    covariance, and the rows of ``shrinkage`` are the root of the part of it that is the prior's.
    """

    of_scores: Array
    loadings: Array
    shrinkage: Array
    residual_dof: float


class Projection:
    """Q = (whitened design) @ ``root``, on the coefficients that are free for these ``outcomes``.

    ``loadings`` take Q's coordinates to the reported coefficients, and ``null`` spans what the rows leave open.

    A prior's pseudo-observations, ``prior_rows``, are further rows of Q, and ``prior_block`` has the term of each.
    That prior is the roughest of the outcomes', so that they share leverages and degrees of freedom. The ``maps`` of
    each outcome allow for its own.

    With fixed effects, whitening empties each subject's first row. Here that row holds the subject's level instead,
    against the mean of the design over subjects. So the average level has an error, and nothing else is touched.
    """

    def __init__(self, regression: Regression, outcomes: Array, deviation: Array) -> None:
        study, working, first = regression.design.study, regression.design.working, outcomes[0]
        self.outcomes, self.group, self.visits = outcomes, working.group_of[first], working.visits[first]
        gram, self.n_rows = regression.gram[self.group], self.visits.n_informative
        self.level_row = self.levels = None
        if regression.levels is not None:
            effects = study.passes.take(regression.levels.effects, np.s_[:, first])
            weight = deviation[first] / max(float(study.passes.deviation(effects, ddof=1)), 1e-3 * deviation[first])
            self.level_row = weight * regression.levels.mean_rows[first]
            self.levels = study.passes.map(np.multiply, weight, effects)
            gram = gram - regression.design.anchor(regression.blocks)
            gram += self.visits.layout.n_seen * np.outer(self.level_row, self.level_row)
            self.n_rows += 1
        prior, tightness = (
            (None, np.ones((len(outcomes), 0))) if regression.prior is None else regression.prior.roughest(outcomes)
        )
        solution = _confined_root(regression, gram, prior, first)
        self.root, self.prior_rows, self.prior_block = solution.root, solution.prior_rows, solution.block
        self.arrangement = regression.arrangement
        self._arranged_root = self.arrangement.arranged(self.root)
        to_reported = for_products(regression.to_reported)
        self.loadings, self.null = to_reported @ self.root, to_reported @ solution.null
        if regression.pinned is not None:
            self.loadings[regression.pinned[:, first]] = self.null[regression.pinned[:, first]] = 0.0
        self.loadings, self.null = regression.centring @ self.loadings, regression.centring @ self.null
        self.rank, self.residual_dof = self.root.shape[1], max(self.n_rows - solution.dof, 1.0)
        self.n_clusters = study.passes.sum(_n_clusters_seen, self.visits, study.cluster_rows)
        distinct = {factors.tobytes(): factors for factors in tightness}
        maps = {key: self._maps(factors) for key, factors in distinct.items()}
        self.maps = {
            outcome: maps[factors.tobytes()] for outcome, factors in zip(outcomes.tolist(), tightness, strict=True)
        }

    def _maps(self, tightness: Array) -> OutcomeMaps:
        if (tightness == 1).all():
            return OutcomeMaps(self.loadings, self.loadings, self.prior_rows @ self.loadings.T, self.residual_dof)
        change = inverse_root(np.eye(self.rank) + (self.prior_rows.T * (tightness - 1)) @ self.prior_rows)[0]
        loadings, prior_rows = self.loadings @ change, np.sqrt(tightness)[:, None] * self.prior_rows @ change
        residual_dof = max(self.n_rows - self.rank + float((prior_rows**2).sum()), 1.0)
        return OutcomeMaps(loadings @ change.T, loadings, prior_rows @ loadings.T, residual_dof)

    def _first_rows(self, chunk: Chunk) -> Array:
        rows = self.visits.first_rows
        return rows[slice(*np.searchsorted(rows, [chunk.rows.start, chunk.rows.stop]))]

    def rows(self, whitened_designs: list[Array], chunk: Chunk) -> Array:
        """The whitened design on one chunk, from `Design.whitened`."""
        rows = whitened_designs[self.group]
        if self.level_row is not None:
            rows = rows.copy()
            rows[self._first_rows(chunk) - chunk.rows.start] = self.level_row
        return rows

    def basis(self, features: list[Whitened]) -> Array:
        """Q on one chunk, from `Design.whitened_features`."""
        return self.times(features, self._arranged_root)

    def for_times(self, matrix: Array) -> Array:
        """What `times` needs to give Q @ matrix."""
        return self._arranged_root @ matrix

    def times(self, features: list[Whitened], arranged: Array) -> Array:
        product, chunk = features[self.group].times(arranged), features[self.group].chunk
        if self.level_row is not None:
            product[self._first_rows(chunk) - chunk.rows.start] = self.arrangement.arranged(self.level_row) @ arranged
        return product

    def residuals(self, whitened: Array, chunk: Chunk) -> Array:
        """These outcomes' on one chunk, from the whitened residuals of all."""
        residuals = whitened[chunk.rows][:, self.outcomes]
        if self.levels is not None:
            rows = self._first_rows(chunk)
            residuals[rows - chunk.rows.start, 0] = self.levels[self.visits.subject[rows]]
        return residuals


def _n_clusters_seen(visits: Visits, cluster_rows: Array) -> int:
    return int(np.count_nonzero(run_sums(visits.observed, cluster_rows)))


def _confined_root(regression: Regression, gram: Array, prior: Prior | None, outcome: int) -> Root:
    """The root of the normal equations, on the coefficients that an outcome is free in."""
    if regression.free is not None:
        free = for_products(regression.free[outcome])
        found = solved(free.T @ gram @ free, None, 0)
        return found._replace(root=free @ found.root, null=free @ found.null)
    if regression.pinned is None or not regression.pinned[:, outcome].any():
        return solved(gram, prior, 0)
    # A penalty on what is pinned makes it determined. Holding it at 0 then takes that penalty's effect away again.
    held = regression.to_reported[regression.pinned[:, outcome]]
    held = held / np.linalg.norm(held, axis=1, keepdims=True)
    found = solved(gram + regression.design.study.n_rows * held.T @ held, prior, 0)
    rest = np.linalg.svd(held @ found.root)[2][len(held) :].T
    return found._replace(root=found.root @ rest, prior_rows=found.prior_rows @ rest)


def projections(regression: Regression, deviation: Array) -> list[Projection]:
    """``deviation`` is each outcome's whitened residual standard deviation."""
    working = regression.design.working
    if regression.free is None and regression.levels is None:
        sets = [group.outcomes for group in working.groups]
    else:
        sets = list(np.arange(working.study.n_outcomes)[:, None])
    return [Projection(regression, outcomes, deviation) for outcomes in sets]
