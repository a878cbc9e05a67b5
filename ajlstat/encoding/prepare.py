"""From a parsed formula and its tables to a `Study`."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.encoding.breaks import with_breaks_on_axis
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.cycles import with_cycles
from ajlstat.encoding.events import cohorts, left_out_note, on_its_clock, read_events, treated_throughout
from ajlstat.encoding.filling import Filling, standardized, with_gaps_marked
from ajlstat.encoding.filling_notes import filled_cells, filling_notes
from ajlstat.encoding.fingerprints import digests
from ajlstat.encoding.inputs import Inputs
from ajlstat.encoding.lags import with_lags_marked
from ajlstat.encoding.offsets import read_offsets
from ajlstat.encoding.outcomes import check_outcomes, event_of, family_notes, read_outcome
from ajlstat.encoding.population import Sources
from ajlstat.encoding.recipe import Context, Recipe
from ajlstat.encoding.singletons import singleton_column_notes
from ajlstat.encoding.terms import TermEncoder
from ajlstat.encoding.used_rows import columns_read, sorted_study, used_rows
from ajlstat.errors import DataError, FormulaError, check_choice, counted, listing, warn
from ajlstat.families import GAUSSIAN, Family, asked_families
from ajlstat.formula.safety import unsafe_part
from ajlstat.formula.syntax import without_quotes
from ajlstat.formula.terms import TermSpec
from ajlstat.language import keyword
from ajlstat.tables.subjects import note_shared_labels
from ajlstat.tables.variables import Variables

Missing = Literal["auto", "drop", "raise"]
_MOST_ALIKE = 3  # of the notes of one kind


@dataclass(frozen=True)
class Description:
    """What a summary says about the data. ``labels`` has every term of the formula, set aside or not.

    For each outcome, ``events`` says what a binomial one's 1 stands for, and ``digests`` tells its values from others.
    It ``has_repeated_labels`` if one subject's label is another's in some other cluster. A factor of the time has
    the ``times_as_levels``.
    """

    formula: str
    outcomes: tuple[str, ...]
    families: tuple[Family, ...]
    events: tuple[str | None, ...]
    digests: tuple[str, ...] | None
    labels: tuple[str, ...]
    n_rows: int
    n_subjects: int
    clusters: str | None
    n_clusters: int
    times_as_levels: tuple[float, ...]
    has_repeated_labels: bool
    probability_weights: str | None
    fixed_effects: bool
    n_dropped_rows: int
    n_missing_cells: tuple[int, ...]
    n_filled_cells: int
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Prepared:
    """The study, and the way back to the user's table: row r of the study is its row ``rows[r]``.

    ``row_finder`` is what the inputs' own made, if they have one.
    """

    study: Study
    recipe: Recipe
    description: Description
    sources: Sources
    rows: Array
    index: pd.Index
    row_finder: Any = None
    # As in the study, but NaN in the missing cells for which they are unknown.
    offsets: Array | None = None
    filling: Filling | None = None
    # Marks the table's rows that lack nothing, but whose subjects the model cannot use.
    left_out: Array | None = None


class _Afterthoughts(NamedTuple):
    """What only a first reading shows: candidates whose gaps must stay ``unfilled``, and rows that are ``left_out``."""

    unfilled: frozenset[str] = frozenset()
    left_out: Array | None = None
    notes: tuple[str, ...] = ()


def prepare(inputs: Inputs, missing: Missing, context: Mapping[str, Any]) -> Prepared:
    """Read, check, sort and encode the rows. ``context`` has the user's functions that the formula may call."""
    return _prepare(inputs, missing, context, _Afterthoughts())


