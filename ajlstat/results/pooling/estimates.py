"""Which estimates mean the same in each of several fits, and their pooled values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.design.curves import TermCurves
from ajlstat.encoding.recipe import NewData
from ajlstat.errors import DataError, listing
from ajlstat.inference.estimates import Combination
from ajlstat.inference.rubin import rubins_rules
from ajlstat.results.catalog import Catalog
from ajlstat.results.fitted import Fitted
from ajlstat.results.prediction.bands import Band, Contrast, Part, warn_of_dropped
from ajlstat.results.prediction.means import Means, Scale, Trajectory, warn_of_idle


@dataclass(frozen=True)
class Imputations:
    """The ``fits``, all of one formula. The first one's ``catalog`` labels what is pooled."""

    fits: tuple[Fitted, ...]

    @property
    def catalog(self) -> Catalog:
        return self.fits[0].catalog

    @cached_property
    def kept(self) -> list[str]:
        """The terms that any fit kept."""
        return [label for label in self.catalog.description.labels if self._curves(label)]

    def _curves(self, label: str) -> list[TermCurves]:
        return [fit.catalog.curves.by_label[label] for fit in self.fits if label in fit.report.terms]

    def names(self, label: str) -> tuple[str, ...]:
        found = {term.names for term in self._curves(label)} or {self.catalog.names(label)}
        if len(found) > 1:
            raise DataError(
                f"The fits code {label!r} by different columns, as {listing(sorted(set().union(*found)))}, so these "
                "cannot be pooled. Give its factors the same levels in each, and force in their main effects."
            )
        return found.pop()

    def _shared_functions(self, label: str) -> list[int]:
        """A searched curve's mean, or those of its coefficients that every fit has, apart from a spline's."""
        first, *others = bases = [term.basis for term in self._curves(label)]
        if all(basis.means for basis in bases):
            return [0]
        if any(basis != first for basis in others):
            return []
        rows = np.arange(first.size)
        return [*rows[first.smooth_size * (first.kind == "smooth") : first.first_profile], *rows[first.of_leads]]

    @cached_property
    def coefficients(self) -> tuple[list[str], Combination]:
        """The rows of ``params`` that can be pooled."""
        size, fit_names = len(self.catalog.description.outcomes), [fit.catalog.coefficient_names() for fit in self.fits]
        names, parts = [], [np.empty((3, 0, size))]
        for label in self.kept:
            functions, columns, found = self._shared_functions(label), range(len(self.names(label))), []
            for fit, every_name in zip(self.fits, fit_names, strict=True):
                if term := fit.catalog.curves.by_label.get(label):
                    rows = np.concatenate([term.column_rows(column)[functions] for column in columns])
                    term_names = [every_name[row] for row in rows]
                found.append(Combination(*(part[rows] for part in fit.coefficients.each)) if term else None)
            names += term_names
            parts.append(np.array(rubins_rules(found, (len(term_names), size))))
        return names, Combination(*np.concatenate(parts, axis=1))

    def curve(
        self, label: str, column: int, times: Array, derivative: int = 0, part: Part | None = None
    ) -> Combination:
        self.names(label)
        found = [
            fit.report.for_bands([label]).curve(
                label, column, self._on_axis_of(fit, label, times, part), derivative, part
            )
            if label in fit.report.terms
            else None
            for fit in self.fits
        ]
        return rubins_rules(found, (len(times), len(self.catalog.description.outcomes)))

    def _on_axis_of(self, fit: Fitted, label: str, times: Array, part: Part | None) -> Array:
        first, axis, basis = (
            self.catalog.axis_of(label),
            fit.catalog.axis_of(label),
            fit.catalog.curves.by_label[label].basis,
        )
        times = times if axis.scale == first.scale else axis.scale.to_axis(first.scale.from_axis(times), "times")
        if part != "cycle" and not (basis.cycles and basis.is_periodic):
            axis.check_range(times, "times", "Ask for times that every fit has.")
        return axis.at_breaks(times)

    def contrast(self, columns: Any, at: Any, minus: Any) -> Combination:
        contrasts = [Contrast(fit.report, fit.catalog, columns, at, minus) for fit in self.fits]
        for label in {label for each in contrasts for label, _, _ in each.parts}:
            self.names(label)
        warn_of_dropped([label for label in contrasts[0].dropped if label not in self.kept])
        found = [each.for_bands() if each.parts else None for each in contrasts]
        return rubins_rules(found, (1, len(self.catalog.description.outcomes)))

    def terms(self) -> pd.DataFrame:
        labels = self.catalog.description.labels
        probabilities = [[fit.report.probabilities.get(label, np.nan) for label in labels] for fit in self.fits]
        kept = [[label in fit.report.terms for label in labels] for fit in self.fits]
        columns = {"probability": pd.DataFrame(probabilities).mean().to_numpy(), "kept": np.mean(kept, axis=0)}
        return pd.DataFrame(columns, pd.Index(labels, name="term"))


class PooledMeans(Means):
    """Each fit averages over its own table. All take the groups and the times of the first."""

    def __init__(self, imputations: Imputations, by: Any, times: Any, at: Any, alpha: float) -> None:
        first, *others = imputations.fits
        super().__init__(first, by, times, at, alpha, simultaneous=False, is_quiet=True)
        fixed = {name: list(dict.fromkeys(each[name] for each in self.grid.settings)) for name in self.grid.settings[0]}
        times = self.catalog.time.from_axis(self.times)
        self.each = [Means(fit, by, times, fixed, alpha, False, is_quiet=True) for fit in (first, *others)]
        warn_of_idle([name for name in self.grid.idle if all(name in means.grid.idle for means in self.each)])

    def rows(self, table: Sequence[pd.DataFrame | None] | None) -> list[NewData]:
        """From a table for each fit."""
        return [means.rows(each) for means, each in zip(self.each, table or [None] * len(self.each), strict=True)]

    def trajectory(
        self, rows: list[NewData], setting: int, minus: int | None = None, scale: Scale = "link"
    ) -> Trajectory:
        found = [means.trajectory(each, setting, minus, scale) for means, each in zip(self.each, rows, strict=True)]
        parts = [None if np.isnan(dof).all() else Combination(band.estimate, band.se, dof) for band, dof, _ in found]
        pooled = rubins_rules(parts, found[0].dof.shape)
        return Trajectory(Band.around(pooled.value, pooled, self.alpha), pooled.dof, pooled.pvalue)
