"""The default search: alternate the working covariance, the screens and the shape search until they agree."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from ajlstat.basis.breaks import Break
from ajlstat.covariance.protocol import Covariance
from ajlstat.design.products import Design
from ajlstat.design.working import WorkingModel
from ajlstat.estimators.default import screen
from ajlstat.estimators.default.covariance import CovarianceSearch, asked_structures, layout
from ajlstat.estimators.default.gains import Scorer
from ajlstat.estimators.default.gaps import Gaps
from ajlstat.estimators.default.jumps import JumpScan
from ajlstat.estimators.default.robust import RobustTests
from ajlstat.estimators.default.scores import first_twins, score_screen
from ajlstat.estimators.default.shapes import ShapeSearch
from ajlstat.estimators.default.structure import COARSE_SIZE, Refit, Spaces, Structure, refit
from ajlstat.families import Loss
from ajlstat.inference.criteria import deviations
from ajlstat.inference.sandwich import needs_the_model

DEFAULT_MAX_JUMPS = 20
_MAX_ROUNDS, _ROUNDS_WITH_NOMINEES, _ROUNDS_BEFORE_JUMP_TESTS = 24, 10, 10
_MAX_RELOCATIONS = 4
# A search that has settled starts again, this many times at most, if the final covariance then moves an outcome's
# curves by more than this many standard errors in all.
_MAX_RESTARTS, _MATERIAL_SHIFT = 2, 1.0
_ROWS_A_START_FUNCTION = 20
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
        self.chosen_for: Structure | None = None
        limit = DEFAULT_MAX_JUMPS if max_changepoints is None else int(max_changepoints)
        self.max_jumps: dict[int, int] = defaultdict(lambda: limit)
        self.tuning: dict[str, Any] = {"criterion": "refit", "weights": {}, "grid": {}}
        self.max_size: dict[int, float] = defaultdict(lambda: math.inf)
        self.strikes: Counter[int] = Counter()
        # Each term that was thrown out, with the model that stood then.
        self.tried: dict[int, set[int]] = {}
        self.proposals: list[Break] = []
        self.out_of_room = False
        self._scan: JumpScan | None = None
        self._tests: RobustTests | None = None
        start = {term: spaces.start(term, self._start_size(term)) for term in spaces.forced}
        self.fit = refit(self.design, spaces, spaces.with_parents(start), loss)

    def _start_size(self, term: int) -> int:
        return min(
            COARSE_SIZE if term > 0 else self.spaces.splines.ceiling, self.study.n_rows // _ROWS_A_START_FUNCTION
        )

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
        chosen, self.chosen_for = self.covariance.chosen(self.fit), self.fit.structure
        if layout(chosen) != layout(self.design.working.covariances):
            self._use(chosen)

    def _finish_covariance(self) -> bool:
        """Choose it for the final mean, and estimate it by REML. Returns whether the mean deserves another search."""
        before = self.fit
        if self.chosen_for != self.fit.structure:
            self._choose_covariance()
        self._use(self.covariance.restricted(self.fit))
        working = self.design.working
        shift = working.whiten(self.fit.regression.fitted - before.regression.fitted)
        errors = deviations(working, working.whiten(self.fit.regression.residuals), 0)
        return bool((np.linalg.norm(shift, axis=0) > _MATERIAL_SHIFT * errors).any())

    def scan(self) -> JumpScan:
        if self._scan is None:
            self._scan = JumpScan(self.fit, self.spaces, self.gaps)
        return self._scan

    def tests(self) -> RobustTests:
        if self._tests is None:
            self._tests = RobustTests.of(self.fit, self.spaces)
        return self._tests

    def run(self) -> bool:
        """Search, and return whether that settled."""
        self._use(self.covariance.provisional(self.fit))
        if self.spaces.n_candidates:
            screened = screen.lasso_screen(self.design, self.spaces, self.fit, self.bar)
            self.tuning = screened.tuning
            if screened.terms:
                self._refit(self._with(first_twins(self.study, screened.terms)))
                self._use(self.covariance.provisional(self.fit))
        settled = self._alternate([])
        for restart in range(_MAX_RESTARTS + 1):
            if not self._finish_covariance() or restart == _MAX_RESTARTS:
                break
            self.tried.clear()
            finished = self.fit
            settled = self._alternate([finished.structure])
            if self.fit is finished:
                break
        return settled and self.covariance.converged

    def _alternate(self, seen: list[Structure]) -> bool:
        """Search shapes, test them and update the covariance, until a structure comes back. Returns whether one did."""
        for iteration in range(_MAX_ROUNDS):
            self._search_shapes(self._nominees() if iteration < _ROUNDS_WITH_NOMINEES else [])
            if self.chosen_for is None:
                self._update_covariance()
            # The others' shapes were chosen beside any term that fails its robust test, so they are chosen again.
            is_repeat = not self._drop_failing_terms() and self.fit.structure in seen
            seen.append(self.fit.structure)
            # Jumps are judged only once the rest has settled, since failing one caps the term's count.
            if (is_repeat or iteration >= _ROUNDS_BEFORE_JUMP_TESTS) and self._drop_failing_jumps():
                seen, is_repeat = [self.fit.structure], False
            if is_repeat:
                return True
            if self.fit.structure != self.chosen_for:
                self._update_covariance()
        while self._drop_failing_terms() or self._drop_failing_jumps():
            pass
        return any(structure.keys() == self.fit.structure.keys() for structure in seen[:-1])

    def _with(self, terms: list[int]) -> Structure:
        new = {term: self.spaces.start(term, self._start_size(term)) for term in terms}
        return self.spaces.with_parents(self.fit.structure | new)

    def _nominees(self) -> list[int]:
        """Terms outside the model that deserve a search, and have not had one against this model."""
        structure = self.fit.structure
        if len(structure) == len(self.study.terms):
            return []
        found = score_screen(self.design, self.spaces, self.fit, self.gaps.grid())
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

    def _search_shapes(self, nominees: list[int]) -> None:
        before, start = self.fit.structure, self._with(nominees)
        grid = self.gaps.apart([*(each for basis in before.values() for each in basis.breaks), *self.proposals])
        scorer = Scorer(self.design.working.group_of, self.fit.decorrelator)
        search = ShapeSearch(self.design, self.spaces, start, self.fit.outcomes, scorer, grid)
        structure = search.run(self.max_size, self.max_jumps)
        self.tried |= {term: set(structure) for term in start.keys() - structure.keys()}
        if structure != before:
            self._refit(structure)
        for _ in range(_MAX_RELOCATIONS):
            if (moved := self.scan().relocated()) == self.fit.structure:
                break
            self._refit(moved)
        self.proposals = self.scan().proposals

    def _drop_failing_terms(self) -> bool:
        """Simplify or drop the terms that fail the robust test. Returns whether any did."""
        before = self.fit
        while self.spaces.droppable(self.fit.structure) and (failing := self.tests().failing_terms()):
            structure = dict(self.fit.structure)
            for term, simpler in failing.items():
                self.strikes[term] += 1
                if simpler is None:
                    del structure[term]
                else:
                    structure[term] = simpler
                    if self.strikes[term] >= _STRIKES:
                        self.max_size[term], self.max_jumps[term] = simpler.smooth_size, 0
            self._refit(structure)
        self.tried |= {term: set(self.fit.structure) for term in before.structure.keys() - self.fit.structure.keys()}
        return self.fit is not before

    def _drop_failing_jumps(self) -> bool:
        """Drop the jumps that fail the robust test. Returns whether any did."""
        structure = dict(self.fit.structure)
        for term, jumps in self.tests().failing_jumps().items():
            structure[term] = structure[term].with_breaks(set(structure[term].breaks) - set(jumps))
            self.max_jumps[term] = len(structure[term].breaks)
        if structure == self.fit.structure:
            return False
        self._refit(structure)
        return True

    def notes(self) -> list[str]:
        notes = self.covariance.notes()
        if self.out_of_room:
            notes.append(
                f"The search stopped at about {screen.room(self.spaces)} candidate columns, the most that it "
                "takes on for these data. More terms may matter."
            )
        most = max(len(self.spaces.searched_breaks(*pair)) for pair in self.fit.structure.items())
        if self.max_changepoints is None and most >= DEFAULT_MAX_JUMPS:
            notes.append(f"The search stopped at {most} breaks in one term. Raise max_changepoints to look further.")
        return notes
