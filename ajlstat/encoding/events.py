"""The events of ``since()``: each subject's start, and the clock that runs from it."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array, run_firsts, run_sums
from ajlstat.basis.clocks import NEVER, SLACK, Event
from ajlstat.design.study import Study
from ajlstat.encoding.breaks import with_breaks_on_axis
from ajlstat.errors import DataError, counted
from ajlstat.formula.terms import TermSpec
from ajlstat.language import keyword
from ajlstat.tables.table import Tables
from ajlstat.tables.timescale import TimeScale

NEVER_LABEL, _DIGITS = "never", 15
# Means are averaged over up to so many cohorts, of so many subjects on average. More are pooled.
_MAX_COHORTS, _SUBJECTS_A_COHORT = 30, 3


def read_starts(name: str, tables: Tables, scale: TimeScale) -> Array:
    """For each row of the visits, on the time's axis. It is infinite for never."""
    column, link = tables.column(name)
    starts = scale.column_to_axis(column, name)
    return tables.visits.linked(np.where(np.isnan(starts), np.inf, starts), link, np.inf)


class Events(NamedTuple):
    """By the name of its column: each ``clock``, and the ``starts`` at the study's rows."""

    clocks: dict[str, Event]
    starts: dict[str, Array]

    def on(self, study: Study) -> Study:
        times = {
            clock: study.passes.map(clock.since, study.time, self.starts[name]) for name, clock in self.clocks.items()
        }
        return study.changed(event_times=times)


def read_events(specs: list[TermSpec], study: Study, tables: Tables, rows: Array, scale: TimeScale) -> Events:
    names, passes = dict.fromkeys(spec.start for spec in specs if spec.start is not None), study.passes
    starts = {name: passes.take(read_starts(name, tables, scale), rows) for name in names}
    for name, values in starts.items():
        _check_starts(name, values, study, tables, rows)
    return Events({name: _clock(name, values, study) for name, values in starts.items()}, starts)


def _clock(name: str, starts: Array, study: Study) -> Event:
    passes, gap = study.passes, _typical_gap(study)
    steps = passes.map(_between_visits, study.time_index, study.subject)
    is_shared = 2 * passes.sum(lambda steps: np.count_nonzero(steps == 1), steps) > passes.sum(len, steps)
    clock = Event(name, gap, schedule=tuple(study.distinct_times.tolist()) if is_shared else ())
    after = passes.map(lambda since: since[since >= 0] / gap, passes.map(clock.since, study.time, starts))
    if not passes.sum(len, after):
        return clock
    firsts = passes.map(lambda gaps, least: gaps[gaps < least + 0.5], after, passes.range(after)[0])
    offset = float(passes.quantiles([firsts], [0.5])[0][0])
    slack = float(passes.range(passes.map(lambda gaps: np.abs((gaps - offset + 0.5) % 1 - 0.5), after))[1])
    return clock._replace(offset=offset, slack=slack) if slack < SLACK and offset < 1 + SLACK else clock


def _between_visits(values: Array, subject: Array) -> Array:
    return np.diff(values)[(np.diff(subject) == 0) & (np.diff(values) > 0)]


def _typical_gap(study: Study) -> float:
    """Between a subject's visits: the mean of those near the median, as of months."""
    passes = study.passes
    gaps = passes.map(_between_visits, study.time, study.subject)
    if not passes.sum(len, gaps):
        return float(np.median(np.diff(study.distinct_times))) if len(study.distinct_times) > 1 else 1.0
    median = float(passes.quantiles([gaps], [0.5])[0][0])
    near = passes.map(lambda gaps: np.append(gaps[np.abs(gaps / median - 1) < SLACK], np.nan), gaps)
    low, high = passes.range(near)
    return float(passes.mean(near)) if high - low > 1e-9 * median else median


def _check_starts(name: str, starts: Array, study: Study, tables: Tables, rows: Array) -> None:
    passes, times = study.passes, study.distinct_times
    differs = passes.map(lambda starts, study: starts != run_firsts(starts, study.starts)[study.subject], starts, study)
    if passes.count(differs):
        raise DataError(
            f"The start {name!r} changes within a subject, in {tables.describe_rows(passes.take(rows, differs))}. Give "
            "each subject the time of its event on all its rows, or leave it missing on all if there is none."
        )
    low = passes.range(starts)[0]
    if low == -np.inf or (low <= 0 and times[0] - low > 10 * np.ptp(times)):
        raise DataError(
            f"The start {name!r} is {low:g} for some subjects, far before any visit. If that stands for never, set it "
            "to missing. Otherwise give it on the scale of the time."
        )


