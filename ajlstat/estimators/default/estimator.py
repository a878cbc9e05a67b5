"""The default fit: alternate the working covariance, the screens and the shape search until they agree."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any

from ajlstat.basis.splines import Splines
from ajlstat.design.covariance import Correlation, CovStruct, estimate_correlation, identified_structure
from ajlstat.design.identification import check_forced_terms
from ajlstat.design.products import Design
from ajlstat.design.recoding import orthogonalized
from ajlstat.design.study import Study
from ajlstat.errors import check_choice, check_integer
from ajlstat.estimators.default import screen
from ajlstat.estimators.default.gains import Scorer
from ajlstat.estimators.default.jumps import Gaps, JumpScan
from ajlstat.estimators.default.restating import answer
from ajlstat.estimators.default.robust import Guard
from ajlstat.estimators.default.scores import first_twins, score_screen
from ajlstat.estimators.default.shapes import ShapeSearch
from ajlstat.estimators.default.structure import COARSE_SIZE, Refit, Spaces, Structure, refit
from ajlstat.families import Loss
from ajlstat.inference.agreement import disagreement_note
from ajlstat.inference.report import Answer

DEFAULT_MAX_JUMPS = 20
_MAX_ROUNDS, _ROUNDS_WITH_NOMINEES, _ROUNDS_BEFORE_JUMP_GUARD = 24, 10, 10
_MAX_RELOCATIONS = 4
# A term may fail the guard only because the model is still young, so the first failure is not final.
_STRIKES = 2


@dataclass(frozen=True)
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

    def refit(self, study: Study, splines: Splines, bar: Any) -> Answer:
        """The fit of one bootstrap resample, which needs no bands and no notes."""
        return self.fit(study, splines, bar, in_full=False)

    def fit(self, study: Study, splines: Splines, bar: Any, in_full: bool = True) -> Answer:
        mean = study.outcome_moments[0]
        check_forced_terms(study, Spaces(study, splines).start(0, splines.ceiling), splines.constant)
        recoding = orthogonalized(replace(study, outcomes=study.outcomes - mean))
        search = _Search(self, Spaces(recoding.study, splines), bar)
        settled = search.run()
        found = answer(search.guard(), search.scan(), recoding, mean, self.loss, in_full)
        found = replace(found, tuning=search.tuning, converged=settled and found.converged, notes=search.notes())
        regression = search.fit.regression
        del search  # Its guard holds a row for each subject, and so will the comparison.
        return replace(found, notes=found.notes + disagreement_note(regression)) if in_full else found


class _Search:
    """The state of the alternation. ``fit`` is always the refit of the current structure."""

    def __init__(self, options: DefaultEstimator, spaces: Spaces, bar: Any) -> None:
        self.options, self.spaces, self.study, self.bar = options, spaces, spaces.study, bar
        self.gaps = Gaps(self.study)
        self.cov_struct = identified_structure(self.study, options.cov_struct)
        self.design = Design(self.study, Correlation())
        limit = DEFAULT_MAX_JUMPS if options.max_changepoints is None else int(options.max_changepoints)
        self.max_jumps: dict[int, int] = defaultdict(lambda: limit)
        self.tuning: dict[str, Any] = {"criterion": "refit", "weights": {}, "grid": {}}
        self.max_size: dict[int, float] = defaultdict(lambda: math.inf)
        self.strikes: Counter[int] = Counter()
        # Each term that was thrown out, with the model that stood then.
        self.tried: dict[int, set[int]] = {}
        self.proposals: list[float] = []
        self.out_of_room = False
        self._scan: JumpScan | None = None
        self._guard: Guard | None = None
        start = {number: spaces.start(number, self._start_size(number)) for number in spaces.forced}
        self.fit = refit(self.design, spaces, spaces.with_parents(start), options.loss)

    def _start_size(self, number: int) -> int:
        return min(COARSE_SIZE if number else self.spaces.splines.ceiling, self.study.n_rows // 20)

    def _refit(self, structure: Structure) -> Refit:
        self._scan = self._guard = None
        self.fit = refit(self.design, self.spaces, structure, self.options.loss, self.fit.regression.fitted)
        self.bar.update()
        return self.fit

    def _update_covariance(self) -> None:
        before = self.design.whitener.correlation
        correlation = estimate_correlation(self.study, self.fit.regression.residuals, self.cov_struct, before)
        if correlation != before:
            self.design = Design(self.study, correlation)
            self._refit(self.fit.structure)

    def scan(self) -> JumpScan:
        if self._scan is None:
            self._scan = JumpScan(self.fit, self.spaces, self.gaps)
        return self._scan

    def guard(self) -> Guard:
        if self._guard is None:
            self._guard = Guard(self.fit, self.spaces)
        return self._guard

    def run(self) -> bool:
        """Returns whether the search settled."""
        self._update_covariance()
        if self.spaces.n_candidates:
            screened = screen.lasso_screen(self.design, self.spaces, self.fit, self.bar)
            self.tuning = screened.tuning
            if screened.terms:
                self._refit(self._with(first_twins(self.study, screened.terms)))
                self._update_covariance()
        seen: list[Structure] = []
        for round_number in range(_MAX_ROUNDS):
            self._search_shapes(self._nominees() if round_number < _ROUNDS_WITH_NOMINEES else [])
            # The others' shapes were chosen beside any term that the guard removes, so they are chosen again.
            is_repeat = not self._guard_terms() and self.fit.structure in seen
            seen.append(self.fit.structure)
            # Jumps are judged only once the rest has settled, since failing one caps the term's number.
            if (is_repeat or round_number >= _ROUNDS_BEFORE_JUMP_GUARD) and self._guard_jumps():
                seen, is_repeat = [self.fit.structure], False
            if is_repeat:
                return True
            self._update_covariance()
        while self._guard_terms() or self._guard_jumps():
            pass
        return any(structure.keys() == self.fit.structure.keys() for structure in seen[:-1])

    def _with(self, terms: list[int]) -> Structure:
        new = {number: self.spaces.start(number, self._start_size(number)) for number in terms}
        return self.spaces.with_parents(self.fit.structure | new)

    def _nominees(self) -> list[int]:
        """Terms outside the model that deserve a search, and have not had one against this model."""
        structure = self.fit.structure
        if len(structure) == len(self.study.terms):
            return []
        found = score_screen(self.design, self.spaces, self.fit, self.gaps.grid())
        found = [j for j in first_twins(self.study, found[: screen.MAX_COLUMNS]) if j not in structure]
        found = [j for j in found if self.strikes[j] < _STRIKES and self.tried.get(j) != structure.keys()]
        found = found[: 10 + len(structure) // 2]
        space = screen.room(self.spaces) - len(self.study.columns_of(list(structure.keys() - self.spaces.forced)))
        admitted = []
        for number in found:
            if space > 0:
                admitted.append(number)
                space -= len(self.study.terms[number].names)
        self.out_of_room = len(admitted) < len(found)
        return admitted

    def _search_shapes(self, nominees: list[int]) -> None:
        before, start = self.fit.structure, self._with(nominees)
        grid = self.gaps.apart([*(time for basis in before.values() for time in basis.breaks), *self.proposals])
        scorer = Scorer(self.study.pattern, self.fit.decorrelator)
        search = ShapeSearch(self.design, self.spaces, start, self.fit.outcomes, scorer, grid)
        structure = search.run(self.max_size, self.max_jumps)
        self.tried |= {number: set(structure) for number in start.keys() - structure.keys()}
        if structure != before:
            self._refit(structure)
        for _ in range(_MAX_RELOCATIONS):
            if (moved := self.scan().relocated()) == self.fit.structure:
                break
            self._refit(moved)
        self.proposals = self.scan().proposals

    def _guard_terms(self) -> bool:
        """Simplify or drop the terms that fail the robust test. Returns whether any did."""
        before = self.fit
        while self.spaces.droppable(self.fit.structure) and (failing := self.guard().failing_terms()):
            structure = dict(self.fit.structure)
            for number, simpler in failing.items():
                self.strikes[number] += 1
                if simpler is None:
                    del structure[number]
                else:
                    structure[number] = simpler
                    if self.strikes[number] >= _STRIKES:
                        self.max_size[number], self.max_jumps[number] = simpler.smooth_size, 0
            self._refit(structure)
        self.tried |= {
            number: set(self.fit.structure) for number in before.structure.keys() - self.fit.structure.keys()
        }
        return self.fit is not before

    def _guard_jumps(self) -> bool:
        """Drop the jumps that fail the robust test. Returns whether any did."""
        structure = dict(self.fit.structure)
        for number, times in self.guard().failing_jumps().items():
            structure[number] = structure[number].with_breaks(set(structure[number].breaks) - set(times))
            self.max_jumps[number] = len(structure[number].breaks)
        if structure == self.fit.structure:
            return False
        self._refit(structure)
        return True

    def notes(self) -> list[str]:
        notes, asked = [], self.options.cov_struct
        if asked not in ("auto", self.cov_struct):
            notes.append(f"The visits cannot identify cov_struct={asked!r}, so {self.cov_struct!r} was used.")
        if self.out_of_room:
            notes.append(
                f"The search stopped at about {screen.room(self.spaces)} candidate columns, the most that it "
                "takes on for these data. More terms may matter."
            )
        most = max(len(self.spaces.searched_breaks(*pair)) for pair in self.fit.structure.items())
        if self.options.max_changepoints is None and most >= DEFAULT_MAX_JUMPS:
            notes.append(f"The search stopped at {most} breaks in one term. Raise max_changepoints to look further.")
        return notes
