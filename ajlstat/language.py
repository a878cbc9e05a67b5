"""The code within a message, spelt for the language that the user called from: Python, or R through the bridge."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# One for each request from R that is being served. A fit's threads must see it too, so it is no context variable.
_requests: list[None] = []


@contextmanager
def speaking_r() -> Iterator[None]:
    _requests.append(None)
    try:
        yield
    finally:
        _requests.pop()


def spelt(python: str, r: str) -> str:
    return r if _requests else python


def literal(value: Any) -> str:
    """A value as it is typed. An ellipsis is left for the user to fill in."""
    if isinstance(value, list):
        items = ", ".join(map(literal, value))
        return spelt(f"[{items}]", f"c({items})")
    if isinstance(value, str):
        return spelt(repr(value), '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"')
    if value is None or isinstance(value, bool):
        return spelt(str(value), "NULL" if value is None else str(value).upper())
    return "..." if value is ... else repr(value)


def keyword(name: str, *value: Any) -> str:
    """An argument, with its value if one is given: ``shape='step'``, or ``shape = "step"``."""
    return spelt("=", " = ").join([name, "".join(map(literal, value))]).rstrip()


def true_or_false() -> str:
    return f"{literal(True)} or {literal(False)}"


def default_fit() -> str:
    return spelt("fit()", "ajl()")


def as_factor(column: str) -> str:
    return f"{spelt('C', 'factor')}({column})"
