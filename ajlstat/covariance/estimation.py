"""Estimating the working covariance, by maximum likelihood on residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.covariance.protocol import Covariance, Visits
from ajlstat.covariance.structures import Independence, Mixed, StructureClass

# No share is under about e⁻⁹ of the last, and the range is at most e¹⁵ typical gaps between visits.
_MAX_LOGIT, _MAX_LOG_RANGE = 9.0, 15.0
# The likelihood is flat in the range where the serial share is near 0, and flat in a share that is near 0. So the
# search starts from the best of several ranges, and with no share under this part of the largest.
_START_LOG_RANGES, _START_SHARE_RATIO = (0.0, 1.5, 3.0, 5.0), 50
# A slight pull to 0 settles the directions that the data leave flat.
_PULL = 1e-3
# The curves hardly depend on the last digits of the covariance, so the search is coarse.
_FIRST_STEP, _LAST_STEP, _MAX_EVALUATIONS = 0.7, 0.5, 300
_DEVIANCE_TOLERANCE, _DEVIANCE_TOLERANCE_A_CELL = 0.1, 2e-6


class _Coordinates:
    """A structure's parameters without bounds: logits of its shares against the last, then the log of its range."""

    def __init__(self, structure: type[Mixed], visits: Visits) -> None:
        self.structure, self.parts = structure, structure.parts(visits)
        self.n_logits = sum(self.parts) - 1
        gaps = visits.gaps[visits.gaps > 0]
        self.typical_gap = float(np.median(gaps)) if len(gaps) else 1.0

    def covariance(self, point: Array) -> Mixed:
        logits = np.clip(point[: self.n_logits], -_MAX_LOGIT, _MAX_LOGIT)
        shares = np.zeros(3)
        shares[list(self.parts)] = np.exp(np.append(logits, 0.0))
        subject, serial, noise = (shares / shares.sum()).tolist()
        span = 1.0
        if self.parts.serial:
            span = self.typical_gap * float(np.exp(np.clip(point[-1], -_MAX_LOGIT, _MAX_LOG_RANGE)))
        return self.structure(subject=subject, serial=serial, noise=noise, range=span)

    def point(self, covariance: Mixed, share_ratio: float = np.inf) -> Array:
        """Where a covariance lies, once no share is under the largest over ``share_ratio``."""
        shares = np.array([covariance.subject, covariance.serial, covariance.noise])[list(self.parts)]
        logs = np.log(np.maximum(shares, shares.max() / share_ratio))
        logits = logs[:-1] - logs[-1]
        return np.append(logits, np.log(covariance.range / self.typical_gap)) if self.parts.serial else logits

    def starts(self) -> list[Array]:
        equal_shares = np.zeros(self.n_logits)
        if not self.parts.serial:
            return [equal_shares]
        return [np.append(equal_shares, log_range) for log_range in _START_LOG_RANGES]


class _Deviance:
    """−2 log-likelihood up to a constant, with the outcomes' covariance profiled out.

    For N complete rows of whitened residuals E it is N log det E'E + K log det V. With missing cells, or few rows,
    the outcomes count as independent.
    """

    def __init__(self, groups: Sequence[tuple[Visits, Array]]) -> None:
        self.groups = []
        for visits, residuals in groups:
            residuals = np.where(visits.observed[:, None], residuals, 0.0)
            self.groups.append((visits, residuals / np.maximum(np.sqrt((residuals**2).mean(axis=0)), 1e-300)))
        self.n_cells = sum(int(visits.observed.sum()) * residuals.shape[1] for visits, residuals in groups)

    def __call__(self, covariance: Covariance) -> float:
        deviance = 0.0
        for visits, residuals in self.groups:
            whitener, n_rows, n_outcomes = covariance.whitener(visits), visits.observed.sum(), residuals.shape[1]
            whitened = whitener.forward(residuals.copy())
            products = whitened.T @ whitened + 1e-9 * n_rows * np.eye(n_outcomes)
            is_joint = len(self.groups) == 1 and n_rows > 2 * n_outcomes
            spread = np.linalg.slogdet(products)[1] if is_joint else np.log(products.diagonal()).sum()
            deviance += n_rows * spread + n_outcomes * whitener.log_determinant
        return float(deviance)


def estimate_covariance(
    structure: StructureClass, groups: Sequence[tuple[Visits, Array]], previous: Covariance
) -> Covariance:
    """The parameters of a structure that best fit residuals, given for each group of outcomes with its visits.

    ``previous`` is kept unless it is clearly beaten, so that an alternation with the mean can settle.
    """
    from scipy.optimize import minimize

    if not issubclass(structure, Mixed):
        return Independence()
    coordinates, deviance = _Coordinates(structure, groups[0][0]), _Deviance(groups)

    def objective(point: Array) -> float:
        return deviance(coordinates.covariance(point)) + float(_PULL * point @ point)

    starts, to_beat = coordinates.starts(), np.inf
    if isinstance(previous, structure):
        starts.append(np.round(coordinates.point(previous, _START_SHARE_RATIO), 6))
        to_beat = objective(coordinates.point(previous))
    first = min(starts, key=objective)
    tolerance = _DEVIANCE_TOLERANCE + _DEVIANCE_TOLERANCE_A_CELL * deviance.n_cells
    simplex = first + np.vstack([np.zeros(len(first)), _FIRST_STEP * np.eye(len(first))])
    options: dict[str, Any] = {
        "initial_simplex": simplex,
        "xatol": _LAST_STEP,
        "fatol": tolerance,
        "maxfev": _MAX_EVALUATIONS,
    }
    # Nelder-Mead only compares values, so rounding noise in the data leaves its answer exactly as it is.
    found = minimize(objective, first, method="Nelder-Mead", options=options)
    return coordinates.covariance(found.x) if found.fun < to_beat - tolerance else previous
