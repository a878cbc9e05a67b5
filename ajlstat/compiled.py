"""Compilation of the inner loops."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# Kernels allocate nothing, so they can do without reference counts (_nrt), which cost more than short loops.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


@cache
def _digest(folder: Path) -> str:
    """Of the sources beside a kernel, among which are its helpers, and of this file."""
    sources = [*sorted(folder.glob("*.py")), Path(__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if there is anywhere to write it.

    numba finds that code by the function's name, and checks only its file's time and size. So the name carries a
    digest of all that the code may be made from, and an upgrade never runs an old kernel.
    """
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, which needs no Python wrapper."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A long helper that has one caller. Compiled only as a part of that, it is optimised once instead of twice."""
    options: dict[str, Any] = {**_OPTIONS, "inline": "always"}
    return numba.njit(**options)(function)
