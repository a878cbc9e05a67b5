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
    """The rows by period: a scheduled time, or else a stretch of about equally many rows."""

    def __init__(self, sample: Sample) -> None:
        self.sample, study = sample, sample.prepared.study
        self.study, n_times = study, len(study.distinct_times)
        self.is_scheduled = n_times <= _MAX_TIMES and (study.n_subjects == 1 or study.n_rows >= _ROWS_A_TIME * n_times)
        self.period = study.time_index
        if not self.is_scheduled:
            count = _MAX_TIMES if study.n_subjects == 1 else np.clip(study.n_rows // _ROWS_A_BIN, _MIN_BINS, _MAX_BINS)
            edges = np.unique(np.quantile(study.time, np.arange(1, count) / count, method="lower"))
            self.period = np.unique(np.searchsorted(edges, study.time), return_inverse=True)[1]
        self.times = np.bincount(self.period, study.time) / np.bincount(self.period)
        self.times = study.distinct_times if self.is_scheduled else self.times

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.period, values, len(self.times))

    def subjects(self, outcome: int) -> tuple[Array, Array]:
        """Times, and the number of subjects seen at each. Irregular visits are counted in stretches of equal length."""
        study, seen = self.study, self.study.observed[:, outcome]
        times, period = self.times, self.period
        if not self.is_scheduled:
            edges = np.linspace(study.distinct_times[0], study.distinct_times[-1], _MAX_BINS + 1)
            times, period = (edges[1:] + edges[:-1]) / 2, np.searchsorted(edges[1:-1], study.time)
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

    def mean_residuals(self, outcome: int) -> Array:
        """In each period, on the link scale."""
        residuals, weights = (np.nan_to_num(part[:, outcome]) for part in self.sample.linearized())
        totals = self._sums(weights)
        return np.divide(self._sums(weights * residuals), totals, out=np.full(len(totals), np.nan), where=totals > 0)

    def departures(self, label: str, outcome: int) -> Array:
        """Periods × columns: what each period's own regression of the residuals would add to a term's curves.

        It is NaN where the term hardly varies within the period.
        """
        study = self.study
        columns = next(term.columns for term in study.terms if term.label == label)
        residuals, weights = (np.nan_to_num(part[:, outcome]) for part in self.sample.linearized())
        if study.fixed_effects:
            totals = np.maximum(np.bincount(study.subject, weights), 1e-300)
            residuals = residuals - (np.bincount(study.subject, weights * residuals) / totals)[study.subject]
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
