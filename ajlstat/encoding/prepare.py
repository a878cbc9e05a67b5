"""From a parsed formula and its tables to a `Study`."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np
import pandas as pd

from ajlstat.arrays import Array, run_starts
from ajlstat.design.study import Study
from ajlstat.encoding.booleans import narrowing_notes, needless_as_factors
from ajlstat.encoding.breaks import at_known_breaks, with_breaks_on_axis
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.dask_rows import DaskRows
from ajlstat.encoding.fingerprints import digests, fingerprint
from ajlstat.encoding.inputs import Inputs
from ajlstat.encoding.lags import with_lags_marked
from ajlstat.encoding.offsets import Asked, asked_offsets, read_offsets
from ajlstat.encoding.outcomes import check_outcomes, event_of, family_notes, observed_rows, present_rows, read_outcome
from ajlstat.encoding.population import Sources
from ajlstat.encoding.recipe import Context, Recipe, TermRecipe
from ajlstat.encoding.terms import TermEncoder
from ajlstat.errors import DataError, FormulaError, check_choice, counted, listing, warn
from ajlstat.families import GAUSSIAN, Family, asked_families
from ajlstat.formula.safety import unsafe_part
from ajlstat.formula.syntax import without_quotes
from ajlstat.formula.terms import TermSpec
from ajlstat.partitions.array import by_partition, is_partitioned, kept, n_runs, where_any
from ajlstat.tables.rows import (
    canonical_order,
    check_finite,
    check_weights,
    missing_error,
    usable_rows,
)
from ajlstat.tables.subjects import nested, note_shared_labels, read_clusters, read_subjects
from ajlstat.tables.table import linked
from ajlstat.tables.timescale import TimeScale
from ajlstat.tables.variables import Variables

Missing = Literal["drop", "raise"]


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
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Prepared:
    """The study, and the way back to the user's table: row r of the study is its row ``rows[r]``."""

    study: Study
    recipe: Recipe
    description: Description
    sources: Sources
    rows: Array
    index: pd.Index
    dask_rows: DaskRows | None = None
    # As in the study, but NaN in the missing cells for which they are unknown.
    offsets: Array | None = None


