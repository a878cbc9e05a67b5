"""From a parsed formula and its tables to a `Study`."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.encoding.inputs import Inputs
from ajlstat.encoding.outcomes import check_outcomes, read_outcome
from ajlstat.encoding.recipe import Context, Recipe
from ajlstat.encoding.terms import TermEncoder
from ajlstat.errors import DataError, FormulaError, check_choice, counted, listing, warn
from ajlstat.formula.syntax import without_quotes
from ajlstat.formula.terms import TermSpec
from ajlstat.tables.columns import is_single_precision, lookalikes, read_labels, read_numbers
from ajlstat.tables.rows import canonical_order, check_finite, check_weights, generic_numbers, usable_rows
from ajlstat.tables.table import Tables
from ajlstat.tables.timescale import TimeScale
from ajlstat.tables.variables import Variables

Missing = Literal["drop", "raise"]


@dataclass(frozen=True)
class Description:
    """What a summary says about the data. ``labels`` has every term of the formula, set aside or not."""

    formula: str
    outcomes: tuple[str, ...]
    labels: tuple[str, ...]
    n_rows: int
    n_subjects: int
    n_dropped_rows: int
    n_missing_cells: tuple[int, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Prepared:
    """The study, and the way back to the user's table: row r of the study is its row ``rows[r]``."""

    study: Study
    recipe: Recipe
    description: Description
    rows: Array
    index: pd.Index


def prepare(inputs: Inputs, missing: Missing, context: Mapping[str, Any]) -> Prepared:
    """Read, check, sort and encode the rows. ``context`` has the user's functions that the formula may call."""
    formula, tables, time, weights = inputs.formula, inputs.tables, inputs.time, inputs.weights
    check_choice("missing", missing, Missing)
    if not len(tables.visits):
        raise DataError("data has no rows. Check how it was read or filtered.")
    notes: list[str] = []
    variables = Variables(tables, notes)
    scale, axis = TimeScale.learn(tables.visits.column(time), time, notes)
    subject = _subjects(tables, notes)
    row_weights = np.ones(len(axis)) if weights is None else _weights(weights, tables, notes)
    variables.read_complete_floats(dict.fromkeys(spec.factors[0].variables[0] for spec in formula.terms[1:]))
    specs, empty, covariate_gaps = _split_off_empty(formula.terms, variables, missing == "raise")

    gaps = [(time, np.isnan(axis)), (str(tables.groups), subject < 0), (str(weights), np.isnan(row_weights))]
    rows = usable_rows([*gaps, *covariate_gaps.items()], tables, missing == "raise", notes)
    names = [outcome.label for outcome in formula.outcomes]
    outcomes = np.column_stack(
        [read_outcome(outcome, variables, rows, context, missing == "raise") for outcome in formula.outcomes]
    )
    has_outcome = ~np.isnan(outcomes).all(axis=1)
    rows, outcomes = rows[has_outcome], outcomes[has_outcome]
    check_outcomes(outcomes, names, notes)
    check_finite(axis[rows], time, rows, tables)
    check_finite(row_weights[rows], str(weights), rows, tables)
    check_weights(row_weights[rows], str(weights), rows, tables)

    order = canonical_order(
        subject[rows], axis[rows], outcomes, lambda: _fingerprint(specs, variables, rows) + row_weights[rows]
    )
    rows, outcomes = rows[order], outcomes[order]
    starts = np.append(np.flatnonzero(np.diff(subject[rows], prepend=-1)), len(rows))
    row_weights = row_weights[rows] / row_weights[rows].mean()
    specs = [_with_breaks_on_axis(spec, scale, axis[rows]) if spec.options.breaks else spec for spec in specs]
    encoder = TermEncoder(variables, rows, starts, row_weights, context)
    terms, covariates, recipes = encoder.encode(specs)
    for reason, labels in {"missing in every row": empty, **encoder.set_aside}.items():
        if labels:
            notes.append(f"Set aside as {reason}: {listing(labels)}.")
    notes = _condensed(notes)
    for note in notes:
        warn(note.replace("\n", " "))

    study = Study(
        time=axis[rows],
        starts=starts,
        cluster_starts=np.arange(len(starts)),
        source=np.arange(len(starts) - 1),
        outcomes=outcomes,
        weights=row_weights,
        covariates=covariates,
        terms=terms,
        outcome_names=tuple(names),
    )
    functions = {name for coding in encoder.codings.values() for name in coding.factor.functions}
    recipe = Recipe(scale, tables.groups, encoder.codings, recipes, Context({f: context[f] for f in functions}))
    description = Description(
        formula=formula.text,
        outcomes=tuple(names),
        labels=tuple(spec.label for spec in formula.terms),
        n_rows=len(rows),
        n_subjects=study.n_subjects,
        n_dropped_rows=len(axis) - len(rows),
        n_missing_cells=tuple(np.isnan(outcomes).sum(axis=0).tolist()),
        # A note's second line names subjects. That is for the warning alone: summaries and files get passed on.
        notes=tuple(note.partition("\n")[0] for note in notes),
    )
    return Prepared(study, recipe, description, rows, tables.visits.frame.index)


