"""Running a factor's code on its columns."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ajlstat.errors import DataError, FormulaError
from ajlstat.formula.expression import Factor, literal
from ajlstat.formula.transforms import NAMESPACE, call_stateful

_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}


def learns_from_rows(factor: Factor, context: Mapping[str, Any]) -> bool:
    """Whether it has a summary or a stateful transform, and so needs whole columns."""
    calls = (node.func for node in ast.walk(ast.parse(str(factor.code), mode="eval")) if isinstance(node, ast.Call))
    functions = NAMESPACE | {name: context.get(name) for name in factor.functions}
    return any(
        _is_summary(each) or (isinstance(each, ast.Name) and _is_stateful(functions.get(each.id))) for each in calls
    )


def _is_summary(called: ast.expr) -> bool:
    return isinstance(called, ast.Attribute) and called.attr.removeprefix("nan") in _SUMMARIES


def _is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False)


def freeze_summaries(factor: Factor, inputs: list[Any], context: Mapping[str, Any]) -> Factor:
    """Write summaries such as ``x.mean()`` into the code, so that new data do not change them."""

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            if _is_summary(node.func):
                value = evaluate(replace(factor, code=ast.unparse(node)), inputs, [], context)
                # np.max([a, b], axis=0) has a value for each row, and is no summary.
                if np.shape(value)[:1] != (len(inputs[0]),):
                    return literal(value) or node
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
    namespace = {**NAMESPACE, **{name: context[name] for name in factor.functions}}
    namespace.update({f"_{position}": values for position, values in enumerate(inputs)}, _base=_base)
    # NumPy's methods import their helpers through the calling frame's builtins. No code can name this one: a formula's
    # names are resolved beforehand, and a file's are checked.
    namespace["__builtins__"] = {"__import__": __import__}
    tree = ast.parse(str(factor.code), mode="eval")
    n_stateful = 0
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            node.left = ast.Call(ast.Name("_base", ast.Load()), [node.left], [])
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = namespace.get(node.func.id)
            if _is_stateful(function):
                if len(states) == n_stateful:
                    states.append({})
                node.func.id = f"_stateful{n_stateful}"
                namespace[node.func.id] = partial(call_stateful, function, states[n_stateful])
                n_stateful += 1
    try:
        with np.errstate(all="ignore"):
            return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), namespace)
    except Exception as error:
        text = [n for n, values in zip(factor.variables, inputs, strict=True) if values.dtype.kind == "O"]
        remedy = f"Note that the column {text[0]!r} holds text." if text else "Check it and its columns."
        raise DataError(f"{factor.label!r} cannot be computed: {str(error).rstrip('.')}. {remedy}") from None


def _base(value: Any) -> Any:
    """Floats overflow at once where integers, as in 9**9**9, would compute for ever."""
    return float(value) if isinstance(value, int) else value
