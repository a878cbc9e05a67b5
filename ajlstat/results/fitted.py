"""All that stands behind a result. Users see it through `AJLResults`, and R through the bridge."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ajlstat.encoding.inputs import PatsyColumns
from ajlstat.encoding.recipe import NewData, Recipe
from ajlstat.errors import DataError
from ajlstat.inference.report import Report
from ajlstat.results.catalog import Catalog
from ajlstat.results.coefficients import Coefficients
from ajlstat.results.sample import Sample
from ajlstat.storage.document import Stored


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What a file keeps of a fit and, unless it was loaded, its ``sample`` of rows."""

    stored: Stored
    sample: Sample | None = None
    patsy: PatsyColumns = field(default_factory=PatsyColumns)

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
    def coefficients(self) -> Coefficients:
        return Coefficients(self.report.estimates, self.catalog)

    def rows(self, what: str) -> Sample:
        """The sample, or an error that says that ``what`` needs it."""
        if self.sample is None:
            raise DataError(
                f"{what} needs the rows of the study, which a saved file does not hold. Pass the data to "
                "predict(), or fit the model again."
            )
        return self.sample

    def encode(self, data: Any, baseline: Any, extrapolate: bool) -> NewData:
        """The rows to predict. Without ``data`` they are the study's own."""
        if data is None:
            if baseline is not None:
                raise DataError("baseline was given without data. Pass the visits to predict too.")
            return self.rows("Prediction with no data").as_new_data(list(self.report.terms)[1:])
        new = self.recipe.encode(self.patsy.added_to(data, self.recipe), baseline)
        if not extrapolate:
            remedy = "Pass extrapolate=True to hold the curves at their ends."
            self.catalog.check_range(new.time, f"The column {self.recipe.time.name!r}", remedy)
        return replace(new, time=self.catalog.at_breaks(new.time))
