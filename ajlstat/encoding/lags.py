"""Covariates that are an earlier value of an outcome, or any function of one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.design.turning_points import spread_out, turning_points
from ajlstat.encoding.population import Sources
from ajlstat.errors import DataError, listing
from ajlstat.language import keyword
from ajlstat.tables.subjects import as_numbers

_MAX_LAG = 3
# In the order of an earlier outcome, a lagged one turns at most this part as often as in that of the present one, less
# so many turns. The slack is for visits that were dropped between the two.
_SHARE, _MARGIN = 1 / 4, 2
# Two rows that are further apart than usual, by this part of a gap, have probably lost a visit between them.
_LONG_GAP = 0.5
# A combination of earlier outcomes leaves under this part of a column's variance, in more than so many rows.
_UNEXPLAINED, _MIN_ROWS, _ROUNDING = 1e-3, 20, 1e-9


def with_lags_marked(study: Study, sources: Sources) -> Study:
    """The study with its lagged outcomes marked, or an error if it has fixed effects too."""
    changing = np.flatnonzero(study.covariates.is_varying)
    if not len(changing) or study.n_subjects == 1:
        return study
    moments = study.outcome_moments
    variables = {name: values for name, values in sources.columns.items() if name in sources.changing}

    def sums(study: Study, variables: Mapping[str, Array]) -> tuple[Any, ...]:
        rows = [_rows_after(study, lag) for lag in range(1, _MAX_LAG + 1)]
        return *_turns(study, rows, variables), _products(study, rows, *moments)

    present, earlier, products = study.passes.sum(sums, study, variables)
    is_lag = (earlier < _SHARE * present - _MARGIN).any(axis=(0, 1))
    is_lag[: len(changing)] |= _are_combinations(products)
    columns = set(changing[is_lag[: len(changing)]].tolist())
    names = {name for name, found in zip(variables, is_lag[len(changing) :], strict=True) if found}
    terms = tuple(
        replace(term, is_lagged_outcome=True)
        if not (columns.isdisjoint(term.columns.tolist()) and names.isdisjoint(sources.variables_of(term.label)))
        else term
        for term in (study.terms if is_lag.any() else ())
    )
    if study.fixed_effects and terms:
        raise DataError(
            f"{listing(term.label for term in terms if term.is_lagged_outcome)} is determined by an earlier value of "
            f"an outcome. With {keyword('fixed_effects', True)}, that biases its effect and those of the other terms, "
            "however many subjects there are (Nickell's bias). Leave out the covariate or the fixed effects."
        )
    return study.changed(terms=terms) if terms else study


def _are_combinations(products: Sequence[tuple[Array, ...]]) -> Array:
    """Which columns are a linear function of earlier outcomes and their own last value, as a moving average is."""
    found = []
    for count, of_outcomes, crossed, of_columns in products:
        left = []
        for size in (1, of_outcomes.shape[-1]):  # net of a constant, and then of the outcomes too
            gram, cross = of_outcomes[..., :size, :size], crossed[..., :size]
            net = of_columns - cross @ np.linalg.pinv(gram, _ROUNDING, hermitian=True) @ cross.swapaxes(2, 3)
            left.append(net[..., 0, 0] - net[..., 0, 1] ** 2 / np.maximum(net[..., 1, 1], _ROUNDING * (count + 1)))
        found.append((count > _MIN_ROWS) & (left[1] < _UNEXPLAINED * left[0]) & (left[0] > _UNEXPLAINED * count))
    return np.asarray(np.any(found, axis=(0, 1)))


def _products(study: Study, rows_by_lag: list[Array], center: Array, scale: Array) -> tuple[tuple[Array, ...], ...]:
    """By number of lags, outcome and column: the rows, and the products of those lags and the column's last two."""
    found = []
    for n_lags, rows in enumerate(rows_by_lag, 1):
        lags = ((study.outcomes[rows - np.arange(1, n_lags + 1)[:, None]] - center) / scale).transpose(2, 1, 0)
        is_seen = np.asarray(~np.isnan(lags).any(axis=2), dtype=float)
        lags = np.nan_to_num(np.concatenate([np.ones_like(lags[:, :, :1]), lags], axis=2)) * is_seen[:, :, None]
        values = np.stack([study.covariates.varying[:, rows], study.covariates.varying[:, rows - 1]], axis=1)
        is_known = ~np.isnan(values).any(axis=1)
        values, outer = np.where(is_known[:, None], values, 0.0), lags[..., None] * lags[:, :, None]
        of_outcomes = np.moveaxis(np.tensordot(1.0 * is_known, outer, (1, 1)), 0, 1)
        of_columns = np.array([(values * seen) @ values.swapaxes(1, 2) for seen in is_seen])
        found.append((is_seen @ is_known.T, of_outcomes, values @ lags[:, None], of_columns))
    return tuple(found)


def _rows_after(study: Study, lag: int) -> Array:
    """Some of the rows that have so many of their subject's before them, with no visit lost between."""
    rows = lag + np.flatnonzero(study.subject[lag:] == study.subject[:-lag])
    gaps = study.time[rows] - study.time[rows - lag]
    return spread_out(rows[gaps <= (1 + _LONG_GAP / lag) * np.median(gaps)]) if len(rows) else rows


def _is_common(values: Array, groups: Array) -> Array:
    """Whether each value is that of its whole group, which has others."""
    low, high = np.full((2, groups.max(initial=0) + 1), np.nan)
    np.fmin.at(low, groups, values)
    np.fmax.at(high, groups, values)
    return np.asarray(((low == high) & (np.bincount(groups, minlength=len(low)) > 1))[groups])


def _turns(study: Study, rows_by_lag: list[Array], variables: Mapping[str, Array]) -> tuple[Array, Array]:
    """Lags × outcomes × (columns, then variables): their turning points by the present outcome, and by the earlier."""
    found = np.zeros((2, _MAX_LAG, study.n_outcomes, len(study.covariates.varying) + len(variables)))
    for lag, rows in enumerate(rows_by_lag, 1):
        values = study.covariates.varying[:, rows].T
        values = np.column_stack([values, *(as_numbers(variable[rows]) for variable in variables.values())])
        times = np.unique(study.time[rows - lag], return_inverse=True)[1]
        is_later = 1 * (study.starts[study.subject[rows]] < rows - lag)
        for k, outcome in enumerate(study.outcomes.T):
            is_seen = study.observed[rows, k] & study.observed[rows - lag, k]
            # A visit at which all have one value, as a change score's first, would give away the next one's time.
            is_seen &= ~(_is_common(outcome[rows - lag], times) | _is_common(outcome[rows - lag], is_later))
            for side, at in enumerate((rows[is_seen], rows[is_seen] - lag)):
                found[side, lag - 1, k] = turning_points(outcome[at], values[is_seen])
    return found[0], found[1]
