"""Times that are the labels of visits, such as "Week 12", or the levels of an ordered factor."""

import re
from collections.abc import Iterable
from itertools import pairwise

import pandas as pd

from ajlstat.errors import DataError, listing
from ajlstat.language import keyword, spelt

_ONE_NUMBER = re.compile(r"(\D*?)([-+−]?)(\d+(?:\.\d+)?)(\D*)", re.ASCII)
_SHOWN = 6


def numbers_in(labels: Iterable[str]) -> dict[str, float] | None:
    """The number in each label, if the rest of all is the same word. So "Day 3" and "Week 2" have none."""
    matches = {label: match for label in labels if (match := _ONE_NUMBER.fullmatch(label))}
    words = {re.sub(r"[\W_]|(?<=\d)(st|nd|rd|th)\b|\d|s\b", "", label.casefold()) for label in labels}
    if len(matches) < len(set(labels)) or len(words) != 1 or not any(map(str.isalpha, "".join(matches))):
        return None
    # In V-1 and V-2 the hyphen joins. In Day -7, and in T-1 beside T0, it is a minus.
    joins = all(match[2] == "-" and match[1][-1:].isalpha() for match in matches.values())
    return {
        label: float(match[3]) * (-1 if match[2] in ("-", "−") and not joins else 1) for label, match in matches.items()
    }


def learn_visits(column: pd.Series, labels: list[str], name: str, notes: list[str]) -> dict[str, float] | None:
    """The time of each label: its number, or else its position in an ordered factor."""
    times, is_ordered = numbers_in(labels), isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    levels = [str(level).strip() for level in column.cat.categories] if is_ordered else []
    if times and levels != sorted(levels):  # An alphabetical order was not chosen, and says nothing.
        in_order = [times[level] for level in levels if level in times]
        times = times if all(first <= second for first, second in pairwise(in_order)) else None
    if times:
        notes.append(f"The time {name!r} was read as the number in each label: {_shown(times)}.")
    elif is_ordered:
        times = {level: float(position) for position, level in enumerate(levels, 1)}
        notes.append(
            f"The time {name!r} was read as the position of each level, so visits are evenly spaced: {_shown(times)}. "
            "If they are not, give their times as numbers."
        )
    return times


def _shown(times: dict[str, float]) -> str:
    pairs = [f"{listing([label])} is {times[label]:g}" for label in sorted(times, key=times.__getitem__)]
    return ", ".join(pairs if len(pairs) <= _SHOWN else [*pairs[: _SHOWN - 1], "...", pairs[-1]])


def unordered_labels(labels: list[str], name: str) -> DataError:
    return DataError(
        f"The time {name!r} holds labels ({listing(labels)}) that do not all have a number in one unit, so their order "
        "is not known. Give each visit's time as a number, or make it an ordered factor, with "
        f"{spelt('pd.Categorical(..., categories=[...]', 'factor(..., levels = c(...)')}, {keyword('ordered', True)})."
    )


def times_of(labels: list[str], known: dict[str, float], name: str) -> list[float]:
    """The times of labels from new data. If the ``known`` were read by their numbers, so are others like them."""
    if not known.keys() >= set(labels):
        wider = numbers_in([*known, *labels]) or {}
        known = wider if wider.items() >= known.items() else known
    if unseen := [label for label in labels if label not in known]:
        raise DataError(f"{name} has the visit {listing(unseen)}, which the fit never saw. It knows {listing(known)}.")
    return [known[label] for label in labels]
