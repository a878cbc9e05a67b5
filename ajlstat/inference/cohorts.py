"""Whether the cohorts of an event share its curve, as its estimate assumes (Sun and Abraham 2021)."""

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.clocks import Event
from ajlstat.design.products import Design
from ajlstat.design.study import Study
from ajlstat.inference.sandwich import MIN_CLUSTERS
from ajlstat.inference.specification_tests import added_columns_pvalues
from ajlstat.regression.outcome_covariance import fits_exactly
from ajlstat.regression.regression import Regression

_LEVEL, _DEGREE = 0.05, 3


def cohort_notes(regression: Regression) -> list[str]:
    study = regression.design.study
    if not study.event_times or study.n_clusters < MIN_CLUSTERS or fits_exactly(study, regression.residuals).all():
        return []
    return [
        f"The effect after {clock.start!r} differs between cohorts, by a cubic in their start (P = {pvalue:.2g}). Its "
        "curve is then a mixture of theirs that can be biased. Fit each cohort beside those who are never treated."
        for clock in study.event_times
        if (pvalue := _pvalue(regression, clock)) < _LEVEL
    ]


def _pvalue(regression: Regression, clock: Event) -> float:
    """For a further effect from the event on, which is a polynomial in the start."""
    study, passes, held = regression.design.study, regression.passes, regression.design.study.covariates
    starts = passes.map(
        lambda time, since: np.where(since >= 0, time - since, np.nan), study.time, study.event_times[clock]
    )
    low, high = passes.range(starts)
    cohorts = passes.tally(passes.map(lambda starts: np.round((starts[starts >= low] - low) / clock.gap), starts))[0]
    if not (degree := min(len(cohorts) - 1, _DEGREE)):
        return np.nan

    def widened(varying: Array, starts: Array) -> Array:
        polynomials = np.polynomial.legendre.legvander(2 * (starts - low) / (high - low) - 1, degree)[:, 1:]
        return np.vstack([varying, np.nan_to_num(polynomials).T])

    covariates = replace(
        held,
        varying=passes.map(widened, held.varying, starts),
        is_varying=np.append(held.is_varying, np.ones(degree, dtype=bool)),
        slot=np.append(held.slot, held.is_varying.sum() + np.arange(degree)),
    )
    wider: Study = study.changed(covariates=covariates)
    return added_columns_pvalues(regression, Design(regression.design.working.on(wider)), [degree])[0]
