"""Refitting everything, selection included, on resampled subjects."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.basis.breaks import KINDS
from ajlstat.basis.splines import Splines
from ajlstat.design.curves import Curves
from ajlstat.design.study import Study
from ajlstat.errors import check_alpha, check_integer
from ajlstat.estimators.fit import Change, Estimator
from ajlstat.inference.resampling import on_resamples
from ajlstat.parallel import Progress, progress_bar
from ajlstat.results.bands import Band, band_frame
from ajlstat.results.catalog import Catalog
from ajlstat.results.sample import Sample

Replicate = tuple[Curves, list[Change]]


def _refit(estimator: Estimator, splines: Splines, study: Study) -> Replicate:
    with progress_bar(False, "") as bar:
        fit = estimator.refit(study, splines, bar)
    return fit.regression.curves, fit.changes


def bootstrap(
    sample: Sample, catalog: Catalog, *, n_boot: int, seed: int, n_jobs: int | None, progress: Progress
) -> Bootstrap:
    refit = partial(_refit, sample.estimator, sample.splines)
    replicates = on_resamples(refit, sample.prepared.study, n_boot=n_boot, seed=seed, n_jobs=n_jobs, progress=progress)
    return Bootstrap(catalog, replicates)


class Bootstrap:
    """What `AJLResults.bootstrap` returns.

    Attributes
    ----------
    n_boot : int
        The resamples that were fitted.
    selection_frequency : pandas.Series
        The share of them that kept each term. A resample holds less information than the study, so a weak
        effect is kept less often: compare terms with each other, and do not read this as a probability.
    changepoints : pandas.DataFrame
        ``replicate``, ``term``, ``column``, ``outcome``, ``time``, ``jump`` and ``kind``.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
    >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
    >>> results.bootstrap(5).n_boot
    5
    """

    def __init__(self, catalog: Catalog, replicates: dict[int, Replicate]) -> None:
        self._catalog, self._curves = catalog, [curves for curves, _ in replicates.values()]
        self.n_boot = len(replicates)
        kept = Counter(label for curves in self._curves for label in curves.by_label)
        labels = pd.Index(catalog.description.labels[1:], name="term")
        self.selection_frequency = pd.Series(
            [kept[label] / self.n_boot for label in labels], labels, float, "frequency"
        )
        rows = [
            (
                number,
                found.label,
                catalog.names(found.label)[found.column],
                catalog.description.outcomes[found.outcome],
                found.at.time,
                float(np.dot(found.weights, curves.coefficients[list(found.rows), found.outcome])),
                KINDS[found.at.order],
            )
            for number, (curves, changes) in replicates.items()
            for found in changes
        ]
        frame = pd.DataFrame(rows, columns=["replicate", "term", "column", "outcome", "time", "jump", "kind"])
        frame = frame.astype({"replicate": int, "term": str, "column": str, "outcome": str, "jump": float, "kind": str})
        self.changepoints = frame.assign(time=catalog.time.from_axis(frame["time"].to_numpy(dtype=float)))

    def conf_band(
        self,
        term: Any = None,
        times: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        derivative: int = 0,
    ) -> pd.DataFrame:
        """Percentile bands, laid out as `AJLResults.conf_band`. A resample that drops a term counts as 0.

        ``center`` and ``se`` are the resamples' mean and standard deviation. A simultaneous band is widened
        until it holds 1 − alpha of the resampled curves whole.

        Parameters
        ----------
        term, times, alpha, simultaneous, derivative
            As in `AJLResults.conf_band`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import ajlstat
        >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
        >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
        >>> results.bootstrap(5).conf_band("x1", times=[0.25])["outcome"].tolist()
        ['y1', 'y2']
        """
        check_alpha(alpha)
        check_integer("derivative", derivative, 0, 1)

        def band(label: str, column: int, axis: Array) -> Band:
            estimate = self._catalog.curves.values(label, column, axis, derivative)
            draws = np.array([curves.values(label, column, axis, derivative) for curves in self._curves])
            center, se = draws.mean(axis=0), draws.std(axis=0, ddof=1)
            lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
            if simultaneous:
                largest = (np.abs(draws - center) / np.where(se > 0, se, 1.0)).max(axis=1, initial=0.0)
                margin = np.quantile(largest, 1 - alpha, axis=0) * se
                lower, upper = np.minimum(lower, center - margin), np.maximum(upper, center + margin)
            return Band(estimate, center, se, np.minimum(lower, estimate), np.maximum(upper, estimate))

        return band_frame(self._catalog, term, times, band)
