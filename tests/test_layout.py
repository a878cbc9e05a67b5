"""The package is built in the layers that docs/contributing.md lists."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import ajlstat

PACKAGE = Path(ajlstat.__file__).parent
GUIDE = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text(encoding="utf-8")
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def nodes(module):
    return ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))


def imports(module):
    """The package's modules that one imports, anywhere in it."""
    found = set()
    for node in nodes(module):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                found.add(whole if whole.removeprefix("ajlstat.") in MODULES else node.module)
    return {name.removeprefix("ajlstat.") for name in found if name.split(".")[0] == "ajlstat"}


def layers():
    """Each folder's or file's height in the guide's table, whose first row is the top."""
    table = GUIDE.split("| Layer |")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)(?:/|\.py)`", line.split("|")[1]) for line in table.splitlines()[2:]]
    return {name: -position for position, names in enumerate(rows) for name in names}


def test_the_map_has_every_folder_and_names_only_what_exists():
    assert set(layers()) == {module.split(".")[0] for module in MODULES}
    named = re.findall(r"`(\w+(?:/\w+)+\.py)`(?:: `([\w.]+)`)?", GUIDE)
    assert len(named) > 15
    for path, name in named:
        source = next(root / path for root in (PACKAGE, PACKAGE.parent) if (root / path).exists())
        assert not name or re.search(rf"(def|class) {name.split('.')[-1]}\b", source.read_text(encoding="utf-8"))


def test_no_import_runs_upwards():
    height = layers()
    pairs = [(module, other) for module in MODULES for other in imports(module)]
    assert len(pairs) > 100
    assert [(a, b) for a, b in pairs if height[b.split(".")[0]] > height[a.split(".")[0]]] == []


def test_no_imports_run_in_a_circle():
    """Neither between modules nor between folders. The sorter raises on a circle, and names it."""
    by_folder = {}
    for module in MODULES:
        own = module.split(".")[0]
        by_folder.setdefault(own, set()).update({other.split(".")[0] for other in imports(module)} - {own})
    for graph in ({module: imports(module) for module in MODULES}, by_folder):
        assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_no_module_reads_anothers_private_names():
    for module in MODULES:
        own = {node.name for node in nodes(module) if isinstance(node, ast.FunctionDef)}
        attributes = [node for node in nodes(module) if isinstance(node, ast.Attribute)]
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        read = {node.attr for node in attributes}
        read |= {alias.name for node in nodes(module) if isinstance(node, ast.ImportFrom) for alias in node.names}
        # These are documented parts of Python itself.
        own |= {"_fields", "_replace", "_asdict", "_getframe", "_exit"}
        assert {name for name in read - own if re.match("_[a-z]", name)} == set(), module
