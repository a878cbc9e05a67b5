"""The right side of the formula: each term's columns, less those that carry no information."""

from __future__ import annotations

import hashlib
import math
import mmap
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import combinations
from typing import Any

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array, positions_by_value, run_firsts, run_sums
from ajlstat.design.study import Covariates, Term, slots
from ajlstat.encoding.coding import Coding, learn
from ajlstat.encoding.identifiers import check_not_identifier
from ajlstat.encoding.lone import lone_column_notes, lone_level_notes
from ajlstat.encoding.recipe import Product, TermRecipe, choose_products, subsets_of
from ajlstat.errors import FormulaError
from ajlstat.formula.expression import Factor
from ajlstat.formula.terms import TermSpec
from ajlstat.partitions.array import by_partition, from_partitions, is_partitioned, kept, summed, taken
from ajlstat.tables.rows import check_finite
from ajlstat.tables.subjects import by_subject
from ajlstat.tables.variables import Variables

_BATCH_CELLS = 100_000


@dataclass(frozen=True, kw_only=True)
class _Encoded:
    """A term's centred and scaled columns: columns × rows if ``is_varying``, else columns × subjects."""

    spec: TermSpec
    recipe: TermRecipe
    names: tuple[str, ...]
    values: Array
    is_varying: bool
    center: Array
    scale: Array
    first_spare: int | None = None

    @property
    def n_spare(self) -> int:
        """``first_spare`` counts among all of the recipe's columns, of which only some are kept."""
        return 0 if self.first_spare is None else sum(j >= self.first_spare for j in self.recipe.kept)