def prepare(inputs: Inputs, missing: Missing, context: Mapping[str, Any], df: Any = None) -> Prepared:
    """Read, check, sort and encode the rows.

    ``context`` has the user's functions that the formula may call, and ``df`` is the model's.
    """
    formula, tables, roles = inputs.formula, inputs.tables, inputs.roles
    time, weights, names = roles.time, roles.weights, [outcome.label for outcome in formula.outcomes]
    asked = asked_families(roles.family, names)
    families = tuple(family or GAUSSIAN for family in asked)
    check_choice("missing", missing, Missing)
    if not len(tables.visits):
        raise DataError("data has no rows. Check how it was read or filtered.")
    notes: list[str] = []
    variables = Variables(tables, notes)
    (times, to_times), repeats = tables.visits.values_of(time), tables.visits.repeats(time)
    scale, times = TimeScale.learn(times, time, notes, repeats)
    subject, subject_gaps = read_subjects(tables, notes)
    given_weights = {name: _weights(name, variables) for name in roles.weight_columns}
    variables.read_complete_floats(dict.fromkeys(spec.factors[0].variables[0] for spec in formula.terms[1:]))
    specs, empty, covariate_gaps = _split_off_empty(formula.terms, variables, missing == "raise")
    axis = kept(linked(at_known_breaks(times, specs, scale, repeats), to_times, np.nan))

    gaps = [(time, np.isnan(axis)), *subject_gaps, *((name, np.isnan(own)) for name, own in given_weights.items())]
    pairs = list(zip(formula.outcomes, families, strict=True))
    observed = {outcome.label: observed_rows(outcome, family, variables) for outcome, family in pairs}
    offsets = asked_offsets(inputs, families, notes)
    for each in offsets:
        _without_gaps_of(each, observed, variables, missing == "raise", notes)
    rows = where_any(usable_rows([*gaps, *covariate_gaps.items()], observed, tables, missing == "raise", notes))
    read = [read_outcome(*pair, variables, rows, observed[pair[0].label][rows], context) for pair in pairs]
    codings, outcomes = [coding for coding, _ in read], kept(np.column_stack([values for _, values in read]))
    del read
    check_outcomes(outcomes, names)
    binary_notes, count_notes = family_notes(outcomes, names, asked)
    notes += binary_notes
    check_finite(axis[rows], time, rows, tables)
    for name, own in given_weights.items():
        check_finite(own[rows], name, rows, tables)
        check_weights(own[rows], name, rows, tables)
    row_weights, probabilities = tables.visits.filled(1.0) if weights is None else given_weights[weights], None
    if roles.probability_weights is not None:
        if roles.probability_weights == weights:
            raise FormulaError(f"{weights!r} is given as weights and as probability_weights. Choose one.")
        probabilities = given_weights[roles.probability_weights] / given_weights[roles.probability_weights][rows].mean()
        row_weights = row_weights * probabilities

    subject, n_shared_labels = subject[rows], 0
    cluster = subject if roles.clusters is None else read_clusters(tables, roles.clusters, rows, notes)
    if roles.clusters is not None:
        subject, n_shared_labels = nested(subject, cluster)
    order, ranks = canonical_order(
        subject,
        cluster,
        axis[rows],
        outcomes,
        lambda: fingerprint(_used(specs, variables), variables, rows) + row_weights[rows],
    )
    starts = by_partition(run_starts, subject[order])
    cluster_starts = by_partition(lambda own, starts: run_starts(own[starts[:-1]]), cluster[order], starts)
    rows, outcomes, starts, cluster_starts, ranks = kept((rows[order], outcomes[order], starts, cluster_starts, ranks))
    n_given, axis, mean_weight = len(axis), kept(axis[rows]), float(row_weights[rows].mean())
    note_shared_labels(tables, rows, axis, starts, notes)
    if roles.fixed_effects:
        _check_fixed_effects(outcomes, starts, names, families)
    offset_values, offset_recipes = read_offsets(offsets, variables, rows, ~np.isnan(outcomes), len(names), context)
    row_weights = kept(row_weights[rows] / mean_weight)
    specs = [with_breaks_on_axis(spec, scale, axis) for spec in specs]
    study_of = partial(
        Study,
        time=axis,
        starts=starts,
        cluster_starts=cluster_starts,
        source=by_partition(lambda starts: np.arange(len(starts) - 1), cluster_starts),
        outcomes=outcomes,
        weights=row_weights,
        outcome_names=tuple(names),
        fixed_effects=roles.fixed_effects,
        time_name=time,
        midnight=scale.midnight,
        families=families,
        offsets=None if offset_values is None else kept(np.nan_to_num(offset_values)),
        mean_weight=mean_weight,
        probability_weights=None if probabilities is None else kept(probabilities[rows]),
        ranks=ranks if is_partitioned(ranks) else None,
    )
    encoder_of = partial(
        TermEncoder, variables, rows, row_weights, context, starts=starts, cluster_starts=cluster_starts
    )
    study, recipes, encoder, coding_notes = _encoded(specs, encoder_of, study_of, df, fixed_effects=roles.fixed_effects)
    for reason, labels in {"missing in every row": empty, **encoder.set_aside}.items():
        if labels:
            notes.append(f"Set aside as {reason}: {listing(labels)}.")
    notes = _condensed(notes)
    for note in notes:
        warn(note.replace("\n", " "))
    notes += count_notes + coding_notes
    if n_shared_labels:
        notes.append(
            f"{counted(n_shared_labels, 'label')} of {listing(tables.groups)} stand in more than one cluster of "
            f"{roles.clusters!r}, and count as another subject in each."
        )

    recipe = Recipe(
        time=scale,
        groups=tables.groups,
        codings=encoder.codings,
        terms=recipes,
        offsets=offset_recipes,
        outcomes=tuple(coding if _is_portable(coding, context) else None for coding in codings),
        weights=weights,
        mean_weight=mean_weight,
    )
    functions = {name for coding in recipe.every_coding for name in coding.factor.functions}
    recipe = replace(recipe, context=Context({name: context[name] for name in functions}))
    description = Description(
        formula=formula.text,
        outcomes=tuple(names),
        families=families,
        events=tuple(map(event_of, codings, families)),
        digests=digests(outcomes, study.time_index),
        labels=tuple(spec.label for spec in formula.terms),
        n_rows=len(rows),
        n_subjects=study.n_subjects,
        clusters=roles.clusters,
        n_clusters=study.n_clusters,
        has_repeated_labels=n_shared_labels > 0,
        probability_weights=roles.probability_weights,
        fixed_effects=roles.fixed_effects,
        n_dropped_rows=n_given - len(rows),
        times_as_levels=_times_as_levels(study, recipe, inputs),
        n_missing_cells=tuple(np.isnan(outcomes).sum(axis=0).tolist()),
        # A note's second line names subjects. That is for the warning alone: summaries and files get passed on.
        notes=tuple(note.partition("\n")[0] for note in notes),
    )
    sources = Sources.of(study, recipe, variables, rows, inputs.sources, tied=inputs.tied)
    study = with_lags_marked(study, sources)
    needed = [*_used(specs, variables), *((name, "number") for name in given_weights)]
    dask_rows = None if inputs.frame is None else DaskRows.of(inputs.frame, recipe, codings, needed, context)
    return Prepared(study, recipe, description, sources, rows, tables.visits.index, dask_rows, offset_values)


