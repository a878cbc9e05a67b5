"""fit() on large studies. Each runs in a process of its own: python -m benchmarks.speed.scale JOB SHARE THREADS"""

from __future__ import annotations

import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ajlstat
from benchmarks.tables import marked

HEADER = ["Job", "Seconds", "÷ a tenth of it (≤ 11)", "Peak memory (MB)", "Allowed (MB)", "True terms", "False terms"]
THREADS_HEADER = ["One thread (s)", "Two threads (s)", "Gain", "Gain of two fits side by side", "The same result"]
MAX_GROWTH, INPUT_COPIES, SPARE_MEGABYTES, MIN_SHARE_OF_GAIN = 11, 2.5, 500, 0.75
# Each job's settings, and the one that is cut to a tenth.
JOBS: dict[str, tuple[dict[str, Any], str]] = {
    "long": ({"n": 50_000, "T": 20, "irregular": True, "time_varying": True}, "n"),
    "wide": ({"n": 500, "p": 20_000}, "p"),
    "wide, with gaps": ({"n": 500, "p": 20_000}, "p"),
    "dense": ({"n": 100, "T": 5000, "irregular": True}, "T"),
    "multivariate": ({"n": 500, "K": 50}, "K"),
}
MISSING = {"wide, with gaps": 0.15}


def job_tables(job: str, share: float, missing: float = 0.0) -> tuple[Any, dict[str, pd.DataFrame]]:
    settings, size = JOBS[job]
    settings = settings | {size: round(settings[size] * share)}
    if not job.startswith("wide"):
        study = ajlstat.simulate("S1", **settings)
        return study, {"data": study.data}
    # Beyond the first hundred, covariates have no effect and are drawn once a subject.
    study = ajlstat.simulate("S1", n=settings["n"])
    first = study.data.filter(regex="^(id|x)").groupby("id", as_index=False).first()
    rest = ajlstat.simulate("S1", seed=1, T=1, K=1, **settings).data.filter(regex="^x").iloc[:, 100:]
    baseline = pd.concat([first.drop(columns="id"), rest], axis=1)
    if missing:
        baseline = baseline.mask(np.random.default_rng(0).uniform(size=baseline.shape) < missing)
    return study, {"data": study.data.filter(regex="^(id|t|y)"), "baseline": pd.concat([first["id"], baseline], axis=1)}


def peak_megabytes() -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def measure(job: str, share: float, n_jobs: int) -> dict[str, Any]:
    """The peak is the whole process's resident memory, input included, from the start of the fit (Linux)."""
    small = ajlstat.simulate("H7", n=30, p=3)
    ajlstat.ajl(small.formula, small.data, time="t", groups="id").fit(progress=False)
    study, tables = job_tables(job, share, MISSING.get(job, 0.0))
    Path("/proc/self/clear_refs").write_text("5")
    start = time.perf_counter()
    results = ajlstat.ajl(study.formula, time="t", groups="id", **tables).fit(progress=False, n_jobs=n_jobs)
    selected = set(results.selected_terms)
    return {
        "seconds": time.perf_counter() - start,
        "peak": peak_megabytes(),
        "input": sum(table.memory_usage(deep=True).sum() for table in tables.values()) / 1e6,
        "true": len(selected & set(study.true_terms)),
        "false": len(selected - set(study.true_terms)),
        "numbers": results.params.to_numpy().tolist() + results.bse.to_numpy().tolist(),
    }


@cache
def _measured(job: str, share: float, n_jobs: int = 1, copies: int = 1) -> list[dict[str, Any]]:
    command = [sys.executable, "-m", __name__, job, str(share), str(n_jobs)]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(copies)]
    return [json.loads(process.communicate()[0]) for process in processes]


def scale_rows() -> Iterator[tuple[list[str], bool]]:
    """Each job's cells, and whether it met its targets."""
    for job in JOBS:
        (tenth,), (full,) = _measured(job, 0.1), _measured(job, 1)
        growth, allowed = full["seconds"] / tenth["seconds"], INPUT_COPIES * full["input"] + SPARE_MEGABYTES
        is_linear, is_small, is_found = growth <= MAX_GROWTH, full["peak"] <= allowed, full["true"] == 10
        times = [f"{full['seconds']:.3g}", marked(f"{growth:.1f}", is_linear)]
        memory = [marked(f"{full['peak']:,.0f}", is_small), f"{allowed:,.0f}"]
        terms = [marked(f"{full['true']} of 10", is_found), str(full["false"])]
        yield [job, *times, *memory, *terms], is_linear and is_small and is_found


def thread_rows() -> Iterator[tuple[list[str], bool]]:
    """The long job on two threads, beside what the machine's two cores give two separate fits."""
    (one,), (two,), pair = _measured("long", 1), _measured("long", 1, n_jobs=2), _measured("long", 1, copies=2)
    gain, possible = one["seconds"] / two["seconds"], sum(one["seconds"] / own["seconds"] for own in pair)
    is_same, is_enough = one["numbers"] == two["numbers"], gain >= MIN_SHARE_OF_GAIN * possible
    cells = [f"{one['seconds']:.3g}", f"{two['seconds']:.3g}", marked(f"{gain:.2f}", is_enough), f"{possible:.2f}"]
    yield [*cells, marked("yes" if is_same else "no", is_same)], is_same and is_enough


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))))
