"""Linear hypotheses and designs, for the R packages that work from coefficients: emmeans, car, multcomp and others.

A matrix has a row for each combination, and a column for each outcome's coefficients in turn.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.curves import Curves
from ajlstat.encoding.recipe import NewData
from ajlstat.errors import FormulaError
from ajlstat.families import by_outcome
from ajlstat.inference.estimates import Estimates
from ajlstat.linalg import inverse_root
from ajlstat.results.designs import term_means, whole_design
from ajlstat.results.fitted import Fitted
from ajlstat.results.results import AJLResults, fitted_of

# Between any two times at which a basis changes form, more points than a spline's piece has coefficients.
_POINTS_A_PIECE = 8
_LAST_STEP = 0.005  # of the range


def _estimates(results: AJLResults, for_means: bool) -> Estimates:
    """Means stand on the same fit as their bands."""
    report = fitted_of(results).report
    return report.for_bands(list(report.terms)) if for_means else report.estimates


def _by_outcome(estimates: Estimates, matrix: Array) -> Array:
    """Outcomes × combinations × coefficients, from R's matrix by column."""
    return matrix.reshape(len(estimates.dof_method), estimates.size, -1).swapaxes(1, 2)


def basis(results: AJLResults, tables: tuple[pd.DataFrame, Any], for_means: bool) -> dict[str, Any]:
    """The design of some rows without offsets, with its coefficients, their covariance and their open directions."""
    fitted, estimates = fitted_of(results), _estimates(results, for_means)
    without_offsets = replace(fitted, stored=replace(fitted.stored, recipe=replace(fitted.recipe, offsets=())))
    return {
        "design": _going_on(
            estimates.curves, without_offsets.encode(*tables, True), fitted, "Give others with at =."
        ).T.ravel(),
        "coefficients": estimates.curves.coefficients.T.ravel(),
        "covariance": estimates.covariance.matrix.ravel(),
        "null": {str(k): np.linalg.qr(null)[0].T.ravel() for k, null in enumerate(estimates.null)},
    }


def _going_on(curves: Curves, new: NewData, fitted: Fitted, remedy: str) -> Array:
    """The design. R's packages take slopes over a step, so curves go on a little past their ends, and lines far."""
    axis = fitted.catalog.axis
    are_lines = all(basis.kind in ("constant", "linear") and basis.size == basis.smooth_size for basis in axis.bases)
    step = np.where(np.isin(new.time, axis.outside(new.time)), new.time - new.time.clip(*axis.ends), 0)
    axis.check_range(new.time[np.abs(step) > np.ptp(axis.ends) * (1 if are_lines else _LAST_STEP)], "The grid", remedy)
    for event, since in new.event_times.items():
        fitted.catalog.axes[event].check_range(since, "The grid", remedy)
    at, before = (whole_design(curves, replace(new, time=new.time - times * step)) for times in (1, 2))
    return 2 * at - before


def own_design(results: AJLResults) -> dict[str, Any]:
    """That of the study's rows, with any gaps filled."""
    fitted, curves = fitted_of(results), fitted_of(results).report.estimates.curves
    terms = [term.label for term in curves.terms for _ in range(term.rows.start, term.rows.stop)]
    return {"design": whole_design(curves, fitted.encode(None, None, False)).T.ravel(), "terms": terms}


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
    root, rank = inverse_root(weights @ estimates.covariance.matrix @ weights.T)[0], np.linalg.matrix_rank(weights)
    each = (
        estimates.dof_method[k].jointly(rows, parts[k][parts[k].any(axis=1)], estimates.block(k, rows).diagonal())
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


def restrictions(larger: AJLResults, smaller: AJLResults) -> Array | None:
    """The combinations of one outcome's coefficients that are 0 in a model nested in this one, or None if it is not.

    Names cannot tell: the splines of two sizes share theirs, and a constant has none of a line's.
    """
    curves = fitted_of(larger).report.estimates.curves
    others = fitted_of(smaller).report.estimates.curves.by_label
    if _setting(larger) != _setting(smaller) or not others.keys() <= curves.by_label.keys():
        return None
    means = [
        dict(zip(report.terms, term_means(report.estimates.curves, report.column_means), strict=True))
        for report in (fitted_of(larger).report, fitted_of(smaller).report)
    ]
    blocks = []
    for term in curves.terms:
        other = others.get(term.label)
        if other is None:
            block = np.eye(term.basis.size)
        elif (
            other.names != term.names
            or (np.abs(means[0][term.label] - means[1][term.label]) > 1e-9 * np.abs(means[0][term.label]) + 1e-12).any()
        ) or (block := _beyond(term.basis, other.basis)) is None:
            return None
        blocks.append(np.kron(np.eye(len(term.names)), block))
    return linalg.block_diag(*blocks).T.ravel()


def _setting(results: AJLResults) -> tuple[Any, ...]:
    """What nested models have in common, besides the rows and outcomes that `compare` checks."""
    fitted = fitted_of(results)
    recipe, description = fitted.recipe, fitted.catalog.description
    offsets = {
        (description.outcomes[k], offset.coding.factor.label, offset.is_exposure)
        for offset in recipe.offsets
        for k in offset.outcomes
    }
    units = recipe.groups, description.clusters
    return recipe.time.name, units, recipe.weights, description.probability_weights, offsets


def _beyond(wide: Basis, narrow: Basis) -> Any:
    """The combinations of ``wide`` that are 0 for every curve of ``narrow``, or None if it does not hold them all."""
    if wide == narrow:
        return np.empty((0, wide.size))
    # Cycles, splines and shocks are shrunk, so a Wald test of the difference is not to be trusted.
    if wide.cycles or (wide.event, wide.leads) != (narrow.event, narrow.leads):
        return None
    has_spline = wide.kind == "smooth" or (narrow.kind == "smooth" and bool(narrow.means))
    if wide.shocks or narrow.shocks or (has_spline and wide.smooth_part != narrow.smooth_part):
        return None
    if wide.kind == "visits":
        times = wide.centers
    else:
        edges = np.unique(
            [t for basis in (wide, narrow) for t in (*basis.knot_vector, *basis.break_times, *basis.corners)]
        )
        times = np.linspace(edges[:-1], edges[1:], _POINTS_A_PIECE).ravel()
    of_wide, other = (basis(np.append(times, wide.lead_times)) for basis in (wide, narrow))
    weights, _, rank, _ = np.linalg.lstsq(of_wide, other, rcond=None)
    if rank < wide.size or (np.abs(of_wide @ weights - other) > 1e-8 * np.abs(other).max(axis=0)).any():
        return None
    return linalg.null_space(weights.T).T


def predict_with(results: AJLResults, tables: tuple[pd.DataFrame, Any], coefficients: Array, which: str) -> Array:
    """Predictions from other coefficients, outcome after outcome. marginaleffects takes their derivatives."""
    fitted = fitted_of(results)
    curves = fitted.report.estimates.curves
    new, remedy = fitted.encode(*tables, True), "Leave the time out of variables =, or give inner times in newdata =."
    linear = _going_on(curves, new, fitted, remedy) @ coefficients.reshape(-1, len(curves.coefficients)).T + new.offsets
    return (by_outcome(fitted.catalog.description.families, "mean", linear) if which == "mean" else linear).T.ravel()
