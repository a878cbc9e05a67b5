"""The comparison of whole fits, which may differ in their covariances as well as their structures."""

from __future__ import annotations

import numpy as np
from scipy import special

from ajlstat.covariance.protocol import n_parameters
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.structure import Spaces
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.outcome_covariance import deviations


def total_deviance(fit: StructureFit, spaces: Spaces) -> float:
    """The marginal deviance with outcomes taken as independent, plus what the search charges for its choices."""
    working, study = fit.regression.design.working, spaces.study
    # At the penalised estimate, e'V⁻¹y is the residuals' sum of squares and the penalty together.
    whitened = fit.whitened
    squares = study.passes.sum(np.einsum, "nk,nk->k", whitened, working.whiten(fit.regression.outcomes))
    variances = np.maximum(squares / np.maximum(working.counts, 1), deviations(working, whitened, 0) ** 2)
    priors = np.array([-np.linalg.slogdet(root.prior_rows @ root.prior_rows.T)[1] for root in fit.roots])[fit.set_of]
    total = working.counts @ np.log(variances) + working.log_determinant + priors.sum()
    total += np.log(study.n_rows) * sum(map(n_parameters, set(working.covariances)))
    for term, shape in fit.structure.items():
        width = len(study.terms[term].names) * study.n_outcomes
        if study.terms[term].options.select:
            total += special.chdtri(width, spaces.level_per_term(fit.structure))
        if shape.free.smooth_size > spaces.least(term).smooth_size:
            total += thresholds.line_charge(width, np.eye(study.n_outcomes))
        total += thresholds.WIGGLE_CHARGE * bool(shape.roughness)
        for at in spaces.searched_breaks(term, shape):
            total += thresholds.break_penalty(width, spaces.n_locations, at.order)
    return float(total)
