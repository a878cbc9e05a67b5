"""The recipe that encodes terms: learnt on the study, replayed on new data."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.basis.clocks import Event
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.events import read_starts
from ajlstat.formula.expression import column_factor
from ajlstat.tables.rows import LARGEST, check_finite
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
class Offset:
    """A factor that is added to the linear predictors of some ``outcomes``: as it is, or as its log if an exposure."""

    coding: Coding
    outcomes: tuple[int, ...]
    is_exposure: bool

    def by_outcome(self, values: Array, n_outcomes: int) -> Array:
        """Rows × outcomes: what it adds, given the factor's values. It is NaN where that cannot be computed."""
        values = np.where(np.abs(values) < LARGEST, values, np.nan)
        values = np.log(np.where(values > 0, values, np.nan)) if self.is_exposure else values
        return np.where(np.isin(np.arange(n_outcomes), self.outcomes), values[:, None], 0.0)


@dataclass(frozen=True)
class NewData:
    """New rows, encoded. ``columns`` has a matrix for each term, NaN in the rows that cannot be computed.

    ``event_times`` has the rows' times since any events that they have. A term's ``features`` are given outright
    where a row is an average over starts.
    """

    index: Any
    time: Array
    columns: dict[str, Array]
    offsets: Array | float = 0.0
    weights: Array | float = 1.0
    event_times: dict[Event, Array] = field(default_factory=dict)
    features: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to get from tables to the time axis, each term's columns, the offsets, the weights and the outcomes.

    An outcome has no coding if a file could not hold it.
    """

    time: TimeScale
    groups: tuple[str, ...]
    codings: dict[str, Coding]
    terms: dict[str, TermRecipe]
    offsets: tuple[Offset, ...]
    outcomes: tuple[Coding | None, ...]
    weights: str | None
    mean_weight: float
    events: tuple[Event, ...] = ()
    context: Context = field(default_factory=Context)

    @property
    def every_coding(self) -> list[Coding]:
        return [*self.codings.values(), *(each.coding for each in self.offsets), *filter(None, self.outcomes)]

    def only(self, labels: Iterable[str]) -> Recipe:
        """The recipe of these terms alone, so that new data need no other column."""
        terms = {label: self.terms[label] for label in labels}
        codings = {label: self.codings[label] for term in terms.values() for label in term.factors}
        starts = {coding.factor.variables[0] for coding in codings.values() if coding.is_event}
        narrow = replace(self, terms=terms, codings=codings, events=tuple(e for e in self.events if e.start in starts))
        needed = {name for coding in narrow.every_coding for name in coding.factor.functions}
        return replace(narrow, context=Context({name: self.context[name] for name in self.context if name in needed}))

    def encode(self, tables: Tables, given: Mapping[str, Array] | None = None) -> NewData:
        """Factors whose values are ``given`` for each row, as `Coding.columns` takes them, are not computed."""
        variables, given = Variables(tables, []), given or {}
        time = self.time.column_to_axis(tables.visits.column(self.time.name))
        given = {**given, **{label: np.ones((len(time), 1)) for label, each in self.codings.items() if each.is_event}}
        since = {event: event.since(time, read_starts(event.start, tables, self.time)) for event in self.events}
        computed = {label: coding for label, coding in self.codings.items() if label not in given}
        rows = _complete_rows(computed.values(), variables)
        columns = {label: np.full((len(time), len(term.kept)), np.nan) for label, term in self.terms.items()}
        if len(rows):
            values = {label: coding.replay(variables, rows, self.context) for label, coding in computed.items()}
            values |= {label: column[rows] for label, column in given.items()}
            for label, term in self.terms.items():
                block = term.columns(self.codings, values)[:, term.kept]
                for factor in term.factors:
                    if self.codings[factor].levels is not None:
                        block[values[factor] < 0] = np.nan
                columns[label][rows] = np.where(np.abs(block) < LARGEST, block, np.nan)
        return NewData(tables.visits.frame.index, time, columns, self._offsets(variables), self._weights(tables), since)

    def _offsets(self, variables: Variables) -> Array | float:
        total = np.zeros((len(variables.tables.visits), len(self.outcomes))) if self.offsets else 0.0
        for each in self.offsets:
            total = total + each.by_outcome(_column(each.coding, variables, self.context), len(self.outcomes))
        return total

    def _weights(self, tables: Tables) -> Array | float:
        """Relative to the study's mean, which a row gets if it has no usable weight."""
        if self.weights is None or tables.holders(self.weights) != 1:
            return 1.0
        column, link = tables.column(self.weights)
        weights = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan) / self.mean_weight
        weights = weights if link is None else np.append(weights, np.nan)[link]
        return np.where((weights > 0) & np.isfinite(weights), weights, 1.0)

    def encode_outcomes(self, tables: Tables, labels: Sequence[str]) -> Array:
        """Rows × outcomes. One without a coding is read from a column that is named as it is labelled.

        They are NaN where missing. Infinite values are refused.
        """
        variables = Variables(tables, [])
        plain = (Coding(column_factor(label), (label,), ("number",)) for label in labels)
        codings = [coding or other for coding, other in zip(self.outcomes, plain, strict=True)]
        for coding in codings:
            if len(rows := _complete_rows([coding], variables)):
                check_finite(coding.replay(variables, rows, self.context), coding.factor.label, rows, tables)
        return np.column_stack([_column(coding, variables, self.context) for coding in codings])


def _column(coding: Coding, variables: Variables, context: Mapping[str, Any]) -> Array:
    """A factor of one column at every row, NaN where it cannot be computed."""
    values, rows = np.full(len(variables.tables.visits), np.nan), _complete_rows([coding], variables)
    if len(rows):
        values[rows] = coding.replay(variables, rows, context).ravel()
    return np.where((np.abs(values) < LARGEST) & ((values >= 0) | (coding.levels is None)), values, np.nan)


def _complete_rows(codings: Iterable[Coding], variables: Variables) -> Array:
    pairs = (pair for coding in codings for pair in zip(coding.factor.variables, coding.kinds, strict=True))
    return np.flatnonzero(variables.present(pairs))
