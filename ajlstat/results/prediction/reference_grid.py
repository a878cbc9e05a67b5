"""The reference grid: the covariates' values at which adjusted means are taken, as emmeans sets them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.design.curves import TermCurves
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.events import cohort_of, start_of
from ajlstat.encoding.population import Variable
from ajlstat.encoding.recipe import NewData, Recipe
from ajlstat.errors import FormulaError, listing, suggestion, warn
from ajlstat.language import keyword, spelt
from ajlstat.results.designs import features, term_means
from ajlstat.results.fitted import Fitted
from ajlstat.tables.columns import level_key, read_labels
from ajlstat.tables.table import Tables

_MAX_SETTINGS = 1000
_USE_A_FORMULA = "Fit the model from a formula, with ajl(), which computes all columns from their variables."


class _Block(NamedTuple):
    """Rows of the grid's table: settings × times (or one) × cells, from ``start`` on."""

    start: int
    n_times: int
    shares: Array


class Grid:
    """Each of ``settings`` is one combination of the values of ``by`` and ``at``, told apart by those ``shown``.

    ``table`` has the variables at each setting, in every combination of the factors that are averaged over. Once the
    terms are computed from it, `averaged` gives their columns for each setting and time. No term in the model reads
    the variables that are set but ``idle``. The ``starts`` of events are labels in settings, and times in the table.
    """

    def __init__(self, fitted: Fitted, by: Any, at: Any, times: Array) -> None:
        if at is not None and not isinstance(at, Mapping):
            kind, example = spelt("a dict", "a named list"), spelt("{'age': [50, 70]}", "list(age = c(50, 70))")
            raise FormulaError(f"at must be {kind} of columns and their values, as in {example}.")
        self.fitted, self.times, at = fitted, times, dict(at or {})
        self.starts = {event.start for event in fitted.recipe.events}
        asked = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
        self.population = fitted.population([self._column(name) for name in (*asked, *at)])
        if (time := fitted.recipe.time.name) in self.population.tied:
            raise FormulaError(
                f"The patsy matrix has columns made from the time, {time!r}, which would not follow it. "
                f"{_USE_A_FORMULA}"
            )
        self.by = list(dict.fromkeys(self._variable(name, "by") for name in asked))
        given = {self._variable(name, "at"): values for name, values in at.items()}
        values = {name: self.population.variables[name].values for name in self.by}
        values |= {name: self.values_of(name, value, "at") for name, value in given.items()}
        if np.prod([float(len(choices)) for choices in values.values()]) > _MAX_SETTINGS:
            raise FormulaError(
                f"by and at make over {_MAX_SETTINGS:,} groups. Choose some values with {keyword('at')}."
            )
        self.settings = [dict(zip(values, each, strict=True)) for each in product(*values.values())]
        self.shown = [name for name in values if name in self.by or len(values[name]) > 1]
        self.kept = [label for label in list(fitted.report.terms)[1:] if label in self.population.reads]
        self._check_effects(list(values))
        # A class is computed from its variables where one of them is set. Otherwise it is averaged over, or set itself.
        classes = {name: inputs for name, inputs in self.population.classes.items() if name in self.recipe.codings}
        if both := [
            name for name, inputs in classes.items() if name in values and not values.keys().isdisjoint(inputs)
        ]:
            raise FormulaError(f"{listing(both)} is set, and so is what it is computed from. Choose one.")
        self.given = [name for name, inputs in classes.items() if values.keys().isdisjoint(inputs)]
        self.blocks, table = self._table()
        self.classes, self.table = table[self.given], table.drop(columns=list(classes))

    def _column(self, name: Any) -> Any:
        """A term such as ``C(stage)`` stands for its one variable."""
        if not isinstance(name, str):
            raise FormulaError(f"by and at take the names of columns, not {name!r}.")
        sample, stored = self.fitted.sample, self.fitted.stored.population
        reads = (sample.prepared.sources.reads if sample else stored.reads if stored else {}).get(name) or ()
        return reads[0] if len(reads) == 1 else name

    def _variable(self, name: str, argument: str) -> str:
        if (column := self._column(name)) in self.population.tied:
            raise FormulaError(
                f"{argument} names {name!r}, which is tied to other columns of the patsy matrix and cannot be set by "
                f"itself. {_USE_A_FORMULA}"
            )
        if column in self.population.variables:
            return column
        description, known = self.fitted.catalog.description, self.population.variables
        if name == self.fitted.recipe.time.name:
            raise FormulaError(f"{argument} names the time, {name!r}. Choose times with {keyword('times')}.")
        if name in description.labels and name not in self.fitted.report.terms:
            raise FormulaError(
                f"{argument} names {name!r}, which is not in the model. Fit it with {keyword('select', False)}."
            )
        raise FormulaError(
            f"{argument} names {name!r}, which is no covariate of the model that can be set. {suggestion(name, known)}"
        )

    def values_of(self, name: str, given: Any, argument: str) -> tuple[Any, ...]:
        """What the user gave for a variable, as its own values."""
        variable: Variable = self.population.variables[name]
        values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        values = [value.item() if isinstance(value, np.generic) else value for value in values]
        if not values:
            raise FormulaError(f"{argument} has no value for {name!r}. Give one, or leave it out.")
        if name in self.starts:
            return tuple(dict.fromkeys(cohort_of(value, self.fitted.recipe.time, argument) for value in values))
        if variable.kind != "levels":
            if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
                raise FormulaError(f"{argument} needs finite numbers for {name!r}, not {listing(values)}.")
            return tuple(dict.fromkeys(values))
        levels = {level_key(level): level for level in variable.values}
        if unknown := [value for value in values if level_key(value) not in levels]:
            hint = suggestion(unknown[0], map(str, variable.values))
            raise FormulaError(f"{argument} gives {name!r} the level {listing(unknown)}, which it lacks. {hint}")
        return tuple(dict.fromkeys(levels[level_key(value)] for value in values))

    def _check_effects(self, names: list[str]) -> None:
        read = {name for label in self.kept for name in self.population.behind(label)}
        self.idle = [name for name in names if name not in read]
        recipe = self.fitted.recipe
        for label in recipe.terms.keys() - set(self.kept):
            term_variables = {
                name for factor in recipe.terms[label].factors for name in recipe.codings[factor].factor.variables
            }
            if self.fitted.catalog.axis_of(label).event is not None:
                raise FormulaError(f"Means cannot be taken, since {label!r} cannot be computed at given values.")
            if stuck := [name for name in names if name in term_variables]:
                raise FormulaError(
                    f"{listing(stuck)} cannot be set, since {label!r} cannot be computed at given values."
                )

    def _table(self) -> tuple[dict[str, _Block], pd.DataFrame]:
        population, time = self.population, self.fitted.recipe.time
        usual = {
            name: variable.values[0] if variable.kind == "levels" else variable.mean
            for name, variable in population.variables.items()
        }
        read = [name for label in self.kept for name in population.reads[label]]
        needed = {
            source for name in read for source in (name, *population.classes.get(name, ()) * (name not in self.given))
        }
        behind = (name for label in self.kept for name in population.behind(label) if name != time.name)
        usual = {name: usual.get(name, np.nan) if name in needed else np.nan for name in behind}
        usual |= dict.fromkeys(self.starts, time.from_axis(np.zeros(1))[0])
        following = {
            name: variable for name, variable in population.variables.items() if variable.course and name in needed
        }
        timed = {time.name, *following, *self.starts}
        keys = {
            label: (population.averaged_over(label), not timed.isdisjoint(population.reads[label]))
            for label in self.kept
        }
        blocks, parts, start = {}, [], 0
        for names, is_timed in dict.fromkeys(keys.values()):
            cells, times = population.cells[names], self.times if is_timed else self.times[:1]
            setting, when, cell = np.indices((len(self.settings), len(times), len(cells.shares))).reshape(3, -1)
            columns = usual | {time.name: self._time_column(times)[when]}
            for name, positions in zip(names, cells.positions.T, strict=True):
                columns[name] = pd.Series(population.variables[name].values).to_numpy()[positions[cell]]
            columns |= {name: variable.at(times[when]) for name, variable in following.items()}
            for name in self.settings[0].keys() & usual.keys() - (self.starts - set(names)):
                columns[name] = pd.Series([each[name] for each in self.settings]).to_numpy()[setting]
            for name in self.starts.intersection(names):
                cohorts, position = np.unique(np.array(columns[name], dtype=str), return_inverse=True)
                columns[name] = time.from_axis(np.array([start_of(str(each), time) for each in cohorts])[position])
            blocks[names, is_timed] = _Block(start, len(times), cells.shares)
            parts.append(pd.DataFrame(columns))
            start += len(cell)
        table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame({time.name: time.from_axis(self.times)})
        return {label: blocks[key] for label, key in keys.items()}, table

    def _time_column(self, times: Array) -> Any:
        """In the column's own units, or by the visits' names where those are a factor's levels."""
        scale = self.fitted.recipe.time
        names = {number: name for name, number in scale.labels.items()}
        if self.fitted.catalog.description.times_as_levels and names.keys() >= set(times.tolist()):
            return np.array([names[time] for time in times.tolist()], dtype=object)
        return scale.from_axis(times)

    @property
    def recipe(self) -> Recipe:
        """What is to be computed from the table. Offsets count as 0."""
        return replace(self.fitted.recipe.only(self.kept), offsets=(), weights=None)

    def averaged(self, table: pd.DataFrame | None = None) -> NewData:
        """A row for each setting and time. R passes the ``table`` back with the columns that it has computed."""
        given = {name: _as_coded(self.recipe.codings[name], self.classes[name]) for name in self.given}
        encoded = self.recipe.encode(Tables(self.table if table is None else table, None, ()), given)
        curves, n_settings = self.fitted.report.estimates.curves, len(self.settings)
        columns: dict[str, Array] = {}
        of_events: dict[str, Array] = {}
        for term, values in zip(curves.terms[1:], term_means(curves, self.fitted.report.column_means)[1:], strict=True):
            if block := self.blocks.get(term.label):
                rows = slice(block.start, block.start + n_settings * block.n_times * len(block.shares))
                values = encoded.columns[term.label][rows]
                if term.basis.event is not None:
                    values = self._of_event(term, values, encoded.event_times[term.basis.event][rows])
                values = block.shares @ values.reshape(n_settings, block.n_times, len(block.shares), -1)
                if np.isnan(values).any():
                    raise FormulaError(
                        f"{term.label!r} cannot be computed at these values. Give others with {keyword('at')}."
                    )
            values = np.broadcast_to(values, (n_settings, len(self.times), values.shape[-1]))
            (of_events if term.basis.event else columns)[term.label] = values.reshape(-1, values.shape[-1])
        return NewData(None, np.tile(self.times, n_settings), columns, features=of_events)

    def _of_event(self, term: TermCurves, columns: Array, since: Array) -> Array:
        """Its design, in which each row has its own clock."""
        axis = self.fitted.catalog.axis_of(term.label)
        if len(axis.outside(since)):
            warn(f"Nobody was seen past {axis.ends[1]:g} {axis.scale.name}. Later means hold the effect as it was.")
        return features(columns, term.basis(since))


def _as_coded(coding: Coding, values: pd.Series) -> Array:
    if coding.levels is None:
        return values.to_numpy(dtype=float)[:, None]
    return coding.level_numbers(read_labels(values, coding.factor.label))
