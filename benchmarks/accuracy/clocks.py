"""Cycles, and time since an event: python -m benchmarks.accuracy.clocks [--write]"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ajlstat
from benchmarks.accuracy.options import run_all, seeds_of, study_parser
from benchmarks.tables import Cells, markdown, publish

MONTHS, STEPS, STEP_AT, NEAR = np.arange(1, 13), (3.0, 0.0), 69.5, 3
EVENT, YEARS, PRETREND = "since(start)", (0, 4, 8), 0.15


def seasonal(step: float, seed: int) -> dict[str, Any]:
    study = ajlstat.simulate("C1", seed=seed, step=step)
    fit, times = ajlstat.ajl(study.formula, study.data, time="t", groups=None).fit(progress=False), study.data["t"]
    # Less its trend, which is a parabola, and its step, the true mean is the cycle.
    season = np.eye(12)[(times.astype(int) - 1) % 12]
    design = np.column_stack([season, times**2, times > STEP_AT])
    true = np.linalg.lstsq(design, study.true_curves(times)["value"], rcond=None)[0][:12]
    true, band = true - true.mean(), fit.conf_band(times=MONTHS, part="cycle")
    is_true = ((fit.changepoints["time"] - STEP_AT).abs() <= NEAR) & (step > 0)
    return {
        "found": float(is_true.any()),
        "false": float(len(is_true) > is_true.any()),
        "error": ((band["estimate"] - true) ** 2).mean(),
        "covered": ((band["lower"] <= true) & (true <= band["upper"])).mean(),
        "true": true,
        "data": study.data,
    }


def errors_of_mgcv(runs: pd.DataFrame) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(runs["data"].tolist(), keys=runs.index, names=["run"]).to_csv(Path(folder, "data.csv"))
        subprocess.run(["Rscript", Path(__file__).with_name("cyclic.R"), folder], check=True)
        cycles = pd.read_csv(Path(folder, "cycles.csv")).to_numpy()
    return ((cycles - np.vstack(runs["true"].tolist())) ** 2).mean(axis=1)


def policy(fixed_effects: bool, seed: int) -> dict[str, Any]:
    study, trending = (ajlstat.simulate("E1", seed=seed, pretrend=slope) for slope in (0, PRETREND))
    fit, misled = (
        ajlstat.ajl(each.formula, each.data, time="t", groups="id", fixed_effects=fixed_effects).fit(progress=False)
        for each in (study, trending)
    )

    def truth(times: Any) -> Any:
        return study.true_curves(times).query("term == @EVENT")["value"].to_numpy()

    since, band = study.data["t"] - study.data["start"], fit.conf_band(EVENT, YEARS)
    covered = (band["lower"] <= truth(YEARS)) & (truth(YEARS) <= band["upper"])
    return dict(zip(map(str, YEARS), covered.astype(float), strict=True)) | {
        "error": fit.params.loc[EVENT, "y1"] - truth(since[since >= 0]).mean(),
        "se": fit.bse.loc[EVENT, "y1"],
        "leads": float(fit.terms.loc[EVENT, "pvalue_leads"] < 0.05),
        "power": float(misled.terms.loc[EVENT, "pvalue_leads"] < 0.05),
        "cohorts": float("between cohorts" in " ".join(fit.summary().as_text().split())),
    }


def cycles_table(options: argparse.Namespace, cell: Cells) -> str:
    rows = []
    for step in STEPS:
        runs = pd.DataFrame(run_all(options, seasonal, product([step], seeds_of(options))))
        peer = errors_of_mgcv(runs)
        found, ratio = cell(runs["found"], 0.9) if step else "", 1 + (runs["error"] - peer) / peer.mean()
        rows.append(
            [f"{step:g}", found, cell(runs["false"], high=0.05), cell(ratio, high=1), cell(runs["covered"], 0.93)]
        )
    return markdown(["Step ÷ SD", "Found", "A false step", "Cycle's error ÷ mgcv's", "Its coverage"], rows)


def events_table(options: argparse.Namespace, cell: Cells) -> str:
    columns = {}
    for name, fixed_effects in (("Default", False), ("Fixed effects", True)):
        runs = pd.DataFrame(run_all(options, policy, product([fixed_effects], seeds_of(options))))
        columns[name] = {
            "Bias of the average ÷ SE": cell(runs["error"] / runs["se"].mean(), -0.2, 0.2),
            **{f"Coverage at {year} years": cell(runs[str(year)], 0.93) for year in YEARS},
            "The leads reject": cell(runs["leads"], high=0.07),
            f"They reject a trend of {PRETREND} a year": cell(runs["power"], 0.5),
            "A note that cohorts differ": cell(runs["cohorts"], high=0.07),
        }
    return markdown(["", *columns], pd.DataFrame(columns).reset_index().to_numpy().tolist())


def main() -> int:
    parser, tables = study_parser(__doc__, runs=2000, page="accuracy.md"), [cycles_table, events_table]
    parser.add_argument("parts", nargs="*", default=["cycles", "events"])
    options, misses = parser.parse_args(), 0
    for part, table in zip(("cycles", "events"), tables, strict=True):
        if part in options.parts:
            seeds, text = seeds_of(options), table(options, cell := Cells())
            publish("accuracy.md", part, f"{text}\n\nSeeds {seeds[0]} to {seeds[-1]}. {cell.verdict}", options.write)
            misses += cell.misses
    return bool(misses)


if __name__ == "__main__":
    sys.exit(main())
