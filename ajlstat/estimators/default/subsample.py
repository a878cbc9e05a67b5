"""The fixed sample on which a large study's search starts. It only saves time: all rows then judge every choice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study

# A sample has about this many cells of each outcome, this many events of a rare one, and this many rows for each
# column that is forced in.
_CELLS, _EVENTS, _ROWS_A_COLUMN = 8_000, 400, 50
# With fewer subjects than this, it takes fewer visits of each instead.
_MIN_SUBJECTS = 200
# A larger part of the study would save less than it costs.
_MAX_SHARE = 1 / 4


class Subsample(NamedTuple):
    """The arguments of `Study.sample`."""

    ranks: Array
    stride: int


def subsample_of(study: Study, n_forced_columns: int) -> Subsample | None:
    """Subjects that are evenly spread in the study's order, if it is large enough to need them."""
    if study.n_rows * _MAX_SHARE < _CELLS:
        return None
    low, high = study.passes.range(study.outcomes)
    n_inside = study.passes.sum(
        lambda values: ((values > low).sum(axis=0), (values < high).sum(axis=0)), study.outcomes
    )
    share = max(
        _CELLS / study.n_observed.min(),
        _EVENTS / max(np.min(n_inside), 1),
        _ROWS_A_COLUMN * n_forced_columns / study.n_rows,
    )
    if share > _MAX_SHARE:
        return None
    count = min(max(round(share * study.n_subjects), _MIN_SUBJECTS), study.n_subjects)
    ranks = (2 * np.arange(count) + 1) * study.n_subjects // (2 * count)
    return Subsample(ranks, max(round(count / study.n_subjects / share), 1))
