"""The working covariance will be wrong, so a term or a jump stays only if a cluster-robust test agrees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, embedding
from ajlstat.design.curves import Curves
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.structure import Refit, Spaces
from ajlstat.inference.joint import JointTest, joint_test
from ajlstat.inference.sandwich import MIN_SUBJECTS, sandwich
from ajlstat.linalg import inverse_root


class Guard:
    """Tests on one fit, from CR3 residuals. With too few subjects they are the model's own."""

    def __init__(self, fit: Refit, spaces: Spaces) -> None:
        self.fit, self.spaces, self.study = fit, spaces, spaces.study
        self.curves = fit.regression.curves
        cov_type = "CR3" if self.study.n_subjects >= MIN_SUBJECTS else "model"
        self.sandwich = sandwich(fit.regression, cov_type, exact_dof=False)
        if self.sandwich.is_robust and self.study.repetition > 1:
            # Copies of a subject are one cluster. Counted apart, they would make noise look significant.
            copies, stand_ins = np.split(self.sandwich.influence, [self.study.n_subjects])
            merged = np.add.reduceat(copies, np.flatnonzero(np.diff(self.study.source, prepend=-1)))
            dof = np.maximum(self.sandwich.dof / self.study.repetition, 1)
            self.sandwich = replace(self.sandwich, influence=np.concatenate([merged, stand_ins]), dof=dof)
        self.locations = thresholds.n_locations(len(self.study.distinct_times))

    def restate(self, curves: Curves, to_reported: Array) -> None:
        """Test the coefficients of the stated columns from now on."""
        self.curves = curves
        for part in np.array_split(self.sandwich.influence, 10):  # in place, since it can be large
            part[:] = part @ to_reported.T
        self.sandwich = replace(self.sandwich, loadings=[to_reported @ part for part in self.sandwich.loadings])

    def jump_test(self, number: int, time: float) -> JointTest:
        rows = self.curves.by_label[self.study.terms[number].label].jump_rows(time)
        return joint_test(self.sandwich, self.curves.coefficients, rows)

    def confirms(self, test: JointTest) -> bool:
        return not test.pvalue > thresholds.jump_guard_level(self.locations)

    def would_be_found(self, number: int, test: JointTest) -> bool:
        """Whether a jump that was not searched for passes what a searched one must."""
        width = len(self.study.terms[number].names) * self.study.n_outcomes
        gain = test.statistic * test.design_effect * width
        return self.confirms(test) and gain > thresholds.jump_charge(width, self.locations)

    def failing_terms(self) -> dict[int, Basis | None]:
        """The worse half of the terms that fail (the others may pass once those are gone), each with a simpler
        basis on which it would pass, if it has one."""
        level, pvalues = self.spaces.level_per_term(thresholds.TERM_GUARD_LEVEL, self.fit.structure), {}
        for number in self.spaces.droppable(self.fit.structure):
            rows = self.curves.by_label[self.study.terms[number].label].rows
            if (pvalue := joint_test(self.sandwich, self.curves.coefficients, rows).pvalue) > level:
                pvalues[number] = pvalue
        worst = sorted(pvalues, key=lambda number: -pvalues[number])[: (len(pvalues) + 1) // 2]
        return {number: self._simpler(number, level) for number in worst}

    def _simpler(self, number: int, level: float) -> Basis | None:
        """Wiggles that rest on a few subjects can drown a plain effect that rests on all of them."""
        term = self.curves.by_label[self.study.terms[number].label]
        rungs = [rung.with_breaks(self.spaces.known_breaks(number)) for rung in self.spaces.rungs(number)]
        rungs = [rung for rung in rungs if rung.smooth_size <= term.basis.smooth_size and rung != term.basis]
        root = inverse_root(np.mean([part[term.rows] @ part[term.rows].T for part in self.sandwich.loadings], axis=0))[
            0
        ]
        pvalues = {}
        for rung in rungs:
            projection = np.kron(np.eye(len(term.names)), embedding(rung, term.basis)).T @ root @ root.T
            pvalues[rung] = joint_test(self.sandwich, self.curves.coefficients, term.rows, projection).pvalue
        passing = [rung for rung in rungs if pvalues[rung] < level / len(rungs)]
        return min(passing, key=pvalues.__getitem__, default=None)

    def failing_jumps(self) -> dict[int, list[float]]:
        """For each term that has any, the worse half of its jumps that fail."""
        failing = {}
        for number, basis in self.fit.structure.items():
            times = self.spaces.searched_breaks(number, basis) if self.fit.bases[number].breaks else ()
            tests = {time: self.jump_test(number, time) for time in times}
            weak = sorted((time for time in times if not self.confirms(tests[time])), key=lambda t: -tests[t].pvalue)
            if weak:
                failing[number] = weak[: (len(weak) + 1) // 2]
        return failing
