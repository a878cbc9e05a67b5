"""The methods that the paper compares, and the package's default, behind one call.

Each takes a table with the columns ``id`` and ``t``, the outcomes' names and the covariates' names.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

import ajlstat

from .lasso import SeparateLasso

BASIS_SIZE = 15


class SeparateFits:
    """One fit for each outcome, with the members of ``AJLResults`` that the metrics read."""

    def __init__(self, fits: Sequence[ajlstat.AJLResults]) -> None:
        self._fits = fits

    @property
    def selected_terms(self) -> list[str]:
        """The terms that any outcome keeps."""
        return list(dict.fromkeys(term for fit in self._fits for term in fit.selected_terms))

    @property
    def changepoints(self) -> pd.DataFrame:
        return pd.concat([fit.changepoints for fit in self._fits], ignore_index=True)

    def conf_band(self, *, times: ArrayLike) -> pd.DataFrame:
        return pd.concat([fit.conf_band(times=times) for fit in self._fits], ignore_index=True)

    def predict(self, data: pd.DataFrame, *, extrapolate: bool = False) -> pd.DataFrame:
        return pd.concat([fit.predict(data, extrapolate=extrapolate) for fit in self._fits], axis=1)


Fit = ajlstat.AJLResults | SeparateFits | SeparateLasso


def _formula(outcomes: Sequence[str], covariates: Sequence[str]) -> str:
    return f"{' + '.join(outcomes)} ~ tv({' + '.join(covariates)})"


def paper_model(
    data: pd.DataFrame, outcomes: Sequence[str], covariates: Sequence[str], size: int = BASIS_SIZE
) -> ajlstat.AJL:
    """The model on the paper's basis: cubic splines with evenly spaced knots."""
    return ajlstat.ajl(_formula(outcomes, covariates), data, time="t", groups="id", df=size, knots="uniform")


def adaptive_joint(data: pd.DataFrame, outcomes: Sequence[str], covariates: Sequence[str]) -> ajlstat.AJLResults:
    return paper_model(data, outcomes, covariates).fit_regularized(progress=False)


def joint_lasso(data: pd.DataFrame, outcomes: Sequence[str], covariates: Sequence[str]) -> ajlstat.AJLResults:
    return paper_model(data, outcomes, covariates).fit_regularized(adaptive=False, progress=False)


def separate_adaptive(data: pd.DataFrame, outcomes: Sequence[str], covariates: Sequence[str]) -> SeparateFits:
    return SeparateFits([adaptive_joint(data, [outcome], covariates) for outcome in outcomes])


def separate_lasso(data: pd.DataFrame, outcomes: Sequence[str], covariates: Sequence[str]) -> SeparateLasso:
    return SeparateLasso(data, outcomes, covariates, BASIS_SIZE)


def default(data: pd.DataFrame, outcomes: Sequence[str], covariates: Sequence[str]) -> ajlstat.AJLResults:
    return ajlstat.ajl(_formula(outcomes, covariates), data, time="t", groups="id").fit(progress=False)


def oracle(data: pd.DataFrame, outcomes: Sequence[str], breaks: Mapping[str, Sequence[float]]) -> ajlstat.AJLResults:
    """Least squares on the terms in ``breaks``: steps at a term's breaks, or the paper's basis if it has none."""
    terms = []
    for term, times in breaks.items():
        shape = f"shape='step', breaks={list(times)}" if times else f"shape='smooth', df={BASIS_SIZE}"
        terms.append(f"tv(1, {shape})" if term == "Intercept" else f"tv({term}, select=False, {shape})")
    formula = f"{' + '.join(outcomes)} ~ {' + '.join(terms)}"
    model = ajlstat.ajl(formula, data, time="t", groups="id", knots="uniform")
    return model.fit(cov_struct="independence", progress=False)


# The oracle is not among these, because it needs the truth.
METHODS: dict[str, Callable[[pd.DataFrame, Sequence[str], Sequence[str]], Fit]] = {
    "AJL": adaptive_joint,
    "JLL": joint_lasso,
    "S-AJL": separate_adaptive,
    "S-Lasso": separate_lasso,
    "Default": default,
}
