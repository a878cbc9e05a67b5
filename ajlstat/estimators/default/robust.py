"""The working model will be wrong, so a term or a break stays only if a cluster-robust test agrees.

A jump must also look like one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ajlstat.arrays import Array, run_sums
from ajlstat.basis.breaks import JUMP, Break
from ajlstat.basis.functions import Basis, embedding
from ajlstat.design.curves import Curves, TermCurves
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.gaps import MIN_ROWS_BESIDE
from ajlstat.estimators.default.structure import Spaces
from ajlstat.inference.degrees_of_freedom import CoefficientDof, DofMethod
from ajlstat.inference.joint_test import JointTest, joint_test
from ajlstat.inference.meat import Meat
from ajlstat.inference.sandwich import Sandwich, needs_the_model, sandwich
from ajlstat.linalg import inverse_root
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.regression import Regression
from ajlstat.regression.structure import Shape

# An outcome's jump within two standard errors of 0 says nothing of how the break looks.
_UNCLEAR_JUMP = 4.0
# The curve itself must change by this part of a jump, across its gap.
_MIN_SHARE_SEEN = 1 / 3
# A column is rare if it has less than this part of the degrees of freedom of another in its term.
_RARE_COLUMN = 0.25


@dataclass(frozen=True)
class RobustTests:
    """Tests on one fit, from CR3 residuals. With too few subjects they are the model's own.

    They test the coefficients of ``curves``, which are ``to_tested`` times the fit's own.
    """

    fit: StructureFit
    spaces: Spaces
    sandwich: Sandwich
    curves: Curves
    to_tested: Array

    @staticmethod
    def of(fit: StructureFit, spaces: Spaces) -> RobustTests:
        study, regression = spaces.study, fit.regression
        found = sandwich(regression, "model" if needs_the_model(study) else "CR3")
        if found.is_robust and study.repetition > 1:
            # Copies of a cluster are one. Counted apart, they would make noise look significant.
            copies, stand_ins = np.split(found.influence, [study.n_clusters])
            merged = np.add.reduceat(copies, np.flatnonzero(np.diff(study.source, prepend=-1)))
            dof_method: list[DofMethod] = [
                CoefficientDof.each(np.maximum(own.dof / study.repetition, 1)) for own in found.dof_method
            ]
            found = replace(found, influence=np.concatenate([merged, stand_ins]), dof_method=dof_method)
        return RobustTests(fit, spaces, found, regression.curves, regression.to_reported)

    def restated(self, regression: Regression) -> RobustTests:
        """The tests of the same fit, on the coefficients that ``regression`` reports."""
        return replace(self, curves=regression.curves, to_tested=regression.to_reported)

    def _curves_of(self, term: int) -> TermCurves:
        return self.curves.by_label[self.spaces.study.terms[term].label]

    def _test(self, rows: slice | Array, contrast: Array | None = None, null_term: int | None = None) -> JointTest:
        weights = self.to_tested[rows] if contrast is None else contrast @ self.to_tested[rows]
        used = np.flatnonzero(weights.any(axis=0))
        position = None if null_term is None else list(self.fit.closed).index(null_term)
        coefficients = self.fit.regression.curves.coefficients
        return joint_test(self.sandwich, coefficients, used, weights[:, used], null_term=position)

    # Terms

    @property
    def _level(self) -> float:
        return thresholds.ROBUST_SHARE * self.spaces.level_per_term(self.fit.structure)

    def term_test(self, term: int, contrast: Array | None = None) -> JointTest:
        return self._test(self._curves_of(term).rows, contrast, term)

    def _pvalue(self, test: JointTest) -> float:
        """For an effect on all outcomes together, or on any one."""
        together, alone = thresholds.outcome_shares(self.spaces.study.n_outcomes)
        by_model = test.model_pvalues * thresholds.ROBUST_SHARE / thresholds.GAIN_SHARE
        each = np.clip(by_model, test.pvalues / thresholds.SINGLE_OUTCOME_LENIENCE, test.pvalues)
        return float(np.fmin(test.pvalue / together, np.fmin.reduce(np.atleast_1d(each)) / alone))

    def failing_terms(self) -> list[int]:
        """Those that could be dropped and fail, the weakest by the model first.

        Twins fail together, and the robust test cannot say which of them fits better.
        """
        tests = {term: self.term_test(term) for term in self.spaces.droppable(self.fit.structure)}
        failing = [term for term, test in tests.items() if not self._passes(term, test)]
        return sorted(failing, key=lambda term: tests[term].statistic * tests[term].design_effect)

    def passes(self, term: int) -> bool:
        return self._passes(term, self.term_test(term))

    def undoubted_shape(self, term: int) -> Shape | None:
        """The term's shape, or that without its breaks, if this test alone would keep it as a gain does."""
        own, least = self.fit.structure[term], self.spaces.least(term)
        for shape in dict.fromkeys([own, own.with_breaks(least.breaks)]):
            test = self.term_test(term, None if shape == own else self._projection(term, shape.basis))
            if self._pvalue(test) < thresholds.STAYING * self._level / self.spaces.shape_tries(shape, least):
                return shape
        return None

    def _projection(self, term: int, basis: Basis) -> Array:
        """The contrasts that carry what the term's curves would be in a smaller basis."""
        curves = self._curves_of(term)
        loadings = [self.to_tested[curves.rows] @ part for part in self.sandwich.loadings]
        root = inverse_root(np.mean([part @ part.T for part in loadings], axis=0))[0]
        return np.kron(np.eye(len(curves.names)), embedding(basis, curves.basis)).T @ root @ root.T

    def _passes(self, term: int, test: JointTest) -> bool:
        """On all its columns, or without the rare ones, whose few degrees of freedom would sink the others."""
        if not self._pvalue(test) > self._level:
            return True
        curves = self._curves_of(term)
        dof = self.sandwich.dof_method[0].dof[curves.rows].reshape(len(curves.names), -1).mean(axis=1)
        if (is_common := dof >= _RARE_COLUMN * dof.max()).all():
            return False
        common = np.eye(len(is_common) * curves.basis.size)[is_common.repeat(curves.basis.size)]
        return self._pvalue(self.term_test(term, common)) < self._level / 2

    def simpler_shape(self, term: int) -> Shape | None:
        """The simpler shape in which a term passes best.

        Wiggles that rest on a few clusters can drown a plain effect that rests on all of them.
        """
        curves, least = self._curves_of(term), self.spaces.least(term)
        bases = {least, self.fit.structure[term].free.with_breaks(least.breaks)} - {curves.basis}
        by_size = sorted(bases, key=lambda basis: basis.size)
        pvalues = {basis: self._pvalue(self.term_test(term, self._projection(term, basis))) for basis in by_size}
        passing = [basis for basis in pvalues if pvalues[basis] < self._level / len(bases)]
        return Shape.plain(min(passing, key=pvalues.__getitem__)) if passing else None

    # Breaks

    def break_test(self, term: int, at: Break) -> JointTest:
        return self._test(self._curves_of(term).break_rows(at))

    def _confirms(self, test: JointTest, at: Break) -> bool:
        """Whether a break passes. One that cannot be tested does."""
        return not test.pvalue > thresholds.break_test_level(self.spaces.n_locations, at.order)

    def looks_abrupt(self, term: int, at: Break) -> bool:
        """Whether the curve shows a jump across its gap, and is steeper there than across the gaps beside it.

        Otherwise the jump only undoes what the smooth part does between the same visits. Outcomes vote by how clear
        their jumps are.
        """
        times, curves = self.spaces.splines.times, self.fit.regression.curves
        own, gap = curves.by_label[self.spaces.study.terms[term].label], int(np.searchsorted(times, at.time))
        if at.order != JUMP or (own.basis.kind == "constant" and not own.basis.shocks):
            return True
        jumping = np.searchsorted(times, own.basis.break_times)
        gaps = np.array([gap, *(side for side in (gap - 1, gap + 1) if 0 < side < len(times) and side not in jumping)])
        steps = (own.basis(times[gaps]) - own.basis(times[gaps - 1])) / (times[gaps] - times[gaps - 1])[:, None]
        jumps, by_column = curves.coefficients[own.break_rows(at)], curves.coefficients[own.rows]
        slopes = ((steps @ by_column.reshape(len(jumps), own.basis.size, -1)) * jumps[:, None]).sum(axis=0)
        least = _MIN_SHARE_SEEN * (jumps**2).sum(axis=0) / (times[gap] - times[gap - 1])
        is_abrupt = slopes[0] > np.vstack([slopes[1:], least]).max(axis=0)
        variances = np.array([(found.root[own.break_rows(at)] ** 2).sum() for found in self.fit.roots])[self.fit.set_of]
        clarity = (jumps**2).sum(axis=0) * (self.fit.decorrelator @ self.fit.decorrelator.T).diagonal() / variances
        votes = np.maximum(clarity - _UNCLEAR_JUMP, 1e-6 * clarity)
        return bool(votes[is_abrupt].sum() > votes[~is_abrupt].sum())

    def _rests_on_few(self, shape: Shape, at: Break) -> bool:
        """Whether a jump has too few rows on a side, up to the next jump, or only one subject's of many.

        Two jumps about an outlier fit it exactly, and leave the robust test no residual to doubt them by.
        """
        if at.order != JUMP:
            return False
        study = self.spaces.study
        jumps = [each.time for each in shape.breaks if each.order == JUMP]

        def in_stretch(time: Array, subject: Array, number: int) -> tuple[int, int]:
            members = subject[np.searchsorted(jumps, time, side="right") == number]
            return len(members), len(np.unique(members))

        before, least = jumps.index(at.time), 1 if needs_the_model(study) else 2
        counts = (study.passes.sum(in_stretch, study.time, study.subject, number) for number in (before, before + 1))
        return any(n_rows < MIN_ROWS_BESIDE or n_subjects < least for n_rows, n_subjects in counts)

    def failing_breaks(self) -> dict[int, list[Break]]:
        """For each term that has any, the worse half of its breaks that fail."""
        failing = {}
        for term, shape in self.fit.structure.items():
            weak = {}
            for at in self.spaces.searched_breaks(term, shape) if self.fit.bases[term].breaks else ():
                test = self.break_test(term, at)
                is_plausible = self.looks_abrupt(term, at) and not self._rests_on_few(shape, at)
                if not (is_plausible and self._confirms(test, at)):
                    weak[at] = np.nan_to_num(test.pvalue) + (not is_plausible)
            if weak:
                failing[term] = _worse_half(weak)
        return failing

    def would_be_found(self, term: int, at: Break) -> bool:
        """Whether a break that a term inherits passes what a searched one must."""
        study, test = self.spaces.study, self._average_break(at) if term == 0 else self.break_test(term, at)
        width = len(study.terms[term].names) * study.n_outcomes
        gain = test.statistic * test.design_effect * width
        pays = gain > thresholds.break_penalty(width, self.spaces.n_locations, at.order)
        return pays and self._confirms(test, at) and self.looks_abrupt(term, at)

    def _average_break(self, at: Break) -> JointTest:
        """The test of the intercept's break for the average subject.

        The study's mean covariates are only a sample's. Where a slope breaks, their error breaks the average too.
        """
        study, curves = self.spaces.study, self.fit.regression.curves
        breaking = [j for j, basis in self.fit.bases.items() if j > 0 and at in basis.breaks]
        rows = np.concatenate([curves.by_label[study.terms[j].label].break_rows(at) for j in breaking])
        columns, jumps = study.columns_of(breaking), curves.coefficients[rows] / study.n_rows
        has_clusters, is_summed = study.n_clusters > 1, self.sandwich.is_summed

        def part(chunk: Chunk) -> Meat:
            errors = (study.values(columns, chunk) * study.weights[chunk.rows, None]) @ jumps
            return Meat(run_sums(errors, study.cluster_edges(chunk)) if has_clusters else errors, is_summed)

        errors = sum_over_clusters(study, part, width=len(rows)).stacked()
        own = curves.terms[0].break_rows(at)
        narrow = self.sandwich.only(own)
        wider = replace(narrow, influence=np.concatenate([narrow.influence, errors[:, :, None]]))
        return joint_test(wider, curves.coefficients[own], slice(None))


def _worse_half(pvalues: dict[Any, float]) -> list[Any]:
    return sorted(pvalues, key=lambda key: -pvalues[key])[: (len(pvalues) + 1) // 2]
