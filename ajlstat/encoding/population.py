"""The covariates as the user's table has them, and the summary of them over which adjusted means are taken."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.encoding.recipe import Recipe
from ajlstat.partitions.array import by_partition, from_partitions, kept
from ajlstat.partitions.summaries import quantiles
from ajlstat.tables.columns import holds_booleans, holds_numbers, holds_times, read_labels
from ajlstat.tables.subjects import by_subject
from ajlstat.tables.variables import Variables

# A number with up to this many values is shown at each, and with up to so many may be a factor's codes.
_FEW_VALUES, _FEW_CODES = 6, 30
# Variables that are described together, which takes memory and spares passes.
_AT_A_TIME = 16


@dataclass(frozen=True)
class Variable:
    """A column's ``values``: its levels, all of a few numbers, or else its quartiles.

    Means are taken at the ``mean`` of a "number", and over the values of a "binary" number or of "levels".
    """

    kind: Literal["number", "binary", "levels"]
    values: tuple[Any, ...]
    mean: float = np.nan


@dataclass(frozen=True)
class Cells:
    """The combinations of some variables' values that occur (as positions, cells × variables), and their shares."""

    positions: Array
    shares: Array


@dataclass(frozen=True)
class Population:
    """``reads`` has the variables of each term that can be computed at given values of them.

    ``cells`` has a table for each set of variables that some term in the model is averaged over. ``tied`` names the
    columns, terms and variables of a patsy matrix that cannot be set without others changing too.
    """

    variables: dict[str, Variable]
    reads: dict[str, tuple[str, ...]]
    cells: dict[tuple[str, ...], Cells]
    tied: tuple[str, ...] = ()

    def averaged_over(self, label: str) -> tuple[str, ...]:
        return tuple(sorted(n for n in self.reads[label] if n in self.variables and self.variables[n].kind != "number"))


@dataclass(frozen=True)
class Sources:
    """The variables behind the terms, at the study's rows, or at its subjects if they never change.

    A number that is a term as it stands is not in ``columns``, since the study holds it. ``reads`` lacks such terms,
    and has None for one that cannot be computed at given values, as a rank cannot.
    """

    columns: dict[str, Any]
    reads: dict[str, tuple[str, ...] | None]
    coded: frozenset[str]
    tied: tuple[str, ...]

    @staticmethod
    def of(
        study: Study,
        recipe: Recipe,
        variables: Variables,
        rows: Array,
        of_r: Mapping[str, tuple[str, ...]],
        *,
        tied: tuple[str, ...],
    ) -> Sources:
        """``of_r`` has the variables of factors that R computed."""
        columns: dict[str, Any] = {}
        reads: dict[str, tuple[str, ...] | None] = {}
        coded = set()
        for label, term in recipe.terms.items():
            codings = [recipe.codings[factor] for factor in term.factors]
            first = codings[0]
            is_plain = first.factor.code is None and first.kinds == ("number",) and not first.is_boolean
            if len(codings) == 1 and is_plain and first.factor.variables == (label,) and label not in of_r:
                continue
            names = {own.factor.label: of_r.get(own.factor.label, own.factor.variables) for own in codings}
            for name in {name for own in names.values() for name in own} - columns.keys() - {study.time_name}:
                columns[name] = _compact(_read(name, variables, rows), study.starts)
            coded |= {name for own in codings if own.levels is not None for name in names[own.factor.label]}
            used = tuple(dict.fromkeys(name for own in names.values() for name in own))
            is_computable = all(own.replays for own in codings) and all(columns.get(n, ()) is not None for n in used)
            reads[label] = used if is_computable else None
        return Sources({name: own for name, own in columns.items() if own is not None}, reads, frozenset(coded), tied)

    def variables_of(self, label: str) -> tuple[str, ...] | None:
        return self.reads.get(label, (label,))

    def at_rows(self, names: Sequence[str], study: Study) -> list[Any]:
        found = {name: self.columns[name] for name in names if name in self.columns}
        found = {name: own[study.subject] if len(own) < study.n_rows else own for name, own in found.items()}
        if plain := [name for name in names if name not in found]:
            held, start_of = study.covariates, {term.label: term.start for term in study.terms}
            columns = np.array([start_of[name] for name in plain])
            values = study.values(columns) * held.scale[columns] + held.center[columns]
            # Without the rounding error that centring has left.
            digits = 13 - np.ceil(np.log10(np.abs(values).max(axis=0))).astype(int)
            found |= {name: np.round(values[:, j], digits[j]) + 0.0 for j, name in enumerate(plain)}
        return kept([found[name] for name in names])

    def population(self, study: Study, in_model: Collection[str], others: Iterable[str]) -> Population:
        """For the terms ``in_model``. The variables of ``others`` are described too, so that they can be asked for."""
        reads = {label: own for label in (*in_model, *others) if (own := self.variables_of(label)) is not None}
        variables, positions = {}, {}
        every = list(dict.fromkeys(name for own in reads.values() for name in own if name != study.time_name))
        for batch in (every[start : start + _AT_A_TIME] for start in range(0, len(every), _AT_A_TIME)):
            described = _described(self.at_rows(batch, study), [name in self.coded for name in batch])
            for name, pair in zip(batch, described, strict=True):
                variables[name], positions[name] = pair
        found = Population(variables, reads, {}, self.tied)
        for names in dict.fromkeys(found.averaged_over(label) for label in in_model if label in reads):
            parts = from_partitions(_cells, [positions[name] for name in names], study.weights)
            cells, totals = (np.concatenate(each) for each in zip(*parts, strict=True))
            cells, totals = _cells(list(cells.T), totals)
            found.cells[names] = Cells(cells, totals / totals.sum())
        return found