def _condensed(notes: list[str], most: int = 3) -> list[str]:
    """Each note once, and only the first few of a kind when thousands of columns share a fault."""
    kinds = defaultdict(list)
    for note in dict.fromkeys(notes):
        kinds[re.sub(r"[\W\d_]", "", without_quotes(note))[:20]].append(note)
    for alike in kinds.values():
        if len(alike) > most + 1:
            alike[most - 1 :] = [f"{alike[most - 1]} ({len(alike) - most:,} more notes like this are not shown.)"]
    return [note for alike in kinds.values() for note in alike]


def _subjects(tables: Tables, notes: list[str]) -> Array:
    if tables.groups is None:
        return np.zeros(len(tables.visits), dtype=int)
    name, column = tables.groups, tables.visits.column(tables.groups)
    if column.dtype.kind == "f" and (column.abs() >= 2.0 ** (24 if is_single_precision(column) else 53)).any():
        raise DataError(
            f"The subjects {name!r} are floats too large to keep their last digits, so that some may have merged. "
            "Read that column as text."
        )
    subject = read_labels(column, name)
    if twins := lookalikes(subject.categories):
        notes.append(
            f"Some subjects of {name!r} differ only by case or outer spaces. They are kept apart; merge them if "
            f"they are the same.\nThey are {listing(twins, 6)}."
        )
    if tables.has_unlinked and len(absent := subject[tables.link < 0].dropna().unique()):
        notes.append(
            f"baseline lacks {counted(len(absent), 'subject')} of {name!r}, so their baseline covariates count as "
            f"missing.\nThey are {listing(sorted(absent))}."
        )
    return np.asarray(subject.codes, dtype=int)


def _weights(name: str, tables: Tables, notes: list[str]) -> Array:
    column, link = tables.column(name)
    values = read_numbers(column, name, notes)
    return values if link is None else np.append(values, np.nan)[link]


def _used(specs: list[TermSpec], variables: Variables) -> dict[tuple[str, str], None]:
    """The (column, kind) pairs that the terms read."""
    factors = (factor for spec in specs for factor in spec.factors)
    return dict.fromkeys(pair for f in factors for pair in zip(f.variables, variables.kinds(f), strict=True))


def _split_off_empty(
    specs: tuple[TermSpec, ...], variables: Variables, keep_all: bool
) -> tuple[list[TermSpec], list[str], dict[str, Array]]:
    """A column with no values costs its terms, rather than every row. Also gives the other columns' gaps."""
    kept, empty = [], []
    gaps: dict[str, Array] = {}
    for spec in specs:
        if variables.is_ordinary(spec.factors):
            kept.append(spec)
            continue
        own = {pair[0]: gap for pair in _used([spec], variables) if (gap := variables.missing(*pair)) is not None}
        if not keep_all and any(gap.all() for gap in own.values()):
            empty.append(spec.label)
        else:
            kept.append(spec)
            gaps.update({name: gap | gaps.get(name, False) for name, gap in own.items()})
    return kept, empty, gaps


def _fingerprint(specs: list[TermSpec], variables: Variables, rows: Array) -> Array:
    pairs = sorted(_used(specs, variables))
    total = np.zeros(len(rows))
    for weight, pair in zip(generic_numbers(len(pairs)), pairs, strict=True):
        total += weight * np.sqrt(pd.factorize(variables.values(*pair, rows), sort=True)[0] + 1.0)
    return total


def _with_breaks_on_axis(spec: TermSpec, scale: TimeScale, axis: Array) -> TermSpec:
    breaks = np.unique(scale.to_axis(spec.options.breaks, f"breaks= of {spec.label!r}"))
    rows_in_period = np.bincount(np.searchsorted(breaks, axis, side="right"), minlength=len(breaks) + 1)
    if not rows_in_period.all():
        culprit = breaks[min(int(np.argmin(rows_in_period)), len(breaks) - 1)]
        raise FormulaError(
            f"The break of {spec.label!r} at {scale.format(culprit)} leaves a period with no visit (times run "
            f"from {scale.format(axis.min())} to {scale.format(axis.max())}). Move or remove it."
        )
    return replace(spec, options=replace(spec.options, breaks=tuple(breaks.tolist())))
