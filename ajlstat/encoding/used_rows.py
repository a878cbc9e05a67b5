"""The rows of a table that take part, and their order in a `Study`."""

from collections.abc import Collection
from functools import reduce
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_starts
from ajlstat.design.study import NO_COVARIATES, Study
from ajlstat.encoding.breaks import at_known_breaks
from ajlstat.encoding.fingerprints import fingerprint
from ajlstat.encoding.inputs import Inputs
from ajlstat.encoding.offsets import Asked, asked_offsets
from ajlstat.encoding.outcomes import observed_rows, present_rows
from ajlstat.errors import FormulaError, counted
from ajlstat.families import Family
from ajlstat.formula.terms import TermSpec
from ajlstat.tables.order import canonical_order
from ajlstat.tables.rows import check_finite, check_weights, missing_error, usable_rows
from ajlstat.tables.subjects import nested, read_clusters, read_subjects
from ajlstat.tables.timescale import TimeScale
from ajlstat.tables.variables import Variables


class UsedRows(NamedTuple):
    """The positions of the ``rows`` that take part, in the table's order, with a value for each.

    ``specs`` are the terms that have values at all, and ``empty`` the labels of the others.
    """

    rows: Array
    scale: TimeScale
    time: Array
    subject: Array
    present: list[Array]
    weights: dict[str, Array]
    specs: list[TermSpec]
    empty: list[str]
    offsets: list[Asked]


def used_rows(
    inputs: Inputs,
    variables: Variables,
    families: tuple[Family, ...],
    fillable: Collection[str],
    left_out: Array | None,
    *,
    refuse: bool,
) -> UsedRows:
    """Read the time, subjects and weights. Keep the rows that have those, some outcome, and all that is not filled."""
    formula, tables, roles = inputs.formula, inputs.tables, inputs.roles
    passes, notes = variables.passes, variables.notes
    (times, to_times), repeats = tables.visits.values_of(roles.time), tables.visits.repeats(roles.time)
    scale, times = TimeScale.learn(times, roles.time, notes, repeats)
    subject, subject_gaps = read_subjects(tables, notes)
    weight_gaps = [(name, variables.missing(name, "number")) for name in roles.weight_columns]
    variables.read_plain_floats(dict.fromkeys(spec.factors[0].variables[0] for spec in formula.terms[1:]))
    specs, empty, covariate_gaps = _split_off_empty(formula.terms, variables, fillable, refuse)
    time = tables.visits.linked(at_known_breaks(times, specs, scale, repeats), to_times, np.nan)
    gaps = [(roles.time, passes.map(np.isnan, time)), *subject_gaps, *weight_gaps, *covariate_gaps.items()]
    pairs = zip(formula.outcomes, families, strict=True)
    observed = {outcome.label: observed_rows(outcome, family, variables) for outcome, family in pairs}
    offsets = asked_offsets(inputs, families, notes)
    for offset in offsets:
        _without_gaps_of(offset, observed, variables, refuse)
    rows = usable_rows(gaps, observed, tables, refuse, notes, left_out)
    return UsedRows(
        rows=rows,
        scale=scale,
        time=passes.take(time, rows),
        subject=passes.take(subject, rows),
        present=[passes.take(present, rows) for present in observed.values()],
        weights={name: variables.values(name, "number", rows) for name in roles.weight_columns},
        specs=specs,
        empty=empty,
        offsets=offsets,
    )


def sorted_study(
    inputs: Inputs, variables: Variables, used: UsedRows, outcomes: Array, families: tuple[Family, ...]
) -> tuple[Study, Array, int]:
    """The study with no terms yet, the position of each of its rows, and the labels that stand in several clusters."""
    tables, roles, passes = inputs.tables, inputs.roles, variables.passes
    check_finite(used.time, roles.time, used.rows, tables)
    weights, probabilities = _row_weights(inputs, used)
    subject, cluster, n_shared_labels = used.subject, used.subject, 0
    if roles.clusters is not None:
        cluster = read_clusters(tables, roles.clusters, used.rows, variables.notes)
        subject, n_shared_labels = nested(subject, cluster, passes)

    def tie_breaker() -> Array:
        return fingerprint(columns_read(used.specs, variables), variables, used.rows, weights)

    order, ranks = canonical_order(passes, subject, cluster, used.time, outcomes, tie_breaker)
    starts, cluster_starts, source = passes.map(_units, subject, cluster, order)
    weights = passes.take(weights, order)
    mean_weight = float(passes.mean(weights))
    study = Study(
        passes=passes,
        time=passes.take(used.time, order),
        starts=starts,
        cluster_starts=cluster_starts,
        source=source,
        ranks=ranks,
        outcomes=passes.take(outcomes, order),
        weights=passes.map(np.divide, weights, mean_weight),
        mean_weight=mean_weight,
        probability_weights=None if probabilities is None else passes.take(probabilities, order),
        covariates=NO_COVARIATES,
        terms=(),
        outcome_names=tuple(outcome.label for outcome in inputs.formula.outcomes),
        families=families,
        fixed_effects=roles.fixed_effects,
        time_name=roles.time,
        midnight=used.scale.midnight,
    )
    return study, passes.take(used.rows, order), n_shared_labels


