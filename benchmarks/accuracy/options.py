"""The command line that every simulation study has."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import joblib


def study_parser(description: str | None, *, runs: int, page: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs, help="for each design")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--store", type=Path, help="a folder that keeps each run's scores, so that a study can resume")
    parser.add_argument("--write", action="store_true", help=f"put the tables in docs/{page}")
    return parser


def seeds_of(options: argparse.Namespace, multiple: float = 1) -> range:
    return range(options.first_seed, options.first_seed + math.ceil(multiple * options.runs))


def run_all(options: argparse.Namespace, one_run: Callable[..., Any], tasks: Iterable[Iterable[Any]]) -> list[Any]:
    """Each task is the arguments of one run."""
    stored = joblib.Memory(options.store, verbose=0).cache(one_run)
    return list(joblib.Parallel(options.jobs)(joblib.delayed(stored)(*task) for task in tasks))
