"""Repeated work through joblib, threads for one fit, and progress bars."""

import pickle
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from numbers import Integral
from typing import Any, Literal

from threadpoolctl import ThreadpoolController

from ajlstat.errors import FormulaError
from ajlstat.language import literal

Progress = bool | Literal["auto"]
_ROWS_FOR_THREADS = 200_000
_AHEAD = 4  # results a thread may have waiting, so that it goes on while earlier ones are added up
_n_threads = ContextVar("n_threads", default=1)


def progress_bar(progress: Progress, description: str, total: int | None = None) -> Any:
    """A tqdm bar. With "auto" it appears after two seconds, and only in a terminal or a notebook."""
    if not isinstance(progress, bool) and progress != "auto":
        raise FormulaError(f"progress must be {literal(True)}, {literal(False)} or 'auto', not {progress!r}.")
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    shown = watched if progress == "auto" else progress
    delay = 2.0 if progress == "auto" else 0.0
    return tqdm(total=total, desc=description, disable=not shown, delay=delay, leave=False, unit="step")


@cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes milliseconds, a tenth of a small path."""
    return ThreadpoolController().select(user_api="blas")


def _check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise FormulaError(f"n_jobs must be {literal(None)} or a whole number other than 0, not {n_jobs!r}.")


@contextmanager
def threads(n_rows: int, n_jobs: int | None = None) -> Iterator[None]:
    """A context in which `on_threads` has ``n_jobs`` threads, counted as joblib counts.

    BLAS is held to one, unless the study is large and no number is given. NumPy and SciPy each have a pool of threads.
    On many small matrices the two fight, and a fit can take ten times as long as on one thread.
    """
    _check_jobs(n_jobs)
    count = int(n_jobs or 1)
    if count < 0:
        from joblib import cpu_count

        count = max(cpu_count() + 1 + count, 1)
    token = _n_threads.set(count)
    try:
        with _blas().limit(limits=None if n_jobs is None and n_rows >= _ROWS_FOR_THREADS else 1):
            yield
    finally:
        _n_threads.reset(token)


def on_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """``map(function, items)``, in order. Only a few results wait at a time, since each may be large."""
    items, count = list(items), _n_threads.get()
    if count == 1 or len(items) == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(count) as pool:
        waiting: deque[Future[Any]] = deque()
        for item in items:
            waiting.append(pool.submit(copy_context().run, function, item))
            if len(waiting) > _AHEAD * count:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def _run_task(function: Callable[..., Any], shared: Any, task: Any) -> Any:
    """On one BLAS thread, so that workers do not fight over cores and every backend rounds alike."""
    with _blas().limit(limits=1):
        return function(shared, task)


def _held_by_cluster(client: Any, shared: Any) -> Any:
    """A Dask future of ``shared``, which each worker fetches once.

    joblib would scatter it, and scattered data die with their worker. A task's result can be made again.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, pickle.dumps(shared, pickle.HIGHEST_PROTOCOL), pure=False)


def run_tasks(
    function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any], n_jobs: int | None, bar: Any
) -> list[Any]:
    """``[function(shared, task) for task in tasks]`` on joblib's current backend, ticking ``bar``."""
    from joblib.parallel import Parallel, delayed, get_active_backend

    _check_jobs(n_jobs)
    backend, _ = get_active_backend()
    parallel = Parallel(n_jobs, return_as="generator" if backend.supports_return_generator else "list")
    client = getattr(backend, "client", None)
    if client is not None and backend.effective_n_jobs(parallel.n_jobs) > 1 and n_jobs != 1:
        shared = _held_by_cluster(client, shared)
    elif client is not None:
        parallel = Parallel(1, backend="sequential", return_as="generator")
    results = []
    with _blas().limit(limits=1):
        for result in parallel(delayed(_run_task)(function, shared, task) for task in tasks):
            results.append(result)
            bar.update()
    return results
