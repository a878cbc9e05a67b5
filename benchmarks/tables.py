"""Writing a benchmark's table into its page of the manual."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

DOCS = Path(__file__).resolve().parents[1] / "docs"


def marked(figure: str, is_met: bool) -> str:
    """The figure, in bold if it misses its target."""
    return figure if is_met else f"**{figure}**"


def with_error(values: pd.Series, digits: int = 3) -> str:
    """The mean and its Monte Carlo error."""
    return f"{values.mean():.{digits}f}±{values.sem():.{digits}f}"


class Cells:
    """Means with their Monte Carlo errors. One that misses its target is bold."""

    def __init__(self) -> None:
        self.misses = 0

    @property
    def verdict(self) -> str:
        return f"Figures that miss their targets: {self.misses}." if self.misses else "Every target is met."

    def __call__(self, values: pd.Series, low: float = -np.inf, high: float = np.inf) -> str:
        is_met = low <= values.mean() <= high
        self.misses += not is_met
        return marked(with_error(values), is_met)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print the text and, with ``write``, put it between the page's ``<!-- name -->`` and ``<!-- /name -->``."""
    print(text, end="\n\n", flush=True)
    if write:
        path = DOCS / page
        marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
        updated, count = marked.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", path.read_text("utf-8"))
        if count != 1:
            raise SystemExit(f"{path} has no place marked {name!r}.")
        path.write_text(updated, "utf-8")
