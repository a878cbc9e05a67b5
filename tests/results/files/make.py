"""Writes the kept file of the current format version, and what its fit gave before it was saved.

Run ``python tests/results/files/make.py`` once for each new format version. A released version's file is never
written again: it stands for the files that people hold.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import ajlstat
from ajlstat.results.storage import VERSION

FOLDER = Path(__file__).parent
FORMULA = (
    "y + np.log(z) ~ C(site, Sum) + center(age) + standardize(age):flag + poly(age, 2):dose"
    " + cr(dose, df=2, constraints='center') + tv(bs(np.log(dose), df=3)) + tv(flag) + tv(I(dose > dose.mean()))"
)
NEW = {
    "t": ["2021-03-02T00:00+01:00", "2021-04-01T12:00+02:00"],
    "site": ["c", "a"],
    "age": [45.0, 66.5],
    "dose": [5.0, 41.0],
    "flag": [True, False],
}


def answers(results):
    """Numbers that stand on every part of a file."""
    band = results.conf_band(times=NEW["t"])
    return {
        "terms": results.terms[["n_params", "statistic", "pvalue"]],
        "params": results.params,
        "bse": results.bse,
        "pvalues": results.pvalues,
        "changepoints": results.changepoints[["jump", "se", "pvalue"]],
        "band": band[["estimate", "center", "se", "lower", "upper"]],
        "prediction": results.get_prediction(NEW).summary_frame(),
        "criteria": [results.llf, results.hbic, results.nobs, results.n_groups, *results.rsquared],
        "covariance": results.working_covariance["outcomes"],
    }


def study():
    rng = np.random.default_rng(0)
    subject, day = np.repeat(np.arange(60), 8), np.tile(7 * np.arange(8), 60)
    age, dose, flag = rng.uniform(30, 80, 60)[subject], rng.uniform(1, 50, len(day)), subject % 2 == 0
    mean = age / 5 + subject % 3 + 8 * flag * (day > 20) + 4 * np.log(dose) * np.sin(day / 8)
    y, z = mean + rng.normal(size=(2, len(day)))
    time = pd.Timestamp("2021-03-01", tz="Europe/Paris") + pd.to_timedelta(day, "D")
    site = np.array(["a", "b", "c"])[subject % 3]
    return {"id": subject, "t": time, "y": y, "z": np.exp(z / 10), "age": age, "dose": dose, "flag": flag, "site": site}


def main():
    results = ajlstat.ajl(FORMULA, study(), time="t", groups="id").fit()
    results.save(FOLDER / f"version{VERSION}.ajl")
    expected = {name: np.asarray(values, dtype=float).tolist() for name, values in answers(results).items()}
    expected["selected_terms"] = results.selected_terms
    expected["break_times"] = [time.isoformat() for time in results.changepoints["time"]]
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in expected.items()]
    (FOLDER / f"version{VERSION}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
