"""The description of a fit that both estimators end in: for each term, a basis and its coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis, embedding
from ajlstat.design.features import Arrangement, Block
from ajlstat.design.prior import Prior, Root, alike, coefficients_of, solved
from ajlstat.design.products import Design
from ajlstat.design.study import Study
from ajlstat.errors import DataError
from ajlstat.linalg import BlockDiagonal
from ajlstat.partitions.array import HoldsRows


@dataclass(frozen=True)
class TermCurves:
    """A term in the model. Its coefficients start at row ``start``, one column's after another's."""

    label: str
    names: tuple[str, ...]
    basis: Basis
    start: int

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.names) * self.basis.size)

    def column_rows(self, column: int) -> Array:
        return self.start + column * self.basis.size + np.arange(self.basis.size)

    def break_rows(self, at: Break) -> Array:
        """The row of each column's coefficient for one of the basis's breaks."""
        offset = self.basis.smooth_size + self.basis.breaks.index(at)
        return self.start + offset + self.basis.size * np.arange(len(self.names))


@dataclass(frozen=True)
class Curves:
    """The terms in the model, the intercept first, and their coefficients (q × K) in the user's units."""

    terms: tuple[TermCurves, ...]
    coefficients: Array

    @staticmethod
    def lay_out(study: Study, bases: Mapping[int, Basis], coefficients: Array) -> Curves:
        terms, start = [], 0
        for term, basis in bases.items():
            terms.append(TermCurves(study.terms[term].label, study.terms[term].names, basis, start))
            start = terms[-1].rows.stop
        return Curves(tuple(terms), coefficients)

    @cached_property
    def by_label(self) -> dict[str, TermCurves]:
        return {term.label: term for term in self.terms}

    @property
    def curve_of(self) -> Array:
        """For each coefficient, a number that it shares with the others of its column."""
        sizes = [term.basis.size for term in self.terms for _ in term.names]
        return np.repeat(np.arange(len(sizes)), sizes)

    def embedding_in(self, wider: Curves) -> BlockDiagonal:
        """The matrix that takes these coefficients to those of the same curves on bases that hold theirs."""
        pairs = zip(self.terms, wider.terms, strict=True)
        return BlockDiagonal((embedding(own.basis, other.basis), len(own.names)) for own, other in pairs)

    def values(self, label: str, column: int, times: Array, derivative: int = 0) -> Array:
        """One column's curves, times × K. Those of a term that is not in the model are 0."""
        term = self.by_label.get(label)
        if term is None:
            return np.zeros((len(times), self.coefficients.shape[1]))
        return term.basis.derivative(times, derivative) @ self.coefficients[term.column_rows(column)]


class Levels(NamedTuple):
    """Fixed effects: each subject's level about their mean (n × K), and the design's mean over subjects (K × q)."""

    effects: Array
    mean_rows: Array


@dataclass(frozen=True, kw_only=True)
class Regression(HoldsRows):
    """A fitted structure with what inference needs to know about its rows.

    The design is ``blocks``, on columns recoded for numerical safety; ``to_reported`` takes its coefficients to those
    of ``curves``, and may leave some out. The design's coefficients may have a ``prior``, or those of outcome k be
    confined to the columns of ``free[k]``. The reported coefficients that ``pinned`` marks (q × K) are set by
    definition, and not estimated. ``residuals`` are those of the working outcomes, and ``gram`` is Z'V⁻¹Z for each
    group. ``separated`` (N × K) marks cells that could be fitted perfectly, and whose residuals so say nothing. Their
    variance is taken as at least ``least_variances``. If shocks that subjects share may be left in the residuals, the
    errors ``allow_for_shocks``.
    """

    design: Design
    blocks: list[Block]
    gram: Array
    to_reported: Array
    curves: Curves
    fitted: Array
    residuals: Array
    prior: Prior | None = None
    free: list[Array] | None = None
    pinned: Array | None = None
    levels: Levels | None = None
    separated: Array | None = None
    least_variances: Array | float = 0.0
    allow_for_shocks: bool = False

    @property
    def is_partitioned(self) -> bool:
        return self.design.study.is_partitioned

    @cached_property
    def arrangement(self) -> Arrangement:
        return Arrangement(self.design.study, self.blocks)

    def narrowed_to(self, fit: Regression) -> Regression:
        """Another fit's estimates, with the errors of this one, whose bases have further breaks."""
        rows = []
        for own, narrow in zip(self.curves.terms, fit.curves.terms, strict=True):
            positions = embedding(narrow.basis, own.basis).argmax(axis=0)
            rows += [own.column_rows(column)[positions] for column in range(len(own.names))]
        to_reported = self.to_reported[np.concatenate(rows)]
        return replace(
            self,
            to_reported=to_reported,
            curves=fit.curves,
            fitted=fit.fitted,
            residuals=fit.residuals,
            pinned=fit.pinned,
        )

    @cached_property
    def sets(self) -> list[Array]:
        """The outcomes, in sets that share their normal equations."""
        return alike(self.design.working.group_of, None if self.prior is None else self.prior.variances)

    @cached_property
    def roots(self) -> list[Root]:
        """For each of the `sets`."""
        return [solved(self.gram[self.design.working.group_of[own[0]]], self.prior, own[0]) for own in self.sets]

    def solution(self, cross: Array, roots: Sequence[Root] | None = None) -> Array:
        """The design's penalised least-squares coefficients, from `Design.cross` of any N × K matrix."""
        return coefficients_of((own.root for own in roots or self.roots), self.sets, cross)

    @property
    def n_params(self) -> dict[str, int]:
        """Each term's coefficients over all outcomes. Penalised ones count as far as the data decide them."""
        shape = self.curves.coefficients.shape
        is_free = np.ones(shape) if self.pinned is None else 1.0 * ~self.pinned
        sizes = np.add.reduceat(is_free, [term.start for term in self.curves.terms])
        if self.prior is not None:
            widths = np.array([block.size for block in self.blocks])
            for own, root in zip(self.sets, self.roots, strict=True):
                absent = widths - np.bincount(self.prior.block, self.prior.variances[own[0]] > 0, len(widths))
                sizes[:, own] -= (absent + np.bincount(root.block, (root.lines**2).sum(axis=1), len(widths)))[:, None]
        return {term.label: round(own.sum()) for term, own in zip(self.curves.terms, sizes, strict=True)}


def blocks_of(study: Study, bases: Mapping[int, Basis]) -> list[Block]:
    """The design of the terms at these positions, each on its basis."""
    blocks = [Block(study.terms[term].columns, basis) for term, basis in bases.items()]
    size = sum(block.size for block in blocks)
    if size * study.n_outcomes > limits.MAX_COEFFICIENTS:
        raise DataError(
            f"The model would have {size * study.n_outcomes:,} coefficients, past the limit of "
            f"{limits.MAX_COEFFICIENTS:,}. Force in fewer terms, lower df, or fit fewer outcomes at a time."
        )
    return blocks
