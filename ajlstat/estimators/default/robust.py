"""The working covariance will be wrong, so a term or a jump stays only if a cluster-robust test agrees."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis, embedding
from ajlstat.design.curves import Curves, Regression, TermCurves
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.structure import Refit, Spaces
from ajlstat.inference.freedom import CoefficientFreedom, Freedom
from ajlstat.inference.joint import JointTest, joint_test
from ajlstat.inference.sandwich import Sandwich, needs_the_model, sandwich
from ajlstat.linalg import inverse_root


@dataclass(frozen=True)
class RobustTests:
    """Tests on one fit, from CR3 residuals. With too few subjects they are the model's own.

    They test the coefficients of ``curves``, which are ``to_tested`` times the fit's own.
    """

    fit: Refit
    spaces: Spaces
    sandwich: Sandwich
    curves: Curves
    to_tested: Array

    @staticmethod
    def of(fit: Refit, spaces: Spaces) -> RobustTests:
        study, regression = spaces.study, fit.regression
        found = sandwich(regression, "model" if needs_the_model(study) else "CR3")
        if found.is_robust and study.repetition > 1:
            # Copies of a cluster are one. Counted apart, they would make noise look significant.
            copies, stand_ins = np.split(found.influence, [study.n_clusters])
            merged = np.add.reduceat(copies, np.flatnonzero(np.diff(study.source, prepend=-1)))
            freedom: list[Freedom] = [
                CoefficientFreedom.each(np.maximum(own.dof / study.repetition, 1)) for own in found.freedom
            ]
            found = replace(found, influence=np.concatenate([merged, stand_ins]), freedom=freedom)
        return RobustTests(fit, spaces, found, regression.curves, regression.to_reported)

    def restated(self, regression: Regression) -> RobustTests:
        """The tests of the same fit, on the coefficients that ``regression`` reports."""
        return replace(self, curves=regression.curves, to_tested=regression.to_reported)

    def _curves_of(self, term: int) -> TermCurves:
        return self.curves.by_label[self.spaces.study.terms[term].label]

    def _test(self, rows: slice | Array, contrast: Array | None = None) -> JointTest:
        weights = self.to_tested[rows] if contrast is None else contrast @ self.to_tested[rows]
        used = np.flatnonzero(weights.any(axis=0))
        return joint_test(self.sandwich, self.fit.regression.curves.coefficients, used, weights[:, used])

    def jump_test(self, term: int, jump: Break) -> JointTest:
        return self._test(self._curves_of(term).break_rows(jump))

    def confirms(self, test: JointTest) -> bool:
        """Whether a jump passes. One that cannot be tested does."""
        return not test.pvalue > thresholds.jump_test_level(self.spaces.n_locations)

    def would_be_found(self, term: int, jump: Break) -> bool:
        """Whether a jump that was not searched for passes what a searched one must."""
        study, test = self.spaces.study, self.jump_test(term, jump)
        width = len(study.terms[term].names) * study.n_outcomes
        gain = test.statistic * test.design_effect * width
        return self.confirms(test) and gain > thresholds.jump_penalty(width, self.spaces.n_locations)

    def failing_terms(self) -> dict[int, Basis | None]:
        """The worse half of the terms that fail, each with a simpler basis on which it would pass, if it has one.

        The other half may pass once those are gone.
        """
        level = self.spaces.level_per_term(thresholds.TERM_TEST_LEVEL, self.fit.structure)
        droppable = self.spaces.droppable(self.fit.structure)
        pvalues = {term: self._test(self._curves_of(term).rows).pvalue for term in droppable}
        failing = _worse_half({term: pvalue for term, pvalue in pvalues.items() if pvalue > level})
        return {term: self._simpler(term, level) for term in failing}

    def _simpler(self, term: int, level: float) -> Basis | None:
        """The smaller basis on which a term passes best.

        Wiggles that rest on a few clusters can drown a plain effect that rests on all of them.
        """
        curves = self._curves_of(term)
        bases = [basis.with_breaks(self.spaces.known_breaks(term)) for basis in self.spaces.nested_bases(term)]
        bases = [basis for basis in bases if basis.smooth_size <= curves.basis.smooth_size and basis != curves.basis]
        loadings = [self.to_tested[curves.rows] @ part for part in self.sandwich.loadings]
        root = inverse_root(np.mean([part @ part.T for part in loadings], axis=0))[0]
        pvalues = {}
        for basis in bases:
            projection = np.kron(np.eye(len(curves.names)), embedding(basis, curves.basis)).T @ root @ root.T
            pvalues[basis] = self._test(curves.rows, projection).pvalue
        passing = [basis for basis in bases if pvalues[basis] < level / len(bases)]
        return min(passing, key=pvalues.__getitem__, default=None)

    def failing_jumps(self) -> dict[int, list[Break]]:
        """For each term that has any, the worse half of its jumps that fail."""
        failing = {}
        for term, basis in self.fit.structure.items():
            jumps = self.spaces.searched_breaks(term, basis) if self.fit.bases[term].breaks else ()
            tests = {jump: self.jump_test(term, jump) for jump in jumps}
            if weak := {jump: test.pvalue for jump, test in tests.items() if not self.confirms(test)}:
                failing[term] = _worse_half(weak)
        return failing


def _worse_half(pvalues: dict[Any, float]) -> list[Any]:
    return sorted(pvalues, key=lambda key: -pvalues[key])[: (len(pvalues) + 1) // 2]
