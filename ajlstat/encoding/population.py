"""The covariates as the user's table has them, and the summary of them over which adjusted means are taken."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.encoding.recipe import Recipe
from ajlstat.tables.columns import holds_booleans, holds_numbers, holds_times, read_labels
from ajlstat.tables.variables import Variables

# A number with up to this many values is shown at each, and with up to so many may be a factor's codes.
_FEW_VALUES, _FEW_CODES = 6, 30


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
                columns[name] = _compact(_read(name, variables, rows), study)
            coded |= {name for own in codings if own.levels is not None for name in names[own.factor.label]}
            used = tuple(dict.fromkeys(name for own in names.values() for name in own))
            is_computable = all(own.replays for own in codings) and all(columns.get(n, ()) is not None for n in used)
            reads[label] = used if is_computable else None
        return Sources({name: own for name, own in columns.items() if own is not None}, reads, frozenset(coded), tied)

    def variables_of(self, label: str) -> tuple[str, ...] | None:
        return self.reads.get(label, (label,))

    def at_rows(self, name: str, study: Study) -> Any:
        if name in self.columns:
            return self.columns[name][study.subject] if len(self.columns[name]) < study.n_rows else self.columns[name]
        held, column = study.covariates, next(term.columns for term in study.terms if term.label == name)
        values = study.values(column)[:, 0] * held.scale[column] + held.center[column]
        return values.round(13 - int(np.ceil(np.log10(np.abs(values).max())))) + 0.0

    def population(self, study: Study, kept: Collection[str], others: Iterable[str]) -> Population:
        """For the ``kept`` terms. The variables of ``others`` are described too, so that they can be asked for."""
        reads = {label: own for label in (*kept, *others) if (own := self.variables_of(label)) is not None}
        variables, positions = {}, {}
        for name in dict.fromkeys(name for own in reads.values() for name in own if name != study.time_name):
            variables[name], positions[name] = _described(self.at_rows(name, study), name in self.coded)
        found = Population(variables, reads, {}, self.tied)
        for names in dict.fromkeys(found.averaged_over(label) for label in kept if label in reads):
            cells, cell = (
                np.unique(np.array([positions[n] for n in names]).T, axis=0, return_inverse=True)
                if names
                else _one_cell(study)
            )
            found.cells[names] = Cells(cells, np.bincount(cell.ravel(), study.weights) / study.weights.sum())
        return found


def _one_cell(study: Study) -> tuple[Array, Array]:
    return np.empty((1, 0), dtype=int), np.zeros(study.n_rows, dtype=int)


def _read(name: str, variables: Variables, rows: Array) -> Any:
    """Numbers or labels, or None for dates."""
    column = variables.tables.column(name)[0]
    if holds_times(column):
        return None
    if holds_booleans(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(variables.quietly().values(name, "number", rows) > 0)
    is_number = holds_numbers(column) or variables.was_read_as(name, "number")
    return variables.quietly().values(name, "number" if is_number else "label", rows)


def _compact(values: Any, study: Study) -> Any:
    if values is None:
        return None
    plain = np.asarray(getattr(values, "codes", values))
    return values[study.starts[:-1]] if (plain[study.starts[:-1]][study.subject] == plain).all() else values


def _described(values: Any, is_coded: bool) -> tuple[Variable, Array | None]:
    """The variable and, if it is averaged over, each row's position among its values."""
    if not isinstance(values, pd.Categorical):
        distinct, positions = np.unique(values, return_inverse=True)
        if len(distinct) <= 2 and not is_coded:
            return Variable("binary", tuple(distinct.tolist()), float(values.mean())), positions
        # A factor that cuts a measurement into classes leaves it a number.
        if not is_coded or (len(distinct) > _FEW_CODES and (distinct % 1).any()):
            shown = distinct if len(distinct) <= _FEW_VALUES else np.unique(np.quantile(values, [0.25, 0.5, 0.75]))
            return Variable("number", tuple(shown.tolist()), float(values.mean())), None
    labels = read_labels(pd.Series(values), "")
    return Variable("levels", tuple(labels.categories.tolist())), np.asarray(labels.codes, dtype=int)
