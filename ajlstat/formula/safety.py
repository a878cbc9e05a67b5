"""The check that an expression read from a file can only do arithmetic on columns."""

from __future__ import annotations

import ast
import re

import numpy as np

from ajlstat.formula.expression import NAMESPACE, Factor

_PLAIN_NODES = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Load, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.cmpop, ast.unaryop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor),
)
_NUMPY = {"where", "clip", "round", "around", "sinc", "digitize", "isin", "pi", "e", "inf", "nan"}
_CONTRASTS = {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"}
_COLUMN_METHODS = {"abs", "astype", "between", "clip", "isin", "round"}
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
    for node in ast.walk(tree):
        if not _is_allowed(node, factor):
            return ast.unparse(node)[:40] or type(node).__name__
    return None


def _uses_column(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Name) and re.fullmatch(r"_\d+", part.id) for part in ast.walk(node))


def _is_allowed(node: ast.AST, factor: Factor) -> bool:
    if isinstance(node, ast.Name):
        own = node.id in factor.functions and not node.id.startswith("__")
        return own or node.id in NAMESPACE or _uses_column(node)
    if isinstance(node, ast.Attribute):
        base = node.value.id if isinstance(node.value, ast.Name) else None
        if base in factor.functions:
            return False
        if base == "np":
            return node.attr in _NUMPY or isinstance(vars(np).get(node.attr), np.ufunc)
        if base == "contr":
            return node.attr in _CONTRASTS
        return node.attr in _COLUMN_METHODS and _uses_column(node.value)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.Mult | ast.Mod):
        # Between constants these could build a huge integer, list or text.
        parts = [part for side in (node.left, node.right) if not _uses_column(side) for part in ast.walk(side)]
        return not any(_is_not_a_plain_number(part) for part in parts)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    return isinstance(node, _PLAIN_NODES)


def _is_not_a_plain_number(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant):
        return not isinstance(node.value, int | float)
    if isinstance(node, ast.Name):
        return node.id in ("int", "round", "str")
    return isinstance(node, ast.List | ast.Tuple)
