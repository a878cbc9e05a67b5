"""The one way to pass over the rows: map chunks of whole clusters to parts, and add the parts up.

A part is computed from its own chunk's rows alone, so that no matrix as wide as the design ever spans the study.
Parts are added in one order, so the sum is the same on any number of threads. ``part`` runs within one of
the study's `Passes`, and is bound by their rules.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ajlstat.arrays import Array, run_batches
from ajlstat.design.study import Chunk, Study
from ajlstat.parallel import on_threads
from ajlstat.rowwise import added

_CHUNK_CELLS, _MIN_CHUNK_ROWS = 500_000, 512


def sum_over_clusters(
    study: Study,
    part: Callable[[Chunk], Any],
    *,
    width: int,
    least_rows: int = 0,
    zero: Callable[[], Any] | None = None,
) -> Any:
    """The sum of ``part(chunk)`` over the study, added to ``zero()`` if that is given.

    Parts add by ``+=``: arrays sum, and lists join in the order of the rows. Tuples add entry by entry. ``width``
    is about how many numbers the part holds for each row while it works.
    """
    return study.passes.sum(_sum_over_chunks, study, part, max(_chunk_rows(width), least_rows), zero)


def stack_over_clusters(study: Study, part: Callable[[Chunk], Array], *, width: int) -> Array:
    """The rows that ``part`` gives for each chunk, one under another."""
    return study.passes.map(_stack_of_chunks, study, part, _chunk_rows(width))


def _chunk_rows(width: int) -> int:
    return max(_CHUNK_CELLS // max(width, 1), _MIN_CHUNK_ROWS)


def _sum_over_chunks(study: Study, part: Callable[[Chunk], Any], n_rows: int, zero: Callable[[], Any] | None) -> Any:
    total = None if zero is None else zero()
    for found in on_threads(part, _chunks(study, n_rows)):
        total = found if total is None else added(total, found)
    return total


def _stack_of_chunks(study: Study, part: Callable[[Chunk], Array], n_rows: int) -> Array:
    chunks = _chunks(study, n_rows)
    if len(chunks) == 1:
        return part(chunks[0])
    for chunk, found in zip(chunks, on_threads(part, chunks), strict=True):
        if chunk is chunks[0]:
            stacked = np.empty((study.n_rows, *found.shape[1:]))
        stacked[chunk.rows] = found
    return stacked


def _chunks(study: Study, n_rows: int) -> list[Chunk]:
    return [study.chunk(*ends) for ends in run_batches(study.cluster_rows, n_rows)]