def _prepare(inputs: Inputs, missing: Missing, context: Mapping[str, Any], after: _Afterthoughts) -> Prepared:
    formula, tables, roles, passes = inputs.formula, inputs.tables, inputs.roles, inputs.tables.passes
    names = [outcome.label for outcome in formula.outcomes]
    asked = asked_families(roles.family, names)
    families = tuple(family or GAUSSIAN for family in asked)
    check_choice("missing", missing, Missing)
    if not len(tables.visits):
        raise DataError("data has no rows. Check how it was read or filtered.")
    notes = list(after.notes)
    variables = Variables(tables, notes)
    fillable = {spec.label for spec in formula.terms if is_fillable(spec, missing)} - after.unfilled
    learner = inputs.learner(variables, context)
    used = used_rows(inputs, variables, families, fillable, after.left_out, refuse=missing == "raise")

    parts = zip(formula.outcomes, families, used.present, strict=True)
    codings, values = zip(
        *(read_outcome(y, family, learner, used.rows, seen) for y, family, seen in parts), strict=True
    )
    outcomes = passes.map(np.column_stack, values)
    del values
    check_outcomes(outcomes, names, passes)
    binary_notes, count_notes = family_notes(outcomes, names, asked, passes)
    notes += binary_notes

    study, rows, n_shared_labels = sorted_study(inputs, variables, used, outcomes, families)
    note_shared_labels(tables, rows, study.time, study.starts, notes)
    events = read_events(used.specs, study, tables, rows, used.scale)
    study = events.on(study)
    if roles.fixed_effects and events.clocks and passes.count(is_treated := treated_throughout(study)):
        left_out = passes.map(
            _marked, tables.visits.filled(False) if after.left_out is None else after.left_out, rows, is_treated
        )
        return _prepare(
            inputs, missing, context, after._replace(left_out=left_out, notes=(left_out_note(is_treated, study),))
        )
    if roles.fixed_effects:
        _check_fixed_effects(study)
    offsets, offset_recipes = read_offsets(used.offsets, learner, rows, study.outcomes, len(names))
    study = study if offsets is None else study.changed(offsets=passes.map(np.nan_to_num, offsets))
    specs = [
        with_breaks_on_axis(spec, used.scale, study.distinct_times)
        if spec.start is None
        else on_its_clock(spec, events, study, used.scale)
        for spec in used.specs
    ]
    encoder = TermEncoder(learner, study, rows)
    study, recipes, incomplete = encoder.encode(specs)
    study = with_cycles(study, used.scale, notes)
    recipe = Recipe(
        time=used.scale,
        groups=tables.groups,
        codings=encoder.codings,
        terms=recipes,
        offsets=offset_recipes,
        outcomes=tuple(coding if _is_portable(coding, context) else None for coding in codings),
        weights=roles.weights,
        mean_weight=study.mean_weight,
        events=tuple(study.event_times),
    )
    functions = {name for coding in recipe.every_coding for name in coding.factor.functions}
    recipe = replace(recipe, context=Context({name: context[name] for name in functions}))
    labelled = {name: cohorts(starts, study, used.scale) for name, starts in events.starts.items()}
    sources = Sources.of(study, recipe, variables, rows, inputs.sources, tied=inputs.tied, cohorts=labelled)
    # Only fixed effects and filling need to know them now.
    study = with_lags_marked(study, sources) if roles.fixed_effects or variables.incomplete or incomplete else study
    # An earlier outcome could only be filled from the outcomes.
    if lagged := {term.label for term in study.terms if term.is_lagged_outcome} & set(incomplete):
        return _prepare(inputs, missing, context, after._replace(unfilled=after.unfilled | lagged))
    filling = encoder.filling({label: recipes[label] for label in incomplete}) if incomplete else None
    if filling is not None:
        study = filling.applied(with_gaps_marked(study))
        study = standardized(study)
    numeric = [t for t in study.terms[1:] if all(recipe.codings[f].levels is None for f in recipes[t.label].factors)]
    notes += singleton_column_notes(study, numeric)
    for reason, labels in {"missing in every row": used.empty, **encoder.set_aside}.items():
        if labels:
            notes.append(f"Set aside as {reason}: {listing(labels)}.")
    candidates = [spec for spec in specs if spec.label in fillable and spec.label in recipes]
    may_be_filled = columns_read(candidates, variables) if variables.incomplete else {}
    filled = filled_cells(may_be_filled, variables, rows, study)
    notes = _condensed(notes)
    for note in notes:
        warn(note.replace("\n", " "))
    notes += count_notes + filling_notes(filled)
    if n_shared_labels:
        notes.append(
            f"{counted(n_shared_labels, 'label')} of {listing(tables.groups)} stand in more than one cluster of "
            f"{roles.clusters!r}, and count as another subject in each."
        )
    description = Description(
        formula=formula.text,
        outcomes=tuple(names),
        families=families,
        events=tuple(map(event_of, codings, families)),
        digests=digests(study),
        labels=tuple(spec.label for spec in formula.terms),
        n_rows=study.n_rows,
        n_subjects=study.n_subjects,
        clusters=roles.clusters,
        n_clusters=study.n_clusters,
        has_repeated_labels=n_shared_labels > 0,
        probability_weights=roles.probability_weights,
        fixed_effects=roles.fixed_effects,
        n_dropped_rows=len(tables.visits) - study.n_rows,
        times_as_levels=_times_as_levels(study, recipe, inputs),
        n_missing_cells=tuple((study.n_rows - study.n_observed).tolist()),
        n_filled_cells=sum(filled.values()),
        # A note's second line names subjects. That is for the warning alone: summaries and files get passed on.
        notes=tuple(note.partition("\n")[0] for note in notes),
    )
    forced = [spec for spec in specs if spec.label not in fillable]
    needed = [*columns_read(forced, variables), *((name, "number") for name in used.weights)]
    row_finder = inputs.row_finder and inputs.row_finder(
        recipe, codings, needed, may_be_filled, variables, rows, after.left_out, context
    )
    return Prepared(
        study, recipe, description, sources, rows, tables.visits.index, row_finder, offsets, filling, after.left_out
    )


