"""The path and both fits beside adelie and mgcv."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

import ajlstat
from benchmarks.speed import peers
from benchmarks.speed.report import Ratio

KNOTS = np.concatenate([np.zeros(3), np.linspace(0, 1, 13), np.ones(3)])
PATHS = {
    "`path` on S1": ("S1", {}, 60),
    "`path` on S4": ("S4", {}, 45),
    "`path` on S1, random times and time-varying covariates": ("S1", {"irregular": True, "time_varying": True}, 25),
}


def median_seconds(work: Callable[[], Any], repeats: int) -> float:
    work()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def model_of(study: Any, **options: Any) -> ajlstat.AJL:
    return ajlstat.ajl(study.formula, study.data, time="t", groups="id", **options)


def _objectives(problem: dict[str, np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    basis = BSpline.design_matrix(problem["t"], problem["knots"], 3).toarray()
    columns = np.column_stack([np.ones(len(basis)), problem["x"]])
    design = (columns[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    loss = np.array([((problem["y"] - design @ point) ** 2).sum() for point in coefficients]) / (2 * len(basis))
    norms = np.linalg.norm(coefficients.reshape(len(loss), columns.shape[1], -1), axis=2)
    return loss + problem["lambdas"] * norms[:, 1:].sum(axis=1)


def path_ratio(label: str, adelie: Path, seed: int, repeats: int) -> Ratio:
    scenario, overrides, target = PATHS[label]
    study = ajlstat.simulate(scenario, seed=seed, **overrides)

    def ours() -> Any:
        return model_of(study, knots="uniform").path(standardize=False)

    path, data = ours(), study.data
    problem = {"t": data["t"], "x": data.filter(regex="^x"), "y": data.filter(regex="^y"), "lambdas": path.lambdas}
    problem = {name: np.ascontiguousarray(values) for name, values in problem.items()}
    problem["knots"] = np.interp(KNOTS, [0, 1], [data["t"].min(), data["t"].max()])
    seconds, theirs = peers.adelie_path(adelie, repeats=np.array(repeats), **problem)
    own = np.array([path.coef(i).to_numpy() for i in range(len(path))])
    excess = np.max(_objectives(problem, own) / _objectives(problem, theirs) - 1)
    if excess > 1e-7:
        raise SystemExit(f"{label}: our objective is above adelie's by {excess:.1e}, so the times do not compare.")
    return Ratio(label, "one adelie path", median_seconds(ours, 5 * repeats), seconds, target)


def solver_ratios(adelie: Path, seed: int, repeats: int, with_mgcv: bool) -> Iterator[Ratio]:
    paths = [path_ratio(label, adelie, seed, repeats) for label in PATHS]
    yield from paths
    study, unit = ajlstat.simulate("S1", seed=seed), paths[0].peer_seconds
    default = median_seconds(lambda: str(model_of(study).fit().summary()), 2 * repeats)
    yield Ratio("`fit()` on S1, formula to summary", "one adelie path", default, unit, 8)
    tuned = median_seconds(lambda: str(model_of(study).fit_regularized().summary()), repeats)
    yield Ratio("`fit_regularized()` on S1, with all its tuning", "one adelie path", tuned, unit, 1)
    if with_mgcv:
        seconds, stopped = peers.mgcv_seconds(study.data, limit=110 * default)
        yield Ratio("`fit()` on S1", "mgcv's `bam(select=TRUE)`, five outcomes", default, seconds, 100, stopped)


def family_ratios(seed: int, repeats: int, with_mgcv: bool) -> Iterator[Ratio]:
    binary, gaussian = ajlstat.simulate("B1", seed=seed), ajlstat.simulate("S1", seed=seed, n=300, signal=0.3)
    seconds = median_seconds(lambda: model_of(binary, family="binomial").fit(), repeats)
    yield Ratio(
        "`fit()` on B1",
        "`fit()` on Gaussian outcomes of that size",
        seconds,
        median_seconds(lambda: model_of(gaussian).fit(), repeats),
        1 / 8,
    )
    if with_mgcv:
        theirs, stopped = peers.mgcv_seconds(binary.data, limit=25 * seconds, family="binomial")
        yield Ratio("`fit()` on B1", "mgcv's `bam(select=TRUE)`, five outcomes", seconds, theirs, 20, stopped)
