"""The functions that every formula can call."""

import builtins
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from formulaic.transforms import TRANSFORMS, stateful_transform

from ajlstat import limits


@dataclass(frozen=True)
class Categories:
    """What ``C(data, contrast, levels=...)`` evaluates to."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _categories(data: Any, contrast: Any = None, levels: Any = None, *, contrasts: Any = None) -> Categories:
    """patsy says ``contrast``, and formulaic ``contrasts``."""
    return Categories(data, contrasts if contrast is None else contrast, levels)


@stateful_transform
def _standardize(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0, _state: Any = None) -> Any:
    """patsy's. Without centring, formulaic's would divide by the root mean square."""
    x = np.asarray(x, dtype=float)
    if not _state:
        _state.update(center=x.mean(axis=0) if center else 0.0, scale=x.std(axis=0, ddof=ddof) if rescale else 1.0)
    return (x - _state["center"]) / _state["scale"]


_BASES = {name: TRANSFORMS[name] for name in ("bs", "cc", "cr", "cs", "poly")}
NAMESPACE = {
    **_BASES,
    **{name: TRANSFORMS[name] for name in ("center", "scale", "I", "contr")},
    **{name: getattr(patsy, name) for name in ("Treatment", "Poly", "Sum", "Helmert", "Diff")},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt")},
    **{name: getattr(builtins, name) for name in ("abs", "round", "int", "float", "bool", "str")},
    "standardize": _standardize,
    "C": _categories,
    "np": np,
}


def call_stateful(function: Any, state: dict, values: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a transform that learns ``state`` if that is empty, and replays it otherwise.

    Only finite rows reach it and the others give NaN, so that one log of 0 does not spoil every row's centre.
    """
    if function in _BASES.values():
        _check_size([*args[: 3 if function is _BASES["bs"] else 2], *map(kwargs.get, ("df", "knots", "degree"))])
    if np.ndim(values) == 0:
        raise ValueError("a transform needs a column")
    if np.asarray(values).dtype.kind != "f":
        return _plain(function(values, *args, _state=state, **kwargs))
    finite = np.isfinite(np.asarray(values)).reshape(len(values), -1).all(axis=1)
    if not finite.any():
        return np.full(len(values), np.nan)
    result = _plain(function(values[finite], *args, _state=state, **kwargs))
    return result if finite.all() else np.where(finite, result[np.cumsum(finite) - 1].T, np.nan).T


def _check_size(arguments: list[Any]) -> None:
    for argument in arguments:
        size = argument if isinstance(argument, int | float) else np.size(argument)
        if size > limits.MAX_BASIS_SIZE:
            raise ValueError(f"its size is past the limit of {limits.MAX_BASIS_SIZE}")


def _plain(result: Any) -> Any:
    """formulaic wraps its results, and gives a basis as a dict of columns."""
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        return np.column_stack(list(result.values()))
    return result.to_numpy() if isinstance(result, pd.Series | pd.DataFrame) else result
