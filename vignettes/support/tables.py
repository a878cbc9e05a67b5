"""Tables of means with Monte Carlo errors, as the manual prints them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import pandas as pd


def summarize(
    scores: pd.DataFrame, by: list[str], digits: Mapping[str, int], published: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Cells of "mean±standard error / published figure" for the columns in ``digits``, to so many decimals.

    ``published`` is indexed by ``by``, and may lack rows and columns.
    """
    groups = scores.groupby(by, sort=False)
    cells = {}
    for name, places in digits.items():
        style = f"{{:.{places}f}}".format
        cells[name] = groups[name].mean().map(style) + "±" + groups[name].sem().map(style)
        if published is not None and name in published:
            cells[name] += (" / " + published[name].map(style)).reindex(cells[name].index, fill_value="")
    return pd.DataFrame(cells)


def show(table: pd.DataFrame, path: Path) -> None:
    """Print a table, and write it to ``path`` as Markdown."""
    print(table.to_string(), end="\n\n")
    flat = table.reset_index().astype(str)
    rows = [list(flat.columns), ["---"] * flat.shape[1], *flat.to_numpy().tolist()]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"| {' | '.join(row)} |\n" for row in rows), encoding="utf-8")
