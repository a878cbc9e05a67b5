"""The working covariances, in the units of the data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ajlstat.covariance.protocol import Covariance
from ajlstat.covariance.subject_lines import line_root
from ajlstat.covariance.unstructured import Unstructured
from ajlstat.inference.report import Report
from ajlstat.linalg import correlations
from ajlstat.results.catalog import Catalog

_FIGURES = ("subject", "serial", "noise", "range", "slope_sd", "slope_correlation", "scale_first", "scale_last")


def by_outcome(report: Report, catalog: Catalog) -> pd.DataFrame:
    rows = [covariance.describe() for covariance in report.covariances]
    frame = pd.DataFrame(rows, catalog.outcome_index, list(_FIGURES)).astype(float)
    for name in ("scale_of", "weights_of"):
        frame[name] = [row.get(name, "") for row in rows]
    frame["slope_sd"] *= report.error_sd
    frame.insert(0, "structure", [covariance.name for covariance in report.covariances])
    frame.insert(1, "sd", report.error_sd)
    return frame


def working_covariance(report: Report, catalog: Catalog) -> dict[str, Any]:
    each, names = by_outcome(report, catalog), catalog.outcome_index
    by_visit = {}
    for name, covariance, variance in zip(names, report.covariances, report.error_sd**2, strict=True):
        if isinstance(covariance, Unstructured):
            times = pd.Index(catalog.time.from_axis(np.array(covariance.times)), name=catalog.time.name)
            by_visit[name] = pd.DataFrame(variance * covariance.matrix, times, times)
    return {
        "outcomes": pd.DataFrame(report.outcome_covariance, names, names, copy=True),
        "by_outcome": each,
        "by_visit": by_visit,
        "between_outcomes": between_outcomes(report, catalog),
    }


def between_outcomes(report: Report, catalog: Catalog) -> pd.DataFrame | None:
    """The correlations of the levels, and of those slopes that are more than a multiple of their level."""
    if (between := report.between_outcomes) is None:
        return None
    root = block_diag(*(line_root(report.covariances[k]) for k in between.outcomes))
    names = catalog.outcome_index[list(between.outcomes)]
    index = pd.MultiIndex.from_product([names, ["level", "slope"]], names=["outcome", "effect"])[root.diagonal() > 0]
    root = root[root.diagonal() > 0]
    return pd.DataFrame(correlations(root @ between.lines @ root.T), index, index)


def structure_label(covariance: Covariance) -> str:
    return f"{covariance.name}, changing scale" if covariance.has_changing_scale else covariance.name
