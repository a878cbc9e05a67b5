"""Tests of terms that separate an outcome, or nearly do.

The search judges a term at the weights of the fit that holds it, as a Wald test does. A term that takes the means to
the ends of their range takes those weights to 0, so that the better it predicts, the weaker it looks (the
Hauck-Donner effect). Such a term is judged at the weights of the fit without it, as by a score test.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.estimators.default.robust import RobustTests
from ajlstat.estimators.default.structure import Spaces
from ajlstat.regression.fit import fit_structure, one_step_fit
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.structure import Shape

# A term that moves the linear predictor over a smaller range than this leaves the weights enough for its own test.
_WIDE_EFFECT = 4.0


class ScoreTests:
    """For the terms of one fit. Each costs a fit without the term, and so is made only when it is asked for."""

    def __init__(self, fit: StructureFit, spaces: Spaces) -> None:
        self.fit, self.spaces = fit, spaces
        self._shapes: dict[int, Shape | None] = {}

    def passing_shape(self, term: int) -> Shape | None:
        """The shape in which a term passes, if it is one that the fit's own weights cannot judge."""
        if term not in self._shapes:
            self._shapes[term] = self._tested(term) if self._is_due(term) else None
        return self._shapes[term]

    def _is_due(self, term: int) -> bool:
        fit, regression = self.fit, self.fit.regression
        if not fit.is_near_separation.any() or term not in self.spaces.droppable(fit.structure):
            return False
        position = list(fit.closed).index(term)
        coefficients = regression.curves.coefficients[regression.curves.terms[position].rows]
        effect = regression.design.fitted([regression.blocks[position]], coefficients)
        return bool((np.ptp(regression.passes.range(effect), axis=0)[fit.is_near_separation] > _WIDE_EFFECT).any())

    def _tested(self, term: int) -> Shape | None:
        """By the robust test of one scoring step from the fit without it, in its least shape and then its own."""
        fit, spaces = self.fit, self.spaces
        others = {j: shape for j, shape in fit.structure.items() if j != term}
        without = fit_structure(spaces, others, start=fit, roughly=True, afresh=True)
        if not without.converged:
            return None
        # The cells that the term separates have no residuals to show their variance after one step either.
        start = replace(without.regression, separated=fit.regression.separated)
        for shape in dict.fromkeys([Shape.plain(spaces.least(term)), fit.structure[term]]):
            if RobustTests.of(one_step_fit(spaces, fit.structure | {term: shape}, start), spaces).passes(term):
                return shape
        return None
