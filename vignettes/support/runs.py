"""Resumable runs through joblib."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from joblib import Parallel, delayed


class Run(NamedTuple):
    scenario: str
    method: str
    seed: int

    def path(self, cache: Path) -> Path:
        return cache / self.scenario / self.method / f"{self.seed}.json"


Scorer = Callable[[Run], Mapping[str, float]]


def run_all(score: Scorer, runs: Sequence[Run], cache: Path, n_jobs: int = 1) -> pd.DataFrame:
    """A row of scores for each run. Only runs that ``cache`` lacks are computed, and each is saved as it ends.

    They start seed by seed, so that stopping early leaves about as many of every scenario and method.
    """
    missing = sorted((run for run in runs if not run.path(cache).exists()), key=lambda run: run.seed)
    Parallel(n_jobs=n_jobs)(delayed(_save)(score, run, run.path(cache)) for run in missing)
    return pd.DataFrame([run._asdict() | json.loads(run.path(cache).read_text()) for run in runs])


def _save(score: Scorer, run: Run, path: Path) -> None:
    text = json.dumps({name: float(value) for name, value in score(run).items()})
    path.parent.mkdir(parents=True, exist_ok=True)
    # Renaming is atomic, so an interruption cannot leave half a file to be read as a result.
    draft = path.with_suffix(f".{os.getpid()}.part")
    draft.write_text(text)
    draft.replace(path)
