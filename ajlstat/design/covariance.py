"""The working correlation within a subject: whitening by it, and estimating it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance import kalman
from ajlstat.design.study import Study

CovStruct = Literal["auto", "independence", "exchangeable", "ar1", "mixed"]
_MAX_LOGIT = 9.0


@dataclass(frozen=True)
class Correlation:
    """Two visits d apart correlate by ``subject + serial * exp(-d / reach)``; ``noise`` makes it up to 1."""

    structure: str = "independence"
    subject: float = 0.0
    serial: float = 0.0
    noise: float = 1.0
    reach: float = 1.0

    @property
    def n_parameters(self) -> int:
        return (self.subject > 0) + 2 * (self.serial > 0) + (self.noise > 0) - 1


class Whitener:
    """Applies W, where W'W is the inverse working covariance, over each pattern's observed rows.

    Rows where the pattern is missing come out as 0, so all patterns share one layout.
    """

    def __init__(self, study: Study, correlation: Correlation) -> None:
        self.study = study
        self.gaps = np.diff(study.time, prepend=study.time[0])
        self.gaps[study.starts[:-1]] = -1.0
        self.gains = np.empty((len(study.pattern_rows), study.n_rows, 6))
        self.gains[:, :, kalman.WEIGHT] = np.sqrt(study.weights)
        self.log_weights = study.pattern_rows @ np.log(study.weights)
        self.use(correlation)

    def use(self, correlation: Correlation) -> None:
        self.correlation = correlation
        shares = (correlation.subject, correlation.serial, correlation.noise, correlation.reach)
        pairs = zip(self.study.pattern_rows, self.gains, strict=True)
        by_pattern = [kalman.fill_gains(self.gaps, observed, *map(float, shares), gains) for observed, gains in pairs]
        self.log_determinant = float((np.array(by_pattern) - self.log_weights)[self.study.pattern].sum())

    def forward(self, values: Array, pattern: int, rows: slice = slice(None)) -> Array:
        """W @ values. May overwrite ``values``."""
        values = np.require(values, float, ["C", "W"])
        kalman.forward(self.gains[pattern, rows], values, np.zeros((2, values.shape[1])))
        return values

    def backward(self, values: Array, pattern: int, rows: slice = slice(None)) -> Array:
        """W' @ values. May overwrite ``values``."""
        values = np.require(values, float, ["C", "W"])
        kalman.backward(self.gains[pattern, rows], values, np.zeros((2, values.shape[1])))
        return values

    def precision_parts(self, values: Array, pattern: int, rows: slice = slice(None)) -> tuple[Array, Array]:
        """The diagonal of W'W, and the part of W'W above it times ``values``."""
        later, diagonal = np.array(values, order="C"), np.empty(len(values))
        kalman.precision_parts(self.gains[pattern, rows], later, diagonal, np.zeros((2, later.shape[1])))
        return diagonal, later

    def whiten(self, outcomes: Array) -> Array:
        """Whiten each column of an N × K matrix over its own outcome's rows."""
        return self._by_pattern(np.where(self.study.observed, outcomes, 0.0), self.forward)

    def precision(self, outcomes: Array) -> Array:
        """Each column of an N × K matrix times its own outcome's inverse covariance."""
        return self._by_pattern(self.whiten(outcomes), self.backward)

    def _by_pattern(self, values: Array, apply: Callable[[Array, int], Array]) -> Array:
        if len(self.gains) == 1:
            return apply(values, 0)
        for pattern, outcomes in enumerate(self.study.pattern_outcomes):
            values[:, outcomes] = apply(values[:, outcomes], pattern)
        return values


def identified_structure(study: Study, asked: str) -> str:
    """The structure asked for, or the richest one below it that the visits can identify."""
    if asked == "independence" or study.visits.max() == 1:
        return "independence"
    if len(study.distinct_times) == 1 or (asked == "auto" and study.visits.max() == 2):
        asked = "exchangeable"
    if study.n_subjects == 1 and (asked == "exchangeable" or study.n_rows < 10):
        return "independence"
    return "mixed" if asked == "auto" else asked


def estimate_correlation(study: Study, residuals: Array, structure: str, start: Correlation) -> Correlation:
    """Maximum likelihood on the residuals, with the outcomes' covariance profiled out."""
    from scipy.optimize import minimize

    if structure == "independence":
        return Correlation()
    whitener = Whitener(study, start)
    gaps = whitener.gaps[whitener.gaps > 0]
    unit = float(np.median(gaps)) if len(gaps) else 1.0
    has_subject = structure != "ar1" and study.n_subjects > 1
    has_serial = structure != "exchangeable"
    # Visits at one time would be perfectly correlated without noise.
    has_noise = structure != "ar1" or bool((whitener.gaps == 0).any())
    present = np.array([has_subject, has_serial, has_noise])
    n_logits = int(present.sum()) - 1

    def correlation(point: Array) -> Correlation:
        point = np.clip(point, -_MAX_LOGIT, _MAX_LOGIT + 6 * (np.arange(len(point)) == n_logits))
        shares = np.zeros(3)
        shares[present] = np.exp(np.append(point[:n_logits], 0.0))
        subject, serial, noise = (shares / shares.sum()).tolist()
        return Correlation(structure, subject, serial, noise, unit * float(np.exp(point[-1])) if has_serial else 1.0)

    residuals = np.where(study.observed, residuals, 0.0)
    residuals /= np.maximum(np.sqrt((residuals**2).mean(axis=0)), 1e-300)
    counts = study.observed.sum(axis=0)
    ridge = 1e-9 * np.diag(counts)
    jointly = len(study.pattern_rows) == 1 and counts[0] > 2 * study.n_outcomes

    def deviance(point: Array) -> float:
        whitener.use(correlation(point))
        whitened = whitener.whiten(residuals)
        products = whitened.T @ whitened + ridge
        spread = counts[0] * np.linalg.slogdet(products)[1] if jointly else counts @ np.log(products.diagonal())
        # The slight pull to 0 settles directions that the data leave flat.
        return float(spread + whitener.log_determinant + 1e-3 * point @ point)

    # The likelihood is flat in the reach where the serial share is near 0, and in a share that is near 0.
    # So the search starts from the best of several reaches, and back from any such share.
    points = [np.append(np.zeros(n_logits), reach) for reach in ([[0.0], [1.5], [3.0], [5.0]] if has_serial else [[]])]
    if start.structure == structure:
        shares = np.array([start.subject, start.serial, start.noise])[present]
        reach = [np.log(start.reach / unit)] * has_serial
        logits = np.log(np.maximum(shares, shares.max() / 50))
        points.append(np.round(np.append(logits[:-1] - logits[-1], reach), 6))
        to_beat = deviance(np.append(np.log(shares[:-1] / shares[-1]), reach))
    else:
        to_beat = np.inf
    first = min(points, key=deviance)
    # Nelder-Mead only compares values, so rounding noise in the data leaves its answer exactly as it is.
    simplex = first + np.vstack([np.zeros(len(first)), 0.7 * np.eye(len(first))])
    options: dict[str, Any] = {
        "initial_simplex": simplex,
        "xatol": 0.5,
        "fatol": 0.1 + 2e-6 * counts.sum(),
        "maxfev": 300,
    }
    found = minimize(deviance, first, method="Nelder-Mead", options=options)
    return correlation(found.x) if found.fun < to_beat - options["fatol"] else start
