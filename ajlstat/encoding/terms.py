"""The right side of the formula: each term's columns, less those that carry no information."""

from __future__ import annotations

import hashlib
import math
import mmap
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.design.study import Covariates, Term, slots
from ajlstat.encoding.coding import Coding, learn
from ajlstat.encoding.identifiers import check_not_identifier
from ajlstat.encoding.recipe import Product, TermRecipe, choose_products, subsets_of
from ajlstat.errors import FormulaError, listing
from ajlstat.formula.expression import Factor
from ajlstat.formula.terms import TermSpec
from ajlstat.tables.rows import check_finite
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
    """Encodes terms on the study's sorted ``rows``, where subject i starts at ``starts[i]``."""

    def __init__(
        self,
        variables: Variables,
        rows: Array,
        weights: Array,
        context: Mapping[str, Any],
        *,
        starts: Array,
        cluster_starts: Array,
    ) -> None:
        self.variables, self.rows, self.starts, self.context = variables, rows, starts, context
        self.visits, self.first_rows = np.diff(starts), rows[starts[:-1]]
        self.cluster_starts = cluster_starts
        # In tv(.:trt), every term has the factor that the last one had.
        self._values = lru_cache(limits.MAX_CROSSED_FACTORS)(self._learn)
        self.row_share = weights / weights.sum()
        self.subject_share = np.add.reduceat(self.row_share, starts[:-1])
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
        for start in range(0, len(ordinary), count := max(_BATCH_CELLS // len(self.rows), 1)):
            self._encode_ordinary(ordinary[start : start + count])
        for spec in sorted(specs[1:], key=lambda spec: len(spec.key)):
            if spec.key in self.found:
                spanned.add(spec.key)
            elif term := self._term(spec, spanned):
                self.found[spec.key] = term
        ones = np.ones((1, len(self.visits)))
        self._values.cache_clear()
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
        for term in encoded[1:]:
            self._note_lone_columns(term)
        recipes = {term.spec.label: term.recipe for term in encoded[1:]}
        return _terms(encoded), _covariates(encoded, len(self.rows)), recipes

    def _encode_ordinary(self, specs: list[TermSpec]) -> None:
        """What `_term` does, for many plain columns at once. One that needs a second look is left to `_term`."""
        by_kind = defaultdict(list)
        for spec in specs:
            name = spec.factors[0].variables[0]
            varying = not self.variables.tables.is_baseline(name)
            values = self.variables.values(name, "number", self.rows if varying else self.first_rows)
            if spec.swept and values[0].is_integer() and len(np.unique(values)) >= len(self.visits):
                continue
            first = self._by_subject(values) if varying else values
            by_kind[first is None].append((spec, values if first is None else first))
        for varying, pairs in by_kind.items():
            columns, center, scale, varies = self._centred(np.array([values for _, values in pairs]), varying)
            for j in np.flatnonzero(varies).tolist():
                spec, own = pairs[j][0], slice(j, j + 1)
                (factor,) = spec.factors
                self.codings[factor.label] = Coding(factor, (factor.label,), ("number",))
                recipe = TermRecipe((((factor.label, False),),), (0,))
                self.found[spec.key] = _Encoded(
                    spec=spec,
                    recipe=recipe,
                    names=(factor.label,),
                    values=columns[own],
                    is_varying=varying,
                    center=center[own],
                    scale=scale[own],
                )

    def _centred(self, columns: Array, varying: bool) -> tuple[Array, Array, Array, Array]:
        """The columns at mean 0 and variance 1, their centres and scales, and which of them are not constant."""
        share = self.row_share if varying else self.subject_share
        # Not by BLAS, whose rounding depends on a column's place among the others.
        center = np.einsum("cn,n->c", columns, share)
        columns = np.subtract(columns, center[:, None], out=_releasable(columns.shape))
        scale = np.sqrt(np.einsum("cn,n->c", columns**2, share))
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
            categorical = [label for label in values if self.codings[label].levels or self.codings[label].is_boolean]
            own, spare = self._products(spec, list(values), categorical, spanned)
            recipe, first_spare = TermRecipe(own + spare), TermRecipe(own).width(self.codings)
        if recipe.width(self.codings) > limits.MAX_TERM_COLUMNS:
            raise FormulaError(
                f"The term {spec.label!r} is past the limit of {limits.MAX_TERM_COLUMNS:,} columns. "
                "Merge levels, or cross fewer factors."
            )
        columns = recipe.columns(self.codings, values).T
        check_finite(columns.T, spec.label, rows, tables)
        if not at_baseline and (first := self._by_subject(columns)) is not None:
            columns, at_baseline = first, True
        return self._standardized(spec, recipe, columns, not at_baseline, first_spare)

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

    def _by_subject(self, columns: Array) -> Array | None:
        """One value a subject along the last axis, or None if the values change within a subject."""
        if (columns[..., 0] != columns[..., self.starts[1] - 1]).any():
            return None
        first = columns[..., self.starts[:-1]]
        return first if (np.repeat(first, self.visits, axis=-1) == columns).all() else None

    def _learn(self, factor: Factor, at_baseline: bool, swept: bool) -> Array:
        coding, values = learn(factor, self.variables, self.first_rows if at_baseline else self.rows, self.context)
        self.codings[factor.label] = coding
        if factor.code is None and len(factor.variables) == 1 and (swept or coding.levels):
            by_subject = (lambda column: column) if at_baseline else self._by_subject
            check_not_identifier(coding, values.ravel(), by_subject, self.variables.tables, swept)
        if coding.levels is not None:
            self._note_lone_levels(coding.levels, values, factor.label)
        return values

    def _standardized(
        self, spec: TermSpec, recipe: TermRecipe, columns: Array, varying: bool, first_spare: int | None
    ) -> _Encoded | None:
        columns, center, scale, varies = self._centred(columns, varying)
        kept = np.flatnonzero(varies)
        if not len(kept):
            self.set_aside["constant"].append(spec.label)
            return None
        columns = columns if len(kept) == len(columns) else columns[kept]
        margins = [self.found[key] for key in _margins(spec.key, self.found)]
        if len(kept) > 1 or margins:
            independent = self._independent(columns, varying, margins)
            columns, kept = columns[independent], kept[independent]
        names = recipe.names(self.codings)
        own = names[:first_spare]
        if aliased := [name for j, name in enumerate(own) if j not in kept]:
            self.set_aside["aliased with other columns of its term, its main effects or the intercept"] += aliased
        if len(aliased) == len(own):
            return None
        recipe = replace(recipe, kept=tuple(kept.tolist()))
        return _Encoded(
            spec=spec,
            recipe=recipe,
            names=tuple(names[j] for j in kept),
            values=columns,
            is_varying=varying,
            center=center[kept],
            scale=scale[kept],
            first_spare=first_spare,
        )

    def _independent(self, columns: Array, varying: bool, margins: list[_Encoded]) -> Array:
        """The columns that are no combination of the margins' and of earlier ones."""
        parts = [(term.values, term.is_varying) for term in margins] + [(columns, varying)]
        by_row = any(varies for _, varies in parts)
        stacked = np.vstack([v if varies == by_row else np.repeat(v, self.visits, axis=1) for v, varies in parts])
        rest = (stacked * (self.row_share if by_row else self.subject_share)) @ stacked.T
        is_new = np.zeros(len(rest), dtype=bool)
        for j in range(len(rest)):
            is_new[j] = rest[j, j] > 1e-12
            if is_new[j]:
                rest[j:, j:] -= np.outer(rest[j:, j], rest[j, j:] / rest[j, j])
        return np.flatnonzero(is_new[-len(columns) :])

    def _note_lone_levels(self, levels: tuple[Any, ...], values: Array, label: str) -> None:
        n_subjects = len(self.visits)
        subject = np.arange(n_subjects) if len(values) == n_subjects else np.repeat(np.arange(n_subjects), self.visits)
        subjects_with = np.bincount(np.unique(values * n_subjects + subject) // n_subjects)
        lone = [level for level, count in zip(levels, subjects_with, strict=True) if count == 1]
        if lone and n_subjects > 1:
            self.variables.notes.append(
                f"In one subject only, {label!r} has the level {listing(lone)}, so its effect cannot be told "
                "from that subject's own. Merge it with another level."
            )

    def _note_lone_columns(self, term: _Encoded) -> None:
        """Note a numeric column that has one value in all but one cluster. A factor's levels have their own note."""
        if len(self.cluster_starts) <= 3 or any(
            self.codings[label].levels is not None for label in term.recipe.factors
        ):
            return
        firsts = (self.starts[self.cluster_starts] if term.is_varying else self.cluster_starts)[:-1]
        for name, values in zip(term.names, term.values, strict=True):
            # Two of any three clusters have the common value, if there is one. Most columns end here.
            lowest, common, highest = sorted(values[firsts[:3]].tolist())
            if common in (lowest, highest) and np.logical_or.reduceat(values != common, firsts).sum() == 1:
                self.variables.notes.append(
                    f"In one {self._unit} only, {name!r} differs from its usual value, so its effect cannot be told "
                    f"from that {self._unit}'s own. Its error assumes that the others vary as that one would."
                )

    @property
    def _unit(self) -> str:
        return "subject" if len(self.cluster_starts) == len(self.starts) else "cluster"

    def _without_absorbed(self, encoded: list[_Encoded]) -> list[_Encoded]:
        """Less what fixed effects take up: constant effects of baseline terms, and levels that no subject leaves."""
        left, absorbed = [], self.set_aside["constant within subjects, and so part of their fixed effects"]
        for term in encoded:
            if not term.is_varying and term.spec.options.shape == "constant":
                absorbed.append(term.spec.label)
            elif term.is_varying and len(term.names) > 1:
                changes = term.values - np.repeat(term.values[:, self.starts[:-1]], self.visits, axis=1)
                kept = self._independent(changes, True, [])
                absorbed += np.delete(term.names, kept).tolist()
                recipe = replace(term.recipe, kept=tuple(term.recipe.kept[j] for j in kept))
                own = {name: getattr(term, name)[kept] for name in ("values", "center", "scale")}
                left.append(replace(term, recipe=recipe, names=tuple(term.names[j] for j in kept), **own))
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
            key = (hashlib.sha256(term.values.tobytes()).digest(), own, replace(term.spec.options, select=True))
            original = first.setdefault(key, term.spec.label)
            if original != term.spec.label and term.spec.options.select:
                self.set_aside[f"duplicates of {original!r}"].append(term.spec.label)
                copies.add(term.spec.label)
        return [term for term in encoded if term.spec.label not in copies]


def _releasable(shape: tuple[int, ...]) -> Array:
    """An empty array whose memory goes back to the system with it. malloc keeps blocks of a few megabytes."""
    size = 8 * math.prod(shape)
    return np.empty(shape) if size < 2**20 else np.frombuffer(mmap.mmap(-1, size)).reshape(shape)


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


def _covariates(encoded: list[_Encoded], n_rows: int) -> Covariates:
    """Gather the columns. ``encoded`` is emptied on the way, so that they are never held twice."""
    is_varying = np.repeat([term.is_varying for term in encoded], [len(term.names) for term in encoded])
    slot = slots(is_varying)
    center = np.concatenate([term.center for term in encoded])
    scale = np.concatenate([term.scale for term in encoded])
    baseline = np.empty((int((~is_varying).sum()), encoded[0].values.shape[1]))
    varying = np.empty((int(is_varying.sum()), n_rows))
    stop = len(slot)
    while encoded:
        term = encoded.pop()
        (varying if term.is_varying else baseline)[slot[stop - len(term.names) : stop]] = term.values
        stop -= len(term.names)
    return Covariates(baseline, varying, is_varying, slot, center, scale)
