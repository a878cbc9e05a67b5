"""The default fit, from a study to a `Fit`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ajlstat.basis.splines import Splines
from ajlstat.covariance.structures import CovStruct
from ajlstat.design.identification import check_forced_terms
from ajlstat.design.recoding import orthogonalized
from ajlstat.design.study import Study
from ajlstat.errors import check_choice, check_integer
from ajlstat.estimators.default.restating import restate
from ajlstat.estimators.default.search import Search
from ajlstat.estimators.default.structure import Spaces
from ajlstat.estimators.fit import Fit
from ajlstat.families import Loss
from ajlstat.inference.agreement import disagreement_note


@dataclass(frozen=True, kw_only=True)
class DefaultEstimator:
    """The arguments of `AJL.fit`."""

    cov_struct: CovStruct
    loss: Loss
    max_changepoints: int | None

    def __post_init__(self) -> None:
        check_choice("cov_struct", self.cov_struct, CovStruct)
        check_choice("loss", self.loss, Loss)
        if self.max_changepoints is not None:
            check_integer("max_changepoints", self.max_changepoints, 0)

    def refit(self, study: Study, splines: Splines, bar: Any) -> Fit:
        """The fit of one bootstrap resample, which needs no bands and no notes."""
        return self.fit(study, splines, bar, in_full=False)

    def fit(self, study: Study, splines: Splines, bar: Any, in_full: bool = True) -> Fit:
        """Search on centred outcomes and recoded columns, and then restate what was found on the user's."""
        mean = study.outcome_moments[0]
        check_forced_terms(study, Spaces(study, splines).start(0, splines.ceiling), splines.constant)
        recoding = orthogonalized(replace(study, outcomes=study.outcomes - mean))
        search = Search(
            Spaces(recoding.study, splines),
            bar,
            cov_struct=self.cov_struct,
            loss=self.loss,
            max_changepoints=self.max_changepoints,
        )
        settled = search.run()
        found = restate(search, recoding, mean, with_richer=in_full)
        found = replace(found, converged=settled and found.converged)
        regression = search.fit.regression
        del search  # Its robust tests hold a row for each cluster, and so will the comparison.
        return replace(found, notes=found.notes + disagreement_note(regression)) if in_full else found
