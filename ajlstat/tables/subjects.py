"""Who each row belongs to: its subject, and the subject's cluster."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.errors import DataError, counted, listing
from ajlstat.tables.columns import is_single_precision, likeness, lookalikes, read_labels
from ajlstat.tables.table import Tables, combined_codes

# With so few subjects, two rows at a time are more likely to be meant.
_MIN_SUBJECTS_TO_SUSPECT = 3


def read_subjects(tables: Tables, notes: list[str]) -> tuple[Array, list[tuple[str, Array]]]:
    """A number for each row's subject, and where each of the groups columns is missing."""
    if not tables.groups:
        return np.zeros(len(tables.visits), dtype=int), []
    columns = [_labels(tables.visits.column(name), name, "subjects", notes) for name in tables.groups]
    subject = combined_codes(columns)
    if tables.has_unlinked and len(rows := np.flatnonzero((tables.link < 0) & (subject >= 0))):
        rows = rows[np.unique(subject[rows], return_index=True)[1]]
        absent = [columns[0][row] if len(columns) == 1 else tuple(column[row] for column in columns) for row in rows]
        notes.append(
            f"baseline lacks {counted(len(absent), 'subject')} of {listing(tables.groups)}, so their baseline "
            f"covariates count as missing.\nThey are {listing(absent)}."
        )
    return subject, [(name, column.codes < 0) for name, column in zip(tables.groups, columns, strict=True)]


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
    cluster = (codes if link is None else np.append(codes, -1)[link])[rows]
    if (cluster < 0).any():
        raise DataError(
            f"The clusters {name!r} are missing in {tables.describe_rows(rows[cluster < 0])}, so it is not known what "
            "those rows are independent of. Fill them in, or remove the rows."
        )
    if np.ptp(cluster) == 0:
        raise DataError(
            f"All rows are in a single cluster of {name!r}, and standard errors need several. Leave clusters= out, "
            "which takes the subjects as independent."
        )
    return cluster


def nested(subject: Array, cluster: Array) -> tuple[Array, int]:
    """Subjects numbered within their clusters, and how many labels stand in more than one cluster."""
    pairs, within = np.unique(subject * (cluster.max() + 1) + cluster, return_inverse=True)
    return within, int((np.bincount(pairs // (cluster.max() + 1)) > 1).sum())


def by_cluster(cluster: Array) -> Array:
    """The order that brings each cluster's rows together. Clusters and rows keep the order in which they first come."""
    _, first, position = np.unique(cluster, return_index=True, return_inverse=True)
    return np.argsort(first[position], kind="stable")


def note_shared_labels(tables: Tables, rows: Array, time: Array, starts: Array, notes: list[str]) -> None:
    """Note it if most subjects have two rows at most of their times, as they do when two people share a label."""
    is_repeat = np.diff(time, prepend=np.nan) == 0
    is_repeat[starts[:-1]] = False
    repeats, visits = np.add.reduceat(is_repeat.astype(int), starts[:-1]), np.diff(starts)
    count = int((2 * repeats > visits - repeats).sum())
    is_suspect = len(visits) >= _MIN_SUBJECTS_TO_SUSPECT and count > len(visits) / 2
    if is_suspect and not _has_personal_measure(tables, rows, starts):
        notes.append(
            f"Most subjects of {listing(tables.groups)} ({count:,} of {len(visits):,}) have two rows or more at a "
            "time. If labels repeat between centres, name the centre too, in groups=[...] or clusters=. If the rows "
            "are replicates, nothing is wrong."
        )


def _has_personal_measure(tables: Tables, rows: Array, starts: Array) -> bool:
    """Whether a measurement such as age differs between labels and never within one. Then each is one person."""
    for name, column in tables.visits.frame.select_dtypes(float).items():
        values = column.to_numpy(float, na_value=np.nan)[rows]
        first = values[starts[:-1]]
        is_measured = name not in tables.groups and (first % 1 > 0).any() and len(np.unique(first)) > len(first) / 2
        if is_measured and (values == np.repeat(first, np.diff(starts))).all():
            return True
    return False
