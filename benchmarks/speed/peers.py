"""Setting up and running the peers."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
ADELIE = "adelie==1.1.52"


def adelie_python(folder: Path) -> Path:
    """adelie pins an old NumPy, so it lives in an environment of its own."""
    python = folder / "bin" / "python"
    if not python.exists() or subprocess.run([python, "-c", "import adelie"], capture_output=True).returncode:
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", ADELIE], check=True)
    return python


def adelie_path(python: Path, **problem: np.ndarray) -> tuple[float, np.ndarray]:
    """Seconds, and the coefficients as lambdas × (column, function) × outcomes."""
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "problem.npz"), Path(folder, "answer.npz")
        np.savez(given, **problem)
        subprocess.run([python, HERE / "adelie_path.py", given, answer], check=True)
        with np.load(answer) as found:
            return float(found["seconds"]), found["coefficients"]


def mgcv_seconds(data: pd.DataFrame, limit: float, family: str = "gaussian", select: bool = True) -> tuple[float, bool]:
    """The seconds that bam ran, and whether it was stopped at the limit."""
    if shutil.which("Rscript") is None:
        raise SystemExit("The comparison with mgcv needs R with mgcv and OpenBLAS (on Debian: .ci/r install).")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        command = ["Rscript", HERE / "mgcv_bam.R", Path(folder, "data.csv"), family, str(select)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            if process.stdout.readline().strip() != "ready":
                raise SystemExit("mgcv did not start.")
            start = time.perf_counter()
            try:
                if process.wait(limit):
                    raise SystemExit("mgcv failed.")
            except subprocess.TimeoutExpired:
                process.kill()
                return limit, True
            return time.perf_counter() - start, False
