"""The products in one summand: ``a:b``, ``a*b``, ``a/b`` and ``(a + b + c)**2``.

formulaic's parser orders the operators and multiplies the terms out. It sees each operand (a factor, a bracket or the
dot) as one name, and is stopped before any product that would be too large. CONTRIBUTING.md says why.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from formulaic.parser import DefaultFormulaParser
from formulaic.parser import types as symbolic

from ajlstat import limits
from ajlstat.errors import FormulaError
from ajlstat.formula.expression import Factor
from ajlstat.formula.syntax import excerpt, split

OPERATORS = ("*", "/", ":", "**", "^", "|", "%")
Factors = tuple[Factor, ...]
_Terms: TypeAlias = symbolic.OrderedSet[symbolic.Term]

_POWERS = ("**", "^")
_MAX_EXPONENT = 1e9  # past it, the number is surely not meant as an order of interaction
_PARSER = DefaultFormulaParser(include_intercept=False)
(_CROSS,) = _PARSER.operator_resolver.operator_table["*"]


def expand(text: str, operand: Callable[[str], list[Factors]]) -> list[Factors]:
    """The terms of ``text``, lowest order first. ``operand`` gives those of a factor, a bracket or '.'."""
    summand = _Summand(text, operand)
    terms = summand.terms_of(_PARSER.get_ast(summand.outline))
    return sorted((tuple(summand.factors[factor.expr] for factor in term.factors) for term in terms), key=len)


def _n_factors(terms: _Terms) -> int:
    return len({factor for term in terms for factor in term.factors})


class _Summand:
    """One summand, as formulaic is given it.

    ``outline`` is the text with a plain name for each operand, as in ``v0 * v1 ** 2``.
    """

    def __init__(self, text: str, operand: Callable[[str], list[Factors]]) -> None:
        self.text = text
        self.factors: dict[str, Factor] = {}
        self.operands: dict[str, _Terms] = {}
        pieces = split(text, OPERATORS)
        if any(operator in ("|", "%") for operator, _ in pieces):
            raise self._not_algebra()
        words, before = [], ""
        for position, (operator, piece) in enumerate(pieces):
            if operator in _POWERS:
                is_count = piece.isdecimal() and 0 < float(piece) < _MAX_EXPONENT
                if before in _POWERS or not is_count:
                    raise self._not_algebra()
                words += [operator, str(int(float(piece)))]
            elif not piece or piece[0].isdigit():
                raise self._not_algebra()
            else:
                words += [operator, f"v{position}"]
                self.operands[words[-1]] = symbolic.OrderedSet(map(self._term, operand(piece)))
            before = operator
        self.outline = " ".join(words)

    def _term(self, factors: Factors) -> symbolic.Term:
        self.factors |= {factor.label: factor for factor in factors}
        return symbolic.Term(symbolic.Factor(factor.label) for factor in factors)

    def terms_of(self, node: Any) -> _Terms:
        """The terms of a node of formulaic's tree. A long chain leans left, so that side is a loop."""
        pending = []
        while isinstance(node, symbolic.ASTNode):
            pending.append(node)
            node = node.args[0]
        terms = self.operands[node.token]
        for node in reversed(pending):
            if node.operator.symbol in _POWERS:
                terms = self._power(terms, int(node.args[1].token))
            else:
                terms = self._product(node.operator, terms, self.terms_of(node.args[1]))
        return terms

    def _product(self, operator: symbolic.Operator, left: _Terms, right: _Terms) -> _Terms:
        if operator.symbol != "/":
            self._check_count(len(left) * len(right))
        elif not left or not right:
            return left or right
        else:
            self._check_order(_n_factors(left))
        return self._checked(operator.to_terms(left, right))

    def _power(self, base: _Terms, exponent: int) -> _Terms:
        """``base * base * ...``. formulaic's own power lists every ordered tuple: 16 million for 8 terms to the 8th."""
        if len(base) == 1:
            raise self._not_algebra()  # formulaic, like R, reads x^2 as x, which nobody means.
        exponent = min(exponent, len(base), limits.MAX_CROSSED_FACTORS + 1)
        self._check_count(sum(math.comb(len(base), size) for size in range(1, exponent + 1)))
        self._check_order(min(exponent, _n_factors(base)))
        terms = base
        for _ in range(exponent - 1):
            terms = self._checked(_CROSS.to_terms(terms, base))
        return terms

    def _checked(self, terms: _Terms) -> _Terms:
        self._check_count(len(terms))
        self._check_order(max((len(term.factors) for term in terms), default=0))
        return terms

    def _check_count(self, n_terms: int) -> None:
        if n_terms > limits.MAX_TERMS:
            raise FormulaError(
                f"{excerpt(self.text)} expands past the limit of {limits.MAX_TERMS:,} terms. Write fewer interactions."
            )

    def _check_order(self, n_factors: int) -> None:
        if n_factors > limits.MAX_CROSSED_FACTORS:
            raise FormulaError(
                f"{excerpt(self.text)} crosses more than the limit of {limits.MAX_CROSSED_FACTORS} factors in one "
                "term. Write interactions of lower order."
            )

    def _not_algebra(self) -> FormulaError:
        return FormulaError(
            f"{excerpt(self.text)} is not formula algebra. For arithmetic write I(...), as in I(x**2); "
            "subjects are named by groups=."
        )
