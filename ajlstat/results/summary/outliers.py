"""The note on a few cells that outweigh all the others, as a code for a missing value does."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.errors import counted, listing
from ajlstat.language import spelt
from ajlstat.regression.outcome_covariance import fits_exactly
from ajlstat.results.sample import Sample

# Outliers are at most this part of the cells, and each this many times the others' root mean square.
_MAX_SHARE, _MIN_RATIO = 0.05, 10.0
_MAX_NOTES = 3
_IF_A_CODE = "If that is a code for a missing value, set it to missing."
# A covariate is looked into if values this many standard deviations out have this part of its variance.
_FAR, _MIN_TAIL_SHARE = 4.0, 0.4


def wild_value_notes(sample: Sample, loss: str) -> dict[str, str]:
    """On outcomes, unless the loss resists them, and on covariates: each as a file may keep it, and with its rows."""
    of_outcomes = _of_outcomes(sample) if loss == "squared" else ()
    return dict([*islice(of_outcomes, _MAX_NOTES), *islice(_of_covariates(sample), _MAX_NOTES)])


def _of_outcomes(sample: Sample) -> Iterator[tuple[str, str]]:
    study, passes = sample.prepared.study.intercept_only(), sample.prepared.study.passes
    low, high = passes.range(study.outcomes)
    n_between = passes.sum(lambda values: ((values > low) & (values < high)).sum(axis=0), study.outcomes)
    # The rare value of a binary outcome is no outlier, and nor is the rounding noise of an exact fit.
    for k in np.flatnonzero(~fits_exactly(study, sample.residuals) & (n_between > 0)).tolist():
        values, n_cells, least = passes.take(study.outcomes, np.s_[:, k]), int(study.n_observed[k]), None
        if study.families[k].link == "log":
            # Under a log link the fit can follow one huge value, and then other residuals show it instead.
            rates = passes.map(_rates, study, k)
            squares = passes.map(lambda rates, most: np.nan_to_num(rates / most) ** 2, rates, passes.range(rates)[1])
            least = _least_outweighing(squares, study, n_cells, _MIN_RATIO**2)
        if least is None:
            squares = passes.map(_pearson_squares, study, sample.fitted, k)
            least = _least_outweighing(squares, study, n_cells)
        if least is not None:
            remedy = f' Otherwise use {spelt("loss=", "loss = ")}"huber".' if study.families[k].is_linear else ""
            harm = f"outweigh all other rows, which can hide effects and changepoints. {_IF_A_CODE}{remedy}"
            yield _note(sample, study.outcome_names[k], values, squares, least, harm)


def _rates(study: Study, k: int) -> Array:
    values = study.outcomes[:, k]
    return values if study.offsets is None else values / np.exp(np.clip(study.offsets[:, k], -100, 100))


def _pearson_squares(study: Study, fitted: Array, k: int) -> Array:
    family = study.families[k]
    means = family.mean(fitted[:, k] + (0.0 if study.offsets is None else study.offsets[:, k]))
    return np.nan_to_num((study.outcomes[:, k] - means) ** 2 / family.variance(means)) * study.precision_weights


def _of_covariates(sample: Sample) -> Iterator[tuple[str, str]]:
    """On any term that is one column, kept or not."""
    study, held = sample.prepared.study, sample.prepared.study.covariates
    is_suspect = np.zeros(study.n_columns, dtype=bool)
    for is_own, store, count in (
        (~held.is_varying, held.baseline, study.n_subjects),
        (held.is_varying, held.varying, study.n_rows),
    ):
        tails, totals = study.passes.sum(_tails, store, min(_FAR**2, count / 2))
        is_suspect[is_own] = tails > _MIN_TAIL_SHARE * totals
    for term in study.terms[1:]:
        if len(term.names) == 1 and is_suspect[term.start] and set(term.parents) <= {0} and term.event is None:
            values = study.passes.take(study.passes.map(Study.stated_values, study, term.columns), np.s_[:, 0])
            low, median, high = study.passes.quantiles([values], [_MAX_SHARE, 0.5, 1 - _MAX_SHARE])[0]
            squares = study.passes.map(lambda values, center: (values - center) ** 2, values, median)
            # The rare value of an indicator, or of an amount that is mostly 0, is what the column is about.
            is_measured = high - low > 1e-9 * held.scale[term.start]
            if is_measured and (least := _least_outweighing(squares, study, study.n_rows)) is not None:
                harm = f"decide its effect, or hide it. {_IF_A_CODE} Otherwise transform the column."
                yield _note(sample, term.label, values, squares, least, harm)


def _tails(columns: Array, far: float) -> tuple[Array, Array]:
    """Of each standardised column: the sum of its squares that are over ``far``, and of all."""
    tails, totals = np.zeros((2, len(columns)))
    for j in np.flatnonzero(np.maximum(columns.max(axis=1), -columns.min(axis=1)) ** 2 > far).tolist():
        tails[j] = (squares := columns[j] ** 2)[squares > far].sum()
    return tails, totals + np.einsum("cn,cn->c", columns, columns)


def _note(sample: Sample, name: str, values: Array, squares: Array, least: float, harm: str) -> tuple[str, str]:
    def wild(squares: Array, values: Array, index: Any, rows: Array) -> list[tuple[float, Any, float]]:
        is_wild = squares >= least
        return list(zip(squares[is_wild], index[rows[is_wild]], values[is_wild], strict=True))

    rows = sample.prepared.study.passes.sum(wild, squares, values, sample.prepared.index, sample.prepared.rows)
    _, index, shown = zip(*sorted(rows, key=lambda row: -row[0]), strict=True)
    texts = listing(dict.fromkeys(f"{value:.7g}" for value in shown), 3)
    where = f"In {counted(len(rows), 'row')}"
    return (
        f"{where}, {name!r} is so far from the rest as to {harm}",
        f"{where} (index {listing(index, 3)}), {name!r} is so far from the rest ({texts}) as to {harm}",
    )


def _least_outweighing(squares: Array, study: Study, n_cells: int, ratio: float = _MIN_RATIO) -> float | None:
    """The least of the most squares that are each far above the others, and together exceed their sum."""
    most = min(max(int(_MAX_SHARE * n_cells), 1), n_cells - 2)
    if most < 1:
        return None
    cutoff = study.passes.quantiles([squares], [1 - most / (study.n_rows - 1)])[0][0]
    # Those under the cutoff are among the others in any case, which leaves few candidates.
    least = ratio**2 * study.passes.sum(lambda squares: (squares * (squares < cutoff)).sum(), squares) / n_cells

    def split(squares: Array) -> tuple[list[float], float]:
        is_candidate = (squares >= cutoff) & (squares > least)
        return squares[is_candidate].tolist(), (squares * ~is_candidate).sum()

    found, others = study.passes.sum(split, squares)
    if not found:
        return None
    candidates = np.sort(found)[::-1]
    rest = others + np.append(np.cumsum(candidates[:0:-1])[::-1], 0.0)
    top, rest = candidates[:most], rest[: min(most, len(candidates))]
    stands_out = (top * (n_cells - np.arange(1, len(top) + 1)) > ratio**2 * rest) & (np.cumsum(top) > rest)
    return float(top[stands_out][-1]) if stands_out.any() else None
