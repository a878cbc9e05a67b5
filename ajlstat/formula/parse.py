"""Formula text to outcomes and terms: sums, ``tv()`` with its options, and ``.``."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ajlstat import limits
from ajlstat.design.study import INTERCEPT, Shape, TermOptions
from ajlstat.errors import FormulaError, check_choice, check_integer, suggestion
from ajlstat.formula.algebra import OPERATORS, Factors, expand
from ajlstat.formula.expression import Factor, column_factor, expression_factor
from ajlstat.formula.syntax import QUOTED, excerpt, inside, split, unquote, without_quotes

ADJUSTER = TermOptions(select=False, shape="constant")
_OPTIONS = [field.name for field in fields(TermOptions)]
_NAME = re.compile(r"(?!\d)\.?\w[\w.]*")
_DOT = re.compile(r"(^|[-+*/:(])\s*\.\s*($|[-+*/:^)])")


@dataclass(frozen=True)
class TermSpec:
    """A product of factors, with its options. ``swept`` marks one that ``.`` brought in.

    A term that arrives already encoded has its columns side by side in ``factors``, and the labels of the
    factors that they were computed from in ``made_of``.
    """

    label: str
    factors: tuple[Factor, ...]
    options: TermOptions
    swept: bool = False
    made_of: frozenset[str] | None = None

    @cached_property
    def key(self) -> frozenset[str]:
        return self.made_of or frozenset(factor.label for factor in self.factors)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. The first term is the intercept."""

    text: str
    outcomes: tuple[Factor, ...]
    terms: tuple[TermSpec, ...]


