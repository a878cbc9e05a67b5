"""Adjusted mean trajectories, and their differences."""

from functools import reduce
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.encoding.events import NEVER_LABEL
from ajlstat.encoding.recipe import NewData
from ajlstat.errors import FormulaError, check_alpha, check_choice, listing, warn
from ajlstat.families import by_outcome
from ajlstat.inference.estimates import Combination, Estimates
from ajlstat.language import keyword
from ajlstat.results.designs import whole_design
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction.bands import Band
from ajlstat.results.prediction.reference_grid import Grid

Scale = Literal["link", "response"]
_ROUNDING = 1e-11


class Trajectory(NamedTuple):
    """Each is times × K."""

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

    def trajectory(self, rows: Any, setting: int, minus: int | None = None, scale: Scale = "link") -> Trajectory:
        """The mean at one of the grid's settings, or its difference from another's, which may be on either scale."""
        report, families = self.fitted.report, self.catalog.description.families
        settings = [j for j in (setting, minus) if j is not None]
        linear = [design @ report.estimates.curves.coefficients for design in self._designs(rows, settings)]
        if scale == "link" or all(family.is_linear for family in families):
            return self._linearized(rows, settings, reduce(np.subtract, linear), np.ones((2, len(linear[0]))))
        # By the delta method, in which each outcome has slopes of its own.
        value = reduce(np.subtract, (by_outcome(families, "mean", each) for each in linear))
        slopes = np.array([by_outcome(families, "slope", each) for each in linear])
        found = [self._linearized(rows, settings, value, slopes[:, :, k]) for k in range(len(families))]
        parts = np.array([[*band, dof, pvalue] for band, dof, pvalue in found]).diagonal(axis1=0, axis2=3)
        return Trajectory(Band(*parts[:-2]), *parts[-2:])

    def _designs(self, rows: NewData, settings: list[int], estimates: Estimates | None = None) -> list[Array]:
        curves, size = (estimates or self.fitted.report.estimates).curves, len(self.grid.times)
        return [whole_design(curves, _part(rows, slice(j * size, (j + 1) * size))) for j in settings]

    def _linearized(self, rows: NewData, settings: list[int], value: Array, slopes: Array) -> Trajectory:
        """About the ``value`` at the grid's times, which changes by these ``slopes`` with each setting's mean."""
        report, count = self.fitted.report, len(self.times)

        def gradient(estimates: Estimates) -> Array:
            designs = self._designs(rows, settings, estimates)
            first, *second = (slope[:, None] * design for slope, design in zip(slopes, designs, strict=False))
            return first if not second else np.where(np.isclose(first, second[0], _ROUNDING, 0), 0.0, first - second[0])

        main = gradient(report.estimates)
        estimates = report.for_bands([term.label for term in report.estimates.curves.terms if main[:, term.rows].any()])
        weights = main if estimates is report.estimates else gradient(estimates)
        value = np.where(main[:count].any(axis=1, keepdims=True), value[:count], 0.0)
        used = np.flatnonzero(weights.any(axis=0))
        if not len(used):
            return Trajectory(Band(value, *np.full((3, *value.shape), np.nan)), *np.full((2, *value.shape), np.nan))
        center: Combination = estimates.combine(used, weights[:count, used])
        if (slopes != 1).any():
            center = center._replace(value=np.where(center.se == 0, 0.0, value))
        if not self.simultaneous:
            return Trajectory(Band.around(value, center, self.alpha), center.dof, center.pvalue)
        largest = estimates.largest_deviation(used, weights[count:, used])
        return Trajectory(
            Band.around(value, center, largest.level(self.alpha)), center.dof, largest.adjusted(center.pvalue)
        )

    def without_breaks(self, rows: NewData, setting: int) -> Array:
        """Times × K, on the link scale: the mean if no curve had broken, and no event had come."""
        curves = self.fitted.report.estimates.curves
        coefficients = np.zeros(curves.coefficients.shape)
        for term in (term for term in curves.terms if term.basis.event is None):
            basis, is_kept = term.basis, np.ones(term.basis.size)
            is_kept[basis.smooth_size : basis.first_profile] = 0.0
            unbroken = (basis.centring * is_kept) @ np.linalg.inv(basis.centring)
            for column in map(term.column_rows, range(len(term.names))):
                coefficients[column] = unbroken @ curves.coefficients[column]
        return np.asarray(self._designs(rows, [setting])[0] @ coefficients)

    def marginal(self, table: Any = None) -> pd.DataFrame:
        rows, families, parts = self.rows(table), self.catalog.description.families, []
        for position, setting in enumerate(self.grid.settings):
            band = self.trajectory(rows, position).band
            estimate, lower, upper = (
                by_outcome(families, "mean", part) for part in (band.estimate, band.lower, band.upper)
            )
            labels = {name: setting[name] for name in self.grid.shown}
            values = {"estimate": estimate, "se": band.se, "lower": lower, "upper": upper}
            parts.append(self._frame(labels, values | self._error_scales()))
        return pd.concat(parts, ignore_index=True)

    def _by_time(self, by_outcome: list[str]) -> Array:
        return np.tile(by_outcome, (len(self.times), 1))

    def _error_scales(self, of_ratios: str | None = None) -> dict[str, Array]:
        """Under a link, a column that names the scale of each standard error."""
        families = self.catalog.description.families
        names = [of_ratios if of_ratios and family.ratio else family.link for family in families]
        return {} if all(family.is_linear for family in families) else {"se_scale": self._by_time(names)}

    def differences(self, reference: Any, pairwise: bool, scale: Scale, table: Any = None) -> pd.DataFrame:
        """Between the levels of the first of ``by``, within each setting of the rest."""
        check_choice("scale", scale, Scale)
        grid, families = self.grid, self.catalog.description.families
        rows, parts, is_ratio = self.rows(table), [], [scale == "link" and bool(each.ratio) for each in families]
        measures = [family.difference if scale == "response" else family.effect for family in families]
        for level, versus in self._pairs(reference, pairwise):
            for position, setting in enumerate(grid.settings):
                if setting[grid.by[0]] == level:
                    band, dof, pvalue = self.trajectory(
                        rows, position, grid.settings.index(setting | {grid.by[0]: versus}), scale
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
                    of_errors = self._error_scales("log") if scale == "link" else {}
                    parts.append(self._frame(labels, values | {"measure": self._by_time(measures)} | of_errors))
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
