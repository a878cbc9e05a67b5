"""Products with the design, whose features are a column times a function of time.

The design is built a chunk of clusters at a time, and only for the blocks that are asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, embedding
from ajlstat.covariance.protocol import Covariance
from ajlstat.design.features import Arrangement, Block, Features, spans
from ajlstat.design.passes import stack_over_clusters, sum_over_clusters
from ajlstat.design.piecewise import Factors, PiecewiseFeatures
from ajlstat.design.study import Chunk, Study
from ajlstat.design.tabulation import Tabulation
from ajlstat.design.working import WorkingModel
from ajlstat.linalg import check_gram_size

Whitened = Features | PiecewiseFeatures
_KEPT_TABULATIONS = 8
# An anchor only settles what the rows leave open, so any weight gives one fit. A light one leaves the screens alone.
_ANCHOR_WEIGHT = 1e-4


class Design:
    """A study under a working model. Z below is the design, and V the working covariance."""

    def __init__(self, working: WorkingModel) -> None:
        self.working, self.study = working, working.study
        self._tabulations: dict[tuple[Basis, ...], Tabulation] = {}
        self._between: dict[tuple[int, ...], Array] = {}
        self._known: tuple[Sequence[Block], Array] = (), np.empty(0)

    def __reduce__(self) -> tuple[Any, ...]:
        """What it has kept for speed is not worth sending."""
        return Design, (self.working,)

    def under(self, covariances: Sequence[Covariance]) -> Design:
        """The same design under other covariances."""
        return self._of(self.working.under(covariances))

    def reweighted(self, weights: Array) -> Design:
        return self._of(self.working.reweighted(weights))

    def only(self, outcomes: list[int]) -> Design:
        return self._of(self.working.only(outcomes))

    def _of(self, working: WorkingModel) -> Design:
        design = Design(working)
        design._tabulations, design._between = self._tabulations, self._between
        return design

    def functions(self, basis: Basis, chunk: Chunk) -> Array:
        """The basis at each row of a chunk."""
        return self.matrix([Block(np.array([0]), basis)], chunk)

    def matrix(self, blocks: Sequence[Block], chunk: Chunk) -> Array:
        """Z on one chunk."""
        if all(block.basis.is_piecewise for block in blocks):
            return self._tabulation(blocks).matrix(self.study, blocks, chunk)
        runs = (list(run) for _, run in groupby(blocks, lambda block: block.basis.is_piecewise or block.basis))
        return np.hstack(
            [self.matrix(run, chunk) if run[0].basis.is_piecewise else self._evaluated(run, chunk) for run in runs]
        )

    def _evaluated(self, blocks: Sequence[Block], chunk: Chunk) -> Array:
        """Z for blocks of one basis, which has no `Tabulation`."""
        basis, columns = blocks[0].basis, np.concatenate([block.columns for block in blocks])
        times, place = np.unique(self.study.clock(basis.event)[chunk.rows], return_inverse=True)
        return (self.study.values(columns, chunk)[:, :, None] * basis(times)[place][:, None]).reshape(len(place), -1)

    def _tabulation(self, blocks: Sequence[Block]) -> Tabulation:
        bases = tuple(dict.fromkeys(block.basis for block in blocks))
        if (tabulation := self._tabulations.get(bases)) is None:
            if len(self._tabulations) >= _KEPT_TABULATIONS:
                self._tabulations.clear()
            tabulation = self._tabulations[bases] = Tabulation(bases, self.study.distinct_times)
        return tabulation

    def whitened(self, blocks: Sequence[Block], chunk: Chunk) -> list[Array]:
        """WZ on one chunk, for each group."""
        matrix, (*others, last) = self.matrix(blocks, chunk), self.working.groups
        copies = [group.whitener.forward(matrix.copy(), chunk.rows) for group in others]
        return [*copies, last.whitener.forward(matrix, chunk.rows)]

    def features(self, arrangement: Arrangement, chunk: Chunk) -> Features | Factors:
        """Z on one chunk, for products."""
        if arrangement.goes_by_piece(chunk):
            return self._factors(arrangement.built, chunk)
        return Features(arrangement, self.study, chunk, self.matrix(arrangement.built, chunk))

    def whitened_features(self, arrangement: Arrangement, chunk: Chunk) -> list[Whitened]:
        """WZ on one chunk for each group, for products."""
        if arrangement.goes_by_piece(chunk):
            factors = self._factors(arrangement.built, chunk)
            return [PiecewiseFeatures(factors, group.whitener) for group in self.working.groups]
        return [Features(arrangement, self.study, chunk, matrix) for matrix in self.whitened(arrangement.built, chunk)]

    def _factors(self, blocks: Sequence[Block], chunk: Chunk) -> Factors:
        return Factors(self._tabulation(blocks), self.study, blocks, chunk)

    def is_kronecker(self, columns: Array) -> bool:
        """Whether the Gram matrix of these columns is (between subjects) ⊗ (between times)."""
        return self.working.is_balanced and not self.study.covariates.is_varying[columns].any()

    def whitened_grid(self, basis: Basis) -> Array:
        """For each group, the whitened basis at the visits that all subjects of a balanced study share."""
        groups = [group.common for group in self.working.groups]
        values = basis(groups[0].visits.time)
        return np.array([group.whitener.forward(values.copy()) for group in groups])

    def gram(self, blocks: Sequence[Block], first: int = 0) -> Array:
        """Z'V⁻¹Z for each group with its `anchor`, from row ``first`` on."""
        if (gram := self._gram_without_rows(blocks)) is not None:
            return self._anchored(blocks, gram[:, first:], first)
        if not first or Arrangement(self.study, blocks).shared:
            return self._anchored(blocks, self._products(blocks, None)[0][:, first:], first)

        def last_rows(chunk: Chunk) -> Array:
            return np.array([matrix[:, first:].T @ matrix for matrix in self.whitened(blocks, chunk)])

        width = sum(block.size for block in blocks)
        return self._anchored(blocks, sum_over_clusters(self.study, last_rows, width=width), first)

    def normal_equations(self, blocks: Sequence[Block], outcomes: Array) -> tuple[Array, Array]:
        """The `gram` and the `cross`, in one pass. Blocks within those of the last such pass reuse its Gram matrix."""
        if (gram := self._gram_without_rows(blocks)) is None:
            self._known = (), np.empty(0)
            gram, cross = self._products(blocks, self.working.whiten(outcomes))
            self._known = blocks, gram
        else:
            cross = self.cross(blocks, outcomes)
        return self._anchored(blocks, gram, 0), cross

    def _anchored(self, blocks: Sequence[Block], gram: Array, first: int) -> Array:
        return gram + self.anchor(blocks)[first:] if self.study.fixed_effects else gram

    def _gram_without_rows(self, blocks: Sequence[Block]) -> Array | None:
        check_gram_size(len(self.working.groups) * sum(block.size for block in blocks) ** 2)
        if self.is_kronecker(np.concatenate([block.columns for block in blocks])):
            return self._kronecker_gram(blocks, self.whitened_grid)
        if (within := _within(blocks, self._known[0])) is not None:
            return np.array([within.T @ (within.T @ known).T for known in self._known[1]])
        return None

    def _products(self, blocks: Sequence[Block], whitened: Array | None) -> tuple[Array, Array]:
        """Each group's WZ with itself, and with its columns of any whitened outcomes."""
        plan = Arrangement(self.study, blocks)

        def part(chunk: Chunk) -> tuple[Array, ...]:
            features, cross = self.whitened_features(plan, chunk), np.zeros((len(plan.order), self.study.n_outcomes))
            if whitened is not None:
                for whitened_design, group in zip(features, self.working.groups, strict=True):
                    cross[:, group.outcomes] = whitened_design.transposed(whitened[chunk.rows][:, group.outcomes])
            return cross, *(whitened_design.gram() for whitened_design in features)

        # Each chunk makes a whole Gram matrix, so its rows may as well hold as many numbers.
        width = plan.width(plan.n_built)
        least_rows = max(plan.least_rows, 2 * len(plan.order) ** 2 // width)
        cross, *grams = sum_over_clusters(self.study, part, width=width, least_rows=least_rows)
        return plan.restored(np.array(grams), (1, 2)), plan.restored(cross)

    def anchor(self, blocks: Sequence[Block]) -> Array:
        """A penalty that starts each baseline column's curve at 0, since fixed effects take up its level."""
        size, is_varying = sum(block.size for block in blocks), self.study.covariates.is_varying
        anchor = np.zeros((size, size))
        if self.study.fixed_effects:
            baseline = [Block(columns[~is_varying[columns]], basis) for columns, basis in blocks]
            held = np.concatenate([np.repeat(~is_varying[columns], basis.size) for columns, basis in blocks])
            if held.any():
                at_first = self._kronecker_gram(baseline, lambda basis: basis(self.study.distinct_times[:1])[None])[0]
                anchor[np.ix_(held, held)] = _ANCHOR_WEIGHT * at_first
        return anchor

    def n_anchors(self, blocks: Sequence[Block]) -> int:
        """How much of the Gram matrix's rank is the anchor's."""
        is_varying = self.study.covariates.is_varying
        return sum(int((~is_varying[block.columns]).sum()) for block in blocks) if self.study.fixed_effects else 0

    def _kronecker_gram(self, blocks: Sequence[Block], grid_of: Callable[[Basis], Array]) -> Array:
        """The Gram matrices of baseline columns, if each subject has the functions ``grid_of(basis)`` (· × T × M)."""
        bases, function = _functions_of(blocks)
        grid = np.concatenate([grid_of(basis) for basis in bases], axis=2)
        return self._times_between(blocks, (grid.swapaxes(1, 2) @ grid).take(function, axis=2).take(function, axis=1))

    def for_one_subject(self, blocks: Sequence[Block], matrix: Array) -> Array:
        """Of a design that `is_kronecker`: C on the common visits, with CC' = Σ_i (Z_i @ matrix)(Z_i @ matrix)'."""
        bases, function = _functions_of(blocks)
        summing = sparse.csr_array((np.ones(len(function)), (function, np.arange(len(function)))))
        values, vectors = np.linalg.eigh(
            summing @ self._times_between(blocks, (matrix @ matrix.T)[None])[0] @ summing.T
        )
        time = self.working.groups[0].common.visits.time
        return np.hstack([basis(time) for basis in bases]) @ (vectors * np.sqrt(np.maximum(values, 0)))

    def _times_between(self, blocks: Sequence[Block], gram: Array) -> Array:
        """Multiply each entry of some matrices (· × features × features) by the product of its two baseline columns."""
        columns = np.concatenate([block.columns for block in blocks])
        repeats = np.concatenate([np.full(len(c), basis.size) for c, basis in blocks])
        between = self._between_subjects(columns).repeat(repeats, axis=1)
        by_block = np.split(between, np.cumsum([len(block.columns) for block in blocks])[:-1])
        for block, of_columns, features in zip(blocks, by_block, spans(blocks), strict=True):
            gram[:, features] *= of_columns.repeat(block.basis.size, axis=0)
        return gram

    def _between_subjects(self, columns: Array) -> Array:
        """The products of baseline columns. They are kept, since they serve any of those under any covariance."""
        known = next((each for each in self._between if set(columns.tolist()) <= set(each)), None)
        if known is None:
            held, known = self.study.covariates, tuple(np.unique(columns).tolist())
            self._between.clear()
            self._between[known] = self.study.passes.sum(_products_of, held.baseline, held.slot[list(known)])
        places = np.searchsorted(known, columns)
        return self._between[known].take(places, axis=0).take(places, axis=1)

    def cross(self, blocks: Sequence[Block], outcomes: Array) -> Array:
        """Z'V⁻¹Y: features × K."""
        return self.transposed(blocks, self.working.precision(outcomes))

    def transposed(self, blocks: Sequence[Block], weighted: Array) -> Array:
        """Z'U: features × K."""
        plan = Arrangement(self.study, blocks)

        def part(chunk: Chunk) -> Array:
            return self.features(plan, chunk).transposed(weighted[chunk.rows])

        return plan.restored(sum_over_clusters(self.study, part, width=plan.width(self.study.n_outcomes)))

    def fitted(self, blocks: Sequence[Block], coefficients: Array) -> Array:
        """Z @ coefficients: N × K."""
        plan = Arrangement(self.study, blocks)
        arranged, width = plan.arranged(coefficients), plan.width(coefficients.shape[1])
        return stack_over_clusters(self.study, lambda chunk: self.features(plan, chunk).times(arranged), width=width)

    def residuals(self, outcomes: Array, blocks: Sequence[Block], coefficients: Array) -> Array:
        return self.study.passes.map(np.subtract, outcomes, self.fitted(blocks, coefficients))

    def scores(self, basis: Basis, weighted: Array) -> Array:
        """Z'U for every column at once: p × M × K."""
        width = basis.size * self.study.n_outcomes

        def products(chunk: Chunk) -> Array:
            functions = self.functions(basis, chunk)
            return np.einsum("nm,nk->nmk", functions, weighted[chunk.rows]).reshape(len(functions), -1)

        scores = cross_all_columns(self.study, products, width=width)
        return scores.reshape(self.study.n_columns, basis.size, -1)


def _functions_of(blocks: Sequence[Block]) -> tuple[list[Basis], Array]:
    """The distinct bases, and each feature's function among all of theirs."""
    bases = list(dict.fromkeys(block.basis for block in blocks))
    starts = dict(zip(bases, np.cumsum([0] + [basis.size for basis in bases]), strict=False))
    return bases, np.concatenate([np.tile(starts[basis] + np.arange(basis.size), len(c)) for c, basis in blocks])


def _products_of(columns: Array, slots: Array) -> Array:
    chosen = columns[slots]
    return chosen @ chosen.T


def _within(blocks: Sequence[Block], wider: Sequence[Block]) -> sparse.csr_array | None:
    """E such that the wider design times E is that of ``blocks``, if there is one."""
    known = {
        block.columns.tobytes(): (block.basis, span.start) for block, span in zip(wider, spans(wider), strict=True)
    }
    rows, columns, values = [], [], []
    for block, span in zip(blocks, spans(blocks), strict=True):
        basis, start = known.get(block.columns.tobytes(), (None, 0))
        if basis is None or not basis.holds(block.basis):
            return None
        embedded = embedding(block.basis, basis)
        outer, inner = np.nonzero(embedded)
        column = np.arange(len(block.columns))[:, None]
        rows.append((start + column * basis.size + outer).ravel())
        columns.append((span.start + column * block.basis.size + inner).ravel())
        values.append(np.tile(embedded[outer, inner], len(column)))
    shape = sum(block.size for block in wider), sum(block.size for block in blocks)
    return sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape)


