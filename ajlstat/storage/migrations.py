"""Earlier versions of the document, brought up to the current one.

Each step takes one version's dict to the next's. It uses nothing else of the package, so that it stays right however
the package changes.
"""

from __future__ import annotations

from typing import Any

Document = dict[str, Any]


def _from_1(model: Document) -> Document:
    """Version 2 gives each variant a ``kind``, and lists labelled things as records."""
    recipe, report = model["recipe"], dict(model["report"])
    method, correlation = report.pop("method"), report.pop("correlation")
    return {
        "description": model["description"],
        "columns": [{"label": label, "names": names} for label, names in model["columns"]["pairs"]],
        "recipe": recipe
        | {
            "codings": [_coding_from_1(coding) for _, coding in recipe["codings"]["pairs"]],
            "terms": [{"label": label, **term} for label, term in recipe["terms"]["pairs"]],
        },
        "report": report
        | {
            "kind": method,
            "estimates": _estimates_from_1(report["estimates"]),
            "richer": None if report["richer"] is None else _estimates_from_1(report["richer"]),
            "terms": [{"label": label, **test} for label, test in report["terms"]["pairs"]],
            "changepoints": [{"kind": "jump", **point} for point in report["changepoints"]],
            "covariance": _covariance_from_1(correlation),
        },
    }


def _coding_from_1(coding: Document) -> Document:
    if coding["levels"] is None and coding["contrasts"] is None:
        return {"kind": "numeric"} | {key: coding[key] for key in ("factor", "names", "kinds", "states", "replays")}
    return {"kind": "categorical", **coding}


def _estimates_from_1(estimates: Document) -> Document:
    curves, terms = estimates["curves"], []
    for term in curves["terms"]:
        breaks = [{"kind": "jump", "time": time} for time in term["basis"]["breaks"]]
        terms.append(term | {"basis": term["basis"] | {"breaks": breaks}})
    kept = {key: estimates[key] for key in ("covariance", "dof", "null")}
    return {"terms": terms, "coefficients": curves["coefficients"], **kept}


def _covariance_from_1(correlation: Document) -> Document:
    if correlation["structure"] == "independence":
        return {"kind": "independence"}
    shares = {key: correlation[key] for key in ("subject", "serial", "noise")}
    return {"kind": correlation["structure"], **shares, "range": correlation["reach"]}


_STEPS = [_from_1]
VERSION = len(_STEPS) + 1


def migrated(model: Document, version: int) -> Document:
    for step in _STEPS[version - 1 :]:
        model = step(model)
    return model
