import os
import subprocess
import sys

import pytest


@pytest.fixture(scope="session")
def run():
    """Runs a command with some more environment variables, and returns the finished process."""

    def run(*command, **variables):
        environment = {name: value for name, value in os.environ.items() if name != "RETICULATE_PYTHON"}
        environment |= {name: str(value) for name, value in variables.items()}
        return subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True, timeout=300)

    return run


@pytest.fixture(scope="session")
def r_library(run, tmp_path_factory):
    """A library in which the documented set-up step has put the R package."""
    if run("Rscript", "-e", "library(reticulate)").returncode:
        pytest.skip("needs R's reticulate: see docs/r.md")
    library = tmp_path_factory.mktemp("library")
    done = run(sys.executable, "-m", "ajlstat.rbridge", "--install", R_LIBS=library)
    assert done.returncode == 0, done.stderr
    assert str(library) in done.stdout
    return library
