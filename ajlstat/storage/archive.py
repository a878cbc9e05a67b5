"""The container of a saved file: a zip archive of one JSON document and NumPy arrays.

It knows nothing of models. In memory, a document is dicts, lists, plain values and arrays.
"""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.errors import DataError
from ajlstat.version import __version__

FORMAT = "ajlstat"
_DOCUMENT = "model.json"
_COMPRESSIONS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


class Unstorable(TypeError):
    """A value that is no number, text, list, record or array of numbers."""


def write(path: str | os.PathLike[str], model: dict[str, Any], version: int) -> None:
    """Write a document beside its destination, and then rename it, so that a failure leaves an older file whole."""
    arrays: list[Array] = []
    packed = _packed(model, arrays)
    head = {"format": FORMAT, "version": version, "written_by": __version__, "n_arrays": len(arrays)}
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Name a file in it.")
    # A rename would replace it all the same. The mode counts too, since root may write anything.
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(f"{str(target)!r} is read-only. Save under another name, or make it writable.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, json.dumps(head | {"model": packed}, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(file: BinaryIO, name: str, newest: int) -> tuple[dict[str, Any], int]:
    """The document in a file, and its format version, which is at most ``newest``.

    The version is read before all else, since a later one may differ in all else.
    """
    with zipfile.ZipFile(file) as archive:
        _check_members([archive.getinfo(_DOCUMENT)], limits.MAX_DOCUMENT_BYTES, name)
        head = json.loads(archive.read(_DOCUMENT))
        version = head["version"]
        if head["format"] != FORMAT or type(version) is not int or version < 1:
            raise ValueError("its format is not ours")
        if version > newest:
            raise DataError(
                f"{name} has format version {version}, from a newer ajlstat; this one reads up to "
                f"version {newest}. Upgrade ajlstat."
            )
        _check_members(archive.infolist(), limits.MAX_FILE_BYTES, name)
        arrays = [_array(archive.read(f"arrays/{number}.npy")) for number in range(head["n_arrays"])]
    return _unpacked(head["model"], arrays), version


def _check_members(members: list[zipfile.ZipInfo], most: int, name: str) -> None:
    size = sum(member.file_size for member in members)
    if size > min(most, limits.MAX_FILE_BYTES):
        raise DataError(
            f"{name} would unpack to {size:,} bytes or more, past the limit of {limits.MAX_FILE_BYTES:,} in all or "
            f"{limits.MAX_DOCUMENT_BYTES:,} of JSON. It is unlikely to be a saved model: check where it came from."
        )
    if any(member.compress_type not in _COMPRESSIONS for member in members):
        raise ValueError("its compression is not ours")


def _packed(value: Any, arrays: list[Array]) -> Any:
    """The value as JSON holds it: an array is {"array": number} and joins ``arrays``, and NaN is {"float": "nan"}."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, dict):
        return {key: _packed(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_packed(item, arrays) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise Unstorable(f"a {type(value).__name__} cannot be stored")


def _unpacked(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"array"}:
        return arrays[value["array"]]
    if value.keys() == {"float"}:
        return float(value["float"])
    return {key: _unpacked(item, arrays) for key, item in value.items()}


def _array(content: bytes) -> Array:
    """Read a .npy member, trusting its header no further than its bytes go."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fiub" or math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("an array is not plain numbers of its stated size")
    return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape, order="F" if is_fortran else "C")
