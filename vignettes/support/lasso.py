"""The paper's separate lasso: each outcome alone, on all p × M spline features, with no grouping.

For one outcome it minimises ``‖y − Φa − (X ⊗ Φ)b‖² / 2N + penalty · ‖b‖₁``, with covariates at unit variance
and the intercept curve a free. Subjects share their visit times and covariates are fixed at baseline, so the Gram
matrix is a Kronecker product. scikit-learn gets only the block of it that can be non-zero, and the optimality
conditions are checked on the rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import BSpline
from sklearn.linear_model import lasso_path

Array = NDArray[np.float64]

N_FOLDS = 5
# Shares of the smallest penalty that keeps every feature out.
PATH = np.geomspace(1, 1e-3, 16)


def spline_basis(start: float, end: float, size: int) -> BSpline:
    """Cubic B-splines with evenly spaced knots. Called on times, it gives times × ``size``."""
    return BSpline(np.pad(np.linspace(start, end, size - 2), 3, mode="edge"), np.eye(size), 3)


class LassoProblem:
    """One outcome, subjects × times, on ``covariates`` (subjects × p) and ``basis`` (times × M)."""

    def __init__(self, covariates: Array, basis: Array, outcome: Array) -> None:
        self._basis, self._center = basis, covariates.mean(axis=0)
        self._mean_curve = np.linalg.lstsq(basis, outcome.mean(axis=0), rcond=None)[0]
        # On a shared time grid, centring profiles out the intercept curve exactly.
        centred, residuals = covariates - self._center, outcome - basis @ self._mean_curve
        self._between, self._within = centred.T @ centred, basis.T @ basis
        self._linear, self._residuals = centred.T @ residuals @ basis, residuals.ravel()
        self.largest_penalty = float(np.abs(self._linear).max() / outcome.size)
        self.slopes = np.zeros_like(self._linear)

    @property
    def intercept(self) -> Array:
        return self._mean_curve - self._center @ self.slopes

    def predict(self, covariates: Array) -> Array:
        return (self.intercept + covariates @ self.slopes) @ self._basis.T

    def solve(self, penalty: float, tolerance: float) -> None:
        """Move ``slopes`` (p × M) to the solution at ``penalty``, starting from where they are."""
        working = (self.slopes != 0) | self._violates(penalty)
        while working.any():
            self._solve_block(working, penalty, tolerance)
            missed = self._violates(penalty) & ~working
            if not missed.any():
                return
            working |= missed

    def _violates(self, penalty: float) -> NDArray[np.bool_]:
        scores = self._linear - self._between @ self.slopes @ self._within
        return np.abs(scores) / self._residuals.size > penalty

    def _solve_block(self, working: NDArray[np.bool_], penalty: float, tolerance: float) -> None:
        columns, functions = np.nonzero(working)
        gram = self._between[columns].take(columns, axis=1) * self._within[functions].take(functions, axis=1)
        # Given the Gram matrix and X'y, scikit-learn takes only the shape of the design.
        design = np.broadcast_to(0.0, (self._residuals.size, len(columns)))
        _, path, _ = lasso_path(
            design,
            self._residuals,
            alphas=[penalty],
            precompute=gram,
            Xy=self._linear[working],
            coef_init=self.slopes[working],
            check_input=False,
            tol=tolerance,
            max_iter=100_000,
        )
        self.slopes[working] = path[:, 0]


def tuned_lasso(covariates: Array, basis: Array, outcome: Array, folds: NDArray[np.int_]) -> tuple[float, LassoProblem]:
    """The penalty with the least error on held-out subjects, and the fit to all subjects at it.

    The walk down `PATH` ends two steps past the best penalty so far, since the dense end is slow.
    """
    whole = LassoProblem(covariates, basis, outcome)
    held_out = [folds == fold for fold in np.unique(folds)]
    problems = [LassoProblem(covariates[~out], basis, outcome[~out]) for out in held_out]
    penalties, errors = whole.largest_penalty * PATH, []
    for step, penalty in enumerate(penalties):
        errors.append(0.0)
        for problem, out in zip(problems, held_out, strict=True):
            problem.solve(penalty, 1e-4)
            errors[-1] += float(((outcome[out] - problem.predict(covariates[out])) ** 2).sum())
        if step - np.argmin(errors) == 2:
            break
    best = int(np.argmin(errors))
    for penalty in penalties[: best + 1]:
        whole.solve(penalty, 1e-7)
    return float(penalties[best]), whole


class SeparateLasso:
    """A tuned lasso for each outcome, with the members of ``AJLResults`` that the metrics read.

    ``data`` has the columns ``id`` and ``t``. ``penalties`` holds each outcome's chosen penalty.
    """

    def __init__(self, data: pd.DataFrame, outcomes: Sequence[str], covariates: Sequence[str], size: int) -> None:
        self._outcomes, self._covariates = list(outcomes), list(covariates)
        wide = data.pivot(index="id", columns="t", values=self._outcomes)
        if wide.isna().to_numpy().any():
            raise ValueError("The separate lasso needs every outcome of every subject at the same times.")
        by_subject = data.groupby("id")[self._covariates]
        baseline = by_subject.min().to_numpy(float)
        if (baseline != by_subject.max().to_numpy(float)).any():
            raise ValueError("The separate lasso needs covariates that are known and fixed at baseline.")
        scale = np.where(np.ptp(baseline, axis=0) > 0, baseline.std(axis=0), 1.0)
        times = wide[self._outcomes[0]].columns.to_numpy(float)
        self._basis = spline_basis(times[0], times[-1], size)
        folds = np.random.default_rng(0).permutation(len(wide)) % N_FOLDS
        self.penalties: dict[str, float] = {}
        self._coefficients = np.empty((1 + len(scale), size, len(self._outcomes)))
        for k, name in enumerate(self._outcomes):
            self.penalties[name], fit = tuned_lasso(baseline / scale, self._basis(times), wide[name].to_numpy(), folds)
            self._coefficients[:, :, k] = np.vstack([fit.intercept, fit.slopes / scale[:, None]])

    @property
    def selected_terms(self) -> list[str]:
        """The covariates with any non-zero coefficient for any outcome."""
        return [name for name, block in zip(self._covariates, self._coefficients[1:], strict=True) if block.any()]

    @property
    def changepoints(self) -> pd.DataFrame:
        """By the paper's rule: a row for each non-zero difference of the intercept's coefficients."""
        outcomes = np.nonzero(np.diff(self._coefficients[0], axis=0))[1]
        return pd.DataFrame({"term": "Intercept", "outcome": np.array(self._outcomes)[outcomes]})

    def conf_band(self, *, times: ArrayLike) -> pd.DataFrame:
        """Every curve's ``estimate`` as a long frame. The lasso has no band to go with it."""
        levels = [["Intercept", *self._covariates], self._outcomes, np.asarray(times)]
        frame = pd.MultiIndex.from_product(levels, names=["term", "outcome", "time"]).to_frame(index=False)
        return frame.assign(estimate=(self._basis(times) @ self._coefficients).swapaxes(1, 2).ravel())

    def predict(self, data: pd.DataFrame, *, extrapolate: bool = False) -> pd.DataFrame:
        """Predicted means. Outside the fitted times they are NaN, or with ``extrapolate`` held at the ends."""
        times = data["t"].clip(*self._basis.t[[0, -1]]) if extrapolate else data["t"]
        columns = np.column_stack([np.ones(len(data)), data[self._covariates].to_numpy(float)])
        by_function = np.tensordot(columns, self._coefficients, axes=1)
        values = np.einsum("nm,nmk->nk", self._basis(times, extrapolate=False), by_function)
        return pd.DataFrame(values, data.index, self._outcomes)
