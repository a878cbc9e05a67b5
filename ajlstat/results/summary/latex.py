"""Text and tables for pdflatex, in ASCII and with no package. Rules are booktabs' if that is loaded."""

import re
import unicodedata

from pylatexenc.latexencode import unicode_to_latex

# The characters beyond ASCII whose commands from pylatexenc need no package and no other font encoding.
_PRINTABLE = re.compile(r"(?![«»ÐÞðþĄąĐđĘęĮįŉŊŋŲų])[\xa1-\u017fΑ-Ωα-ω‐–—‘’“”′⁰-₉€→⁄∆−∞≈≠≤≥]")
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "`": "{`}", '"': "''"},
}

# The narrowest of the standard pages, in points, and the em of each size of type on it.
_PAGE, _SIZES = 345.0, {"small": 9.25, "footnotesize": 8.5, "scriptsize": 8.0, "tiny": 6.9}
_RULES = "".join(rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom"))
# In ems: the space on each side of a cell, and the least that a column of labels may be squeezed to.
_PADDING, _MIN_LABELS, _LONGEST_WORD = 0.35, 6.0, 20.0
_WIDTHS = {0.3: " .,:;'|![]ijl", 0.4: "()-frst", 0.5: "0123456789aceogz*/", 0.56: "bdhknpquvxy", 1.03: "MW@m"}


def _character(character: str) -> str:
    if character.isascii():
        return _ESCAPES.get(character, character)
    if _PRINTABLE.match(character) and (command := unicode_to_latex(character, unknown_char_warning=False)).isascii():
        return f"{{{command}}}"
    plain = unicodedata.normalize("NFKC", character)
    return f"{{[U+{ord(character):04X}]}}" if plain == character else "".join(map(_character, plain))


def text(content: str, most: float = _LONGEST_WORD) -> str:
    """Escaped, and free to break within words of over ``most`` ems. A character that TeX lacks is named by its code."""
    words = []
    for word in unicodedata.normalize("NFC", content).split(" "):
        characters, since = [_character(character) for character in word], 0.0
        for position, character in enumerate(word[:-1] if _width(word) > most else ""):
            since += _width(character)
            if character in "([:,_/" or since + _width(word[position + 1]) > most:
                characters[position], since = characters[position] + r"\allowbreak{}", 0.0
        words.append("".join(characters))
    return " ".join(words)


def _width(content: str) -> float:
    """In ems, on the generous side."""
    return sum(map(_character_width, content))


def _character_width(character: str) -> float:
    if not character.isascii():
        return 4.6 if "U+" in _character(character) else 0.8 * len(unicodedata.normalize("NFKC", character))
    return next((width for width, members in _WIDTHS.items() if character in members), 0.8)


def table(lines: list[list[str]], align: str, *, has_header: bool) -> str:
    """In the largest type at which it fits the page, with long labels wrapped."""
    natural = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for size in _SIZES:
        widths = _squeezed(natural, align, _PAGE / _SIZES[size] - 2 * _PADDING * len(align))
        if widths:
            break
    widths = widths or _squeezed(natural, "l" * len(align), _PAGE / _SIZES[size] - 2 * _PADDING * len(align)) or natural

    def cell(content: str, width: float) -> str:
        is_long = _width(content) > width + 1e-9
        return (
            rf"\parbox[t]{{{width:.2f}em}}{{\raggedright\strut {text(content, width)}\strut}}"
            if is_long
            else "".join(map(_character, content))
        )

    rows = [" & ".join(map(cell, cells, widths)) + r" \\" for cells in lines]
    if has_header:
        rows[0] += r" \midrule"
    opening = rf"{{{_RULES}\{size}\setlength{{\tabcolsep}}{{{_PADDING}em}}\begin{{tabular}}{{{align}}}"
    return "\n".join([opening, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}}"])


def _squeezed(natural: list[float], align: str, room: float) -> list[float] | None:
    """Widths within ``room``, from narrowing the widest columns of labels alike. None if they would be too narrow."""
    most = max(natural)
    while most >= min(_MIN_LABELS, max(natural)):
        widths = [min(width, most) if side == "l" else width for width, side in zip(natural, align, strict=True)]
        if sum(widths) <= room:
            return widths
        most -= 0.25
    return None
