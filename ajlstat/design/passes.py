"""The one way to pass over the rows: map chunks of whole clusters to parts, and add the parts up.

A part is computed from its own chunk's rows alone, so that no matrix as wide as the design ever spans the study.
Parts are added in one order, so the sum is the same on any number of threads.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Chunk, Study
from ajlstat.parallel import on_threads

_CHUNK_CELLS, _MIN_CHUNK_ROWS = 500_000, 512


def sum_over_clusters(study: Study, part: Callable[[Chunk], Any], *, width: int, start: Any = None) -> Any:
    """The sum of ``part(chunk)`` over the study, added to ``start`` if that is given.

    Parts add by ``+=``: arrays sum, and lists join in the order of the rows. Tuples add entry by entry. ``width``
    is about how many numbers the part holds for each row while it works.
    """
    total = start
    for found in on_threads(part, _chunks(study, width)):
        total = found if total is None else _added(total, found)
    return total


def stack_over_clusters(study: Study, part: Callable[[Chunk], Array], *, width: int) -> Array:
    """The rows that ``part`` gives for each chunk, one under another."""
    pieces = sum_over_clusters(study, lambda chunk: [part(chunk)], width=width)
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _added(total: Any, part: Any) -> Any:
    if isinstance(total, tuple):
        return tuple(_added(*pair) for pair in zip(total, part, strict=True))
    total += part
    return total


def _chunks(study: Study, width: int) -> Iterator[Chunk]:
    marks = np.arange(0, study.n_rows, max(_CHUNK_CELLS // max(width, 1), _MIN_CHUNK_ROWS))
    edges = np.unique(np.append(np.searchsorted(study.cluster_rows, marks), study.n_clusters))
    return (study.chunk(first, stop) for first, stop in pairwise(edges))
