"""joblib's worker processes, in a process that R shares."""

import os
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def workers_under_r() -> Iterator[None]:
    """Start workers with this Python's own library, and leave none behind.

    R puts the system's libraries first on the search path, where a worker may find another Python's libpython and
    crash. And R can quit without running Python's exit handlers, leaving idle workers that hold its output open.
    """
    from joblib.externals.loky import get_reusable_executor

    before, libraries = os.environ.get("LD_LIBRARY_PATH"), sysconfig.get_config_var("LIBDIR")
    if before and libraries:
        os.environ["LD_LIBRARY_PATH"] = libraries + os.pathsep + before
    try:
        yield
    finally:
        executor = get_reusable_executor(reuse=True)
        # joblib's own executor also has temporary folders to remove.
        getattr(executor, "terminate", executor.shutdown)()
        if before:
            os.environ["LD_LIBRARY_PATH"] = before
