"""The default fit on real tables: python -m benchmarks.real [names] [--pictures FOLDER] [--write]"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import joblib

from benchmarks.real.checks import RealFit
from benchmarks.real.picture import draw
from benchmarks.real.tables import TABLES
from benchmarks.tables import markdown, publish


def one_table(table: tuple[str, ...], pictures: Path | None) -> list[str]:
    fit = RealFit.of(*table)
    if pictures:
        draw(fit, pictures / f"{fit.name}.png")
    breaks = fit.results.changepoints.drop_duplicates(["term", "time"])
    return [
        f"{table[0]}::{fit.name}",
        ", ".join(f"`{label}`" for label in fit.results.selected_terms),
        ", ".join(f"`{point.term}` at {point.time:g}" for point in breaks.itertuples()),
        "; ".join(fit.faults()),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--pictures", type=Path, help="draw each fit over its data, into this folder")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the table in docs/accuracy.md")
    options = parser.parse_args()
    tables = [table for table in TABLES if not options.names or table[1] in options.names]
    if len(tables) < len(options.names):
        parser.error(f"The tables are {', '.join(table[1] for table in TABLES)}.")
    if options.pictures:
        options.pictures.mkdir(parents=True, exist_ok=True)
    rows = joblib.Parallel(options.jobs)(joblib.delayed(one_table)(table, options.pictures) for table in tables)
    faults = [f"{row[0]}: {row[-1]}." for row in rows if row[-1]]
    table = markdown(["Table", "Terms", "Breaks"], (row[:-1] for row in rows))
    publish("accuracy.md", "real", f"{table}\n\n{' '.join(faults) or 'No fit has a fault.'}", options.write)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
