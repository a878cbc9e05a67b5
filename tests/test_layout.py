"""The package is built in the layers that CONTRIBUTING.md lists."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import ajlstat

PACKAGE = Path(ajlstat.__file__).parent
GUIDE = (Path(__file__).parents[1] / "CONTRIBUTING.md").read_text(encoding="utf-8")
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def nodes(module):
    return ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))


def all_imports(module):
    """The modules that one imports, anywhere in it."""
    found = set()
    for node in nodes(module):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                found.add(whole if whole.removeprefix("ajlstat.") in MODULES else node.module)
    return found


def imports(module):
    return {name.removeprefix("ajlstat.") for name in all_imports(module) if name.split(".")[0] == "ajlstat"}


def importers(*prefixes):
    return {module for module in MODULES if any(name.startswith(prefixes) for name in all_imports(module))}


def within(*folders):
    return {module for module in MODULES if module.split(".")[0] in folders}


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


def test_only_the_partitions_and_their_readers_know_that_rows_can_be_distributed():
    readers = {"tables.dask_table", "encoding.dask_inputs", "results.prediction.dask_predictions"}
    knowing = readers | within("partitions")
    assert "partitions.tasks" in importers("dask", "distributed", "ajlstat.partitions") <= knowing
    assert importers(*(f"ajlstat.{name}" for name in readers)) - readers == {"model", "results.results"}
    for module in set(MODULES) - knowing - {"model", "results.results", "tables.table"}:
        names = {getattr(node, field, None) for node in nodes(module) for field in ("id", "name", "arg")}
        assert [name for name in names if re.search("(?i)dask|partition", name or "")] == [], module


def test_the_seams_are_where_the_guide_says():
    classes = importers("ajlstat.covariance.components", "ajlstat.covariance.unstructured") - within("covariance")
    assert classes == {"estimators.default.covariance", "results.summary.working_covariance", "storage.errors_document"}
    numerical = within("basis", "covariance", "solver", "design", "regression", "inference", "estimators")
    assert "tables.table" in importers("pandas") and not importers("pandas") & numerical


def test_no_imports_run_in_a_circle():
    """Neither between modules nor between folders. The sorter raises on a circle, and names it."""
    by_folder = {}
    for module in MODULES:
        folder = module.split(".")[0]
        by_folder.setdefault(folder, set()).update({other.split(".")[0] for other in imports(module)} - {folder})
    for graph in ({module: imports(module) for module in MODULES}, by_folder):
        assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_no_module_reads_anothers_private_names():
    for module in MODULES:
        defined = {node.name for node in nodes(module) if isinstance(node, ast.FunctionDef)}
        attributes = [node for node in nodes(module) if isinstance(node, ast.Attribute)]
        defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        read = {node.attr for node in attributes}
        read |= {alias.name for node in nodes(module) if isinstance(node, ast.ImportFrom) for alias in node.names}
        # These are documented parts of Python itself.
        defined |= {"_fields", "_replace", "_asdict", "_getframe", "_exit"}
        assert {name for name in read - defined if re.match("_[a-z]", name)} == set(), module
