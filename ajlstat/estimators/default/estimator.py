"""The default fit, from a study to a `Fit`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from ajlstat.basis.splines import Splines
from ajlstat.covariance.structures import CovStruct
from ajlstat.design.exact_visits import exact_visits, without
from ajlstat.design.identification import can_do_without, check_forced_terms
from ajlstat.design.sample import on_a_sample
from ajlstat.design.study import Study
from ajlstat.errors import FormulaError, check_choice, check_integer
from ajlstat.estimators.default.finished import finished_fit
from ajlstat.estimators.default.objective import History
from ajlstat.estimators.default.search import Search, Start
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.estimators.fit import Fit
from ajlstat.estimators.known_visits import with_exact_visits
from ajlstat.inference.sandwich import needs_the_model
from ajlstat.language import keyword, literal
from ajlstat.parallel import progress_bar
from ajlstat.regression.response import Loss


@dataclass(frozen=True, kw_only=True)
class DefaultEstimator:
    """The arguments of `AJL.fit`."""

    cov_struct: CovStruct | Mapping[str, CovStruct]
    loss: Loss
    max_changepoints: int | None
    fdr: float | None
    verbose: bool = False

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, Loss)
        if self.max_changepoints is not None:
            check_integer("max_changepoints", self.max_changepoints, 0)
        if self.fdr is not None and not (isinstance(self.fdr, Real) and 0 < float(self.fdr) < 1):
            raise FormulaError(f"fdr must be {literal(None)} or lie between 0 and 1 (0.1 is 10%), not {self.fdr!r}.")

    def refit(self, study: Study, splines: Splines, bar: Any) -> Fit:
        """The fit of one bootstrap resample, which needs no bands and no notes."""
        return self.fit(study, splines, bar, in_full=False)

    def fit(self, study: Study, splines: Splines, bar: Any, in_full: bool = True) -> Fit:
        """Fit without any visit at which an outcome has no error."""
        if self.loss == "huber" and not study.is_linear:
            raise FormulaError(
                f"{keyword('loss', 'huber')} is for Gaussian outcomes, and cannot serve another {keyword('family')}. "
                "Drop one."
            )
        if (visits := exact_visits(study)) and can_do_without(study, left := without(study, visits), splines.constant):
            return with_exact_visits(self._fit(left, splines, bar, in_full), study, visits)
        return self._fit(study, splines, bar, in_full)

    def _space(self, study: Study, splines: Splines) -> SearchSpace:
        fdr = None if self.fdr is None else float(self.fdr)
        most = SETTINGS.max_breaks if self.max_changepoints is None else int(self.max_changepoints)
        return SearchSpace.of(
            study, splines, self.loss, chooses_covariance=self.cov_struct == "auto", max_breaks=most, fdr=fdr
        )

    def _start(self, study: Study, splines: Splines) -> Start | None:
        """From a sample of a large study. One with events has none, since a sample's clocks would be other ones."""
        n_rows, n_subjects = SETTINGS.first_sample
        stride = min(int(study.n_observed.min()) // n_rows, study.n_subjects // n_subjects)

        def start(sample: Study) -> Start:
            silent = progress_bar(False, ""), History(verbose=False)
            return Search(self._space(sample, splines), *silent, self.cov_struct).start()

        return on_a_sample(start, study, stride) if stride > 1 and not study.event_times else None

    def _fit(self, study: Study, splines: Splines, bar: Any, in_full: bool) -> Fit:
        """Search on centred working outcomes and recoded columns, and then restate what was found on the user's."""
        space = self._space(study, splines)
        space.check_sizes()
        if in_full:  # A resample may lack a rare level, and its other curves are still of use.
            check_forced_terms(study, space.certain_intercept, may_give_up=True)
        history = History(verbose=self.verbose and in_full)
        search = Search(space, bar, history, self.cov_struct)
        settled = search.run(self._start(study, splines) if space.is_searched else None)
        # With few series, serial correlation can take up a curve or a jump, and then hides it from the search.
        is_independent = search.fit.regression.design.working.is_independent
        if needs_the_model(study) and study.is_linear and space.is_searched and not is_independent:
            other = Search(space, bar, history, self.cov_struct)
            other_settled = other.run(from_independence=True)
            if other.objective > search.objective + SETTINGS.negligible_deviance:
                search, settled = other, other_settled
            history.start_round(search.objective, f"keep the {'second' if search is other else 'first'} fit", "")
        found = finished_fit(search, in_full=in_full)
        return replace(found, converged=settled and found.converged)
