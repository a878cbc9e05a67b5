"""Every public name says what it takes and returns, and shows an example. pytest runs the examples."""

import inspect
import pydoc
import re
import sys
from pathlib import Path

import pytest

API = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


def public_names():
    for path in re.findall(r"^::: (\S+)", API, re.MULTILINE):
        found = pydoc.locate(path)
        if inspect.ismodule(found):
            yield from ((f"{path}.{name}", getattr(found, name)) for name in found.__all__)
            continue
        yield path, found
        for name, member in vars(found).items():
            if not name.startswith("_") and isinstance(member, property):
                yield f"{path}.{name}", member.fget
            elif not name.startswith("_") and inspect.isroutine(member):
                yield f"{path}.{name}", getattr(found, name)


PUBLIC = dict(public_names())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_full_docstring(name):
    found = PUBLIC[name]
    sections = dict(re.findall(r"(\w+)\n-{4,}\n(.*?)(?=\n\w+\n-{4,}|\Z)", inspect.getdoc(found), re.DOTALL))
    assert ">>>" in sections["Examples"]
    if inspect.isroutine(found):
        assert sections["Returns"]
        heads = re.findall(r"^\S[^:\n]*", sections.get("Parameters", ""), re.MULTILINE)
        assert set(re.findall(r"\w+", " ".join(heads))) == set(inspect.signature(found).parameters) - {"self"}


@pytest.mark.r
def test_the_examples_that_start_r(run):
    code = "import doctest; from ajlstat.rbridge import embedded; print(doctest.testmod(embedded))"
    assert re.search(r"failed=0, attempted=[1-9]", run(sys.executable, "-c", code).stdout)
