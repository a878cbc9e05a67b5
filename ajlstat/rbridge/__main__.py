"""The command line: ``python -m ajlstat.rbridge --install``, or ``python -m ajlstat.rbridge script.R``."""

from __future__ import annotations

import argparse
import os
import sys

from ajlstat.rbridge.embedded import run_script
from ajlstat.rbridge.install import install


def main() -> int | str:
    parser = argparse.ArgumentParser(prog="python -m ajlstat.rbridge", description="Use ajlstat from R.")
    parser.add_argument("--install", action="store_true", help="install the R package, set up to start this Python")
    parser.add_argument("--no-vignette", action="store_true", help="with --install, save the minute that it takes")
    parser.add_argument("script", nargs="?", help="an R script to run through rpy2, with the R package attached")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for the script's commandArgs()")
    given = parser.parse_args()
    if given.install == (given.script is not None):
        parser.error("give either --install or a script")
    if given.script is not None and not os.path.isfile(given.script):
        parser.error(f"there is no file {given.script!r}")
    try:
        if given.install:
            library = install(with_vignette=not given.no_vignette)
            print(f"Installed the R package in {library}, and fitted a model with it. In R, run library(ajlstat).")
            return 0
        return run_script(given.script, given.arguments)
    except (ImportError, RuntimeError) as error:
        return str(error)


if __name__ == "__main__":
    sys.exit(main())
