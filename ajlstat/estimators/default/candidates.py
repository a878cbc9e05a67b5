"""Which of the candidates that are out get a try next, and why each is out in the end."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from ajlstat.estimators.default import screen
from ajlstat.estimators.default.gaps import Gaps
from ajlstat.estimators.default.scores import Nominations, score_screen
from ajlstat.estimators.default.structure import COARSE_SIZE, Spaces, outline
from ajlstat.estimators.default.twins import first_twins, near_twins
from ajlstat.inference.report import NO_ROOM, NOT_ROBUST, STANDS_IN, Reason
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.structure import Shape

# A round takes on this many new terms, and half as many again as the model has.
_MIN_NOMINEES = 10
# A term that leaves the model so many times, or fails one robust test, comes back only by a trial of its own.
_MAX_DEPARTURES = 2


class Candidates:
    """Most candidates are tried in batches, which is quick. The ``doubted`` are tried alone, once against each model.

    So a search cannot go round in circles, and no term stays out for having failed in other company.
    """

    def __init__(self, spaces: Spaces, gaps: Gaps) -> None:
        self.spaces, self.study = spaces, spaces.study
        self.grid = [gaps.jump_in(gap) for gap in gaps.grid()]
        self.departures: Counter[int] = Counter()
        self.doubted: set[int] = set()
        # The trials alone, as (term, terms in the model), and those of them that the robust test decided.
        self.trials: set[tuple[int, frozenset[int]]] = set()
        self.not_robust: set[tuple[int, frozenset[int]]] = set()
        # The last screen, the model and covariance that it was for, and who has had a search since.
        self.nominations = Nominations([], {})
        self.state: tuple[object, ...] = ()
        self.searched: set[int] = set()

    def next_batch(self, fit: StructureFit) -> list[int]:
        """Terms that deserve a search, and have not had one against this model."""
        if (state := _state(fit)) != self.state:
            self.state, self.searched = state, set()
        self._screen(fit)
        batch = self._waiting()[: _MIN_NOMINEES + len(fit.structure) // 2]
        batch = self._in_room(fit, batch)
        self.searched.update(batch)
        return batch

    def _screen(self, fit: StructureFit) -> None:
        self.nominations = Nominations([], {})
        if len(fit.structure) < len(self.study.terms):
            terms, hidden = score_screen(self.spaces, fit, self.grid)
            terms = [*first_twins(self.study, terms[: screen.MAX_COLUMNS]), *terms[screen.MAX_COLUMNS :]]
            hidden = {j: hidden[j] for j in first_twins(self.study, list(hidden)[:_MIN_NOMINEES]) if j in hidden}
            self.nominations = Nominations([j for j in dict.fromkeys(terms) if j not in fit.structure], hidden)

    def _waiting(self) -> list[int]:
        return [j for j in self.nominations.terms if j not in self.searched and j not in self.doubted]

    def are_waiting(self, fit: StructureFit) -> bool:
        """Whether the last batch had to leave out some, for which there is room."""
        return self._space(fit) > 0 and bool(self._waiting())

    def _space(self, fit: StructureFit) -> int:
        held = self.study.columns_of(list(fit.structure.keys() - self.spaces.forced))
        return screen.room(self.spaces) - len(held)

    def _in_room(self, fit: StructureFit, terms: list[int]) -> list[int]:
        space, admitted = self._space(fit), []
        for term in terms:
            if space > 0:
                admitted.append(term)
                space -= len(self.study.terms[term].names)
        return admitted

    def note_departures(self, terms: Iterable[int]) -> None:
        self.departures.update(terms)
        self.doubted.update(term for term, count in self.departures.items() if count >= _MAX_DEPARTURES)

    def due_a_trial(self, fit: StructureFit) -> dict[int, Shape | None]:
        """Those to try alone, strongest first. One that may hide behind its own variance comes with a shape."""
        due = dict.fromkeys(j for j in self.nominations.terms if j in self.doubted) | self.nominations.hidden
        return {term: shape for term, shape in due.items() if self.may_try(term, fit)}

    def may_try(self, term: int, fit: StructureFit) -> bool:
        is_new = (term, frozenset(fit.structure)) not in self.trials
        return is_new and term not in fit.structure and self._space(fit) > 0

    def reasons(self, fit: StructureFit, acting: list[int]) -> dict[str, Reason]:
        """Why terms are out of the final fit, where it is not for want of evidence. ``acting`` have an effect."""
        terms, model = self.study.terms, frozenset(fit.structure)
        reasons = {j: Reason(NO_ROOM) for j in self.nominations.terms if self._space(fit) <= 0}
        reasons |= {j: Reason(NOT_ROBUST) for j, others in self.not_robust if others == model}
        twins = near_twins(self.study, acting, self.spaces.splines.plain(COARSE_SIZE))
        reasons |= {j: Reason(STANDS_IN, terms[kept].label) for j, kept in twins.items()}
        return {terms[j].label: reasons[j] for j in sorted(reasons) if j not in model}


def _state(fit: StructureFit) -> tuple[object, ...]:
    return outline(fit.structure), fit.regression.design.working.covariances
