"""A design with its coefficients and residuals: what both estimators end in, and inference starts from."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ajlstat.arrays import Array, filled_in
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.design.curves import Curves
from ajlstat.design.features import Arrangement, Block
from ajlstat.design.products import Design
from ajlstat.linalg import BlockDiagonal
from ajlstat.regression.prior import Prior, Root, alike, coefficients_of, solved
from ajlstat.rowwise import CachesRows, Passes


class Levels(NamedTuple):
    """Fixed effects: each subject's level about their mean (n × K), and the design's mean over subjects (K × q)."""

    effects: Array
    mean_rows: Array


@dataclass(frozen=True, kw_only=True)
class Regression(CachesRows):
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
    def passes(self) -> Passes:
        return self.design.study.passes

    @property
    def outcomes(self) -> Array:
        """The working outcomes."""
        return self.passes.map(np.add, self.fitted, self.residuals)

    @cached_property
    def arrangement(self) -> Arrangement:
        return Arrangement(self.design.study, self.blocks)

    def changed(self, **fields: Any) -> Regression:
        """With the same normal equations and prior, and so sharing their `roots`."""
        other = replace(self, **fields)
        vars(other)["roots"] = self.roots
        return other

    def centred(self, labels: Collection[str]) -> Regression:
        """With these terms' curves reported as their means over the rows, and functions that are centred on those."""
        bases, means = (
            [term.basis for term in self.curves.terms if term.label in labels],
            dict[Basis, tuple[float, ...]](),
        )
        for event in {basis.event for basis in bases}:
            whole = union(on_clock := [basis for basis in bases if basis.event == event])
            of_whole = self.mean_functions(whole)
            means |= {basis: tuple((of_whole @ embedding(basis, whole)).tolist()) for basis in on_clock}
        terms = (
            replace(term, basis=replace(term.basis, means=means[term.basis])) if term.label in labels else term
            for term in self.curves.terms
        )
        centred = replace(self, curves=replace(self.curves, terms=tuple(terms)))
        return replace(
            centred, curves=replace(centred.curves, coefficients=centred.centring @ self.curves.coefficients)
        )

    def mean_functions(self, basis: Basis) -> Array:
        """Each function's mean over the rows that have an outcome, from any event on."""
        study, event = self.design.study, basis.event
        least = -np.inf if event is None else 0.0
        times = self.passes.map(
            lambda time, seen: time[seen.any(axis=1) & (time >= least)], study.clock(event), study.observed
        )
        return basis.mean(*self.passes.tally(times))

    @property
    def centring(self) -> BlockDiagonal:
        """What takes the coefficients that `to_reported` gives to those of any `centred` curves."""
        return BlockDiagonal((term.basis.centring, len(term.names)) for term in self.curves.terms)

    @cached_property
    def sets(self) -> list[Array]:
        """The outcomes, in sets that share their normal equations."""
        return alike(self.design.working.group_of, None if self.prior is None else self.prior.variances)

    @cached_property
    def roots(self) -> list[Root]:
        """For each of the `sets`."""
        return [
            solved(self.gram[self.design.working.group_of[members[0]]], self.prior, members[0]) for members in self.sets
        ]

    def decided(self, outcomes: list[int]) -> Array | None:
        """The directions of the design that the rows decide more than the prior does, for one of these outcomes."""
        if self.prior is None:
            return None
        is_decided = np.zeros(len(self.prior.block), dtype=bool)
        for members, root in zip(self.sets, self.roots, strict=True):
            variances = self.prior.variances[members[0]]
            left = filled_in((root.prior_rows**2).sum(axis=1), (variances > 0) & np.isfinite(variances), 0.0)
            is_decided |= (variances > 0) & (left < 0.5) & np.isin(members, outcomes).any()
        return self.prior.directions @ np.eye(len(is_decided))[:, is_decided]

    def solution(self, cross: Array, roots: Sequence[Root] | None = None) -> Array:
        """The design's penalised least-squares coefficients, from `Design.cross` of any N × K matrix."""
        return coefficients_of((solution.root for solution in roots or self.roots), self.sets, cross)

    @property
    def n_params(self) -> dict[str, int]:
        """The `term_dofs` over all outcomes."""
        return {term.label: round(size.sum()) for term, size in zip(self.curves.terms, self.term_dofs, strict=True)}

    @property
    def term_dofs(self) -> Array:
        """Each term's coefficients (terms × K). Penalised ones count as far as the data decide them."""
        shape = self.curves.coefficients.shape
        is_free = np.ones(shape) if self.pinned is None else 1.0 * ~self.pinned
        sizes = np.add.reduceat(is_free, [term.start for term in self.curves.terms])
        if self.prior is not None:
            widths = np.array([block.size for block in self.blocks])
            for members, root in zip(self.sets, self.roots, strict=True):
                absent = widths - np.bincount(self.prior.block, self.prior.variances[members[0]] > 0, len(widths))
                shrunk = np.bincount(root.block, (root.prior_rows**2).sum(axis=1), len(widths))
                sizes[:, members] -= (absent + shrunk)[:, None]
        return sizes
