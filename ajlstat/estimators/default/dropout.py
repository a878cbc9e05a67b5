"""When the default fit joins the outcomes in one mixed model, and in which of its curves."""

from collections.abc import Sequence

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, union
from ajlstat.covariance.between_outcomes import BetweenOutcomes
from ajlstat.covariance.subject_lines import has_lines
from ajlstat.design.curves import blocks_of
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.regression.frame import ModelFrame
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.joint import JointFit, between_outcomes, is_uneven, joint_fit
from ajlstat.regression.structure import Shape

# Someone who names one of these asks for no subject effects.
_WITHOUT_LINES = ("independence", "ar1", "unstructured")
_CUBIC = 4


class Joining:
    """The ``joint`` fit as it was last made, if the study needs one, and the ``shift`` that it gives the outcomes."""

    def __init__(self, frame: ModelFrame, asked: Sequence[str]) -> None:
        self.frame, study = frame, frame.study
        has_room = study.n_subjects >= SETTINGS.joined_subjects and not study.fixed_effects
        self.eligible = [
            k
            for k, family in enumerate(study.families)
            if has_room and family.is_linear and asked[k] not in _WITHOUT_LINES
        ]
        self.is_needed = len(self.eligible) > 1 and is_uneven(study)
        self.joint: JointFit | None = None
        self.shift: Array | None = None

    def _outcomes(self, fit: StructureFit) -> list[int]:
        covariances = fit.regression.design.working.covariances
        found = [k for k in self.eligible if has_lines(covariances[k])]
        return found if len(found) > 1 else []

    def update(self, fit: StructureFit, tolerance: float) -> bool:
        """Correct each term's free functions, and a cubic in a searched one. Returns whether to fit again."""
        if not self.is_needed:
            return False
        frame, regression, was_shifted = self.frame, fit.regression, self.shift is not None
        if not (outcomes := self._outcomes(fit)):
            self.joint = self.shift = None
            return was_shifted
        bases = {j: self._corrected(j, shape) for j, shape in fit.closed.items()}
        residuals = regression.residuals
        if self.shift is not None:
            residuals = regression.passes.map(np.subtract, residuals, self.shift)
        start = None if self.joint is None else self.joint.between
        self.joint = joint_fit(regression.design, blocks_of(frame.study, bases), residuals, outcomes, start, tolerance)
        self.shift = self.joint.shift
        return True

    def _corrected(self, term: int, shape: Shape) -> Basis:
        splines = self.frame.on(term).splines
        cubic = splines.of_size(min(_CUBIC, len(splines.times), splines.df or _CUBIC))
        return union([shape.free, cubic]) if self.frame.may_tilt(term) else shape.basis

    def between(self, fit: StructureFit) -> BetweenOutcomes | None:
        """The correlations to report."""
        if self.joint is not None:
            return self.joint.between.standardized()
        if not (outcomes := self._outcomes(fit)):
            return None
        working, residuals = fit.regression.design.working, fit.regression.residuals
        return between_outcomes(working, residuals, outcomes, SETTINGS.joint_tolerances[0] ** 2).standardized()
