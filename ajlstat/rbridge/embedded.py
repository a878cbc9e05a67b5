"""R inside Python, through rpy2."""

from __future__ import annotations

import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ajlstat.rbridge.install import install_into
from ajlstat.rbridge.service import hand_over, reply, serve
from ajlstat.results.results import AJLResults
from ajlstat.version import __version__

_RUN_SCRIPT = """
function(path) {
  options(warn = 1)
  on.exit(grDevices::graphics.off())
  tryCatch({ source(path, print.eval = TRUE); 0L }, error = function(e) { message("Error: ", conditionMessage(e)); 1L })
}
"""


def _rinterface() -> Any:
    """rpy2's low level, where no converter of the user's can touch what crosses."""
    try:
        from rpy2 import rinterface
    except ModuleNotFoundError:
        raise ImportError("Running R inside Python needs rpy2. Install R, then run: pip install rpy2") from None
    except Exception as error:
        raise ImportError(
            f"rpy2 cannot start R ({error}). Check that R is on the PATH. With an old R, such as 4.2, run: "
            "pip install rpy2==3.6.6 rpy2-rinterface==3.6.5"
        ) from None
    return rinterface


@cache
def _transport() -> Any:
    """`serve` as an R function. The cache keeps it alive for as long as R may call it."""
    rinterface = _rinterface()

    def serve_r(message: Any) -> Any:
        return _raw(serve(np.asarray(message).tobytes()))

    return rinterface.rternalize(serve_r)


def _raw(content: bytearray) -> Any:
    return _rinterface().ByteSexpVector.from_memoryview(memoryview(content))


def attach() -> None:
    """Attach the R package in the R that rpy2 embeds, served by this Python process.

    Afterwards ``ajl()`` and the rest work in ``%%R`` cells and in ``rpy2.robjects.r``. Neither reticulate nor an
    installed R package is needed: the package goes into R's temporary folder. Calling this again is harmless.

    Returns
    -------
    None

    Examples
    --------
    >>> from ajlstat import rbridge
    >>> rbridge.attach()
    >>> from rpy2 import robjects
    >>> robjects.r('exists("ajl")')[0]
    True
    """
    rinterface = _rinterface()
    rinterface.initr()
    run = rinterface.evalr
    if not run('isNamespaceLoaded("ajlstat")')[0]:
        library = Path(run('tempfile("library")')[0])
        library.mkdir()
        install_into(library, run('file.path(R.home("bin"), "R")')[0])
        run('function(library) loadNamespace("ajlstat", lib.loc = library)')(str(library))
    run("ajlstat:::connect")(_transport(), __version__)
    run('if (!"package:ajlstat" %in% search()) attachNamespace("ajlstat")')


def to_r(results: AJLResults) -> Any:
    """A fit made in Python, as the object that R's ``ajl()`` returns. Hand it over with ``%%R -i name``.

    Its labels stay as the Python formula wrote them, and Python computes its terms when R predicts.

    Parameters
    ----------
    results : AJLResults

    Returns
    -------
    R list
        Of class ``ajl``, as an rpy2 object.

    Examples
    --------
    >>> import ajlstat
    >>> study = ajlstat.simulate("S1", p=3, s=2, K=2)
    >>> results = ajlstat.ajl(study.formula, study.data, time="t", groups="id").fit()
    >>> from ajlstat import rbridge
    >>> list(rbridge.to_r(results).rclass)
    ['ajl']
    """
    if not isinstance(results, AJLResults):
        raise TypeError(f"to_r takes the results of fit() or fit_regularized(), not a {type(results).__name__}.")
    attach()
    return _rinterface().evalr("ajlstat:::fit_from_python")(_raw(reply(lambda: hand_over(results))))


def run_script(path: str, arguments: list[str]) -> int:
    """Run an R script much as Rscript would, with the package attached. Returns its exit status."""
    rinterface = _rinterface()
    from rpy2.rinterface_lib import callbacks, embedded

    def quit_process(save: int, status: int, run_last: int) -> None:
        # R's quit() must not return, and an exception cannot pass through R's stack.
        rinterface.evalr("grDevices::graphics.off(); unlink(tempdir(), recursive = TRUE)")
        sys.stdout.flush()
        os._exit(status)

    callbacks.consolewrite_warnerror = lambda s: print(s, end="", file=sys.stderr, flush=True)
    callbacks.cleanup = quit_process
    command_line: Any = ("ajlstat", "--quiet", "--no-save", "--no-restore", "--args", *arguments)
    embedded.set_initoptions(command_line)
    rinterface.initr(interactive=False)
    attach()
    return int(rinterface.evalr(_RUN_SCRIPT)(path)[0])
