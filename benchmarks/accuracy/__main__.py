"""The default fit on every simulated design, against its targets: python -m benchmarks.accuracy [--write]"""

from __future__ import annotations

import sys

import pandas as pd

from benchmarks.accuracy.options import run_all, seeds_of, study_parser
from benchmarks.accuracy.runs import DESIGNS, one_run
from benchmarks.accuracy.targets import cell, misses
from benchmarks.tables import markdown, publish

COLUMNS = {
    "PE": "Prediction error",
    "TP": "True terms",
    "FP": "False terms",
    "F1": "F1",
    "CP_error": "Count error",
    "slope_breaks": "Right breaks",
    "pointwise": "Pointwise",
    "simultaneous": "Simultaneous",
    "location": "Location",
}
ERRORS = {
    ("H3", "any_changepoint"): "Runs with a false intercept changepoint",
    ("H6", "any_term"): "Runs that select any term",
    ("H1", "rejects"): "Rejections of a prespecified null term at 5%",
    ("H4", "rejects"): "Rejections of a prespecified null term at 5%",
}
# These have a figure near its bound, and get more runs.
CLOSE = ("H4", "H5")


def main() -> int:
    parser = study_parser(__doc__, runs=200, page="accuracy.md")
    parser.add_argument("designs", nargs="*", default=DESIGNS)
    options = parser.parse_args()
    seeds, more = seeds_of(options), seeds_of(options, 10)
    tasks = ((design, seed) for design in options.designs for seed in (more if design in CLOSE else seeds))
    runs = pd.DataFrame(run_all(options, one_run, tasks))
    by_design = dict(list(runs.groupby("design", sort=False)))
    rows = [[design, *(cell(design, metric, own[metric]) for metric in COLUMNS)] for design, own in by_design.items()]
    publish("accuracy.md", "fit", markdown(["Design", *COLUMNS.values()], rows), options.write)
    rows = [
        [d, label, cell(d, metric, by_design[d][metric])] for (d, metric), label in ERRORS.items() if d in by_design
    ]
    publish("accuracy.md", "errors", markdown(["Design", "False findings", "Share"], rows), options.write)
    short = [f"{design}: {metric}" for design, own in by_design.items() for metric in misses(design, own)]
    verdict = f"Short of target: {', '.join(short)}." if short else "Every target is met."
    converged = f"{runs['converged'].sum()} of {len(runs)} fits converged."
    publish(
        "accuracy.md",
        "verdict",
        f"Seeds {seeds[0]} to {seeds[-1]}, and to {more[-1]} on {', '.join(CLOSE)}. {converged} {verdict}",
        options.write,
    )
    return bool(short)


if __name__ == "__main__":
    sys.exit(main())
