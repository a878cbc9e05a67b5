"""Smooth curves, shocks and bends, against their targets: python -m benchmarks.accuracy.curves [parts] [--write]"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ajlstat
from benchmarks.accuracy.options import run_all, seeds_of, study_parser
from benchmarks.tables import Cells, markdown, publish

SCHEDULES: dict[str, dict[str, Any]] = {
    "200 × 12": {"n": 200, "T": 12},
    "60 × 100": {"n": 60, "T": 100},
    "300 × 8, random": {"n": 300, "T": 8, "irregular": True},
}
SMOOTH = [(f"G{number}", schedule) for number in range(1, 5) for schedule in SCHEDULES]
CYCLES = [(design, schedule) for design in ("G5", "G6") for schedule in list(SCHEDULES)[1:]]
Run = Callable[[Callable[..., dict[str, Any]], list[tuple[str, str]], float], pd.DataFrame]


def fitted(design: str, schedule: str, seed: int, right: str = "tv(.)", **settings: Any) -> tuple[Any, Any]:
    study = ajlstat.simulate(design, seed=seed, **SCHEDULES.get(schedule, {}), **settings)
    return study, ajlstat.ajl(f"y1 + y2 ~ {right}", study.data, time="t", groups="id").fit(progress=False)


def beside_truth(study: Any, fit: Any, terms: list[str]) -> pd.DataFrame:
    """Bands with the true values, at the visit times or at 50 of them."""
    times = np.unique(study.data["t"])
    times = times if len(times) <= 100 else times[np.linspace(0, len(times) - 1, 50).astype(int)]
    return fit.conf_band(terms, times).merge(study.true_curves(times), on=["term", "outcome", "time"])


def with_defaults(design: str, schedule: str, seed: int) -> dict[str, Any]:
    study, fit = fitted(design, schedule, seed)
    band = beside_truth(study, fit, list(study.true_changepoints))
    covered = band["value"].between(band["lower"], band["upper"]).groupby(band["time"]).mean()
    breaks = fit.changepoints.query("term == 'Intercept'")["time"].unique()
    reach = max(np.diff(np.unique(study.data["t"])).max(), 0.03)
    return {
        "jump": float(len(fit.changepoints) > 0),
        "covered": covered.mean(),
        "first": covered.iloc[0],
        "last": covered.iloc[-1],
        "kept": float("x1" in fit.selected_terms),
        "both": float(all((np.abs(breaks - time) < reach).any() for time in (1 / 3, 2 / 3))),
    }


def beside_mgcv(design: str, schedule: str, seed: int) -> dict[str, Any]:
    study, fit = fitted(design, schedule, seed, "tv(x1, select=False)", signal=0.25, p=1)
    band = beside_truth(study, fit, ["x1"]).query("outcome == 'y1'")
    with tempfile.TemporaryDirectory() as folder:
        study.data.to_csv(Path(folder, "data.csv"), index=False)
        band[["time"]].to_csv(Path(folder, "times.csv"), index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("bam.R"), folder], check=True)
        peer = pd.read_csv(Path(folder, "curve.csv"))
    return {
        "error": ((band["estimate"] - band["value"]) ** 2).mean(),
        "peer error": ((peer["estimate"].to_numpy() - band["value"]) ** 2).mean(),
        "width": (band["upper"] - band["lower"]).mean(),
        "covered": band["value"].between(band["lower"], band["upper"]).mean(),
        "peer width": 2 * 1.96 * peer["se"].mean(),
    }


def under_the_null(design: str, schedule: str, seed: int) -> dict[str, Any]:
    """x2 has no effect, and x3 a constant one. Both are forced in, with their shapes left to the search."""
    study = ajlstat.simulate(design, seed=seed, p=3, **SCHEDULES[schedule])
    data = study.data.assign(y1=study.data["y1"] + study.data["x3"], y2=study.data["y2"] - study.data["x3"] / 2)
    terms = ajlstat.ajl("y1 + y2 ~ tv(., select=False)", data, time="t", groups="id").fit(progress=False).terms
    return {
        "none": float(terms.loc["x2", "pvalue"] < 0.05),
        "constant": float(terms.loc["x3", "pvalue_varying"] < 0.05),
    }


def segmented(design: str, schedule: str, seed: int) -> dict[str, Any]:
    _, fit = fitted(design, schedule, seed, "tv(1, shape='segmented') + tv(x1, shape='segmented')", p=1)
    found = {}
    for term in ("Intercept", "x1"):
        bends = fit.changepoints.query("term == @term").drop_duplicates("time")
        found[term] = float(len(bends) == 1 and bends["lower"].item() <= 0.6 <= bends["upper"].item())
    return found


def jumps_table(run: Run, cell: Cells) -> str:
    runs, rows = run(with_defaults, [*SMOOTH, *CYCLES, ("G7", "50 × 60")], 1), []
    for design, own in runs.groupby("design"):
        worst = max((each["jump"] for _, each in own.groupby("schedule")), key=pd.Series.mean)
        rows.append([str(design), cell(worst, high=0.15), *(cell(own[name]) for name in ("covered", "first", "last"))])
    ends = (cell(runs[name], low=0.88) for name in ("first", "last"))
    rows.append(["All", cell(runs["jump"], high=0.05), cell(runs["covered"], 0.93, 0.975), *ends])
    kept = cell(runs.query("design == 'G7'")["kept"], high=0.1)
    table = markdown(["Design", "Runs with a jump", "Coverage", "At the first visit", "At the last"], rows)
    return f"{table}\n\nG7's covariate of time is kept in {kept} of runs."


def power_table(run: Run, cell: Cells) -> str:
    steps = run(with_defaults, [("G8", schedule) for schedule in SCHEDULES], 1).groupby("schedule")
    bends = run(segmented, [("G3", schedule) for schedule in SCHEDULES], 1).groupby("schedule")
    rows = [
        [name, cell(steps.get_group(name)["both"], low=0.9)]
        + [cell(bends.get_group(name)[term], low=0.92) for term in ("Intercept", "x1")]
        for name in SCHEDULES
    ]
    return markdown(["Schedule", "G8: both steps found", "G3: one bend, covered", "The same in x1"], rows)


def mgcv_table(run: Run, cell: Cells) -> str:
    runs = run(beside_mgcv, SMOOTH, 1)

    def ratios(own: pd.DataFrame, **bounds: float) -> list[str]:
        """Each is a ratio of means, with the error of the paired difference."""
        found = {
            name: 1 + (own[name] - own[f"peer {name}"]) / own[f"peer {name}"].mean() for name in ("error", "width")
        }
        return [cell(values, high=bounds.get(name, np.inf)) for name, values in found.items()]

    rows = [[design, *ratios(own, width=1.1), cell(own["covered"])] for design, own in runs.groupby("design")]
    rows.append(["All", *ratios(runs, error=0.9, width=1.1), cell(runs["covered"], low=0.93)])
    return markdown(["Design", "Squared error ÷ mgcv's", "Band width ÷ mgcv's", "Coverage"], rows)


def level_table(run: Run, cell: Cells) -> str:
    runs = run(under_the_null, [("G4", schedule) for schedule in SCHEDULES], 10)
    rows = [
        [str(name), cell(own["none"], high=0.06), cell(own["constant"], high=0.06)]
        for name, own in [*runs.groupby("schedule", sort=False), ("All", runs)]
    ]
    return markdown(["Schedule", "No effect, rejected", "A constant effect, rejected"], rows)


PARTS = {"jumps": jumps_table, "power": power_table, "mgcv": mgcv_table, "level": level_table}


def main() -> int:
    parser = study_parser(__doc__, runs=200, page="accuracy.md")
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    options, cell = parser.parse_args(), Cells()
    seeds = range(0)

    def run(one: Callable[..., dict[str, Any]], cases: list[tuple[str, str]], multiple: float) -> pd.DataFrame:
        nonlocal seeds
        seeds = seeds_of(options, multiple)
        tasks = pd.DataFrame(
            [(*case, seed) for case in cases for seed in seeds], columns=["design", "schedule", "seed"]
        )
        found = run_all(options, one, tasks.to_numpy().tolist())
        return tasks.join(pd.DataFrame(found))

    for part in options.parts:
        table = PARTS[part](run, cell)
        publish(
            "accuracy.md",
            part,
            f"{table}\n\nSeeds {seeds[0]} to {seeds[-1]} on each schedule.",
            options.write,
        )
    return bool(cell.misses)


if __name__ == "__main__":
    sys.exit(main())
