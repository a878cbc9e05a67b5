"""Importing, and the first fit with its compilation, each in a new process."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks.speed.report import Ratio

PEER = "`import statsmodels.api`"
STUDY = "import ajlstat; study = ajlstat.simulate('S1')"
FIT = "str(ajlstat.ajl(study.formula, study.data, time='t', groups='id').fit().summary())"


def _seconds(statement: str, before: str = "pass", **environment: str) -> float:
    code = f"import time; {before}; start = time.perf_counter(); {statement}; print(time.perf_counter() - start)"
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, check=True)
    return float(done.stdout)


def startup_ratios(repeats: int) -> Iterator[Ratio]:
    pairs = [[_seconds(f"import {name}") for name in ("ajlstat", "statsmodels.api")] for _ in range(2 * repeats + 1)]
    ours, peer = np.median(pairs, axis=0)
    yield Ratio("`import ajlstat`", PEER, ours, peer, 1)
    first = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as empty_cache:
            first.append(_seconds(FIT, STUDY, NUMBA_CACHE_DIR=empty_cache))
    yield Ratio("The first `fit()` after installing, with compilation", PEER, float(np.median(first)), peer, 1 / 4)
