"""Factors: the columns and Python expressions of a formula, with every name in them resolved."""

import ast
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ajlstat import limits
from ajlstat.errors import FormulaError, suggestion
from ajlstat.formula.syntax import QUOTED, excerpt, unquote
from ajlstat.formula.transforms import NAMESPACE

_ABOUT_MISSING = {"fillna", "ffill", "bfill", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


@dataclass(frozen=True)
class Factor:
    """A column, or an expression whose ``code`` calls its ``variables`` ``_0``, ``_1``, and so on.

    With no code, several variables are numeric columns side by side, as R's matrices arrive.
    ``as_labels`` marks the variables whose text the expression wants as it stands, as in ``C(site)``.
    ``functions`` are the names that it takes from the user's namespace. If it ``is_event``, its one variable is the
    start of ``since()``.
    """

    label: str
    variables: tuple[str, ...]
    as_labels: tuple[bool, ...]
    code: str | None = None
    functions: tuple[str, ...] = ()
    is_event: bool = False


def column_factor(name: str) -> Factor:
    return Factor(name, (name,), (False,))


def expression_factor(text: str, columns: Collection[str], context: Mapping[str, Any]) -> Factor:
    """Resolve each name in ``text`` to a column, a transform, or a value or function of the user's."""

    def quote(match: re.Match[str]) -> str:
        return f"Q({unquote(match.group())!r})" if match.group()[0] == "`" else match.group()

    try:
        tree = ast.parse(re.sub(QUOTED, quote, text.strip(), flags=re.DOTALL), mode="eval")
    except (SyntaxError, ValueError):
        raise FormulaError(
            f"{excerpt(text)} cannot be read. Join terms with '+', and put a name in backticks if it has spaces "
            "or is a Python keyword."
        ) from None
    except (RecursionError, MemoryError):
        tree = None
    if tree is None or is_too_deep(tree):
        raise FormulaError(
            f"{excerpt(text)} chains more than the limit of {limits.MAX_EXPRESSION_DEPTH} operations. "
            "Compute it as a column."
        )
    resolver = _Resolver(columns, context)
    code = ast.unparse(resolver.visit(tree))
    variables = tuple(resolver.variables)
    if not variables:
        raise FormulaError(f"{excerpt(text)} uses no column of the data. Write a column name without quotes.")
    as_labels = tuple(f"_{position}" in resolver.labels for position in range(len(variables)))
    return Factor(text.strip(), variables, as_labels, None if code == "_0" else code, tuple(resolver.functions))


def is_too_deep(tree: ast.AST) -> bool:
    level = [tree]
    for _ in range(limits.MAX_EXPRESSION_DEPTH + 2):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    return bool(level)


class _Resolver(ast.NodeTransformer):
    def __init__(self, columns: Collection[str], context: Mapping[str, Any]) -> None:
        self.columns, self.context = columns, context
        self.variables: dict[str, str] = {}
        self.functions: dict[str, None] = {}
        self.labels: set[str] = set()

    def column(self, name: str) -> ast.Name:
        if name not in self.columns:
            # Python rewrites some letters of a name: the micro sign becomes the Greek mu.
            alike = [column for column in self.columns if unicodedata.normalize("NFKC", column) == name]
            if len(alike) != 1:
                raise FormulaError(f"There is no column {name!r}. {suggestion(name, self.columns)}")
            name = alike[0]
        return ast.Name(self.variables.setdefault(name, f"_{len(self.variables)}"), ast.Load())

    def function(self, node: ast.Name) -> ast.expr:
        bound = self.context.get(node.id)
        own_name = getattr(bound, "__name__", "")
        if bound is np:
            return ast.Name("np", ast.Load())
        if isinstance(bound, np.ufunc) and vars(np).get(own_name) is bound:
            return ast.Attribute(ast.Name("np", ast.Load()), own_name, ast.Load())
        library = str(getattr(bound, "__module__", "")).split(".")[0]
        stands_in = library in ("patsy", "formulaic") or (library == "math" and own_name == node.id)
        if node.id in NAMESPACE and (stands_in or not callable(bound)):
            return node
        if bound is None and node.id == "offset":
            raise FormulaError("offset() must stand alone after a '+', and outside tv() and brackets.")
        if bound is None:
            known = [*NAMESPACE, *self.columns]
            raise FormulaError(f"There is no column or function {node.id!r}. {suggestion(node.id, known)}")
        self.functions[node.id] = None
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.columns or not (node.id in self.context or node.id in NAMESPACE):
            return self.column(node.id)
        value = self.context.get(node.id)
        if value is None or callable(value):
            return self.function(node)
        written = literal(value)
        if written is None:
            raise FormulaError(
                f"{node.id!r} is a {type(value).__name__}, not a column of the data. Add it to the table."
            )
        return written

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if (dotted := ast.unparse(node)) in self.columns:
            return self.column(dotted)
        if node.attr in _ABOUT_MISSING:
            raise FormulaError(
                f"{excerpt(dotted)} cannot see a missing value: those are left out before the formula is "
                "computed. Fill them in or flag them in the table."
            )
        base = node.value
        if isinstance(base, ast.Name) and (base.id not in self.columns or base.id == "np"):
            node.value = self.function(base)
        else:
            node.value = self.visit(base)
            if node.attr in ("str", "isin", "map", "eq", "ne", "cat"):
                self.labels.add(ast.unparse(node.value))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise FormulaError(f"In {excerpt(ast.unparse(node))}, '^' is not a power. Write '**'.")
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        if any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides):
            self.labels.update(ast.unparse(side) for side in sides)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.column(str(node.args[0].value))
        node.func = self.function(node.func) if isinstance(node.func, ast.Name) else self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name == "C" and node.args:
            self.labels.add(ast.unparse(node.args[0]))
        return node


def literal(value: Any) -> ast.expr | None:
    """The value written out, if it is a constant or a short list such as knots or levels."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= limits.MAX_LEVELS:
        value = value.tolist()
    if not isinstance(value, bool | int | float | str | list | tuple | dict):
        return None
    if isinstance(value, list | tuple):
        value = [item.item() if isinstance(item, np.generic) else item for item in value]
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        return None
    return ast.parse(repr(value), mode="eval").body
