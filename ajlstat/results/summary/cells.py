"""Numbers and counts as the summary writes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import counted
from ajlstat.results.summary.render import shorten

_MOST_DIGITS = 12  # An uncertainty further down than this is rounding error.
_LONGEST_NAME = 40


@dataclass(frozen=True)
class Style:
    """The page's ``width``, and the fewest ``digits`` of an estimate."""

    width: int = 100
    digits: int = 4

    def number(self, value: Any, fewer: int = 0) -> str:
        return _number(value, max(self.digits - fewer, 1))

    def within(self, value: Any, spread: Any) -> str:
        """An estimate or a limit, with more digits if its uncertainty lies further down, as in a ratio per day."""
        return _number(value, _digits(value, spread, self.digits))

    def span(self, ends: Array) -> str:
        """Two values, to the digits that show their difference, or one if they have none."""
        width, size = np.ptp(ends), np.abs(ends).max()
        if not width > 1e-9 * size:
            return self.number(ends[0], 1)
        decimals = max(self.digits - 3, 1) - int(np.floor(np.log10(2 * width)))
        if -4 <= decimals <= 5 and size < 1e7:
            return " to ".join(f"{each:z.{max(decimals, 0)}f}" for each in ends)
        return " to ".join(_number(each, _digits(each, width, 2)) for each in ends)


def _digits(value: float, spread: float, least: int) -> int:
    """The significant digits of the value that reach the first one of the spread."""
    if not (0 < spread < abs(value) < np.inf):
        return least
    needed = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(spread))) + 1
    return needed if least < needed <= _MOST_DIGITS else least


def _number(value: Any, digits: int) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:#.{digits}g}".rstrip(".")


def beside(value: float, *others: float) -> str:
    """A value with its error or its limits in brackets, all to the decimals that the uncertainty deserves."""
    spread = others[0] if len(others) == 1 else (others[1] - others[0]) / 2
    if np.isnan(spread):
        return _number(value, 3)
    decimals = 1 - int(np.floor(np.log10(spread))) if 0 < spread < np.inf else 99
    is_plain = -4 <= decimals <= 5 and abs(value) < 1e7 and (len(others) == 1 or abs(others[0]) >= 10.0**-decimals)
    first, *rest = (
        f"{each:z.{max(decimals, 0)}f}" if is_plain else f"{each:.{_digits(each, spread / 10, 3)}g}"
        for each in (value, *others)
    )
    return f"{first} ({', '.join(rest)})"


def dof(value: Any) -> str:
    return "" if np.isnan(value) else f"{value:.1f}" if value < 100 else f"{value:.0f}"


def pvalue(value: Any) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def probability(value: float) -> str:
    return "" if np.isnan(value) else ">.99" if value > 0.99 else f"{value:.2f}"


def outcome_names(names: Sequence[str], shown: list[int], width: int) -> tuple[list[str], str]:
    """Some outcomes' names or, if any is too wide, their numbers and a sentence that explains those."""
    if all(len(names[k]) <= width for k in shown):
        return [names[k] for k in shown], ""
    return [f"({k + 1})" for k in shown], ", ".join(
        f"({k + 1}) is {shorten(names[k], _LONGEST_NAME)}" for k in shown
    ) + "."


def left_out(count: int, noun: str, where: str) -> str:
    return f"Not shown: {counted(count, noun)}; see {where}." if count > 0 else ""


def sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))
