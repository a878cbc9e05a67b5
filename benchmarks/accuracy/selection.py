"""False discovery rates, and power against weak effects: python -m benchmarks.accuracy.selection [--write]"""

from __future__ import annotations

import argparse
import sys
from typing import Any

import joblib
import numpy as np
import pandas as pd

import ajlstat
from benchmarks.tables import Cells, markdown, publish

FDR = 0.1
RUNS = [("W1", None), ("W1", FDR), ("H6", None), ("H6", FDR), ("W2", None)]
MAX_FALSE_SHARE = {("W1", FDR): 0.1, ("H6", FDR): 0.1, ("H6", None): 0.07}
MIN_W2_POWER, MIN_W1_RATIO = 0.85, 1.8


def one_run(design: str, fdr: float | None, seed: int) -> dict[str, Any]:
    study = ajlstat.simulate(design, seed=seed)
    results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit(fdr=fdr, progress=False)
    true = [term for term in results.selected_terms if term in study.true_terms]
    false = len(results.selected_terms) - len(true)
    found = {"true": len(true), "false": false, "share": false / max(len(results.selected_terms), 1)}
    if design != "W1" or not true:
        return found
    formula = f"y1 + y2 ~ {' + '.join(results.selected_terms)}"
    fresh = ajlstat.ajl(formula, study.draw(study.data["id"].nunique()), time="t", groups="id").fit(progress=False)
    times = np.unique(study.data["t"])
    for name, fit in (("selected", results), ("fresh", fresh)):
        band = fit.conf_band(true, times).merge(study.true_curves(times))
        found[f"{name} size"] = (band["estimate"] / band["value"]).mean()
        found[f"{name} coverage"] = band["value"].between(band["lower"], band["upper"]).mean()
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the tables in docs/selection.md")
    options, cell = parser.parse_args(), Cells()
    seeds, run = range(options.first_seed, options.first_seed + options.runs), joblib.Parallel(options.jobs)
    found = {key: pd.DataFrame(run(joblib.delayed(one_run)(*key, seed) for seed in seeds)) for key in RUNS}

    least_true = {("W2", None): MIN_W2_POWER, ("W1", FDR): MIN_W1_RATIO * found["W1", None]["true"].mean()}
    rows = [
        [
            design,
            f"`{fdr}`",
            cell(own["true"], low=least_true.get((design, fdr), 0)) if design != "H6" else "",
            cell(own["false"]),
            cell(own["share"], high=MAX_FALSE_SHARE.get((design, fdr), 1)),
        ]
        for (design, fdr), own in found.items()
    ]
    verdict = f"{cell.misses} figures miss their targets." if cell.misses else "Every target is met."
    table = markdown(["Design", "`fdr`", "True terms", "False terms", "False share"], rows)
    publish("selection.md", "rates", f"{table}\n\nSeeds {seeds[0]} to {seeds[-1]}. {verdict}", options.write)
    rows = [
        [f"`{fdr}`", label, *(cell(found["W1", fdr][f"{name} {what}"]) for what in ("size", "coverage"))]
        for fdr in (None, FDR)
        for name, label in (("selected", "The data that selected them"), ("fresh", "New subjects, prespecified"))
    ]
    table = markdown(["`fdr`", "Estimated on", "Estimate ÷ truth", "Coverage at 95%"], rows)
    publish("selection.md", "weak", table, options.write)
    return bool(cell.misses)


if __name__ == "__main__":
    sys.exit(main())
