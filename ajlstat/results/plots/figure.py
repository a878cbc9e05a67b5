"""What all figures share: a grid of panels, a time axis, and labels that are never read as markup."""

import re
import textwrap
from itertools import zip_longest
from typing import Any

import matplotlib.pyplot as plt
from matplotlib import dates, ticker

from ajlstat.arrays import Array
from ajlstat.tables.timescale import TimeScale

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MAX_LEGEND, _MAX_NAMED_TICKS = 10, 8
_LETTERS_AN_INCH, _LINE_HEIGHT = 16, 0.14  # of a caption


def panels(n_rows: int, n_columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    figsize = (max(size[0] * n_columns + 0.5, 5.0), size[1] * n_rows + 0.7)
    figure, axes = plt.subplots(n_rows, n_columns, figsize=figsize, squeeze=False, layout="constrained", **options)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.xaxis.label.set_size(9)
        panel.yaxis.label.set_size(9)
    return figure, axes


def wrapped_panels(
    clocks: list[tuple[str, TimeScale] | None], n_columns: int, size: tuple[float, float]
) -> tuple[Any, list[Any]]:
    """A panel over each of these times, in rows, or a blank for None. It names its time unless the one below does."""
    figure, axes = panels(-(-len(clocks) // n_columns), n_columns, size)
    used = []
    for position, (panel, clock) in enumerate(zip_longest(list(axes.flat), clocks)):
        if clock is None:
            panel.remove()
            continue
        if clock[0] != "cycle" and (first := clocks.index(clock)) < position:
            panel.sharex(axes.flat[first])
        if clock[0] != "cycle" and clocks[position + n_columns : position + n_columns + 1] == [clock]:
            panel.tick_params(labelbottom=False)
        else:
            label_time(panel, clock[1])
        used.append(panel)
    return figure, used


def add_caption(figure: Any, text: str) -> None:
    """Under the panels, on room of its own."""
    lines = textwrap.wrap(text, int(_LETTERS_AN_INCH * figure.get_figwidth()))
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * len(lines))
    figure.supxlabel("\n".join(lines), x=0.01, ha="left", ma="left", fontsize=8, color="0.25", **PLAIN)


def wrap(label: str, width: int) -> str:
    """On about three lines at most, which end at spaces, brackets and the like where they can."""
    lines = [""]
    for piece in re.findall(rf"[(\[]?[^ (\[:,_]{{0,{width - 2}}}[ :,_]?", clip(label, 3 * width)):
        if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def clip(label: str, width: int = 34) -> str:
    return label if len(label) <= width else label[: width // 2] + "…" + label[1 - width // 2 :]


def positions(scale: TimeScale, axis: Array) -> Any:
    """Times as Matplotlib takes them: dates in their own zone's clock time, and durations as days."""
    return scale.from_axis(axis).tz_localize(None).to_numpy() if scale.kind == "date" else axis


def label_time(panel: Any, scale: TimeScale) -> None:
    panel.set_xlabel(f"{scale.name} (days)" if scale.kind == "duration" else scale.name, **PLAIN)
    if 0 < len(scale.labels) <= _MAX_NAMED_TICKS:
        panel.set_xticks(
            list(scale.labels.values()), list(scale.labels), rotation=30 * (len(scale.labels) > 5), **PLAIN
        )
    elif scale.kind == "date":
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        # Years are wide, and must be written out.
        panel.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3))
        panel.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 7))


def legend(panel: Any, lines: list[Any], labels: list[str], **options: Any) -> None:
    box = panel.legend(lines, ["-"] * len(lines), **{"fontsize": 8, "frameon": False, **options})
    box.get_title().set(**PLAIN)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=clip(label), **PLAIN)
