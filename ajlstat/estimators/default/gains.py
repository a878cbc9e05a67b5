"""Gains of candidate functions of time, once other features are profiled out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ajlstat.arrays import Array
from ajlstat.linalg import symmetric_power

# A function with less than this share of its length left after profiling adds nothing new.
_MIN_SHARE = 1e-8


@dataclass(frozen=True)
class Scorer:
    """Combines the outcomes: ``group_of`` picks each one's Gram matrix, and ``decorrelator`` joins their scores."""

    group_of: Array
    decorrelator: Array

    def roots(self, information: Array, lengths: Array) -> Array:
        """Inverse square roots of groups × … × c × c blocks, whose squared lengths were once ``lengths``."""
        return symmetric_power(information, -0.5, _MIN_SHARE * lengths[..., None] + 1e-280)

    def gains(self, standardized: Array) -> Array:
        """From standardised scores, groups × … × c × K, of which each outcome uses its own group's."""
        own = standardized[0]
        if len(standardized) > 1:
            own = np.moveaxis(standardized[self.group_of, ..., np.arange(len(self.group_of))], 0, -1)
        joined = (own.reshape(-1, own.shape[-1]) @ self.decorrelator).reshape(own.shape)
        return np.einsum("...ck,...ck->...", joined, joined)


@dataclass(frozen=True)
class Pool:
    """D functions for a term of c columns, net of all that has been taken so far, which has brought ``gain``.

    With F the functions' features net of the rest, ``information`` is F'V⁻¹F and ``scores`` is F'V⁻¹Y. A function
    with information I and scores S (c × K) gains ‖I^(−½) S T‖², where T is the scorer's decorrelator. Taking it
    sweeps it out of both, as in stepwise regression.

    ``information`` is groups × D × c × D × c, ``scores`` groups × D × c × K and ``lengths`` groups × D.
    """

    scorer: Scorer
    information: Array
    scores: Array
    lengths: Array
    gain: float = 0.0

    def gains(self) -> Array:
        """What each function would add."""
        own = self.information.diagonal(0, 1, 3).transpose(0, 3, 1, 2)
        return self.scorer.gains(self.scorer.roots(own, self.lengths) @ self.scores)

    def take(self, first: int, count: int = 1) -> Pool:
        """Profile out ``count`` functions together."""
        n_groups, _, width, n_outcomes = self.scores.shape
        taken, size = slice(first, first + count), count * width
        rows = self.information[:, taken].reshape(n_groups, size, -1)
        root = self.scorer.roots(rows[:, :, first * width : first * width + size], self.lengths[:, taken].max(axis=1))
        shared, standardized = root @ rows, root @ self.scores[:, taken].reshape(n_groups, size, n_outcomes)
        across = shared.swapaxes(1, 2)
        return Pool(
            self.scorer,
            self.information - (across * shared if size == 1 else across @ shared).reshape(self.information.shape),
            self.scores - (across @ standardized).reshape(self.scores.shape),
            self.lengths,
            self.gain + float(self.scorer.gains(standardized)),
        )

    def tail(self, first: int) -> Pool:
        """The functions from ``first`` on."""
        information = self.information[:, first:, :, first:]
        return Pool(self.scorer, information, self.scores[:, first:], self.lengths[:, first:], self.gain)


def first_best(gains: Array) -> int:
    """Where the largest gain is. Of gains that tie up to rounding, the first."""
    return int(np.argmax(gains >= gains.max() * (1 - 1e-9)))
