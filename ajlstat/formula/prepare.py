"""From a parsed formula and its tables to a `Study`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ajlstat.design.study import Array, Study
from ajlstat.errors import DataError, FormulaError, check_choice, counted, listing, warn
from ajlstat.formula.columns import read_labels, read_numbers
from ajlstat.formula.outcomes import check_outcomes, read_outcome
from ajlstat.formula.parse import Formula, TermSpec
from ajlstat.formula.recipe import Context, Recipe
from ajlstat.formula.rows import canonical_order, check_finite, check_weights, generic_numbers, usable_rows
from ajlstat.formula.table import Tables
from ajlstat.formula.terms import TermEncoder
from ajlstat.formula.timescale import TimeScale
from ajlstat.formula.variables import Variables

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


def prepare(
    formula: Formula, tables: Tables, time: str, weights: str | None, missing: Missing, context: Mapping[str, Any]
) -> Prepared:
    check_choice("missing", missing, Missing)
    if not len(tables.visits):
        raise DataError("data has no rows. Check how it was read or filtered.")
    notes: list[str] = []
    variables = Variables(tables, notes)
    scale, axis = TimeScale.learn(tables.visits.column(time), time, notes)
    subject = _subjects(tables, notes)
    row_weights = np.ones(len(axis)) if weights is None else _weights(weights, tables, notes)
    specs, empty = _split_off_empty(formula.terms, variables)

    gaps = [(time, np.isnan(axis)), (str(tables.groups), subject < 0), (str(weights), np.isnan(row_weights))]
    rows = usable_rows([*gaps, *_covariate_gaps(specs, variables)], tables, missing == "raise", notes)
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
    specs = [_with_breaks_on_axis(spec, scale, axis[rows]) for spec in specs]
    encoder = TermEncoder(variables, rows, starts, row_weights, context)
    terms, covariates, recipes = encoder.encode(specs)
    for reason, labels in {"missing in every row": empty, **encoder.set_aside}.items():
        if labels:
            notes.append(f"Set aside as {reason}: {listing(labels)}.")

    source = np.arange(len(starts) - 1)
    study = Study(axis[rows], starts, source, outcomes, row_weights, covariates, terms, tuple(names))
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
        notes=_condensed(notes),
    )
    for note in description.notes:
        warn(note)
    return Prepared(study, recipe, description, rows, tables.visits.frame.index)


def _condensed(notes: list[str], most: int = 12) -> tuple[str, ...]:
    """Each note once, and no flood of them when thousands of columns share a fault."""
    notes = list(dict.fromkeys(notes))
    if len(notes) <= most:
        return tuple(notes)
    half = most // 2
    return (*notes[:half], f"({len(notes) - most:,} more notes on the data are not shown.)", *notes[-half:])


def _subjects(tables: Tables, notes: list[str]) -> Array:
    if tables.groups is None:
        return np.zeros(len(tables.visits), dtype=int)
    subject = read_labels(tables.visits.column(tables.groups), tables.groups, notes)
    if tables.has_unlinked and len(absent := subject[tables.link < 0].dropna().unique()):
        notes.append(
            f"baseline lacks {counted(len(absent), 'subject')} of {tables.groups!r} ({listing(sorted(absent))}), "
            "so their baseline covariates count as missing."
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


def _split_off_empty(specs: tuple[TermSpec, ...], variables: Variables) -> tuple[list[TermSpec], list[str]]:
    """A column with no values costs its terms, rather than every row."""
    kept, empty = [], []
    for spec in specs:
        gaps = (variables.missing(*pair) for pair in _used([spec], variables))
        if any(missing is not None and missing.all() for missing in gaps):
            empty.append(spec.label)
        else:
            kept.append(spec)
    return kept, empty


def _covariate_gaps(specs: list[TermSpec], variables: Variables) -> Iterator[tuple[str, Array | None]]:
    return ((name, variables.missing(name, kind)) for name, kind in _used(specs, variables))


def _fingerprint(specs: list[TermSpec], variables: Variables, rows: Array) -> Array:
    pairs = sorted(_used(specs, variables))
    total = np.zeros(len(rows))
    for weight, pair in zip(generic_numbers(len(pairs)), pairs, strict=True):
        total += weight * np.sqrt(pd.factorize(variables.values(*pair, rows), sort=True)[0] + 1.0)
    return total


def _with_breaks_on_axis(spec: TermSpec, scale: TimeScale, axis: Array) -> TermSpec:
    if not spec.options.breaks:
        return spec
    breaks = np.unique(scale.to_axis(spec.options.breaks, f"breaks= of {spec.label!r}"))
    rows_in_period = np.bincount(np.searchsorted(breaks, axis, side="right"), minlength=len(breaks) + 1)
    if not rows_in_period.all():
        culprit = breaks[min(int(np.argmin(rows_in_period)), len(breaks) - 1)]
        raise FormulaError(
            f"The break of {spec.label!r} at {scale.format(culprit)} leaves a period with no visit (times run "
            f"from {scale.format(axis.min())} to {scale.format(axis.max())}). Move or remove it."
        )
    return replace(spec, options=replace(spec.options, breaks=tuple(breaks.tolist())))
