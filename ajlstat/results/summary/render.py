"""Tables of text as a statsmodels Summary, in which a user's label is always text and never markup."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ajlstat.results.summary import latex

_GUTTER, _MIN_LABEL = 2, 16
_GROUPED = re.compile(r"\d{1,3}(,\d{3})+")
# What a spreadsheet would compute: anything but a number that starts with one of these signs.
_FORMULA = re.compile(r"\s*[=+@-](?!(\d+\.?\d*(e[+-]?\d+)?|inf)\*? ?$)")


@dataclass(frozen=True)
class Section:
    """A table. ``align`` has an "l" or an "r" for each column, and ``footer`` says what was left out."""

    title: str
    header: list[str]
    rows: list[list[str]]
    align: str
    footer: str = ""

    @property
    def lines(self) -> list[list[str]]:
        return ([self.header] if self.header else []) + self.rows

    def fits(self, width: int) -> bool:
        """Whether its text has room on so wide a page, once long labels are cut."""
        widths = zip((max(map(len, column)) for column in zip(*self.lines, strict=True)), self.align, strict=True)
        return (
            sum((min(each, _MIN_LABEL) if side == "l" else each) + _GUTTER for each, side in widths) - _GUTTER <= width
        )


def shorten(text: str, width: int) -> str:
    """One line of at most ``width`` characters, cut in the middle, since labels often differ at their ends."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)
    tail = (width - 3) // 2
    return text if len(text) <= width else text[: width - 3 - tail] + "..." + text[len(text) - tail :]


