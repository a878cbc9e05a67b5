"""Saving and opening a fit. A file is read in this order: archive, migrations, document, checks."""

import os
import zipfile
import zlib
from pathlib import Path

from ajlstat.errors import DataError, FormulaError
from ajlstat.formula.safety import unsafe_part
from ajlstat.storage import archive
from ajlstat.storage.checks import check_consistent
from ajlstat.storage.document import Stored, from_document, to_document
from ajlstat.storage.migrations import VERSION, migrated

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError),
    *(KeyError, IndexError, TypeError, ValueError, OverflowError, AttributeError),
)


def save_file(path: str | os.PathLike[str], stored: Stored) -> None:
    for coding in stored.recipe.every_coding:
        if part := unsafe_part(coding.factor):
            raise FormulaError(
                f"{coding.factor.label!r} cannot be saved: a file may not hold code such as {part!r}. Compute it "
                "as a column, or wrap it in a function of your own and pass that to load(path, context=...)."
            )
    try:
        archive.write(path, to_document(stored), VERSION)
    except archive.Unstorable as error:
        raise FormulaError(f"A transform of the formula cannot be saved ({error}). Compute it as a column.") from None


def open_file(path: str | os.PathLike[str]) -> Stored:
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        try:
            document, version = archive.read(file, name, newest=VERSION)
            stored = from_document(migrated(document, version))
            check_consistent(stored)
        except DataError:
            raise
        except _DAMAGE as error:
            raise DataError(
                f"{name} is not a whole ajlstat file: it is cut off, damaged or of another kind ({error}). "
                "Copy it again, or save the fit again."
            ) from None
    for coding in stored.recipe.every_coding:
        if part := unsafe_part(coding.factor):
            raise DataError(f"{name} holds code that a saved model may not run ({part!r}). Do not trust this file.")
    return stored
