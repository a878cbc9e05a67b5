"""What filling gaps and allowing for dropout cost."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import ajlstat
from benchmarks.speed.report import Ratio
from benchmarks.speed.scale import job_tables
from benchmarks.speed.solvers import median_seconds

N_COPIES = 10  # of M2's three outcomes


def _filling(work: str, formula: str, tables: dict[str, pd.DataFrame], repeats: int) -> Ratio:
    """Making the model counts whole, though some of it is no filling."""
    make = partial(ajlstat.ajl, formula, time="t", groups="id", **tables)
    return Ratio(work, "its `fit()`", median_seconds(make, repeats), median_seconds(make().fit, repeats), 1)


def incomplete_ratios(seed: int, repeats: int) -> Iterator[Ratio]:
    study = ajlstat.simulate("M1", seed=seed, missing=0.15)
    yield _filling("Filling 15% of M1's candidates", study.formula, {"data": study.data}, repeats)
    study, tables = job_tables("wide", 1, missing=0.15)
    yield _filling("Filling 15% of 20,000 candidates", study.formula, tables, 1)

    first, *others = (ajlstat.simulate("M2", seed=seed + j) for j in range(N_COPIES))
    complete, rng = first.draw(312), np.random.default_rng(seed)
    more = [each.draw(312).filter(regex="^y") for each in others]
    extra = pd.DataFrame(np.hstack(more) + complete[["y1"]].to_numpy() / 2).add_prefix("y0")
    complete = pd.concat([complete, extra], axis=1)
    leaves = pd.Series(rng.uniform(size=len(complete)) < 1 / (1 + np.exp(3.5 - 1.2 * complete["y1"])))
    formula = f"{' + '.join(complete.filter(regex='^y'))} ~ tv(.)"
    seconds = [
        median_seconds(ajlstat.ajl(formula, data, time="t", groups="id").fit, repeats)
        for data in (complete[leaves.groupby(complete["id"]).cumsum() <= leaves], complete)
    ]
    yield Ratio("30 outcomes with M2's dropout", "the same without it", seconds[0], seconds[1], 0.5)
