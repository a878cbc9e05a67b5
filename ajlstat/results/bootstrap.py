"""What `AJLResults.bootstrap` returns."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.basis.breaks import KINDS
from ajlstat.errors import ConvergenceWarning, check_alpha, check_integer, counted, listing, warn
from ajlstat.parallel import Progress
from ajlstat.results.catalog import Catalog
from ajlstat.results.prediction.bands import Band, Part, band_frame
from ajlstat.results.resampling.cluster_bootstrap import Replicate, on_resamples, replicate
from ajlstat.results.sample import Sample

# A column has no band if more than this part of the resamples cannot determine it.
_MAX_UNDETERMINED = 0.05


def bootstrap(
    sample: Sample, catalog: Catalog, *, n_boot: int, seed: int, n_jobs: int | None, progress: Progress
) -> Bootstrap:
    study = sample.prepared.study
    refit = partial(replicate, sample.estimator, sample.splines, set(catalog.curves.by_label))
    replicates = on_resamples(refit, sample.prepared, n_boot=n_boot, seed=seed, n_jobs=n_jobs, progress=progress)
    if unsettled := sum(not each.converged for each in replicates.values()):
        message = (
            f"{counted(unsettled, 'refit')} of {len(replicates)} did not converge. They are counted as they ended."
        )
        warn(message, ConvergenceWarning)
    misses = Counter(column for each in replicates.values() for column in each.undetermined)
    if without_band := sorted(column for column in misses if misses[column] > _MAX_UNDETERMINED * len(replicates)):
        unit = "subjects" if study.n_clusters == study.n_subjects else "clusters"
        warn(
            f"The bootstrap has no band for {listing([catalog.names(label)[j] for label, j in without_band])}: so few "
            f"{unit} determine it, as with a level that one of them holds, that up to {max(misses.values())} of "
            f"{len(replicates)} resamples lack them. Merge rare levels, or use the fit's own conf_band."
        )
    return Bootstrap(catalog, replicates, set(without_band))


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

    def __init__(self, catalog: Catalog, replicates: dict[int, Replicate], without_band: set[tuple[str, int]]) -> None:
        self._catalog, self._replicates, self._without_band = catalog, list(replicates.values()), without_band
        self.n_boot = len(replicates)
        kept = Counter(label for each in self._replicates for label in each.curves.by_label)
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
            for number, (curves, changes, _, undetermined) in replicates.items()
            for found in changes
            if (found.label, found.column) not in undetermined
        ]
        frame = pd.DataFrame(rows, columns=["replicate", "term", "column", "outcome", "time", "jump", "kind"])
        frame = frame.astype({"replicate": int, "term": str, "column": str, "outcome": str, "jump": float, "kind": str})
        self.changepoints = frame.assign(
            time=catalog.time_column(frame["term"].tolist(), frame["time"].to_numpy(dtype=float))
        )

    def conf_band(
        self,
        term: Any = None,
        times: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        derivative: int = 0,
        part: Part | None = None,
    ) -> pd.DataFrame:
        """Percentile bands, laid out as `AJLResults.conf_band`. A resample that drops a term counts as 0.

        ``se`` is the resamples' standard deviation. A simultaneous band is widened until it holds 1 − alpha of the
        resampled curves whole. A column that over 5% of the resamples cannot determine has no band.

        Parameters
        ----------
        term, times, alpha, simultaneous, derivative, part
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
            estimate = self._catalog.curves.values(label, column, axis, derivative, part)
            if (label, column) in self._without_band:
                return Band(estimate, *np.full((3, *estimate.shape), np.nan))
            usable = (each.curves for each in self._replicates if (label, column) not in each.undetermined)
            draws = np.array([curves.values(label, column, axis, derivative, part) for curves in usable])
            center, se = draws.mean(axis=0), draws.std(axis=0, ddof=1)
            lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
            if simultaneous:
                largest = (np.abs(draws - center) / np.where(se > 0, se, 1.0)).max(axis=1, initial=0.0)
                margin = np.quantile(largest, 1 - alpha, axis=0) * se
                lower, upper = np.minimum(lower, center - margin), np.maximum(upper, center + margin)
            return Band(estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate))

        return band_frame(self._catalog, term, times, part, band)
