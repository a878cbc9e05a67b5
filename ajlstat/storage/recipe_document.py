"""The part of the document that says how to encode new data."""

from typing import Any

import numpy as np

from ajlstat.basis.clocks import Event
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.courses import Course
from ajlstat.encoding.population import Cells, Population, Variable
from ajlstat.encoding.recipe import Offset, Recipe, TermRecipe
from ajlstat.formula.expression import Factor
from ajlstat.storage.fields import Fields, from_pairs, to_pairs, typed
from ajlstat.tables.timescale import TimeScale


def write_recipe(recipe: Recipe) -> dict[str, Any]:
    time = recipe.time
    return {
        "time": {
            "kind": time.kind,
            "name": time.name,
            "origin": time.origin,
            "zone": time.zone,
            "labels": to_pairs(time.labels),
        },
        "groups": recipe.groups,
        "codings": [_write_coding(coding) for coding in recipe.codings.values()],
        "terms": [_write_term(label, term) for label, term in recipe.terms.items()],
        "offsets": [
            {"coding": _write_coding(each.coding), "outcomes": each.outcomes, "is_exposure": each.is_exposure}
            for each in recipe.offsets
        ],
        "outcomes": [coding and _write_coding(coding) for coding in recipe.outcomes],
        "weights": recipe.weights,
        "mean_weight": recipe.mean_weight,
        "events": [write_event(event) for event in recipe.events],
    }


def read_recipe(recipe: Fields) -> Recipe:
    time, codings = recipe.part("time"), map(_read_coding, recipe.parts("codings"))
    return Recipe(
        time=TimeScale(
            kind=time.kind(("number", "date", "duration")),
            name=time.one("name", str),
            origin=time.one("origin", int),
            zone=time.optional("zone", str),
            labels={typed(label, str): typed(at, float) for label, at in from_pairs(time.one("labels", dict)).items()},
        ),
        groups=recipe.many("groups", str),
        codings={coding.factor.label: coding for coding in codings},
        terms={term.one("label", str): _read_term(term) for term in recipe.parts("terms")},
        offsets=tuple(
            Offset(_read_coding(each.part("coding")), each.many("outcomes", int), each.one("is_exposure", bool))
            for each in recipe.parts("offsets")
        ),
        outcomes=tuple(
            None if coding is None else _read_coding(Fields(coding)) for coding in recipe.many("outcomes", object)
        ),
        weights=recipe.optional("weights", str),
        mean_weight=recipe.one("mean_weight", float),
        events=tuple(map(read_event, recipe.parts("events"))),
    )


def write_event(event: Event) -> dict[str, Any]:
    return {
        "start": event.start,
        "gap": event.gap,
        "offset": event.offset,
        "slack": event.slack,
        "schedule": event.schedule,
    }


def read_event(event: Fields) -> Event:
    gap, offset, slack = (event.one(key, float) for key in ("gap", "offset", "slack"))
    return Event(event.one("start", str), gap, offset, slack, event.many("schedule", float))


def write_population(population: Population) -> dict[str, Any]:
    variables, reads, cells = population.variables.items(), population.reads.items(), population.cells.items()
    return {
        "variables": [_write_variable(name, variable) for name, variable in variables],
        "reads": [{"label": label, "variables": names} for label, names in reads],
        "cells": [{"variables": names, "positions": table.positions, "shares": table.shares} for names, table in cells],
        "classes": [{"label": label, "variables": names} for label, names in population.classes.items()],
        "tied": population.tied,
    }


def read_population(population: Fields) -> Population:
    return Population(
        variables={fields.one("name", str): _read_variable(fields) for fields in population.parts("variables")},
        reads={fields.one("label", str): fields.many("variables", str) for fields in population.parts("reads")},
        cells={
            fields.many("variables", str): Cells(fields.one("positions", np.ndarray), fields.one("shares", np.ndarray))
            for fields in population.parts("cells")
        },
        classes={fields.one("label", str): fields.many("variables", str) for fields in population.parts("classes")},
        tied=population.many("tied", str),
    )


def _write_variable(name: str, variable: Variable) -> dict[str, Any]:
    course = (variable.course or Course((), ()))._asdict()
    return {"name": name, "kind": variable.kind, "values": variable.values, "mean": variable.mean, "course": course}


def _read_variable(variable: Fields) -> Variable:
    course = Course(*(variable.part("course").many(key, float) for key in Course._fields))
    return Variable(
        variable.kind(("number", "binary", "levels")),
        variable.many("values", object),
        variable.one("mean", float),
        course if course.times else None,
    )


def _write_term(label: str, term: TermRecipe) -> dict[str, Any]:
    return {"label": label, "products": term.products, "kept": term.kept}


def _read_term(term: Fields) -> TermRecipe:
    products = tuple(
        tuple((typed(label, str), typed(full, bool)) for label, full in product)
        for product in term.many("products", list)
    )
    return TermRecipe(products, term.many("kept", int))


def _write_coding(coding: Coding) -> dict[str, Any]:
    factor = coding.factor
    common = {
        "factor": {
            "label": factor.label,
            "variables": factor.variables,
            "as_labels": factor.as_labels,
            "code": factor.code,
            "functions": factor.functions,
        },
        "names": coding.names,
        "kinds": coding.kinds,
        "states": to_pairs(coding.states),
        "replays": coding.replays,
    }
    if coding.levels is None:
        return {"kind": "numeric", **common}
    return {"kind": "categorical", **common, "levels": coding.levels, "contrasts": coding.contrasts}


def _read_coding(coding: Fields) -> Coding:
    factor, is_categorical = coding.part("factor"), coding.kind(("numeric", "categorical")) == "categorical"
    return Coding(
        factor=Factor(
            label=factor.one("label", str),
            variables=factor.many("variables", str),
            as_labels=factor.many("as_labels", bool),
            code=factor.optional("code", str),
            functions=factor.many("functions", str),
        ),
        names=coding.many("names", str),
        kinds=coding.many("kinds", str),
        levels=coding.many("levels", object) if is_categorical else None,
        contrasts=coding.one("contrasts", np.ndarray) if is_categorical else None,
        states=[from_pairs(state) for state in coding.many("states", dict)],
        replays=coding.one("replays", bool),
    )
