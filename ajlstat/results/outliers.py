"""The note on a few cells that outweigh all the others, as a code for a missing value does."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import counted, listing
from ajlstat.inference.criteria import fits_exactly
from ajlstat.partitions.array import from_partitions, kept
from ajlstat.partitions.summaries import quantiles
from ajlstat.results.sample import Sample

# Outliers are at most this part of the cells, and each this many times the others' root mean square.
_MAX_SHARE, _MIN_RATIO = 0.05, 10.0
_MAX_NOTES = 3


def outlier_notes(sample: Sample) -> list[str]:
    study, notes, residuals = sample.prepared.study, [], kept(sample.residuals)
    exact = fits_exactly(study, residuals) | [not family.is_linear for family in study.families]
    low, high = np.nanmin(study.outcomes, axis=0), np.nanmax(study.outcomes, axis=0)
    # The rare value of a binary outcome is no outlier, and nor is the rounding noise of an exact fit.
    for k in np.flatnonzero(~exact & ((study.outcomes > low) & (study.outcomes < high)).any(axis=0)).tolist():
        squares, name = np.nan_to_num(residuals[:, k]) ** 2 * study.weights, study.outcome_names[k]
        if (least := _least_outweighing(squares, int(study.observed[:, k].sum()))) is not None:
            rows = np.flatnonzero(squares >= least)
            labels = sample.prepared.index[sample.prepared.rows[rows]]
            found = from_partitions(
                lambda *own: list(zip(*own, strict=True)), squares[rows], labels, study.outcomes[:, k][rows]
            )
            _, index, values = zip(*sorted((row for own in found for row in own), key=lambda row: -row[0]), strict=True)
            notes.append(
                f"In {counted(len(rows), 'row')} (index {listing(index, 3)}), {name!r} is so far from the fit "
                f"({listing([f'{value:g}' for value in values], 3)}) as to outweigh all other rows, which can "
                "hide effects and changepoints. If that is a code for a missing value, set it to missing. Otherwise "
                'use loss="huber".'
            )
    return notes[:_MAX_NOTES]


def _least_outweighing(squares: Array, n_cells: int) -> float | None:
    """The least of the most squares that are each far above the others, and together exceed their sum."""
    most = min(max(int(_MAX_SHARE * n_cells), 1), n_cells - 2)
    if most < 1:
        return None
    cutoff = quantiles([squares], [1 - most / (len(squares) - 1)])[0][0]
    # Those under the cutoff are among the others in any case, which leaves few candidates.
    least = _MIN_RATIO**2 * (squares * (squares < cutoff)).sum() / n_cells
    is_candidate = (squares >= cutoff) & (squares > least)
    if not is_candidate.any():
        return None
    candidates = np.sort(np.concatenate(from_partitions(lambda own: own, squares[is_candidate])))[::-1]
    rest = (squares * ~is_candidate).sum() + np.append(np.cumsum(candidates[:0:-1])[::-1], 0.0)
    top, rest = candidates[:most], rest[: min(most, len(candidates))]
    stands_out = (top * (n_cells - np.arange(1, len(top) + 1)) > _MIN_RATIO**2 * rest) & (np.cumsum(top) > rest)
    return float(top[stands_out][-1]) if stands_out.any() else None
