"""Linear hypotheses and designs, for the R packages that work from coefficients: emmeans, car, multcomp and others.

A matrix has a row for each combination, and a column for each outcome's coefficients in turn.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ajlstat.arrays import Array
from ajlstat.errors import FormulaError
from ajlstat.families import by_outcome
from ajlstat.inference.estimates import Estimates
from ajlstat.linalg import inverse_root
from ajlstat.results.designs import linear_predictors, whole_design
from ajlstat.results.results import AJLResults, fitted_of


def _estimates(results: AJLResults, for_means: bool) -> Estimates:
    """Means stand on the same fit as their bands."""
    report = fitted_of(results).report
    return report.for_bands(list(report.terms)) if for_means else report.estimates


def _by_outcome(estimates: Estimates, matrix: Array) -> Array:
    """Outcomes × combinations × coefficients, from R's matrix by column."""
    return matrix.reshape(len(estimates.freedom), estimates.size, -1).swapaxes(1, 2)


def basis(results: AJLResults, tables: tuple[pd.DataFrame, Any], for_means: bool) -> dict[str, Any]:
    """The design of some rows without offsets, with its coefficients, their covariance and their open directions."""
    fitted, estimates = fitted_of(results), _estimates(results, for_means)
    without_offsets = replace(fitted, stored=replace(fitted.stored, recipe=replace(fitted.recipe, offsets=())))
    return {
        "design": whole_design(estimates.curves, without_offsets.encode(*tables, False)).T.ravel(),
        "coefficients": estimates.curves.coefficients.T.ravel(),
        "covariance": estimates.covariance.ravel(),
        "terms": [term.label for term in estimates.curves.terms for _ in range(term.rows.start, term.rows.stop)],
        "null": {str(k): np.linalg.qr(null)[0].T.ravel() for k, null in enumerate(estimates.null)},
    }


def dof(results: AJLResults, matrix: Array, for_means: bool) -> Array:
    """Of each combination. One that spans outcomes has the least of its parts'."""
    estimates = _estimates(results, for_means)
    parts, rows = _by_outcome(estimates, matrix), np.arange(estimates.size)
    each = [np.where(part.any(axis=1), estimates.combine(rows, part).dof[:, k], np.inf) for k, part in enumerate(parts)]
    return np.min(each, axis=0)


def wald(results: AJLResults, matrix: Array, constants: Array) -> dict[str, float]:
    """The F test of all combinations at once: `OutcomeResults.wald_test`, if they are of one outcome."""
    estimates = _estimates(results, False)
    parts = _by_outcome(estimates, matrix)
    used = np.flatnonzero(parts.any(axis=(1, 2))).tolist()
    if len(used) == 1:
        found = results[results.params.columns[used[0]]].wald_test((parts[used[0]], constants))
        return {"F": found.fvalue, "df_num": found.df_num, "df_denom": found.df_denom, "pvalue": float(found.pvalue)}
    weights, rows = np.hstack(list(parts)), np.arange(estimates.size)
    root, rank = inverse_root(weights @ estimates.covariance @ weights.T)[0], np.linalg.matrix_rank(weights)
    each = (
        estimates.freedom[k].jointly(rows, parts[k][parts[k].any(axis=1)], estimates.block(k, rows).diagonal())
        for k in used
    )
    whole = min(each, default=0.0)
    denominator = whole - (rank - 1) * (results.cov_type in ("CR2", "CR3"))
    if root.shape[1] < rank or denominator <= 0:
        raise FormulaError(f"The data are too few for a Wald test of these {rank} constraints. Test fewer.")
    squares = ((root.T @ (weights @ estimates.curves.coefficients.T.ravel() - constants)) ** 2).sum()
    statistic = squares / rank * denominator / whole
    return {
        "F": statistic,
        "df_num": rank,
        "df_denom": denominator,
        "pvalue": special.fdtrc(rank, denominator, statistic),
    }


def predict_with(results: AJLResults, tables: tuple[pd.DataFrame, Any], coefficients: Array, which: str) -> Array:
    """Predictions from other coefficients, outcome after outcome. marginaleffects takes their derivatives."""
    fitted = fitted_of(results)
    curves = fitted.report.estimates.curves
    curves = replace(curves, coefficients=coefficients.reshape(curves.coefficients.shape[::-1]).T)
    linear = linear_predictors(curves, fitted.encode(*tables, True))
    return (by_outcome(fitted.catalog.description.families, "mean", linear) if which == "mean" else linear).T.ravel()
