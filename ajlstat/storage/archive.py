"""The saved file: a zip archive of one JSON document and NumPy arrays. docs/file-format.md describes it."""

from __future__ import annotations

import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.prepare import Description
from ajlstat.encoding.recipe import Recipe
from ajlstat.errors import DataError, FormulaError
from ajlstat.formula.safety import unsafe_part
from ajlstat.inference.estimates import Estimates
from ajlstat.inference.report import Report
from ajlstat.storage.codec import decode, encode
from ajlstat.version import __version__

FORMAT, VERSION = "ajlstat", 1
_DOCUMENT = "model.json"
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError),
    *(KeyError, IndexError, TypeError, ValueError, OverflowError, AttributeError),
)


@dataclass(frozen=True)
class Stored:
    """The field names here and in the classes below it are the file's keys: renaming one needs a migration."""

    report: Report
    description: Description
    recipe: Recipe
    columns: dict[str, tuple[str, ...]]


def save(path: str | os.PathLike[str], stored: Stored) -> None:
    for coding in stored.recipe.codings.values():
        if part := unsafe_part(coding.factor):
            raise FormulaError(
                f"{coding.factor.label!r} cannot be saved: a file may not hold code such as {part!r}. Compute it "
                "as a column, or wrap it in a function of your own and pass that to load(path, context=...)."
            )
    arrays: list[Array] = []
    try:
        model = encode(stored, arrays)
    except TypeError as error:
        raise FormulaError(f"A transform of the formula cannot be saved ({error}). Compute it as a column.") from None
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "n_arrays": len(arrays),
        "model": model,
    }
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Name a file in it.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Stored:
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                stored = _read(archive, name)
            _check_consistent(stored)
        except DataError:
            raise
        except _DAMAGE as error:
            raise DataError(
                f"{name} is not a whole ajlstat file: it is cut off, damaged or of another kind ({error}). "
                "Copy it again, or save the fit again."
            ) from None
    for coding in stored.recipe.codings.values():
        if part := unsafe_part(coding.factor):
            raise DataError(f"{name} holds code that a saved model may not run ({part!r}). Do not trust this file.")
    return stored


def _read(archive: zipfile.ZipFile, name: str) -> Stored:
    size = sum(member.file_size for member in archive.infolist())
    if size > limits.MAX_FILE_BYTES or archive.getinfo(_DOCUMENT).file_size > limits.MAX_DOCUMENT_BYTES:
        raise DataError(
            f"{name} would unpack to {size:,} bytes, past the limit of {limits.MAX_FILE_BYTES:,} in all or "
            f"{limits.MAX_DOCUMENT_BYTES:,} of JSON. It is unlikely to be a saved model: check where it came from."
        )
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise ValueError("its compression is not ours")
    document = json.loads(archive.read(_DOCUMENT))
    if document["format"] != FORMAT or document["version"] < 1:
        raise ValueError("its format is not ours")
    if document["version"] > VERSION:
        raise DataError(
            f"{name} has format version {document['version']}, from a newer ajlstat; this one reads up to "
            f"version {VERSION}. Upgrade ajlstat."
        )
    arrays = [_array(archive.read(f"arrays/{number}.npy")) for number in range(document["n_arrays"])]
    return decode(document["model"], Stored, arrays)


def _array(content: bytes) -> Array:
    """Read a .npy member, trusting its header no further than its bytes go."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fiub" or math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("an array is not plain numbers of its stated size")
    return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape, order="F" if is_fortran else "C")


def _check_consistent(stored: Stored) -> None:
    report, recipe, n_outcomes = stored.report, stored.recipe, len(stored.description.outcomes)
    labels = [term.label for term in report.estimates.curves.terms]
    agree = [
        list(report.terms) == labels and list(recipe.terms) == labels[1:],
        set(labels) <= set(stored.columns) <= set(stored.description.labels),
        all(term.width(recipe.codings) <= limits.MAX_TERM_COLUMNS for term in recipe.terms.values()),
        all(len(recipe.terms[term.label].kept) == len(term.names) for term in report.estimates.curves.terms[1:]),
        all(0 <= j < term.width(recipe.codings) for term in recipe.terms.values() for j in term.kept),
        all(map(_is_whole, recipe.codings.values())),
        bool(recipe.time.format(report.estimates.curves.terms[0].basis.upper)),
        all(0 <= point.outcome < n_outcomes and point.label in report.terms for point in report.changepoints),
        report.outcome_covariance.shape == (n_outcomes, n_outcomes) and report.rsquared.shape == (n_outcomes,),
        *(_fits(estimates, labels, n_outcomes) for estimates in (report.estimates, report.richer) if estimates),
    ]
    if not all(agree):
        raise ValueError("its parts do not agree")


def _is_whole(coding: Coding) -> bool:
    if not len(coding.kinds) == len(coding.factor.variables) > 0:
        return False
    if coding.levels is None or coding.contrasts is None:
        return coding.levels is coding.contrasts
    return len(coding.levels) <= limits.MAX_LEVELS and coding.contrasts.shape == (len(coding.levels), len(coding.names))


def _fits(estimates: Estimates, labels: list[str], n_outcomes: int) -> bool:
    terms = estimates.curves.terms
    size = terms[-1].rows.stop
    return (
        [term.label for term in terms] == labels
        and [term.start for term in terms] == [0] + [term.rows.stop for term in terms[:-1]]
        and all(0 <= term.basis.degree <= limits.MAX_DEGREE for term in terms)
        and all((np.diff(term.basis.knot_vector) >= 0).all() for term in terms)
        and estimates.curves.coefficients.shape == estimates.dof.shape == (size, n_outcomes)
        and estimates.covariance.shape == (size * n_outcomes,) * 2
        and [len(null) for null in estimates.null] == [size] * n_outcomes
    )
