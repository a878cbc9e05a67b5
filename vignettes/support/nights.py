"""The table of nights that the sleep analysis starts from, and a simulated one.

It has a row for each night and time, with ``subject``, ``night``, ``age``, ``sex`` ("female" or "male"), ``minute``
and a log power for each of `BANDS`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.signal import lfilter

# Edges in Hz.
BANDS = {"fpz_delta": (0.5, 4.0), "fpz_theta": (4.0, 8.0), "fpz_alpha": (8.0, 12.0)}
COLUMNS = ["subject", "night", "age", "sex", "minute", *BANDS]


def simulate_nights(n_subjects: int, seed: int) -> pd.DataFrame:
    """Made-up nights, which say nothing about sleep.

    Each band has a fading 90-minute cycle, an effect of age that fades too, and a level for each person.
    """
    rng = np.random.default_rng(seed)
    minute = np.arange(-27.5, 300, 5)
    fading = ((minute > 0) * np.exp(-minute / 240))[:, None]
    cycle = fading * (1 - np.cos(2 * np.pi * minute / 90))[:, None] * [0.6, 0.3, -0.2]
    nights = []
    for subject in range(n_subjects):
        age, sex = rng.integers(25, 96), rng.choice(["female", "male"])
        noise = lfilter([0.25], [1, -0.7], rng.standard_normal(cycle.shape), axis=0)
        powers = cycle - fading * (age - 60) * [0.03, 0.015, 0.0] + rng.normal(0, 0.3, len(BANDS)) + noise
        night = pd.DataFrame(powers, columns=list(BANDS))
        nights.append(night.assign(subject=subject, night=1, age=age, sex=sex, minute=minute))
    return pd.concat(nights, ignore_index=True)[COLUMNS]
