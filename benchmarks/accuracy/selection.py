"""False discovery rates, and power against weak effects: python -m benchmarks.accuracy.selection [--write]"""

from __future__ import annotations

import sys
from typing import Any

import joblib
import numpy as np
import pandas as pd

import ajlstat
from benchmarks.accuracy.options import seeds_of, study_parser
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
    options, cell = study_parser(__doc__, runs=200, page="selection.md").parse_args(), Cells()
    seeds, run = seeds_of(options), joblib.Parallel(options.jobs)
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
    table = markdown(["Design", "`fdr`", "True terms", "False terms", "False share"], rows)
    publish("selection.md", "rates", f"{table}\n\nSeeds {seeds[0]} to {seeds[-1]}. {cell.verdict}", options.write)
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
