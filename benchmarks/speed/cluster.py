"""fit() on a Parquet table that no process could hold: python -m benchmarks.speed.cluster FOLDER"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster

import ajlstat
from ajlstat.design import passes
from ajlstat.partitions import map_sum, tasks
from benchmarks.speed.scale import peak_megabytes
from benchmarks.tables import marked

HEADER = ["Measured", "Figure"]
N_FILES, SUBJECTS_A_FILE, N_WORKERS, WORKER_MEMORY = 100, 5000, 2, "1.6GB"
N_DAYS = 1200
SETTINGS = {"T": 20, "p": 40, "K": 2, "irregular": True, "time_varying": True}
# The cluster of the estimate, and the seconds that its scheduler is allowed for each task.
LARGER_ROWS, LARGER_WORKERS, SECONDS_A_TASK = 100_000_000, 32, 0.001


def write_table(folder: Path, n_files: int) -> tuple[Any, float]:
    """Times are whole days, and effects jump overnight. Gives the truth, and the MB in memory."""
    study, megabytes = ajlstat.simulate("S1", **SETTINGS), 0.0
    for number in range(n_files):
        data = study.draw(SUBJECTS_A_FILE)
        data = data.assign(id=data["id"] + number * SUBJECTS_A_FILE, t=np.floor(data["t"] * N_DAYS))
        data.to_parquet(folder / f"part{number}.parquet", index=False, use_dictionary=False, compression=None)
        megabytes += data.memory_usage(deep=True).sum() / 1e6
    return study, megabytes


def measure(folder: str) -> dict[str, Any]:
    """This process holds the client and the scheduler."""
    options = {"threads_per_worker": 1, "memory_limit": WORKER_MEMORY, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}),
        LocalCluster(n_workers=N_WORKERS, **options) as cluster,
        Client(cluster) as client,
        mock.patch.object(map_sum, "tasks_of", _Counted()) as calls,
    ):
        before, start = client.run(os.getpid), time.perf_counter()
        model = ajlstat.ajl("y1 + y2 ~ tv(.)", dd.read_parquet(folder), time="t", groups="id")
        prepared = time.perf_counter()
        results = model.fit(progress=False)
        if client.run(os.getpid) != before:
            raise SystemExit("A worker was restarted, so its peak is not known.")
        return {
            "rows": int(results.nobs),
            "seconds": [prepared - start, time.perf_counter() - prepared],
            "peaks": [peak_megabytes(), *client.run(peak_megabytes).values()],
            "passes": [calls.n_of_design, calls.n_calls],
            "tasks": sum(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values()),
            "selected": results.selected_terms,
            "breaks": sorted(set(results.changepoints["time"])),
        }


class _Counted:
    """Counts the passes over the workers' rows, and keeps none of their arguments."""

    n_calls = n_of_design = 0

    def __call__(self, function: Any, arguments: Any) -> Any:
        self.n_calls += 1
        self.n_of_design += getattr(function, "__module__", None) == passes.__name__
        return tasks.tasks_of(function, arguments)


def cluster_rows(n_files: int = N_FILES) -> Iterator[tuple[list[str], bool]]:
    with tempfile.TemporaryDirectory() as folder:
        study, megabytes = write_table(Path(folder), n_files)
        found = json.loads(
            subprocess.run([sys.executable, "-m", __name__, folder], stdout=subprocess.PIPE, check=True).stdout
        )
    (preparing, fitting), (client, *workers), (of_design, n_passes) = found["seconds"], found["peaks"], found["passes"]
    n_true = len(set(found["selected"]) & set(study.true_terms))
    growth = LARGER_ROWS / found["rows"]
    estimate = growth * ((preparing + fitting) * N_WORKERS / LARGER_WORKERS + found["tasks"] * SECONDS_A_TASK)
    yield ["Rows, and their MB in memory", f"{found['rows']:,}, {megabytes:,.0f}"], True
    for name, peaks in [
        (f"Peak MB of the client with the scheduler (≤ {megabytes / 2:,.0f})", [client]),
        ("Peak MB of each worker (the same limit)", workers),
    ]:
        is_small = max(peaks) < megabytes / 2
        yield [name, marked("; ".join(f"{own:,.0f}" for own in peaks), is_small)], is_small
    yield ["Seconds to read, sort and encode; to fit", f"{preparing:,.0f}; {fitting:,.0f}"], True
    yield ["Passes that build the design; over a few columns", f"{of_design}; {n_passes - of_design}"], True
    yield ["Tasks", f"{found['tasks']:,}"], True
    terms = f"{n_true} of 10; {len(found['selected']) - n_true}"
    yield ["True terms; false terms", marked(terms, n_true == 10)], n_true == 10
    yield ["Changepoints (the truth is 399.5, 599.5, 799.5)", ", ".join(f"{own:g}" for own in found["breaks"])], True
    yield (
        [f"**Estimate:** minutes for {LARGER_ROWS:,} rows on {LARGER_WORKERS} such workers", f"{estimate / 60:.0f}"],
        True,
    )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
