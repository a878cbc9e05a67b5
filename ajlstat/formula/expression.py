"""Factors: the columns and Python expressions of a formula, and their evaluation."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ajlstat import limits
from ajlstat.errors import DataError, FormulaError, suggestion
from ajlstat.formula.syntax import QUOTED, excerpt, unquote


@dataclass(frozen=True)
class Categories:
    """What ``C(data, contrasts, levels=...)`` evaluates to."""

    data: Any
    contrasts: Any = None
    levels: Any = None


STATEFUL = {name: TRANSFORMS[name] for name in ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")}
NAMESPACE = {
    **STATEFUL,
    **{name: TRANSFORMS[name] for name in ("I", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt")},
    **{name: getattr(builtins, name) for name in ("abs", "round", "int", "float", "bool", "str")},
    "C": Categories,
    "np": np,
}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_LIBRARIES = ("patsy", "formulaic", "numpy", "math")


@dataclass(frozen=True)
class Factor:
    """A column, or an expression whose ``code`` calls its ``variables`` ``_0``, ``_1``, and so on.

    With no code, several variables are numeric columns side by side, as R's matrices arrive.
    ``as_labels`` marks the variables whose text the expression wants as it stands, as in ``C(site)``.
    ``functions`` are the names that it takes from the user's namespace.
    """

    label: str
    variables: tuple[str, ...]
    as_labels: tuple[bool, ...]
    code: str | None = None
    functions: tuple[str, ...] = ()


def column_factor(name: str) -> Factor:
    return Factor(name, (name,), (False,))


def expression_factor(text: str, columns: Collection[str], context: Mapping[str, Any]) -> Factor:
    """Resolve each name in ``text`` to a column, a transform, or a value or function of the user's."""

    def quote(match: re.Match[str]) -> str:
        return f"Q({unquote(match.group())!r})" if match.group()[0] == "`" else match.group()

    resolver = _Resolver(columns, context)
    try:
        tree = ast.parse(re.sub(QUOTED, quote, text.strip(), flags=re.DOTALL), mode="eval")
        code = ast.unparse(resolver.visit(tree))
    except (SyntaxError, RecursionError, MemoryError):
        raise FormulaError(
            f"{excerpt(text)} cannot be read. Join terms with '+', and put a name with spaces in backticks."
        ) from None
    variables = tuple(resolver.variables)
    if not variables:
        raise FormulaError(f"{excerpt(text)} uses no column of the data. Write a column name without quotes.")
    as_labels = tuple(f"_{position}" in resolver.labels for position in range(len(variables)))
    return Factor(text.strip(), variables, as_labels, code, tuple(resolver.functions))


class _Resolver(ast.NodeTransformer):
    def __init__(self, columns: Collection[str], context: Mapping[str, Any]) -> None:
        self.columns, self.context = columns, context
        self.variables: dict[str, str] = {}
        self.functions: dict[str, None] = {}
        self.labels: set[str] = set()

    def column(self, name: str) -> ast.Name:
        if name not in self.columns:
            raise FormulaError(f"There is no column {name!r}. {suggestion(name, self.columns)}")
        return ast.Name(self.variables.setdefault(name, f"_{len(self.variables)}"), ast.Load())

    def function(self, node: ast.Name) -> ast.Name:
        own = self.context.get(node.id)
        if own is np:
            return ast.Name("np", ast.Load())
        library = (getattr(own, "__module__", None) or "numpy").split(".")[0] in _LIBRARIES
        if node.id in NAMESPACE and (library or not callable(own)):
            return node
        if own is None:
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
        literal = _literal(value)
        if literal is None:
            raise FormulaError(
                f"{node.id!r} is a {type(value).__name__}, not a column of the data. Add it to the table."
            )
        return literal

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if (dotted := ast.unparse(node)) in self.columns:
            return self.column(dotted)
        base = node.value
        if isinstance(base, ast.Name) and (base.id not in self.columns or base.id == "np"):
            node.value = self.function(base)
        else:
            node.value = self.visit(base)
            if node.attr in ("str", "isin", "map", "eq", "ne", "cat"):
                self.labels.add(ast.unparse(node.value))
        return node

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