def _cells(positions: list[Array], weights: Array) -> tuple[Array, Array]:
    """The combinations that occur, and the weight of each."""
    if not positions:
        return np.empty((1, 0), dtype=int), weights.sum(keepdims=True)
    cells, cell = np.unique(np.column_stack(positions), axis=0, return_inverse=True)
    return cells, np.bincount(cell.ravel(), weights)


def _read(name: str, variables: Variables, rows: Array) -> Any:
    """Numbers or labels, or None for dates."""
    column = variables.tables.specimen(name)
    if holds_times(column):
        return None
    if holds_booleans(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return by_partition(pd.Categorical, variables.quietly().values(name, "number", rows) > 0, [False, True])
    is_number = holds_numbers(column) or variables.was_read_as(name, "number")
    return variables.quietly().values(name, "number" if is_number else "label", rows)


def _compact(values: Any, starts: Array) -> Any:
    first = None if values is None else by_subject(values, starts)
    return values if first is None else first


def _described(columns: list[Any], are_coded: list[bool]) -> Iterator[tuple[Variable, Array | None]]:
    """Each variable and, if it is averaged over, each row's position among its values."""
    parts = from_partitions(lambda own: list(map(_outline, own)), columns)
    outlines = [None if own[0] is None else _merged(own) for own in zip(*parts, strict=True)]
    many = [j for j, own in enumerate(outlines) if own is not None and len(own.few) > _FEW_VALUES]
    quartiles = dict(zip(many, quantiles([columns[j] for j in many], [0.25, 0.5, 0.75]), strict=True))
    for j, (values, is_coded, own) in enumerate(zip(columns, are_coded, outlines, strict=True)):
        # A factor that cuts a measurement into classes leaves it a number.
        if own is None or (is_coded and (len(own.few) <= _FEW_CODES or own.is_whole)):
            yield _as_levels(values)
        elif len(own.few) <= 2:
            yield Variable("binary", tuple(own.few.tolist()), own.total / own.size), np.searchsorted(own.few, values)
        else:
            yield Variable("number", tuple(np.unique(quartiles.get(j, own.few)).tolist()), own.total / own.size), None


class _Outline(NamedTuple):
    """Of a numeric variable. ``few`` has its distinct values, or enough of them to show that they are many."""

    few: Array
    is_whole: bool
    total: float
    size: int


def _outline(values: Any) -> _Outline | None:
    if isinstance(values, pd.Categorical):
        return None
    return _Outline(
        pd.unique(values)[: _FEW_CODES + 1].copy(), not (values % 1).any(), float(values.sum()), len(values)
    )


def _merged(parts: Iterable[Any]) -> _Outline:
    few, is_whole, total, size = zip(*parts, strict=True)
    return _Outline(np.unique(np.concatenate(few)), all(is_whole), sum(total), sum(size))


def _as_levels(values: Any) -> tuple[Variable, Array]:
    distinct = pd.concat(from_partitions(lambda own: pd.Series(pd.unique(own)), values)).drop_duplicates()
    labels = read_labels(distinct, "")
    positions = by_partition(lambda own: labels.codes.astype(int)[pd.Index(distinct).get_indexer(own)], values)
    return Variable("levels", tuple(labels.categories.tolist())), positions
