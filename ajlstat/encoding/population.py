"""The covariates as the user's table has them, and the summary of them over which adjusted means are taken."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ajlstat import limits
from ajlstat.arrays import Array, filled_in
from ajlstat.design.study import Study
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.courses import Course, course_of
from ajlstat.encoding.recipe import Recipe
from ajlstat.rowwise import Passes
from ajlstat.tables.columns import holds_booleans, holds_numbers, holds_times, read_labels
from ajlstat.tables.subjects import by_subject
from ajlstat.tables.variables import Variables

# A number with up to this many values is shown at each.
_FEW_VALUES = 6
# One that a factor compares with the time is averaged over if it has up to so many values, and subjects for each.
_FEW_CODES, _SUBJECTS_A_CODE = 30, 3
# Variables that are described together, which takes memory and spares passes.
_AT_A_TIME = 16


@dataclass(frozen=True)
class Variable:
    """A column's ``values``: its levels, all of a few numbers, or else its quartiles.

    Means are taken at the ``mean`` of a "number", and over the values of a "binary" number or of "levels". One that
    only restates the time follows its ``course`` instead.
    """

    kind: Literal["number", "binary", "levels"]
    values: tuple[Any, ...]
    mean: float = np.nan
    course: Course | None = None

    def at(self, times: Array) -> Array:
        assert self.course is not None
        if self.kind == "number":
            return self.course.number_at(times)
        return pd.Series(self.values).to_numpy()[self.course.position_at(times)]


@dataclass(frozen=True)
class Cells:
    """The combinations of some variables' values that occur (as positions, cells × variables), and their shares."""

    positions: Array
    shares: Array


@dataclass(frozen=True)
class Population:
    """``reads`` has the variables of each term that can be computed at given values of them.

    A factor that sorts its variables into fewer classes, as ``I(age > 65)`` does, is read as a variable of its own, and
    ``classes`` has what it is computed from. ``cells`` has a table for each set of variables that some term in the
    model is averaged over. ``tied`` names the columns, terms and variables of a patsy matrix that cannot be set without
    others changing too.
    """

    variables: dict[str, Variable]
    reads: dict[str, tuple[str, ...]]
    cells: dict[tuple[str, ...], Cells]
    classes: dict[str, tuple[str, ...]]
    tied: tuple[str, ...] = ()

    def behind(self, label: str) -> tuple[str, ...]:
        """All that a term depends on: what it reads, and the variables of its classes."""
        return _with_their_variables(self.reads[label], self.classes)

    def without_labels(self) -> Population:
        """Less the many labels of a variable that only classes read. They are no levels, and may name subjects."""
        read = {name for names in self.reads.values() for name in names}
        shown = {
            name: variable
            for name, variable in self.variables.items()
            if name in read or len(variable.values) <= _FEW_VALUES
        }
        return replace(self, variables=shown)

    def averaged_over(self, label: str) -> tuple[str, ...]:
        return tuple(sorted(n for n in self.reads[label] if n in self.variables and self.variables[n].kind != "number"))


