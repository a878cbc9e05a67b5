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

from ajlstat.arrays import Array, ranges
from ajlstat.families import Family
from ajlstat.formula.options import TermOptions


@dataclass(frozen=True)
class Term:
    """Columns that are kept or dropped together.

    ``parents`` are the positions of the terms that are marginal to this one: the intercept, and for an
    interaction those of its lower-order terms that the formula has. Its last ``n_spare`` columns are needed only if
    some other term is dropped: in ``x:g + x:h``, the second has no column for x itself while the first is there.
    """

    label: str
    start: int
    names: tuple[str, ...]
    options: TermOptions
    parents: tuple[int, ...]
    n_spare: int = 0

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
class Study:
    """Rows sorted by cluster, subject and then time. ``outcomes`` (N × K) is NaN in a missing cell.

    Subject i has rows ``starts[i]:starts[i + 1]``, and is the block of the working covariance. Cluster c has
    subjects ``cluster_starts[c]:cluster_starts[c + 1]``, and is the independent unit: of the sandwich, of folds and
    of resamples. ``source`` numbers the clusters of the original study, so that copies of one, which are neighbours
    in a resample, can be told. ``weights`` have mean 1, and as given had ``mean_weight``. With ``fixed_effects``, each
    subject has a free level. ``offsets`` (N × K) are known parts of the linear predictors.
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

    @property
    def offset(self) -> Array | float:
        return 0.0 if self.offsets is None else self.offsets

    @property
    def is_linear(self) -> bool:
        return all(family.is_linear for family in self.families)

    @property
    def n_rows(self) -> int:
        return len(self.time)

    @property
    def n_subjects(self) -> int:
        return len(self.starts) - 1

    @property
    def n_clusters(self) -> int:
        return len(self.cluster_starts) - 1

    @property
    def n_outcomes(self) -> int:
        return self.outcomes.shape[1]

    @property
    def n_columns(self) -> int:
        return len(self.covariates.slot)

    @cached_property
    def visits(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def subject(self) -> Array:
        return np.repeat(np.arange(self.n_subjects), self.visits)

    @cached_property
    def cluster_rows(self) -> Array:
        """Cluster c has rows ``cluster_rows[c]:cluster_rows[c + 1]``."""
        return self.starts[self.cluster_starts]

    @cached_property
    def repetition(self) -> float:
        """How many times over a resample's repeated clusters inflate the variance of a score: else 1."""
        return float(np.bincount(self.source)[self.source].mean())

    @cached_property
    def distinct_times(self) -> Array:
        return np.unique(self.time)

    @cached_property
    def time_index(self) -> Array:
        """Each row's position in `distinct_times`."""
        return np.searchsorted(self.distinct_times, self.time)

    @cached_property
    def observed(self) -> Array:
        return ~np.isnan(self.outcomes)

    @cached_property
    def is_complete(self) -> bool:
        return bool(self.observed.all())

    @cached_property
    def term_starts(self) -> Array:
        """Term j has columns ``term_starts[j]:term_starts[j + 1]``."""
        return np.array([term.start for term in self.terms] + [self.n_columns])

    def chunk(self, first: int, stop: int) -> Chunk:
        """The clusters from ``first`` up to ``stop``."""
        subjects = slice(self.cluster_starts[first], self.cluster_starts[stop])
        return Chunk(slice(first, stop), subjects, slice(self.starts[subjects.start], self.starts[subjects.stop]))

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

    def columns_of(self, terms: Any) -> Array:
        """The columns of the terms at these positions, in that order."""
        terms = np.asarray(terms, dtype=int)
        return ranges(self.term_starts[terms], self.term_starts[terms + 1])

    def means_of(self, labels: Iterable[str]) -> list[Array]:
        """The mean of each column of these terms, in the user's units."""
        by_label = {term.label: term for term in self.terms}
        means = np.append(1.0, self.covariates.center[1:])
        return [means[by_label[label].columns] for label in labels]

    def take(self, clusters: Array, stride: int = 1) -> Study:
        """These clusters, repeats allowed, at every so many visits. Columns keep their centre and scale."""
        subjects = ranges(self.cluster_starts[clusters], self.cluster_starts[clusters + 1])
        rows = ranges(self.starts[subjects], self.starts[subjects + 1])
        rows = rows[(rows - self.starts[self.subject[rows]]) % stride == 0]
        held = self.covariates
        return replace(
            self,
            time=self.time[rows],
            starts=np.append(0, np.cumsum(-(-self.visits[subjects] // stride))),
            cluster_starts=np.append(0, np.cumsum(np.diff(self.cluster_starts)[clusters])),
            source=self.source[clusters],
            outcomes=self.outcomes[rows],
            offsets=None if self.offsets is None else self.offsets[rows],
            weights=self.weights[rows] / self.weights[rows].mean(),
            mean_weight=self.mean_weight * float(self.weights[rows].mean()),
            covariates=replace(
                held, baseline=held.baseline.take(subjects, axis=1), varying=held.varying.take(rows, axis=1)
            ),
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
            names = tuple(name for name, kept in zip(term.names, is_kept[term.columns], strict=True) if kept)
            n_spare = term.n_spare - len(term.names) + len(names)
            terms.append(replace(term, start=int(is_kept[: term.start].sum()), names=names, n_spare=n_spare))
        is_varying = held.is_varying[is_kept]
        covariates = Covariates(
            baseline=held.baseline[is_kept[~held.is_varying]],
            varying=held.varying[is_kept[held.is_varying]],
            is_varying=is_varying,
            slot=slots(is_varying),
            center=held.center[is_kept],
            scale=held.scale[is_kept],
        )
        return replace(self, terms=tuple(terms), covariates=covariates)

    @cached_property
    def outcome_moments(self) -> tuple[Array, Array]:
        """The weighted mean and standard deviation of each outcome over its observed cells."""
        weights = self.weights[:, None] * self.observed
        weights /= np.maximum(weights.sum(axis=0), 1e-300)
        mean = (weights * np.nan_to_num(self.outcomes)).sum(axis=0)
        deviation = np.sqrt((weights * np.nan_to_num(self.outcomes - mean) ** 2).sum(axis=0))
        return mean, np.where(deviation > 0, deviation, 1.0)
