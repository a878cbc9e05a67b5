"""The names of a fit: looking up what the user asks for, and labelling what is returned."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.basis.breaks import KINDS
from ajlstat.basis.clocks import Event
from ajlstat.design.curves import Curves, TermCurves
from ajlstat.encoding.prepare import Description
from ajlstat.errors import FormulaError, listing, suggestion
from ajlstat.formula.syntax import inside, split, unquote
from ajlstat.formula.terms import INTERCEPT
from ajlstat.results.axis import Axis
from ajlstat.tables.timescale import TimeScale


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

    @cached_property
    def axes(self) -> dict[Event | None, Axis]:
        """The study's own clock, and each event's."""
        events = dict.fromkeys(term.basis.event for term in self.curves.terms)
        bases = {each: tuple(t.basis for t in self.curves.terms if t.basis.event == each) for each in events}
        study = Axis(self.time, bases[None], self.description.times_as_levels)
        return {each: Axis(self.time.since(each.start), bases[each]) if each else study for each in events}

    @property
    def axis(self) -> Axis:
        return self.axes[None]

    def axis_of(self, label: str) -> Axis:
        term = self.curves.by_label.get(label)
        return self.axes[term.basis.event if term else None]

    def time_column(self, labels: Sequence[str], times: Array) -> Any:
        """Each time on its term's clock. Dates beside days since an event make a column of objects."""
        is_since = np.isin(labels, [term.label for term in self.curves.terms if term.basis.event])
        if not is_since.any():
            return self.time.from_axis(times)
        if is_since.all() or self.time.kind == "number":
            return times
        return np.where(is_since, times.astype(object), self.time.from_axis(times).astype(object))

    def coefficient_names(self) -> list[str]:
        return [name + suffix for term in self.curves.terms for name in term.names for suffix in self._suffixes(term)]

    def _suffixes(self, term: TermCurves) -> list[str]:
        basis, as_texts = term.basis, self.axis_of(term.label).distinct_texts
        smooth = {
            "constant": ["[start]" if basis.breaks or basis.shocks else ""],
            "linear": ["[start]", "[slope]"],
            "smooth": [f"[s{m + 1}]" for m in range(basis.smooth_size)],
        }.get(basis.kind) or [f"[at {text}]" for text in as_texts(basis.centers)]
        if basis.means:
            smooth = ["", *(smooth[1:] if basis.kind == "linear" else (f"[s{m}]" for m in range(1, basis.smooth_size)))]
        times = np.unique(basis.break_times)
        texts = dict(zip(times.tolist(), as_texts(times), strict=True))
        breaks = [f"[{KINDS[each.order]} at {texts[each.time]}]" for each in basis.breaks]
        profiles = [f"[{profile.name}]" for profile in basis.profiles]
        harmonics = [
            f"[{wave} {cycle.period:g}{f'/{k}' * (k > 1)}]"
            for cycle in basis.cycles
            for k in range(1, cycle.harmonics + 1)
            for wave in ("cos", "sin")
        ]
        leads = [f"[at {text}]" for text in as_texts(basis.lead_times)]
        shocks = [f"[shock at {text}]" for text in as_texts(np.array(basis.shocks))]
        return smooth + breaks + profiles + harmonics + leads + shocks
