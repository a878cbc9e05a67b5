"""Values to bytes and back, as r_bridge/R/wire.R does at the other end.

Nothing but bytes crosses between the languages, because the converters of rpy2 and reticulate lose missing values.
A value is three little-endian int32 (its kind, its length, the size of its texts), then its texts (UTF-8, each ended
by a NUL), then its items. A vector's items are doubles, NaN where missing: a factor's count into its texts from 0,
dates and durations are in days, and moments in seconds since 1970 with their zone as the text, in the
spelling of the side that reads it.
"""

import io
import struct
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import DataError

KINDS = (
    *("null", "raw", "list", "record", "frame"),
    *("number", "integer", "logical", "text", "factor", "date", "moment", "duration", "ordered"),
)
_HEADER = struct.Struct("<3i")
_MICROSECONDS = {"date": 86_400e6, "duration": 86_400e6, "moment": 1e6}


def decode(message: bytes) -> Any:
    """An R vector of any length becomes an array, a list a list, and a named list a dict."""
    return _read(io.BytesIO(message))


def _read(stream: io.BytesIO) -> Any:
    number, length, size = _HEADER.unpack(stream.read(_HEADER.size))
    kind, texts = KINDS[number], stream.read(size).decode().split("\0")[:-1]
    if kind == "null":
        return None
    if kind == "raw":
        return stream.read(length)
    if kind in ("list", "record"):
        items = [_read(stream) for _ in range(length)]
        return items if kind == "list" else dict(zip(texts, items, strict=True))
    return _vector(kind, np.frombuffer(stream.read(8 * length), "<f8"), texts)


def _vector(kind: str, values: Array, texts: list[str]) -> Any:
    missing = np.isnan(values)
    if kind == "number":
        # R's NA is a signalling NaN, on which NumPy's arithmetic would warn.
        return np.where(missing, np.nan, values)
    known = np.where(missing, 0.0, values)
    if kind == "logical":
        return pd.arrays.BooleanArray(known != 0, missing)
    if kind in ("text", "factor", "ordered"):
        codes = np.where(missing, -1, known.astype(int))
        if kind != "text":
            return pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object), ordered=kind == "ordered")
        return np.array([*texts, None], dtype=object)[codes]
    ticks = np.round(known * _MICROSECONDS[kind]).astype(np.int64)
    ticks[missing] = np.iinfo(np.int64).min
    times = pd.Index(ticks.view("m8[us]" if kind == "duration" else "M8[us]"))
    if kind != "moment":
        return times.array
    try:
        return times.tz_localize("UTC").tz_convert(texts[0]).array
    except (KeyError, ValueError):
        raise DataError(f"The time zone {texts[0]!r} is not known. Use a name from OlsonNames().") from None


def plain(vector: Any) -> Any:
    """An R vector as an option's value: one item stands alone, and whole numbers are integers."""
    if isinstance(vector, dict):
        return {name: plain(item) for name, item in vector.items()}
    if vector is None or isinstance(vector, list):
        return vector
    items = [int(x) if isinstance(x, float) and x.is_integer() and abs(x) <= 2**53 else x for x in vector.tolist()]
    items = [np.nan if item is pd.NA else item for item in items]
    return items[0] if len(items) == 1 else items


def table(columns: list[Any], names: Iterable[str], index: Any) -> pd.DataFrame:
    """The frame of a table that R sent. Names may repeat, and R leaves out the values that nothing reads."""
    unread = np.full(len(index), np.nan)
    frame = pd.DataFrame({j: unread if column is None else column for j, column in enumerate(columns)}, index)
    return frame.set_axis(list(names), axis=1)


def encode(value: Any) -> bytes:
    """A dict becomes a named list, a frame a data frame without its index, and all else a vector."""
    if value is None:
        return _written("null", 0, [], b"")
    if isinstance(value, bytes):
        return _written("raw", len(value), [], value)
    if isinstance(value, Mapping | pd.DataFrame):
        items = [encode(item) for _, item in value.items()]
        kind = "record" if isinstance(value, Mapping) else "frame"
        return _written(kind, len(items), [str(name) for name in value], b"".join(items))
    kind, values, texts = _as_doubles(pd.Series([value] if np.ndim(value) == 0 else value))
    return _written(kind, len(values), texts, np.asarray(values, dtype="<f8").tobytes())


def _as_doubles(column: pd.Series) -> tuple[str, Any, list[str]]:
    if kind := {"f": "number", "i": "integer", "b": "logical"}.get(column.dtype.kind):
        return kind, column.to_numpy(dtype=float, na_value=np.nan), []
    if column.dtype.kind in "mM":
        times = pd.Index(column).as_unit("us")
        zone = getattr(times, "tz", None)
        kind = "duration" if column.dtype.kind == "m" else "date" if zone is None else "moment"
        return (
            kind,
            np.where(times.isna(), np.nan, times.asi8 / _MICROSECONDS[kind]),
            [_zone_for_r(zone)] if zone else [],
        )
    if (inferred := column.infer_objects()).dtype.kind in "fib":
        return _as_doubles(inferred)
    codes, texts = pd.factorize(column)
    return "text", np.where(codes < 0, np.nan, codes), [str(text) for text in texts]


def _zone_for_r(zone: Any) -> str:
    """R reads a fixed offset as POSIX does, in which UTC+02:00 lies west of Greenwich."""
    name = str(zone)
    return name.translate(str.maketrans("+-", "-+")) if name.startswith("UTC") else name


def _written(kind: str, length: int, texts: list[str], items: bytes) -> bytes:
    # R's strings cannot hold a NUL.
    joined = "".join(text.replace("\0", "\\0") + "\0" for text in texts).encode(errors="backslashreplace")
    return _HEADER.pack(KINDS.index(kind), length, len(joined)) + joined + items
