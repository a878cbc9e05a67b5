"""What the data show by themselves at each time, to be drawn behind the fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Covariance
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk
from ajlstat.design.working import WorkingModel
from ajlstat.results.sample import Sample
from ajlstat.tables.columns import level_key

# Up to so many distinct times are each shown, if they are one series' or have enough rows on average: so many, and
# one for each so many times.
_MAX_TIMES, _ROWS_A_TIME, _TIMES_A_ROW = 400, 3, 40
_ROWS_A_BIN, _MIN_BINS, _MAX_BINS = 60, 6, 25
# An effect is estimated at each time only if that takes at most so many coefficients.
_MAX_COEFFICIENTS = 1500


class Observed:
    """The rows by period: a scheduled time, or else a stretch of about equally many rows.

    Their times may be on another ``clock``, which is NaN for those that are not shown.
    """

    def __init__(self, sample: Sample, covariances: Sequence[Covariance], clock: Array | None = None) -> None:
        self.sample, self.study, self.covariances = sample, sample.prepared.study, covariances
        clock = self.study.time if clock is None else clock
        self.is_shown, shown = ~np.isnan(clock), clock[~np.isnan(clock)]
        self.clock = np.where(self.is_shown, clock, shown[0])
        self.times, self.period = np.unique(self.clock, return_inverse=True)
        is_series = self.study.n_subjects == 1
        is_shared = len(shown) / len(self.times) >= max(_ROWS_A_TIME, len(self.times) / _TIMES_A_ROW)
        self.is_scheduled = len(self.times) <= _MAX_TIMES and (is_series or is_shared)
        if not self.is_scheduled:
            count = _MAX_TIMES if is_series else np.clip(len(shown) // _ROWS_A_BIN, _MIN_BINS, _MAX_BINS)
            edges = np.unique(np.quantile(shown, np.arange(1, count) / count, method="lower"))
            self.period = np.unique(np.searchsorted(edges, self.clock), return_inverse=True)[1]
            self.times = np.bincount(self.period[self.is_shown], shown) / np.bincount(self.period[self.is_shown])

    def on(self, clock: Array) -> Observed:
        return Observed(self.sample, self.covariances, clock)

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.period, values, len(self.times))

    def subjects(self, outcome: int) -> tuple[Array, Array]:
        """Times, and the number of subjects seen at each. Irregular visits are counted in stretches of equal length."""
        study, seen = self.study, self.study.observed[:, outcome] & self.is_shown
        times, period = self.times, self.period
        if not self.is_scheduled:
            edges = np.linspace(self.clock.min(), self.clock.max(), _MAX_BINS + 1)
            times, period = (edges[1:] + edges[:-1]) / 2, np.searchsorted(edges[1:-1], self.clock)
        pairs = np.unique(study.subject[seen] * len(times) + period[seen])
        return times, np.bincount(pairs % len(times), minlength=len(times))

    @property
    def n_seen_at_the_end(self) -> int:
        """The subjects who have a visit in the last tenth of the times."""
        time = self.study.time
        return len(np.unique(self.study.subject[time >= time.max() - np.ptp(time) / 10]))

    def counts(self, outcome: int, rows: Array | bool = True) -> Array:
        """The visits among these rows in each period."""
        return self._sums(self.study.observed[:, outcome] & self.is_shown & rows).astype(int)

    def means(self, outcome: int, rows: Array | bool = True) -> Array:
        """Of these rows in each period, or NaN if it has none. They are net of offsets, as far as a link allows."""
        study, family = self.study, self.study.families[outcome]
        weights, values = study.weights * study.observed[:, outcome] * rows, np.nan_to_num(study.outcomes[:, outcome])
        offsets = 0.0 if study.offsets is None else study.offsets[:, outcome]
        sums = self._sums(weights * (values - offsets * family.is_linear))
        totals = self._sums(weights * (family.mean(np.asarray(offsets)) if family.link == "log" else 1.0))
        return np.divide(sums, totals, out=np.full(len(sums), np.nan), where=totals > 0)

    def _residuals(self, outcome: int) -> tuple[Array, Array]:
        """On the link scale and less any fixed effects, with their weights."""
        study = self.study
        residuals, weights = (np.nan_to_num(part[:, outcome]) for part in self.sample.linearized())
        if study.fixed_effects:
            totals = np.maximum(np.bincount(study.subject, weights), 1e-300)
            residuals = residuals - (np.bincount(study.subject, weights * residuals) / totals)[study.subject]
        return residuals, weights * self.is_shown

    def mean_residuals(self, outcome: int) -> Array:
        """In each period, on the link scale."""
        residuals, weights = self._residuals(outcome)
        totals = self._sums(weights)
        return np.divide(self._sums(weights * residuals), totals, out=np.full(len(totals), np.nan), where=totals > 0)

    @cached_property
    def _working(self) -> tuple[WorkingModel, Array]:
        """The fit's own, with its residuals on the link scale."""
        residuals, weights = self.sample.linearized()
        return WorkingModel.independent(self.study, weights).under(self.covariances), np.nan_to_num(residuals)

    def departures(self, label: str, outcome: int) -> Array:
        """Periods × columns: what a free value in each period would add to a term's curves.

        That is by generalised least squares, as the curves are, and so follows the same comparisons within and between
        subjects. It is NaN where the term hardly varies within the period.
        """
        study, count = self.study, len(self.times)
        term = next(term for term in study.terms if term.label == label)
        if term.start == 0 or (term.event is not None and not term.is_product):
            return self.mean_residuals(outcome)[:, None]
        columns, (working, residuals), width = term.columns, self._working, 1 + len(term.names)
        if count * width > _MAX_COEFFICIENTS:
            return np.full((count, len(columns)), np.nan)
        group = working.groups[working.group_of[outcome]]

        def products(chunk: Chunk) -> tuple[Array, Array]:
            period, is_used = self.period[chunk.rows], (self.is_shown & group.visits.observed)[chunk.rows, None]
            design = np.zeros((len(period), count, width))
            design[np.arange(len(period)), period] = is_used * np.insert(study.values(columns, chunk), 0, 1, axis=1)
            both = np.column_stack([design.reshape(len(period), -1), residuals[chunk.rows, outcome]])
            whitened = group.whitener.forward(both, chunk.rows)
            return whitened.T @ whitened, np.einsum("npa,nb->pab", design, design.sum(axis=1))

        normal, by_period = sum_over_clusters(study, products, width=count * width)
        # Fixed effects leave a baseline term's level open, which a slight ridge holds where it is.
        gram = normal[:-1, :-1] + np.diag(1e-8 * normal.diagonal()[:-1] + 1e-200)
        shifts = np.linalg.solve(gram, normal[:-1, -1]).reshape(count, width)[:, 1:]
        values = np.linalg.eigvalsh(by_period)
        is_determined = (values[:, 0] > 1e-6 * values[:, -1]) & (by_period[:, 0, 0] > width)
        return np.where(is_determined[:, None], shifts, np.nan) / study.covariates.scale[columns]

    def rows_at(self, setting: dict[str, Any], choices: dict[str, list[Any]]) -> Array:
        """The rows at these levels, and nearer to these numbers than to the other ``choices``."""
        rows = np.ones(self.study.n_rows, dtype=bool)
        for name, value in setting.items():
            column = self.sample.prepared.sources.at_rows([name], self.study)[0]
            if isinstance(column, np.ndarray):
                rows &= np.abs(column[:, None] - np.array(choices[name], float)).argmin(axis=1) == choices[name].index(
                    value
                )
            else:
                rows &= np.array([level_key(level) == level_key(value) for level in column.categories])[column.codes]
        return rows
