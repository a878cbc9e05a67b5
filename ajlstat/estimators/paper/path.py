"""The plain group-lasso path."""

from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.errors import ConvergenceWarning, FormulaError, check_nonnegative, warn
from ajlstat.estimators.paper.scaled import ScaledStudy
from ajlstat.solver.bcd import BlockDescent
from ajlstat.solver.problem import Penalty

_TOLERANCE = 2e-8
_N_LAMBDAS, _SMALLEST_RATIO = 50, 0.01
# The next solution can be extrapolated where the steps in log lambda are this small, and this near to even.
_MAX_STEP, _MAX_UNEVENNESS = 0.5, 0.01


def group_lasso_path(scaled: ScaledStudy, lambdas: Any) -> tuple[Array, list[tuple[Array, Array]]]:
    """The lambdas, and for each the columns that are not 0 with their coefficients in the user's units."""
    if lambdas is None:
        if not scaled.is_candidate.any():
            raise FormulaError("The model has no candidate terms, so there is no path. Add some with tv().")
        lambdas = scaled.largest_lambda(np.ones(len(scaled.is_candidate))) * np.geomspace(
            1, _SMALLEST_RATIO, _N_LAMBDAS
        )
    lambdas = np.array([check_nonnegative("Each of lambdas", value) for value in np.ravel(lambdas).tolist()])
    solver, tolerance = BlockDescent(scaled.problem), scaled.tolerance(_TOLERANCE)
    ratios = np.diff(np.log(np.sort(lambdas))) if lambdas.all() else np.array([np.inf])
    is_even = bool((ratios < _MAX_STEP).all() and (np.abs(np.diff(ratios)) < _MAX_UNEVENNESS).all())
    points, converged = {}, True
    for position in np.argsort(-lambdas, kind="stable"):
        solution = solver.solve(Penalty(lambdas[position] * scaled.is_candidate), tolerance)
        points[position] = solution.columns, scaled.in_original_units(solution)
        converged &= solution.converged
        if is_even:
            solver.extrapolate()
    if not converged:
        warn("The solver stopped short of the optimum at some lambdas of the path.", ConvergenceWarning)
    return lambdas, [points[position] for position in range(len(lambdas))]
