"""What all figures share: a grid of panels, a time axis, and labels that are never read as markup."""

import re
from typing import Any

import matplotlib.pyplot as plt
from matplotlib import dates

from ajlstat.arrays import Array
from ajlstat.tables.timescale import TimeScale

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MAX_LEGEND, _MAX_NAMED_TICKS = 10, 8


def panels(n_rows: int, n_columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    figsize = (max(size[0] * n_columns + 0.5, 5.0), size[1] * n_rows + 0.7)
    figure, axes = plt.subplots(n_rows, n_columns, figsize=figsize, squeeze=False, layout="constrained", **options)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, axes


def wrapped_panels(
    clocks: list[tuple[str, TimeScale]], n_columns: int, size: tuple[float, float]
) -> tuple[Any, list[Any]]:
    """A panel over each of these times, in rows. It names its time, unless the one below it has the same."""
    figure, axes = panels(-(-len(clocks) // n_columns), n_columns, size)
    for unused in axes.flat[len(clocks) :]:
        unused.remove()
    for position, (panel, clock) in enumerate(zip(axes.flat, clocks, strict=False)):
        if clock[0] != "cycle" and (first := clocks.index(clock)) < position:
            panel.sharex(axes.flat[first])
        if clock[0] != "cycle" and clocks[position + n_columns : position + n_columns + 1] == [clock]:
            panel.tick_params(labelbottom=False)
        else:
            label_time(panel, clock[1])
    return figure, list(axes.flat[: len(clocks)])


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
    if scale.kind == "date":
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def legend(panel: Any, lines: list[Any], labels: list[str], **options: Any) -> None:
    box = panel.legend(lines, ["-"] * len(lines), **{"fontsize": 8, "frameon": False, **options})
    box.get_title().set(**PLAIN)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=clip(label), **PLAIN)
