"""Who each row belongs to: its subject, and the subject's cluster."""

from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array, first_known_rows, run_sums
from ajlstat.errors import DataError, counted, listing
from ajlstat.language import keyword
from ajlstat.rowwise import Passes
from ajlstat.tables.columns import is_single_precision, likeness, lookalikes, read_labels
from ajlstat.tables.table import Tables, combined_codes

# With so few subjects, two rows at a time are more likely to be meant.
_MIN_SUBJECTS_TO_SUSPECT = 3


def read_subjects(tables: Tables, notes: list[str]) -> tuple[Array, list[tuple[str, Array]]]:
    """A number for each row's subject, and where each of the groups columns is missing."""
    if not tables.groups:
        return np.zeros(len(tables.visits), dtype=int), []
    read = [tables.visits.values_of(name) for name in tables.groups]
    columns = [_labels(column, name, "subjects", notes) for name, (column, _) in zip(tables.groups, read, strict=True)]
    pairs = zip(columns, read, strict=True)
    codes = [tables.visits.linked(labels.codes.astype(int), link, -1) for labels, (_, link) in pairs]
    subject = combined_codes(codes, tables.passes)
    if tables.has_unlinked and len(rows := np.flatnonzero((tables.link < 0) & (subject >= 0))):
        rows = rows[np.unique(subject[rows], return_index=True)[1]]
        absent = [columns[0][row] if len(columns) == 1 else tuple(column[row] for column in columns) for row in rows]
        notes.append(
            f"baseline lacks {counted(len(absent), 'subject')} of {listing(tables.groups)}, so their baseline "
            f"covariates count as missing.\nThey are {listing(absent)}."
        )
    gaps = [tables.passes.map(np.less, numbers, 0) for numbers in codes]
    return subject, list(zip(tables.groups, gaps, strict=True))


def _labels(column: pd.Series, name: str, what: str, notes: list[str]) -> pd.Categorical:
    if column.dtype.kind == "f" and (column.abs() >= 2.0 ** (24 if is_single_precision(column) else 53)).any():
        raise DataError(
            f"The {what} {name!r} are floats too large to keep their last digits, so that some may have merged. "
            "Read that column as text."
        )
    labels = read_labels(column, name)
    if twins := lookalikes(labels.categories):
        notes.append(
            f"Some {what} of {name!r} {likeness(twins)}. They are kept apart; merge them if "
            f"they are the same.\nThey are {listing(twins, 6)}."
        )
    return labels


def read_clusters(tables: Tables, name: str, rows: Array, notes: list[str]) -> Array:
    """A number for the cluster of each of these rows."""
    column, link = tables.column(name)
    codes = np.asarray(_labels(column, name, "clusters", notes).codes, dtype=int)
    cluster = tables.passes.take(tables.visits.linked(codes, link, -1), rows)
    if missing := tables.offending(lambda codes: codes < 0, cluster, rows):
        raise DataError(
            f"The clusters {name!r} are missing in {missing.rows}, so it is not known what "
            "those rows are independent of. Fill them in, or remove the rows."
        )
    if np.ptp(tables.passes.range(cluster)) == 0:
        raise DataError(
            f"All rows are in a single cluster of {name!r}, and standard errors need several. Leave "
            f"{keyword('clusters')} out, which takes the subjects as independent."
        )
    return cluster


def nested(subject: Array, cluster: Array, passes: Passes) -> tuple[Array, int]:
    """Subjects numbered within their clusters, and how many labels stand in more than one cluster."""
    within = combined_codes([subject, cluster], passes)
    return within, int((np.bincount(np.concatenate(passes.collect(_labels_of, subject, within))) > 1).sum())


def _labels_of(subject: Array, within: Array) -> Array:
    return subject[np.unique(within, return_index=True)[1]]


def note_shared_labels(tables: Tables, rows: Array, time: Array, starts: Array, notes: list[str]) -> None:
    """Note it if most subjects have two rows at most of their times, as they do when two people share a label."""
    count, n_subjects = tables.passes.sum(_n_doubled, time, starts)
    is_suspect = n_subjects >= _MIN_SUBJECTS_TO_SUSPECT and count > n_subjects / 2
    if is_suspect and not _has_personal_measure(tables, rows, starts):
        notes.append(
            f"Most subjects of {listing(tables.groups)} ({count:,} of {n_subjects:,}) have two rows or more at a "
            f"time. If labels repeat between centres, name the centre too, in {keyword('groups', [...])} or "
            f"{keyword('clusters')}. If the rows are replicates, nothing is wrong."
        )


def _n_doubled(time: Array, starts: Array) -> tuple[int, int]:
    """How many subjects have two rows at most of their times, and how many there are."""
    is_repeat = np.diff(time, prepend=np.nan) == 0
    is_repeat[starts[:-1]] = False
    repeats = run_sums(is_repeat, starts)
    return int((2 * repeats > np.diff(starts) - repeats).sum()), len(repeats)


def _has_personal_measure(tables: Tables, rows: Array, starts: Array) -> bool:
    """Whether a measurement such as age differs between labels and never within one. Then each is one person."""
    passes = tables.passes
    for name in (name for name in tables.visits.float_names if name not in tables.groups):
        first = by_subject(passes.take(tables.visits.numbers(name), rows), starts, passes)
        if first is not None:
            values, counts = passes.tally(first)
            if (values % 1 > 0).any() and len(values) > counts.sum() / 2:
                return True
    return False


def by_subject(values: Any, starts: Array, passes: Passes) -> Any:
    """One row of the values for each subject, or None if they change within one. A gap is no change."""
    return passes.map(_first_known, values, starts) if all(passes.collect(_is_steady, values, starts)) else None


def as_numbers(values: Any) -> Array:
    """Numbers as they are, and labels as the positions of their levels. A gap is NaN."""
    return np.where(values.codes < 0, np.nan, values.codes) if isinstance(values, pd.Categorical) else values


def _first_known(values: Any, starts: Array) -> Any:
    is_gap = np.isnan(as_numbers(values)).reshape(len(values), -1).any(axis=1)
    return values[first_known_rows(np.asarray(is_gap), starts)]


def _is_steady(values: Any, starts: Array) -> bool:
    plain = as_numbers(values)
    # Most columns that change already do so in the first subject.
    if _differ(plain[0], plain[starts[1] - 1]):
        return False
    return not _differ(np.repeat(_first_known(plain, starts), np.diff(starts), axis=0), plain)


def _differ(first: Array, second: Array) -> bool:
    return bool(((first < second) | (first > second)).any())
