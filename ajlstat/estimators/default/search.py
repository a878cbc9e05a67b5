"""The default search: alternate the working covariance, the screens and the shape search until they agree."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ajlstat.basis.splines import START_INTERCEPT_SIZE
from ajlstat.covariance.protocol import Covariance
from ajlstat.design.products import Design
from ajlstat.design.working import WorkingModel
from ajlstat.estimators.default import screen
from ajlstat.estimators.default.candidates import Candidates
from ajlstat.estimators.default.covariance import CovarianceSearch, asked_structures, keeps_serial, layout
from ajlstat.estimators.default.gaps import Gaps, Proposals
from ajlstat.estimators.default.robust import RobustTests
from ajlstat.estimators.default.scan import BreakScan
from ajlstat.estimators.default.separation import ScoreTests
from ajlstat.estimators.default.shapes import Allowance, ShapeSearch
from ajlstat.estimators.default.structure import COARSE_SIZE, Spaces, outline
from ajlstat.estimators.default.subsample import Subsample, subsample_of
from ajlstat.estimators.default.twins import first_twins
from ajlstat.inference.report import Reason
from ajlstat.inference.sandwich import needs_the_model
from ajlstat.regression.fit import fit_structure
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.outcome_covariance import deviations
from ajlstat.regression.response import Response
from ajlstat.regression.structure import Shape, Structure

DEFAULT_MAX_BREAKS = 20
# A search that takes in no new term for so many rounds goes on to its final checks, and then gives up.
_MAX_ROUNDS, _ROUNDS_BEFORE_CHECKS = 20, 6
_MAX_RELOCATIONS = 8
# A search that has settled starts again, this many times at most, if the final covariance then moves an outcome's
# curves by more than this many standard errors in all.
_MAX_RESTARTS, _MATERIAL_SHIFT = 2, 1.0
_ROWS_A_START_FUNCTION = 20
# A term that could not be dropped acts, and so can have stand-ins, if its test is significant at this level.
_ACTING_LEVEL = 0.05


class Search:
    """The state of the alternation. ``fit`` is always the refit of the current structure."""

    def __init__(self, spaces: Spaces, bar: Any, *, cov_struct: Any, max_changepoints: int | None) -> None:
        self.spaces, self.study, self.bar = spaces, spaces.study, bar
        self.max_changepoints = max_changepoints
        self.gaps = Gaps(self.study)
        asked = asked_structures(cov_struct, self.study.outcome_names)
        self.covariance = CovarianceSearch(
            WorkingModel.independent(self.study), asked, is_prespecified=not spaces.n_candidates
        )
        # The mean on whose residuals the covariance's structure was last chosen.
        self.chosen_for: Hashable = None
        limit = DEFAULT_MAX_BREAKS if max_changepoints is None else int(max_changepoints)
        self.allowances = defaultdict[int, Allowance](lambda: Allowance(limit, spaces.first_wiggle_size))
        self.tuning: dict[str, Any] = {"criterion": "refit", "weights": {}, "grid": {}}
        self.candidates = Candidates(spaces, self.gaps)
        self.admitted: Structure = {}
        self.proposals: Proposals = {}
        self.rivals: dict[int, Shape | None] = {}
        self._scan: BreakScan | None = None
        self._tests: RobustTests | None = None
        self._score_tests: ScoreTests | None = None
        # Where errors rest on serial correlation, it has the first claim on what a line leaves.
        self.is_serial = keeps_serial(self.study, spaces.forced)
        start = {term: spaces.start(term, 2) if self.is_serial else self._start(term) for term in spaces.forced}
        self.fit = fit_structure(spaces, spaces.with_parents(start), roughly=True)

    def _start(self, term: int) -> Shape:
        size = COARSE_SIZE if term > 0 else START_INTERCEPT_SIZE
        return self.spaces.start(term, min(size, self.study.n_rows // _ROWS_A_START_FUNCTION))

    @property
    def outline(self) -> Hashable:
        return outline(self.fit.structure)

    @property
    def _mean(self) -> Hashable:
        """What the covariance depends on. Among many rows, the few that a break moves past make no difference to it."""
        if self.spaces.has_many_rows:
            return frozenset((term, len(shape.breaks)) for term, shape in self.fit.structure.items())
        return self.outline

    @property
    def design(self) -> Design:
        return self.fit.regression.design

    def _refit(
        self, structure: Structure, covariances: list[Covariance] | None = None, *, exactly: bool = False
    ) -> StructureFit:
        self.forget_tests()
        options = {"roughly": not exactly, "may_separate": any(self.fit.is_separated)}
        self.fit = fit_structure(self.spaces, structure, covariances, self.fit, **options)
        if tuple(stable := self.covariance.stable(self.fit)) != self.design.working.covariances:
            self.fit = fit_structure(self.spaces, structure, stable, self.fit, afresh=True, **options)
            if self.chosen_for is not None:
                self.chosen_for = ()  # No mean is this one, so the final one gets a choice of its own.
        self.bar.update()
        return self.fit

    def _use(self, covariances: list[Covariance]) -> None:
        if tuple(covariances) != self.design.working.covariances:
            self._refit(self.fit.structure, covariances)

    def _update_covariance(self) -> None:
        """Between rounds. The structure is chosen once the mean has had a search for its shapes."""
        if self.chosen_for is None:
            self._choose_covariance()
        else:
            self._use(self.covariance.updated(self.fit))
        if needs_the_model(self.study):  # The tests of terms and jumps then rest on it.
            self._use(self.covariance.restricted(self.fit))

    def _choose_covariance(self) -> None:
        chosen, self.chosen_for = self.covariance.chosen(self.fit), self._mean
        if layout(chosen) != layout(self.design.working.covariances):
            self._use(chosen)

    def _finish_covariance(self) -> bool:
        """Choose it for the final mean, and estimate it by REML. Returns whether the mean deserves another search."""
        before = self.fit
        if self.chosen_for != self._mean:
            self._choose_covariance()
        judged = self.fit is before and (self._scan, self._tests)
        self._use(self.covariance.restricted(self.fit))
        # The breaks' places and tests stand. REML only refines the covariance under which they were judged.
        self._scan, self._tests = judged or (self._scan, self._tests)
        working = self.design.working
        shift = working.whiten(working.passes.map(np.subtract, self.fit.regression.fitted, before.regression.fitted))
        errors = deviations(working, working.whiten(self.fit.regression.residuals), 0)
        return bool((np.sqrt(working.passes.sum(np.einsum, "nk,nk->k", shift, shift)) > _MATERIAL_SHIFT * errors).any())

    def scan(self) -> BreakScan:
        if self._scan is None:
            self._scan = BreakScan(self.fit, self.spaces, self.gaps)
        return self._scan

    def tests(self) -> RobustTests:
        if self._tests is None:
            self._tests = RobustTests.of(self.fit, self.spaces)
        return self._tests

    def forget_tests(self) -> None:
        """They may hold a line for each cluster."""
        self._scan = self._tests = self._score_tests = None

    @property
    def known_leverage(self) -> float:
        """The `Sandwich.leverage` of the fit, if its robust tests have measured that."""
        return np.inf if self._tests is None else self._tests.sandwich.leverage

    def _by_score(self, term: int) -> Shape | None:
        """The shape in which a term passes, if it separates an outcome and so defeats the fit's own tests."""
        if self._score_tests is None or self._score_tests.fit is not self.fit:
            self._score_tests = ScoreTests(self.fit, self.spaces)
        return self._score_tests.passing_shape(term)

    def _without_gain(self, term: int) -> Shape | None:
        """The shape in which a term is in although its gain is too small.

        The gain moves with the working covariance. So a term that has passed stays while its robust test is plain.
        """
        is_in = self.allowances[term].has_passed and term in self.fit.structure
        return (self.tests().undoubted_shape(term) if is_in else None) or self._by_score(term)

    def _failing_terms(self) -> list[int]:
        return [term for term in self.tests().failing_terms() if self._by_score(term) is None]

    def run(self, *, from_independence: bool = False) -> bool:
        """Search, and return whether that settled. The first round is under a provisional covariance, or under none."""
        if self.spaces.is_searched and (
            sample := subsample_of(self.spaces.response.study, len(self.study.columns_of(self.spaces.forced)))
        ):
            self._start_from(sample, from_independence)
            settled = self._alternate([self.outline])
        else:
            self._screen(from_independence)
            settled = self._alternate([])
        for restart in range(_MAX_RESTARTS + 1):
            if not self._finish_covariance() or restart == _MAX_RESTARTS:
                break
            self.candidates.trials.clear()
            self.candidates.not_robust.clear()
            finished = self.fit
            settled = self._alternate([outline(finished.structure)])
            if self.outline == outline(finished.structure):
                break
        if not self.study.is_linear:
            judged = self._scan, self._tests
            self._refit(self.fit.structure, exactly=True)
            self._scan, self._tests = judged
        return settled and self.covariance.converged

    def _screen(self, from_independence: bool) -> None:
        """Take in the lasso's terms, on a coarse basis."""
        if not from_independence and self.is_serial:
            self._update_covariance()
        elif not from_independence:
            self._use(self.covariance.provisional(self.fit))
        if self.spaces.n_candidates:
            screened = screen.lasso_screen(self.design, self.spaces, self.fit, self.bar)
            self.tuning = screened.tuning
            if screened.terms:
                self._refit(self._with({j: self._start(j) for j in first_twins(self.study, screened.terms)}))
            if screened.terms and not from_independence:
                self._use(self.covariance.provisional(self.fit))
        if self.gaps.needs_a_first_scan:
            self.proposals = self.scan().strongest

    def _start_from(self, sample: Subsample, from_independence: bool) -> None:
        """Run the first round on a sample. Then place its breaks, and choose the covariance, on all rows."""
        response = self.spaces.response
        spaces = replace(
            self.spaces,
            study=self.study.sample(*sample),
            response=Response.of(response.study.sample(*sample), response.loss),
        )
        first = Search(spaces, self.bar, cov_struct="auto", max_changepoints=self.max_changepoints)
        first._screen(from_independence)
        first._search_shapes([])
        self.tuning, self.allowances = first.tuning, first.allowances
        structure = {
            term: shape.with_breaks(map(self.gaps.placed, shape.breaks)) for term, shape in first.fit.structure.items()
        }
        self._refit(structure, first.covariance.provisional(first.fit))
        structure, self.proposals = self.scan().relocated(), self.scan().proposals
        if structure != self.fit.structure:
            self._refit(structure)
        self._use(self.covariance.updated(self.fit, self.covariance.chosen(self.fit)))
        self.chosen_for = self._mean
        if needs_the_model(self.study):
            self._update_covariance()

    def _alternate(self, seen: list[Hashable]) -> bool:
        """Search shapes, test them and update the covariance, until an outline comes back. Returns whether one did."""
        ever_in, n_idle, is_steady = set(self.fit.structure), 0, False
        while n_idle < _MAX_ROUNDS:
            # What the lasso's terms still lack in shape would show in the scores of others.
            is_early = self.chosen_for is None and len(self.fit.structure) > len(self.spaces.forced)
            before = set(self.fit.structure)
            has_grown = self._search_shapes([] if is_early else self.candidates.next_batch(self.fit))
            if self.chosen_for is None:
                self._update_covariance()
            # The others' shapes were chosen beside any term that fails its robust test, so they are chosen again.
            has_failed = self._drop_failing_terms()
            is_steady = self.fit.structure.keys() == before
            is_repeat = is_steady and not has_failed and not has_grown and self.outline in seen
            seen.append(self.outline)
            n_idle = n_idle + 1 if ever_in >= self.fit.structure.keys() else 0
            ever_in |= self.fit.structure.keys()
            is_repeat &= not self.candidates.are_waiting(self.fit)
            # Breaks are judged only once the rest has settled, since failing one caps the term's count.
            is_due = is_repeat or n_idle >= _ROUNDS_BEFORE_CHECKS
            if is_due and (self._drop_failing_breaks() or self._try_each_alone()):
                seen, is_repeat = [self.outline], False
            if is_repeat:
                return True
            if self._mean != self.chosen_for:
                self._update_covariance()
        while self._drop_failing_terms() or self._drop_failing_breaks():
            pass
        return is_steady

    def _with(self, new: Structure) -> Structure:
        return self.spaces.with_parents(self.fit.structure | new)

    def _shape_search(self, nominees: list[int]) -> ShapeSearch:
        return ShapeSearch(
            self.fit, self.spaces, self.gaps, nominees, self.allowances, self.proposals, without_gain=self._without_gain
        )

    def _search_shapes(self, nominees: list[int]) -> bool:
        """One round. Returns whether a term's wiggles were given a richer basis for the next."""
        search = self._shape_search(nominees)
        structure = search.run()
        departed = self.fit.structure.keys() - structure.keys()
        self.candidates.note_departures(departed)
        for term in departed:
            self.allowances[term].has_passed = False
        if structure != self.fit.structure:
            self._refit(structure)
        self._relocate_breaks()
        self.proposals, self.rivals, has_grown = self.scan().proposals, search.rivals, False
        for term in search.crowded:
            allowance = self.allowances[term]
            if richer := [basis.size for basis in self.spaces.wiggle_bases(term) if basis.size > allowance.wiggle_size]:
                allowance.wiggle_size, has_grown = richer[0], True
        return has_grown

    def _relocate_breaks(self) -> None:
        """Until a placement comes back. Breaks move at once, so those of correlated terms can swap to and fro."""
        seen = [self.fit.structure]
        while len(seen) <= _MAX_RELOCATIONS and (moved := self.scan().relocated()) not in seen:
            seen.append(moved)
            self._refit(moved)

    def _drop_failing_terms(self) -> bool:
        """Simplify or drop the terms that fail the robust test. Returns whether any did.

        Newcomers go before the terms that passed without them. The weaker half go first, since the rest may then pass.
        """
        before = self.fit
        while self.spaces.droppable(self.fit.structure) and (failing := self._failing_terms()):
            failing = [term for term in failing if not self.allowances[term].has_passed] or failing
            structure = dict(self.fit.structure)
            for term in failing[: (len(failing) + 1) // 2]:
                self.allowances[term].has_passed = False
                if (simpler := self._simplified(term) or self._as_admitted(term)) is None:
                    self.candidates.doubted.add(term)
                    del structure[term]
                else:
                    structure[term] = simpler
            gone = self.fit.structure.keys() - structure.keys()
            self.candidates.not_robust |= {(term, frozenset(structure)) for term in gone if len(gone) == 1}
            self._refit(structure)
        for term in self.fit.structure:
            self.allowances[term].has_passed = True
        return self.fit is not before

    def _simplified(self, term: int) -> Shape | None:
        """A simpler shape in which a failing term passes. The second time, the term is held to it."""
        simpler, allowance = self.tests().simpler_shape(term), self.allowances[term]
        if simpler is not None:
            if allowance.was_simplified:
                allowance.max_breaks, allowance.wiggle_size = 0, 0
                allowance.may_curve = simpler.basis.smooth_size > 1
            allowance.was_simplified = True
        return simpler

    def _as_admitted(self, term: int) -> Shape | None:
        """The shape in which a term passed its own trial, if it now fails in another. It is then held to that one."""
        shape = self.admitted.pop(term, None)
        self.allowances[term].is_held = shape not in (None, self.fit.structure[term])
        return shape if self.allowances[term].is_held else None

    def _try_each_alone(self) -> bool:
        """Add each doubtful candidate by itself, and keep it if it passes. Returns whether any did."""
        due, start = self.candidates.due_a_trial(self.fit), self.fit
        doubted = [term for term in due if term in self.candidates.doubted]
        search = self._shape_search(doubted) if doubted else None
        for term, hidden_shape in due.items():
            if not self.candidates.may_try(term, self.fit):
                continue
            strong_shape = search.alone(term) if search and term in doubted else None
            if shape := strong_shape or hidden_shape:
                trial = term, frozenset(self.fit.structure)
                self.candidates.trials.add(trial)
                if not self._admit(term, shape) and strong_shape:
                    self.candidates.not_robust.add(trial)
        return self.fit is not start

    def _admit(self, term: int, shape: Shape) -> bool:
        """Fit with one more term, and go back unless it passes its robust test. The next round judges its gain."""
        before = self.fit, self._scan, self._tests
        self._refit(self._with({term: shape}))
        self._update_covariance()
        passing = shape if self.tests().passes(term) else self._by_score(term) or self._simplified(term)
        if passing is None:
            self.fit, self._scan, self._tests = before
            return False
        self.admitted[term] = passing
        if passing != shape:
            self._refit(self._with({term: passing}))
        return True

    def _drop_failing_breaks(self) -> bool:
        """Drop the breaks that fail their checks. Returns whether any did."""
        structure = dict(self.fit.structure)
        if not any(self.spaces.searched_breaks(*pair) for pair in structure.items()):
            return False
        for term, failing in self.tests().failing_breaks().items():
            structure[term] = structure[term].with_breaks(set(structure[term].breaks) - set(failing))
            self.allowances[term].max_breaks = len(self.spaces.searched_breaks(term, structure[term]))
            self.allowances[term].refused.update(failing)
        if structure == self.fit.structure:
            return False
        self._refit(structure)
        return True

    def reasons(self) -> dict[str, Reason]:
        slopes, terms = self.fit.structure.keys() - {0}, self.study.terms
        if len(self.fit.structure) == len(terms):
            return {}
        chosen = self.spaces.droppable(self.fit.structure)
        acting = [j for j in slopes if j in chosen or self.tests().term_test(j).pvalue < _ACTING_LEVEL]
        return self.candidates.reasons(self.fit, sorted(acting, key=lambda j: terms[j].label))
