"""Formula text to outcomes and terms: sums, ``tv()`` with its options, and ``.``."""

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from ajlstat.errors import FormulaError, suggestion
from ajlstat.formula.algebra import OPERATORS, Factors, expand
from ajlstat.formula.expression import Factor, column_factor, expression_factor
from ajlstat.formula.options import ADJUSTER, TermOptions, term_options
from ajlstat.formula.syntax import QUOTED, excerpt, inside, split, unquote, without_quotes
from ajlstat.formula.terms import (
    INTERCEPT,
    Formula,
    TermSpec,
    add_event,
    assemble,
    event_factor,
    merge,
    with_event_options,
    written_columns,
)

_NAME = re.compile(r"(?!\d)\.?\w[\w.]*")
_DOT = re.compile(r"(^|[-+*/:(])\s*\.\s*($|[-+*/:^)])")


def parse(text: str, columns: Collection[str], roles: Collection[str], context: Mapping[str, Any]) -> Formula:
    """Parse ``text`` against the tables' ``columns``. ``roles`` are the time, groups and weights columns."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as 'y ~ tv(x)', not a {type(text).__name__}.")
    sides = [side for _, side in split(text, "~")]
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"The formula {excerpt(text)} needs outcomes, one '~', then terms: 'y ~ tv(x)'.")
    parser = _Parser(columns, context)
    outcomes = parser.outcomes(sides[0])
    offsets = parser.offsets(sides[1])
    spent = {name for factor in (*outcomes, *offsets) for name in factor.variables} | set(roles)
    parser.sweepable = [name for name in columns if name not in spent]
    summands = list(parser.summands(sides[1], ADJUSTER))
    if parser.has_postponed:
        written = written_columns(summands)
        parser.sweepable, parser.crosses_dot = [name for name in parser.sweepable if name not in written], True
        summands = list(parser.summands(sides[1], ADJUSTER))
    if parser.events:
        summands = [(added, with_event_options(term, parser.events)) for added, term in summands]
    return replace(assemble(text, outcomes, summands), offsets=offsets)


class _Parser:
    """What '.' means inside a product depends on the other terms, so such products wait for a second pass."""

    def __init__(self, columns: Collection[str], context: Mapping[str, Any]) -> None:
        self.columns, self.context = columns, context
        self.sweepable: list[str] = []
        self.events: dict[str, TermOptions] = {}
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

    def offsets(self, text: str) -> tuple[Factor, ...]:
        if "offset" not in text:
            return ()
        return tuple(self.factor(code) for sign, piece in split(text, "+-") if (code := self._offset(sign, piece)))

    def _offset(self, sign: str, piece: str) -> str | None:
        """What stands inside ``offset()``, unless that is a function of the user's."""
        code = inside(piece, "offset") if sign != "-" and piece.startswith("offset") else None
        return code.strip() if code and not callable(self.context.get("offset")) else None

    def summands(
        self, text: str, options: TermOptions, in_tv: bool = False, is_outermost: bool = True
    ) -> Iterator[tuple[bool, TermSpec]]:
        for position, (sign, piece) in enumerate(split(text, "+-")):
            if (not piece and position == 0 and text.strip()) or (is_outermost and self._offset(sign, piece)):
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
            factor = self.event(piece) or self.factor(piece)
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
        for added, term in self.summands(text, options, in_tv, is_outermost=False):
            if not added:
                kept.pop(term.key, None)
            elif term.key not in kept or kept[term.key].swept:
                kept[term.key] = term
            elif not term.swept:
                kept[term.key] = merge(kept[term.key], term)
        return ((True, term) for term in kept.values())

    def event(self, piece: str) -> Factor | None:
        """That of ``since()``, unless that is a function of the user's."""
        arguments = inside(piece, "since") if piece.startswith("since") else None
        if arguments is None or callable(self.context.get("since")):
            return None
        start, *settings = (part for _, part in split(arguments, ","))
        if not start or "=" in without_quotes(start) or (column := self.factor(start)).code is not None:
            raise FormulaError(f"In {excerpt(piece)}, first name the column that has the time of each subject's event.")
        factor = event_factor(column.variables[0])
        add_event(self.events, factor.label, self.options(settings, excerpt(piece), of_event=True))
        return factor

    def options(self, settings: list[str], where: str, *, of_event: bool = False) -> TermOptions:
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
        return term_options(given, where, of_event=of_event)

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