def _row_weights(inputs: Inputs, used: UsedRows) -> tuple[Array, Array | None]:
    """The product of both kinds of weights, and any probability weights, scaled to mean 1."""
    roles, passes = inputs.roles, inputs.tables.passes
    for name, values in used.weights.items():
        check_weights(values, name, used.rows, inputs.tables)
    weights = passes.map(np.ones_like, used.time) if roles.weights is None else used.weights[roles.weights]
    if roles.probability_weights is None:
        return weights, None
    if roles.probability_weights == roles.weights:
        raise FormulaError(f"{roles.weights!r} is given as weights and as probability_weights. Choose one.")
    given = used.weights[roles.probability_weights]
    probabilities = passes.map(np.divide, given, passes.mean(given))
    return passes.map(np.multiply, weights, probabilities), probabilities


def _units(subject: Array, cluster: Array, order: Array) -> tuple[Array, Array, Array]:
    """A `Study`'s ``starts``, ``cluster_starts`` and ``source``."""
    starts = run_starts(subject[order])
    cluster_starts = run_starts(cluster[order[starts[:-1]]])
    return starts, cluster_starts, np.arange(len(cluster_starts) - 1)


def _without_gaps_of(offset: Asked, observed: dict[str, Array], variables: Variables, refuse: bool) -> None:
    """Take the cells that lack an offset out of ``observed``."""
    passes, names = variables.passes, [list(observed)[k] for k in offset.outcomes]
    present = present_rows(offset.factor, variables.kinds(offset.factor), variables)
    seen = [observed[name] for name in names]
    lost = passes.map(lambda present, seen: ~present & reduce(np.logical_or, seen), present, seen)
    if n_lost := passes.count(lost):
        if refuse or not passes.count(present):
            raise missing_error(offset.factor.label, lost, variables.tables)
        variables.notes.append(
            f"{offset.factor.label!r} is missing in {counted(n_lost, 'row')}, whose outcomes need it."
        )
    observed |= {name: passes.map(np.logical_and, observed[name], present) for name in names}


def columns_read(specs: list[TermSpec], variables: Variables) -> dict[tuple[str, str], None]:
    """The (column, kind) pairs that the terms read."""
    factors = (factor for spec in specs for factor in spec.covariates)
    return dict.fromkeys(pair for f in factors for pair in zip(f.variables, variables.kinds(f), strict=True))


def _split_off_empty(
    specs: tuple[TermSpec, ...], variables: Variables, fillable: Collection[str], keep_all: bool
) -> tuple[list[TermSpec], list[str], dict[str, Array]]:
    """A column with no values costs its terms, rather than every row. Also gives the gaps that cost rows."""
    left, empty = [], []
    gaps: dict[str, Array] = {}
    for spec in specs:
        if variables.is_ordinary(spec.factors) and (
            spec.label in fillable or (spec.factors[0].variables[0], "number") not in variables.incomplete
        ):
            left.append(spec)
            continue
        term_gaps = {
            pair[0]: gap for pair in columns_read([spec], variables) if (gap := variables.missing(*pair)) is not None
        }
        if not keep_all and len(variables.tables.visits) in map(variables.passes.count, term_gaps.values()):
            empty.append(spec.label)
        else:
            left.append(spec)
            for name, gap in () if spec.label in fillable else term_gaps.items():
                gaps[name] = variables.passes.map(np.logical_or, gap, gaps[name]) if name in gaps else gap
    return left, empty, gaps
