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
    """Combines the outcomes: ``pattern`` picks each one's Gram matrix, and ``decorrelator`` joins their scores."""

    pattern: Array
    decorrelator: Array

    def roots(self, information: Array, lengths: Array) -> Array:
        """Inverse square roots of patterns × … × c × c blocks, whose squared lengths were once ``lengths``."""
        return symmetric_power(information, -0.5, _MIN_SHARE * lengths[..., None] + 1e-280)

    def gains(self, standardized: Array) -> Array:
        """From standardised scores, patterns × … × c × K, of which each outcome uses its own pattern's."""
        own = standardized[0]
        if len(standardized) > 1:
            own = np.moveaxis(standardized[self.pattern, ..., np.arange(len(self.pattern))], 0, -1)
        joined = (own.reshape(-1, own.shape[-1]) @ self.decorrelator).reshape(own.shape)
        return np.einsum("...ck,...ck->...", joined, joined)


@dataclass(frozen=True)
class Pool:
    """D functions for a term of c columns, net of all that has been taken so far, which has brought ``gain``.

    ``information`` is patterns × D × c × D × c, ``scores`` patterns × D × c × K and ``lengths`` patterns × D.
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
        n_patterns, _, width, n_outcomes = self.scores.shape
        taken, size = slice(first, first + count), count * width
        rows = self.information[:, taken].reshape(n_patterns, size, -1)
        root = self.scorer.roots(rows[:, :, first * width : first * width + size], self.lengths[:, taken].max(axis=1))
        shared, standardized = root @ rows, root @ self.scores[:, taken].reshape(n_patterns, size, n_outcomes)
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
