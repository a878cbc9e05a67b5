"""Gaps in candidates, and dropout across outcomes: python -m benchmarks.accuracy.missing [--write]"""

from __future__ import annotations

import sys
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import ajlstat
from benchmarks.accuracy.dependence import LAST, PRESPECIFIED
from benchmarks.accuracy.options import run_all, seeds_of, study_parser
from benchmarks.tables import Cells, markdown, publish

PAGE = "accuracy.md"
SHARES, NULL = (0.03, 0.15), "the outcome, and no effects"
# What a gap's chance depends on.
MECHANISMS = ("nothing", "the next covariate", NULL)
QUANTITIES = {"Mean": "Intercept", "Arms' difference": "x1"}
NEW_SUBJECTS, KNOWN_YEARS = 200, 5


def _fit(formula: str, data: pd.DataFrame) -> ajlstat.AJLResults:
    return ajlstat.ajl(formula, data, time="t", groups="id").fit(progress=False)


def with_gaps(mechanism: str, share: float, seed: int) -> dict[str, Any]:
    study = ajlstat.simulate("M1", seed=seed, missing=share * (mechanism == "nothing"), signal=float(mechanism != NULL))
    data, names = study.data, list(study.data.filter(regex="^x"))
    if mechanism != "nothing":
        subjects = data.groupby("id").mean()
        drivers = subjects[["y1"]].to_numpy() if mechanism == NULL else np.roll(subjects[names].to_numpy(), -1, axis=1)
        chances = special.expit(special.logit(share) + drivers / drivers.std())
        is_gap = np.random.default_rng(seed).uniform(size=subjects[names].shape) < chances * share / chances.mean()
        # The covariates that drive the others' gaps have none.
        is_gap[:, 1::2] &= mechanism == NULL
        data = data.assign(**data[names].mask(is_gap[data["id"] - 1]))
    fit = _fit(study.formula, data)
    true = [name for name in fit.selected_terms if name in study.true_terms]
    limits = (
        pd.concat([fit.contrast(name, (0, 1)) for name in true]) if true else pd.DataFrame(columns=["lower", "upper"])
    )
    return {
        "mechanism": mechanism,
        "share": share,
        "rows": fit.nobs / len(data),
        "true": len(true),
        "false": len(fit.selected_terms) - len(true),
        "any": float(bool(fit.selected_terms)),
        "covered": ((limits["lower"] <= 0.5) & (limits["upper"] >= 0.5)).mean(),
    }


def under_dropout(seed: int) -> list[dict[str, Any]]:
    """Each outcome's errors at the last visit: as lines, with all left to the search, and as lines fitted alone."""
    study, rows = ajlstat.simulate("M2", seed=seed), []
    truth = study.true_curves(LAST).set_index(["term", "outcome"])["value"]
    formulas = {"lines": f"y1 + y2 + y3 ~ {PRESPECIFIED['D2']}", "searched": study.formula}
    for model, formula in (formulas | {"alone": f"y2 ~ {PRESPECIFIED['D2']}"}).items():
        fit = _fit(formula, study.data)
        for quantity, column in QUANTITIES.items():
            for outcome, found in fit.contrast(column, LAST).iterrows():
                true = truth[column, outcome]
                row = {"model": model, "quantity": quantity, "outcome": outcome, "se": found["se"]}
                rows.append(
                    row | {"error": found["estimate"] - true, "covered": found["lower"] <= true <= found["upper"]}
                )
    return rows


def forecasts(seed: int) -> dict[str, float]:
    """Of y2 in new subjects who never had it measured, from five years of the other two."""
    study = ajlstat.simulate("M2", seed=seed, p=1)
    fit, new = _fit(study.formula, study.data), study.draw(NEW_SUBJECTS)
    history, later = new[new["t"] < KNOWN_YEARS].assign(y2=np.nan), new[new["t"] >= KNOWN_YEARS]
    found, true = fit.get_prediction(later, history=history).summary_frame().xs("y2", axis=1, level=1), later["y2"]
    return {
        "covered": true.between(found["obs_ci_lower"], found["obs_ci_upper"]).mean(),
        "error": ((found["mean"] - true) ** 2).mean() / ((fit.predict(later)["y2"] - true) ** 2).mean(),
    }


def main() -> int:
    parser = study_parser(__doc__, runs=400, page=PAGE)
    parser.add_argument("parts", nargs="*", default=["gaps", "dropout", "forecasts"])
    options, cell = parser.parse_args(), Cells()
    seeds, more, fewer = (seeds_of(options, multiple) for multiple in (1, 2.5, 0.5))

    if "gaps" in options.parts:
        rows = []
        found = pd.DataFrame(run_all(options, with_gaps, product(MECHANISMS, SHARES, seeds)))
        for (mechanism, share), runs in found.groupby(["mechanism", "share"], sort=False):
            if mechanism == NULL:
                figures = ["", "", "", cell(runs["any"], high=0.07)]
            else:
                figures = [cell(runs["true"], 5.8), cell(runs["false"], high=0.3), cell(runs["covered"], 0.92), ""]
            rows.append([str(mechanism), f"{share:.0%}", cell(runs["rows"], 1), *figures])
        header = ["Gaps depend on", "Gaps", "Rows used", "True terms", "False terms", "Coverage", "Any term"]
        publish(PAGE, "gaps", markdown(header, rows), options.write)

    if "dropout" in options.parts:
        rows = []
        found = pd.DataFrame([row for each in run_all(options, under_dropout, product(more)) for row in each])
        for labels, runs in found.groupby(["model", "quantity", "outcome"], sort=False):
            bias, least = (np.inf, 0) if labels[0] == "alone" else (0.3, 0.92)
            rows.append([*labels, cell(runs["error"] / runs["se"].mean(), -bias, bias), cell(runs["covered"], least)])
        publish(PAGE, "joint", markdown(["Model", "Quantity", "Outcome", "Bias ÷ SE", "Coverage"], rows), options.write)

    if "forecasts" in options.parts:
        runs = pd.DataFrame(run_all(options, forecasts, product(fewer)))
        rows = [[cell(runs["covered"], 0.93, 0.97), cell(runs["error"], high=1)]]
        header = ["Coverage of 95% intervals", "Squared error ÷ that with no history"]
        publish(PAGE, "forecasts", markdown(header, rows), options.write)
    counts = f"{len(seeds)} runs with gaps, {len(more)} with dropout and {len(fewer)} of forecasts"
    publish(PAGE, "incomplete", f"{counts}, from seed {seeds[0]} on. {cell.verdict}", options.write)
    return bool(cell.misses)


if __name__ == "__main__":
    sys.exit(main())
