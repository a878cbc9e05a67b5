"""The default search: alternate the working covariance, the screens and the shape search until they agree."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import Any

from ajlstat.basis.breaks import Break
from ajlstat.covariance.estimation import estimate_covariance
from ajlstat.covariance.structures import CovStruct, identified_structure
from ajlstat.design.products import Design
from ajlstat.design.working import WorkingModel
from ajlstat.estimators.default import screen
from ajlstat.estimators.default.gains import Scorer
from ajlstat.estimators.default.gaps import Gaps
from ajlstat.estimators.default.jumps import JumpScan
from ajlstat.estimators.default.robust import RobustTests
from ajlstat.estimators.default.scores import first_twins, score_screen
from ajlstat.estimators.default.shapes import ShapeSearch
from ajlstat.estimators.default.structure import COARSE_SIZE, Refit, Spaces, Structure, refit
from ajlstat.families import Loss

DEFAULT_MAX_JUMPS = 20
_MAX_ROUNDS, _ROUNDS_WITH_NOMINEES, _ROUNDS_BEFORE_JUMP_TESTS = 24, 10, 10
_MAX_RELOCATIONS = 4
_ROWS_A_START_FUNCTION = 20
# A round takes on this many new terms, and half as many again as the model has.
_MIN_NOMINEES = 10
# A term may fail its robust test only because the model is still young, so the first failure is not final.
_STRIKES = 2


class Search:
    """The state of the alternation. ``fit`` is always the refit of the current structure."""

    def __init__(
        self, spaces: Spaces, bar: Any, *, cov_struct: CovStruct, loss: Loss, max_changepoints: int | None
    ) -> None:
        self.spaces, self.study, self.bar = spaces, spaces.study, bar
        self.asked_structure, self.loss, self.max_changepoints = cov_struct, loss, max_changepoints
        self.gaps = Gaps(self.study)
        self.design = Design(WorkingModel(self.study))
        self.cov_struct = identified_structure(self.design.working.groups[0].visits, cov_struct)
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

    def _update_covariance(self) -> None:
        working, residuals = self.design.working, self.fit.regression.residuals
        groups = [(group.visits, residuals[:, group.outcomes]) for group in working.groups]
        covariance = estimate_covariance(self.cov_struct, groups, working.covariance)
        if covariance != working.covariance:
            self.design = Design(WorkingModel(self.study, covariance))
            self._refit(self.fit.structure)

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
        self._update_covariance()
        if self.spaces.n_candidates:
            screened = screen.lasso_screen(self.design, self.spaces, self.fit, self.bar)
            self.tuning = screened.tuning
            if screened.terms:
                self._refit(self._with(first_twins(self.study, screened.terms)))
                self._update_covariance()
        seen: list[Structure] = []
        for iteration in range(_MAX_ROUNDS):
            self._search_shapes(self._nominees() if iteration < _ROUNDS_WITH_NOMINEES else [])
            # The others' shapes were chosen beside any term that fails its robust test, so they are chosen again.
            is_repeat = not self._drop_failing_terms() and self.fit.structure in seen
            seen.append(self.fit.structure)
            # Jumps are judged only once the rest has settled, since failing one caps the term's count.
            if (is_repeat or iteration >= _ROUNDS_BEFORE_JUMP_TESTS) and self._drop_failing_jumps():
                seen, is_repeat = [self.fit.structure], False
            if is_repeat:
                return True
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
        notes, asked = [], self.asked_structure
        if asked not in ("auto", self.cov_struct.name):
            notes.append(f"The visits cannot identify cov_struct={asked!r}, so {self.cov_struct.name!r} was used.")
        if self.out_of_room:
            notes.append(
                f"The search stopped at about {screen.room(self.spaces)} candidate columns, the most that it "
                "takes on for these data. More terms may matter."
            )
        most = max(len(self.spaces.searched_breaks(*pair)) for pair in self.fit.structure.items())
        if self.max_changepoints is None and most >= DEFAULT_MAX_JUMPS:
            notes.append(f"The search stopped at {most} breaks in one term. Raise max_changepoints to look further.")
        return notes
