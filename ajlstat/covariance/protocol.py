"""What the rest of the package may ask of a working covariance.

V is the covariance of one outcome's errors over the rows, up to the outcome's own variance. It is block diagonal by
subject, and V⁻¹ = W'W with W lower triangular.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from ajlstat.arrays import Array


@dataclass(frozen=True)
class Visits:
    """The rows as one outcome sees them: sorted by subject and then time, with weight 0 where it is missing.

    Subject i has rows ``starts[i]:starts[i + 1]``. A row's variance is inversely proportional to its weight.
    """

    time: Array
    starts: Array
    weights: Array

    @property
    def n_subjects(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def observed(self) -> Array:
        return self.weights > 0

    @cached_property
    def root_weights(self) -> Array:
        return np.sqrt(self.weights)

    @cached_property
    def total_log_weight(self) -> float:
        return float(np.log(self.weights[self.observed]).sum())

    @cached_property
    def gaps(self) -> Array:
        """The time since the row before, or −1 at a subject's first."""
        gaps = np.diff(self.time, prepend=self.time[0])
        gaps[self.starts[:-1]] = -1.0
        return gaps


class Whitener(Protocol):
    """Applies W on given visits. ``values`` has a line for each of ``rows``, which are whole subjects'.

    Rows where the outcome is missing come out as 0, so that all outcomes share one layout.
    """

    log_determinant: float  # of V, over the observed rows

    def forward(self, values: Array, rows: slice = slice(None)) -> Array:
        """W @ values. May overwrite ``values``."""

    def backward(self, values: Array, rows: slice = slice(None)) -> Array:
        """W' @ values. May overwrite ``values``."""

    def precision_parts(self, values: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        """The diagonal of V⁻¹, and the part of V⁻¹ above it times ``values``."""


class Covariance(Protocol):
    """A structure with values for its parameters. It is frozen, and holds nothing for a row or a subject."""

    name: ClassVar[str]
    is_independent: ClassVar[bool]

    @property
    def n_parameters(self) -> int:
        """How many were estimated."""

    def whitener(self, visits: Visits) -> Whitener: ...

    def correlation(self, first: Array, second: Array) -> Array:
        """Between two visits of one subject, at each pair of these times."""

    def shares(self) -> dict[str, float]:
        """The ``subject``, ``serial`` and ``noise`` shares of the variance, and the serial part's ``range``."""
