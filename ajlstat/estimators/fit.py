"""What both estimators return, and what they have in common."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ajlstat.arrays import Array
from ajlstat.basis.breaks import Break
from ajlstat.basis.splines import Splines
from ajlstat.covariance.between_outcomes import BetweenOutcomes
from ajlstat.design.study import Study
from ajlstat.inference.known_values import KnownValues
from ajlstat.inference.report import Reason
from ajlstat.regression.joint import JointFit
from ajlstat.regression.regression import Regression


@dataclass(frozen=True, kw_only=True)
class Change:
    """A break in the curve of one column and outcome, of size ``weights @ coefficients[rows, outcome]``.

    Its time lies between ``lower`` and ``upper``. ``n_locations`` is how many places were tried for it, or NaN where
    no p-value can be given.
    """

    label: str
    column: int
    outcome: int
    at: Break
    lower: float
    upper: float
    n_locations: float
    probability: float = math.nan
    rows: tuple[int, ...]
    weights: tuple[float, ...]


class Move(NamedTuple):
    """A step of the default search, and the objective after it."""

    round: int
    move: str
    term: str
    objective: float


@dataclass(frozen=True, kw_only=True)
class Fit:
    """What an estimator found.

    The data chose the shapes of the ``searched`` terms. The doubt about those, and about the candidates, is the
    ``spread`` (K × q × q), which adds to the coefficients' covariance. The regression's outcomes include the shift of
    any ``joint`` fit.
    Each outcome's working weights are in units of its ``typical_weights``. The curves that are reported take the
    ``known_values`` too.
    """

    method: str
    loss: str
    regression: Regression
    shapes: dict[str, str]
    n_params: dict[str, int]
    changes: list[Change]
    n_searched_breaks: int
    converged: bool
    tuning: dict[str, Any]
    spread: Array | None = None
    joint: JointFit | None = None
    between_outcomes: BetweenOutcomes | None = None
    probabilities: dict[str, float] = field(default_factory=dict)
    history: list[Move] = field(default_factory=list)
    typical_weights: Array | float = 1.0
    searched: tuple[str, ...] = ()
    prespecified: tuple[str, ...] = ()
    known_values: list[KnownValues] = field(default_factory=list)
    reasons: dict[str, Reason] = field(default_factory=dict)
    fdr: float | None = None
    notes: list[str] = field(default_factory=list)


class Estimator(Protocol):
    """A method with its options. ``bar`` is a progress bar."""

    def fit(self, study: Study, splines: Splines, bar: Any) -> Fit: ...

    def refit(self, study: Study, splines: Splines, bar: Any) -> Fit:
        """The fit of one resample, of which only the curves and changes are used."""
