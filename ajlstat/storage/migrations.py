"""Earlier versions of the document, brought up to the current one.

Each step takes one version's dict to the next's. It uses nothing else of the package, so that it stays right however
the package changes.
"""

from typing import Any

import numpy as np

Document = dict[str, Any]


def _from_1(model: Document) -> Document:
    """Version 2 gives each variant a ``kind``, lists labelled things as records, and describes errors by outcome."""
    recipe, report = model["recipe"], dict(model["report"])
    method, correlation, richer = report.pop("method"), report.pop("correlation"), report.pop("richer")
    intercept, n_outcomes = report["estimates"]["curves"]["terms"][0], len(model["description"]["outcomes"])
    unknown = {"df_num": np.nan, "df_denom": np.nan, "by_outcome": np.full((n_outcomes, 3), np.nan)}
    gaussian = {"kind": "gaussian", "link": "identity", "parameter": None}
    n_columns = sum(len(term["names"]) for term in report["estimates"]["curves"]["terms"])
    return {
        "description": model["description"]
        | {"clusters": None, "n_clusters": model["description"]["n_subjects"], "fixed_effects": False}
        | {"families": [gaussian] * n_outcomes, "events": [None] * n_outcomes, "digests": None},
        "population": None,
        "qic": np.nan,
        "columns": [{"label": label, "names": names} for label, names in model["columns"]["pairs"]],
        "recipe": recipe
        | {
            **{"offsets": [], "outcomes": [None] * n_outcomes, "weights": None, "mean_weight": 1.0},
            "time": recipe["time"] | {"labels": {"pairs": []}},
            "groups": [] if recipe["groups"] is None else [recipe["groups"]],
            "codings": [_coding_from_1(coding) for _, coding in recipe["codings"]["pairs"]],
            "terms": [{"label": label, **term} for label, term in recipe["terms"]["pairs"]],
        },
        "report": report
        | {
            "kind": method,
            "error_sd": np.sqrt(report["outcome_covariance"].diagonal()),
            "estimates": _estimates_from_1(report["estimates"]),
            "widened": None if richer is None else _estimates_from_1(richer),
            "terms": [{"label": label, **test, **unknown} for label, test in report["terms"]["pairs"]],
            "reasons": None,
            "fdr": None,
            "level_sd": np.zeros(n_outcomes),
            "column_means": np.append(1.0, np.full(n_columns - 1, np.nan)),
            "changepoints": [{"kind": "jump", "change": np.nan, **point} for point in report["changepoints"]],
            "covariances": [_covariance_from_1(correlation, intercept["basis"], n_outcomes)],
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
        terms.append(term | {"basis": term["basis"] | {"breaks": breaks, "shocks": []}})
    # With all coefficients as one curve, a combination gets the harmonic mean of theirs, as it did in version 1.
    unknown = {
        "curve_of": np.zeros(len(estimates["dof"]), dtype=int),
        "exact": [],
        "directions": None,
        "direction_dof": None,
    }
    freedom = [
        {"kind": "coefficients", "dof": dof, "most": float(dof.max()), **unknown, "outcomes": [k]}
        for k, dof in enumerate(estimates["dof"].T)
    ]
    kept = {key: estimates[key] for key in ("covariance", "null")}
    return {"terms": terms, "coefficients": curves["coefficients"], "freedom": freedom, **kept}


def _covariance_from_1(correlation: Document, basis: Document, n_outcomes: int) -> Document:
    """One correlation served all outcomes."""
    shares = {"level": correlation["subject"], "serial": correlation["serial"], "noise": correlation["noise"]}
    free = [name for name, share in shares.items() if share > 0]
    return {
        "kind": "components",
        "name": correlation["structure"],
        "free": [*free, "range"] if "serial" in free else free,
        "lower": basis["lower"],
        "upper": basis["upper"],
        "range": correlation["reach"],
        **shares,
        **dict.fromkeys(("tilt", "slope", "growth", "curvature"), 0.0),
        **dict.fromkeys(("scales_trend", "weighs_trend"), True),
        "outcomes": list(range(n_outcomes)),
    }


def _from_2(model: Document) -> Document:
    """Version 3 adds probabilities, clocks, profiles and means of bases, probability weights, classes and courses."""
    description, report, population = model["description"], model["report"], model["population"]
    has_repeated_labels = any("stand in more than one cluster" in note for note in description["notes"])
    added: Document = {"has_repeated_labels": has_repeated_labels, "probability_weights": None, "times_as_levels": []}
    added |= {"n_filled_cells": 0}
    changepoints = [point | {"probability": np.nan} for point in report["changepoints"]]
    report = report | {"candidates": [], "probabilities": np.empty(0), "changepoints": changepoints}
    tests = [test | {"pvalue_leads": np.nan, "average": np.empty(0)} for test in report["terms"]]
    tests = [
        test | {"by_outcome": np.pad(test["by_outcome"], ((0, 0), (0, 2)), constant_values=np.nan)} for test in tests
    ]
    report |= {"between_outcomes": None, "terms": tests}
    return model | {
        "description": description | added,
        "recipe": model["recipe"] | {"events": []},
        "report": report | {key: report[key] and _estimates_from_2(report[key]) for key in ("estimates", "widened")},
        "population": population and _population_from_2(population),
    }


def _population_from_2(population: Document) -> Document:
    variables = [variable | {"course": {"times": [], "values": []}} for variable in population["variables"]]
    return {"tied": [], "classes": []} | population | {"variables": variables}


def _estimates_from_2(estimates: Document) -> Document:
    added: Document = {"profiles": [], "means": [], "cycles": [], "event": None, "leads": 0}
    return estimates | {"terms": [term | {"basis": term["basis"] | added} for term in estimates["terms"]]}


_STEPS = [_from_1, _from_2]
VERSION = len(_STEPS) + 1


def migrated(model: Document, version: int) -> Document:
    for step in _STEPS[version - 1 :]:
        model = step(model)
    return model
