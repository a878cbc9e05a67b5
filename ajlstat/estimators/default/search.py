"""The default search: alternate the working covariance, the screens and the shape search until they agree."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np

from ajlstat.basis.breaks import Break
from ajlstat.covariance.protocol import Covariance
from ajlstat.design.products import Design
from ajlstat.design.working import WorkingModel
from ajlstat.errors import listing
from ajlstat.estimators.default import screen
from ajlstat.estimators.default.covariance import CovarianceSearch, asked_structures, layout
from ajlstat.estimators.default.gaps import Gaps
from ajlstat.estimators.default.refit import Refit, refit
from ajlstat.estimators.default.robust import RobustTests
from ajlstat.estimators.default.scan import BreakScan
from ajlstat.estimators.default.scores import first_twins, score_screen
from ajlstat.estimators.default.shapes import Allowance, ShapeSearch
from ajlstat.estimators.default.structure import COARSE_SIZE, MAX_BREAKING_COLUMNS, Shape, Spaces, Structure, outline
from ajlstat.families import Loss
from ajlstat.inference.criteria import deviations
from ajlstat.inference.sandwich import needs_the_model

DEFAULT_MAX_BREAKS = 20
_MAX_ROUNDS, _ROUNDS_WITH_NOMINEES, _ROUNDS_BEFORE_BREAK_TESTS = 24, 10, 10
_MAX_RELOCATIONS = 8
# A search that has settled starts again, this many times at most, if the final covariance then moves an outcome's
# curves by more than this many standard errors in all.
_MAX_RESTARTS, _MATERIAL_SHIFT = 2, 1.0
START_INTERCEPT_SIZE, _ROWS_A_START_FUNCTION = 19, 20
# A round takes on this many new terms, and half as many again as the model has.
_MIN_NOMINEES = 10
# A term may fail its robust test only because the model is still young, so the first failure is not final.
_STRIKES = 2


class Search:
    """The state of the alternation. ``fit`` is always the refit of the current structure."""

    def __init__(self, spaces: Spaces, bar: Any, *, cov_struct: Any, loss: Loss, max_changepoints: int | None) -> None:
        self.spaces, self.study, self.bar = spaces, spaces.study, bar
        self.loss, self.max_changepoints = loss, max_changepoints
        self.gaps = Gaps(self.study)
        self.design = Design(WorkingModel.independent(self.study))
        asked = asked_structures(cov_struct, self.study.outcome_names)
        self.covariance = CovarianceSearch(self.design.working, asked, is_prespecified=not spaces.n_candidates)
        # The mean on whose residuals the covariance's structure was last chosen.
        self.chosen_for: Hashable = None
        limit = DEFAULT_MAX_BREAKS if max_changepoints is None else int(max_changepoints)
        self.allowances = defaultdict[int, Allowance](lambda: Allowance(limit, spaces.first_wiggle_size))
        self.tuning: dict[str, Any] = {"criterion": "refit", "weights": {}, "grid": {}}
        self.strikes: Counter[int] = Counter()
        # Each term that was thrown out, with the model that stood then.
        self.tried: dict[int, set[int]] = {}
        self.proposals: list[Break] = []
        self.rivals: dict[int, Shape | None] = {}
        self.out_of_room = False
        self._scan: BreakScan | None = None
        self._tests: RobustTests | None = None
        start = {term: self._start(term) for term in spaces.forced}
        self.fit = refit(self.design, spaces, spaces.with_parents(start), loss)

    def _start(self, term: int) -> Shape:
        size = COARSE_SIZE if term > 0 else START_INTERCEPT_SIZE
        return self.spaces.start(term, min(size, self.study.n_rows // _ROWS_A_START_FUNCTION))

    @property
    def outline(self) -> Hashable:
        return outline(self.fit.structure)

    def _refit(self, structure: Structure) -> Refit:
        self._scan = self._tests = None
        self.fit = refit(self.design, self.spaces, structure, self.loss, self.fit.regression.fitted)
        self.bar.update()
        return self.fit

    def _use(self, covariances: list[Covariance]) -> None:
        if tuple(covariances) != self.design.working.covariances:
            self.design = self.design.under(covariances)
            self._refit(self.fit.structure)

    def _update_covariance(self) -> None:
        """Between rounds. The structure is chosen once the mean has had a search for its shapes."""
        if self.chosen_for is None:
            self._choose_covariance()
        else:
            self._use(self.covariance.updated(self.fit))
        if needs_the_model(self.study):  # The tests of terms and jumps then rest on it.
            self._use(self.covariance.restricted(self.fit))

    def _choose_covariance(self) -> None:
        chosen, self.chosen_for = self.covariance.chosen(self.fit), self.outline
        if layout(chosen) != layout(self.design.working.covariances):
            self._use(chosen)

    def _finish_covariance(self) -> bool:
        """Choose it for the final mean, and estimate it by REML. Returns whether the mean deserves another search."""
        before = self.fit
        if self.chosen_for != self.outline:
            self._choose_covariance()
        judged = self.fit is before and (self._scan, self._tests)
        self._use(self.covariance.restricted(self.fit))
        # The breaks' places and tests stand. REML only refines the covariance under which they were judged.
        self._scan, self._tests = judged or (self._scan, self._tests)
        working = self.design.working
        shift = working.whiten(self.fit.regression.fitted - before.regression.fitted)
        errors = deviations(working, working.whiten(self.fit.regression.residuals), 0)
        return bool((np.linalg.norm(shift, axis=0) > _MATERIAL_SHIFT * errors).any())

    def scan(self) -> BreakScan:
        if self._scan is None:
            self._scan = BreakScan(self.fit, self.spaces, self.gaps)
        return self._scan

    def tests(self) -> RobustTests:
        if self._tests is None:
            self._tests = RobustTests.of(self.fit, self.spaces)
        return self._tests

    def run(self, *, from_independence: bool = False) -> bool:
        """Search, and return whether that settled. The first round is under a provisional covariance, or under none."""
        if not from_independence:
            self._use(self.covariance.provisional(self.fit))
        if self.spaces.n_candidates:
            screened = screen.lasso_screen(self.design, self.spaces, self.fit, self.bar)
            self.tuning = screened.tuning
            if screened.terms:
                self._refit(self._with(first_twins(self.study, screened.terms)))
            if screened.terms and not from_independence:
                self._use(self.covariance.provisional(self.fit))
        settled = self._alternate([])
        for restart in range(_MAX_RESTARTS + 1):
            if not self._finish_covariance() or restart == _MAX_RESTARTS:
                break
            self.tried.clear()
            finished = self.fit
            settled = self._alternate([outline(finished.structure)])
            if self.outline == outline(finished.structure):
                break
        return settled and self.covariance.converged

    def _alternate(self, seen: list[Hashable]) -> bool:
        """Search shapes, test them and update the covariance, until an outline comes back. Returns whether one did."""
        terms = []
        for iteration in range(_MAX_ROUNDS):
            # What the lasso's terms still lack in shape would show in the scores of others.
            is_early = self.chosen_for is None and len(self.fit.structure) > len(self.spaces.forced)
            has_grown = self._search_shapes([] if is_early or iteration >= _ROUNDS_WITH_NOMINEES else self._nominees())
            if self.chosen_for is None:
                self._update_covariance()
            # The others' shapes were chosen beside any term that fails its robust test, so they are chosen again.
            is_repeat = not self._drop_failing_terms() and self.outline in seen and not has_grown
            seen.append(self.outline)
            terms.append(set(self.fit.structure))
            # Breaks are judged only once the rest has settled, since failing one caps the term's count.
            if (is_repeat or iteration >= _ROUNDS_BEFORE_BREAK_TESTS) and self._drop_failing_breaks():
                seen, is_repeat = [self.outline], False
            if is_repeat:
                return True
            if self.outline != self.chosen_for:
                self._update_covariance()
        while self._drop_failing_terms() or self._drop_failing_breaks():
            pass
        return set(self.fit.structure) in terms[:-1]

    def _with(self, terms: list[int]) -> Structure:
        new = {term: self._start(term) for term in terms}
        return self.spaces.with_parents(self.fit.structure | new)

    def _nominees(self) -> list[int]:
        """Terms outside the model that deserve a search, and have not had one against this model."""
        structure = self.fit.structure
        if len(structure) == len(self.study.terms):
            return []
        found = score_screen(self.design, self.spaces, self.fit, [self.gaps.jump_in(gap) for gap in self.gaps.grid()])
        found = [j for j in first_twins(self.study, found[: screen.MAX_COLUMNS]) if j not in structure]
        found = [j for j in found if self.strikes[j] < _STRIKES and self.tried.get(j) != structure.keys()]
        found = found[: _MIN_NOMINEES + len(structure) // 2]
        space = screen.room(self.spaces) - len(self.study.columns_of(list(structure.keys() - self.spaces.forced)))
        admitted = []
        for term in found:
            if space > 0:
                admitted.append(term)
                space -= len(self.study.terms[term].names)
        self.out_of_room = len(admitted) < len(found)
        return admitted

    def _search_shapes(self, nominees: list[int]) -> bool:
        """One round. Returns whether a term's wiggles were given a richer basis for the next."""
        start = self._with(nominees)
        search = ShapeSearch(self.fit, self.spaces, self.gaps, start, self.allowances, self.proposals)
        structure = search.run()
        self.tried |= {term: set(structure) for term in start.keys() - structure.keys()}
        if structure != self.fit.structure:
            self._refit(structure)
        for _ in range(_MAX_RELOCATIONS):
            if (moved := self.scan().relocated()) == self.fit.structure:
                break
            self._refit(moved)
        self.proposals, self.rivals, has_grown = self.scan().proposals, search.rivals, False
        for term in search.crowded:
            allowance = self.allowances[term]
            if richer := [basis.size for basis in self.spaces.wiggle_bases(term) if basis.size > allowance.wiggle_size]:
                allowance.wiggle_size, has_grown = richer[0], True
        return has_grown

    def _drop_failing_terms(self) -> bool:
        """Simplify or drop the terms that fail the robust test. Returns whether any did."""
        before = self.fit
        while self.spaces.droppable(self.fit.structure) and (failing := self.tests().failing_terms()):
            structure = dict(self.fit.structure)
            for term, simpler in failing.items():
                self.strikes[term] += 1
                self.allowances[term].has_passed = False
                if simpler is None:
                    del structure[term]
                else:
                    structure[term] = simpler
                    if self.strikes[term] >= _STRIKES:
                        allowance = self.allowances[term]
                        allowance.max_breaks, allowance.wiggle_size = 0, 0
                        allowance.may_curve = simpler.basis.smooth_size > 1
            self._refit(structure)
        self.tried |= {term: set(self.fit.structure) for term in before.structure.keys() - self.fit.structure.keys()}
        for term in self.fit.structure:
            self.allowances[term].has_passed = True
        return self.fit is not before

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

    def notes(self) -> list[str]:
        notes, structure, terms = self.covariance.notes(), self.fit.structure, self.study.terms
        if self.out_of_room:
            notes.append(
                f"The search stopped at about {screen.room(self.spaces)} candidate columns, the most that it "
                "takes on for these data. More terms may matter."
            )
        most = max(len(self.spaces.searched_breaks(*pair)) for pair in structure.items())
        if self.max_changepoints is None and most >= DEFAULT_MAX_BREAKS:
            notes.append(f"The search stopped at {most} breaks in one term. Raise max_changepoints to look further.")
        asking = [j for j in structure if terms[j].options.searches_jumps or terms[j].options.searches_bends]
        if wide := [terms[j].label for j in asking if self.spaces.searched_order(j) is None]:
            notes.append(
                f"With over {MAX_BREAKING_COLUMNS} columns, {listing(wide)} had no search for breaks. Give their "
                "times with breaks= or bends=, or merge levels."
            )
        if self.fit.closed[0].shocks:
            notes.append(
                "Subjects share a shock at each time, as with a panel's year effects. The intercept follows these, "
                "and jumps and covariates of time are judged against them."
            )
        return notes
