"""Which columns of a patsy matrix cannot take a value by themselves, since others are made from the same variables."""

import ast
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any


def tied_names(design_info: Any, others: Iterable[str]) -> tuple[str, ...]:
    """The columns that share a variable with another, their terms, and the variables that columns are computed from.

    ``others`` are the model's covariates outside the matrix.
    """
    terms = [
        (term.name(), design_info.column_names[span], _variables_of(term, design_info))
        for term, span in design_info.term_slices.items()
    ]
    n_readers = Counter([*others, *(name for _, columns, variables in terms for name in [*variables] * len(columns))])
    tied: set[str] = set()
    for label, columns, variables in terms:
        tied |= variables - set(columns)
        if len(columns) > 1 or any(n_readers[name] > 1 for name in variables):
            tied |= {label, *columns}
    return tuple(sorted(tied))


def _variables_of(term: Any, design_info: Any) -> set[str]:
    found: set[str] = set()
    for factor in term.factors:
        if hasattr(factor, "code"):
            namespace = design_info.factor_infos[factor].state["eval_env"].namespace
            found.update(_read_by(ast.parse(factor.code.strip(), mode="eval"), namespace))
        else:
            found.add(factor.name())
    return found


def _read_by(node: ast.AST, namespace: Mapping[str, Any]) -> Iterator[str]:
    """The variables in an expression. ``z``, ``Q("z")``, ``table.z`` and ``table["z"]`` are all z."""
    parts: Iterable[ast.AST] = ()
    match node:
        case (
            ast.Name(id=name)
            | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))])
            | ast.Subscript(slice=ast.Constant(value=str(name)))
        ):
            yield name
        case ast.Attribute(value=ast.Name(id=name)) if isinstance(namespace.get(name), ModuleType):
            pass
        case ast.Attribute(value=ast.Name(id=name), attr=column) if column in getattr(
            namespace.get(name), "columns", ()
        ):
            yield column
        case ast.Call(func=ast.Name(id="C"), args=[values, *_]):  # The rest names a coding.
            parts = [values]
        case ast.Call(func=ast.Name(), args=args, keywords=keywords):
            parts = [*args, *keywords]
        case _:
            parts = ast.iter_child_nodes(node)
    for part in parts:
        yield from _read_by(part, namespace)
