"""Dropout, few subjects and clusters, against their targets: python -m benchmarks.accuracy.dependence [--write]"""

from __future__ import annotations

import sys
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import ajlstat
from benchmarks.accuracy.options import run_all, seeds_of, study_parser
from benchmarks.tables import Cells, markdown, publish

LAST = 10.0
PRESPECIFIED = {"D1": "tv(1, shape='linear')", "D2": "tv(1, shape='linear') + tv(x1, shape='linear', select=False)"}
# Each quantity's column, and the time whose value is taken from that at the last visit.
QUANTITIES = {
    "Slope": ("Intercept", 0.0),
    "Mean at the last visit": ("Intercept", None),
    "Arm at the last visit": ("x1", None),
}
FEW_SUBJECTS = (4, 5, 6, 10)


def under_dropout(design: str, seed: int) -> list[dict[str, Any]]:
    """Each quantity's error on y1, as a line that is prespecified and with all left to the search."""
    study, rows = ajlstat.simulate(design, seed=seed), []
    outcomes = study.formula.split("~")[0]
    truth = study.true_curves([0.0, LAST]).query("outcome == 'y1'").set_index(["term", "time"])["value"]
    for model, right in (("lines", PRESPECIFIED[design]), ("searched", "tv(.)")):
        fit = ajlstat.ajl(f"{outcomes} ~ {right}", study.data, time="t", groups="id").fit(progress=False)
        alone = ajlstat.ajl(f"y1 ~ {right}", study.data, time="t", groups="id").fit() if design == "D2" else fit
        for quantity, (column, minus) in QUANTITIES.items():
            if column in study.true_changepoints:
                found, single = (each.contrast(column, LAST, minus).loc["y1"] for each in (fit, alone))
                true = truth[column, LAST] - (0.0 if minus is None else truth[column, minus])
                row = {"design": design, "model": model, "quantity": quantity, "se": found["se"]}
                row |= {"error": found["estimate"] - true, "covered": float(found["lower"] <= true <= found["upper"])}
                rows.append(row | {"moved": abs(found["estimate"] - single["estimate"]) / found["se"]})
    return rows


def with_few_subjects(n: int, seed: int) -> dict[str, Any]:
    """Two arms with no effect, ten visits, and a subject effect as large as the noise."""
    rng, subject = np.random.default_rng([n, seed]), np.repeat(np.arange(n), 10)
    data = {"id": subject, "t": np.tile(np.arange(10), n), "arm": subject % 2}
    data["y"] = rng.standard_normal(n)[subject] + rng.standard_normal(len(subject))
    fit = ajlstat.ajl("y ~ arm", data, time="t", groups="id").fit(progress=False)
    return {"n": n, "rejects": float(fit.pvalues.loc["arm", "y"] < 0.05), "dof": fit.dof.loc["arm", "y"]}


def in_centres(seed: int) -> dict[str, int]:
    study = ajlstat.simulate("D3", seed=seed)
    models = {
        name: ajlstat.ajl(study.formula, study.data, time="t", groups="id", clusters=name) for name in ("centre", None)
    }
    return {str(name): len(model.fit(progress=False).selected_terms) for name, model in models.items()}


def main() -> int:
    options, cell = study_parser(__doc__, runs=1000, page="accuracy.md").parse_args(), Cells()
    seeds = seeds_of(options)

    # D2 has a figure near its bound, and gets more runs.
    more = seeds_of(options, 2)
    found = run_all(options, under_dropout, [*product(["D1"], seeds), *product(["D2"], more)])
    rows = []
    for labels, own in pd.DataFrame([row for rows in found for row in rows]).groupby(["design", "model", "quantity"]):
        moved = cell(own["moved"], high=0.5) if labels[0] == "D2" else ""
        rows.append(
            [*labels, cell(own["error"] / own["error"].std(), -0.2, 0.2), cell(own["covered"], 0.93, 0.97), moved]
        )
    header = ["Design", "Model", "Quantity", "Bias ÷ SD", "Coverage", "Moved ÷ SE"]
    publish("accuracy.md", "dropout", markdown(header, rows), options.write)

    few = pd.DataFrame(run_all(options, with_few_subjects, product(FEW_SUBJECTS, seeds)))
    rows = [[str(n), cell(own["rejects"], high=0.08), f"{own['dof'].median():.1f}"] for n, own in few.groupby("n")]
    publish("accuracy.md", "few", markdown(["Subjects", "Rejections at 5%", "Median df"], rows), options.write)

    false = pd.DataFrame(run_all(options, in_centres, product(seeds)))
    rows = [['`clusters="centre"`', cell(false["centre"], high=0.2)], ["No clusters", cell(false["None"])]]
    publish("accuracy.md", "centres", markdown(["D3", "False terms"], rows), options.write)
    publish(
        "accuracy.md",
        "dependence",
        f"Seeds {seeds[0]} to {seeds[-1]}, and to {more[-1]} on D2. {cell.verdict}",
        options.write,
    )
    return bool(cell.misses)


if __name__ == "__main__":
    sys.exit(main())
