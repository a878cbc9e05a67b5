"""The working covariance will be wrong, so a term or a jump stays only if a cluster-robust test agrees."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.design.curves import Curves
from ajlstat.design.study import Array
from ajlstat.estimators import thresholds
from ajlstat.estimators.structure import Refit, Spaces
from ajlstat.inference.joint import JointTest, joint_test
from ajlstat.inference.sandwich import MIN_SUBJECTS, sandwich


class Guard:
    """Tests on one fit, from CR3 residuals. With too few subjects they are the model's own."""

    def __init__(self, fit: Refit, spaces: Spaces) -> None:
        self.fit, self.spaces, self.study = fit, spaces, spaces.study
        self.curves = fit.regression.curves
        cov_type = "CR3" if self.study.n_subjects >= MIN_SUBJECTS else "model"
        self.sandwich = sandwich(fit.regression, cov_type, exact_dof=False)
        self.locations = thresholds.n_locations(len(self.study.distinct_times))

    def restate(self, curves: Curves, to_reported: Array) -> None:
        """Test the coefficients of the stated columns from now on."""
        self.curves = curves
        self.sandwich = replace(
            self.sandwich,
            influence=self.sandwich.influence @ to_reported.T,
            loadings=[to_reported @ loadings for loadings in self.sandwich.loadings],
        )

    def jump_test(self, number: int, time: float) -> JointTest:
        rows = self.curves.by_label[self.study.terms[number].label].jump_rows(time)
        return joint_test(self.sandwich, self.curves.coefficients, rows)

    def confirms(self, test: JointTest) -> bool:
        return not test.pvalue > thresholds.JUMP_GUARD_LEVEL / self.locations

    def would_be_found(self, number: int, test: JointTest) -> bool:
        """Whether a jump that was not searched for passes what a searched one must."""
        width = len(self.study.terms[number].names) * self.study.n_outcomes
        gain = test.statistic * test.design_effect * width
        return self.confirms(test) and gain > thresholds.jump_charge(width, self.locations)

    def failing_terms(self) -> list[int]:
        """The worse half of the terms that fail: the others may pass once those are gone."""
        pvalues = {}
        for number in self.spaces.droppable(self.fit.structure):
            rows = self.curves.by_label[self.study.terms[number].label].rows
            pvalue = joint_test(self.sandwich, self.curves.coefficients, rows).pvalue
            if pvalue > thresholds.TERM_GUARD_LEVEL / self.spaces.n_candidates:
                pvalues[number] = pvalue
        return sorted(pvalues, key=lambda number: -pvalues[number])[: int(np.ceil(len(pvalues) / 2))]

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
