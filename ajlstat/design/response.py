"""How each kind of outcome becomes a working outcome with weights.

The default fit sees only those, and fits them by least squares.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.families import by_outcome
from ajlstat.partitions.array import from_partitions
from ajlstat.partitions.summaries import quantiles

Loss = Literal["squared", "huber"]
_HUBER_CUTOFF = 1.345  # 95% efficient under normal errors
_NORMAL_MAD = 0.6744897501960817
# Where over half the outcomes are tied, the median residual would shrink to 0 and take the fit with it. So the scale
# is at least this part of the mean absolute residual.
_MIN_SCALE = 0.05
# A residual counts as inside the cutoff by a ramp from 1 to 0, this part of the cutoff to each side of it. A plain
# count would jump with the data, and the iteration could not settle.
_RAMP = 0.1
# A Newton step divides by the share inside. With a share of a half or less it would overshoot without end.
_MIN_SHARE_INSIDE = 0.55
# A linear predictor counts as within this of the outcome's average, so that squares of weights stay finite.
_REACH = 50.0
# A cell's weight is at least this part of a typical one's, so that it still counts as observed.
_MIN_WEIGHT = 1e-14
# A cell with less than this part of a typical one's weight is predicted as good as surely.
_SURE_WEIGHT = 0.01
# The size of an event is read from so many of an outcome's lowest values. A multiple may miss by this part of it.
_LOWEST_VALUES, _ROUNDING, _MULTIPLE = 20, 1e-6, 0.01


@dataclass(frozen=True)
class Response:
    """A study's outcomes as they were given, and a loss. "Fitted" values are on the link scale, without offsets."""

    study: Study
    loss: Loss = "squared"

    @cached_property
    def is_linear(self) -> Array:
        return np.array([family.is_linear for family in self.study.families])

    @cached_property
    def _is_bounded(self) -> Array:
        return np.array([family.name == "binomial" for family in self.study.families])

    @cached_property
    def is_at_an_end(self) -> Array:
        """The cells with a value that the mean can only approach."""
        return ((self.study.outcomes == 0) & ~self.is_linear) | ((self.study.outcomes == 1) & self._is_bounded)

    @cached_property
    def is_binary(self) -> Array:
        """The binomial outcomes that are all 0 or 1."""
        return self._is_bounded & (self.is_at_an_end | ~self.study.observed).all(axis=0)

    @cached_property
    def _average(self) -> Array:
        """The linear predictor of each outcome's mean."""
        return by_outcome(self.study.families, "linear", self.study.outcome_moments[0])

    @cached_property
    def uncentred_start(self) -> Array:
        """A linear outcome itself, and another halfway to its mean, which is inside its range."""
        study, mean = self.study, self.study.outcome_moments[0]
        if study.is_linear:
            return study.net_of_offsets().outcomes
        halfway = np.where(self.is_linear, study.outcomes, np.fmax((study.outcomes + mean) / 2, mean / 2))
        return np.where(study.observed, by_outcome(study.families, "linear", halfway), np.nan) - study.offset

    @cached_property
    def center(self) -> Array:
        """What is taken off the working outcomes, so that a large mean costs no digits."""
        return np.nanmean(self.uncentred_start, axis=0)

    @property
    def start(self) -> Array:
        """The first working outcomes."""
        return self.uncentred_start - self.center

    def _weights(self, linear: Array) -> Array:
        families = self.study.families
        mean = by_outcome(families, "mean", linear)
        return by_outcome(families, "slope", linear) ** 2 / by_outcome(families, "variance", mean)

    @cached_property
    def typical_weights(self) -> Array:
        """Each outcome's at its mean. Working weights are relative to these, and so free of the outcome's units."""
        return self._weights(self._average)

    @cached_property
    def event_sizes(self) -> Array:
        """What one event adds to each outcome times its weight.

        Counts in any one unit are multiples of the least step between two. Rates over each row's own days are not, and
        their least is taken as one event.
        """
        study = self.study
        totals = study.outcomes * (study.precision_weights * study.mean_weight)[:, None]
        sizes = np.ones(study.n_outcomes)
        for k in np.flatnonzero(~self.is_linear & ~self._is_bounded).tolist():
            lowest = from_partitions(lambda own: np.unique(own[own > 0])[:_LOWEST_VALUES], totals[:, k])
            values = np.unique(np.concatenate(lowest))[:_LOWEST_VALUES]
            steps = np.diff(values, prepend=0.0)
            step = steps[steps > _ROUNDING * values].min(initial=values.max(initial=1e-300))
            are_multiples = np.allclose(values / step, np.round(values / step), rtol=0, atol=_MULTIPLE)
            sizes[k] = step if are_multiples else values[0]
        return sizes

    @cached_property
    def event_variances(self) -> Array:
        """The variance that working outcomes of weight 1 would have if events were independent."""
        sizes = self.event_sizes
        of_counts = sizes**2 / by_outcome(self.study.families, "variance", np.where(self._is_bounded, 0.5, sizes))
        return np.where(self._is_bounded, 1.0, of_counts) / (self.study.mean_weight * self.typical_weights)

    def linearized(self, fitted: Array, outcomes: Array) -> tuple[Array, Array]:
        """The working outcomes and weights whose least-squares fit is one step of Fisher scoring from ``fitted``.

        ``outcomes`` are the study's own, or those with Firth's adjustment.
        """
        study, families = self.study, self.study.families
        linear = np.where(study.observed, fitted + self.center + study.offset, self._average)
        linear = np.where(self.is_linear, linear, np.clip(linear, self._average - _REACH, self._average + _REACH))
        residuals = (outcomes - by_outcome(families, "mean", linear)) / by_outcome(families, "slope", linear)
        weights = np.maximum(self._weights(linear) / self.typical_weights, _MIN_WEIGHT)
        working = np.where(self.is_linear, self.start, fitted + residuals)
        return working, weights * study.weights[:, None] * study.observed

    def is_mostly_sure(self, weights: Array) -> Array:
        """For each outcome, whether these working weights leave over half its cells predicted as good as surely."""
        is_sure = self.is_at_an_end & (weights < _SURE_WEIGHT * self.study.weights[:, None])
        return 2 * is_sure.sum(axis=0) > self.study.observed.sum(axis=0)

    def with_firths_prior(self, leverages: Array) -> Array:
        """The outcomes with half an event, and for a proportion half a non-event, for each unit of leverage."""
        study = self.study
        added = leverages * self.event_sizes / (study.weights[:, None] * study.mean_weight)
        return (study.outcomes + added / 2) / (1 + added * self._is_bounded)

    def winsorized(self, fitted: Array, anchor: Array) -> Array:
        """Outcomes whose least-squares fit is one Newton step on Huber's loss from ``fitted``.

        They are ``fitted + clip(residual, ±cutoff) / (share of residuals inside the cutoff)``, whose sandwich is the
        M-estimator's. The cutoff and that share come from the residuals about ``anchor``.
        """
        root_weights, outcomes = np.sqrt(self.study.weights)[:, None], self.start
        residuals, sizes = (outcomes - fitted) * root_weights, np.abs(outcomes - anchor) * root_weights
        seen = self.study.observed
        medians = np.concatenate(quantiles([sizes[:, k][seen[:, k]] for k in range(self.study.n_outcomes)], [0.5]))
        scale = np.maximum(medians / _NORMAL_MAD, _MIN_SCALE * np.nanmean(sizes, axis=0))
        cutoff = _HUBER_CUTOFF * np.maximum(scale, 1e-300)
        inside = np.nanmean(np.clip((1 + _RAMP - sizes / cutoff) / (2 * _RAMP), 0, 1), axis=0)
        return fitted + np.clip(residuals, -cutoff, cutoff) / (np.maximum(inside, _MIN_SHARE_INSIDE) * root_weights)