def _marked(marks: Array, rows: Array, is_marked: Array) -> Array:
    marks = marks.copy()
    marks[rows[is_marked]] = True
    return marks


def is_fillable(spec: TermSpec, missing: Missing) -> bool:
    return missing == "auto" and spec.options.select


def _is_portable(coding: Coding, context: Mapping[str, Any]) -> bool:
    """Whether an outcome's coding can be saved and pickled. Only forecasts need it, so it must not prevent either."""
    functions = (getattr(context[name], "__qualname__", "") for name in coding.factor.functions)
    return not (unsafe_part(coding.factor) or any("<" in name for name in functions))


def _check_fixed_effects(study: Study) -> None:
    if others := [family.name for family in study.families if not family.is_linear]:
        raise FormulaError(
            f"{keyword('fixed_effects', True)} is for Gaussian outcomes, and cannot serve "
            f"{keyword('family', others[0])}. Add each subject's mean of a changing covariate as an adjuster instead."
        )
    if study.n_subjects == 1:
        raise DataError(
            f"{keyword('fixed_effects', True)} needs several subjects: the intercept is already one subject's level."
        )
    n_changing = study.passes.sum(
        lambda values, at: (np.fmax.reduceat(values, at[:-1]) > np.fmin.reduceat(values, at[:-1])).sum(axis=0),
        study.outcomes,
        study.starts,
    )
    if steady := [study.outcome_names[k] for k in np.flatnonzero(n_changing == 0)]:
        raise DataError(
            f"The outcome {listing(steady)} never changes within a subject, so {keyword('fixed_effects', True)} "
            "leaves nothing to explain. Leave that option out."
        )


def _condensed(notes: list[str]) -> list[str]:
    """Each note once, and only the first few of a kind when thousands of columns share a fault."""
    kinds = defaultdict(list)
    for note in dict.fromkeys(notes):
        kinds[re.sub(r"[\W\d_]", "", without_quotes(note))[:20]].append(note)
    for alike in kinds.values():
        if len(alike) > _MOST_ALIKE + 1:
            last, n_left = alike[_MOST_ALIKE - 1], len(alike) - _MOST_ALIKE
            alike[_MOST_ALIKE - 1 :] = [f"{last} ({n_left:,} more notes like this are not shown.)"]
    return [note for alike in kinds.values() for note in alike]


def _times_as_levels(study: Study, recipe: Recipe, inputs: Inputs) -> tuple[float, ...]:
    """The visit times, if a factor such as ``C(month)`` has a level for each, and so none for any other time."""
    of_time = (
        coding
        for label, coding in recipe.codings.items()
        if inputs.sources.get(label, coding.factor.variables) == (study.time_name,)
    )
    has_each = any(len(coding.levels or ()) == len(study.distinct_times) for coding in of_time)
    return tuple(study.distinct_times.tolist()) if has_each else ()
