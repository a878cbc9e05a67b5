"""Repeated work through joblib, and progress bars."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, Literal

from ajlstat.errors import FormulaError

Progress = bool | Literal["auto"]


def progress_bar(progress: Progress, description: str, total: int | None = None) -> Any:
    """A tqdm bar. With "auto" it appears after two seconds, and only in a terminal or a notebook."""
    if not isinstance(progress, bool) and progress != "auto":
        raise FormulaError(f"progress must be True, False or 'auto', not {progress!r}.")
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    shown = watched if progress == "auto" else progress
    delay = 2.0 if progress == "auto" else 0.0
    return tqdm(total=total, desc=description, disable=not shown, delay=delay, leave=False, unit="step")


def _on_one_thread(function: Callable[..., Any], shared: Any, task: Any) -> Any:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return function(shared, task)


def run_tasks(
    function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any], n_jobs: int | None, bar: Any
) -> list[Any]:
    """``[function(shared, task) for task in tasks]`` on joblib's current backend, ticking ``bar``."""
    from joblib import Parallel, delayed, effective_n_jobs

    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise FormulaError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")
    if effective_n_jobs(n_jobs) == 1:
        stream = (function(shared, task) for task in tasks)
    else:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        stream = parallel(delayed(_on_one_thread)(function, shared, task) for task in tasks)
    results = []
    for result in stream:
        results.append(result)
        bar.update()
    return results
