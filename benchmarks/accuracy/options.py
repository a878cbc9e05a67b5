"""The command line that every simulation study has."""

from __future__ import annotations

import argparse
import math


def study_parser(description: str | None, *, runs: int, page: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs, help="for each design")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help=f"put the tables in docs/{page}")
    return parser


def seeds_of(options: argparse.Namespace, multiple: float = 1) -> range:
    return range(options.first_seed, options.first_seed + math.ceil(multiple * options.runs))
