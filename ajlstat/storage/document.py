"""A fitted model to and from the document of the current format version, which docs/file-format.md describes.

Every key is spelled out, here and in the two modules for the report and the recipe. So the classes are free to change,
and a change to a key is a change of format, which needs a step in `ajlstat.storage.migrations`.
"""

import math
from dataclasses import dataclass
from typing import Any

from ajlstat.encoding.population import Population
from ajlstat.encoding.prepare import Description
from ajlstat.encoding.recipe import Recipe
from ajlstat.families import KNOWN, with_link
from ajlstat.inference.report import Report
from ajlstat.storage.fields import Fields, typed
from ajlstat.storage.recipe_document import read_population, read_recipe, write_population, write_recipe
from ajlstat.storage.report_document import read_report, write_report


@dataclass(frozen=True, kw_only=True)
class Stored:
    """What a file keeps of a fit. ``columns`` has the column names of every term that was not set aside.

    The ``population`` and ``qic`` take a pass over the rows, so a fit has them only once it is saved.
    """

    report: Report
    description: Description
    recipe: Recipe
    columns: dict[str, tuple[str, ...]]
    population: Population | None = None
    qic: float = math.nan


def to_document(stored: Stored) -> dict[str, Any]:
    description = stored.description
    return {
        "description": {
            "formula": description.formula,
            "outcomes": description.outcomes,
            "families": [
                {"kind": family.name, "link": family.link, "parameter": family.parameter}
                for family in description.families
            ],
            "events": description.events,
            "digests": description.digests,
            "labels": description.labels,
            "n_rows": description.n_rows,
            "n_subjects": description.n_subjects,
            "clusters": description.clusters,
            "n_clusters": description.n_clusters,
            "has_repeated_labels": description.has_repeated_labels,
            "times_as_levels": description.times_as_levels,
            "probability_weights": description.probability_weights,
            "fixed_effects": description.fixed_effects,
            "n_dropped_rows": description.n_dropped_rows,
            "n_missing_cells": description.n_missing_cells,
            "n_filled_cells": description.n_filled_cells,
            "notes": description.notes,
        },
        "columns": [{"label": label, "names": names} for label, names in stored.columns.items()],
        "recipe": write_recipe(stored.recipe),
        "report": write_report(stored.report),
        "population": stored.population and write_population(stored.population),
        "qic": stored.qic,
    }


def from_document(document: dict[str, Any]) -> Stored:
    model = Fields(document)
    description = model.part("description")
    return Stored(
        description=Description(
            formula=description.one("formula", str),
            outcomes=description.many("outcomes", str),
            families=tuple(
                with_link(fields.kind(KNOWN), fields.one("link", str), fields.optional("parameter", float))
                for fields in description.parts("families")
            ),
            events=tuple(None if event is None else typed(event, str) for event in description.many("events", object)),
            digests=None if description.optional("digests", list) is None else description.many("digests", str),
            labels=description.many("labels", str),
            n_rows=description.one("n_rows", int),
            n_subjects=description.one("n_subjects", int),
            clusters=description.optional("clusters", str),
            n_clusters=description.one("n_clusters", int),
            has_repeated_labels=description.one("has_repeated_labels", bool),
            times_as_levels=description.many("times_as_levels", float),
            probability_weights=description.optional("probability_weights", str),
            fixed_effects=description.one("fixed_effects", bool),
            n_dropped_rows=description.one("n_dropped_rows", int),
            n_missing_cells=description.many("n_missing_cells", int),
            n_filled_cells=description.one("n_filled_cells", int),
            notes=description.many("notes", str),
        ),
        columns={term.one("label", str): term.many("names", str) for term in model.parts("columns")},
        recipe=read_recipe(model.part("recipe")),
        report=read_report(model.part("report")),
        population=None if model.optional("population", dict) is None else read_population(model.part("population")),
        qic=model.one("qic", float),
    )
