"""All that stands behind a result. Users see it through `AJLResults`, and R through the bridge."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from ajlstat.encoding.inputs import PatsyColumns
from ajlstat.encoding.population import Population
from ajlstat.encoding.recipe import NewData, Recipe
from ajlstat.errors import DataError
from ajlstat.estimators.fit import Move
from ajlstat.inference.report import Report
from ajlstat.language import keyword, spelt
from ajlstat.results.catalog import Catalog
from ajlstat.results.sample import Sample
from ajlstat.results.summary.coefficients import CoefficientTable
from ajlstat.results.summary.qic import qic
from ajlstat.storage.document import Stored
from ajlstat.tables.table import Tables, as_frame

# A file describes the variables of this many dropped terms, so that asking for one gets a warning and not an error.
_MAX_DROPPED_DESCRIBED = 50


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What a file keeps of a fit and, unless it was loaded, its ``sample`` of rows.

    ``private_notes`` has, for some of the report's notes, the wording that names rows and their values.
    """

    stored: Stored
    sample: Sample | None = None
    private_notes: dict[str, str] = field(default_factory=dict)
    patsy: PatsyColumns = field(default_factory=PatsyColumns)
    history: list[Move] | None = None
    is_lazy: ClassVar[bool] = False  # whether `own_rows` are computed only when they are used

    @property
    def report(self) -> Report:
        return self.stored.report

    @property
    def recipe(self) -> Recipe:
        return self.stored.recipe

    @cached_property
    def catalog(self) -> Catalog:
        return Catalog(self.stored.description, self.stored.columns, self.recipe.time, self.report.estimates.curves)

    @cached_property
    def coefficients(self) -> CoefficientTable:
        catalog = self.catalog
        return CoefficientTable(
            catalog.coefficient_names(), self.report.estimates.coefficients(), catalog.outcome_index
        )

    @cached_property
    def qic(self) -> float:
        return self.stored.qic if self.sample is None else qic(self.sample, self.report)

    @cached_property
    def references(self) -> dict[str, Any]:
        """The level that each factor's columns are measured against, by its variable."""
        reduced = {
            label for term in self.recipe.terms.values() for part in term.products for label, full in part if not full
        }
        found: dict[str, Any] = {}
        for label, coding in self.recipe.codings.items():
            if label in reduced and coding.levels and coding.contrasts is not None:
                name = coding.factor.variables[0] if len(coding.factor.variables) == 1 else label
                for position in np.flatnonzero(~coding.contrasts.any(axis=1))[:1]:
                    found[name] = coding.levels[position]
        return found

    def population(self, asked: Collection[str] = ()) -> Population:
        """Of the terms in the model, and of any dropped ones that read the variables ``asked`` for."""
        if self.sample is None and self.stored.population is None:
            raise DataError(
                "This file is of format version 1, which lacks the covariates' means and the factors' shares. Fit "
                f"the model again, or give the covariates' values to {spelt('get_prediction()', 'predict()')}."
            )
        if self.sample is None:
            return cast(Population, self.stored.population)
        sources = self.sample.prepared.sources
        others = tuple(label for label in self._dropped if not set(asked).isdisjoint(sources.variables_of(label)))
        if others not in self._populations:
            self._populations[others] = sources.population(
                self.sample.prepared.study, list(self.report.terms)[1:], others
            )
        return self._populations[others]

    @cached_property
    def _populations(self) -> dict[tuple[str, ...], Population]:
        return {}

    @cached_property
    def terms_of_time(self) -> list[str]:
        """Those in the model that read the time or restate it, as ``t``, ``post`` and ``arm:t`` do."""
        if self.sample is None and self.stored.population is None:
            return []
        population = self.population()
        timed = {self.recipe.time.name, *(name for name, each in population.variables.items() if each.course)}
        labels = (term.label for term in self.catalog.curves.terms if term.basis.event is None)
        return [label for label in labels if not timed.isdisjoint(population.reads.get(label, ()))]

    @property
    def _dropped(self) -> list[str]:
        return [label for label in self.stored.columns if label not in self.report.terms]

    def whole(self) -> Stored:
        """All that a file keeps."""
        if self.sample is None:
            return self.stored
        dropped = self._dropped[:_MAX_DROPPED_DESCRIBED]
        asked = {name for label in dropped for name in self.sample.prepared.sources.variables_of(label)}
        return replace(self.stored, population=self.population(asked).without_labels(), qic=self.qic)

    def own_rows(self, *, residuals: bool) -> Any:
        """The fitted values or the residuals, with the index and order of the user's table."""
        sample = self.rows(spelt("resid", "This") if residuals else spelt("fittedvalues", "This"))
        values = sample.in_input_order(sample.residuals if residuals else sample.known_means)
        return pd.DataFrame(values, sample.prepared.index, self.catalog.outcome_index)

    def rows(self, what: str) -> Sample:
        """The sample, or an error that says that ``what`` needs it."""
        if self.sample is None:
            remedy = spelt(
                "a saved file does not hold. Pass the data to predict(), or fit the model again",
                "a saved fit does not hold. Pass them as data =, or fit with keep_data = TRUE",
            )
            raise DataError(f"{what} needs the rows of the study, which {remedy}.")
        return self.sample

    def encode(self, data: Any, baseline: Any, extrapolate: bool) -> NewData:
        """The rows to predict. Without ``data`` they are the study's own."""
        if data is None:
            if baseline is not None:
                raise DataError("baseline was given without data. Pass the visits to predict too.")
            return self.rows("Prediction with no data").as_new_data(list(self.report.terms)[1:])
        return self.encode_tables(self.tables(data, baseline), extrapolate)

    def tables(self, data: Any, baseline: Any, what: str = "data") -> Tables:
        return Tables(self.patsy.added_to(as_frame(data, what), self.recipe), baseline, self.recipe.groups, what)

    def encode_tables(self, tables: Tables, extrapolate: bool, used: Any = ...) -> NewData:
        """Only the rows that are ``used`` need lie in the fitted range."""
        new = self.recipe.encode(tables)
        if not extrapolate:
            remedy = f"Pass {keyword('extrapolate', True)} to hold the curves at their ends."
            for event, axis in self.catalog.axes.items():
                times = new.time if event is None else new.event_times[event]
                axis.check_range(times[used], f"The column {self.recipe.time.name!r} of {tables.visits.what}", remedy)
        return replace(new, time=self.catalog.axis.at_breaks(new.time))
