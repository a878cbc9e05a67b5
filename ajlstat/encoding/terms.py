"""The right side of the formula: each term's columns, less those that carry no information."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, cast

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array, filled_in, first_known_rows, positions_by_value, run_firsts, run_sums
from ajlstat.basis.clocks import Event
from ajlstat.design.study import Study
from ajlstat.encoding.coding import EVENT, Coding, FactorLearner
from ajlstat.encoding.encoded import Encoded, as_block, gathered, laid_out, margins_of
from ajlstat.encoding.filling import Filling, Ingredient
from ajlstat.encoding.identifiers import check_not_identifier
from ajlstat.encoding.recipe import Product, TermRecipe, choose_products, subsets_of
from ajlstat.encoding.singletons import singleton_level_notes
from ajlstat.errors import FormulaError, warn
from ajlstat.formula.expression import Factor
from ajlstat.formula.terms import TermSpec
from ajlstat.tables.rows import check_finite
from ajlstat.tables.subjects import by_subject
from ajlstat.tables.variables import at_rows

# Plain columns are encoded together: about so many cells, and at least so many columns, at a time.
_BATCH_CELLS, _MIN_BATCH = 200_000, 8
# A candidate that is known in a smaller part of the rows would be mostly guesses.
_LEAST_KNOWN = 0.5
# So few changes, as a part of the subjects, are more likely slips than measurements.
_SLIPS = 0.05
_MOSTLY_MISSING = "missing in most rows"


class _Moments(NamedTuple):
    """Of some columns: the share of the rows at which each is ``known``, and its mean and standard deviation there."""

    known: Array
    center: Array
    scale: Array

    @property
    def varies(self) -> Array:
        return self.scale > np.maximum(1e-12 * np.abs(self.center), 1e-150)


class TermEncoder:
    """Encodes terms on the sorted ``rows`` of a ``study`` that has no terms yet."""

    def __init__(self, learner: FactorLearner, study: Study, rows: Array) -> None:
        self.learner, self.variables, self.study, self.passes = learner, learner.variables, study, study.passes
        self.rows, self.first_rows = rows, self.passes.map(run_firsts, rows, study.starts)
        # In tv(.:trt), every term has the factor that the last one had.
        self._values = lru_cache(limits.MAX_CROSSED_FACTORS)(self._learn)
        self.row_share = self.passes.map(np.divide, study.weights, self.passes.sum(np.sum, study.weights))
        self.subject_share = self.passes.map(run_sums, self.row_share, study.starts)
        self.codings: dict[str, Coding] = {}
        self.found: dict[frozenset[str], Encoded] = {}
        # The pieces (see `choose_products`) that each term with a factor spans, and those that forced terms do.
        self.pieces: dict[frozenset[str], set[frozenset[str]]] = {}
        self.forced_pieces: set[frozenset[str]] = set()
        self.set_aside: dict[str, list[str]] = defaultdict(list)
        # The factors of the terms that are to be formed from them, once their gaps are filled.
        self.ingredients: dict[str, Ingredient] = {}

    def encode(self, specs: list[TermSpec]) -> tuple[Study, dict[str, TermRecipe], list[str]]:
        """The study with the terms that stay, their recipes, and those with gaps. The first spec is the intercept."""
        spanned: set[frozenset[str]] = {frozenset()}
        ordinary = [spec for spec in specs if not spec.made_of and self.variables.is_ordinary(spec.factors)]
        by_table = positions_by_value(
            self.variables.tables.is_baseline(each.factors[0].variables[0]) for each in ordinary
        )
        for at_baseline, members in by_table.items():
            count = max(_BATCH_CELLS // (self.study.n_subjects if at_baseline else self.study.n_rows), _MIN_BATCH)
            for start in range(0, len(members), count):
                self._encode_ordinary([ordinary[j] for j in members[start : start + count]], at_baseline)
        for spec in sorted(specs[1:], key=lambda spec: len(spec.key)):
            if spec.key in self.found:
                spanned.add(spec.key)
            elif term := self._term(spec, spanned):
                self.found[spec.key] = term
        del self._values  # It refers back to the encoder, and so would keep the table alive.
        intercept = Encoded(
            spec=specs[0],
            recipe=TermRecipe(()),
            names=(specs[0].label,),
            block=self.passes.map(lambda rows: np.ones((1, len(rows))), self.first_rows),
            positions=np.arange(1),
            is_varying=False,
            center=np.zeros(1),
            scale=np.ones(1),
        )
        encoded = [self.found.pop(spec.key) for spec in specs[1:] if spec.key in self.found]
        if self.study.fixed_effects:
            encoded = self._without_absorbed(encoded)
        encoded = [intercept, *self._without_duplicates(encoded)]
        recipes = {term.spec.label: term.recipe for term in encoded[1:]}
        incomplete = [term.spec.label for term in encoded if term.has_gaps]
        return (
            self.study.changed(terms=laid_out(encoded, self._event), covariates=gathered(encoded, self.study)),
            recipes,
            incomplete,
        )

    def filling(self, recipes: dict[str, TermRecipe]) -> Filling:
        """For the terms with gaps."""
        formed = {label: recipe for label, recipe in recipes.items() if not _is_plain(recipe.factors, self.codings)}
        return Filling(formed, {name: self.ingredients[name] for each in formed.values() for name in each.factors})

    def _encode_ordinary(self, batch: list[TermSpec], at_baseline: bool) -> None:
        """What `_term` does, for many plain columns at once. One that needs a second look is left to `_term`."""
        starts = None if at_baseline else self.study.starts
        columns = [self.variables.read(spec.factors[0].variables[0], "number") for spec in batch]
        block = self.passes.map(_stacked, columns, self.first_rows if at_baseline else self.rows)
        parts = self.passes.collect(_extents, block, starts)
        n_fractions, n_changing, low, high = (np.array(each) for each in zip(*parts, strict=True))
        is_whole, is_steady = n_fractions.sum(axis=0) == 0, n_changing.sum(axis=0) == 0
        could_number_subjects = is_whole & (high.max(axis=0) - low.min(axis=0) >= self.study.n_subjects - 1)
        may_count = np.array([spec.swept for spec in batch]) & could_number_subjects
        for varying in (False, True):
            if len(chosen := np.flatnonzero(~may_count & (is_steady != varying))):
                part = block if len(chosen) == len(batch) else self.passes.take(block, chosen)
                part = part if varying or at_baseline else self.passes.map(_at_first_visits, part, starts)
                self._take_ordinary([batch[j] for j in chosen], part, varying)

    def _take_ordinary(self, specs: list[TermSpec], block: Array, varying: bool) -> None:
        known, center, scale = moments = self._moments(block, varying)
        for j in np.flatnonzero(moments.varies & (known >= _LEAST_KNOWN)).tolist():
            spec, (factor,) = specs[j], specs[j].factors
            self.codings[factor.label] = Coding(factor, (factor.label,), ("number",))
            self.found[spec.key] = Encoded(
                spec=spec,
                recipe=TermRecipe((((factor.label, False),),), (0,)),
                names=(factor.label,),
                block=block,
                positions=np.array([j]),
                is_varying=varying,
                center=center[j : j + 1],
                scale=scale[j : j + 1],
                has_gaps=bool(known[j] < 1),
            )

    def _moments(self, block: Array, varying: bool) -> _Moments:
        share = self.row_share if varying else self.subject_share
        # Not by BLAS, whose rounding depends on a column's place among the others.
        center = self.passes.sum(np.einsum, "cn,n->c", block, share)
        known = np.ones(len(center))
        if (has_gaps := np.isnan(center)).any():
            missing, total = self.passes.sum(_sums_beside_gaps, block, share)
            known = np.where(has_gaps, np.clip(1 - missing, 1e-300, 1 - 1e-15), 1.0)
            center = np.where(has_gaps, total / np.maximum(known, _LEAST_KNOWN), center)
        return _Moments(known, center, np.sqrt(self.passes.sum(_weighted_squares, block, center, share) / known))

    def _term(self, spec: TermSpec, spanned: set[frozenset[str]]) -> Encoded | None:
        tables = self.variables.tables
        # A plain column of the baseline table is never expanded to visits.
        at_baseline = all(
            f.code is None and not f.is_event and all(map(tables.is_baseline, f.variables)) for f in spec.factors
        )
        rows = self.first_rows if at_baseline else self.rows
        masks = [mask for factor in spec.covariates if (mask := self.variables.present_at(factor, rows)) is not None]
        if not all(map(self.passes.count, masks)):
            self.set_aside[_MOSTLY_MISSING].append(spec.label)
            return None
        values = {
            factor.label: self._from_event_on(factor, spec)
            if factor.is_event
            else self._values(factor, at_baseline, spec.swept)
            for factor in spec.factors
        }
        codings, first_margin = {label: self.codings[label] for label in values}, None
        categorical = [label for label, coding in codings.items() if coding.levels or coding.is_boolean]
        if spec.made_of:
            recipe = TermRecipe(tuple(((label, False),) for label in values))
        else:
            products, extra = self._products(spec, list(values), categorical, spanned)
            recipe, first_margin = TermRecipe(products + extra), TermRecipe(products).width(codings)
        if recipe.width(codings) > limits.MAX_TERM_COLUMNS:
            raise FormulaError(
                f"The term {spec.label!r} is past the limit of {limits.MAX_TERM_COLUMNS:,} columns. "
                "Merge levels, or cross fewer factors."
            )
        if all(coding.levels for coding in codings.values()) and not (at_baseline or masks or spec.start):
            # If no subject changes its level, a factor's many columns are made once a subject.
            firsts = {label: by_subject(each, self.study.starts, self.passes) for label, each in values.items()}
            if not any(each is None for each in firsts.values()):
                values, rows, at_baseline = cast(dict[str, Array], firsts), self.first_rows, True
        columns = self.passes.map(recipe.columns, codings, values)
        for checked in (columns, *values.values()) if masks else (columns,):
            check_finite(self.passes.map(_zero_in_gaps, checked) if masks else checked, spec.label, rows, tables)
        if masks and not _is_plain(list(values), codings):
            self._hold_ingredients(values, at_baseline)
        if (
            not (at_baseline or spec.start)
            and (first := by_subject(columns, self.study.starts, self.passes)) is not None
        ):
            columns, at_baseline = first, True
        block, names = self.passes.map(lambda values: as_block(values.T), columns), tuple(recipe.names(codings))
        known, center, scale = moments = self._moments(block, not at_baseline)
        if known[0] < _LEAST_KNOWN and not at_baseline:
            self._warn_of_slips(spec.label, block)
        if known[0] < _LEAST_KNOWN or not moments.varies.any():
            self.set_aside[_MOSTLY_MISSING if known[0] < _LEAST_KNOWN else "constant"].append(spec.label)
            return None
        term = Encoded(
            spec=spec,
            recipe=replace(recipe, kept=tuple(range(len(names)))),
            names=names,
            block=block,
            positions=np.arange(len(names)),
            is_varying=not at_baseline,
            center=center,
            scale=scale,
            has_gaps=bool(known[0] < 1),
            first_margin=first_margin,
        )
        return self._without_aliased(term, np.flatnonzero(moments.varies), has_factor=bool(categorical))

    def _warn_of_slips(self, label: str, block: Array) -> None:
        """A value that is typed once a subject serves for all its visits, unless a second one contradicts it."""
        differs = self.passes.map(lambda x, starts: (np.abs(_changes(x, starts)) > 0).any(0), block, self.study.starts)
        if 0 < self.passes.count(differs) <= _SLIPS * self.study.n_subjects:
            rows = self.variables.tables.describe_rows(self.passes.take(self.rows, differs))
            warn(
                f"{label!r} is not taken as a baseline value, since it changes within a subject in {rows}. Check those."
            )

    def _from_event_on(self, factor: Factor, spec: TermSpec) -> Array:
        """1 from the event's first lead on."""
        self.codings[factor.label], event = Coding(factor, (factor.label,), (EVENT,)), self._event(spec)
        assert event is not None
        return self.passes.map(
            lambda since: 1.0 * (event.lead(since) <= spec.options.leads)[:, None], self.study.clock(event)
        )

    def _event(self, spec: TermSpec) -> Event | None:
        return next((event for event in self.study.event_times if event.start == spec.start), None)

    def _hold_ingredients(self, values: dict[str, Array], at_baseline: bool) -> None:
        for label, each in values.items():
            first = each if at_baseline else by_subject(each, self.study.starts, self.passes)
            self.ingredients[label] = Ingredient(self.codings[label], each if first is None else first, first is None)

    def _products(
        self, spec: TermSpec, labels: list[str], categorical: list[str], spanned: set[frozenset[str]]
    ) -> tuple[tuple[Product, ...], tuple[Product, ...]]:
        """A term's products as patsy codes it, and those of the margins that it leaves to terms that may be dropped."""
        numeric = frozenset(labels) - set(categorical)
        pieces = {numeric.union(subset) for subset in subsets_of(categorical)}
        borrowed = (pieces & spanned) - self.forced_pieces - {frozenset()}
        products = choose_products(labels, categorical, spanned)
        for margin in margins_of(spec.key, self.found) if borrowed else ():
            borrowed -= self.pieces.get(margin, {margin})
        self.pieces[spec.key] = pieces
        if not spec.options.select:
            self.forced_pieces |= pieces - borrowed
        return products, choose_products(labels, categorical, pieces - borrowed) if borrowed and products else ()

    def _learn(self, factor: Factor, at_baseline: bool, swept: bool) -> Array:
        """A factor's values, which are NaN in its gaps. One that never changes has none where a subject has a value."""
        passes, rows, starts = self.passes, self.first_rows if at_baseline else self.rows, self.study.starts
        is_present = self.variables.present_at(factor, rows)
        coding, values = self.learner.learn(factor, rows if is_present is None else passes.take(rows, is_present))
        self.codings[factor.label] = coding
        if is_present is not None:
            values = passes.map(filled_in, values, is_present, np.nan)
            first = None if at_baseline else by_subject(values, starts, passes)
            values = values if first is None else passes.take(first, self.study.subject)
        if factor.code is None and len(factor.variables) == 1 and (swept or coding.levels):
            one_each = (
                (lambda column: column) if at_baseline else partial(by_subject, starts=starts, passes=self.passes)
            )
            check_not_identifier(coding, values, one_each, self.variables.tables, swept)
        if coding.levels is not None:
            self.variables.notes += singleton_level_notes(factor.label, coding.levels, values, starts, self.passes)
        return values

    def _without_aliased(self, term: Encoded, usable: Array, *, has_factor: bool) -> Encoded | None:
        """Less the columns that are not ``usable``, or that earlier ones and the term's margins span, as in ``lm``.

        A forced product with a factor holds any margin that the formula lacks, and that may be another forced term
        under another name: ``x + center(x):g``.
        """
        spec, margins = term.spec, margins_of(term.spec.key, self.found)
        if has_factor and not spec.options.select and len(margins) < 2 ** len(spec.key) - 2:
            margins += [
                key for key, other in self.found.items() if not other.spec.options.select and key not in margins
            ]
        if len(usable) > 1 or margins:
            usable = usable[self._independent(term.only(usable), [self.found[key] for key in margins])]
        names = term.names[: term.first_margin]
        if aliased := [name for j, name in enumerate(names) if j not in usable]:
            self.set_aside["aliased with other columns of its term, its main effects or the intercept"] += aliased
        return None if len(aliased) == len(names) else term.only(usable)

    def _independent(self, term: Encoded, others: list[Encoded], *, within_subjects: bool = False) -> Array:
        """The term's columns that are no combination of the others' and of earlier ones."""
        terms, width = [*others, term], len(term.names)
        by_row = any(each.is_varying for each in terms)

        def products(share: Array, starts: Array) -> Array:
            parts = (
                each.values if each.is_varying == by_row else each.values.repeat(np.diff(starts), 1) for each in terms
            )
            stacked = np.vstack([np.ones(len(share)), *(_changes(x, starts) if within_subjects else x for x in parts)])
            is_known = ~np.isnan(stacked).any(axis=0)
            stacked, share = np.where(is_known, stacked, 0.0), share * is_known
            return (stacked * share) @ stacked.T

        rest = self.passes.sum(products, self.row_share if by_row else self.subject_share, self.study.starts)
        # Columns are centred, though not on just the rows that have them all. Changes within subjects need no centring.
        rest = rest[1:, 1:] if within_subjects else rest
        cholesky = np.zeros(rest.shape)
        for j in range(len(rest)):
            if (left := rest[j:, j] - cholesky[j:, :j] @ cholesky[j, :j])[0] > 1e-12:
                cholesky[j:, j] = left / np.sqrt(left[0])
        return np.flatnonzero(cholesky.diagonal()[-width:])

    def _without_absorbed(self, encoded: list[Encoded]) -> list[Encoded]:
        """Less what fixed effects take up: constant effects of baseline terms, and levels that no subject leaves."""
        left, absorbed = [], self.set_aside["constant within subjects, and so part of their fixed effects"]
        for term in encoded:
            if not term.is_varying and term.spec.options.shape == "constant":
                absorbed.append(term.spec.label)
            elif term.is_varying and len(term.names) > 1:
                # Of a boolean's two columns, that for False gives way, as a reference level does.
                order = np.arange(len(term.names))
                order = order[::-1] if any(self.codings[label].is_boolean for label in term.recipe.factors) else order
                usable = np.sort(order[self._independent(term.only(order), [], within_subjects=True)])
                absorbed += np.delete(term.names, usable).tolist()
                left.append(term.only(usable))
            else:
                left.append(term)
        return left

    def _without_duplicates(self, encoded: list[Encoded]) -> list[Encoded]:
        """Of terms with the same columns and shape, keep a forced one, else the first by name."""
        moments = [term.center.tobytes() + term.scale.tobytes() for term in encoded]
        counts = Counter(moments)
        suspects = [(term, moment) for term, moment in zip(encoded, moments, strict=True) if counts[moment] > 1]
        first: dict[Any, str] = {}
        copies = set()
        for term, moment in sorted(suspects, key=lambda pair: (pair[0].spec.options.select, pair[0].spec.label)):
            digests = self.passes.collect(lambda term: hashlib.sha256(term.values.tobytes()).digest(), term)
            key = (*digests, moment, term.spec.start, replace(term.spec.options, select=True))
            original = first.setdefault(key, term.spec.label)
            if original != term.spec.label and term.spec.options.select:
                self.set_aside[f"duplicates of {original!r}"].append(term.spec.label)
                copies.add(term.spec.label)
        return [term for term in encoded if term.spec.label not in copies]


