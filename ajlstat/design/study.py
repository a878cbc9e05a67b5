"""A study as checked arrays: what the encoding hands to everything else.

Sizes throughout the package: n subjects, N rows, K outcomes, p columns (the intercept's is column 0),
M functions of time.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ajlstat.arrays import Array, ranges, run_numbers
from ajlstat.basis.clocks import Cycle, Event
from ajlstat.families import Family
from ajlstat.formula.options import TermOptions
from ajlstat.linalg import correlations
from ajlstat.rowwise import IN_MEMORY, CachesRows, Passes


@dataclass(frozen=True)
class Term:
    """Columns that are kept or dropped together.

    ``parents`` are the positions of the terms that are marginal to this one: the intercept, and for an
    interaction those of its lower-order terms that the formula has. Its last ``n_margin`` columns are needed only if
    some other term is dropped: in ``x:g + x:h``, the second has no column for x itself while the first is there.
    It ``is_held`` if a search has kept it, so that its options no longer say that it may be dropped. It
    ``is_lagged_outcome`` if it is computed from an earlier value of one. Its curve may have ``cycles``, or be on the
    clock of an ``event``. Its columns are then 0 before that and its leads.
    """

    label: str
    start: int
    names: tuple[str, ...]
    options: TermOptions
    parents: tuple[int, ...]
    n_margin: int = 0
    is_product: bool = False
    is_held: bool = False
    is_lagged_outcome: bool = False
    cycles: tuple[Cycle, ...] = ()
    event: Event | None = None

    @property
    def columns(self) -> Array:
        return np.arange(self.start, self.start + len(self.names))

    @property
    def stated_names(self) -> tuple[str, ...]:
        return self.names[: len(self.names) - self.n_margin]

    @property
    def margin_columns(self) -> Array:
        return self.columns[len(self.names) - self.n_margin :]


@dataclass(frozen=True)
class Covariates:
    """The columns, centred and scaled. One that is constant within every subject is held once per subject.

    Column j is ``varying[slot[j]]`` (length N) if ``is_varying[j]``, else ``baseline[slot[j]]`` (length n).
    In the user's units it is ``center[j] + scale[j] *`` that. Any ``gaps`` mark the filled cells of both stores.
    """

    baseline: Array
    varying: Array
    is_varying: Array
    slot: Array
    center: Array
    scale: Array
    gaps: tuple[Array, Array] | None = None


NO_COVARIATES = Covariates(np.empty(0), np.empty(0), np.empty(0, bool), np.empty(0, int), np.empty(0), np.empty(0))


def slots(is_varying: Array) -> Array:
    """Each column's position among those of its own kind."""
    return np.where(is_varying, np.cumsum(is_varying), np.cumsum(~is_varying)) - 1


@dataclass(frozen=True)
class Chunk:
    """A run of whole clusters, with their subjects and rows."""

    clusters: slice
    subjects: slice
    rows: slice


