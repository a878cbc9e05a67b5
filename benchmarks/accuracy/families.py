"""Binary and count outcomes: python -m benchmarks.accuracy.families [--write]"""

from __future__ import annotations

import sys

import pandas as pd

import ajlstat
from benchmarks.accuracy.options import run_all, seeds_of, study_parser
from benchmarks.tables import Cells, markdown, publish
from vignettes.support.metrics import changepoint_error, coverage_metrics, selection_metrics

TARGETS = {"TP": (9.5, 10), "FP": (0, 0.3), "CP_error": (0, 0.3), "pointwise": (0.93, 0.975)}
HEADER = ["Design", "True terms", "False terms", "Changepoint count error", "Pointwise coverage"]


def one_run(design: str, seed: int) -> dict[str, float]:
    study = ajlstat.simulate(design, seed=seed)
    roles = {"time": "t", "groups": "id", "family": study.family, "exposure": study.exposure}
    results = ajlstat.ajl(study.formula, study.data, **roles).fit(progress=False)
    scores = selection_metrics(results.selected_terms, study) | coverage_metrics(results, study)
    return scores | {"CP_error": changepoint_error(results, study), "converged": results.converged}


def main() -> int:
    options, cell, rows, converged = study_parser(__doc__, runs=200, page="accuracy.md").parse_args(), Cells(), [], 0
    seeds = seeds_of(options)
    for design in ("B1", "B2", "B3"):
        found = pd.DataFrame(run_all(options, one_run, ((design, seed) for seed in seeds)))
        rows.append([design, *(cell(found[metric], *bounds) for metric, bounds in TARGETS.items())])
        converged += int(found["converged"].sum())
        print(rows[-1], file=sys.stderr, flush=True)
    record = f"Seeds {seeds[0]} to {seeds[-1]}. {converged} of {3 * len(seeds)} fits converged. {cell.verdict}"
    publish("accuracy.md", "families", f"{markdown(HEADER, rows)}\n\n{record}", options.write)
    return bool(cell.misses)


if __name__ == "__main__":
    sys.exit(main())
