"""Where the knots go, and how many functions the observed times support."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.basis.clocks import Event
from ajlstat.basis.functions import Basis
from ajlstat.basis.roughness_penalty import CurvaturePrior, curvature_priors
from ajlstat.errors import DataError, FormulaError, check_choice, check_integer, counted
from ajlstat.language import keyword

KnotRule = Literal["quantile", "uniform"]
DEFAULT_SIZE = 15
# The most intervals of a penalised spline, and the shortest as a part of all the time.
START_INTERCEPT_SIZE = 19  # functions of time, before any search
_MAX_INTERVALS, _MIN_INTERVAL = 128, 1e-9
# A basis is supported if, on the distinct times, no combination of its normalised functions is smaller.
_SUPPORT = 0.03


@dataclass(frozen=True)
class Splines:
    """The model's ``df``, ``degree`` and ``knots`` on the sorted distinct ``times``, or those since an ``event``."""

    times: Array
    df: int | None
    degree: int
    knots: KnotRule | tuple[float, ...]
    event: Event | None = None

    @staticmethod
    def checked(times: Array, df: Any, degree: Any, knots: Any) -> Splines:
        """The splines that the user's options ask for, or an error.

        ``knots`` is a rule's name or an array on the time axis.
        """
        degree = check_integer("degree", degree, 1, limits.MAX_DEGREE)
        df = None if df is None else check_integer("df", df, 1, limits.MAX_BASIS_SIZE)
        if isinstance(knots, str):
            check_choice("knots", knots, KnotRule)
        else:
            knots = tuple(np.sort(knots).tolist())
            size = check_integer("The basis size that knots gives", len(knots) + degree + 1, 1, limits.MAX_BASIS_SIZE)
            if (np.diff([times[0], *knots, times[-1]]) <= 0).any():
                raise FormulaError("knots must be distinct and strictly between the first and last time.")
            if df not in (None, size):
                raise FormulaError(f"{keyword('df', df)} disagrees with knots, which give {size} functions. Drop df.")
            df = size
        splines = Splines(times, df, degree, knots)
        if df is not None:
            splines.check_size(df, "The model")
        return splines

    def check_size(self, size: int, owner: str) -> None:
        if size > len(self.times):
            raise DataError(
                f"{owner} asks for {size} spline functions, but the data have "
                f"{counted(len(self.times), 'distinct time')}. Lower df, or leave it out."
            )

    def _basis(self, kind: Any, degree: int, knots: Any = ()) -> Basis:
        return Basis(
            kind, float(self.times[0]), float(self.times[-1]), degree, tuple(map(float, knots)), event=self.event
        )

    def since(self, event: Event, times: Array) -> Splines:
        """On another clock, to which the user's own knots do not apply."""
        knots = self.knots if isinstance(self.knots, str) else "quantile"
        return Splines(times, self.df and min(self.df, len(times)), self.degree, knots, event)

    @cached_property
    def constant(self) -> Basis:
        return self._basis("constant", 0)

    @cached_property
    def line(self) -> Basis:
        return self._basis("linear", 1) if len(self.times) > 1 else self.constant

    @cached_property
    def visits(self) -> Basis:
        return self._basis("visits", 1, self.times[1:-1]) if len(self.times) > 1 else self.constant

    def of_size(self, size: int) -> Basis:
        """Exactly ``size`` B-splines. Too few for the model's degree lowers the degree."""
        degree = min(self.degree, size - 1)
        fractions = np.arange(1, size - degree) / (size - degree)
        if not isinstance(self.knots, str) and len(self.knots) == len(fractions):
            return self._basis("smooth", degree, self.knots)
        if self.knots == "uniform":
            return self._basis("smooth", degree, self.times[0] + fractions * np.ptp(self.times))
        ranks = np.arange(len(self.times))
        return self._basis("smooth", degree, np.interp(fractions * ranks[-1], ranks, self.times))

    def supports(self, basis: Basis) -> bool:
        if basis.size > len(self.times):
            return False
        values = basis(self.times[np.unique(np.linspace(0, len(self.times) - 1, 2000).astype(int))])
        norms = np.linalg.norm(values, axis=0)
        # Beside one far-out visit a function can be tiny at every time, and still be well determined.
        if norms.min() < 1e-12:
            return False
        return bool(np.linalg.eigvalsh((values / norms).T @ (values / norms))[0] > _SUPPORT**2)

    @cached_property
    def fixed(self) -> Basis:
        """The one basis of the paper's estimator."""
        if self.df is not None:
            return self.of_size(self.df)
        return next(filter(self.supports, map(self.of_size, range(min(DEFAULT_SIZE, len(self.times)), 0, -1))))

    @cached_property
    def nested(self) -> list[Basis]:
        """The splines that can hold a penalised curve: a polynomial, and then ever halved intervals.

        The last has an interval for each gap between visits, or as many as the search takes on.
        """
        if len(self.times) < 3:
            return []
        bases, intervals = [], 1
        while intervals <= _MAX_INTERVALS and intervals < 2 * (len(self.times) - 1):
            basis = self._halved(intervals)
            if np.diff([basis.lower, *basis.knots, basis.upper]).min() < _MIN_INTERVAL * np.ptp(self.times):
                break
            if basis.size > 2 and basis not in bases:
                bases.append(basis)
            intervals *= 2
        return bases

    def _halved(self, intervals: int) -> Basis:
        """The user's own knots come first. Any more only serve to judge jumps."""
        if isinstance(self.knots, str):
            return self.of_size(intervals + self.degree)
        edges = np.array([self.times[0], *self.knots, self.times[-1]])
        if intervals < 2 * (len(edges) - 1):
            places = np.unique(np.arange(intervals + 1) * (len(edges) - 1) // intervals)
        else:
            parts = 2 ** int(np.log2(intervals / (len(edges) - 1)))
            places = np.arange(parts * (len(edges) - 1) + 1) / parts
        return self._basis("smooth", self.degree, np.interp(places[1:-1], np.arange(len(edges)), edges))

    @cached_property
    def curvature_priors(self) -> list[CurvaturePrior]:
        return curvature_priors(self.times)

    def plain(self, most: int) -> Basis:
        """The richest basis of at most so many functions that the times support without a penalty."""
        if most not in self._plain:
            self._plain[most] = self._richest_supported(min(most, self.df or most, len(self.times)))
        return self._plain[most]

    @cached_property
    def _plain(self) -> dict[int, Basis]:
        return {}

    def _richest_supported(self, most: int) -> Basis:
        options = [
            *(basis for basis in reversed(self.nested) if basis.size <= most),
            self.of_size(min(3, max(most, 1))),
        ]
        supported = (basis for basis in options if basis.size > 2 and self.supports(basis))
        return next(supported, self.line if most > 1 else self.constant)
