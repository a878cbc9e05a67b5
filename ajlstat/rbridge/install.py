"""Installing the R package, whose sources come with the Python one."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

# As R itself does, make a personal library if the first one cannot be written to.
_INSTALL_FOR_USER = """
target <- .libPaths()[1]
if (file.access(target, 2) != 0) {
  target <- path.expand(strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep)[[1]][1])
  dir.create(target, recursive = TRUE, showWarnings = FALSE)
  .libPaths(c(target, .libPaths()))
}
if (!requireNamespace("reticulate", quietly = TRUE)) {
  # A script cannot be asked for a mirror. The first in R's own list redirects to a near one.
  if (!length(getOption("repos")) || "@CRAN@" %in% getOption("repos")) {
    options(repos = c(getOption("repos")[getOption("repos") != "@CRAN@"],
                      CRAN = utils::getCRANmirrors(local.only = TRUE)$URL[1]))
  }
  try(install.packages("reticulate", target))
}
if (!requireNamespace("reticulate", quietly = TRUE)) {
  stop("reticulate could not be installed from ", toString(getOption("repos")), ". Install it in another way (on ",
       "Debian, apt install r-cran-reticulate; with conda, conda install r-reticulate), or name a mirror that you ",
       "can reach with options(repos = ) in .Rprofile, and run this again.", call. = FALSE)
}
cat("", target, sep = "\\n")
"""

_FIT_WITH_PYTHON = "ajlstat:::fit_a_small_model(commandArgs(TRUE))"
_run = partial(subprocess.run, capture_output=True, text=True, errors="replace")


def r_sources() -> Path:
    """The R package: inside a wheel, or beside the Python package in a clone."""
    here = Path(__file__).resolve().parent
    return here / "r_package" if (here / "r_package").is_dir() else here.parents[1] / "r_bridge"


def install_into(library: Path, r_program: str, sources: Path | None = None) -> None:
    """Install the R package in ``library``, with a note of the Python that it should start."""
    options = ["--no-byte-compile", "--no-test-load", "-l", str(library)]
    done = _run([r_program, "CMD", "INSTALL", *options, str(sources or r_sources())])
    if done.returncode:
        raise RuntimeError(f"R could not install its ajlstat package in {library}:\n{done.stderr.strip()}")
    (library / "ajlstat" / "interpreter").write_bytes(os.fsencode(sys.executable) + b"\n")


def install(*, with_vignette: bool = True) -> Path:
    """Install the R package, and reticulate if need be, for the R on the PATH, and fit a model. Returns the library."""
    r_program, rscript = shutil.which("R"), shutil.which("Rscript")
    if not r_program or not rscript:
        raise RuntimeError("R is not on the PATH. Install R, or add its bin folder to the PATH, and run this again.")
    library = _prepare_library(rscript)
    install_into(library, r_program)
    variables = dict(os.environ)
    variables["R_LIBS"] = os.pathsep.join(filter(None, [str(library), os.environ.get("R_LIBS")]))
    done = _run([rscript, "-e", _FIT_WITH_PYTHON, sys.executable], env=variables)
    if done.returncode:
        raise RuntimeError(f"The R package is in {library}, but cannot fit a model:\n{done.stderr.strip()}")
    print(done.stderr, end="", file=sys.stderr)
    if with_vignette:
        _install_with_vignette(library, r_program, variables | {"RETICULATE_PYTHON": sys.executable})
    return library


def _prepare_library(rscript: str) -> Path:
    """The library to install in, made if need be, once R has reticulate."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "install.R")
        script.write_text(_INSTALL_FOR_USER)
        done = subprocess.run([rscript, str(script)], stdout=subprocess.PIPE)
    if done.returncode:
        raise RuntimeError("The R package was not installed: see R's message above.")
    return Path(os.fsdecode(done.stdout.splitlines()[-1]))


def _install_with_vignette(library: Path, r_program: str, variables: dict[str, str]) -> None:
    """Building runs the vignette, which needs knitr, rmarkdown and pandoc. The package is whole without it."""
    with tempfile.TemporaryDirectory() as folder:
        if _run([r_program, "CMD", "build", str(r_sources())], cwd=folder, env=variables).returncode:
            print("The vignette was left out: it needs R's knitr, rmarkdown and survival, and pandoc.", file=sys.stderr)
        else:
            install_into(library, r_program, next(Path(folder).glob("*.tar.gz")))
