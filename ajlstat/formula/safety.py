"""The check that an expression read from a file can only do arithmetic on columns."""

import ast

import numpy as np

from ajlstat.formula.expression import Factor, is_too_deep
from ajlstat.formula.transforms import NAMESPACE

_PLAIN_NODES = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Load, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.cmpop, ast.unaryop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
)
_NUMPY = {"where", "clip", "round", "around", "sinc", "digitize", "isin", "array", "pi", "e", "inf", "nan"}
_CONTRASTS = {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"}
_COLUMN_METHODS = {"abs", "astype", "between", "clip", "isin", "round", "dt", "days"}
_MAX_CODE_LENGTH = 100_000


def unsafe_part(factor: Factor) -> str | None:
    """The first part of the factor's code that a stored model may not use, or None."""
    if factor.code is None:
        return None
    if len(factor.code) > _MAX_CODE_LENGTH:
        return factor.code[:40]
    try:
        tree = ast.parse(factor.code, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return factor.code[:40]
    if is_too_deep(tree):
        return factor.code[:40]
    for node in ast.walk(tree):
        if not _is_allowed(node, factor):
            return ast.unparse(node)[:40] or type(node).__name__
    return None


def _is_allowed(node: ast.AST, factor: Factor) -> bool:
    if isinstance(node, ast.Name):
        if node.id.startswith("_") and node.id[1:].isdecimal():
            return node.id in [f"_{position}" for position in range(len(factor.variables))]
        return node.id in NAMESPACE or (node.id in factor.functions and not node.id.startswith("__"))
    if isinstance(node, ast.Attribute):
        base = node.value.id if isinstance(node.value, ast.Name) else None
        if base in factor.functions:
            return False
        if base == "np":
            function = vars(np).get(node.attr)
            return node.attr in _NUMPY or (isinstance(function, np.ufunc) and function.signature is None)
        return node.attr in (_CONTRASTS if base == "contr" else _COLUMN_METHODS)
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name | ast.Attribute)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    return isinstance(node, _PLAIN_NODES)
