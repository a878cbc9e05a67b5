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


def wrapped_panels(count: int, n_columns: int, size: tuple[float, float], scale: TimeScale) -> tuple[Any, list[Any]]:
    """So many panels over time, in rows. The lowest of each column names the time."""
    figure, axes = panels(-(-count // n_columns), n_columns, size, sharex=True)
    for unused in axes.flat[count:]:
        unused.remove()
    for panel in axes.flat[max(count - n_columns, 0) : count]:
        panel.tick_params(labelbottom=True)
        label_time(panel, scale)
    return figure, list(axes.flat[:count])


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