@dataclass(frozen=True)
class Sources:
    """The variables behind the terms, at the study's rows, or at its subjects unless they are ``changing``.

    A number that is a term as it stands is not in ``columns``, since the study holds it. ``reads`` lacks such terms,
    and has None for one that cannot be computed at given values, as a rank cannot. The numbers that are ``coded``
    stand for levels. ``classes`` are as in a `Population`, and have their columns too.
    """

    columns: dict[str, Any]
    reads: dict[str, tuple[str, ...] | None]
    coded: frozenset[str]
    classes: dict[str, tuple[str, ...]]
    tied: tuple[str, ...]
    changing: frozenset[str]

    @staticmethod
    def of(
        study: Study,
        recipe: Recipe,
        variables: Variables,
        rows: Array,
        of_r: Mapping[str, tuple[str, ...]],
        *,
        tied: tuple[str, ...],
        cohorts: Mapping[str, Array],
    ) -> Sources:
        """``of_r`` has the variables of factors that R computed. ``cohorts`` stand for the starts of events."""
        columns: dict[str, Any] = {}
        reads: dict[str, tuple[str, ...] | None] = {}
        coded: set[str] = set()
        classes: dict[str, tuple[str, ...]] = {}
        passes, changing = study.passes, set()

        def hold(name: str, values: Any) -> None:
            first = None if values is None else by_subject(values, study.starts, passes)
            columns[name] = values if first is None else first
            changing.update([name] if first is None else [])

        for name, values in cohorts.items():
            hold(name, values)
        for label, term in recipe.terms.items():
            codings = [recipe.codings[factor] for factor in term.factors]
            first = codings[0]
            is_plain = first.factor.code is None and first.kinds == ("number",) and not first.is_boolean
            if len(codings) == 1 and is_plain and first.factor.variables == (label,) and label not in of_r:
                continue
            names = {coding.factor.label: of_r.get(coding.factor.label, coding.factor.variables) for coding in codings}
            for name in {name for inputs in names.values() for name in inputs} - columns.keys() - {study.time_name}:
                hold(name, _read(name, variables, rows))
            used = tuple(dict.fromkeys(name for inputs in names.values() for name in inputs))
            covariates = [coding for coding in codings if not coding.is_event]
            reads_a_start = any(name in cohorts for coding in covariates for name in names[coding.factor.label])
            if (
                reads_a_start
                or not all(coding.replays for coding in codings)
                or any(columns.get(name, ()) is None for name in used)
            ):
                reads[label] = None
                continue
            for coding in (coding for coding in covariates if coding.factor.label not in classes):
                factor, inputs = coding.factor.label, names[coding.factor.label]
                if inputs == (factor,):
                    coded |= set() if coding.levels is None else {factor}
                elif (values := _discrete_values(coding, variables, rows, recipe.context)) is not None:
                    sources = {name: columns[name] for name in inputs if name != study.time_name}
                    if _sorts_into_classes(coding, values, sources, passes) and study.time_name not in inputs:
                        hold(factor, values)
                        classes[factor] = inputs
                    elif coding.levels is not None or coding.is_boolean:
                        most = min(_FEW_CODES, study.n_subjects // _SUBJECTS_A_CODE)
                        most = max(most, _n_distinct(values, passes))
                        coded |= {name for name, column in sources.items() if _n_distinct(column, passes) <= most}
            read = (name for factor, inputs in names.items() for name in ((factor,) if factor in classes else inputs))
            reads[label] = tuple(dict.fromkeys(read))
        columns = {name: column for name, column in columns.items() if column is not None}
        return Sources(columns, reads, frozenset(coded), classes, tied, frozenset(changing))

    def variables_of(self, label: str) -> tuple[str, ...]:
        """All that a term can be set by."""
        return _with_their_variables(self.reads.get(label, (label,)) or (), self.classes)

    def at_rows(self, names: Sequence[str], study: Study) -> list[Any]:
        passes, start_of = study.passes, {term.label: term.start for term in study.terms}
        found = {name: self.columns[name] for name in names if name in self.columns}
        found |= {name: passes.take(found[name], study.subject) for name in found.keys() - self.changing}
        if plain := [name for name in names if name not in found]:
            values = passes.map(Study.observed_values, study, np.array([start_of[name] for name in plain]))
            # Without the rounding error that centring has left.
            digits = 13 - np.ceil(np.log10(np.abs(passes.range(values)).max(axis=0))).astype(int)
            rounded = passes.map(
                lambda values: tuple(np.round(*pair) + 0.0 for pair in zip(values.T, digits, strict=True)), values
            )
            found |= dict(zip(plain, rounded, strict=True))
        return [found[name] for name in names]

    def population(self, study: Study, in_model: Collection[str], others: Iterable[str]) -> Population:
        """For the terms ``in_model``. The variables of ``others`` are described too, so that they can be asked for."""
        reads = {
            label: names_read
            for label in (*in_model, *others)
            if (names_read := self.reads.get(label, (label,))) is not None
        }
        variables, positions = {}, {}
        every = list(dict.fromkeys(name for label in reads for name in self.variables_of(label)))
        every = [name for name in every if name != study.time_name]
        passes, weights = study.passes, study.probability_weights
        weights = passes.map(np.ones_like, study.weights) if weights is None else weights
        is_varying = study.covariates.is_varying
        changing = [term.label for term in study.terms if term.label in in_model and is_varying[term.start]]
        may_follow_time = {name for label in changing for name in reads.get(label, ())}
        for batch in (every[start : start + _AT_A_TIME] for start in range(0, len(every), _AT_A_TIME)):
            columns = self.at_rows(batch, study)
            described = _described(columns, [name in self.coded for name in batch], weights, passes)
            for name, values, (variable, places) in zip(batch, columns, described, strict=True):
                if name in may_follow_time:
                    course = course_of(values if places is None else places, study, is_number=places is None)
                    variable = replace(variable, course=course)
                variables[name], positions[name] = variable, places
        classes = {name: inputs for name, inputs in self.classes.items() if name in variables}
        found = Population(variables, reads, {}, classes, self.tied)
        for names in dict.fromkeys(found.averaged_over(label) for label in in_model if label in reads):
            parts = passes.collect(_cells, [positions[name] for name in names], study.weights)
            cells, totals = (np.concatenate(each) for each in zip(*parts, strict=True))
            cells, totals = _cells(list(cells.T), totals)
            found.cells[names] = Cells(cells, totals / totals.sum())
        return found


def _with_their_variables(names: tuple[str, ...], classes: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*names, *(source for name in names for source in classes.get(name, ()))]))


def _discrete_values(coding: Coding, variables: Variables, rows: Array, context: Mapping[str, Any]) -> Any:
    """A computed factor's levels or few numbers at each row that has it, as labels. None if it has many values."""
    if coding.levels is None and len(coding.names) > 1:
        return None
    passes, is_present = variables.passes, variables.present_at(coding.factor, rows)
    inputs = variables.series(
        coding.factor, coding.kinds, rows if is_present is None else passes.take(rows, is_present)
    )
    values = passes.map(lambda inputs: coding.values_from(inputs, context).ravel(), inputs)
    if is_present is not None:
        values = passes.map(filled_in, values, is_present, np.nan if coding.levels is None else -1)
    if coding.levels is not None:
        return passes.map(pd.Categorical.from_codes, values, pd.Index(coding.levels, dtype=object))
    if coding.is_boolean:
        return passes.map(_as_booleans, values)
    is_few = _n_distinct(values, passes) <= _FEW_VALUES
    return passes.map(pd.Categorical, values, passes.tally(passes.map(_known, values))[0]) if is_few else None