def _text_table(section: Section, page: int) -> list[str]:
    """Long labels are cut. Numbers never are: those that find no room go on in a block below, as in R."""
    widths = [max(map(len, column)) for column in zip(*section.lines, strict=True)]
    labels = [j for j, side in enumerate(section.align) if side == "l"]

    def excess(columns: Iterable[int]) -> int:
        return sum(widths[j] + _GUTTER for j in columns) - _GUTTER - page

    while excess(range(len(widths))) > 0 and widths[widest := max(labels, key=widths.__getitem__)] > _MIN_LABEL:
        widths[widest] -= 1
    n_stubs, blocks = min(len(section.align) - len(section.align.lstrip("l")), 2), [[0]]
    for j in range(1, len(widths)):
        if section.header and len(blocks[-1]) > n_stubs and excess([*blocks[-1], j]) > 0:
            blocks.append(list(range(n_stubs)))
        blocks[-1].append(j)

    def line(cells: list[str], block: list[int]) -> str:
        gutter = " " * min(_GUTTER + max(-excess(block), 0) // max(len(block) - 1, 1), 6)
        parts = (f"{shorten(cells[j], widths[j]):{'<' if section.align[j] == 'l' else '>'}{widths[j]}}" for j in block)
        return gutter.join(parts).rstrip()

    lines = [section.title] if section.title else []
    for block in blocks:
        lines += [line(section.header, block), "-" * page] if section.header else []
        lines += [line(cells, block) for cells in section.rows]
    return [*lines, *textwrap.wrap(section.footer, page)]


def _html_table(section: Section) -> str:
    caption = f"<caption>{html.escape(section.title)}</caption>" if section.title else ""
    parts = [f'<table class="simpletable">{caption}']
    sides = ["left" if side == "l" else "right" for side in section.align]
    for cells in section.lines:
        tag = "th" if cells is section.header else "td"
        pairs = zip(cells, sides, strict=True)
        row = "".join(f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>' for cell, side in pairs)
        parts.append(f"<tr>{row}</tr>")
    return "\n".join([*parts, "</table>"])


def _csv_cell(text: str) -> str:
    text = shorten(text, len(text)).rstrip()
    return text.replace(",", "") if _GROUPED.fullmatch(text) else "'" + text if _FORMULA.match(text) else text


def _csv(rows: list[list[str]]) -> str:
    """The rows, all made as long as the longest."""
    stream, width = io.StringIO(), max(map(len, rows))
    csv.writer(stream, lineterminator="\n").writerows(
        [*map(_csv_cell, row), *[""] * (width - len(row))] for row in rows
    )
    return stream.getvalue()


def _latex_table(section: Section) -> str:
    lines = [[shorten(cell, len(cell)) for cell in cells] for cells in section.lines]
    return latex.table(lines, section.align, has_header=bool(section.header))


def _without_mathjax(markup: str) -> str:
    """These classes keep a notebook from reading labels as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{markup}\n</div>'


class _Table(SimpleTable):
    """statsmodels' own does not escape its cells."""

    def __init__(self, section: Section) -> None:
        super().__init__(section.rows, section.header or None, title=section.title or None)
        self._section = section

    def as_html(self, **_: Any) -> str:
        return _without_mathjax(_html_table(self._section))

    def as_csv(self, **_: Any) -> str:
        return _csv(self._section.lines)

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        table = _latex_table(self._section)
        return "\n".join([r"\begin{center}", table, r"\end{center}"]) if center else table


class AJLSummary(Summary):
    """A statsmodels summary that escapes its labels and keeps to a page's width.

    ``tables`` holds the same cells as statsmodels ``SimpleTable`` objects.
    """

    def __init__(self, title: str, formula: str, sections: list[Section], notes: list[str], width: int) -> None:
        super().__init__()
        self._width = width
        self._title, self._formula, self._sections, self._notes = title, formula, sections, notes
        self.tables = [_Table(section) for section in sections]
        self.extra_txt = "\n".join(notes)

    def __repr__(self) -> str:
        return self.as_text()

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes of your own under the tables."""
        self._notes = [*self._notes, *etext]
        self.extra_txt = "\n".join(self._notes)

    def as_text(self) -> str:
        """Plain text, within 100 columns."""
        width = self._width
        lines = [self._title.center(width).rstrip(), "=" * width, *textwrap.wrap(self._formula, width), "-" * width]
        for section in self._sections:
            lines += [*_text_table(section, width), "=" * width]
        for number, note in enumerate(self._notes, 1):
            lines += textwrap.wrap(f"[{number}] {note}", width, subsequent_indent="    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """An HTML fragment."""
        parts = [f"<h3>{self._title}</h3>", f"<p><code>{html.escape(self._formula)}</code></p>"]
        for section in self._sections:
            footer = f"<p>{html.escape(section.footer)}</p>" if section.footer else ""
            parts.append(_html_table(section) + footer)
        parts.append("<ol>" + "".join(f"<li>{html.escape(note)}</li>" for note in self._notes) + "</ol>")
        return _without_mathjax("\n".join(parts))

    def as_csv(self) -> str:
        """One rectangle of cells. A label that a spreadsheet would compute starts with an apostrophe."""
        rows = [[self._title], [self._formula]]
        for section in self._sections:
            rows += [[section.title], *section.lines, *([[section.footer]] if section.footer else [])]
        return _csv([*rows, [""], *([f"[{number}] {note}"] for number, note in enumerate(self._notes, 1))])

    def as_latex(self) -> str:
        """A LaTeX fragment that fits a page's width. It needs no package, and looks best with booktabs."""

        def text(content: str) -> str:
            return latex.text(shorten(content, len(content)))

        parts = [r"\begin{center}", rf"\textbf{{{self._title}}}\par", rf"\texttt{{{text(self._formula)}}}\par"]
        for section in self._sections:
            parts.append(r"\medskip")
            if section.title:
                parts.append(rf"\textbf{{{text(section.title)}}}\par\nopagebreak")
            parts.append(_latex_table(section) + r"\par")
            if section.footer:
                parts.append(rf"\nopagebreak{{\footnotesize\raggedright {text(section.footer)}\par}}")
        notes = [rf"{{[{number}]}} {text(note)}\par" for number, note in enumerate(self._notes, 1)]
        return "\n".join([*parts, r"\end{center}", r"{\footnotesize\raggedright", *notes, "}"])
