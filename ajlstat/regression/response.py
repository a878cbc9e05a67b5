"""How each kind of outcome becomes a working outcome with weights.

The default fit sees only those, and fits them by least squares.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.families import Family, by_outcome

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


@dataclass(frozen=True, kw_only=True)
class Response:
    """A study's outcomes as they were given, and a loss. "Fitted" values are on the link scale, without offsets.

    ``uncentred_start`` is a linear outcome itself, and any other halfway to its mean, which is inside its range. Less
    its mean, the ``center``, it is the ``start``: the first working outcomes. So a large mean costs no digits.
    ``average`` is the linear predictor of each outcome's mean. ``is_at_an_end`` marks the cells with a value that the
    mean can only approach, and ``is_binary`` the binomial outcomes that are all 0 or 1. ``event_sizes`` are what one
    event adds to each outcome times its weight.
    """

    study: Study
    loss: Loss
    uncentred_start: Array
    center: Array
    start: Array
    average: Array
    is_at_an_end: Array
    is_binary: Array
    event_sizes: Array

    @staticmethod
    def of(study: Study, loss: Loss = "squared") -> Response:
        study, passes, mean = study.intercept_only(), study.passes, study.outcome_moments[0]
        uncentred = study.net_of_offsets().outcomes if study.is_linear else passes.map(_halfway, study, mean)
        center, is_at_an_end = passes.mean(uncentred), passes.map(_is_at_an_end, study.outcomes, study.families)
        return Response(
            study=study,
            loss=loss,
            uncentred_start=uncentred,
            center=center,
            start=passes.map(np.subtract, uncentred, center),
            average=by_outcome(study.families, "linear", mean),
            is_at_an_end=is_at_an_end,
            is_binary=_is_bounded(study.families) & (passes.count(is_at_an_end) == study.n_observed),
            event_sizes=np.array([_event_size(study, k) for k in range(study.n_outcomes)]),
        )

    @property
    def is_linear(self) -> Array:
        return _is_linear(self.study.families)

    def _weights(self, linear: Array) -> Array:
        families = self.study.families
        mean = by_outcome(families, "mean", linear)
        return by_outcome(families, "slope", linear) ** 2 / by_outcome(families, "variance", mean)

    @cached_property
    def typical_weights(self) -> Array:
        """Each outcome's at its mean. Working weights are relative to these, and so free of the outcome's units."""
        return self._weights(self.average)

    @cached_property
    def event_variances(self) -> Array:
        """The variance that working outcomes of weight 1 would have if events were independent."""
        sizes, is_bounded = self.event_sizes, _is_bounded(self.study.families)
        of_counts = sizes**2 / by_outcome(self.study.families, "variance", np.where(is_bounded, 0.5, sizes))
        return np.where(is_bounded, 1.0, of_counts) / (self.study.mean_weight * self.typical_weights)

    def linearized(self, fitted: Array, outcomes: Array) -> tuple[Array, Array]:
        """The working outcomes and weights whose least-squares fit is one step of Fisher scoring from ``fitted``.

        ``outcomes`` are the study's own, or those with Firth's adjustment.
        """
        working, weights = self.study.passes.map(self._linearized, fitted, outcomes)
        return working, weights

    def _linearized(self, fitted: Array, outcomes: Array) -> tuple[Array, Array]:
        study, families = self.study, self.study.families
        linear = np.where(study.observed, fitted + self.center + study.offset, self.average)
        linear = np.where(self.is_linear, linear, np.clip(linear, self.average - _REACH, self.average + _REACH))
        residuals = (outcomes - by_outcome(families, "mean", linear)) / by_outcome(families, "slope", linear)
        weights = np.maximum(self._weights(linear) / self.typical_weights, _MIN_WEIGHT)
        working = np.where(self.is_linear, self.start, fitted + residuals)
        return working, weights * study.weights[:, None] * study.observed

    def is_mostly_sure(self, weights: Array) -> Array:
        """For each outcome, whether these working weights leave over half its cells predicted as good as surely."""

        def n_sure(is_at_an_end: Array, working: Array, prior: Array) -> Array:
            return (is_at_an_end & (working < _SURE_WEIGHT * prior[:, None])).sum(axis=0)

        return 2 * self.study.passes.sum(n_sure, self.is_at_an_end, weights, self.study.weights) > self.study.n_observed

    def with_firths_prior(self, leverages: Array, is_adjusted: Array) -> Array:
        """Some outcomes get half an event, and a proportion half a non-event too, for each unit of leverage."""

        def adjusted(study: Study, leverages: Array, sizes: Array) -> Array:
            added = leverages * is_adjusted * sizes / (study.weights[:, None] * study.mean_weight)
            return (study.outcomes + added / 2) / (1 + added * _is_bounded(study.families))

        return self.study.passes.map(adjusted, self.study, leverages, self.event_sizes)

    def winsorized(self, fitted: Array, anchor: Array) -> Array:
        """Outcomes whose least-squares fit is one Newton step on Huber's loss from ``fitted``.

        They are ``fitted + clip(residual, ±cutoff) / (share of residuals inside the cutoff)``, whose sandwich is the
        M-estimator's. The cutoff and that share come from the residuals about ``anchor``.
        """
        passes, weights = self.study.passes, self.study.weights
        sizes = passes.map(lambda y, mean, w: np.abs(y - mean) * np.sqrt(w)[:, None], self.start, anchor, weights)
        columns = passes.map(lambda sizes: tuple(column[~np.isnan(column)] for column in sizes.T), sizes)
        medians = np.concatenate(passes.quantiles(list(columns), [0.5]))
        scale = np.maximum(medians / _NORMAL_MAD, _MIN_SCALE * passes.mean(sizes))
        cutoff = _HUBER_CUTOFF * np.maximum(scale, 1e-300)
        inside = passes.mean(passes.map(lambda sizes: np.clip((1 + _RAMP - sizes / cutoff) / (2 * _RAMP), 0, 1), sizes))

        def clipped(outcomes: Array, fitted: Array, weights: Array) -> Array:
            root = np.sqrt(weights)[:, None]
            residuals = np.clip((outcomes - fitted) * root, -cutoff, cutoff)
            return fitted + residuals / (np.maximum(inside, _MIN_SHARE_INSIDE) * root)

        return passes.map(clipped, self.start, fitted, weights)


def _is_linear(families: Sequence[Family]) -> Array:
    return np.array([family.is_linear for family in families])


def _is_bounded(families: Sequence[Family]) -> Array:
    return np.array([family.name == "binomial" for family in families])


def _is_at_an_end(outcomes: Array, families: Sequence[Family]) -> Array:
    return ((outcomes == 0) & ~_is_linear(families)) | ((outcomes == 1) & _is_bounded(families))


def _halfway(study: Study, mean: Array) -> Array:
    halfway = np.where(_is_linear(study.families), study.outcomes, np.fmax((study.outcomes + mean) / 2, mean / 2))
    return np.where(study.observed, by_outcome(study.families, "linear", halfway), np.nan) - study.offset


def _event_size(study: Study, k: int) -> float:
    """Counts in any one unit are multiples of the least step between two.

    Rates over each row's own days are not, and their least is taken as one event.
    """
    if study.families[k].is_linear or study.families[k].name == "binomial":
        return 1.0

    def lowest(study: Study) -> Array:
        totals = study.outcomes[:, k] * (study.precision_weights * study.mean_weight)
        return np.unique(totals[totals > 0])[:_LOWEST_VALUES]

    values = np.unique(np.concatenate(study.passes.collect(lowest, study)))[:_LOWEST_VALUES]
    steps = np.diff(values, prepend=0.0)
    step = steps[steps > _ROUNDING * values].min(initial=values.max(initial=1e-300))
    are_multiples = np.allclose(values / step, np.round(values / step), rtol=0, atol=_MULTIPLE)
    return float(step if are_multiples else values[0])
