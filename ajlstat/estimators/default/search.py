"""The one loop of the default fit: make the moves that raise the log posterior, and update the prior and covariance."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.splines import START_INTERCEPT_SIZE
from ajlstat.covariance.protocol import Covariance
from ajlstat.covariance.structures import asked_structures
from ajlstat.design.working import WorkingModel
from ajlstat.estimators.default.collapse import Collapsed
from ajlstat.estimators.default.covariance import CovarianceSearch, keeps_serial, layout
from ajlstat.estimators.default.dropout import Joining
from ajlstat.estimators.default.lasso import lasso_screen
from ajlstat.estimators.default.mixture import KIND_WEIGHTS, MixturePrior
from ajlstat.estimators.default.objective import History, log_posterior
from ajlstat.estimators.default.scan import BreakScan
from ajlstat.estimators.default.selection import Selection
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace, outline
from ajlstat.estimators.default.sweep import Findings, Nominees, Sweep
from ajlstat.estimators.default.twins import first_twins
from ajlstat.inference.sandwich import needs_the_model
from ajlstat.regression.fit import fit_structure
from ajlstat.regression.gls import LeastSquares
from ajlstat.regression.structure import Shape, Structure


class Start(NamedTuple):
    """What the proposal and the first round found in a sample of the subjects."""

    structure: Structure
    findings: Findings
    kinds: Array | float
    has_curved_slope: bool
    tuning: dict[str, Any]


class Search:
    """The state of the loop. ``fit`` is always that of the current structure, and ``scan`` of its breaks."""

    def __init__(self, space: SearchSpace, bar: Any, history: History, cov_struct: Any) -> None:
        self.space, self.study, self.bar, self.history = space, space.study, bar, history
        self.findings, self.selection = Findings(), Selection(space)
        asked = asked_structures(cov_struct, self.study.outcome_names)
        independent = WorkingModel.independent(self.study)
        self.covariance = CovarianceSearch(independent, asked, is_prespecified=not space.candidates)
        self.joining = Joining(space, asked)
        # The outline on whose residuals the covariance's structure was last chosen.
        self.chosen_for: Hashable = None
        self.tuning: dict[str, Any] = {"criterion": "refit", "weights": {}, "grid": {}}
        self.collapsed: dict[int, Collapsed] = {}
        # Where errors rest on serial correlation, it has the first claim on what a line leaves.
        self.is_serial = keeps_serial(self.study, space.forced)
        start = {term: space.start(term, 2) if self.is_serial else self._start(term) for term in space.forced}
        self.fit = fit_structure(space, space.with_parents(start), roughly=True)

    def _start(self, term: int) -> Shape:
        size = SETTINGS.lasso_size if term > 0 else START_INTERCEPT_SIZE
        return self.space.start(term, min(size, self.study.n_rows // SETTINGS.rows_a_function[0]))

    @property
    def outline(self) -> frozenset[tuple[int, Hashable]]:
        """The terms that would be reported, and about where they break. Others matter only through the covariance."""
        kept = self.selection.kept(self.fit.structure).items()
        return frozenset((term, tuple(map(self.space.on(term).gaps.roughly, shape.breaks))) for term, shape in kept)

    @property
    def objective(self) -> float:
        return log_posterior(self.fit, self.space, self.selection.prior.log_odds)

    def start(self) -> Start:
        self._propose(from_independence=False)
        self._sweep(Nominees(), may_select=True)
        found, selection = self.findings, self.selection
        findings = Findings(breaks=found.breaks, effects=found.effects, spline_sizes=found.spline_sizes)
        return Start(self.fit.structure, findings, selection.prior.kinds, selection.has_curved_slope, self.tuning)

    def run(self, start: Start | None = None, *, from_independence: bool = False) -> bool:
        """Search, fit the terms that are kept, and return whether all that converged."""
        if start is None:
            self._propose(from_independence)
        else:
            self._take_start(start)
        settled = self._iterate(has_started=start is not None)
        self._keep()
        self._use(self.covariance.restricted(self.fit))
        if self.joining.update(self.fit, SETTINGS.joint_tolerances[1]) or not self.study.is_linear:
            self._refit(self.fit.structure, exactly=True)
        return settled and self.covariance.converged

    def _propose(self, from_independence: bool) -> None:
        """Start from the lasso's terms on a coarse basis, under a provisional covariance or under none."""
        if from_independence:
            self._record("start again")
        elif self.is_serial:
            self._update_covariance(choose=True)
        else:
            self._use(self.covariance.provisional(self.fit))
        if self.space.candidates:
            proposed = lasso_screen(self.space, self.fit, self.bar)
            self.tuning = proposed.tuning
            self.selection.prior = MixturePrior(len(self.space.candidates), len(proposed.terms) * KIND_WEIGHTS)
            if proposed.terms:
                starts = {term: self._start(term) for term in first_twins(self.space, proposed.terms)}
                self._take_proposal(starts, from_independence)
        self._place_breaks()

    def _take_proposal(self, starts: Structure, from_independence: bool) -> None:
        """Unless it separates an outcome. Only the fit without those terms then shows their evidence."""
        without = self.fit
        self._refit(self.space.with_parents(without.structure | starts))
        if (self.fit.is_separated & ~without.is_separated).any():
            self.fit = without
            return
        if not from_independence:
            self._use(self.covariance.provisional(self.fit))
        self._record("propose", starts)

    def _take_start(self, start: Start) -> None:
        space, self.findings, self.tuning = self.space, start.findings, start.tuning
        self.selection.prior = MixturePrior(len(space.candidates), start.kinds)
        self.selection.has_curved_slope = start.has_curved_slope
        self._refit(
            {
                term: shape.with_breaks(
                    at if at in space.known_breaks(term) else space.gaps.in_place(at) for at in shape.breaks
                )
                for term, shape in start.structure.items()
            }
        )
        self._record("propose", (term for term in start.structure if term not in space.forced))
        self._place_breaks()

    def _record(self, move: str, terms: Iterable[int] = ()) -> None:
        """A step outside the sweeps, as a round of its own."""
        self.history.start_round(self.objective, move, ", ".join(self.study.terms[term].label for term in terms))

    def _iterate(self, *, has_started: bool) -> bool:
        """Until a round changes nothing, or ends as two before it did. Returns whether that came to pass."""
        endings: Counter[Hashable] = Counter()
        for number in range(SETTINGS.max_steps):
            # The first round has no nominees, since what the lasso's terms still lack in shape would show in their
            # scores. A start on a sample has made that round's moves already.
            is_early = number == 0 and (has_started or len(self.fit.structure) > len(self.space.forced))
            nominees = Nominees() if is_early else self.selection.nominees(self.fit, self.findings)
            before, had = self._state(), set(self.fit.structure)
            if self.space.is_searched and not (is_early and has_started):
                self._sweep(nominees, may_select=True)
            # Weak effects hide each other, so while more of them enter, one may yet become probable enough.
            structure = self.fit.structure
            n_doubtful = len(structure) - len(self.selection.kept(structure))
            is_growing = (len(structure) > len(had) and n_doubtful > 1) or self.selection.are_waiting(structure)
            is_same = number > 0 and self._state() == before
            is_quiet = is_same and not is_growing
            endings[ending := (self._state(), frozenset(nominees.terms))] += 1
            is_over = endings[ending] > 2
            choose = self.chosen_for is None or ((is_quiet or is_over) and self.chosen_for != self.outline)
            is_new = self._update_covariance(choose=choose)
            is_shifted = (
                choose and self.space.is_searched and self.joining.update(self.fit, SETTINGS.joint_tolerances[0])
            )
            if is_shifted:
                self._refit(self.fit.structure)
            if is_over or (is_quiet and not is_new):
                return True
            changed = {term for term, _ in before ^ self._state()}
            if number > 0 and not (is_new or is_shifted) and changed.isdisjoint([*self.space.forced, *self._clear]):
                self.findings.settled = self._clear
        return False

    def _state(self) -> frozenset[tuple[int, Hashable]]:
        grown = (pair for pair in self.findings.spline_sizes.items() if pair[1] > self.space.first_spline_size)
        return self.outline.union(grown)

    @property
    def _clear(self) -> dict[int, Collapsed]:
        """The slopes that are beyond doubt. Changes among the doubtful hardly touch them."""
        return {
            j: each for j, each in self.collapsed.items() if j and j in self.fit.structure and each.term.clarity > 0
        }

    def _sweep(self, nominees: Nominees, *, may_select: bool) -> None:
        self._record("update")
        # The last round's evidence is large, and goes before the next is made.
        self.collapsed, self.selection.weighed = {}, {} if may_select else self.selection.weighed

        def record(move: str, term: int, gain: float) -> None:
            self.history.add(move, self.study.terms[term].label, gain)

        sweep = Sweep(self.fit, self.space, nominees, self.findings, self.selection.prior_of, record)
        structure = sweep.run(self.selection.weakest_first(self.fit.structure), may_select=may_select)
        if may_select:
            self.selection.learn(sweep.weighed, sweep.rivals)
        self.collapsed, self.findings.settled = sweep.collapsed, {}
        del sweep
        self._refit(structure)
        self._place_breaks()

    def _keep(self) -> None:
        """Leave out the terms that are too doubtful to report."""
        searched = self.fit.structure
        if (kept := self.selection.kept(searched)) != searched:
            self._refit(kept)
            self._record("leave out", sorted(searched.keys() - kept.keys()))
        # The intercept may have a jump of its own where it followed one of theirs.
        if any(self.space.searched_breaks(term, searched[term]) for term in searched.keys() - kept.keys()):
            self.findings.settled = self._clear
            self._sweep(Nominees(), may_select=False)

    def _place_breaks(self) -> None:
        """Scan all gaps, and move the breaks while that raises the objective of the present working outcomes."""
        for _ in range(SETTINGS.max_steps):
            regression, self.scan = self.fit.regression, BreakScan(self.fit, self.space)
            moves = {outline(each): each for each in self.scan.placements()}
            moves.pop(outline(self.fit.structure), None)
            least = log_posterior(self.fit, self.space, 0.0) + 1e-6 if moves else np.inf
            fits = (
                LeastSquares(self.space, each).fit(regression.design, regression.outcomes) for each in moves.values()
            )
            if (better := next((each for each in fits if log_posterior(each, self.space, 0.0) > least), None)) is None:
                break
            if self.space.is_reweighted:
                self._refit(better.structure)
            else:
                self.fit = better
        self.findings.proposals = self.scan.proposals
        for term, shape in self.fit.structure.items():
            self.findings.breaks[term] = self.findings.breaks[term].moved_to(self.space.searched_breaks(term, shape))

    def _refit(
        self, structure: Structure, covariances: list[Covariance] | None = None, *, exactly: bool = False
    ) -> None:
        options: dict[str, Any] = {"roughly": not exactly, "may_separate": any(self.fit.is_separated)}
        options["shift"] = self.joining.shift
        self.fit = fit_structure(self.space, structure, covariances, self.fit, **options)
        while tuple(stable := self.covariance.stable(self.fit)) != self._covariances:
            self.fit = fit_structure(self.space, structure, stable, self.fit, afresh=True, **options)
            if self.chosen_for is not None:
                self.chosen_for = ()  # No outline is this one, so the final one gets a choice of its own.
        self.bar.update()

    @property
    def _covariances(self) -> tuple[Covariance, ...]:
        return self.fit.regression.design.working.covariances

    def _use(self, covariances: list[Covariance]) -> bool:
        """Returns whether they are new."""
        if is_new := tuple(covariances) != self._covariances:
            self._refit(self.fit.structure, covariances)
        return is_new

    def _update_covariance(self, *, choose: bool) -> bool:
        """Estimate it again, and perhaps ``choose`` its structure too. Returns whether it changed."""
        is_new = False
        if choose:
            chosen, self.chosen_for = self.covariance.chosen(self.fit), self.outline
            is_new = layout(chosen) != layout(self._covariances) and self._use(chosen)
        # With few subjects all evidence rests on it.
        estimate = self.covariance.restricted if needs_the_model(self.study) else self.covariance.updated
        return self._use(estimate(self.fit)) or is_new
