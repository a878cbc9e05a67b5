"""What the environment asks of the two long analyses."""

from __future__ import annotations

import os
from pathlib import Path

QUICK = os.environ.get("AJLSTAT_QUICK") == "1"
N_RUNS = int(os.environ.get("AJLSTAT_RUNS", 2 if QUICK else 20))
N_JOBS = int(os.environ.get("AJLSTAT_JOBS", 1))
OUTPUT = Path(os.environ.get("AJLSTAT_OUTPUT", "build/vignettes")).resolve()

if N_RUNS < 2:
    raise ValueError("AJLSTAT_RUNS must be at least 2, or there is no Monte Carlo error.")
