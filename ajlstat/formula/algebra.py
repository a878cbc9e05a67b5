"""The products in one summand, by R's and patsy's rules: ``a:b``, ``a*b``, ``a/b`` and ``(a + b + c)**2``.

Each expansion is counted before it is made, and costs time in proportion to the terms that it gives.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import chain, combinations, product

from ajlstat import limits
from ajlstat.errors import FormulaError
from ajlstat.formula.expression import Factor
from ajlstat.formula.syntax import excerpt, split

OPERATORS = ("*", "/", ":", "**", "^", "|", "%")
Factors = tuple[Factor, ...]


def expand(text: str, operand: Callable[[str], list[Factors]]) -> list[Factors]:
    """The terms of ``text``, lowest order first. ``operand`` gives those of a factor, a bracket or '.'."""
    if len(split(text, "|%")) > 1:
        raise _not_algebra(text)
    terms: list[Factors] = []
    for operator, piece in split(text, "*/"):
        right = _interaction(piece, operand, text)
        if operator == "*":
            right = right + _cross(terms, right, text)
        elif operator == "/":
            right = _cross([tuple(chain(*terms))], right, text)
        terms = _distinct(([term] for term in chain(terms, right)), len(terms) + len(right), text)
    return sorted(terms, key=len)


def _interaction(piece: str, operand: Callable[[str], list[Factors]], text: str) -> list[Factors]:
    terms: list[Factors] = [()]
    for _, part in split(piece, ":"):
        base, *exponents = (item for _, item in split(part, ("**", "^")))
        if not base or base[0].isdigit():
            raise _not_algebra(text)
        found = operand(base)
        terms = _cross(terms, _power(found, exponents, text) if exponents else found, text)
    return terms


def _power(terms: list[Factors], exponents: list[str], text: str) -> list[Factors]:
    # R reads x^2 as x, which nobody means.
    if len(terms) == 1 or len(exponents) > 1 or not exponents[0].isdecimal() or not 0 < float(exponents[0]) < 1e9:
        raise _not_algebra(text)
    sizes = range(1, min(int(float(exponents[0])), len(terms), limits.MAX_CROSSED_FACTORS + 1) + 1)
    count = sum(math.comb(len(terms), size) for size in sizes)
    return _distinct((chosen for size in sizes for chosen in combinations(terms, size)), count, text)


def _cross(left: list[Factors], right: list[Factors], text: str) -> list[Factors]:
    return _distinct(product(left, right), len(left) * len(right), text)


def _distinct(products: Iterable[Iterable[Factors]], count: int, text: str) -> list[Factors]:
    """Multiply out ``count`` products of terms, and keep each result once."""
    if count > limits.MAX_TERMS:
        raise FormulaError(
            f"{excerpt(text)} expands past the limit of {limits.MAX_TERMS:,} terms. Write fewer interactions."
        )
    found: dict[frozenset[str], Factors] = {}
    for terms in products:
        factors = {factor.label: factor for factor in chain(*terms)}
        if len(factors) > limits.MAX_CROSSED_FACTORS:
            raise FormulaError(
                f"{excerpt(text)} crosses more than the limit of {limits.MAX_CROSSED_FACTORS} factors in one term. "
                "Write interactions of lower order."
            )
        found.setdefault(frozenset(factors), tuple(factors.values()))
    return list(found.values())


def _not_algebra(text: str) -> FormulaError:
    return FormulaError(
        f"{excerpt(text)} is not formula algebra. For arithmetic write I(...), as in I(x**2); "
        "subjects are named by groups=."
    )
