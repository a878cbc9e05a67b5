"""The names and times of a fit: looking up what the user asks for, and labelling what is returned."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.basis.breaks import KINDS
from ajlstat.design.curves import Curves, TermCurves
from ajlstat.encoding.prepare import Description
from ajlstat.errors import DataError, FormulaError, listing, suggestion
from ajlstat.formula.syntax import inside, split, unquote
from ajlstat.formula.terms import INTERCEPT
from ajlstat.tables.rounding import snapped
from ajlstat.tables.timescale import TimeScale

_DEFAULT_TIMES, _BREAK_SLACK = 101, 2e-10


def _squeezed(label: str) -> str:
    """The label without the spaces and quoting that a formula is free to vary."""
    return re.sub(r"[\s`]", "", re.sub(r"\bQ\('([^']*)'\)", r"\1", label.replace('"', "'")))


def _find(asked: Any, known: Collection[str], what: str) -> str:
    if isinstance(asked, str):
        if asked in known:
            return asked
        alike = [label for label in known if _squeezed(label) == _squeezed(asked)]
        if len(alike) == 1:
            return alike[0]
    raise FormulaError(f"The model has no {what} {asked!r}. {suggestion(asked, known)}")


def _as_list(asked: Any) -> list[Any]:
    return [asked] if isinstance(asked, str) or not hasattr(asked, "__iter__") else list(asked)


@dataclass(frozen=True)
class Catalog:
    """The labels of a fit, and the look-up of those that a user names.

    ``columns`` has the column names of every term that was not set aside.
    """

    description: Description
    columns: dict[str, tuple[str, ...]]
    time: TimeScale
    curves: Curves

    @cached_property
    def _labels(self) -> dict[str, None]:
        return dict.fromkeys(self.description.labels)

    @property
    def outcome_index(self) -> pd.Index:
        return pd.Index(self.description.outcomes, name="outcome")

    def term(self, asked: Any) -> str:
        if isinstance(asked, str) and asked not in self._labels:
            if (arguments := inside(asked.strip(), "tv")) is not None:
                asked = split(arguments, ",")[0][1]
            asked = unquote(asked) if re.fullmatch(r"`.*`", asked) and unquote(asked) in self._labels else asked
            asked = INTERCEPT if asked == "1" else asked
        return _find(asked, self._labels, "term")

    def terms(self, asked: Any) -> list[str]:
        """None is every term in the model."""
        return list(self.curves.by_label) if asked is None else [self.term(each) for each in _as_list(asked)]

    def outcomes(self, asked: Any) -> list[int]:
        known = self.description.outcomes
        return [known.index(_find(each, known, "outcome")) for each in (known if asked is None else _as_list(asked))]

    def names(self, label: str) -> tuple[str, ...]:
        return self.columns.get(label, (label,))

    def column(self, asked: Any) -> tuple[str, int]:
        """The term and position of a column, named as itself or by a term that has no other."""
        # A dropped term may share a column with one in the model, which then owns it.
        labels = (*self._labels, *self.curves.by_label)
        owners = {name: (label, j) for label in labels for j, name in enumerate(self.names(label))}
        if asked not in owners:
            try:
                label = self.term(asked)
            except FormulaError:
                return owners[_find(asked, owners, "column")]
            if len(self.names(label)) > 1:
                raise FormulaError(f"The term {label!r} has several columns. Name one of {listing(self.names(label))}.")
            return label, 0
        return owners[asked]

    def coefficient_names(self) -> list[str]:
        return [name + suffix for term in self.curves.terms for name in term.names for suffix in self._suffixes(term)]

    def _suffixes(self, term: TermCurves) -> list[str]:
        basis = term.basis
        smooth = {
            "constant": ["[start]" if basis.breaks or basis.shocks else ""],
            "linear": ["[start]", "[slope]"],
            "smooth": [f"[s{m + 1}]" for m in range(basis.smooth_size)],
        }.get(basis.kind) or [f"[at {text}]" for text in self.distinct_texts(basis.centers)]
        if basis.means:
            smooth = ["", *(smooth[1:] if basis.kind == "linear" else (f"[s{m}]" for m in range(1, basis.smooth_size)))]
        times = np.unique(basis.break_times)
        texts = dict(zip(times.tolist(), self.distinct_texts(times), strict=True))
        breaks = [f"[{KINDS[each.order]} at {texts[each.time]}]" for each in basis.breaks]
        shocks = [f"[shock at {text}]" for text in self.distinct_texts(np.array(basis.shocks))]
        return smooth + breaks + [f"[{profile.name}]" for profile in basis.profiles] + shocks

    def distinct_texts(self, times: Array) -> list[str]:
        """The times as short text, with as many digits as it takes to tell them apart."""
        for digits in (4, 7, 11, 17):
            texts = [self.time.format(time, digits) for time in times]
            if len(set(texts)) == len(texts):
                return texts
        return [f"{text} ({number + 1})" for number, text in enumerate(texts)]

    def check_range(self, times: Array, what: str, remedy: str) -> None:
        basis = self.curves.terms[0].basis
        slack = 1e-9 * (basis.upper - basis.lower)
        outside = times[(times < basis.lower - slack) | (times > basis.upper + slack)]
        if len(outside):
            shown = ", ".join(self.time.format(time) if np.isfinite(time) else "inf" for time in np.unique(outside)[:3])
            raise DataError(
                f"{what} has times outside the fitted range, {self.time.format(basis.lower)} to "
                f"{self.time.format(basis.upper)}: {shown}. {remedy}"
            )

    def at_breaks(self, times: Array) -> Array:
        """The times, with those that miss a break by rounding error moved onto it."""
        basis, breaks = self.curves.terms[0].basis, [term.basis.break_times for term in self.curves.terms]
        # Less than the fit allowed for, since a break that was searched for can lie between two close times.
        return snapped(times, np.concatenate(breaks), _BREAK_SLACK * (basis.upper - basis.lower))

    def times(self, asked: Any, what: str) -> Array:
        times = self.at_breaks(self.time.to_axis(asked, what))
        self.check_range(times, what, "The curves are known only within it.")
        return times

    @property
    def visit_times(self) -> Array | None:
        """If the model has a value for each visit, and none between them."""
        by_visit = (term.basis.centers for term in self.curves.terms if term.basis.kind == "visits")
        as_levels = self.description.times_as_levels
        return next(by_visit, np.array(as_levels) if as_levels else None)

    def default_times(self) -> Array:
        """An even grid, or the visit times if the model has a value for each."""
        if (visits := self.visit_times) is not None:
            return visits
        basis = self.curves.terms[0].basis
        return np.unique(np.linspace(basis.lower, basis.upper, _DEFAULT_TIMES))

    def round_times(self, most: int) -> Array:
        """A few times that span the range: its ends, and round ones between. With a value for each visit, visits."""
        every, scale = self.default_times(), self.time
        if self.visit_times is not None:
            return every[np.unique(np.linspace(0, len(every) - 1, most).round().astype(int))]
        span = every[-1] - every[0]
        steps = [unit * 10.0 ** np.floor(np.log10(span / most or 1.0)) for unit in (1, 2, 2.5, 5, 10, 20)]
        for step in steps:
            step = max(np.round(step), 1.0) if scale.kind == "date" and span > most else step
            inner = np.round(np.arange(np.ceil(every[0] / step), every[-1] / step) * step, 12 - int(np.log10(step)))
            inner = inner[(inner > every[0] + step / 2.5) & (inner < every[-1] - step / 2.5)] + 0.0
            if len(inner) + 2 <= most:
                break
        return np.unique([every[0], *inner, every[-1]])
