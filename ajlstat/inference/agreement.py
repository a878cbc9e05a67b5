"""Whether whitening and independence estimate the same curves: a Hausman test by cluster."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.design.curves import Regression
from ajlstat.design.products import Design
from ajlstat.design.working import WorkingModel
from ajlstat.errors import listing
from ajlstat.inference.joint import joint_test
from ajlstat.inference.sandwich import MIN_CLUSTERS, sandwich
from ajlstat.linalg import inverse_root

_LEVEL = 0.01
# Differences within this many standard errors are not worth a note, however consistent.
_NEGLIGIBLE = 0.5


def disagreement_note(regression: Regression) -> list[str]:
    """A note that names the terms on which the two disagree by more than chance, if any do."""
    study, blocks = regression.design.study, regression.blocks
    if regression.design.working.covariance.is_independent or study.n_clusters < MIN_CLUSTERS:
        return []
    if (np.nanmax(np.abs(regression.residuals), axis=0) < 1e-6 * study.outcome_moments[1]).all():
        return []
    design = Design(WorkingModel(study))
    gram = design.gram(blocks)
    shift = design.solve([inverse_root(part)[0] for part in gram], design.cross(blocks, regression.residuals))
    residuals = regression.residuals - design.fitted(blocks, shift)
    plain = sandwich(replace(regression, design=design, gram=gram, residuals=residuals), "CR1S")
    influence = sandwich(regression, "CR1S").influence
    difference = replace(plain, influence=np.subtract(plain.influence, influence, out=influence))
    shift, terms = regression.to_reported @ shift, regression.curves.terms
    labels = [
        term.label
        for term in terms
        if joint_test(plain, shift, term.rows).statistic > _NEGLIGIBLE**2
        and joint_test(difference, shift, term.rows).pvalue < _LEVEL / len(terms)
    ]
    if not labels:
        return []
    varies = np.any([study.covariates.is_varying[block.columns].any() for block in blocks])
    causes = "that dropout or the timing of visits depends on the outcomes (whitening corrects for that, if its "
    causes += "covariance is right)"
    if varies:
        causes += (
            ", or that a time-varying covariate responds to earlier outcomes or acts differently within and "
            "between subjects (then prefer independence)"
        )
    return [
        f"Whitening and independence disagree by more than chance on {listing(labels)}. This suggests {causes}. "
        "Compare with fit(cov_struct='independence')."
    ]
