"""What the default fit is meant to reach on each design."""

from __future__ import annotations

from math import inf

import pandas as pd

from benchmarks.tables import marked, with_error

_COVERAGE = {"pointwise": (0.93, 0.97), "simultaneous": (0.92, 1), "location": (0.92, 1)}
_PAPER = {"PE": (0, 1.12), "F1": (0.99, 1), "CP_error": (0, 0.1)}
_HARDER = {"TP": (9.8, inf), "FP": (0, 0.2), "CP_error": (0, 0.2), **_COVERAGE}
_LEVEL = {"rejects": (0, 0.06)}
TARGETS = {
    **{f"S{number}": _PAPER | _COVERAGE for number in range(2, 8)},
    "S1": _PAPER | _COVERAGE | {"PE": (0, 1.06), "slope_breaks": (0.95, 1)},
    "S8": _PAPER,
    "H1": _HARDER | _LEVEL,
    "H2": _HARDER,
    "H3": {"any_changepoint": (0, 0.05), **_COVERAGE},
    "H4": {"TP": (9.7, inf), "FP": (0, 0.3), **_COVERAGE, **_LEVEL},
    "H5": {"TP": (9.7, inf), "pointwise": (0.93, 1)},
    "H6": {"any_term": (0, 0.07)},
    "H7": _HARDER,
    "H8": _HARDER,
}


def _meets(design: str, metric: str, values: pd.Series) -> bool:
    low, high = TARGETS[design][metric]
    return bool(low <= values.mean() <= high)


def misses(design: str, runs: pd.DataFrame) -> list[str]:
    """The metrics that are outside their targets."""
    return [metric for metric in TARGETS[design] if not _meets(design, metric, runs[metric])]


def cell(design: str, metric: str, values: pd.Series) -> str:
    """The mean and its Monte Carlo error, in bold if it misses a target."""
    if values.isna().all():
        return ""
    text = with_error(values, 2 if metric in ("TP", "FP", "CP_error") else 3)
    return marked(text, metric not in TARGETS[design] or _meets(design, metric, values))