def _as_booleans(values: Array) -> pd.Categorical:
    return pd.Categorical.from_codes(np.where(np.isnan(values), -1, values > 0), pd.Index([False, True]))


def _known(values: Any) -> Any:
    return values[~pd.isna(values)]


def _sorts_into_classes(coding: Coding, values: Any, sources: Mapping[str, Any], passes: Passes) -> bool:
    """Whether a factor with these values tells less than its variables do, as a threshold does."""
    counts, n_values = [_n_distinct(column, passes) for column in sources.values()], _n_distinct(values, passes)
    is_arithmetic = coding.levels is None and not coding.is_boolean and n_values > 2
    return max(counts, default=0) > (_FEW_VALUES if is_arithmetic else n_values if len(counts) == 1 else 2)


def _n_distinct(values: Any, passes: Passes) -> int:
    """Counted up to more than a factor can have."""
    parts = passes.collect(lambda values: pd.unique(np.asarray(_known(values)))[: limits.MAX_LEVELS + 1], values)
    return len(pd.unique(np.concatenate(parts)))


def _cells(positions: list[Array], weights: Array) -> tuple[Array, Array]:
    """The combinations that occur, and the weight of each."""
    if not positions:
        return np.empty((1, 0), dtype=int), weights.sum(keepdims=True)
    table = np.column_stack(positions)
    is_known = ~np.isnan(table).any(axis=1)
    cells, cell = np.unique(table[is_known].astype(int), axis=0, return_inverse=True)
    return cells, np.bincount(cell.ravel(), weights[is_known])


def _read(name: str, variables: Variables, rows: Array) -> Any:
    """Numbers or labels, or None for dates."""
    column = variables.tables.specimen(name)
    if holds_times(column):
        return None
    if holds_booleans(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return variables.passes.map(_as_booleans, variables.quietly().values(name, "number", rows))
    is_number = holds_numbers(column) or variables.was_read_as(name, "number")
    return variables.quietly().values(name, "number" if is_number else "label", rows)


def _described(
    columns: list[Any], are_coded: list[bool], weights: Array, passes: Passes
) -> Iterator[tuple[Variable, Array | None]]:
    """Each variable and, if it is averaged over, each row's position among its values, or NaN in a gap."""
    parts = passes.collect(lambda columns, weights: [_outline(each, weights) for each in columns], columns, weights)
    outlines = [None if pieces[0] is None else _merged(pieces) for pieces in zip(*parts, strict=True)]
    many = [j for j, outline in enumerate(outlines) if outline is not None and len(outline.few) > _FEW_VALUES]
    quartiles = dict(
        zip(many, passes.quantiles([passes.map(_known, columns[j]) for j in many], [0.25, 0.5, 0.75]), strict=True)
    )
    for j, (values, is_coded, outline) in enumerate(zip(columns, are_coded, outlines, strict=True)):
        if outline is None or is_coded:
            yield _as_levels(values, passes)
        elif len(outline.few) <= 2:
            variable = Variable("binary", tuple(outline.few.tolist()), outline.total / outline.size)
            yield variable, passes.map(_positions, pd.Index(outline.few), np.arange(2), values)
        else:
            yield (
                Variable(
                    "number", tuple(np.unique(quartiles.get(j, outline.few)).tolist()), outline.total / outline.size
                ),
                None,
            )


class _Outline(NamedTuple):
    """Of a numeric variable. ``few`` has its distinct values, or enough of them to show that they are many."""

    few: Array
    total: float
    size: float


def _outline(values: Any, weights: Array) -> _Outline | None:
    if isinstance(values, pd.Categorical):
        return None
    values, weights = _known(values), weights[~np.isnan(values)]
    return _Outline(pd.unique(values)[: _FEW_VALUES + 1].copy(), float((values * weights).sum()), float(weights.sum()))


def _merged(parts: Iterable[Any]) -> _Outline:
    few, total, size = zip(*parts, strict=True)
    return _Outline(np.unique(np.concatenate(few)), sum(total), sum(size))


def _as_levels(values: Any, passes: Passes) -> tuple[Variable, Array]:
    distinct = pd.concat(passes.collect(lambda values: pd.Series(pd.unique(_known(values))), values)).drop_duplicates()
    labels = read_labels(distinct, "")
    positions = passes.map(_positions, pd.Index(distinct), labels.codes, values)
    return Variable("levels", tuple(labels.categories.tolist())), positions


def _positions(distinct: pd.Index, numbers: Array, values: Any) -> Array:
    return np.append(numbers, np.nan)[distinct.get_indexer(values)]
