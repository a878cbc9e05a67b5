"""The search for one term's breaks. This is where a break is accepted, pending its robust test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.functions import Basis
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.marginal import Best, Marginal

# Breaks mask each other, so the search goes on past this many that do not pay, or until it is a whole one behind.
_LOOK_AHEAD = 2
# It is a close call if breaks outdo their penalty by less than this part of it, or the best misses by less than this.
_DECISIVE, _NEAR_MISS = 1.0, 0.5
# Ramps are logistic curves. Their scales grow by this ratio, from this part of a gap to this part of all the gaps.
_RAMP_RATIO, _STEEPEST_RAMP, _WIDEST_RAMP = 1.6, 0.16, 0.1
# Their centres lie this far from a jump: in scales, and for the steep ones in halves of a gap.
_RAMP_OFFSETS = (-1.0, -0.6, 0.0, 0.6, 1.0)
# A ramp that makes this part of its rise in one gap is as abrupt as a jump.
_ABRUPT_SHARE = 0.6
# An outcome that shows a jump this part as clearly as any other has a full say in whether it is gradual.
_FULL_SAY = 0.25


def ramps_near(jumps: Sequence[Break], span: Basis) -> tuple[Array, Array]:
    """Changes over several gaps that might explain these jumps, as coefficients on a rich basis; and which are gradual.

    Wiggles are as likely at one time as at the next, so they make one quick but smooth change look costly.
    """
    ranks = np.arange(span.smooth_size)
    count = int(np.log(max(_WIDEST_RAMP * len(ranks), 1) / _STEEPEST_RAMP) / np.log(_RAMP_RATIO)) + 1
    scales = np.repeat(_STEEPEST_RAMP * _RAMP_RATIO ** np.arange(count), len(_RAMP_OFFSETS))
    offsets = np.tile(_RAMP_OFFSETS, count) * np.maximum(scales, 0.5)
    places = np.interp([jump.time for jump in jumps], span.centers, ranks)
    ramps = special.expit((ranks[:, None, None] - places[:, None] - offsets) / scales).reshape(len(ranks), -1)
    is_gradual = (np.diff(ramps, axis=0).max(axis=0) < _ABRUPT_SHARE) | (span.kind != "visits")
    return np.pad(ramps, ((0, span.size - len(ranks)), (0, 0))), is_gradual


class Path(NamedTuple):
    """The candidates that were ``kept``, the ``first`` that was tried, and whether having none was a close call."""

    kept: list[int]
    first: int
    is_close: bool


@dataclass(frozen=True)
class BreakSearch:
    """Takes candidates that gain more than ``penalty``. The first are breaks in ``gaps``, and any others ramps.

    ``is_gradual`` marks the ramps that are no jump. ``correlation`` is that of the outcomes' scores. Against a ramp,
    a jump is taken to outdo its penalty by at least ``least_margin`` of it.
    """

    correlation: Array
    penalty: float
    gaps: Array
    order: int
    is_gradual: Array | None = None
    least_margin: float = thresholds.LEAST_MARGIN

    @property
    def n_breaks(self) -> int:
        return len(self.gaps)

    def path(self, marginal: Marginal, most: int) -> Path:
        """Add candidates greedily, and keep as many as pay together."""
        tried: list[int] = []
        profits, kept = [0.0], 0
        while len(tried) < min(most, kept + 1 + _LOOK_AHEAD) and profits[-1] > profits[kept] - self.penalty:
            marginal = marginal.take(tried[-1]) if tried else marginal
            candidate, profit = self._one_more(marginal)
            tried.append(candidate)
            profits.append(profits[-1] + profit)
            kept = int(np.argmax(profits))
        is_close = profits[kept] < _DECISIVE * kept * self.penalty if kept else profits[1] > -_NEAR_MISS * self.penalty
        return Path(tried[:kept], tried[0], is_close)

    def placed_again(self, marginal: Marginal, found: list[int]) -> list[int]:
        """Place each again given the others, and drop those that then do not pay."""
        if len(found) < 2:
            return found
        for position in range(len(found)):
            others = marginal
            for candidate in found[position + 1 :]:
                others = others.take(candidate)
            candidate, profit = self._one_more(others)
            if profit > 0:
                marginal = marginal.take(candidate)
        return list(marginal.taken)

    def _one_more(self, marginal: Marginal) -> tuple[int, float]:
        """The best further break, or a ramp that is clearly better; and by how much it outdoes the penalty."""
        # Two bends with one visit between them, or none, would only make a jump.
        taken = self.gaps[[j for j in marginal.taken if j < self.n_breaks]]
        is_open = np.zeros(marginal.n_candidates, dtype=bool)
        is_open[: self.n_breaks] = (np.abs(self.gaps[:, None] - taken) > self.order).all(axis=1)
        if not is_open.any():
            return 0, -np.inf
        candidate, best = marginal.best_candidate(is_open)
        profit = self._gain(marginal, candidate, best) - self.penalty
        if (ramp := self._better_ramp(marginal, candidate, profit)) is None:
            return candidate, profit
        return ramp, self._gain(marginal, ramp, marginal.with_candidate(ramp)) - self.penalty

    def _better_ramp(self, marginal: Marginal, jump: int, profit: float) -> int | None:
        """A gradual change that fits better than a jump. Outcomes have a say as far as they show the jump.

        So one that follows slowly cannot talk another out of its jump.
        """
        if self.is_gradual is None:
            return None
        without, deviances = marginal.by_outcome(np.append(jump, self.n_breaks + np.arange(len(self.is_gradual))))
        shown = np.maximum(without - deviances[0], 1e-9)
        advantage = (deviances[0] - deviances[1:]) @ np.minimum(shown / (_FULL_SAY * shown.max()), 1)
        ramp = int(np.argmax(advantage.round(7)))
        margin = max(profit / self.penalty, self.least_margin)
        is_better = advantage[ramp] > thresholds.ramp_charge(self.correlation, margin)
        return self.n_breaks + ramp if is_better and self.is_gradual[ramp] else None

    def _gain(self, marginal: Marginal, candidate: int, after: Best) -> float:
        """The fall in the deviance, with roughness and scatter chosen afresh.

        The deviance takes outcomes as independent, so it is corrected for the correlation of the candidate's scores.
        """
        scores, share = marginal.evidence(candidate, after.smoothers)
        scores, share = scores / np.sqrt(after.scatter), share / after.scatter
        correlation = self.correlation * np.sqrt(np.outer(share, share)) + np.diag(1 - share + 1e-9)
        correction = np.vdot(scores.T, np.linalg.solve(correlation, scores.T)) / ((scores**2).sum() + 1e-300)
        gain = marginal.best.deviance - after.deviance
        # Outcomes that move against their correlation make a misfit plainer, but make wiggles cost no more.
        corrected = gain if correction < 1 else np.clip(marginal.best.misfit - after.misfit, 0, gain)
        from_curve = 1 - ((scores**2).sum(axis=0) @ share + 1e-300) / ((scores**2).sum() + 1e-300)
        return float((gain + (correction - 1) * corrected) / (1 + thresholds.HEAVY_TAILS * from_curve**2))
