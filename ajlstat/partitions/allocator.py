"""The C allocator of a Dask worker.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_, under which glibc gives back each array's pages as it is freed. A
pass makes and frees arrays for every chunk, and can then spend more time on page faults than on its sums. So a task
keeps what it frees, and gives it back at its end.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

# By the variable that sets it at a process's start: its number for mallopt, and its value during a task.
_SETTINGS = {
    b"MALLOC_TRIM_THRESHOLD_": (-1, 2**28),
    b"MALLOC_TOP_PAD_": (-2, 2**26),
    b"MALLOC_MMAP_THRESHOLD_": (-3, 2**25),
}
_DEFAULT = 2**17


@cache
def _as_started() -> tuple[Any, dict[int, int]] | None:
    """glibc and its settings, if this process was started so. Any other adapts them itself, and is left alone."""
    try:
        # os.environ will not do: Dask sets the variable there in the process that starts the workers too.
        started = dict(entry.partition(b"=")[::2] for entry in Path("/proc/self/environ").read_bytes().split(b"\0"))
        settings = {number: int(started.get(name, _DEFAULT)) for name, (number, _) in _SETTINGS.items()}
        return (ctypes.CDLL("libc.so.6"), settings) if b"MALLOC_TRIM_THRESHOLD_" in started else None
    except (OSError, ValueError):
        return None


@contextmanager
def reusing_memory() -> Iterator[None]:
    if (found := _as_started()) is None:
        yield
        return
    glibc, settings = found
    for number, value in _SETTINGS.values():
        glibc.mallopt(number, value)
    try:
        yield
    finally:
        for number, value in settings.items():
            glibc.mallopt(number, value)
        glibc.malloc_trim(0)
