"""Selection among weak effects, and estimates after it: python -m benchmarks.accuracy.selection [--write]"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd

import ajlstat
from benchmarks.accuracy.options import run_all, seeds_of, study_parser
from benchmarks.tables import Cells, markdown, publish

FDR = 0.1
NULLS = {
    "H6": {},
    "H6, heavy tails": {"heavy_tails": True},
    "H6, unequal variances": {"heteroscedastic": True},
    "H6, 3 candidates": {"p": 3},
}
DEFAULTS = ["W1", "W2", "W3", "W4", "W5", "H5", *NULLS]
CASES = [*((design, None) for design in DEFAULTS), ("W1", FDR), ("W3", FDR), ("H6", FDR)]
LEAST_TRUE = {"W1": 6, "W2": 0.85, "W3": 5.8}
LEAST_COVERAGE = {"W1": 0.92, "W3": 0.92, "W4": 0.90}
CALIBRATED, BINS = ("W1", "W3", "H5", "H6"), [0.3, 0.6, 0.9, 1]
# These bear on a figure near its bound, and get more runs.
CLOSE = ("W1", "W2", "W3", "W4", "H5", "H6")


def one_run(design: str, fdr: float | None, seed: int) -> dict[str, Any]:
    study = ajlstat.simulate(design.split(",")[0], seed=seed, **NULLS.get(design, {}))
    results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit(fdr=fdr, progress=False)
    kept, probabilities = results.selected_terms, results.terms["probability"].dropna()
    n_true = len(set(kept) & set(study.true_terms))
    truth = study.true_curves(study.data["t"].unique()).groupby(["term", "outcome"])["value"].mean().unstack()
    true, estimates = (table.loc[kept, results.params.columns].to_numpy() for table in (truth, results.params))
    limits = results.conf_int()
    lower, upper = (limits[side].unstack(0).loc[kept, results.params.columns].to_numpy() for side in limits)
    return {
        "true": n_true,
        "false": len(kept) - n_true,
        "share": (len(kept) - n_true) / max(len(kept), 1),
        "all": float(n_true == len(study.true_terms)),
        "size": np.abs(estimates).sum(),
        "true size": (true * np.sign(estimates)).sum(),
        "covered": ((lower <= true) & (true <= upper)).sum(),
        "intervals": true.size,
        "given": [(chance, term in study.true_terms) for term, chance in probabilities.items() if chance > BINS[0]],
    }


def ratio(numerators: pd.Series, denominators: pd.Series) -> pd.Series:
    """Values whose mean is the ratio of the means, and whose error is its error."""
    overall = numerators.mean() / denominators.mean()
    return overall + (numerators - overall * denominators) / denominators.mean()


def rates_table(found: dict[tuple[str, float | None], pd.DataFrame], cell: Cells) -> str:
    rows = []
    for (design, fdr), own in found.items():
        least = (
            found[design, None]["true"].mean() if fdr and design == "W1" else 0 if fdr else LEAST_TRUE.get(design, 0)
        )
        most = 0.12 if fdr else 0.07 if design in NULLS else 0.1 if design in ("W1", "W3") else 1
        true = "" if design in NULLS else cell(own["true"], low=least)
        rows.append([design, f"`{fdr}`", true, cell(own["false"]), cell(own["share"], high=most)])
    table = markdown(["Design", "`fdr`", "True terms", "False terms", "False share"], rows)
    return f"{table}\n\nW5 keeps both covariates in {cell(found['W5', None]['all'], low=0.9)} of runs."


def sizes_table(found: dict[tuple[str, float | None], pd.DataFrame], cell: Cells) -> str:
    rows = []
    for design, least in LEAST_COVERAGE.items():
        own = found[design, None]
        size, covered = ratio(own["size"], own["true size"]), ratio(own["covered"], own["intervals"])
        rows.append([design, cell(size, 0.88, 1.12), cell(covered, low=least)])
    return markdown(["Design", "Estimate ÷ truth", "Coverage at 95%"], rows)


def calibration_table(found: dict[tuple[str, float | None], pd.DataFrame], cell: Cells) -> str:
    pairs = (pair for design in CALIBRATED for given in found[design, None]["given"] for pair in given)
    given = pd.DataFrame(pairs, columns=["probability", "true"])
    rows = [
        [
            f"{bounds.left:g} to {bounds.right:g}",
            str(len(own)),
            f"{own['probability'].mean():.3f}",
            cell(own["true"].astype(float), low=own["probability"].mean() - 0.1),
        ]
        for bounds, own in given.groupby(pd.cut(given["probability"], BINS), observed=True)
    ]
    return markdown(["Probability", "Candidates", "Its mean", "Share that are true"], rows)


def main() -> int:
    options, cell = study_parser(__doc__, runs=200, page="accuracy.md").parse_args(), Cells()
    seeds, more, found = seeds_of(options), seeds_of(options, 2), {}
    for case in CASES:
        tasks = ((*case, seed) for seed in (more if case[0] in CLOSE else seeds))
        found[case] = pd.DataFrame(run_all(options, one_run, tasks))
    for name, table in (("rates", rates_table), ("sizes", sizes_table), ("calibration", calibration_table)):
        publish("accuracy.md", name, table(found, cell), options.write)
    used = f"Seeds {seeds[0]} to {seeds[-1]}, and to {more[-1]} on {', '.join(CLOSE)}."
    publish("accuracy.md", "weak", f"{used} {cell.verdict}", options.write)
    return bool(cell.misses)


if __name__ == "__main__":
    sys.exit(main())
