"""Adjusted mean trajectories, and their differences."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.encoding.events import NEVER_LABEL
from ajlstat.encoding.recipe import NewData
from ajlstat.errors import FormulaError, check_alpha, listing, warn
from ajlstat.families import by_outcome
from ajlstat.inference.estimates import Combination, Estimates
from ajlstat.language import keyword
from ajlstat.results.designs import whole_design
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction.bands import Band
from ajlstat.results.prediction.reference_grid import Grid

_ROUNDING = 1e-11


class Trajectory(NamedTuple):
    """On the link scale, and times × K."""

    band: Band
    dof: Array
    pvalue: Array


class Means:
    """A request for means at some ``times``. A simultaneous band holds the whole range, so its grid has more."""

    def __init__(
        self, fitted: Fitted, by: Any, times: Any, at: Any, alpha: float, simultaneous: bool, *, is_quiet: bool = False
    ) -> None:
        check_alpha(alpha)
        self.fitted, self.catalog, self.alpha, self.simultaneous = fitted, fitted.catalog, alpha, simultaneous
        self.times = self.catalog.axis.default_times() if times is None else self.catalog.axis.times(times, "times")
        if not len(self.times):
            raise FormulaError("times is empty. Give some, or leave it out.")
        whole = self.catalog.axis.default_times() if simultaneous else self.times[:0]
        self.grid = Grid(fitted, by, at, np.append(self.times, whole))
        warn_of_idle([] if is_quiet else self.grid.idle)

    def rows(self, table: Any) -> Any:
        """What `trajectory` takes, from the grid's own table or from one to which R has added its expressions."""
        return self.grid.averaged(table)

    def trajectory(self, rows: Any, setting: int, minus: int | None = None) -> Trajectory:
        """The mean at one of the grid's settings, or its difference from another's."""
        report, size = self.fitted.report, len(self.grid.times)

        def design(estimates: Estimates) -> Array:
            first, *second = (
                whole_design(estimates.curves, _part(rows, slice(j * size, (j + 1) * size)))
                for j in (setting, minus)
                if j is not None
            )
            return first if not second else np.where(np.isclose(first, second[0], _ROUNDING, 0), 0.0, first - second[0])

        main = design(report.estimates)
        estimates = report.for_bands([term.label for term in report.estimates.curves.terms if main[:, term.rows].any()])
        weights = main if estimates is report.estimates else design(estimates)
        value = main[: len(self.times)] @ report.estimates.curves.coefficients
        used = np.flatnonzero(weights.any(axis=0))
        if not len(used):
            return Trajectory(Band(value, *np.full((3, *value.shape), np.nan)), *np.full((2, *value.shape), np.nan))
        center: Combination = estimates.combine(used, weights[: len(self.times), used])
        if not self.simultaneous:
            return Trajectory(Band.around(value, center, self.alpha), center.dof, center.pvalue)
        largest = estimates.largest_deviation(used, weights[len(self.times) :, used])
        return Trajectory(
            Band.around(value, center, largest.level(self.alpha)), center.dof, largest.adjusted(center.pvalue)
        )

    def marginal(self, table: Any = None) -> pd.DataFrame:
        rows, families, parts = self.rows(table), self.catalog.description.families, []
        for position, setting in enumerate(self.grid.settings):
            band = self.trajectory(rows, position).band
            estimate, lower, upper = (
                by_outcome(families, "mean", part) for part in (band.estimate, band.lower, band.upper)
            )
            labels = {name: setting[name] for name in self.grid.shown}
            parts.append(self._frame(labels, {"estimate": estimate, "se": band.se, "lower": lower, "upper": upper}))
        return pd.concat(parts, ignore_index=True)

    def differences(self, reference: Any, pairwise: bool, table: Any = None) -> pd.DataFrame:
        """Between the levels of the first of ``by``, within each setting of the rest."""
        grid, families = self.grid, self.catalog.description.families
        rows, parts, is_ratio = self.rows(table), [], [family.ratio is not None for family in families]
        measures = [
            family.ratio or ("difference" if family.is_linear else f"difference in {family.link}")
            for family in families
        ]
        for level, versus in self._pairs(reference, pairwise):
            for position, setting in enumerate(grid.settings):
                if setting[grid.by[0]] == level:
                    band, dof, pvalue = self.trajectory(
                        rows, position, grid.settings.index(setting | {grid.by[0]: versus})
                    )
                    with np.errstate(over="ignore"):
                        estimate, lower, upper = (
                            np.where(is_ratio, np.exp(x), x) for x in (band.estimate, band.lower, band.upper)
                        )
                    labels = {name: setting[name] for name in grid.shown[1:]} | {"level": level, "versus": versus}
                    values = {
                        "estimate": estimate,
                        "se": band.se,
                        "lower": lower,
                        "upper": upper,
                        "dof": dof,
                        "pvalue": pvalue,
                    }
                    parts.append(self._frame(labels, values | {"measure": np.tile(measures, (len(self.times), 1))}))
        return pd.concat(parts, ignore_index=True)

    def _pairs(self, reference: Any, pairwise: bool) -> list[tuple[Any, Any]]:
        if not self.grid.by:
            raise FormulaError("by must name the covariate whose levels are to be compared.")
        name = self.grid.by[0]
        levels = list(dict.fromkeys(setting[name] for setting in self.grid.settings))
        if len(levels) < 2:
            raise FormulaError(f"at leaves {name!r} one value, and so nothing to compare. Give two or more.")
        if pairwise and reference is not None:
            raise FormulaError(f"{keyword('pairwise', True)} compares all pairs, and takes no reference. Drop one.")
        if pairwise:
            return [(second, first) for first, second in combinations(levels, 2)]
        if reference is None:
            population = self.grid.population
            named = [name, *population.classes.get(name, ())]
            named += [label for label, reads in population.reads.items() if reads == (name,)]
            coded = next((self.fitted.references[key] for key in named if key in self.fitted.references), None)
            coded = NEVER_LABEL if name in self.grid.starts else coded
            reference = coded if coded in levels else levels[0]
        elif (given := self.grid.values_of(name, reference, "reference")) not in [(level,) for level in levels]:
            raise FormulaError(f"reference must be one of the values of {name!r}, {levels}, not {reference!r}.")
        else:
            reference = levels[levels.index(given[0])]
        return [(level, reference) for level in levels if level != reference]

    def _frame(self, labels: dict[str, Any], values: dict[str, Array]) -> pd.DataFrame:
        """By outcome and then time. A covariate that shares its name with a column of the results gets a "_"."""
        outcomes, times = self.catalog.description.outcomes, self.times
        frame_columns = {
            "outcome": np.repeat(outcomes, len(times)),
            "time": self.catalog.time.from_axis(np.tile(times, len(outcomes))),
        }
        frame_columns |= {name: part.T.ravel() for name, part in values.items()}
        return pd.DataFrame(
            {name + "_" * (name in frame_columns): value for name, value in labels.items()} | frame_columns
        )


def warn_of_idle(names: list[str]) -> None:
    if names:
        warn(
            f"{listing(names)} was dropped from the model, so its values all have the same mean, and their "
            f"differences no interval. To estimate its effect, fit it with {keyword('select', False)}."
        )


def _part(rows: NewData, part: slice) -> NewData:
    columns, features = ({label: x[part] for label, x in each.items()} for each in (rows.columns, rows.features))
    return NewData(None, rows.time[part], columns, features=features)
