"""A user's label is text wherever it is shown, and never markup."""

import io
import re
from xml.etree import ElementTree

import pytest

from tests.formula.helpers import build, clean_table

NAMES = {"y": "<b>", "z": r"$\frac{$", "age": "$x_1$", "dose": "a&b", "t": "_50% #$t^$"}
ESCAPES = {
    **{rf"\text{name}{{}}": sign for name, sign in [("less", "<"), ("greater", ">"), ("asciicircum", "^")]},
    **{"\\" + sign: sign for sign in "&%$#_{}"},
    **{r"\textbackslash{}": "\\", "{[}": "[", "{]}": "]"},
}
LEVEL = "site[T.<i>$}$]"


@pytest.fixture(scope="module")
def model():
    table = clean_table().replace({"site": {"a": "0", "b": "<i>$}$"}}).rename(columns=NAMES)
    return build(table, r"`<b>` + `$\frac{$` ~ site + tv(`$x_1$`) + tv(`a&b`)", time=NAMES["t"])


@pytest.fixture(scope="module")
def results(model):
    return model.fit()


def test_html_holds_labels_as_text(results):
    summary = results.summary()
    for markup in (
        summary._repr_html_(),
        "<div>" + "".join(table._repr_html_() for table in summary.tables) + "</div>",
    ):
        page = ElementTree.fromstring(markup)
        assert not {"b", "i"} & {element.tag for element in page.iter()}
        assert all(label in "".join(page.itertext()) for label in [*NAMES.values(), LEVEL])
        assert "mathjax_ignore" in markup


def test_latex_holds_labels_as_text(results):
    summary, escape = results.summary(), re.compile("|".join(map(re.escape, ESCAPES)))
    for source in (summary._repr_latex_(), "".join(table.as_latex_tabular() for table in summary.tables)):
        read_back = escape.sub(lambda match: ESCAPES[match.group()], source)
        assert all(label in read_back for label in [*NAMES.values(), LEVEL])
        markup = escape.sub("", source)
        assert not set(markup) & set("$%#_^<>~")
        assert markup.count("{") == markup.count("}")
        for columns, body in re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\bottomrule", markup, re.DOTALL):
            assert {row.count("&") for row in body.split(r"\\")[:-1]} == {len(columns) - 1}


def drawn_texts(figure):
    """Matplotlib writes plain text whole into an SVG, and mathematics glyph by glyph."""
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing := io.BytesIO(), format="svg")
    return " ".join(node.text or "" for node in ElementTree.fromstring(drawing.getvalue()).findall(".//{*}text"))


def test_plots_draw_labels_as_text(model, results):
    curves = drawn_texts(results.plot(["site", "$x_1$", "a&b"]))
    assert all(label in curves for label in [*NAMES.values(), LEVEL])
    diagnostics = drawn_texts(results.plot_diagnostics())
    assert all(NAMES[name] in diagnostics for name in "yzt")
    path = drawn_texts(model.path().plot())
    assert all(NAMES[name] in path for name in ("age", "dose"))


def test_long_labels_and_line_breaks_keep_the_text_summary_in_shape():
    table = clean_table().rename(columns={"dose": "first\nsecond", "age": "long " * 60 + "end"})
    text = build(table, "y ~ tv(. - z)").fit().summary().as_text()
    assert max(map(len, text.splitlines())) <= 100
    assert "first second" in text
    assert re.search(r"long .*\.\.\..* end", text)


def test_a_note_added_to_a_summary_is_shown_as_text(results):
    summary = results.summary()
    summary.add_extra_txt(["Dose <5 excluded."])
    assert "Dose <5 excluded." in summary.as_text()
    assert "Dose &lt;5 excluded." in summary.as_html()
