"""The description of a fit that both estimators end in: for each term, a basis and its coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis
from ajlstat.design.products import Block, Design
from ajlstat.design.study import Study
from ajlstat.errors import DataError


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

    def values(self, label: str, column: int, times: Array) -> Array:
        """One column's curves, times × K. Those of a term that is not in the model are 0."""
        term = self.by_label.get(label)
        if term is None:
            return np.zeros((len(times), self.coefficients.shape[1]))
        return term.basis(times) @ self.coefficients[term.column_rows(column)]


class Levels(NamedTuple):
    """Fixed effects: each subject's level about their mean (n × K), and the design's mean over subjects (K × q)."""

    effects: Array
    mean_rows: Array


@dataclass(frozen=True, kw_only=True)
class Regression:
    """A fitted structure with what inference needs to know about its rows.

    The design is ``blocks``, on columns recoded for numerical safety; ``to_reported`` takes its coefficients
    to those of ``curves``. If ``free`` is given, outcome k's coefficients are confined to the columns of
    ``free[k]``. The reported coefficients that ``pinned`` marks (q × K) are set by definition, and not estimated.
    ``residuals`` are those of the working outcomes, and ``gram`` is Z'V⁻¹Z for each group.
    """

    design: Design
    blocks: list[Block]
    gram: Array
    to_reported: Array
    curves: Curves
    fitted: Array
    residuals: Array
    free: list[Array] | None = None
    pinned: Array | None = None
    levels: Levels | None = None

    @property
    def n_params(self) -> dict[str, int]:
        """Each term's coefficients over all outcomes, less those that are pinned."""
        is_free = np.ones(self.curves.coefficients.shape, dtype=bool) if self.pinned is None else ~self.pinned
        return {term.label: int(is_free[term.rows].sum()) for term in self.curves.terms}

    def free_directions(self, outcome: int) -> Array | None:
        """Columns that span the design's coefficients as an outcome may have them, or None if it may have any."""
        if self.pinned is not None and self.pinned[:, outcome].any():
            return np.linalg.inv(self.to_reported)[:, ~self.pinned[:, outcome]]
        return None if self.free is None else self.free[outcome]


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