class TermEncoder:
    """Encodes terms on the study's sorted ``rows``, where subject i starts at ``starts[i]``.

    In the terms whose labels are ``as_numbers``, a boolean is a number and no factor.
    """

    def __init__(
        self,
        variables: Variables,
        rows: Array,
        weights: Array,
        context: Mapping[str, Any],
        *,
        starts: Array,
        cluster_starts: Array,
        as_numbers: Collection[str],
    ) -> None:
        self.variables, self.rows, self.starts, self.context = variables, rows, starts, context
        self.visits, self.first_rows = by_partition(np.diff, starts), by_partition(run_firsts, rows, starts)
        self.cluster_starts, self.as_numbers = cluster_starts, as_numbers
        # In tv(.:trt), every term has the factor that the last one had.
        self._values = lru_cache(limits.MAX_CROSSED_FACTORS)(self._learn)
        self.row_share = weights / weights.sum()
        self.subject_share = kept(by_partition(run_sums, self.row_share, starts))
        self.codings: dict[str, Coding] = {}
        self.found: dict[frozenset[str], _Encoded] = {}
        # The pieces (see `choose_products`) that each term with a factor spans, and those that forced terms do.
        self.pieces: dict[frozenset[str], set[frozenset[str]]] = {}
        self.forced_pieces: set[frozenset[str]] = set()
        self.set_aside: dict[str, list[str]] = defaultdict(list)

    def encode(
        self, specs: list[TermSpec], *, fixed_effects: bool
    ) -> tuple[tuple[Term, ...], Covariates, dict[str, TermRecipe]]:
        """The terms that stay (the first of ``specs`` is the intercept), their columns, and their recipes."""
        spanned: set[frozenset[str]] = {frozenset()}
        ordinary = [spec for spec in specs if not spec.made_of and self.variables.is_ordinary(spec.factors)]
        # On the workers, a pass costs more than a partition's memory does.
        count = max(len(ordinary) if is_partitioned(self.rows) else _BATCH_CELLS // len(self.rows), 1)
        for start in range(0, len(ordinary), count):
            self._encode_ordinary(ordinary[start : start + count])
        for spec in sorted(specs[1:], key=lambda spec: len(spec.key)):
            if spec.key in self.found:
                spanned.add(spec.key)
            elif term := self._term(spec, spanned):
                self.found[spec.key] = term
        ones = by_partition(lambda visits: np.ones((1, len(visits))), self.visits)
        del self._values  # It refers back to the encoder, and so would keep the table alive.
        intercept = _Encoded(
            spec=specs[0],
            recipe=TermRecipe(()),
            names=(specs[0].label,),
            values=ones,
            is_varying=False,
            center=np.zeros(1),
            scale=np.ones(1),
        )
        encoded = [self.found.pop(spec.key) for spec in specs[1:] if spec.key in self.found]
        if fixed_effects:
            encoded = self._without_absorbed(encoded)
        encoded = [intercept, *self._without_duplicates(encoded)]
        recipes = {term.spec.label: term.recipe for term in encoded[1:]}
        terms, covariates = _terms(encoded), _covariates(encoded, self.rows)
        numeric = [
            term for term in terms[1:] if all(self.codings[f].levels is None for f in recipes[term.label].factors)
        ]
        self.variables.notes += lone_column_notes(numeric, covariates, self.starts, self.cluster_starts)
        return terms, covariates, recipes

    def _encode_ordinary(self, specs: list[TermSpec]) -> None:
        """What `_term` does, for many plain columns at once. One that needs a second look is left to `_term`."""
        by_table = positions_by_value(self.variables.tables.is_baseline(spec.factors[0].variables[0]) for spec in specs)
        for at_baseline, members in by_table.items():
            own, rows = [specs[j] for j in members], self.first_rows if at_baseline else self.rows
            values = [self.variables.values(spec.factors[0].variables[0], "number", rows) for spec in own]
            block = kept(by_partition(np.array, values))
            parts = from_partitions(_extents, block, None if at_baseline else self.starts)
            n_fractions, n_changing, low, high = (np.array(each) for each in zip(*parts, strict=True))
            is_whole, is_steady = n_fractions.sum(axis=0) == 0, n_changing.sum(axis=0) == 0
            could_number_subjects = is_whole & (high.max(axis=0) - low.min(axis=0) >= len(self.visits) - 1)
            may_count = np.array([spec.swept for spec in own]) & could_number_subjects
            for varying in (False, True):
                if len(chosen := np.flatnonzero(~may_count & (is_steady != varying))):
                    columns = block if len(chosen) == len(own) else taken(block, chosen)
                    columns = (
                        columns if varying or at_baseline else by_partition(_at_first_visits, columns, self.starts)
                    )
                    self._take_ordinary([own[j] for j in chosen], columns, varying)

    def _take_ordinary(self, specs: list[TermSpec], columns: Array, varying: bool) -> None:
        columns, center, scale, varies = self._centred(columns, varying)
        for j in np.flatnonzero(varies).tolist():
            spec, own = specs[j], slice(j, j + 1)
            (factor,) = spec.factors
            self.codings[factor.label] = Coding(factor, (factor.label,), ("number",))
            self.found[spec.key] = _Encoded(
                spec=spec,
                recipe=TermRecipe((((factor.label, False),),), (0,)),
                names=(factor.label,),
                values=taken(columns, own),
                is_varying=varying,
                center=center[own],
                scale=scale[own],
            )

    def _centred(self, columns: Array, varying: bool) -> tuple[Array, Array, Array, Array]:
        """The columns at mean 0 and variance 1, their centres and scales, and which of them are not constant."""
        share = self.row_share if varying else self.subject_share
        # Not by BLAS, whose rounding depends on a column's place among the others.
        center = summed(np.einsum, "cn,n->c", columns, share)
        columns = by_partition(lambda own: np.subtract(own, center[:, None], out=_releasable(own.shape)), columns)
        scale = np.sqrt(summed(np.einsum, "cn,n->c", columns**2, share))
        varies = scale > np.maximum(1e-12 * np.abs(center), 1e-150)
        columns /= np.where(varies, scale, 1.0)[:, None]
        return columns, center, scale, varies

    def _term(self, spec: TermSpec, spanned: set[frozenset[str]]) -> _Encoded | None:
        tables = self.variables.tables
        # A plain column of the baseline table is never expanded to visits.
        at_baseline = all(f.code is None and all(map(tables.is_baseline, f.variables)) for f in spec.factors)
        rows = self.first_rows if at_baseline else self.rows
        values = {factor.label: self._values(factor, at_baseline, spec.swept) for factor in spec.factors}
        first_spare = None
        if spec.made_of:
            recipe = TermRecipe(tuple(((label, False),) for label in values))
        else:
            booleans = [
                label for label in values if self.codings[label].is_boolean and spec.label not in self.as_numbers
            ]
            categorical = [label for label in values if self.codings[label].levels or label in booleans]
            own, spare = self._products(spec, list(values), categorical, spanned)
            recipe, first_spare = TermRecipe(own + spare), TermRecipe(own).width(self.codings)
        if recipe.width(self.codings) > limits.MAX_TERM_COLUMNS:
            raise FormulaError(
                f"The term {spec.label!r} is past the limit of {limits.MAX_TERM_COLUMNS:,} columns. "
                "Merge levels, or cross fewer factors."
            )
        codings = {label: self.codings[label] for label in values}
        columns = by_partition(
            lambda own: recipe.columns(codings, dict(zip(codings, own, strict=True))), list(values.values())
        )
        check_finite(columns, spec.label, rows, tables)
        if not at_baseline and (first := by_subject(columns, self.starts)) is not None:
            columns, at_baseline = first, True
        return self._standardized(spec, recipe, by_partition(np.transpose, columns), not at_baseline, first_spare)

    def _products(
        self, spec: TermSpec, labels: list[str], categorical: list[str], spanned: set[frozenset[str]]
    ) -> tuple[tuple[Product, ...], tuple[Product, ...]]:
        """A term's products as patsy codes it, and spare ones for what it leaves to terms that may go without it."""
        numeric = frozenset(labels) - set(categorical)
        pieces = {numeric.union(subset) for subset in subsets_of(categorical)}
        borrowed = (pieces & spanned) - self.forced_pieces - {frozenset()}
        own = choose_products(labels, categorical, spanned)
        for margin in _margins(spec.key, self.found) if borrowed else ():
            borrowed -= self.pieces.get(margin, {margin})
        self.pieces[spec.key] = pieces
        if not spec.options.select:
            self.forced_pieces |= pieces - borrowed
        return own, choose_products(labels, categorical, pieces - borrowed) if borrowed and own else ()

    def _learn(self, factor: Factor, at_baseline: bool, swept: bool) -> Array:
        coding, values = learn(factor, self.variables, self.first_rows if at_baseline else self.rows, self.context)
        self.codings[factor.label] = coding
        if factor.code is None and len(factor.variables) == 1 and (swept or coding.levels):
            one_each = (lambda column: column) if at_baseline else partial(by_subject, starts=self.starts)
            check_not_identifier(coding, values.ravel(), one_each, self.variables.tables, swept)
        if coding.levels is not None:
            self.variables.notes += lone_level_notes(factor.label, coding.levels, values, self.starts)
        return values

    def _standardized(
        self, spec: TermSpec, recipe: TermRecipe, columns: Array, varying: bool, first_spare: int | None
    ) -> _Encoded | None:
        columns, center, scale, varies = self._centred(columns, varying)
        usable = np.flatnonzero(varies)
        if not len(usable):
            self.set_aside["constant"].append(spec.label)
            return None
        columns = columns if varies.all() else taken(columns, usable)
        margins = [self.found[key] for key in _margins(spec.key, self.found)]
        if len(usable) > 1 or margins:
            independent = self._independent(columns, len(usable), varying, margins)
            columns, usable = taken(columns, independent), usable[independent]
        names = recipe.names(self.codings)
        own = names[:first_spare]
        if aliased := [name for j, name in enumerate(own) if j not in usable]:
            self.set_aside["aliased with other columns of its term, its main effects or the intercept"] += aliased
        if len(aliased) == len(own):
            return None
        recipe = replace(recipe, kept=tuple(usable.tolist()))
        return _Encoded(
            spec=spec,
            recipe=recipe,
            names=tuple(names[j] for j in usable),
            values=columns,
            is_varying=varying,
            center=center[usable],
            scale=scale[usable],
            first_spare=first_spare,
        )

    def _independent(self, columns: Array, width: int, varying: bool, margins: list[_Encoded]) -> Array:
        """The columns that are no combination of the margins' and of earlier ones."""
        parts = [(term.values, term.is_varying) for term in margins] + [(columns, varying)]
        by_row = any(varies for _, varies in parts)

        def products(share: Array, visits: Array) -> Array:
            stacked = np.vstack([v if varies == by_row else np.repeat(v, visits, axis=1) for v, varies in parts])
            return (stacked * share) @ stacked.T

        rest = summed(products, self.row_share if by_row else self.subject_share, self.visits)
        is_new = np.zeros(len(rest), dtype=bool)
        for j in range(len(rest)):
            is_new[j] = rest[j, j] > 1e-12
            if is_new[j]:
                rest[j:, j:] -= np.outer(rest[j:, j], rest[j, j:] / rest[j, j])
        return np.flatnonzero(is_new[-width:])

    def _without_absorbed(self, encoded: list[_Encoded]) -> list[_Encoded]:
        """Less what fixed effects take up: constant effects of baseline terms, and levels that no subject leaves."""
        left, absorbed = [], self.set_aside["constant within subjects, and so part of their fixed effects"]
        for term in encoded:
            if not term.is_varying and term.spec.options.shape == "constant":
                absorbed.append(term.spec.label)
            elif term.is_varying and len(term.names) > 1:
                usable = self._independent(by_partition(_changes, term.values, self.starts), len(term.names), True, [])
                absorbed += np.delete(term.names, usable).tolist()
                recipe = replace(term.recipe, kept=tuple(term.recipe.kept[j] for j in usable))
                own = {name: taken(getattr(term, name), usable) for name in ("values", "center", "scale")}
                left.append(replace(term, recipe=recipe, names=tuple(term.names[j] for j in usable), **own))
            else:
                left.append(term)
        return left

    def _without_duplicates(self, encoded: list[_Encoded]) -> list[_Encoded]:
        """Of terms with the same columns and shape, keep a forced one, else the first by name."""
        moments = [term.center.tobytes() + term.scale.tobytes() for term in encoded]
        counts = Counter(moments)
        suspects = [(term, own) for term, own in zip(encoded, moments, strict=True) if counts[own] > 1]
        first: dict[Any, str] = {}
        copies = set()
        for term, own in sorted(suspects, key=lambda pair: (pair[0].spec.options.select, pair[0].spec.label)):
            digests = from_partitions(lambda values: hashlib.sha256(values.tobytes()).digest(), term.values)
            key = (*digests, own, replace(term.spec.options, select=True))
            original = first.setdefault(key, term.spec.label)
            if original != term.spec.label and term.spec.options.select:
                self.set_aside[f"duplicates of {original!r}"].append(term.spec.label)
                copies.add(term.spec.label)
        return [term for term in encoded if term.spec.label not in copies]


def _at_first_visits(columns: Array, starts: Array) -> Array:
    return columns.take(starts[:-1], axis=1)


def _extents(columns: Array, starts: Array | None) -> tuple[Any, ...]:
    """For each column: whether it starts with a fraction, whether it changes within a subject, and its range."""
    changes = np.zeros(len(columns), dtype=bool) if starts is None else _changes(columns, starts).any(axis=1)
    return columns[:, 0] % 1 != 0, changes, columns.min(axis=1), columns.max(axis=1)


def _changes(columns: Array, starts: Array) -> Array:
    """Since each subject's first visit."""
    return columns - np.repeat(_at_first_visits(columns, starts), np.diff(starts), axis=1)


def _releasable(shape: tuple[int, ...]) -> Array:
    """An empty array whose memory goes back to the system with it. malloc keeps blocks of a few megabytes."""
    size = 8 * math.prod(shape)
    if size < 2**20:
        return np.empty(shape)
    memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    with suppress(AttributeError, OSError):  # as NumPy does for its own, where the system can
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory).reshape(shape)