def _stacked(columns: list[tuple[Array, Array | None]], rows: Array) -> Array:
    """Columns × rows, from columns as `Variables.read` gives them."""
    return as_block([at_rows(*column, rows) for column in columns])


def _weighted_squares(columns: Array, centers: Array, weights: Array) -> Array:
    squares = np.square(np.subtract(columns, centers[:, None], order="C"))
    return np.einsum("cn,n->c", np.fmax(squares, 0, out=squares), weights)


def _sums_beside_gaps(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Each column's weight in its gaps, and its weighted sum elsewhere."""
    return np.einsum("cn,n->c", np.isnan(columns), weights), np.einsum("cn,n->c", _zero_in_gaps(columns), weights)


def _zero_in_gaps(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, values)


def _is_plain(factors: list[str], codings: dict[str, Coding]) -> bool:
    """Whether a term of these factors is just the columns of one."""
    return len(factors) == 1 and codings[factors[0]].levels is None


def _at_first_visits(columns: Array, starts: Array) -> Array:
    """The first at which each is known."""
    first = columns.take(starts[:-1], axis=1)
    return (
        np.take_along_axis(columns, first_known_rows(np.isnan(columns), starts), 1) if np.isnan(first).any() else first
    )


def _extents(columns: Array, starts: Array | None) -> tuple[Any, ...]:
    """For each column: whether it starts with a fraction, whether it changes within a subject, and its range."""
    changes = (
        np.zeros(len(columns), dtype=bool) if starts is None else (np.abs(_changes(columns, starts)) > 0).any(axis=1)
    )
    return columns[:, 0] % 1 != 0, changes, columns.min(axis=1), columns.max(axis=1)


def _changes(columns: Array, starts: Array) -> Array:
    """Since each subject's first visit."""
    return columns - np.repeat(_at_first_visits(columns, starts), np.diff(starts), axis=1)