def _literal(value: Any) -> ast.expr | None:
    """The value written out, if it is a constant or a short list such as knots or levels."""
    if isinstance(value, np.ndarray | np.generic) and np.ndim(value) != 1:
        value = value.tolist()
    elif isinstance(value, np.ndarray) and len(value) <= limits.MAX_BASIS_SIZE:
        value = list(value.tolist())
    if not isinstance(value, bool | int | float | str | list | tuple | dict):
        return None
    if isinstance(value, list | tuple):
        value = [item.item() if isinstance(item, np.generic) else item for item in value]
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        return None
    return ast.parse(repr(value), mode="eval").body


def freeze_summaries(factor: Factor, inputs: list[Any], context: Mapping[str, Any]) -> Factor:
    """Write summaries such as ``x.mean()`` into the code, so that new data do not change them."""

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            if isinstance(node.func, ast.Attribute) and node.func.attr.removeprefix("nan") in _SUMMARIES:
                value = evaluate(replace(factor, code=ast.unparse(node)), inputs, [], context)
                return _literal(value) or node
            return node

    return replace(factor, code=ast.unparse(Freezer().visit(ast.parse(str(factor.code), mode="eval"))))


def evaluate(factor: Factor, inputs: list[Any], states: list[dict], context: Mapping[str, Any]) -> Any:
    """Evaluate the factor's code on its variables.

    ``states`` holds what each stateful transform learnt, in the order of a breadth-first walk of the code.
    It is filled if empty, and replayed otherwise.
    """
    lacking = [name for name in factor.functions if name not in context]
    if lacking:
        raise FormulaError(
            f"{factor.label!r} needs your function {lacking[0]!r}. "
            f"Pass it with load(path, context={{{lacking[0]!r}: ...}})."
        )
    namespace = {**NAMESPACE, **{name: context[name] for name in factor.functions}, "__builtins__": {}}
    namespace.update((f"_{position}", values) for position, values in enumerate(inputs))
    tree = ast.parse(str(factor.code), mode="eval")
    n_stateful = 0
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.Mult):
            _make_floats(node)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = namespace.get(node.func.id)
            if getattr(function, "__is_stateful_transform__", False):
                if len(states) == n_stateful:
                    states.append({})
                node.func.id = f"_stateful{n_stateful}"
                namespace[node.func.id] = partial(_transform, function, states[n_stateful])
                n_stateful += 1
    try:
        with np.errstate(all="ignore"):
            return eval(compile(tree, "<formula>", "eval"), namespace)
    except Exception as error:
        text = [n for n, values in zip(factor.variables, inputs, strict=True) if values.dtype.kind == "O"]
        remedy = f"The column {text[0]!r} holds text, not numbers." if text else "Check it and its columns."
        raise DataError(f"{factor.label!r} cannot be computed: {str(error).rstrip('.')}. {remedy}") from None


def _make_floats(operation: ast.BinOp) -> None:
    """Floats overflow at once where integers, as in 9**9**9, would compute for ever."""
    for operand in (operation.left, operation.right):
        if isinstance(operand, ast.Constant) and isinstance(operand.value, int):
            operand.value = float(min(operand.value, 10**308))


def _transform(function: Any, state: dict, values: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a stateful transform, once its size is known to be sane."""
    if function not in (STATEFUL["scale"], STATEFUL["standardize"]):
        sizes = [*args[:3], kwargs.get("df"), kwargs.get("degree")]
        if any(isinstance(size, int | float) and size > limits.MAX_BASIS_SIZE for size in sizes):
            raise ValueError(f"its size is past the limit of {limits.MAX_BASIS_SIZE}")
    result = function(values, *args, _state=state, **kwargs)
    return getattr(result, "__wrapped__", result)
