"""The parts of the document that describe the errors: working covariances, and degrees of freedom."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ajlstat.arrays import positions_by_value
from ajlstat.covariance.between_outcomes import BetweenOutcomes
from ajlstat.covariance.components import Components
from ajlstat.covariance.protocol import Covariance
from ajlstat.covariance.unstructured import Unstructured
from ajlstat.inference.degrees_of_freedom import CoefficientDof, DofMethod, ModelDof, Moments
from ajlstat.storage.fields import Fields

T = TypeVar("T")


def write_shared(by_outcome: Sequence[T], write: Callable[[T], dict[str, Any]]) -> list[dict[str, Any]]:
    """Each distinct value once, with the ``outcomes`` that share it."""
    return [write(value) | {"outcomes": outcomes} for value, outcomes in positions_by_value(by_outcome).items()]


def read_shared(records: list[Fields], read: Callable[[Fields], T]) -> tuple[T, ...]:
    found: dict[int, T] = {}
    for record in records:
        found |= dict.fromkeys(record.many("outcomes", int), read(record))
    return tuple(found[k] for k in range(len(found)))


def write_covariance(covariance: Covariance) -> dict[str, Any]:
    if isinstance(covariance, Unstructured):
        return {"kind": "unstructured", "times": covariance.times, "values": covariance.values}
    assert isinstance(covariance, Components)
    return {
        "kind": "components",
        "name": covariance.name,
        "free": covariance.free,
        "lower": covariance.lower,
        "upper": covariance.upper,
        "level": covariance.level,
        "tilt": covariance.tilt,
        "slope": covariance.slope,
        "serial": covariance.serial,
        "range": covariance.range,
        "noise": covariance.noise,
        "growth": covariance.growth,
        "curvature": covariance.curvature,
        "scales_trend": covariance.scales_trend,
        "weighs_trend": covariance.weighs_trend,
    }


def read_covariance(covariance: Fields) -> Covariance:
    if covariance.kind(("components", "unstructured")) == "unstructured":
        times, values = covariance.many("times", float), covariance.many("values", float)
        if len(values) != len(times) * (len(times) + 1) // 2:
            raise ValueError("a covariance is cut short")
        return Unstructured(times, values)
    return Components(
        name=covariance.one("name", str),
        free=covariance.many("free", str),
        lower=covariance.one("lower", float),
        upper=covariance.one("upper", float),
        level=covariance.one("level", float),
        tilt=covariance.one("tilt", float),
        slope=covariance.one("slope", float),
        serial=covariance.one("serial", float),
        range=covariance.one("range", float),
        noise=covariance.one("noise", float),
        growth=covariance.one("growth", float),
        curvature=covariance.one("curvature", float),
        scales_trend=covariance.one("scales_trend", bool),
        weighs_trend=covariance.one("weighs_trend", bool),
    )


def write_between(between: BetweenOutcomes) -> dict[str, Any]:
    return {"outcomes": between.outcomes, "lines": between.lines, "remainders": between.remainders}


def read_between(between: Fields) -> BetweenOutcomes:
    outcomes = between.many("outcomes", int)
    lines, remainders = between.one("lines", np.ndarray), between.one("remainders", np.ndarray)
    if lines.shape != (2 * len(outcomes),) * 2 or remainders.shape != (len(outcomes),) * 2:
        raise ValueError("the correlations between its outcomes are cut short")
    return BetweenOutcomes(outcomes, lines, remainders)


def write_dof(dof_method: DofMethod) -> dict[str, Any]:
    if isinstance(dof_method, ModelDof):
        return {"kind": "model", "most": dof_method.most, "unit": dof_method.unit, "changes": dof_method.changes}
    return {
        "kind": "coefficients",
        "most": dof_method.most,
        "dof": dof_method.dof,
        "curve_of": dof_method.curve_of,
        "exact": [_write_moments(moments) for moments in dof_method.exact],
        "directions": dof_method.directions,
        "direction_dof": dof_method.direction_dof,
    }


def read_dof(dof_method: Fields) -> DofMethod:
    if dof_method.kind(("coefficients", "model")) == "model":
        return ModelDof(
            most=dof_method.one("most", float),
            unit=dof_method.one("unit", np.ndarray),
            changes=dof_method.one("changes", np.ndarray),
        )
    return CoefficientDof(
        most=dof_method.one("most", float),
        dof=dof_method.one("dof", np.ndarray),
        curve_of=dof_method.one("curve_of", np.ndarray),
        exact=tuple(map(_read_moments, dof_method.parts("exact"))),
        directions=dof_method.optional("directions", np.ndarray),
        direction_dof=dof_method.optional("direction_dof", np.ndarray),
    )


def _write_moments(moments: Moments) -> dict[str, Any]:
    """The variance has an axis for each of its four coordinates. What symmetry repeats is 0, and compresses away."""
    first, second = np.triu_indices(len(moments.mean))
    variance = np.zeros((len(moments.mean),) * 4)
    variance[first[:, None], second[:, None], first, second] = np.triu(moments.variance)
    return {"rows": moments.rows, "to_coordinates": moments.to_coordinates, "mean": moments.mean, "variance": variance}


def _read_moments(moments: Fields) -> Moments:
    rows, to_coordinates = moments.one("rows", np.ndarray), moments.one("to_coordinates", np.ndarray)
    mean, variance = moments.one("mean", np.ndarray), moments.one("variance", np.ndarray)
    if to_coordinates.shape != (len(rows), len(mean)) or variance.shape != mean.shape * 2:
        raise ValueError("its degrees of freedom do not agree")
    first, second = np.triu_indices(len(mean))
    upper = variance[first[:, None], second[:, None], first, second]
    return Moments(rows, to_coordinates, mean, upper + np.triu(upper, 1).T)
