"""Spaces of functions of time: a smooth part and breaks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from ajlstat.arrays import Array
from ajlstat.basis.breaks import BEND, JUMP, Break, break_functions
from ajlstat.basis.clocks import Cycle, Event, fourier_functions

Kind = Literal["constant", "linear", "smooth", "visits"]
_RICHNESS = ("constant", "linear", "smooth", "visits")
_BATCH_CELLS = 500_000


class Profile(NamedTuple):
    """A broken line through ``values`` at ``times``, held at its ends. ``name`` labels its coefficient."""

    name: str
    times: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Basis:
    """Functions on [lower, upper], held at their end values outside it.

    The smooth part is 1 ("constant"); 1 and t − lower ("linear"); or the B-splines of ``degree`` on the
    interior ``knots``. "visits" has degree 1 and a knot at every distinct time, so that each coefficient is
    the value at one time. Then comes one function for each of ``breaks``, and then the ``profiles``, the ``cycles``,
    which go on outside the range, and the ``leads``. Last, each time in ``shocks`` has a function that is 1 there, and
    falls in a straight line to 0 at its neighbours.

    The times of a basis with an ``event`` are those since it. Before it all functions are 0, but that of each lead,
    the earliest first, which is 1 at its visit.

    A basis with ``means`` is centred: its first function is 1, and each other is less its mean.
    """

    kind: Kind
    lower: float
    upper: float
    degree: int = 0
    knots: tuple[float, ...] = ()
    breaks: tuple[Break, ...] = ()
    shocks: tuple[float, ...] = ()
    profiles: tuple[Profile, ...] = ()
    means: tuple[float, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    event: Event | None = None
    leads: int = 0

    @cached_property
    def smooth_size(self) -> int:
        return self.degree + 1 + len(self.knots)

    @cached_property
    def size(self) -> int:
        return self.of_leads.stop + len(self.shocks)

    @cached_property
    def of_cycles(self) -> slice:
        start = self.first_profile + len(self.profiles)
        return slice(start, start + sum(2 * cycle.harmonics for cycle in self.cycles))

    @cached_property
    def of_leads(self) -> slice:
        return slice(self.of_cycles.stop, self.of_cycles.stop + self.leads)

    @property
    def lead_times(self) -> Array:
        return np.arange(-self.leads, 0) * (0.0 if self.event is None else self.event.gap)

    @property
    def is_piecewise(self) -> bool:
        """Whether its functions are polynomials in the study's time between their knots, breaks and corners."""
        return not self.cycles and self.event is None

    @property
    def is_periodic(self) -> bool:
        """Whether it is a constant and any cycles, and so known at all times."""
        return self.event is None and self.size == 1 + self.of_cycles.stop - self.of_cycles.start

    @cached_property
    def first_profile(self) -> int:
        return self.smooth_size + len(self.breaks)

    @property
    def corners(self) -> Array:
        """The times at which its profiles and shocks change their slope."""
        return np.unique([*self.shocks, *(time for profile in self.profiles for time in profile.times)])

    @property
    def shape(self) -> str:
        orders = {each.order for each in self.breaks}
        name: str = self.kind
        if BEND in orders:
            name = "segmented" if name == "linear" else f"{name}+bend"
        if JUMP in orders:
            name = "step" if name == "constant" else f"{name}+step"
        if self.cycles:
            name = "cycle" if name == "constant" else f"{name}+cycle"
        return name

    @cached_property
    def smooth_part(self) -> Basis:
        return replace(self, breaks=(), shocks=(), profiles=(), means=(), cycles=(), leads=0)

    def mean(self, times: Array, counts: Array) -> Array:
        """Of each function, over so many rows at each time."""
        batches = np.array_split(np.arange(len(times)), 1 + len(times) * self.size // _BATCH_CELLS)
        return np.sum([counts[batch] @ self(times[batch]) for batch in batches], axis=0) / counts.sum()

    @property
    def centring(self) -> Array:
        """The matrix that takes a curve's coefficients on the functions before any centring to those on these."""
        matrix = np.eye(self.size)
        if self.means:
            matrix[:, 0] -= replace(self, means=()).constant
            matrix[0] = self.means
        return matrix

    @property
    def knot_vector(self) -> Array:
        return np.array([self.lower] * (self.degree + 1) + list(self.knots) + [self.upper] * (self.degree + 1))

    @property
    def centers(self) -> Array:
        """Where each B-spline's weight lies: its Greville abscissa, the mean of its inner knots."""
        knots = self.knot_vector
        if self.degree == 0:
            return (knots[1:] + knots[:-1]) / 2
        return np.mean([knots[m + 1 : m + 1 + self.smooth_size] for m in range(self.degree)], axis=0)

    @property
    def constant(self) -> Array:
        """The coefficients of the function 1."""
        return (np.arange(self.size) < (1 if self.kind == "linear" or self.means else self.smooth_size)).astype(float)

    @property
    def roughness(self) -> Array:
        """A quadratic form in the coefficients that is 0 for a constant, and grows with any change."""
        changes = np.eye(self.size)[1:]
        if self.kind == "linear":
            changes[0] *= self.upper - self.lower
        else:
            changes[: self.smooth_size - 1] -= np.eye(self.size)[: self.smooth_size - 1]
        return changes.T @ changes

    @property
    def break_times(self) -> Array:
        return np.array([each.time for each in self.breaks])

    def with_breaks(self, breaks: Iterable[Break]) -> Basis:
        ordered = tuple(sorted(set(breaks)))
        return self if ordered == self.breaks else replace(self, breaks=ordered)

    def holds(self, other: Basis) -> bool:
        """Whether the other's functions are combinations of these, at the visit times."""
        has_its_splines = not other.knots or (other.degree == self.degree and set(other.knots) <= set(self.knots))
        has_the_rest = set(other.breaks) <= set(self.breaks) and other.shocks in ((), self.shocks)
        has_the_rest &= set(other.profiles) <= set(self.profiles) and set(other.cycles) <= set(self.cycles)
        if other.event != self.event or other.leads not in (0, self.leads):
            return False
        return self.kind == "visits" or (other.degree <= self.degree and has_its_splines and has_the_rest)

    def __call__(self, times: Array) -> Array:
        """Times × functions."""
        inside = np.clip(times, self.lower, self.upper)
        values = np.ones((len(inside), self.size))
        if self.kind == "linear":
            values[:, 1] = inside - self.lower
        elif self.smooth_size > 1:
            splines = BSpline.construct_fast(self.knot_vector, np.eye(self.smooth_size), self.degree)
            values[:, : self.smooth_size] = splines(inside)
        first_shock = self.size - len(self.shocks)
        values[:, self.smooth_size : self.first_profile] = break_functions(self.breaks, inside)
        for position, profile in enumerate(self.profiles, self.first_profile):
            values[:, position] = np.interp(inside, profile.times, profile.values)
        if self.cycles:
            values[:, self.of_cycles] = fourier_functions(self.cycles, times - self.lower)
        if self.shocks:
            values[:, first_shock:] = Basis("visits", self.lower, self.upper, 1, self.shocks[1:-1])(inside)
        if self.means:
            values -= self.means
            values[:, 0] = 1.0
        if self.event is not None:
            values[times < 0] = 0.0
            values[:, self.of_leads] = self.event.lead(times)[:, None] == np.arange(self.leads, 0, -1)
        return values

    def derivative(self, times: Array, order: int) -> Array:
        """Times × functions: the derivative from the right, apart from jumps and shocks. Order 0 is the functions."""
        if order == 0:
            return self(times)
        values = np.zeros((len(times), self.size))
        if self.kind == "linear":
            values[:, 1] = order == 1
        elif self.degree >= order:
            splines = BSpline.construct_fast(self.knot_vector, np.eye(self.smooth_size), self.degree)
            values[:, : self.smooth_size] = splines(np.clip(times, self.lower, self.upper), order)
        for position, each in enumerate(self.breaks):
            values[:, self.smooth_size + position] = (times >= each.time) & (each.order == order)
        for position, profile in enumerate(self.profiles if order == 1 else (), self.first_profile):
            slopes = np.diff(profile.values) / np.diff(profile.times)
            slopes = np.concatenate([[0.0], slopes, slopes[-1:] * (profile.times[-1] == self.upper)])
            values[:, position] = slopes[np.searchsorted(profile.times, times, side="right")]
        if self.cycles:
            values[:, self.of_cycles] = fourier_functions(self.cycles, times - self.lower, order)
        if self.means:
            values[:, 0] = 0.0
        if self.event is not None:
            values[times < 0] = 0.0
        return values

    def part(self, times: Array, derivative: int, part: str | None) -> Array:
        """The `derivative` of the "cycle", which has mean 0 over a period, of the other, "trend", or of both."""
        cycle = np.zeros((len(times), self.size))
        if part is not None:
            cycle[:, self.of_cycles] = fourier_functions(self.cycles, times - self.lower, derivative)
        return cycle if part == "cycle" else self.derivative(times, derivative) - cycle


def union(bases: Iterable[Basis]) -> Basis:
    """The smallest basis that holds all of these. "visits" holds any other, at the visit times."""
    return _union(tuple(dict.fromkeys(replace(basis, means=()) if basis.means else basis for basis in bases)))


@lru_cache(maxsize=256)
def _union(bases: tuple[Basis, ...]) -> Basis:
    richest = max(bases, key=lambda basis: (_RICHNESS.index(basis.kind), basis.degree))
    richest = replace(richest, leads=max(basis.leads for basis in bases))
    if richest.kind == "visits":
        return richest
    knots = tuple(sorted({knot for basis in bases for knot in basis.knots}))
    shocks = max((basis.shocks for basis in bases), key=len)
    profiles = tuple(dict.fromkeys(profile for basis in bases for profile in basis.profiles))
    cycles = tuple(sorted({cycle for basis in bases for cycle in basis.cycles}))
    joined = replace(richest, knots=knots, shocks=shocks, profiles=profiles, cycles=cycles)
    return joined.with_breaks(each for basis in bases for each in basis.breaks)


@lru_cache(maxsize=256)
def embedding(inner: Basis, outer: Basis) -> Array:
    """E with outer(t) @ E = inner(t), where ``outer`` holds ``inner``. Do not write to it."""
    if inner == outer:
        return np.eye(inner.size)
    if inner.means or outer.means:
        plain = embedding(replace(inner, means=()), replace(outer, means=()))
        return outer.centring @ plain @ np.linalg.inv(inner.centring)
    if outer.kind == "visits":
        return inner(np.append(outer.centers, outer.lead_times))
    matrix = np.zeros((outer.size, inner.size))
    points = outer.centers
    matrix[: outer.smooth_size, : inner.smooth_size] = np.linalg.solve(
        outer.smooth_part(points), inner.smooth_part(points)
    )
    if inner.shocks:
        matrix[-len(inner.shocks) :, -len(inner.shocks) :] = np.eye(len(inner.shocks))
    for position, each in enumerate(inner.breaks):
        matrix[outer.smooth_size + outer.breaks.index(each), inner.smooth_size + position] = 1.0
    for position, profile in enumerate(inner.profiles, inner.first_profile):
        matrix[outer.first_profile + outer.profiles.index(profile), position] = 1.0
    is_shared = np.array([cycle in inner.cycles for cycle in outer.cycles for _ in range(2 * cycle.harmonics)], bool)
    matrix[outer.of_cycles, inner.of_cycles] = np.eye(len(is_shared))[:, is_shared]
    matrix[outer.of_leads, inner.of_leads] = np.eye(outer.leads, inner.leads)
    return matrix
