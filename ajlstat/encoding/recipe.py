"""The recipe that encodes terms: learnt on the study, replayed on new data."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from types import ModuleType
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.encoding.coding import Coding
from ajlstat.tables.rows import LARGEST
from ajlstat.tables.table import Tables
from ajlstat.tables.timescale import TimeScale
from ajlstat.tables.variables import Variables

# (factor label, whether it is coded by one indicator a level) for each factor of a product.
Product = tuple[tuple[str, bool], ...]


@dataclass(frozen=True)
class TermRecipe:
    """A term's columns: those of its products side by side, of which ``kept`` are not aliased."""

    products: tuple[Product, ...]
    kept: tuple[int, ...] = ()

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(label for part in self.products for label, _ in part))

    def width(self, codings: Mapping[str, Coding]) -> int:
        return sum(math.prod(len(codings[label].column_names(full)) for label, full in part) for part in self.products)

    def names(self, codings: Mapping[str, Coding]) -> list[str]:
        names = []
        for part in self.products:
            choices = [codings[label].column_names(full) for label, full in reversed(part)]
            names += [":".join(reversed(choice)) for choice in product(*choices)]
        return names

    def columns(self, codings: Mapping[str, Coding], values: Mapping[str, Array]) -> Array:
        """Rows × all columns. As in patsy, the first factor's columns vary fastest."""
        blocks = []
        for part in self.products:
            block, *others = (codings[label].columns(values[label], full) for label, full in part)
            for other in others:
                with np.errstate(all="ignore"):
                    block = (other[:, :, None] * block[:, None, :]).reshape(len(block), -1)
            blocks.append(block)
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


def choose_products(labels: list[str], categorical: list[str], spanned: set[frozenset[str]]) -> tuple[Product, ...]:
    """Code a product of factors so that it adds just what earlier terms lack, as patsy does.

    The product spans one piece for each subset of its categorical factors. ``spanned`` holds the pieces
    so far, and gains this term's. Two pieces that differ by one factor merge into that factor's indicators.
    """
    numeric = frozenset(labels) - set(categorical)
    if not categorical:
        spanned.add(numeric)
        return (tuple((label, False) for label in labels),)
    pieces = [
        dict.fromkeys(subset, False) for subset in subsets_of(categorical) if numeric.union(subset) not in spanned
    ]
    spanned.update(numeric.union(piece) for piece in pieces)
    while pair := next(filter(_can_merge, combinations(pieces, 2)), None):
        short, long = pair
        long[(long.keys() - short.keys()).pop()] = True
        pieces.remove(short)
    return tuple(
        tuple((label, piece.get(label, False)) for label in labels if label in numeric or label in piece)
        for piece in pieces
    )


def subsets_of(labels: list[str]) -> list[tuple[str, ...]]:
    return [subset for size in range(len(labels) + 1) for subset in combinations(labels, size)]


def _can_merge(pair: tuple[dict[str, bool], dict[str, bool]]) -> bool:
    short, long = pair
    return len(long) == len(short) + 1 and short.items() <= long.items()


class Context(dict):
    """The user's functions and modules that a formula calls. Modules are pickled by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        return _restore_context, ({name: self[name] for name in self if name not in modules}, modules)


def _restore_context(values: dict[str, Any], modules: dict[str, str]) -> Context:
    return Context(values, **{name: importlib.import_module(module) for name, module in modules.items()})


@dataclass(frozen=True)
class NewData:
    """New rows, encoded. ``columns`` has a matrix for each term, NaN in the rows that cannot be computed."""

    index: Any
    time: Array
    columns: dict[str, Array]


@dataclass(frozen=True)
class Recipe:
    """How to get from tables to the time axis and each term's columns."""

    time: TimeScale
    groups: tuple[str, ...]
    codings: dict[str, Coding]
    terms: dict[str, TermRecipe]
    context: Context = field(default_factory=Context)

    def only(self, labels: Iterable[str]) -> Recipe:
        """The recipe of these terms alone, so that new data need no other column."""
        terms = {label: self.terms[label] for label in labels}
        codings = {label: self.codings[label] for term in terms.values() for label in term.factors}
        needed = {name for coding in codings.values() for name in coding.factor.functions}
        context = Context({name: value for name, value in self.context.items() if name in needed})
        return replace(self, terms=terms, codings=codings, context=context)

    def encode(self, data: Any, baseline: Any) -> NewData:
        tables = Tables(data, baseline, self.groups)
        variables = Variables(tables, [])
        time = self.time.column_to_axis(tables.visits.column(self.time.name))
        usable = np.ones(len(time), dtype=bool)
        for coding in self.codings.values():
            for name, kind in zip(coding.factor.variables, coding.kinds, strict=True):
                missing = variables.missing(name, kind)
                usable &= True if missing is None else ~missing
        rows = np.flatnonzero(usable)
        columns = {label: np.full((len(time), len(term.kept)), np.nan) for label, term in self.terms.items()}
        if len(rows):
            values = {label: coding.replay(variables, rows, self.context) for label, coding in self.codings.items()}
            for label, term in self.terms.items():
                block = term.columns(self.codings, values)[:, term.kept]
                for factor in term.factors:
                    if self.codings[factor].levels is not None:
                        block[values[factor] < 0] = np.nan
                columns[label][rows] = np.where(np.abs(block) < LARGEST, block, np.nan)
        return NewData(tables.visits.frame.index, time, columns)
