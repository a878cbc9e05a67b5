"""What the data show by themselves at each time, to be drawn behind the fit."""

from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.results.sample import Sample
from ajlstat.tables.columns import level_key

# Up to so many distinct times are each shown, if they have this many rows on average or are one series'.
_MAX_TIMES, _ROWS_A_TIME = 400, 3
_ROWS_A_BIN, _MIN_BINS, _MAX_BINS = 60, 6, 25


class Observed:
    """The rows by period: a scheduled time, or else a stretch of about equally many rows.

    Their times may be on another ``clock``, which is NaN for those that are not shown.
    """

    def __init__(self, sample: Sample, clock: Array | None = None) -> None:
        self.sample, self.study = sample, sample.prepared.study
        clock = self.study.time if clock is None else clock
        self.is_shown, shown = ~np.isnan(clock), clock[~np.isnan(clock)]
        self.clock = np.where(self.is_shown, clock, shown[0])
        self.times, self.period = np.unique(self.clock, return_inverse=True)
        is_series = self.study.n_subjects == 1
        self.is_scheduled = len(self.times) <= _MAX_TIMES and (
            is_series or len(shown) >= _ROWS_A_TIME * len(self.times)
        )
        if not self.is_scheduled:
            count = _MAX_TIMES if is_series else np.clip(len(shown) // _ROWS_A_BIN, _MIN_BINS, _MAX_BINS)
            edges = np.unique(np.quantile(shown, np.arange(1, count) / count, method="lower"))
            self.period = np.unique(np.searchsorted(edges, self.clock), return_inverse=True)[1]
            self.times = np.bincount(self.period[self.is_shown], shown) / np.bincount(self.period[self.is_shown])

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

    def departures(self, label: str, outcome: int) -> Array:
        """Periods × columns: what each period's own regression of the residuals would add to a term's curves.

        It is NaN where the term hardly varies within the period.
        """
        study = self.study
        term = next(term for term in study.terms if term.label == label)
        if term.start == 0 or (term.event is not None and not term.is_product):
            return self.mean_residuals(outcome)[:, None]
        columns, (residuals, weights) = term.columns, self._residuals(outcome)
        design, found = np.column_stack([np.ones(study.n_rows), study.values(columns)]), []
        order = np.argsort(self.period, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.period[order])) + 1):
            root = np.sqrt(weights[rows])
            shift, _, rank, _ = np.linalg.lstsq(design[rows] * root[:, None], residuals[rows] * root, rcond=1e-3)
            is_determined = rank == design.shape[1] and (root > 0).sum() > rank
            found.append(shift[1:] if is_determined else np.full(len(columns), np.nan))
        return np.array(found) / study.covariates.scale[columns]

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
