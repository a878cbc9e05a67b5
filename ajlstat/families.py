"""How each kind of outcome becomes a working outcome.

The default fit sees only those, and fits them by least squares.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study

Loss = Literal["squared", "huber"]
_HUBER_CUTOFF = 1.345  # 95% efficient under normal errors
_NORMAL_MAD = 0.6744897501960817
# Where over half the outcomes are tied, the median residual would shrink to 0 and take the fit with it. So the scale
# is at least this part of the mean absolute residual.
_MIN_SCALE = 0.05
# A residual counts as inside the cutoff by a ramp from 1 to 0, this part of the cutoff to each side of it. A plain
# count would jump with the data, and the iteration could not settle.
_RAMP = 0.1
# A Newton step divides by the share inside. With a share of a half or less it would overshoot without end.
_MIN_SHARE_INSIDE = 0.55


def working_outcomes(loss: Loss, study: Study, fitted: Array, anchor: Array) -> Array:
    """Outcomes whose least-squares fit is one Newton step on the loss from ``fitted``.

    For Huber's loss they are ``fitted + clip(residual, ±cutoff) / (share of residuals inside the cutoff)``, whose
    sandwich is the M-estimator's. The cutoff and that share come from the residuals about ``anchor``.
    """
    if loss == "squared":
        return study.outcomes
    root_weights = np.sqrt(study.weights)[:, None]
    residuals = (study.outcomes - fitted) * root_weights
    sizes = np.abs(study.outcomes - anchor) * root_weights
    scale = np.maximum(np.nanmedian(sizes, axis=0) / _NORMAL_MAD, _MIN_SCALE * np.nanmean(sizes, axis=0))
    cutoff = _HUBER_CUTOFF * np.maximum(scale, 1e-300)
    inside = np.nanmean(np.clip((1 + _RAMP - sizes / cutoff) / (2 * _RAMP), 0, 1), axis=0)
    return fitted + np.clip(residuals, -cutoff, cutoff) / (np.maximum(inside, _MIN_SHARE_INSIDE) * root_weights)
