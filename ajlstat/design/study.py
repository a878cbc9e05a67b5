"""A study as checked arrays: what the encoding hands to everything else.

Sizes throughout the package: n subjects, N rows, K outcomes, p columns (the intercept's is column 0),
M functions of time.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ajlstat.arrays import Array, ranges, run_numbers, run_starts
from ajlstat.families import Family
from ajlstat.formula.options import TermOptions
from ajlstat.partitions.array import (
    HoldsRows,
    by_partition,
    from_partitions,
    is_partitioned,
    kept,
    n_runs,
    summed,
    taken,
)


@dataclass(frozen=True)
class Term:
    """Columns that are kept or dropped together.

    ``parents`` are the positions of the terms that are marginal to this one: the intercept, and for an
    interaction those of its lower-order terms that the formula has. Its last ``n_spare`` columns are needed only if
    some other term is dropped: in ``x:g + x:h``, the second has no column for x itself while the first is there.
    It ``is_held`` if a search has kept it, so that its options no longer say that it may be dropped. It
    ``is_lagged_outcome`` if it is computed from an earlier value of one.
    """

    label: str
    start: int
    names: tuple[str, ...]
    options: TermOptions
    parents: tuple[int, ...]
    n_spare: int = 0
    is_held: bool = False
    is_lagged_outcome: bool = False

    @property
    def columns(self) -> Array:
        return np.arange(self.start, self.start + len(self.names))

    @property
    def own_names(self) -> tuple[str, ...]:
        return self.names[: len(self.names) - self.n_spare]

    @property
    def spare_columns(self) -> Array:
        return self.columns[len(self.names) - self.n_spare :]


@dataclass(frozen=True)
class Covariates:
    """The columns, centred and scaled. One that is constant within every subject is held once per subject.

    Column j is ``varying[slot[j]]`` (length N) if ``is_varying[j]``, else ``baseline[slot[j]]`` (length n).
    In the user's units it is ``center[j] + scale[j] *`` that.
    """

    baseline: Array
    varying: Array
    is_varying: Array
    slot: Array
    center: Array
    scale: Array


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
class Study(HoldsRows):
    """Rows sorted by cluster, subject and then time. ``outcomes`` (N × K) is NaN in a missing cell.

    Subject i has rows ``starts[i]:starts[i + 1]``, and is the block of the working covariance. Cluster c has
    subjects ``cluster_starts[c]:cluster_starts[c + 1]``, and is the independent unit: of the sandwich, of folds and
    of resamples. ``source`` numbers the clusters of the original study, so that copies of one, which are neighbours
    in a resample, can be told. ``weights`` have mean 1, and as given had ``mean_weight``. They include any
    ``probability_weights``, which have mean 1 as given. With ``fixed_effects``, each subject has a free level.
    ``offsets`` (N × K) are known parts of the linear predictors. If the times are dates, a day starts at ``midnight``.

    The arrays of a Dask frame's study are `Partitioned`, and each partition is a study of its own clusters. ``ranks``
    then has the place that each subject would have in memory.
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

    @property
    def is_partitioned(self) -> bool:
        return is_partitioned(self.time)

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

    @property
    def n_rows(self) -> int:
        return len(self.time)

    @property
    def n_subjects(self) -> int:
        return n_runs(self.starts)

    @property
    def n_clusters(self) -> int:
        return n_runs(self.cluster_starts)

    @property
    def n_outcomes(self) -> int:
        return len(self.outcome_names)

    @property
    def n_columns(self) -> int:
        return len(self.covariates.slot)

    @cached_property
    def visits(self) -> Array:
        return by_partition(np.diff, self.starts)

    @cached_property
    def subject(self) -> Array:
        return by_partition(run_numbers, self.starts)

    @cached_property
    def cluster_rows(self) -> Array:
        """Cluster c has rows ``cluster_rows[c]:cluster_rows[c + 1]``."""
        return self.starts[self.cluster_starts]

    @cached_property
    def repetition(self) -> float:
        """How many times over a resample's repeated clusters inflate the variance of a score: else 1."""
        return float(summed(lambda source: np.bincount(source)[source].sum(), self.source) / self.n_clusters)

    @cached_property
    def _tallied_times(self) -> tuple[Array, Array]:
        return np.unique(self.time, return_counts=True)

    @property
    def distinct_times(self) -> Array:
        return self._tallied_times[0]

    @property
    def time_counts(self) -> Array:
        """The rows at each of `distinct_times`."""
        return self._tallied_times[1]

    @cached_property
    def time_index(self) -> Array:
        """Each row's position in `distinct_times`."""
        return np.searchsorted(self.distinct_times, self.time)

    @cached_property
    def is_first_at_its_time(self) -> Array:
        """The rows that are no replicate of an earlier one of the same subject and time."""
        return by_partition(_is_first_at_its_time, self.time, self.starts)

    @cached_property
    def observed(self) -> Array:
        return ~np.isnan(self.outcomes)

    @cached_property
    def n_observed_times(self) -> int:
        """The distinct times at which some outcome has a value."""
        return len(self.distinct_times if self.is_complete else np.unique(self.time[self.observed.any(axis=1)]))

    @cached_property
    def is_complete(self) -> bool:
        return bool(self.observed.all())

    @cached_property
    def term_starts(self) -> Array:
        """Term j has columns ``term_starts[j]:term_starts[j + 1]``."""
        return np.array([term.start for term in self.terms] + [self.n_columns])

    def changed(self, **fields: Any) -> Study:
        """With other outcomes or columns on the same rows, and sharing what is known of their times and subjects."""
        other, known = replace(self, **fields), vars(self)
        shared = (
            "visits",
            "subject",
            "cluster_rows",
            "repetition",
            "_tallied_times",
            "time_index",
            "is_first_at_its_time",
        )
        vars(other).update({name: known[name] for name in shared if name in known})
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
        if self.is_partitioned:
            return by_partition(Study.values, self, columns)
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
        cluster_starts = np.append(0, np.cumsum(np.diff(self.cluster_starts)[clusters]))
        return _joined([self._of_subjects(subjects, cluster_starts, self.source[clusters], stride=1)])

    def sample(self, ranks: Array, stride: int) -> Study:
        """In memory: the subjects with these `subject_ranks`, at every so many visits."""

        def part(study: Study) -> Study:
            subjects = np.flatnonzero(np.isin(study.subject_ranks, ranks))
            cluster = run_numbers(study.cluster_starts)[subjects]
            starts = run_starts(cluster)
            return study._of_subjects(subjects, starts, study.source[cluster[starts[:-1]]], stride)

        return _joined(from_partitions(part, self))

    def _of_subjects(self, subjects: Array, cluster_starts: Array, source: Array, stride: int) -> Study:
        rows = ranges(self.starts[subjects], self.starts[subjects + 1])
        rows = rows[(rows - self.starts[self.subject[rows]]) % stride == 0]
        held = self.covariates
        return replace(
            self,
            time=self.time[rows],
            starts=np.append(0, np.cumsum(-(-self.visits[subjects] // stride))),
            cluster_starts=cluster_starts,
            source=source,
            outcomes=self.outcomes[rows],
            offsets=None if self.offsets is None else self.offsets[rows],
            weights=self.weights[rows],
            probability_weights=None if self.probability_weights is None else self.probability_weights[rows],
            covariates=replace(
                held, baseline=held.baseline.take(subjects, axis=1), varying=held.varying.take(rows, axis=1)
            ),
            ranks=None,
        )

    def net_of_offsets(self) -> Study:
        """Of linear outcomes."""
        return self if self.offsets is None else replace(self, outcomes=self.outcomes - self.offsets, offsets=None)

    def intercept_only(self) -> Study:
        held = self.covariates
        first = Covariates(
            held.baseline[:1], held.varying[:0], held.is_varying[:1], held.slot[:1], held.center[:1], held.scale[:1]
        )
        return replace(self, terms=self.terms[:1], covariates=first)

    def folds(self, count: int, seed: int) -> Array:
        """A random fold for each cluster. Copies of one in a resample share theirs."""
        sources, source = np.unique(self.source, return_inverse=True)
        return (np.random.default_rng(seed).permutation(len(sources)) % count)[source]

    def without_columns(self, spare: Array) -> Study:
        """The study without some of its terms' spare columns."""
        is_kept, held, terms = ~np.isin(np.arange(self.n_columns), spare), self.covariates, []
        for term in self.terms:
            names = tuple(name for name, stays in zip(term.names, is_kept[term.columns], strict=True) if stays)
            n_spare = term.n_spare - len(term.names) + len(names)
            terms.append(replace(term, start=int(is_kept[: term.start].sum()), names=names, n_spare=n_spare))
        is_varying = held.is_varying[is_kept]
        covariates = Covariates(
            baseline=kept(taken(held.baseline, is_kept[~held.is_varying])),
            varying=kept(taken(held.varying, is_kept[held.is_varying])),
            is_varying=is_varying,
            slot=slots(is_varying),
            center=held.center[is_kept],
            scale=held.scale[is_kept],
        )
        return replace(self, terms=tuple(terms), covariates=covariates)

    @cached_property
    def outcome_moments(self) -> tuple[Array, Array]:
        """The weighted mean and standard deviation of each outcome over its observed cells."""
        totals, sums = summed(_weighted_sums, self.outcomes, self.weights, np.zeros(self.n_outcomes))[:2]
        mean = sums / np.maximum(totals, 1e-300)
        deviation = np.sqrt(summed(_weighted_sums, self.outcomes, self.weights, mean)[2] / np.maximum(totals, 1e-300))
        return mean, np.where(deviation > 0, deviation, 1.0)


def _is_first_at_its_time(time: Array, starts: Array) -> Array:
    is_first = np.diff(time, prepend=np.nan) != 0
    is_first[starts[:-1]] = True
    return is_first


def _weighted_sums(outcomes: Array, weights: Array, centers: Array) -> Array:
    """Of the powers 0 to 2 of each outcome less its centre, where observed. A column at a time saves memory."""
    sums = np.empty((3, len(centers)))
    for k, center in enumerate(centers):
        is_seen = ~np.isnan(outcomes[:, k])
        own, values = weights[is_seen], outcomes[is_seen, k] - center
        sums[:, k] = own.sum(), (own * values).sum(), (own * values**2).sum()
    return sums


def _joined(parts: list[Study]) -> Study:
    """The subjects of all these, with weights of mean 1."""
    whole = parts[0]
    if len(parts) > 1:
        baseline, varying = (
            np.hstack([getattr(own.covariates, name) for own in parts]) for name in ("baseline", "varying")
        )
        whole = replace(
            whole,
            time=np.concatenate([own.time for own in parts]),
            starts=np.append(0, np.cumsum(np.concatenate([own.visits for own in parts]))),
            cluster_starts=np.append(0, np.cumsum(np.concatenate([np.diff(own.cluster_starts) for own in parts]))),
            source=np.arange(sum(own.n_clusters for own in parts)),
            outcomes=np.vstack([own.outcomes for own in parts]),
            offsets=None if whole.offsets is None else np.vstack([own.offset for own in parts]),
            weights=np.concatenate([own.weights for own in parts]),
            probability_weights=None
            if whole.probability_weights is None
            else np.concatenate([own.weights / own.precision_weights for own in parts]),
            covariates=replace(whole.covariates, baseline=baseline, varying=varying),
        )
    mean = float(whole.weights.mean())
    return replace(whole, weights=whole.weights / mean, mean_weight=whole.mean_weight * mean)