def treated_throughout(study: Study) -> Array:
    """The rows of subjects who have no visit before one of their events."""

    def rows(study: Study) -> Array:
        firsts = [run_firsts(since, study.starts) >= 0 for since in study.event_times.values()]
        return np.asarray(np.any(firsts, axis=0)[study.subject])

    return study.passes.map(rows, study)


def left_out_note(is_left_out: Array, study: Study) -> str:
    count = study.passes.sum(lambda rows, starts: np.count_nonzero(run_sums(rows, starts)), is_left_out, study.starts)
    if count == study.n_subjects:
        raise DataError(
            f"Every subject's event came before its first visit, so with {keyword('fixed_effects', True)} none has an "
            "untreated level."
        )
    return (
        f"Left out {counted(count, 'subject')} with no visit before the event: with fixed effects they have no "
        "untreated level."
    )


def on_its_clock(spec: TermSpec, events: Events, study: Study, scale: TimeScale) -> TermSpec:
    """The term with its breaks and bends as times since the event, or an error if it cannot be estimated."""
    assert spec.start is not None
    passes, clock = study.passes, events.clocks[spec.start]
    since = study.event_times[clock]
    if not len(times := study.tally_on(clock)[0]):
        raise DataError(
            f"Nobody is treated in {spec.label!r}: no visit is at or after its subject's {clock.start!r}. Give the "
            "start on the scale of the time."
        )
    low, high = passes.range(events.starts[spec.start])
    if high - low < 1e-9 * clock.gap:
        raise DataError(
            f"Everybody has the same start in {spec.label!r}, so its effect cannot be told from the intercept's curve. "
            f"Write tv(1, {keyword('breaks', [...])}) with that time, or add subjects who are treated later or never."
        )
    # With fixed effects, only a subject's own earlier visits can be its reference.
    since = passes.map(lambda since: since[since > NEVER], since) if study.fixed_effects else since
    leads = passes.tally(passes.map(lambda since: clock.lead(since).clip(max=spec.options.leads + 1), since))[0]
    if lacking := sorted(set(range(1, spec.options.leads + 2)) - set(leads.tolist())):
        raise DataError(
            f"{spec.label!r} needs a visit for each of its leads, and earlier or untreated ones to compare them "
            f"with, but no subject has {counted(lacking[0], 'visit')} before its event. Lower leads, or add "
            "untreated visits."
        )
    spec = with_breaks_on_axis(spec, scale.since(clock.start), times)
    known = {name: getattr(spec.options, name) for name in ("breaks", "bends")}
    on_clock: dict[str, Any] = {name: at and tuple(clock.rounded(np.array(at)).tolist()) for name, at in known.items()}
    return replace(spec, options=replace(spec.options, **on_clock))


def start_of(cohort: str, scale: TimeScale) -> float:
    """On the time's axis, or NaN."""
    if cohort == NEVER_LABEL:
        return np.nan
    return float(scale.to_axis(cohort, "A start")[0] if scale.kind == "date" else cohort.removesuffix(" days"))


def cohort_of(start: Any, scale: TimeScale, what: str) -> str:
    """The label of a start that the user gave."""
    if pd.isna(start) or start in (NEVER_LABEL, np.inf):
        return NEVER_LABEL
    is_label = scale.kind == "duration" and re.fullmatch(r"[\d.e+-]+ days", str(start))
    return str(start) if is_label else scale.format(scale.to_axis(start, what)[0], _DIGITS)


def cohorts(starts: Array, study: Study, scale: TimeScale) -> Array:
    """Each row's start as a label. If they are many, each stands for some neighbours, so that none is one subject's."""
    passes = study.passes
    every = np.sort(np.concatenate(passes.collect(run_firsts, starts, study.starts)))
    treated = every[np.isfinite(every)]
    edges = values = np.unique(treated)
    if len(values) > min(_MAX_COHORTS, len(every) // _SUBJECTS_A_COHORT):
        count = max(min(_MAX_COHORTS, len(treated) // _SUBJECTS_A_COHORT), 1)
        edges = np.unique([part[0] for part in np.array_split(treated, count)])
        values = np.array([part.mean() for part in np.split(treated, np.searchsorted(treated, edges[1:]))])
        values = values.round(1 - int(np.floor(np.log10(np.diff(values).min(initial=np.ptp(study.distinct_times))))))
    labels = pd.Index([*(scale.format(value, _DIGITS) for value in values), NEVER_LABEL], dtype=object)
    codes = passes.map(lambda starts: np.searchsorted(np.append(edges, np.inf), starts, side="right") - 1, starts)
    return passes.map(pd.Categorical.from_codes, codes, labels)
