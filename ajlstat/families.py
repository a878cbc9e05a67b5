"""The loss. The rest of the default fit sees only working outcomes, and fits them by least squares."""

from __future__ import annotations

from typing import Literal

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study

Loss = Literal["squared", "huber"]
_HUBER_CUTOFF = 1.345  # 95% efficient under normal errors
_NORMAL_MAD = 0.6744897501960817


def working_outcomes(loss: Loss, study: Study, fitted: Array, anchor: Array) -> Array:
    """Outcomes whose least-squares fit is one Newton step on the loss from ``fitted``.

    For Huber, residuals are winsorised and divided by the share that is not. Their sandwich is then the
    M-estimator's. The scale and that share are those of the residuals from ``anchor``.
    """
    if loss == "squared":
        return study.outcomes
    root_weights = np.sqrt(study.weights)[:, None]
    residuals = (study.outcomes - fitted) * root_weights
    sizes = np.abs(study.outcomes - anchor) * root_weights
    # Where over half the outcomes are tied, the median would shrink to 0 and take the fit with it.
    scale = np.maximum(np.nanmedian(sizes, axis=0) / _NORMAL_MAD, 0.05 * np.nanmean(sizes, axis=0))
    cutoff = _HUBER_CUTOFF * np.maximum(scale, 1e-300)
    # A ramp in place of a count keeps the share continuous in the data, so that the iteration can settle.
    inside = np.nanmean(np.clip(5.5 - 5 * sizes / cutoff, 0, 1), axis=0)
    return fitted + np.clip(residuals, -cutoff, cutoff) / (np.maximum(inside, 0.55) * root_weights)
