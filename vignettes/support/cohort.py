"""From the table of nights to the paper's outcomes and covariates, and its split by subject."""

from __future__ import annotations

import numpy as np
import pandas as pd
from patsy import bs

from .nights import BANDS, COLUMNS

WINDOW = (60, 300)
BASELINE_MINUTES = 30
TEST_SHARE = 0.3
OUTCOMES = list(BANDS)
BASELINE = [band.replace("fpz", "baseline") for band in BANDS]
AGE = [f"age{number}" for number in range(1, 6)]
NOISE = [f"noise{number}" for number in range(1, 41)]
COVARIATES = ["male", *BASELINE, *AGE, *NOISE]


def make_cohort(nights: pd.DataFrame) -> pd.DataFrame:
    """Each person's first night that is complete in `WINDOW`, with the covariates other than noise.

    The subject is ``id`` and the minute is ``t``. A baseline is a mean over the first half hour of the night's rows.
    """
    if lacking := [name for name in COLUMNS if name not in nights]:
        raise ValueError(f"The table of nights lacks the columns {lacking}.")
    if not nights["sex"].isin(["female", "male"]).all():
        raise ValueError("The column 'sex' must hold 'female' or 'male'.")
    keys = ["subject", "night"]
    nights = nights[COLUMNS].dropna().sort_values([*keys, "minute"], ignore_index=True)
    if nights.duplicated([*keys, "minute"]).any():
        raise ValueError("The table of nights has more than one row for some subject, night and minute.")
    start = nights.groupby(keys)["minute"].transform("min")
    early = nights[nights["minute"] < start + BASELINE_MINUTES]
    baseline = early.groupby(keys)[OUTCOMES].mean().set_axis(BASELINE, axis=1)
    # A baseline that reached into the window would hold the outcomes that it is to predict.
    rows = nights[nights["minute"].between(*WINDOW, inclusive="left") & (start + BASELINE_MINUTES <= WINDOW[0])]
    rows = rows[rows.groupby(keys)["minute"].transform("size") == rows["minute"].nunique()]
    if rows.empty:
        raise ValueError(f"No night has a baseline and then every time from minute {WINDOW[0]} to {WINDOW[1]}.")
    rows = rows[rows["night"] == rows.groupby("subject")["night"].transform("min")].join(baseline, on=keys)
    rows["male"] = (rows["sex"] == "male").astype(float)
    rows[AGE] = np.asarray(bs(rows["age"].to_numpy(float), df=len(AGE)))
    return rows.rename(columns={"subject": "id", "minute": "t"}).reset_index(drop=True)


def with_noise(cohort: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Adds standard normal covariates, one draw a subject."""
    subjects = cohort["id"].unique()
    return cohort.join(pd.DataFrame(rng.standard_normal((len(subjects), len(NOISE))), subjects, NOISE), on="id")


def split(cohort: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Training and test subjects, with outcomes and covariates standardised by the training rows alone."""
    subjects = rng.permutation(cohort["id"].unique())
    is_test = cohort["id"].isin(subjects[: round(TEST_SHARE * len(subjects))])
    names = OUTCOMES + COVARIATES
    train = cohort.loc[~is_test, names]
    scaled = cohort[["id", "t"]].join((cohort[names] - train.mean()) / train.std(ddof=0))
    return scaled[~is_test], scaled[is_test]
