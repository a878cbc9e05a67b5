"""The columns that give the times, subjects, clusters, weights and offsets, whether by name or as values."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.errors import DataError, FormulaError
from ajlstat.language import true_or_false
from ajlstat.tables.table import same_index

_MAX_COLUMNS = 6
CLUSTERS_NEED_GROUPS = "clusters hold subjects, so name the subjects too, as groups."


@dataclass(frozen=True)
class Roles:
    """As the user gave them. After `named_in`, each is a column's name or None, and ``groups`` a tuple of names.

    ``offset`` and ``exposure`` are then dicts of names by outcome, in which the key None stands for all.
    """

    time: Any
    groups: Any
    weights: Any
    clusters: Any
    fixed_effects: bool
    family: Any = None
    offset: Any = None
    exposure: Any = None
    probability_weights: Any = None

    @property
    def offset_columns(self) -> list[str]:
        return [*(self.offset or {}).values(), *(self.exposure or {}).values()]

    @property
    def weight_columns(self) -> list[str]:
        return [name for name in (self.weights, self.probability_weights) if name is not None]

    @property
    def columns(self) -> list[str]:
        names = (self.time, *self.groups, *self.weight_columns, self.clusters, *self.offset_columns)
        return [name for name in names if name is not None]

    def keys(self, tables: Sequence[Container[str]]) -> tuple[str, ...]:
        """What joins a baseline table. If both tables have the clusters they are part of it: labels may repeat."""
        is_key = len(tables) > 1 and self.clusters is not None and all(self.clusters in table for table in tables)
        return tuple(dict.fromkeys([self.clusters, *self.groups] if is_key else self.groups))

    def named_in(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Roles]:
        """The roles by name. One that was given as values joins a shallow copy of the frame."""
        if self.time is None:
            raise DataError("time must name the column of visit times.")
        if not isinstance(self.fixed_effects, bool | np.bool_):
            raise FormulaError(f"fixed_effects must be {true_or_false()}, not {self.fixed_effects!r}.")
        if self.groups is None and self.clusters is not None:
            raise DataError(CLUSTERS_NEED_GROUPS)
        frame, time = _named(frame, self.time, "time")
        groups = []
        for given in _group_columns(self.groups, frame):
            frame, name = _named(frame, given, "groups")
            groups.append(name)
        frame, weights = _named(frame, self.weights, "weights")
        frame, probability_weights = _named(frame, self.probability_weights, "probability_weights")
        frame, clusters = _named(frame, self.clusters, "clusters")
        frame, offset = _named_by_outcome(frame, self.offset, "offset")
        frame, exposure = _named_by_outcome(frame, self.exposure, "exposure")
        named = Roles(
            time=time,
            groups=tuple(dict.fromkeys(groups)),
            weights=weights,
            clusters=clusters,
            fixed_effects=bool(self.fixed_effects),
            family=self.family,
            offset=offset,
            exposure=exposure,
            probability_weights=probability_weights,
        )
        return frame, named


def _group_columns(groups: Any, frame: pd.DataFrame) -> list[Any]:
    """Each column of the subjects. A list of text names columns, unless it is too long for that."""
    if groups is None:
        return []
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if not isinstance(groups, list | tuple) or not groups or not all(isinstance(each, str) for each in groups):
        return [groups]
    are_columns = len(set(groups) & set(frame.columns)) == len(groups)
    are_too_few_for_labels = len(groups) < min(len(frame), _MAX_COLUMNS)
    return list(groups) if are_columns or are_too_few_for_labels else [groups]


def _named_by_outcome(frame: pd.DataFrame, given: Any, role: str) -> tuple[pd.DataFrame, dict[str | None, str]]:
    names: dict[str | None, str] = {}
    for outcome, column in (given if isinstance(given, Mapping) else {None: given}).items():
        frame, name = _named(frame, column, role if outcome is None else f"{role} of {outcome}")
        names |= {} if name is None else {outcome: name}
    return frame, names


def _named(frame: pd.DataFrame, given: Any, role: str) -> tuple[pd.DataFrame, Any]:
    if given is None or np.ndim(given) == 0:
        return frame, None if given is None else str(given)
    if np.ndim(given) != 1 or len(given) != len(frame):
        raise DataError(f"{role} must be one column name, or one value for each of the {len(frame):,} rows.")
    same_index({"data": frame, role: given})
    name = getattr(given, "name", None) or role
    values = pd.Series(given.array if isinstance(given, pd.Series) else given).set_axis(frame.index)
    if name in frame.columns and not values.equals(frame[name]):
        name = f"({role})" if f"({role})" not in frame.columns else f"({role}: {name})"
    frame = frame.copy(deep=False)
    frame[name] = values.array
    return frame, str(name)
