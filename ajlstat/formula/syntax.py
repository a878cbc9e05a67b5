"""Cutting formula text at its top-level operators, in one pass however long it is."""

import keyword
import re
from collections.abc import Collection

from ajlstat import limits
from ajlstat.errors import FormulaError

# Backticks follow R: a backslash escapes a backtick or another backslash.
QUOTED = r"""`(?:[^`\\]|\\.)*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(QUOTED + r"""|\*\*|[^\w\s.]""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def excerpt(text: str) -> str:
    """The text, quoted and short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 70 else text[:67] + "...")


def unquote(name: str) -> str:
    """The column name inside backticks."""
    return re.sub(r"\\([`\\])", r"\1", name[1:-1])


def as_written(name: str) -> str:
    """A column name as a formula must spell it."""
    is_plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def split(text: str, operators: Collection[str]) -> list[tuple[str, str]]:
    """Cut at those ``operators`` that stand outside brackets and quotes.

    Returns (the operator before it, piece) pairs; the first operator is "".
    """
    pieces, before, start = [], "", 0
    expected: list[str] = []
    for match in _TOKEN.finditer(text):
        token = match.group()
        if token in _CLOSERS:
            expected.append(_CLOSERS[token])
            if len(expected) > limits.MAX_NESTING:
                raise FormulaError(
                    f"The formula nests brackets deeper than the limit of {limits.MAX_NESTING}. "
                    "Compute the inner part as a column."
                )
        elif token in ")]}":
            if not expected or expected.pop() != token:
                raise FormulaError(f"The {token!r} in {excerpt(text[start:])} closes nothing. Remove it.")
        elif token in "`'\"":
            raise FormulaError(
                f"The quote {token} in {excerpt(text[start:])} is never closed. "
                "Write an unusual column name between backticks."
            )
        elif token in operators and not expected:
            pieces.append((before, text[start : match.start()].strip()))
            before, start = token, match.end()
    if expected:
        raise FormulaError(f"{excerpt(text[start:])} lacks a closing {expected[-1]!r}. Add it.")
    return [*pieces, (before, text[start:].strip())]


def inside(piece: str, function: str) -> str | None:
    """What stands between the brackets if the whole piece is ``function(...)``, else None."""
    opening = re.match(re.escape(function) + r"\s*\(", piece)
    if opening is None or not piece.endswith(")"):
        return None
    depth = 0
    for match in _TOKEN.finditer(piece):
        depth += (match.group() == "(") - (match.group() == ")")
        if depth == 0:
            return piece[opening.end() : -1] if match.end() == len(piece) else None
    return None


def without_quotes(text: str) -> str:
    """The text with every quoted stretch blanked, for searching what is left."""
    return re.sub(QUOTED, "_", text, flags=re.DOTALL)