def cross_all_columns(study: Study, right: Callable[[Chunk], Array], *, width: int) -> Array:
    """X'R for every column of the study, where ``right`` gives a chunk's rows of R, which has ``width`` columns.

    A baseline column meets R's sums by subject, and is never spread over the rows.
    """
    return study.passes.sum(_cross_all_columns, study, right, width)


def _cross_all_columns(study: Study, right: Callable[[Chunk], Array], width: int) -> Array:
    held = study.covariates
    # With more baseline columns than subjects, a chunk's sums are smaller than their products would be.
    is_wide = len(held.baseline) > study.n_subjects

    def part(chunk: Chunk) -> tuple[Any, Array]:
        values = right(chunk)
        by_subject = np.add.reduceat(values, study.starts[chunk.subjects] - chunk.rows.start)
        of_baseline = [by_subject] if is_wide else held.baseline[:, chunk.subjects] @ by_subject
        return of_baseline, held.varying[:, chunk.rows] @ values

    of_baseline, of_varying = sum_over_clusters(study, part, width=width)
    of_baseline = held.baseline @ np.concatenate(of_baseline) if is_wide else of_baseline
    if not len(of_varying):
        return np.asarray(of_baseline)
    products = np.empty((study.n_columns, width))
    products[~held.is_varying], products[held.is_varying] = of_baseline, of_varying
    return products


def mean_products(study: Study, columns: Array) -> Array:
    """The weighted mean product of every column with each of these."""
    if not len(columns):
        return np.empty((study.n_columns, 0))

    def weighted(chunk: Chunk) -> Array:
        return study.values(columns, chunk) * study.weights[chunk.rows, None]

    return cross_all_columns(study, weighted, width=len(columns)) / study.n_rows
