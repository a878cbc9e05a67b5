"""Frozen dataclasses to JSON and back, guided by their type hints. Arrays are kept apart, by number."""

from __future__ import annotations

import math
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from ajlstat.arrays import Array
from ajlstat.encoding.recipe import Context


@cache
def _stored_fields(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind) if hints[field.name] is not Context}


def encode(value: Any, arrays: list[Array]) -> Any:
    """Arrays become {"array": number}, dicts {"pairs": [[key, value], ...]}, and NaN {"float": "nan"}."""
    kind: Any = type(value)
    if is_dataclass(value):
        return {name: encode(getattr(value, name), arrays) for name in _stored_fields(kind)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, dict):
        return {"pairs": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def decode(value: Any, hint: Any, arrays: list[Array]) -> Any:
    """Build only what ``hint`` describes. Raises TypeError, KeyError, IndexError or ValueError on anything else."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Any and isinstance(value, dict):
        (tag,) = value
        return decode(value, {"array": Array, "pairs": dict, "float": float}[tag], arrays)
    if hint is Any:
        return [decode(item, Any, arrays) for item in value] if isinstance(value, list) else value
    if origin in (Union, UnionType):
        return None if value is None else decode(value, next(a for a in arguments if a is not NoneType), arrays)
    if is_dataclass(hint) and isinstance(hint, type):
        # A field with a default may be absent, so that one can be added without a migration.
        return hint(**{name: decode(item, _stored_fields(hint)[name], arrays) for name, item in value.items()})
    if hint == Array:
        return arrays[value["array"]]
    if origin is dict or hint is dict:
        keys, items = arguments or (Any, Any)
        return {decode(key, keys, arrays): decode(item, items, arrays) for key, item in value["pairs"]}
    if origin in (list, tuple) and isinstance(value, list):
        hints = arguments if origin is tuple and Ellipsis not in arguments else [arguments[0]] * len(value)
        return origin(decode(item, own, arrays) for item, own in zip(value, hints, strict=True))
    if hint is float:
        return float(value["float"] if isinstance(value, dict) else value)
    if (value in arguments) if origin is Literal else (origin is None and isinstance(value, hint)):
        return value
    raise TypeError(f"found a {type(value).__name__} in the wrong place")
