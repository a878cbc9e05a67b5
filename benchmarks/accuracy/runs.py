"""One simulated study, fitted with defaults and scored."""

from __future__ import annotations

import math
from typing import Any

import ajlstat
from vignettes.support.metrics import coverage_metrics, paper_metrics

DESIGNS = [f"{family}{number}" for family in "SH" for number in range(1, 9)]
LEVEL_DESIGNS = ("H1", "H4")


def one_run(design: str, seed: int) -> dict[str, Any]:
    study = ajlstat.simulate(design, seed=seed)
    model = ajlstat.ajl(study.formula, study.data, time="t", groups="id")
    results = model.fit(loss="huber" if design == "S8" else "squared", progress=False)
    return {
        "design": design,
        "seed": seed,
        **paper_metrics(results, study),
        **coverage_metrics(results, study),
        "any_term": float(bool(results.selected_terms)),
        "any_changepoint": float((results.changepoints["term"] == "Intercept").any()),
        "converged": bool(results.converged),
        "rejects": rejects_null(study) if design in LEVEL_DESIGNS else math.nan,
    }


def rejects_null(study: Any) -> float:
    """The share of four prespecified terms with no effect that are rejected. In H4, x21 scales the errors."""
    nulls = {
        "x21": "shape='smooth', df=6",
        "x40": "shape='constant'",
        "x60": "shape='linear'",
        "x80": "shape='step', breaks=[0.4]",
    }
    formula = study.formula + "".join(f" + tv({name}, select=False, {shape})" for name, shape in nulls.items())
    results = ajlstat.ajl(formula, study.data, time="t", groups="id").fit(progress=False)
    return float((results.terms.loc[list(nulls), "pvalue"] < 0.05).mean())
