"""The default fit, from a study to a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from ajlstat.basis.splines import Splines
from ajlstat.covariance.structures import CovStruct
from ajlstat.design.exact_visits import exact_visits, without
from ajlstat.design.identification import can_do_without, check_forced_terms
from ajlstat.design.study import Study
from ajlstat.errors import FormulaError, check_choice, check_integer
from ajlstat.estimators.default.comparison import total_deviance
from ajlstat.estimators.default.search import Search
from ajlstat.estimators.default.side_fits import restate
from ajlstat.estimators.default.structure import Spaces
from ajlstat.estimators.fit import Fit
from ajlstat.estimators.known_visits import with_exact_visits
from ajlstat.inference.sandwich import needs_the_model
from ajlstat.regression.response import Loss

_TIE = 0.5  # in deviance


@dataclass(frozen=True, kw_only=True)
class DefaultEstimator:
    """The arguments of `AJL.fit`."""

    cov_struct: CovStruct | Mapping[str, CovStruct]
    loss: Loss
    max_changepoints: int | None
    fdr: float | None

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, Loss)
        if self.max_changepoints is not None:
            check_integer("max_changepoints", self.max_changepoints, 0)
        if self.fdr is not None and not (isinstance(self.fdr, Real) and 0 < float(self.fdr) < 1):
            raise FormulaError(f"fdr must be None or lie between 0 and 1 (0.1 is 10%), not {self.fdr!r}.")

    def refit(self, study: Study, splines: Splines, bar: Any) -> Fit:
        """The fit of one bootstrap resample, which needs no bands and no notes."""
        return self.fit(study, splines, bar, in_full=False)

    def fit(self, study: Study, splines: Splines, bar: Any, in_full: bool = True) -> Fit:
        """Fit without any visit at which an outcome has no error."""
        if self.loss == "huber" and not study.is_linear:
            raise FormulaError("loss='huber' is for Gaussian outcomes, and cannot serve another family=. Drop one.")
        if (visits := exact_visits(study)) and can_do_without(study, left := without(study, visits), splines.constant):
            return with_exact_visits(self._fit(left, splines, bar, in_full), study, visits)
        return self._fit(study, splines, bar, in_full)

    def _fit(self, study: Study, splines: Splines, bar: Any, in_full: bool) -> Fit:
        """Search on centred working outcomes and recoded columns, and then restate what was found on the user's."""
        fdr = None if self.fdr is None else float(self.fdr)
        spaces = Spaces.of(study, splines, self.loss, chooses_covariance=self.cov_struct == "auto", fdr=fdr)
        spaces.check_sizes()
        if in_full:  # A resample may lack a rare level, and its other curves are still of use.
            check_forced_terms(study, spaces.certain_intercept, may_give_up=True)
        search, settled = self._search(spaces, bar, from_independence=False)
        # With few series, serial correlation can take up a curve or a jump, and then hides it from the search.
        if needs_the_model(study) and study.is_linear and not search.design.working.is_independent:
            other = self._search(spaces, bar, from_independence=True)
            if total_deviance(other[0].fit, spaces) < total_deviance(search.fit, spaces) - _TIE:
                search, settled = other
        found = restate(search, in_full=in_full)
        return replace(found, converged=settled and found.converged)

    def _search(self, spaces: Spaces, bar: Any, *, from_independence: bool) -> tuple[Search, bool]:
        """A finished search, and whether it settled."""
        search = Search(spaces, bar, cov_struct=self.cov_struct, max_changepoints=self.max_changepoints)
        return search, search.run(from_independence=from_independence)
