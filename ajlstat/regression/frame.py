"""A study made ready for fitting, and what its formula and rows require of any structure."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array, run_sums
from ajlstat.basis.breaks import BEND, JUMP, Break
from ajlstat.basis.clocks import Event
from ajlstat.basis.functions import Basis, union
from ajlstat.basis.splines import Splines
from ajlstat.design.identification import holds_the_line
from ajlstat.design.recoding import Recoding, absorbing_parents, orthogonalized
from ajlstat.design.study import Study
from ajlstat.design.time_trends import SUBJECTS_A_TIME, TimeTrends
from ajlstat.errors import DataError
from ajlstat.language import keyword
from ajlstat.linalg import inverse_root
from ajlstat.regression.prior import Prior
from ajlstat.regression.response import Loss, Response
from ajlstat.regression.structure import Shape, Structure

# Common shocks need so many times, and up to so many each is a coefficient of the intercept.
MIN_SHOCKS, MAX_SHOCKS = 6, 400


@dataclass(frozen=True)
class ModelFrame:
    """The ``study`` has centred working outcomes from the ``response``, and the columns of the ``recoding``.

    The covariance is left to the fit if it ``chooses_covariance``.
    """

    study: Study
    splines: Splines
    response: Response
    recoding: Recoding
    chooses_covariance: bool = False

    @classmethod
    def of(cls, stated: Study, splines: Splines, loss: Loss = "squared", **fields: Any) -> Self:
        response = Response.of(stated, loss)
        recoding = orthogonalized(stated.changed(outcomes=response.start, offsets=None))
        return cls(recoding.study, splines, response, recoding, **fields)

    @property
    def is_reweighted(self) -> bool:
        """Whether a fit is iterated, as under a link or Huber's loss."""
        return self.response.loss == "huber" or not self.study.is_linear

    def on(self, term: int) -> Self:
        """The frame whose splines and times are those of a term's clock."""
        return self._on_clock(self.study.terms[term].event)

    def _on_clock(self, event: Event | None) -> Self:
        if event is None or event == self.splines.event:
            return self
        if event not in self._clocks:
            self._clocks[event] = replace(self, splines=self.splines.since(event, self.study.tally_on(event)[0]))
        return self._clocks[event]

    @cached_property
    def _clocks(self) -> dict[Event, Self]:
        return {}

    def least(self, term: int) -> Basis:
        """The functions that a term has for certain, its known breaks and its leads among them."""
        basis, leads = self.on(term)._least(term), self.study.terms[term].options.leads
        return replace(basis, leads=leads) if leads else basis

    def _least(self, term: int) -> Basis:
        splines, label, options = self.splines, self.study.terms[term].label, self.study.terms[term].options
        if options.shape == "visits" or (term == 0 and self._frees_each_visit):
            if len(splines.times) > limits.MAX_BASIS_SIZE:
                raise DataError(
                    f"{keyword('shape', 'visits')} of {label!r} needs scheduled times, but there are "
                    f"{len(splines.times):,} distinct ones, past the limit of {limits.MAX_BASIS_SIZE}. Round them, or "
                    f"use {keyword('shape', 'smooth')}."
                )
            return splines.visits
        # The ends of a curve that the user forced in are what a study reports, and a constant would misstate them.
        is_forced_curve = term > 0 and self.may_tilt(term) and not (options.select or self.study.terms[term].is_held)
        has_line = options.shape in ("linear", "segmented") or bool(options.bends) or is_forced_curve
        smooth = splines.line if has_line else splines.constant
        if options.df is not None and options.df > 1:
            splines.check_size(options.df, f"The term {label!r}")
            smooth = splines.of_size(options.df)
        return smooth.with_breaks(self.known_breaks(term))

    @cached_property
    def _frees_each_visit(self) -> bool:
        """Whether the intercept has a level at each time, so that no common trend can pass for an event's effect.

        That would leave nothing for its own cycle or known breaks, or for a forced covariate of time alone.
        """
        study, intercept = self.study, self.study.terms[0]
        if not (study.event_times and intercept.options.is_flexible) or intercept.cycles or intercept.options.bends:
            return False
        is_shared = len(self.trends.nodes) == len(study.distinct_times) and self.splines.df is None
        return is_shared and not self.trends.of_time_alone([j for j in self.forced if study.terms[j].event is None])

    @property
    def certain_intercept(self) -> Basis:
        """The functions that the intercept is free in, or may be beside any forced term that changes."""
        absorbed = (self.least(term) for term in self.forced if 0 in absorbing_parents(self.study, term))
        return union([self.least(0), *absorbed, *([self.splines.line] if self.may_tilt(0) else [])])

    def check_sizes(self) -> None:
        """Refuse at once a term, kept or not, whose options ask for more coefficients than memory allows."""
        for term in (j for j, term in enumerate(self.study.terms) if len(term.names) > 1):
            wide = self.study.terms[term]
            if (size := len(wide.names) * self.least(term).size) > limits.MAX_TERM_COEFFICIENTS:
                raise DataError(
                    f"The term {wide.label!r} would have {size:,} coefficients for each outcome, past the limit of "
                    f"{limits.MAX_TERM_COEFFICIENTS:,}. Merge levels, or leave its shape to the fit."
                )

    def may_tilt(self, term: int) -> bool:
        """Whether it is for the fit to give a term a slope in time."""
        has_room = self.splines.df != 1 and self.study.n_observed_times > 1 and len(self.on(term).splines.times) > 1
        return self.study.terms[term].options.searches_smoothness and has_room

    @cached_property
    def typical_times(self) -> tuple[Array, Array]:
        """The distinct times and their rows, with neighbours merged if there are many."""
        times, counts = self.study.tally_on(self.splines.event)
        starts = np.unique(np.linspace(0, len(times), limits.MAX_BASIS_SIZE + 1).astype(int))
        return run_sums(times * counts, starts) / run_sums(counts, starts), run_sums(counts, starts)

    def centred(self, basis: Basis) -> Array:
        """The coefficients of a basis's functions but the first, each less its mean over the rows."""
        if basis not in self._means:
            self._means[basis] = basis.mean(*self._on_clock(basis.event).typical_times)
        return (np.eye(basis.size) - np.outer(basis.constant, self._means[basis]))[:, 1:]

    @cached_property
    def _means(self) -> dict[Basis, Array]:
        return {}

    def prior(self, shape: Shape) -> Prior:
        """Of one column's coefficients."""
        return shape.prior(
            self.study.n_outcomes, np.eye(shape.free.size) if shape.has_free_level else self.centred(shape.free)
        )

    def known_breaks(self, term: int) -> tuple[Break, ...]:
        options = self.study.terms[term].options
        return *(Break(time) for time in options.breaks or ()), *(Break(time, BEND) for time in options.bends or ())

    @cached_property
    def replication(self) -> float:
        """The rows that a subject has at one time, on average."""
        return self.study.n_rows / int(self.study.passes.count(self.study.is_first_at_its_time))

    @property
    def allows_shocks(self) -> bool:
        """Whether subjects share their visit times, and the intercept may follow each."""
        study, n_times = self.study, len(self.splines.times)
        is_shared = study.n_rows / self.replication >= SUBJECTS_A_TIME * n_times
        is_free = study.terms[0].options.shape == "auto" and study.terms[0].options.df is None
        return is_shared and is_free and self.splines.df is None and MIN_SHOCKS <= n_times <= MAX_SHOCKS

    def leaves_shocks(self, closed: Structure) -> bool:
        """Whether common shocks may be left in the residuals, so that the errors must allow for them.

        A user who gives the intercept's shape takes the trend as known. Shocks then matter only to a covariate of time
        alone, which is no part of that trend, and only if the covariance is left to the fit.
        """
        if closed[0].basis.shocks or closed[0].basis.kind == "visits":
            return False
        if self.may_tilt(0):
            return not self.allows_shocks or self.replication > 1
        margins = {parent for term in closed for parent in self.study.terms[term].parents}
        of_time = self.trends.of_time_alone(closed) - margins if self.chooses_covariance else set()
        return bool(of_time - self._lines_in_time)

    @cached_property
    def _lines_in_time(self) -> set[int]:
        of_time = self.trends.of_time_alone(self.forced)
        return {term for term in of_time if holds_the_line(self.study, [term], self.splines.line)}

    @cached_property
    def trends(self) -> TimeTrends:
        return TimeTrends(self.study)

    @cached_property
    def has_linear_time(self) -> bool:
        """Whether forced terms hold the line in time, as ``arm * t`` does. The intercept then needs none."""
        return holds_the_line(self.study, self.forced[1:], self.splines.line)

    @cached_property
    def has_own_trend(self) -> bool:
        """Whether they hold that line, or another trend that a product is built on, as in ``arm * log(t)``."""
        margins = {parent for term in self.forced for parent in self.study.terms[term].parents} - {0}
        return self.has_linear_time or self.trends.has_a_trend(margins)

    @cached_property
    def forced(self) -> list[int]:
        return [term for term in range(len(self.study.terms)) if not self.study.terms[term].options.select]

    def closed(self, structure: Structure) -> Structure:
        """The shapes that are fitted, in formula order.

        A term's basis holds those of the terms that it absorbs, so that it can be restated at any origin of theirs.
        What is free in them is free in it too, but not what is penalised. The intercept is also free in the trends of
        their columns.
        """
        children: dict[int, list[Shape]] = {term: [] for term in structure}
        closed = {}
        for term in sorted(structure, key=lambda term: -len(self.study.terms[term].parents)):
            frame = self.on(term)
            given = shape = structure[term]
            if children[term]:
                shape = given.holding(child.free for child in children[term])
                free = shape.free.with_breaks(frame._one_in_a_gap([*given.breaks, *shape.breaks]))
                shape = replace(
                    shape, basis=union([shape.basis, *(child.basis for child in children[term])]), free=free
                )
                if shape.basis.kind == "visits" or (free != given.free and frame.oversaturates(free)):
                    shape = Shape.plain(union([frame.splines.visits, free]))
            closed[term] = shape
            for parent in absorbing_parents(self.study, term):
                children[parent].append(shape)
        if self.may_tilt(0) and closed[0].basis.kind != "visits":
            lines = {j: [self.splines.line] * (each.basis.smooth_size > 1) for j, each in closed.items() if j > 0}
            # An event's effect is not a function of the time, and its column's mean stands for it.
            slopes = {j: self.splines.constant if closed[j].basis.event else closed[j].free for j in lines}
            closed[0] = self._with_trends(closed[0], {j: union([slopes[j], *line]) for j, line in lines.items()})
        return dict(sorted(closed.items()))

    def _with_trends(self, intercept: Shape, slopes: dict[int, Basis]) -> Shape:
        if not self.trends.needs_a_line(slopes):
            return intercept
        if not self.has_own_trend and not self.oversaturates((tilted := intercept.holding([self.splines.line])).free):
            intercept = tilted
        return intercept.holding(
            [replace(self.splines.constant, profiles=self.trends.profiles(intercept.free, slopes))]
        )

    def _one_in_a_gap(self, breaks: list[Break]) -> list[Break]:
        """Jumps between the same two visits are one step at the visits. The first of them stands for all."""
        kept: dict[Hashable, Break] = {}
        for each in breaks:
            kept.setdefault(int(np.searchsorted(self.splines.times, each.time)) if each.order == JUMP else each, each)
        return list(kept.values())

    def oversaturates(self, basis: Basis) -> bool:
        """Whether the visit times are too few to tell the basis's functions apart."""
        if len(self.splines.times) > limits.MAX_BASIS_SIZE:
            return False
        values: Array = basis(np.append(self.splines.times, basis.lead_times))
        return bool(inverse_root(values.T @ values)[1].size)
