"""The options of ``tv()``."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any, Literal

import numpy as np

from ajlstat import limits
from ajlstat.errors import FormulaError, check_choice, check_integer, suggestion
from ajlstat.language import keyword, true_or_false

Shape = Literal["auto", "constant", "linear", "smooth", "step", "visits", "segmented"]


@dataclass(frozen=True)
class TermOptions:
    """What the user wrote inside ``tv()`` or ``since()``.

    In a `Study`, ``breaks`` and ``bends`` are on the numeric time axis. A term ``is_cycle_alone`` if the times span
    only one period, and then has no trend of its own.
    """

    select: bool = True
    shape: Shape = "auto"
    df: int | None = None
    breaks: tuple[Any, ...] | None = None
    bends: tuple[Any, ...] | None = None
    periods: tuple[float, ...] = ()
    leads: int = 0
    is_cycle_alone: bool = False

    @property
    def searches_jumps(self) -> bool:
        return self.shape in ("auto", "step") and self.breaks is None and not self.is_cycle_alone

    @property
    def searches_bends(self) -> bool:
        return self.shape == "segmented" and self.bends is None

    @property
    def is_searched(self) -> bool:
        """Whether the data choose anything of the term's shape."""
        return self.searches_jumps or self.searches_bends or self.searches_smoothness or bool(self.periods)

    @property
    def searches_smoothness(self) -> bool:
        return self.shape in ("auto", "smooth") and self.df is None and not self.is_cycle_alone

    @property
    def is_flexible(self) -> bool:
        """Whether the term may take on any curve, and so can absorb a shift of another term's columns."""
        return self.shape == "auto" and self.breaks is None and self.df is None


# A term outside tv(): a constant effect that stays in the model.
ADJUSTER = TermOptions(select=False, shape="constant")
_OF_CURVE = ("shape", "df", "breaks", "bends")


def term_options(given: Mapping[str, Any], where: str, *, of_event: bool = False) -> TermOptions:
    """Check the options of one ``tv()``, or of one ``since()``; ``where`` names it in messages."""
    known = (*_OF_CURVE, "leads") if of_event else ("select", *_OF_CURVE, "period")
    for name in given:
        if name not in known:
            raise FormulaError(f"{where} has no option {name!r}. {suggestion(name, known)}")
    select, shape = given.get("select", not of_event), given.get("shape", "auto")
    df = given.get("df")
    if not isinstance(select, bool):
        raise FormulaError(f"In {where}, select must be {true_or_false()}, not {select!r}.")
    check_choice(f"In {where}, shape", shape, Shape)
    if df is not None:
        df = check_integer(f"In {where}, df", df, 1, limits.MAX_BASIS_SIZE)
        if shape not in ("auto", "smooth"):
            raise FormulaError(
                f"In {where}, df counts spline functions, but {keyword('shape', shape)} has none. Drop one."
            )
    breaks = _times(given.get("breaks"), "breaks", where)
    if breaks is not None and shape in ("constant", "smooth", "visits"):
        raise FormulaError(
            f"In {where}, {keyword('shape', shape)} takes no breaks. Use {keyword('shape', 'step')}, or leave the "
            "shape out."
        )
    bends = _times(given.get("bends"), "bends", where)
    if bends is not None and (shape in ("constant", "smooth", "step", "visits") or df == 1):
        raise FormulaError(
            f"In {where}, bends need a line to bend. Use {keyword('shape', 'linear')}, or leave the shape out."
        )
    leads = check_integer(f"In {where}, leads", given.get("leads", 0), 0, limits.MAX_BASIS_SIZE)
    return TermOptions(select, shape, df, breaks, bends, _periods(given.get("period"), shape, where), leads)


def _periods(given: Any, shape: str, where: str) -> tuple[float, ...]:
    if given is None:
        return ()
    periods = [
        each / timedelta(days=1) if isinstance(each, timedelta) else each
        for each in (given if isinstance(given, list | tuple) else [given])
    ]
    if not periods or not all(
        isinstance(each, Real) and each is not True and 0 < float(each) < np.inf for each in periods
    ):
        raise FormulaError(f"In {where}, period must be a positive number in the time's unit, not {given!r}.")
    if shape == "visits":
        raise FormulaError(f"In {where}, {keyword('shape', 'visits')} already holds any cycle. Drop it, or the period.")
    return tuple(sorted(set(map(float, periods))))


def _times(given: Any, name: str, where: str) -> tuple[Any, ...] | None:
    if given is None:
        return None
    times = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    check_integer(f"In {where}, the number of {name}", len(times), 0, limits.MAX_BASIS_SIZE)
    return times
