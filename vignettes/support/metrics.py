"""Scores of a fit against a simulated truth: the paper's metrics, and coverage."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from ajlstat.formula.terms import INTERCEPT
from ajlstat.results.results import AJLResults
from ajlstat.simulation.designs import Simulation

N_TEST_SUBJECTS = 1000
ISE_GRID = np.linspace(0, 1, 200)
_KEYS = ["term", "outcome", "time"]


def selection_metrics(selected: Collection[str], study: Simulation) -> dict[str, float]:
    """TP, FP, recall, precision, specificity and F1."""
    true, n_candidates = set(study.true_terms), int(study.data.columns.str.startswith("x").sum())
    hits, false = len(true & set(selected)), len(set(selected) - true)
    return {
        "TP": hits,
        "FP": false,
        "recall": hits / len(true) if true else np.nan,
        "precision": hits / len(selected) if len(selected) else np.nan,
        "specificity": 1 - false / (n_candidates - len(true)) if n_candidates > len(true) else np.nan,
        "F1": 2 * hits / (len(true) + len(selected)) if true else np.nan,
    }


def curve_metrics(estimates: pd.DataFrame, study: Simulation) -> dict[str, float]:
    """Integrated squared errors, from a frame of ``term``, ``outcome``, ``time`` and ``estimate`` on `ISE_GRID`.

    A curve that the frame lacks counts as 0.
    """
    both = study.true_curves(ISE_GRID).merge(estimates[[*_KEYS, "estimate"]], how="left", on=_KEYS)
    errors = (both["estimate"].fillna(0) - both["value"]) ** 2
    is_intercept = both["term"] == INTERCEPT
    return {"ISE_beta": errors[~is_intercept].mean(), "ISE_alpha": errors[is_intercept].mean()}


def paper_metrics(results: AJLResults, study: Simulation) -> dict[str, float]:
    """Prediction error on fresh subjects, curve errors, selection, and the intercept's changepoint count error."""
    test = study.draw(N_TEST_SUBJECTS)
    predicted = results.predict(test, extrapolate=True)
    return {
        "PE": float(((predicted - test[predicted.columns]) ** 2).to_numpy().mean()),
        **curve_metrics(_held_at_ends(results, ISE_GRID, study), study),
        **selection_metrics(results.selected_terms, study),
        "CP_error": changepoint_error(results, study),
    }


def changepoint_error(results: AJLResults, study: Simulation) -> float:
    """By how many the intercept's changepoints are off, on average over the outcomes."""
    breaks = results.changepoints.query("term == @INTERCEPT")["outcome"].value_counts()
    outcomes = results.predict(study.data.head(1), extrapolate=True).columns
    counts = breaks.reindex(outcomes, fill_value=0)
    return float((counts - len(study.true_changepoints[INTERCEPT])).abs().mean())


def _held_at_ends(results: AJLResults, times: np.ndarray, study: Simulation) -> pd.DataFrame:
    band = results.conf_band(times=np.clip(times, study.data["t"].min(), study.data["t"].max()))
    return band.assign(time=np.resize(times, len(band)))


def coverage_metrics(results: AJLResults, study: Simulation) -> dict[str, float]:
    """Coverage over the intercept and the true terms, where a dropped true term or a missed break is a miss.

    Bands are judged at the observed times, thinned to 100 if visits are irregular. Then the times inside a
    break's location interval are left out.
    """
    observed = np.unique(study.data["t"])
    is_irregular = len(observed) > study.data.groupby("id").size().max()
    times = observed[np.unique(np.linspace(0, len(observed) - 1, 100).astype(int))] if is_irregular else observed
    truth = study.true_curves(times)
    truth = truth[truth["term"].isin(list(study.true_changepoints))]
    breaks = results.changepoints.drop_duplicates(["term", "time"])
    if is_irregular:
        for found in breaks.itertuples():
            truth = truth[(truth["term"] != found.term) | ~truth["time"].between(found.lower, found.upper)]

    def covered(simultaneous: bool) -> pd.Series:
        both = truth.merge(results.conf_band(times=times, simultaneous=simultaneous), how="left", on=_KEYS)
        return both["value"].between(both["lower"], both["upper"]).set_axis(pd.MultiIndex.from_frame(both[_KEYS]))

    located, right_count = [], []
    for term, true_times in study.true_changepoints.items():
        of_term = breaks[breaks["term"] == term]
        located += [((of_term["lower"] <= time) & (time <= of_term["upper"])).any() for time in true_times]
        if term != INTERCEPT:
            right_count.append(len(of_term) == len(true_times))
    return {
        "pointwise": float(covered(False).mean()),
        "simultaneous": float(covered(True).groupby(["term", "outcome"]).all().mean()),
        "location": float(np.mean(located)) if located else np.nan,
        "slope_breaks": float(np.mean(right_count)) if right_count else np.nan,
    }
