"""The R program written against the first release, through both transports."""

import sys
from pathlib import Path

import pytest

PROGRAM = Path(__file__).with_name("program.R")


@pytest.mark.r
@pytest.mark.parametrize("transport", ["reticulate", "rpy2"])
def test_the_r_program_runs(request, run, transport):
    if transport == "rpy2":
        done = run(sys.executable, "-m", "ajlstat.rbridge", PROGRAM)
    else:
        done = run("Rscript", PROGRAM, R_LIBS=request.getfixturevalue("r_library"))
    assert done.returncode == 0, done.stderr
    assert "The program ran" in done.stdout
