"""The note on a few cells that outweigh all the others, as a code for a missing value does."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import counted, listing
from ajlstat.inference.criteria import fits_exactly
from ajlstat.results.sample import Sample

# Outliers are at most this part of the cells, and each this many times the others' root mean square.
_MAX_SHARE, _MIN_RATIO = 0.05, 10.0
_MAX_NOTES = 3


def outlier_notes(sample: Sample) -> list[str]:
    study, notes = sample.prepared.study, []
    exact = fits_exactly(study, sample.residuals) | [not family.is_linear for family in study.families]
    for name, values, residuals, is_exact in zip(
        study.outcome_names, study.outcomes.T, sample.residuals.T, exact, strict=True
    ):
        rows = _outweighing(np.nan_to_num(residuals) ** 2 * study.weights, int((~np.isnan(values)).sum()))
        # The rare value of a binary outcome is no outlier, and nor is the rounding noise of an exact fit.
        if len(rows) and not is_exact and len(np.unique(values[~np.isnan(values)])) > 2:
            index = sample.prepared.index[sample.prepared.rows[rows]]
            notes.append(
                f"In {counted(len(rows), 'row')} (index {listing(index, 3)}), {name!r} is so far from the fit "
                f"({listing([f'{value:g}' for value in values[rows]], 3)}) as to outweigh all other rows, which can "
                "hide effects and changepoints. If that is a code for a missing value, set it to missing. Otherwise "
                'use loss="huber".'
            )
    return notes[:_MAX_NOTES]


def _outweighing(squares: Array, n_cells: int) -> Array:
    """The most rows, the largest first, whose squares are each far above the others' and together exceed their sum."""
    most = min(max(int(_MAX_SHARE * n_cells), 1), n_cells - 2)
    if most < 1:
        return np.empty(0, dtype=int)
    order = np.argpartition(-squares, most)
    largest = order[:most][np.argsort(-squares[order[:most]])]
    top = squares[largest]
    rest = squares[order[most:]].sum() + np.append(np.cumsum(top[:0:-1])[::-1], 0.0)
    stands_out = (top * (n_cells - np.arange(1, most + 1)) > _MIN_RATIO**2 * rest) & (np.cumsum(top) > rest)
    return largest[: np.flatnonzero(stands_out).max(initial=-1) + 1]
