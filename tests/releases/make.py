"""Writes the kept files of one format version, and what their fits gave before they were saved.

Run ``python tests/releases/make.py FOLDER`` and ``Rscript tests/releases/make.R FOLDER`` with the code of a
release. A released version's files are never written again: they stand for the files that people hold.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ajlstat

START = pd.Timestamp("2021-03-01", tz="Europe/Paris")
CLOCKS = {
    "number": lambda days: np.asarray(days, dtype=float),
    "zoned date": lambda days: START + pd.to_timedelta(days, "D"),
    "date": lambda days: START.tz_localize(None) + pd.to_timedelta(days, "D"),
    "duration": lambda days: pd.to_timedelta(days, "D"),
}
TRANSFORMS = (
    "y + np.log(z) ~ C(site, Sum) + center(age) + standardize(age):flag + poly(age, 2):dose"
    " + cr(dose, df=2, constraints='center') + tv(bs(np.log(dose), df=3)) + tv(flag) + tv(I(dose > dose.mean()))"
)
PLAIN = "y + z ~ site + age + tv(flag) + tv(np.log(dose)) + tv(noise)"
# For each file: its clock, and the fit given a function from a formula to a model.
FITS = {
    "transforms": ("zoned date", lambda model: model(TRANSFORMS).fit()),
    "default": ("number", lambda model: model(PLAIN).fit()),
    "regularized": ("number", lambda model: model(PLAIN, df=6).fit_regularized(lambda_beta=None, cov_type="CR1")),
    "huber": ("duration", lambda model: model(PLAIN, weights="weight").fit(loss="huber", cov_struct="ar1")),
    "visits": ("date", lambda model: model("y ~ tv(1, shape='visits') + tv(flag + site, shape='visits')").fit()),
    "missing_cells": (
        "number",
        lambda model: model(PLAIN, change=with_gaps, missing="drop").fit(cov_struct="exchangeable"),
    ),
    "undetermined": (
        "number",
        lambda model: model("y + z ~ tv(flag, shape='visits', select=False)", change=with_lost_arm).fit(),
    ),
    "one_series": ("date", lambda model: model("y ~ tv(dose)", change=as_one_series, groups=None).fit()),
    "own_function": (
        "number",
        lambda model: model("y ~ capped(dose) + tv(flag, shape='step', breaks=[10, 24]) + tv(age, shape='linear')").fit(
            cov_struct="independence", cov_type="model"
        ),
    ),
}

# What version 1 could not hold. These also answer `later_answers`.
LATER_FITS = {
    "families": (
        "number",
        lambda model: model(
            "event + count ~ site + tv(flag, select=False) + offset(np.log(dose))",
            change=with_events,
            family={"event": "binomial", "count": "poisson"},
        ).fit(),
    ),
    "clusters": (
        "date",
        lambda model: model(PLAIN, change=with_clinics, clusters="clinic").fit(cov_struct={"y": "slopes"}, fdr=0.1),
    ),
    "fixed_effects": (
        "number",
        lambda model: model("y ~ tv(flag, select=False) + tv(dose, shape='segmented')", fixed_effects=True).fit(),
    ),
    "unstructured": (
        "duration",
        lambda model: model("y ~ age + tv(1, shape='visits') + tv(flag, shape='visits', select=False)").fit(
            cov_struct="unstructured", cov_type="model"
        ),
    ),
    # Format 2 wrote each subject's age into this file.
    "threshold": ("number", lambda model: model("y ~ C(age > 50) * flag + tv(dose)", change=with_whole_ages).fit()),
}
# What version 2 could not hold.
LATER_FITS |= {
    "cycles": ("date", lambda model: model("y ~ flag + tv(1, period=45) + tv(np.log(dose), period=45)").fit()),
    "events": (
        "number",
        lambda model: model("y ~ tv(flag, select=False) + since(start, leads=2)", change=with_starts).fit(),
    ),
    "dropout": ("number", lambda model: model(PLAIN, change=with_dropout).fit()),
    "probability_weights": (
        "number",
        lambda model: model("y ~ flag * t + tv(dose)", probability_weights="weight").fit(),
    ),
    "shocks": ("number", lambda model: model("y ~ flag + post", change=with_shocks).fit()),
}
FITS |= LATER_FITS


def capped(x):
    return np.minimum(x, 30.0)


def study():
    rng = np.random.default_rng(0)
    subject, day = np.repeat(np.arange(60), 8), np.tile(7 * np.arange(8), 60)
    age, dose, flag = rng.uniform(30, 80, 60)[subject], rng.uniform(1, 50, len(day)), subject % 2 == 0
    mean = age / 5 + subject % 3 + 8 * flag * (day > 20) + 4 * np.log(dose) * np.sin(day / 8)
    y, z = mean + rng.normal(size=(2, len(day)))
    columns = {"id": subject, "t": day, "y": y, "z": np.exp(z / 10), "age": age, "dose": dose, "flag": flag}
    others = {"noise": rng.normal(size=len(day)), "weight": rng.uniform(0.5, 2, len(day))}
    return pd.DataFrame(columns | {"site": np.array(["a", "b", "c"])[subject % 3]} | others)


def with_gaps(table):
    return table.assign(z=table["z"].mask(table.index % 7 == 0), dose=table["dose"].mask(table.index % 50 == 3))


def with_lost_arm(table):
    return table.assign(z=table["z"].mask(table["flag"] & (table["t"] > 45)))


def with_events(table):
    rng = np.random.default_rng(1)
    rate = table["dose"] / 40 * (1 + 2 * table["flag"] * (table["t"] > 20))
    return table.assign(event=1.0 * (rng.poisson(rate) > 0), count=rng.poisson(3 * rate))


def with_whole_ages(table):
    return table.assign(age=table["age"].round())


def with_clinics(table):
    return table.assign(clinic=table["id"] // 3)


def with_starts(table):
    start = (7.0 * (3 + table["id"] % 4)).mask(table["id"] % 4 == 3)
    return table.assign(start=start, y=table["y"] + (table["t"] - start).clip(lower=0).fillna(0))


def with_dropout(table):
    level = 4 * np.sin(table["id"])
    table = with_gaps(table.assign(y=table["y"] + level, z=table["z"] * np.exp(level / 10)))
    return table[(level < 1) | (table["t"] < 30)]


def with_shocks(table):
    shock = np.array([0, 9, -6, 7, -8, 2, 10, -5])[table["t"] // 7]
    return table.assign(y=table["noise"] + shock, post=1.0 * (table["t"] > 7 * (2 + table["id"] % 7)))


def as_one_series(table):
    days = np.linspace(0, 49, 120)
    return table[:120].assign(t=days, y=table["noise"][:120] + 5 * (days > 20) + 0.1 * table["dose"][:120])


def fitted(name):
    clock, fit = FITS[name]

    def model(formula, change=lambda table: table, groups="id", **options):
        table = change(study())
        return ajlstat.ajl(formula, table.assign(t=CLOCKS[clock](table["t"])), time="t", groups=groups, **options)

    return fit(model)


def as_columns(table):
    """A frame or series as lists by column, its index among them. Times are text."""
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    columns = {"index": [str(label) for label in frame.index]}
    for name, column in frame.items():
        columns[str(name)] = column.tolist() if column.dtype.kind in "fiub" else [str(value) for value in column]
    return columns


def answers(results, name):
    """Numbers and labels that stand on every part of a file, as tables of columns."""
    times = CLOCKS[FITS[name][0]]([1.0, 24.5, 28.0] if name == "events" else [1.0, 31.5, 49.0])
    new = {"t": times, "site": ["c", "a", "b"], "age": [45.0, 66.5, 50.0], "dose": [5.0, 41.0, 20.0]}
    new |= {"flag": [True, False, True], "noise": [0.5, -1.0, 0.0]}
    new |= {"start": [21.0, 28.0, np.nan], "post": [0.0, 1.0, 1.0]}
    working, tuning = dict(results.working_covariance), dict(results.tuning)
    strongest = results.conf_band(results.selected_terms[-1])["column"].iloc[0]
    tables = {
        **{part: getattr(results, part) for part in ("terms", "changepoints", "params", "bse", "dof", "pvalues")},
        "rsquared": results.rsquared,
        "conf_int": results.conf_int(0.1),
        "cov_params": results.cov_params().iloc[:, [0, -1]],
        "band": results.conf_band(times=times),
        "contrast": results.contrast(strongest, at=(times[1], times[2]), minus=times[0]),
        "prediction": results.get_prediction(new).summary_frame(),
        "outcome_covariance": working["outcomes"],
        "tuning_weights": tuning.pop("weights"),
        "tuning_grid": tuning.pop("grid"),
    }
    if name in LATER_FITS:
        tables |= later_answers(results, name, times, new)
    scalars = ("nobs", "n_groups", "llf", "aic", "bic", "hbic", "df_model", "converged", "cov_type")
    return {part: as_columns(table) for part, table in tables.items()} | {
        "scalars": {part: [getattr(results, part)] for part in scalars},
        "working_covariance": {
            part: [working["by_outcome"][part].iloc[0]] for part in ("structure", "subject", "serial", "noise", "range")
        },
        "tuning": {part: [value] for part, value in tuning.items()},
    }


def later_answers(results, name, times, new):
    tables = {
        "covariances": results.working_covariance["by_outcome"],
        "link": results.predict(new, which="linear"),
        "qic": pd.Series([results.qic]),
        "differences": results.mean_differences("flag", times),
    }
    if name == "dropout":
        tables["between_outcomes"] = results.working_covariance["between_outcomes"]
        tables["by_outcome"] = results.terms_by_outcome
    if name in ("clusters", "unstructured", "dropout"):
        history = study()[:3].assign(t=CLOCKS[FITS[name][0]]([0, 7, 14]))
        later = history[:1].assign(t=CLOCKS[FITS[name][0]]([21]))
        tables["forecast"] = results.get_prediction(later, history=history).summary_frame()
    return tables | {"means": results.marginal_means("flag", times)}


def main(folder):
    warnings.simplefilter("ignore", ajlstat.DataWarning)
    folder.mkdir(exist_ok=True)
    for name in FITS:
        results = fitted(name)
        results.save(folder / f"{name}.ajl")
        lines = [f"{json.dumps(part)}: {json.dumps(table)}" for part, table in answers(results, name).items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