def parse(text: str, columns: Collection[str], roles: Collection[str], context: Mapping[str, Any]) -> Formula:
    """Parse ``text`` against the tables' ``columns``. ``roles`` are the time, groups and weights columns."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ tv(x)', not a {type(text).__name__}.")
    sides = [side for _, side in split(text, "~")]
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"The formula {excerpt(text)} needs outcomes, one '~', then terms: 'y ~ tv(x)'.")
    parser = _Parser(columns, context)
    outcomes = parser.outcomes(sides[0])
    spent = {name for outcome in outcomes for name in outcome.variables} | set(roles)
    parser.sweepable = [name for name in columns if name not in spent]
    summands = list(parser.summands(sides[1], ADJUSTER))
    if parser.has_postponed:
        own = _written_columns(summands)
        parser.sweepable, parser.crosses_dot = [name for name in parser.sweepable if name not in own], True
        summands = list(parser.summands(sides[1], ADJUSTER))
    return assemble(text, outcomes, summands)


def _written_columns(summands: list[tuple[bool, TermSpec]]) -> set[str]:
    """The columns that are a term of their own, as they stand or transformed. '.' leaves them alone."""
    written = [term.factors[0] for added, term in summands if added and not term.swept and len(term.factors) == 1]
    return {factor.variables[0] for factor in written if len(factor.variables) == 1}


def assemble(text: str, outcomes: tuple[Factor, ...], summands: list[tuple[bool, TermSpec]]) -> Formula:
    """Apply (is added, term) pairs in order, merge a term that is written twice, and check the whole."""
    if len(outcomes) > limits.MAX_OUTCOMES:
        raise FormulaError(f"{len(outcomes):,} outcomes are past the limit of {limits.MAX_OUTCOMES}. Fit fewer.")
    spent = _written_columns(summands)
    terms: dict[frozenset[str], TermSpec] = {}
    for added, term in summands:
        if not added:
            terms.pop(term.key, None)
        elif not (term.swept and len(term.factors) == 1 and term.factors[0].variables[0] in spent):
            terms[term.key] = _merge(terms[term.key], term) if term.key in terms else term
    if len(terms) > limits.MAX_TERMS:
        raise FormulaError(f"{len(terms):,} terms are past the limit of {limits.MAX_TERMS:,}. Screen them first.")
    intercept = terms.pop(frozenset(), TermSpec(INTERCEPT, (), TermOptions()))
    intercept = replace(intercept, options=replace(intercept.options, select=False))
    formula = Formula(text, outcomes, (intercept, *terms.values()))
    _check_labels(formula)
    return formula


def _check_labels(formula: Formula) -> None:
    labels = [outcome.label for outcome in formula.outcomes]
    for label in labels:
        if labels.count(label) > 1:
            raise FormulaError(f"The outcome {label!r} is written twice. Remove one.")
    responses = {outcome.variables[0] for outcome in formula.outcomes if len(outcome.variables) == 1}
    seen = {INTERCEPT}
    for term in formula.terms[1:]:
        if term.label in seen:
            raise FormulaError(f"Two terms would both be labelled {term.label!r}. Rename that column.")
        if len(term.key) > limits.MAX_CROSSED_FACTORS:
            raise FormulaError(
                f"The term {term.label!r} is past the limit of {limits.MAX_CROSSED_FACTORS} crossed factors. "
                "Write interactions of lower order."
            )
        seen.add(term.label)
        for factor in term.factors:
            if factor in formula.outcomes or not responses.isdisjoint(factor.variables):
                raise FormulaError(f"The term {term.label!r} uses an outcome as a covariate. Remove it.")


def _merge(first: TermSpec, second: TermSpec) -> TermSpec:
    if first.options == second.options:
        return first
    if ADJUSTER not in (first.options, second.options):
        raise FormulaError(f"The term {first.label!r} is written twice with different options. Keep one.")
    options = second.options if first.options == ADJUSTER else first.options
    return replace(first, options=replace(options, select=False))


def term_options(given: Mapping[str, Any], where: str) -> TermOptions:
    """Check the options of one ``tv()``; ``where`` names it in messages."""
    for name in given:
        if name not in _OPTIONS:
            raise FormulaError(f"{where} has no option {name!r}. {suggestion(name, _OPTIONS)}")
    select, shape = given.get("select", True), given.get("shape", "auto")
    df, breaks = given.get("df"), given.get("breaks")
    if not isinstance(select, bool):
        raise FormulaError(f"In {where}, select must be True or False, not {select!r}.")
    check_choice(f"In {where}, shape", shape, Shape)
    if df is not None:
        df = check_integer(f"In {where}, df", df, 1, limits.MAX_BASIS_SIZE)
        if shape not in ("auto", "smooth"):
            raise FormulaError(f"In {where}, df counts spline functions, but shape={shape!r} has none. Drop one.")
    if breaks is not None:
        breaks = (breaks,) if isinstance(breaks, str) or not np.iterable(breaks) else tuple(breaks)
        if shape in ("constant", "smooth", "visits"):
            raise FormulaError(
                f"In {where}, shape={shape!r} takes no breaks. Use shape='step', or leave the shape out."
            )
        check_integer(f"In {where}, the number of breaks", len(breaks), 0, limits.MAX_BASIS_SIZE)
    return TermOptions(select, shape, df, breaks)


class _Parser:
    """What '.' means inside a product depends on the other terms, so such products wait for a second pass."""

    def __init__(self, columns: Collection[str], context: Mapping[str, Any]) -> None:
        self.columns, self.context = columns, context
        self.sweepable: list[str] = []
        self.crosses_dot = self.has_postponed = False
        self.spellings: dict[tuple[str | None, tuple[str, ...]], Factor] = {}

    def outcomes(self, text: str) -> tuple[Factor, ...]:
        found: list[Factor] = []
        for sign, piece in split(text, "+-"):
            bound = inside(piece, "cbind")
            if bound is not None and sign != "-":
                found += [self.factor(part) for _, part in split(bound, ",")]
            elif sign == "-" or len(split(piece, OPERATORS)) > 1:
                raise FormulaError(f"Outcomes are joined by '+' only. For arithmetic, write I(...) in {excerpt(text)}.")
            elif (grouped := inside(piece, "")) is not None:
                found += self.outcomes(grouped)
            else:
                found.append(self.factor(piece))
        return tuple(found)

    def summands(self, text: str, options: TermOptions, in_tv: bool = False) -> Iterator[tuple[bool, TermSpec]]:
        for position, (sign, piece) in enumerate(split(text, "+-")):
            if not piece and position == 0 and text.strip():
                continue
            if piece == "0" or (piece == "1" and sign == "-"):
                raise FormulaError(
                    "The intercept curve is always in the model: remove '0' or '-1'. "
                    "To keep it flat, write tv(1, shape='constant')."
                )
            for added, term in self.summand(piece, options, in_tv):
                yield added == (sign != "-"), term

    def summand(self, piece: str, options: TermOptions, in_tv: bool) -> Iterator[tuple[bool, TermSpec]]:
        if not piece:
            raise FormulaError("The formula has a '+', a '-' or a tv() with no term to it. Remove it.")
        if piece == "1":
            if in_tv:
                yield True, TermSpec(INTERCEPT, (), options)
        elif piece == ".":
            for name in self.sweepable:
                factor = self.first_spelling(column_factor(name))
                yield True, TermSpec(factor.label, (factor,), options, swept=True)
        elif not in_tv and (arguments := inside(piece, "tv")) is not None:
            terms, *settings = (part for _, part in split(arguments, ","))
            yield from self.group(terms, self.options(settings, excerpt(piece)), True)
        elif (grouped := inside(piece, "")) is not None:
            yield from self.group(grouped, options, in_tv)
        elif re.search(r"(?<![\w.])tv\s*\(", without_quotes(piece)):
            raise FormulaError(
                f"In {excerpt(piece)}, tv() must stand alone between '+' signs. "
                "Put the algebra inside it, as in tv(a:b) or tv(a*b)."
            )
        elif len(split(piece, OPERATORS)) == 1:
            factor = self.factor(piece)
            yield True, TermSpec(factor.label, (factor,), options)
        else:
            yield from ((True, term) for term in self.products(piece, options))

    def products(self, piece: str, options: TermOptions) -> Iterator[TermSpec]:
        has_dot = _DOT.search(without_quotes(piece)) is not None
        if has_dot and not self.crosses_dot:
            self.has_postponed = True
            return
        swept = set(self.sweepable if has_dot else ())
        for factors in expand(piece, self.operand):
            label = ":".join(factor.label for factor in factors)
            yield TermSpec(label, factors, options, any(factor.label in swept for factor in factors))

    def operand(self, piece: str) -> list[Factors]:
        terms = [term.factors for _, term in self.summand(piece, ADJUSTER, in_tv=True)]
        if () in terms:
            raise FormulaError(f"The 1 in {excerpt(piece)} cannot be crossed. Write the main effects out.")
        return terms

    def group(self, text: str, options: TermOptions, in_tv: bool) -> Iterator[tuple[bool, TermSpec]]:
        """The terms of a bracket, whose own '-' reaches no further than the bracket."""
        kept: dict[frozenset[str], TermSpec] = {}
        for added, term in self.summands(text, options, in_tv):
            if not added:
                kept.pop(term.key, None)
            elif term.key not in kept or kept[term.key].swept:
                kept[term.key] = term
            elif not term.swept:
                kept[term.key] = _merge(kept[term.key], term)
        return ((True, term) for term in kept.values())

    def options(self, settings: list[str], where: str) -> TermOptions:
        given = {}
        for setting in filter(None, settings):
            name, equals, value = (part.strip() for part in setting.partition("="))
            if not equals or not name.isidentifier():
                raise FormulaError(f"In {where}, join terms with '+', and name each option, as in df=8.")
            if name in given:
                raise FormulaError(f"In {where}, {name} is given twice. Keep one.")
            try:
                given[name] = self.context[value] if value in self.context else ast.literal_eval(value)
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                raise FormulaError(
                    f"In {where}, the value of {name} must be a number, quoted text, True, False or a list."
                ) from None
        return term_options(given, where)

    def factor(self, text: str) -> Factor:
        if re.fullmatch(QUOTED, text, re.DOTALL) and text[0] == "`":
            name = unquote(text)
        elif _NAME.fullmatch(text):
            name = text
        else:
            code = text[1:-1] if text.startswith("{") and text.endswith("}") else text
            return self.first_spelling(expression_factor(code, self.columns, self.context))
        if name not in self.columns:
            raise FormulaError(f"There is no column {name!r}. {suggestion(name, self.columns)}")
        return self.first_spelling(column_factor(name))

    def first_spelling(self, factor: Factor) -> Factor:
        """``log( x )`` is ``log(x)``, and ``Q("x")`` is ``x``, so that one merges with or removes the other."""
        return self.spellings.setdefault((factor.code, factor.variables), factor)
