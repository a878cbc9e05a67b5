"""A term's encoded columns, and their gathering into the terms and stores of a study."""

from __future__ import annotations

import mmap
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import Event
from ajlstat.design.study import Covariates, Study, Term, slots
from ajlstat.encoding.recipe import TermRecipe
from ajlstat.errors import FormulaError
from ajlstat.formula.terms import TermSpec


@dataclass(frozen=True, kw_only=True)
class Encoded:
    """A term's columns, as stated, with their centres and scales.

    They are at ``positions`` in a ``block``, which is columns × rows if ``is_varying``, and else columns × subjects.
    A gap is NaN.
    """

    spec: TermSpec
    recipe: TermRecipe
    names: tuple[str, ...]
    block: Array
    positions: Array
    is_varying: bool
    center: Array
    scale: Array
    has_gaps: bool = False
    first_margin: int | None = None

    @property
    def values(self) -> Array:
        """Centred and scaled, for use within a pass."""
        return (self.block[self.positions] - self.center[:, None]) / self.scale[:, None]

    def only(self, columns: Array) -> Encoded:
        return replace(
            self,
            recipe=replace(self.recipe, kept=tuple(self.recipe.kept[j] for j in columns)),
            names=tuple(self.names[j] for j in columns),
            positions=self.positions[columns],
            center=self.center[columns],
            scale=self.scale[columns],
        )

    @property
    def n_margin(self) -> int:
        """``first_margin`` counts among all of the recipe's columns, of which only some are kept."""
        return 0 if self.first_margin is None else sum(j >= self.first_margin for j in self.recipe.kept)


def as_block(columns: Any) -> Array:
    """Columns × rows, in memory that goes back to the system with them. malloc keeps blocks of a few megabytes."""
    if (size := 8 * len(columns) * len(columns[0])) < 2**20:
        return np.asarray(columns)
    memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    with suppress(AttributeError, OSError):  # as NumPy does for its own, where the system can
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.stack(columns, out=np.frombuffer(memory).reshape(len(columns), -1))


def margins_of(key: frozenset[str], present: Collection[frozenset[str]]) -> list[frozenset[str]]:
    """Those of the terms ``present`` whose factors are some, but not all, of ``key``."""
    subsets = (frozenset(part) for size in range(len(key)) for part in combinations(sorted(key), size))
    return [subset for subset in subsets if subset in present]


def laid_out(encoded: list[Encoded], event_of: Callable[[TermSpec], Event | None]) -> tuple[Term, ...]:
    position = {term.spec.key: number for number, term in enumerate(encoded)}
    terms, start = [], 0
    for term in encoded:
        parents = tuple(sorted(position[key] for key in margins_of(term.spec.key, position)))
        terms.append(
            Term(
                term.spec.label,
                start,
                term.names,
                term.spec.options,
                parents,
                term.n_margin,
                len(term.spec.key) > 1,
                event=event_of(term.spec),
            )
        )
        start += len(term.names)
    stated_names = (name for term in terms for name in term.stated_names)
    name, count = Counter(stated_names).most_common(1)[0]
    if count > 1:
        raise FormulaError(f"Two columns of the model would both be named {name!r}. Rename one.")
    return tuple(terms)


def gathered(encoded: list[Encoded], study: Study) -> Covariates:
    """Gather the columns. ``encoded`` is emptied on the way, so that they are never held twice."""
    is_varying = np.repeat([term.is_varying for term in encoded], [len(term.names) for term in encoded])
    center = np.concatenate([term.center for term in encoded])
    scale = np.concatenate([term.scale for term in encoded])
    baseline, varying = (
        [(term.block, term.positions) for term in encoded if term.is_varying == kind] for kind in (False, True)
    )
    encoded.clear()
    stores = (
        study.passes.map(_standardized, parts, center[is_kind], scale[is_kind], like)
        for parts, is_kind, like in ((baseline, ~is_varying, study.visits), (varying, is_varying, study.time))
    )
    return Covariates(next(stores), next(stores), is_varying, slots(is_varying), center, scale)


def _standardized(parts: list[tuple[Array, Array]], center: Array, scale: Array, like: Array) -> Array:
    """The columns at some positions of some blocks, centred and scaled. It lets go of each block once it is copied."""
    stacked, stop = np.empty((len(center), len(like))), len(center)
    while parts:
        block, positions = parts.pop()
        stacked[stop - len(positions) : stop] = block[positions]
        stop -= len(positions)
    stacked -= center[:, None]
    stacked /= scale[:, None]
    return stacked
