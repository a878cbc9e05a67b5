"""From the Sleep-EDF cassette recordings to log band powers in 30-second epochs."""

from __future__ import annotations

import datetime
from importlib.resources import files
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from scipy.signal import periodogram

from .nights import BANDS

CHANNEL = "EEG Fpz-Cz"
EPOCH_SECONDS = 30


def band_powers(path: Path, lights_off: datetime.time) -> pd.DataFrame:
    """A row for each whole epoch: ``minute``, from lights-off to its middle, and each band's power as log µV².

    ``lights_off`` is the first such time of day in the recording, and an epoch starts at it. A band holds its lower
    edge and not its upper one. An epoch with a flat signal is NaN.
    """
    raw = mne.io.read_raw_edf(path, include=[CHANNEL], verbose="error")
    if raw.ch_names != [CHANNEL]:
        raise ValueError(f"{path.name} has no channel {CHANNEL!r}. Is it a PSG file?")
    rate, started = raw.info["sfreq"], raw.info["meas_date"]
    wait = (datetime.datetime.combine(started, lights_off, started.tzinfo) - started) % datetime.timedelta(days=1)
    length = round(EPOCH_SECONDS * rate)
    n_before, skipped = divmod(round(wait.total_seconds() * rate), length)
    signal = raw.get_data(units="uV")[0, skipped:]
    epochs = signal[: len(signal) // length * length].reshape(-1, length)
    density = periodogram(epochs, rate)[1]
    density[np.ptp(epochs, axis=1) == 0] = np.nan
    table = {"minute": (np.arange(len(epochs)) - n_before + 0.5) * EPOCH_SECONDS / 60}
    for band, edges in BANDS.items():
        # Frequencies are 1 / EPOCH_SECONDS apart. Counting them keeps rounding from moving one across an edge.
        low, high = (round(edge * EPOCH_SECONDS) for edge in edges)
        table[band] = np.log(density[:, low:high].sum(axis=1) / EPOCH_SECONDS)
    return pd.DataFrame(table)


def read_nights(folder: Path) -> pd.DataFrame:
    """The table of nights for every cassette recording (``SC4*-PSG.edf``) under ``folder``.

    Age, sex and lights-off come from the table of the study's recordings that MNE-Python ships.
    """
    records = pd.read_csv(files("mne.datasets.sleep_physionet") / "age_records.csv", index_col="fname")
    paths = sorted(folder.rglob("SC4*-PSG.edf"))
    if not paths:
        raise FileNotFoundError(f"There is no SC4*-PSG.edf file under {folder}.")
    if unknown := [path.name for path in paths if path.name not in records.index]:
        raise ValueError(f"Not recordings of the Sleep-EDF cassette study: {', '.join(unknown)}.")
    nights = []
    for path in paths:
        record = records.loc[path.name]
        powers = band_powers(path, datetime.time.fromisoformat(record["lights off"]))
        nights.append(powers.assign(**record[["subject", "night", "age", "sex"]]))
    return pd.concat(nights, ignore_index=True)