def _margins(key: frozenset[str], present: Collection[frozenset[str]]) -> list[frozenset[str]]:
    """Those of the terms ``present`` whose factors are some, but not all, of ``key``."""
    subsets = (frozenset(part) for size in range(len(key)) for part in combinations(sorted(key), size))
    return [subset for subset in subsets if subset in present]


def _terms(encoded: list[_Encoded]) -> tuple[Term, ...]:
    position = {term.spec.key: number for number, term in enumerate(encoded)}
    terms, start = [], 0
    for term in encoded:
        parents = tuple(sorted(position[key] for key in _margins(term.spec.key, position)))
        terms.append(Term(term.spec.label, start, term.names, term.spec.options, parents, term.n_spare))
        start += len(term.names)
    own_names = (name for term in terms for name in term.own_names)
    name, count = Counter(own_names).most_common(1)[0]
    if count > 1:
        raise FormulaError(f"Two columns of the model would both be named {name!r}. Rename one.")
    return tuple(terms)


def _covariates(encoded: list[_Encoded], rows: Array) -> Covariates:
    """Gather the columns. ``encoded`` is emptied on the way, so that they are never held twice."""
    is_varying = np.repeat([term.is_varying for term in encoded], [len(term.names) for term in encoded])
    center = np.concatenate([term.center for term in encoded])
    scale = np.concatenate([term.scale for term in encoded])
    baseline, varying = ([term.values for term in encoded if term.is_varying == kind] for kind in (False, True))
    varying = varying or [by_partition(lambda own: np.empty((0, len(own))), rows)]
    encoded.clear()
    stores = kept([by_partition(_emptied, each) for each in (baseline, varying)])
    return Covariates(stores[0], stores[1], is_varying, slots(is_varying), center, scale)


def _emptied(blocks: list[Array]) -> Array:
    """``np.vstack(blocks)``, letting go of each once it is copied."""
    stop = sum(map(len, blocks))
    stacked = np.empty((stop, blocks[0].shape[1]))
    while blocks:
        stacked[stop - len(blocks[-1]) : stop] = blocks[-1]
        stop -= len(blocks.pop())
    return stacked
