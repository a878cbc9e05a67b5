"""Everyday trials and panels, against their targets: python -m benchmarks.accuracy.panels [--write]"""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import ajlstat
from benchmarks.accuracy.options import run_all, seeds_of, study_parser
from benchmarks.tables import Cells, markdown, publish

VARIANTS = {"Gaussian": (False, False), "Poisson": (True, False), "Fixed effects": (False, True)}
LEVELS = {"P1": 0.07, "P2": 0.07, "P3": 0.10, "P4": 0.07}
TWO_WAY = "y1 + y2 ~ tv(1, shape='visits') + x1"
# The arm's effect at the last visit. With 100 subjects, its rise has a standard error of about 0.24.
STRENGTHS, MIN_COVERAGE = (0.0, 0.15, 0.3, 0.45, 0.6, 1.0, 3.0), 0.93


def _fit(study: Any, formula: str, fixed_effects: bool) -> Any:
    with warnings.catch_warnings(action="ignore", category=ajlstat.DataWarning):
        model = ajlstat.ajl(
            formula, study.data, time="t", groups="id", family=study.family, fixed_effects=fixed_effects
        )
        return model.fit(progress=False)


def rejects(design: str, variant: str, seed: int) -> float:
    """The share of the two outcomes on which the true null of x1 is rejected."""
    counts, fixed_effects = VARIANTS[variant]
    study = ajlstat.simulate(design, seed=seed, counts=counts)
    return float((_fit(study, study.formula, fixed_effects).pvalues.loc["x1"] < 0.05).mean())


def error_ratio(design: str, seed: int) -> float:
    study = ajlstat.simulate(design, seed=seed, effect=0.5, trend=0.0)
    return float((_fit(study, study.formula, False).bse.loc["x1"] / _fit(study, TWO_WAY, True).bse.loc["x1"]).mean())


def covers_the_ends(strength: float, seed: int) -> np.ndarray:
    """A trial of 100 subjects and six visits, whose arms part in a straight line."""
    rng, (subject, visit) = np.random.default_rng(seed), np.indices((100, 6)).reshape(2, -1)
    data = {"id": subject, "t": visit / 5, "arm": subject % 2}
    data["y"] = strength * data["arm"] * data["t"] + rng.standard_normal(100)[subject] + rng.standard_normal(600)
    band = ajlstat.ajl("y ~ tv(arm, select=False)", data, time="t", groups="id").fit().conf_band("arm", times=[0, 1])
    return ((band["lower"] <= [0, strength]) & (band["upper"] >= [0, strength])).to_numpy(float)


def main() -> int:
    options, cell = study_parser(__doc__, runs=400, page="accuracy.md").parse_args(), Cells()
    seeds = seeds_of(options)

    def runs(function: Any, *arguments: Any) -> pd.Series:
        return pd.Series(run_all(options, function, ((*arguments, seed) for seed in seeds)))

    rows = []
    for design, level in LEVELS.items():
        variants = [variant for variant in VARIANTS if (design, variant) != ("P3", "Fixed effects")]
        found = {variant: cell(runs(rejects, design, variant), 0, level) for variant in variants}
        ratio = cell(runs(error_ratio, design), 0.9, 1.1) if design in ("P1", "P2") else ""
        rows.append([design, *(found.get(variant, "") for variant in VARIANTS), ratio])
    header = ["Design", *VARIANTS, "Error ÷ two-way fixed effects'"]
    publish("accuracy.md", "panels", markdown(header, rows), options.write)

    ends = [pd.DataFrame(runs(covers_the_ends, strength).tolist()) for strength in STRENGTHS]
    first, last = (cell(min((each[end] for each in ends), key=pd.Series.mean), MIN_COVERAGE) for end in (0, 1))
    found = f"At worst, the band covers {first} at the first visit and {last} at the last."
    publish("accuracy.md", "ends", f"{found} Seeds {seeds[0]} to {seeds[-1]}. {cell.verdict}", options.write)
    return bool(cell.misses)


if __name__ == "__main__":
    sys.exit(main())
