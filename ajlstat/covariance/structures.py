"""The named structures of the working covariance, and which of them given visits can identify."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from ajlstat.covariance.components import PARAMETERS, Components
from ajlstat.covariance.protocol import Visits
from ajlstat.errors import FormulaError, check_choice, suggestion

CovStruct = Literal["auto", "independence", "exchangeable", "ar1", "mixed", "slopes", "mixed+slopes", "unstructured"]
# The parameters of `Components` that each name frees.
_FREE = {
    "independence": {"noise"},
    "exchangeable": {"level", "noise"},
    "ar1": {"serial", "range"},
    "mixed": {"level", "serial", "range", "noise"},
    "slopes": {"level", "tilt", "slope", "noise"},
    "mixed+slopes": {"level", "tilt", "slope", "serial", "range", "noise"},
}
_WITHOUT_SLOPES = {"slopes": "exchangeable", "mixed+slopes": "mixed"}
_MIN_SERIES_LENGTH, _MIN_SUBJECTS_FOR_SLOPES = 10, 4


def asked_structures(cov_struct: Any, outcomes: Sequence[str]) -> tuple[str, ...]:
    """A name for each outcome, from one name or a dict by outcome, whose other outcomes get "auto"."""
    if not isinstance(cov_struct, Mapping):
        check_choice("cov_struct", cov_struct, CovStruct)
        return (cov_struct,) * len(outcomes)
    for outcome, name in cov_struct.items():
        if outcome not in outcomes:
            raise FormulaError(f"cov_struct names {outcome!r}, which is no outcome. {suggestion(outcome, outcomes)}")
        check_choice(f"cov_struct[{outcome!r}]", name, CovStruct)
    return tuple(cov_struct.get(outcome, "auto") for outcome in outcomes)


def independence(visits: Visits) -> Components:
    return named("independence", visits)


def named(name: str, visits: Visits) -> Components:
    """A structure with the parameters that these visits leave it, and equal variances."""
    free = set(_FREE[name])
    if visits.n_subjects == 1 or visits.fixed_effects:
        free -= {"level", "tilt"}
    # Without noise, two visits at one time would be perfectly correlated.
    if "noise" not in free and visits.layout.n_ties:
        free.add("noise")
    equal: dict[str, Any] = dict.fromkeys(free & {"level", "slope", "serial", "noise"}, 1.0)
    lower, upper = visits.layout[:2]
    # Weights divide a mixed model's noise alone, as in lmer, and all of a correlated error, as in gls.
    equal["weighs_trend"] = name not in _WITHOUT_SLOPES or visits.is_pearson
    return Components(name=name, free=_in_order(free), lower=lower, upper=upper, **equal).normalized()


def with_changing_scale(covariance: Components, visits: Visits) -> Components:
    """The same structure, with a scale that is free to change over time."""
    return replace(
        covariance, free=_in_order({*covariance.free, "growth", "curvature" if visits.has_middle else "growth"})
    )


def _in_order(free: set[str]) -> tuple[str, ...]:
    return tuple(name for name in PARAMETERS if name in free)


def identified(name: str, visits: Visits) -> str:
    """The name, or that of the richest structure below it that the visits can identify."""
    layout = visits.layout
    if name == "independence" or layout.n_rows == layout.n_subjects:
        return "independence"
    if layout.lower == layout.upper:
        name = "exchangeable"
    elif not visits.has_middle and not layout.n_ties:
        # Two visits have one covariance, and their difference has only its variance.
        name = "independence" if visits.fixed_effects else name if name == "ar1" else "exchangeable"
    if visits.n_subjects < _MIN_SUBJECTS_FOR_SLOPES:
        name = _WITHOUT_SLOPES.get(name, name)
    if visits.n_subjects == 1 and layout.n_rows < _MIN_SERIES_LENGTH:
        return "independence"
    has_no_level = visits.n_subjects == 1 or visits.fixed_effects
    return "independence" if name == "exchangeable" and has_no_level else name


def identified_names(visits: Visits) -> list[str]:
    """Those that "auto" may choose, the simplest first."""
    names = [name for name in _FREE if identified(name, visits) == name]
    # Slopes make the variance change with time, which a family's variance function is there to say.
    return [name for name in names if name not in _WITHOUT_SLOPES or not visits.is_pearson]
