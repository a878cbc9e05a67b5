"""The curves of a fit: for each term, a basis and its coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis
from ajlstat.design.features import Block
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

    def values(self, label: str, column: int, times: Array, derivative: int = 0, part: str | None = None) -> Array:
        """One column's curves, times × K. Those of a term that is not in the model are 0."""
        term = self.by_label.get(label)
        if term is None:
            return np.zeros((len(times), self.coefficients.shape[1]))
        return term.basis.part(times, derivative, part) @ self.coefficients[term.column_rows(column)]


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
