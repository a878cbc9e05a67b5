"""One run of the simulation study: simulate, fit and score."""

from __future__ import annotations

import numpy as np

import ajlstat
from ajlstat.simulation.designs import Simulation

from .methods import METHODS, default, oracle, paper_model
from .metrics import ISE_GRID, paper_metrics
from .runs import Run


def _simulate(run: Run) -> tuple[Simulation, list[str], list[str]]:
    """The study with its outcomes and covariates. One seed gives every method the same data and test subjects."""
    study = ajlstat.simulate(run.scenario, seed=run.seed)
    return study, list(study.data.filter(regex="^y")), list(study.data.filter(regex="^x"))


def score_method(run: Run) -> dict[str, float]:
    """The paper's metrics for one of `METHODS`, or for "Oracle"."""
    study, outcomes, covariates = _simulate(run)
    if run.method == "Oracle":
        return paper_metrics(oracle(study.data, outcomes, study.true_changepoints), study)
    return paper_metrics(METHODS[run.method](study.data, outcomes, covariates), study)


def score_shrinkage(run: Run) -> dict[str, float]:
    """The paper's metrics for the group lasso at "lambda_g=0.1", say, or for "Unpenalised" true covariates."""
    study, outcomes, covariates = _simulate(run)
    if run.method == "Unpenalised":
        covariates, penalty = study.true_terms, 0.0
    else:
        penalty = float(run.method.removeprefix("lambda_g="))
    model = paper_model(study.data, outcomes, covariates)
    return paper_metrics(model.fit_regularized(penalty, 0.0, adaptive=False, progress=False), study)


def score_coverage(run: Run) -> dict[str, float]:
    """How often the intercept's pointwise 95% band holds the truth.

    The method is "Default", AJL on a basis such as "M=15", or "Unfused": AJL with no penalty on the intercept.
    """
    study, outcomes, covariates = _simulate(run)
    if run.method == "Default":
        fit = default(study.data, outcomes, covariates)
    elif run.method == "Unfused":
        fit = paper_model(study.data, outcomes, covariates).fit_regularized(lambda_alpha=0.0, progress=False)
    else:
        size = int(run.method.removeprefix("M="))
        fit = paper_model(study.data, outcomes, covariates, size).fit_regularized(progress=False)

    def coverage(times: np.ndarray) -> float:
        both = fit.conf_band("Intercept", times).merge(study.true_curves(times), on=["term", "outcome", "time"])
        return float(both["value"].between(both["lower"], both["upper"]).mean())

    return {"at_visits": coverage(study.data["t"].unique()), "on_grid": coverage(ISE_GRID)}
