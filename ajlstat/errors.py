"""Exceptions, warnings, and the phrases that their messages share."""

from __future__ import annotations

import difflib
import math
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Integral, Real
from types import FrameType
from typing import Any, get_args

from ajlstat.language import keyword

_PACKAGE = os.path.dirname(__file__) + os.sep


class AJLError(ValueError):
    """The base of `FormulaError` and `DataError`: catch it for any input that the package refuses.

    Examples
    --------
    >>> import ajlstat
    >>> data = ajlstat.simulate("S1", p=3).data
    >>> try:
    ...     ajlstat.ajl("y1 ~ tv(x1", data, time="t", groups="id")
    ... except ajlstat.AJLError as error:
    ...     print(type(error).__name__)
    FormulaError
    """


class FormulaError(AJLError):
    """The formula, or an option of the model, cannot be used as written.

    Examples
    --------
    >>> import ajlstat
    >>> data = ajlstat.simulate("S1", p=3).data
    >>> try:
    ...     ajlstat.ajl("y1 ~ X1", data, time="t", groups="id")
    ... except ajlstat.FormulaError as error:
    ...     print(error)
    There is no column 'X1'. Did you mean 'x1'?
    """


class DataError(AJLError):
    """A table, a column or a file cannot be used as it is.

    Examples
    --------
    >>> import ajlstat
    >>> data = ajlstat.simulate("S1", p=3).data
    >>> try:
    ...     ajlstat.ajl("y1 ~ x1", data[:0], time="t", groups="id")
    ... except ajlstat.DataError as error:
    ...     print(error)
    data has no rows. Check how it was read or filtered.
    """


class DataWarning(UserWarning):
    """Something in the data was set aside, read in a particular way, or looks like a mistake.

    Examples
    --------
    >>> import ajlstat
    >>> data = ajlstat.simulate("S1", p=3).data
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = ajlstat.ajl("y1 ~ tv(x1 + x2)", data.assign(x2=1.0), time="t", groups="id")
    >>> caught[0].category is ajlstat.DataWarning
    True
    """


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its stopping rule.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
    >>> model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=ajlstat.ConvergenceWarning):
    ...     model.fit().converged
    True
    """


def callers_frame() -> tuple[FrameType, int]:
    """The innermost frame outside this package, and how far it is from the caller of this function."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    warnings.warn(message, category, stacklevel=callers_frame()[1])


def listing(items: Iterable[Any], most: int = 5, *, total: int | None = None) -> str:
    """Quote the first few items and count the rest, of a ``total`` if the items are only the first."""
    items = items if isinstance(items, Collection) else list(items)
    total = len(items) if total is None else total
    shown = ", ".join(map(_shown, islice(items, most)))
    return shown + (f" and {total - most:,} more" if total > most else "")


def _shown(item: Any) -> str:
    if isinstance(item, tuple):
        return f"({listing(item)})"
    return repr(str(item) if len(item) <= 120 else item[:117] + "...") if isinstance(item, str) else str(item)


def counted(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the first few."""
    known = list(islice(known, 50_000))
    folded = {candidate.strip().casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).strip().casefold()[:200], folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The choices are {listing(known, 8)}." if known else ""


def check_choice(option: str, value: object, choices: Any) -> None:
    """Refuse a value that is not among those of the ``Literal`` type ``choices``."""
    allowed = get_args(choices)
    if not isinstance(value, str) or value not in allowed:
        raise FormulaError(f"{keyword(option, value)} is not known. {suggestion(value, allowed)}")


def check_integer(option: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return a whole number within its bounds, or refuse it."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to the limit of {high:,}"
        raise FormulaError(f"{option} must be a whole number {span}, not {value!r}.")
    return int(value)


def check_nonnegative(option: str, value: Any) -> float:
    """Return a finite number that is at least 0, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise FormulaError(f"{option} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def check_alpha(alpha: Any) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise FormulaError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")