@dataclass(frozen=True, kw_only=True)
class Study(CachesRows):
    """Rows sorted by cluster, subject and then time. ``outcomes`` (N × K) is NaN in a missing cell.

    Subject i has rows ``starts[i]:starts[i + 1]``, and is the block of the working covariance. Cluster c has
    subjects ``cluster_starts[c]:cluster_starts[c + 1]``, and is the independent unit: of the sandwich, of folds and
    of resamples. ``source`` numbers the clusters of the original study, so that copies of one, which are neighbours
    in a resample, can be told. ``weights`` have mean 1, and as given had ``mean_weight``. They include any
    ``probability_weights``, which have mean 1 as given. With ``fixed_effects``, each subject has a free level.
    ``offsets`` (N × K) are known parts of the linear predictors. If the times are dates, a day starts at ``midnight``.
    ``event_times`` has each row's time since each event.

    Only the function of one of its ``passes`` reads these arrays. That may be given a study of only some clusters, so
    ``ranks`` has each subject's place among them all.
    """

    time: Array
    starts: Array
    cluster_starts: Array
    source: Array
    outcomes: Array
    weights: Array
    covariates: Covariates
    terms: tuple[Term, ...]
    outcome_names: tuple[str, ...]
    fixed_effects: bool = False
    time_name: str = "time"
    families: tuple[Family, ...]
    offsets: Array | None = None
    mean_weight: float = 1.0
    probability_weights: Array | None = None
    ranks: Array | None = None
    midnight: float | None = None
    event_times: dict[Event, Array] = field(default_factory=dict)
    passes: Passes = IN_MEMORY

    @property
    def subject_ranks(self) -> Array:
        return np.arange(self.n_subjects) if self.ranks is None else self.ranks

    @property
    def offset(self) -> Array | float:
        return 0.0 if self.offsets is None else self.offsets

    @property
    def precision_weights(self) -> Array:
        return self.weights if self.probability_weights is None else self.weights / self.probability_weights

    @property
    def is_linear(self) -> bool:
        return all(family.is_linear for family in self.families)

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        return self.passes.sum(
            lambda a, b, c: (len(a), len(b) - 1, len(c) - 1), self.time, self.starts, self.cluster_starts
        )

    @property
    def n_rows(self) -> int:
        return self._sizes[0]

    @property
    def n_subjects(self) -> int:
        return self._sizes[1]

    @property
    def n_clusters(self) -> int:
        return self._sizes[2]

    @property
    def n_outcomes(self) -> int:
        return len(self.outcome_names)

    @property
    def n_columns(self) -> int:
        return len(self.covariates.slot)

    @cached_property
    def visits(self) -> Array:
        return self.passes.map(np.diff, self.starts)

    @cached_property
    def subject(self) -> Array:
        return self.passes.map(run_numbers, self.starts)

    @cached_property
    def cluster_rows(self) -> Array:
        """Cluster c has rows ``cluster_rows[c]:cluster_rows[c + 1]``."""
        return self.passes.take(self.starts, self.cluster_starts)

    @cached_property
    def repetition(self) -> float:
        """How many times over a resample's repeated clusters inflate the variance of a score: else 1."""
        return float(self.passes.sum(lambda source: np.bincount(source)[source].sum(), self.source) / self.n_clusters)

    @cached_property
    def _tallied_times(self) -> tuple[Array, Array]:
        return self.passes.tally(self.time)

    @property
    def distinct_times(self) -> Array:
        return self._tallied_times[0]

    @property
    def time_counts(self) -> Array:
        """The rows at each of `distinct_times`."""
        return self._tallied_times[1]

    def clock(self, event: Event | None) -> Array:
        """Each row's time, or its time since an event."""
        return self.time if event is None else self.event_times[event]

    def tally_on(self, event: Event | None) -> tuple[Array, Array]:
        """The distinct times on a clock, from its event on, and the rows at each."""
        if event is None:
            return self._tallied_times
        return self.passes.tally(self.passes.map(lambda since: since[since >= 0], self.event_times[event]))

    @cached_property
    def time_index(self) -> Array:
        """Each row's position in `distinct_times`."""
        return self.passes.map(np.searchsorted, self.distinct_times, self.time)

    @cached_property
    def is_first_at_its_time(self) -> Array:
        """The rows that are no replicate of an earlier one of the same subject and time."""
        return self.passes.map(_is_first_at_its_time, self.time, self.starts)

    @cached_property
    def observed(self) -> Array:
        return self.passes.map(lambda outcomes: ~np.isnan(outcomes), self.outcomes)

    @cached_property
    def n_observed(self) -> Array:
        """Each outcome's cells."""
        return self.passes.count(self.observed)

    @cached_property
    def is_complete(self) -> bool:
        return bool((self.n_observed == self.n_rows).all())

    @cached_property
    def n_observed_times(self) -> int:
        """The distinct times at which some outcome has a value."""
        if self.is_complete:
            return len(self.distinct_times)
        times = self.passes.map(lambda time, seen: time[seen.any(axis=1)], self.time, self.observed)
        return len(self.passes.tally(times)[0])

    @cached_property
    def term_starts(self) -> Array:
        """Term j has columns ``term_starts[j]:term_starts[j + 1]``."""
        return np.array([term.start for term in self.terms] + [self.n_columns])

    def changed(self, **fields: Any) -> Study:
        """With other outcomes or columns on the same rows, and sharing what is known of their times and subjects."""
        other, known = replace(self, **fields), vars(self)
        of_subjects = ("_sizes", "visits", "subject", "cluster_rows", "repetition")
        of_times = ("_tallied_times", "time_index", "is_first_at_its_time")
        vars(other).update({name: known[name] for name in of_subjects + of_times if name in known})
        return other

    def chunk(self, first: int, stop: int) -> Chunk:
        """The clusters from ``first`` up to ``stop``."""
        subjects = slice(self.cluster_starts[first], self.cluster_starts[stop])
        return Chunk(slice(first, stop), subjects, slice(self.starts[subjects.start], self.starts[subjects.stop]))

    def cluster_edges(self, chunk: Chunk) -> Array:
        """Where each of a chunk's clusters starts among its rows, and then their number."""
        return self.cluster_rows[chunk.clusters.start : chunk.clusters.stop + 1] - chunk.rows.start

    def values(self, columns: Array, chunk: Chunk | None = None) -> Array:
        """The centred and scaled columns at each row of a chunk: rows × columns."""
        chunk = chunk or self.chunk(0, self.n_clusters)
        held = self.covariates
        varying, slot = held.is_varying[columns], held.slot[columns]
        if varying.all():
            return held.varying[slot, chunk.rows].T
        fixed = np.repeat(held.baseline[slot[~varying], chunk.subjects].T, self.visits[chunk.subjects], axis=0)
        if not varying.any():
            return fixed
        values = np.empty((len(fixed), len(slot)))
        values[:, ~varying] = fixed
        values[:, varying] = held.varying[slot[varying], chunk.rows].T
        return values

    def stated_values(self, columns: Array) -> Array:
        """Rows × columns, in the user's units."""
        return self.values(columns) * self.covariates.scale[columns] + self.covariates.center[columns]

    def observed_values(self, columns: Array) -> Array:
        """The `stated_values`, but NaN where they were filled."""
        held, values = self.covariates, self.stated_values(columns)
        if held.gaps is None:
            return values
        for column, j in zip(values.T, columns.tolist(), strict=True):
            is_gap = held.gaps[1][held.slot[j]] if held.is_varying[j] else held.gaps[0][held.slot[j]][self.subject]
            column[is_gap] = np.nan
        return values

    def columns_of(self, terms: Any) -> Array:
        """The columns of the terms at these positions, in that order."""
        terms = np.asarray(terms, dtype=int)
        return ranges(self.term_starts[terms], self.term_starts[terms + 1])

    def means_of(self, labels: Iterable[str]) -> list[Array]:
        """The mean of each column of these terms, in the user's units."""
        by_label = {term.label: term for term in self.terms}
        means = np.append(1.0, self.covariates.center[1:])
        return [means[by_label[label].columns] for label in labels]

    def take(self, clusters: Array) -> Study:
        """These clusters, repeats allowed. Columns keep their centre and scale."""
        subjects = ranges(self.cluster_starts[clusters], self.cluster_starts[clusters + 1])
        rows = ranges(self.starts[subjects], self.starts[subjects + 1])
        baseline, varying = self.covariates.baseline.take(subjects, axis=1), self.covariates.varying.take(rows, axis=1)
        mean = float(self.weights[rows].mean())
        return replace(
            self,
            time=self.time[rows],
            event_times={event: since[rows] for event, since in self.event_times.items()},
            starts=np.append(0, np.cumsum(self.visits[subjects])),
            cluster_starts=np.append(0, np.cumsum(np.diff(self.cluster_starts)[clusters])),
            source=self.source[clusters],
            outcomes=self.outcomes[rows],
            offsets=None if self.offsets is None else self.offsets[rows],
            weights=self.weights[rows] / mean,
            mean_weight=self.mean_weight * mean,
            probability_weights=None if self.probability_weights is None else self.probability_weights[rows],
            covariates=replace(self.covariates, baseline=baseline, varying=varying, gaps=None),
            ranks=None,
        )

    def net_of_offsets(self) -> Study:
        """Of linear outcomes."""
        if self.offsets is None:
            return self
        return self.changed(outcomes=self.passes.map(np.subtract, self.outcomes, self.offsets), offsets=None)

    def intercept_only(self) -> Study:
        held = self.covariates
        baseline, varying = self.passes.map(
            lambda time, starts: (np.ones((1, len(starts) - 1)), np.empty((0, len(time)))), self.time, self.starts
        )
        first = Covariates(baseline, varying, held.is_varying[:1], held.slot[:1], held.center[:1], held.scale[:1])
        return self.changed(terms=self.terms[:1], covariates=first, event_times={})

    def folds(self, count: int, seed: int) -> Array:
        """A random fold for each cluster. Copies of one in a resample share theirs."""
        sources, source = np.unique(self.source, return_inverse=True)
        return (np.random.default_rng(seed).permutation(len(sources)) % count)[source]

    def without_columns(self, columns: Array) -> Study:
        """The study without some of its terms' margin columns."""
        is_kept, held, terms = ~np.isin(np.arange(self.n_columns), columns), self.covariates, []
        for term in self.terms:
            names = tuple(name for name, stays in zip(term.names, is_kept[term.columns], strict=True) if stays)
            n_margin = term.n_margin - len(term.names) + len(names)
            terms.append(replace(term, start=int(is_kept[: term.start].sum()), names=names, n_margin=n_margin))
        is_varying, take = held.is_varying[is_kept], self.passes.take
        of_baseline, of_varying = is_kept[~held.is_varying], is_kept[held.is_varying]
        covariates = Covariates(
            baseline=take(held.baseline, of_baseline),
            varying=take(held.varying, of_varying),
            gaps=held.gaps and (take(held.gaps[0], of_baseline), take(held.gaps[1], of_varying)),
            is_varying=is_varying,
            slot=slots(is_varying),
            center=held.center[is_kept],
            scale=held.scale[is_kept],
        )
        return self.changed(terms=tuple(terms), covariates=covariates)

    @cached_property
    def outcome_moments(self) -> tuple[Array, Array]:
        """The weighted mean and standard deviation of each outcome over its observed cells."""
        totals, sums = self.passes.sum(_weighted_sums, self.outcomes, self.weights, np.zeros(self.n_outcomes))[:2]
        mean = sums / np.maximum(totals, 1e-300)
        squares = self.passes.sum(_weighted_sums, self.outcomes, self.weights, mean)[2]
        deviation = np.sqrt(squares / np.maximum(totals, 1e-300))
        return mean, np.where(deviation > 0, deviation, 1.0)


def complete_correlations(outcomes: Array, passes: Passes, least_rows: int) -> Array | None:
    """Between the outcomes, over the rows that have them all, unless those are too few. A constant one has 0."""
    complete = passes.map(lambda values: values[~np.isnan(values).any(axis=1)], outcomes)
    if passes.sum(len, complete) < least_rows:
        return None
    mean, varies = passes.mean(complete), np.ptp(passes.range(complete), axis=0) > 0
    return correlations(passes.sum(lambda values: (centred := (values - mean) * varies).T @ centred, complete))


def _is_first_at_its_time(time: Array, starts: Array) -> Array:
    is_first = np.diff(time, prepend=np.nan) != 0
    is_first[starts[:-1]] = True
    return is_first


def _weighted_sums(outcomes: Array, weights: Array, centers: Array) -> Array:
    """Of the powers 0 to 2 of each outcome less its centre, where observed. A column at a time saves memory."""
    sums = np.empty((3, len(centers)))
    for k, center in enumerate(centers):
        is_seen = ~np.isnan(outcomes[:, k])
        seen_weights, values = weights[is_seen], outcomes[is_seen, k] - center
        sums[:, k] = seen_weights.sum(), (seen_weights * values).sum(), (seen_weights * values**2).sum()
    return sums
