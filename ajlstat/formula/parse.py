"""Formula text to outcomes and terms.

Sums, ``tv()`` and ``.`` are taken apart here, because formulaic's parser is quadratic in the length of a sum.
Products, powers and nesting inside one summand are formulaic's.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from ajlstat import limits
from ajlstat.design.study import INTERCEPT, Shape, TermOptions
from ajlstat.errors import FormulaError, check_choice, check_integer, suggestion
from ajlstat.formula.expression import Factor, column_factor, expression_factor
from ajlstat.formula.syntax import QUOTED, excerpt, inside, split, unquote, without_quotes

ADJUSTER = TermOptions(select=False, shape="constant")
_OPTIONS = [field.name for field in fields(TermOptions)]
_NAME = re.compile(r"(?!\d)\.?\w[\w.]*")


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

    @property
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
    return assemble(text, outcomes, list(parser.summands(sides[1], ADJUSTER)))


def assemble(text: str, outcomes: tuple[Factor, ...], summands: list[tuple[bool, TermSpec]]) -> Formula:
    """Apply (is added, term) pairs in order, merge a term that is written twice, and check the whole."""
    if len(outcomes) > limits.MAX_OUTCOMES:
        raise FormulaError(f"{len(outcomes):,} outcomes are past the limit of {limits.MAX_OUTCOMES}. Fit fewer.")
    # A column that is a term of its own, as it stands or transformed, is not swept in again.
    written = [term for added, term in summands if added and not term.swept and len(term.factors) == 1]
    spent = {term.factors[0].variables[0] for term in written if len(term.factors[0].variables) == 1}
    terms: dict[frozenset[str], TermSpec] = {}
    for added, term in summands:
        if not added:
            terms.pop(term.key, None)
        elif not (term.swept and term.factors[0].label in spent):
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
        seen.add(term.label)
        for factor in term.factors:
            if factor.label in labels or responses.intersection(factor.variables):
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
        breaks = (breaks,) if isinstance(breaks, str) or not hasattr(breaks, "__iter__") else tuple(breaks)
        if shape in ("constant", "smooth", "visits"):
            raise FormulaError(
                f"In {where}, shape={shape!r} takes no breaks. Use shape='step', or leave the shape out."
            )
        check_integer(f"In {where}, the number of breaks", len(breaks), 0, limits.MAX_BASIS_SIZE)
    return TermOptions(select, shape, df, breaks)


class _Parser:
    def __init__(self, columns: Collection[str], context: Mapping[str, Any]) -> None:
        self.columns, self.context = columns, context
        self.sweepable: list[str] = []

    def outcomes(self, text: str) -> tuple[Factor, ...]:
        found: list[Factor] = []
        for sign, piece in split(text, "+-"):
            bound = inside(piece, "cbind")
            if bound is not None and sign != "-":
                found += [self.factor(part) for _, part in split(bound, ",")]
            elif sign == "-" or len(split(piece, "*/:^|")) > 1:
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
                yield True, TermSpec(name, (column_factor(name),), options, swept=True)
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
        else:
            for factors in self.products(piece):
                yield True, TermSpec(":".join(factor.label for factor in factors), factors, options)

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
            try:
                given[name] = self.context[value] if value in self.context else ast.literal_eval(value)
            except (ValueError, SyntaxError, TypeError):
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
            braced = text.startswith("{") and text.endswith("}")
            return expression_factor(text[1:-1] if braced else text, self.columns, self.context)
        if name not in self.columns:
            raise FormulaError(f"There is no column {name!r}. {suggestion(name, self.columns)}")
        return column_factor(name)

    def products(self, piece: str) -> list[tuple[Factor, ...]]:
        if len(split(piece, "*/:^|%")) == 1:
            return [(self.factor(piece),)]
        factors: dict[Factor, str] = {}
        algebra, size = self.algebra(piece, factors)
        if size > limits.MAX_EXPANDED_TERMS:
            raise FormulaError(
                f"{excerpt(piece)} expands past the limit of {limits.MAX_EXPANDED_TERMS:,} terms. "
                "Write fewer interactions."
            )
        named = {name: factor for factor, name in factors.items()}
        try:
            terms = DefaultFormulaParser(include_intercept=False).get_terms(algebra).root
            return [tuple(named[factor.expr] for factor in term.factors) for term in terms]
        except (FormulaicError, KeyError, TypeError, RecursionError):
            raise FormulaError(f"{excerpt(piece)} is not valid formula algebra. Check its operators.") from None

    def algebra(self, text: str, factors: dict[Factor, str]) -> tuple[str, float]:
        """The text with each factor under a plain name, and a bound on the terms that it expands to."""
        written, total, product, last = "", 0.0, 1.0, 1.0
        pieces = iter(split(text, "+-*/:^|%"))
        for operator, piece in pieces:
            if operator == "*" and not piece:
                operator, piece = "^", next(pieces, ("", ""))[1]
            if operator == "^" and piece.isdecimal() and written.endswith(")"):
                # formulaic multiplies a power out before it merges equal terms.
                power = min(int(piece[:9]), 64)
                written, product = f"{written}**{power}", product * min(last, 1e4) ** (power - 1)
                continue
            if operator in ("^", "|", "%") or not piece or piece[0].isdigit():
                raise FormulaError(
                    f"{excerpt(text)} is not formula algebra. For arithmetic write I(...), as in I(x**2); "
                    "subjects are named by groups=."
                )
            if piece == ".":
                names = [factors.setdefault(column_factor(n), f"f{len(factors)}") for n in self.sweepable]
                piece, last = f"({'+'.join(names)})", len(names)
            elif (grouped := inside(piece, "")) is not None:
                piece, last = self.algebra(grouped, factors)
                piece = f"({piece})"
            else:
                piece, last = factors.setdefault(self.factor(piece), f"f{len(factors)}"), 1.0
            written += operator + piece
            if operator in ("+", "-"):
                total, product = total + product, last
            else:
                product = product * last + (product + last) * (operator in ("*", "/"))
        return written, total + product