def _encoded(
    specs: list[TermSpec],
    encoder_of: Callable[..., TermEncoder],
    study_of: Callable[..., Study],
    df: Any,
    *,
    fixed_effects: bool,
) -> tuple[Study, dict[str, TermRecipe], TermEncoder, list[str]]:
    """With booleans as factors, and then again as numbers wherever that proves needless. Last come notes on that."""
    as_numbers: set[str] = set()
    first = None
    while True:
        encoder = encoder_of(as_numbers=as_numbers)
        terms, covariates, recipes = encoder.encode(specs, fixed_effects=fixed_effects)
        study, first = study_of(terms=terms, covariates=covariates), first or terms
        if not (needless := needless_as_factors(study, recipes, encoder.codings, df) - as_numbers):
            break
        as_numbers |= needless
    return study, recipes, encoder, narrowing_notes(first, terms)


def _without_gaps_of(
    offset: Asked, observed: dict[str, Array], variables: Variables, refuse: bool, notes: list[str]
) -> None:
    """Take the cells that lack an offset out of ``observed``."""
    present, names = present_rows(offset.factor, variables.kinds(offset.factor), variables), list(observed)
    lost = ~present & reduce(np.logical_or, (observed[names[k]] for k in offset.outcomes))
    if lost.any() and (refuse or not present.any()):
        raise missing_error(offset.factor.label, np.flatnonzero(lost), variables.tables)
    if lost.any():
        notes.append(f"{offset.factor.label!r} is missing in {counted(lost.sum(), 'row')}, whose outcomes need it.")
    for k in offset.outcomes:
        observed[names[k]] &= present


def _is_portable(coding: Coding, context: Mapping[str, Any]) -> bool:
    """Whether an outcome's coding can be saved and pickled. Only forecasts need it, so it must not prevent either."""
    functions = (getattr(context[name], "__qualname__", "") for name in coding.factor.functions)
    return not (unsafe_part(coding.factor) or any("<" in name for name in functions))


def _check_fixed_effects(outcomes: Array, starts: Array, names: list[str], families: tuple[Family, ...]) -> None:
    if others := [family.name for family in families if not family.is_linear]:
        raise FormulaError(
            f"fixed_effects=True is for Gaussian outcomes, and cannot serve family={others[0]!r}. Add each subject's "
            "mean of a changing covariate as an adjuster instead."
        )
    if n_runs(starts) == 1:
        raise DataError("fixed_effects=True needs several subjects: the intercept is already one subject's level.")
    changes = by_partition(
        lambda own, at: np.fmax.reduceat(own, at[:-1]) > np.fmin.reduceat(own, at[:-1]), outcomes, starts
    )
    if steady := [names[k] for k in np.flatnonzero(~changes.any(axis=0))]:
        raise DataError(
            f"The outcome {listing(steady)} never changes within a subject, so fixed_effects=True leaves nothing to "
            "explain. Leave that option out."
        )


def _condensed(notes: list[str], most: int = 3) -> list[str]:
    """Each note once, and only the first few of a kind when thousands of columns share a fault."""
    kinds = defaultdict(list)
    for note in dict.fromkeys(notes):
        kinds[re.sub(r"[\W\d_]", "", without_quotes(note))[:20]].append(note)
    for alike in kinds.values():
        if len(alike) > most + 1:
            alike[most - 1 :] = [f"{alike[most - 1]} ({len(alike) - most:,} more notes like this are not shown.)"]
    return [note for alike in kinds.values() for note in alike]


def _weights(name: str, variables: Variables) -> Array:
    values, link = variables.read(name, "number")
    return linked(values.astype(float, copy=False), link, np.nan)


def _used(specs: list[TermSpec], variables: Variables) -> dict[tuple[str, str], None]:
    """The (column, kind) pairs that the terms read."""
    factors = (factor for spec in specs for factor in spec.factors)
    return dict.fromkeys(pair for f in factors for pair in zip(f.variables, variables.kinds(f), strict=True))


def _split_off_empty(
    specs: tuple[TermSpec, ...], variables: Variables, keep_all: bool
) -> tuple[list[TermSpec], list[str], dict[str, Array]]:
    """A column with no values costs its terms, rather than every row. Also gives the other columns' gaps."""
    left, empty = [], []
    gaps: dict[str, Array] = {}
    for spec in specs:
        if variables.is_ordinary(spec.factors):
            left.append(spec)
            continue
        own = {pair[0]: gap for pair in _used([spec], variables) if (gap := variables.missing(*pair)) is not None}
        if not keep_all and any(gap.all() for gap in own.values()):
            empty.append(spec.label)
        else:
            left.append(spec)
            gaps.update({name: gap | gaps.get(name, False) for name, gap in own.items()})
    return left, empty, gaps


def _times_as_levels(study: Study, recipe: Recipe, inputs: Inputs) -> tuple[float, ...]:
    """The visit times, if a factor such as ``C(month)`` has a level for each, and so none for any other time."""
    of_time = (
        own
        for label, own in recipe.codings.items()
        if inputs.sources.get(label, own.factor.variables) == (study.time_name,)
    )
    has_each = any(len(own.levels or ()) == len(study.distinct_times) for own in of_time)
    return tuple(study.distinct_times.tolist()) if has_each else ()
