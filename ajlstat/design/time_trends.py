"""How changing covariates move with time, and what the intercept must be free in so that no trend leaks into them.

A common trend f(t) that the intercept lacks biases a coefficient by its product with m(t), the column's mean at each
time. If the intercept is free in m, that bias is 0 for every f: the estimate is the one that a free level at each time
would give. A column of time alone is its own m, so it can only be judged beside a line and the intercept's roughness.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ajlstat import limits
from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, Profile
from ajlstat.covariance.protocol import Visits
from ajlstat.covariance.structures import named
from ajlstat.design.features import Block, spans
from ajlstat.design.products import Design
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.linalg import inverse_root

# A column is of time alone if subjects differ at one time by under this part of its variance.
_OF_TIME = 0.02
# That is judged at up to so many times. If subjects share them less often than this, it is judged between neighbours.
_MAX_JUDGED_TIMES, _MIN_TIES = 1000, 20
# Subjects share their times if there are typically this many at each. Otherwise a mean profile is a broken line, with
# at most so many nodes, and so many rows for each.
SUBJECTS_A_TIME, _MAX_NODES, _ROWS_A_NODE = 3, 32, 20
# A mean that changes no more than chance allows at this level leaks a negligible part of any trend.
_LEVEL = 0.001
# Means are compared mostly within subjects, as a fit compares them: with this share of the variance between subjects.
_SUBJECT_SHARE = 0.9
_ROUNDING = 1e-10


class _Means(NamedTuple):
    """A term's columns, rotated so that those ``of_time`` alone come apart from the others.

    ``values`` (nodes × columns) are their means, and ``variances`` what is left about those.
    """

    values: Array
    variances: Array
    of_time: Array


class TimeTrends:
    """The mean profiles of a study's terms. Each is found once, when it is first asked for."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._means: dict[int, _Means] = {}
        self._metric = np.empty((0, 0))

    @cached_property
    def nodes(self) -> Array:
        times, counts = self.study.distinct_times, self.study.time_counts
        if len(times) <= limits.MAX_BASIS_SIZE and np.median(counts) >= SUBJECTS_A_TIME:
            return times
        rows = np.linspace(1, self.study.n_rows, max(min(_MAX_NODES, self.study.n_rows // _ROWS_A_NODE), 2))
        return np.unique(times[np.searchsorted(np.cumsum(counts), rows)])

    def _of(self, terms: Collection[int]) -> dict[int, _Means]:
        """For those of the terms that change within subjects."""
        study = self.study
        changing = [j for j in terms if study.covariates.is_varying[study.term_starts[j]] and len(self.nodes) > 1]
        if new := [j for j in changing if j not in self._means]:
            self._learn(new)
        return {j: self._means[j] for j in changing}

    def _learn(self, terms: list[int]) -> None:
        study, nodes = self.study, self.nodes.tolist()
        hats = Basis("visits", nodes[0], nodes[-1], 1, tuple(nodes[1:-1]))
        constant = Basis("constant", nodes[0], nodes[-1])
        blocks = [Block(np.array([0]), hats), *(Block(study.terms[j].columns, constant) for j in terms)]
        gram, (of_hats, *others) = _exchangeable(study).gram(blocks)[0], spans(blocks)
        root = inverse_root(gram[of_hats, of_hats])[0]
        self._metric = root.T @ gram[of_hats, of_hats]
        for term, span, within in zip(terms, others, _variances_at_one_time(study, terms), strict=True):
            shares, rotation = np.linalg.eigh(within)
            explained = root.T @ gram[of_hats, span] @ rotation
            squares = (rotation * (gram[span, span] @ rotation)).sum(axis=0) - (explained**2).sum(axis=0)
            of_time = (shares < _OF_TIME) | (study.n_subjects < SUBJECTS_A_TIME)
            self._means[term] = _Means(root @ explained, squares / max(study.n_rows - hats.size, 1), of_time)

    def of_time_alone(self, terms: Collection[int]) -> set[int]:
        """Those that hardly differ between subjects at one time: a free intercept would leave them nothing."""
        return {term for term, means in self._of(terms).items() if means.of_time.all()}

    def has_a_trend(self, terms: Collection[int]) -> bool:
        """Whether one of these is a column of time alone that rises, or falls, at every step."""
        single = (means for means in self._of(terms).values() if means.of_time.all() and len(means.of_time) == 1)
        steps = (np.diff(means.values[:, 0]) for means in single)
        return any(abs(np.sum(step / (np.abs(step) + 1e-6))) > len(step) - 0.5 for step in steps)

    def needs_a_line(self, terms: Collection[int]) -> bool:
        """Whether any of these is of time alone, or has a mean that changes."""
        means = self._of(terms).values()
        if not means or any(of_term.of_time.any() for of_term in means):
            return bool(means)
        line = self._span(np.vander(self.nodes - self.nodes.mean(), 2, increasing=True))
        for of_term in means:
            whitened = self._metric @ of_term.values
            along = line.T @ whitened
            changes = (whitened**2).sum(axis=0) - ((self._span(np.ones((len(self.nodes), 1))).T @ whitened) ** 2).sum(0)
            curvature = (whitened**2).sum(axis=0) - (along**2).sum(axis=0)
            if (
                _is_beyond_chance(changes - curvature, 1, of_term.variances)
                | _is_beyond_chance(curvature, len(self.nodes) - 2, of_term.variances)
            ).any():
                return True
        return False

    def profiles(self, intercept: Basis, slopes: Mapping[int, Basis]) -> tuple[Profile, ...]:
        """The means of the slopes' free features, as far as they go beyond the ``intercept``'s free functions."""
        means, found = self._of(slopes), list[Profile]()
        if not means:
            return ()
        functions = {j: slopes[j](self.nodes) for j in means}
        of_time = [of_term.values[:, of_term.of_time, None] * functions[j][:, None] for j, of_term in means.items()]
        held = self._span(np.hstack([intercept(self.nodes), *(each.reshape(len(each), -1) for each in of_time)]))
        # In the order of their labels, so that the order of the formula plays no part.
        for term in sorted(means, key=lambda j: self.study.terms[j].label):
            of_term = means[term]
            for column in np.flatnonzero(~of_term.of_time).tolist():
                for function in functions[term].T:
                    feature = of_term.values[:, column] * function
                    rest = (whitened := self._metric @ feature) - held @ (held.T @ whitened)
                    noise = of_term.variances[column] * np.mean(function**2) + _ROUNDING * whitened @ whitened
                    if _is_beyond_chance(rest @ rest, len(rest) - held.shape[1], noise):
                        held = np.column_stack([held, rest / np.linalg.norm(rest)])
                        found.append(self._profile(term, feature, [*intercept.profiles, *found]))
        return tuple(found)

    def _span(self, functions: Array) -> Array:
        whitened = self._metric @ functions
        return whitened @ inverse_root(whitened.T @ whitened)[0]

    def _profile(self, term: int, feature: Array, earlier: list[Profile]) -> Profile:
        """It starts at 0, and goes 1 from there at its furthest."""
        name, change = f"trend of {self.study.terms[term].label}", feature - feature[0]
        count = sum(each.name.partition(" (")[0] == name.partition(" (")[0] for each in earlier)
        values = change / change[np.argmax(np.abs(change).round(12))]
        return Profile(name + (f" ({count + 1})" if count else ""), tuple(self.nodes.tolist()), tuple(values.tolist()))


def _is_beyond_chance(squares: Array, dof: int, variances: Array) -> Array:
    return np.asarray(squares > (special.chdtri(dof, _LEVEL) if dof > 0 else np.inf) * np.maximum(variances, _ROUNDING))


def _exchangeable(study: Study) -> Design:
    weights = study.passes.map(lambda weights, seen: weights * seen.any(axis=1), study.weights, study.observed)
    visits = Visits(study.time, study.starts, weights, study.fixed_effects, passes=study.passes)
    level = 0.0 if study.fixed_effects else _SUBJECT_SHARE
    covariance = replace(named("exchangeable", visits), level=level, noise=1 - level)
    return Design(WorkingModel(study, (visits,) * study.n_outcomes, (covariance,) * study.n_outcomes))


def _variances_at_one_time(study: Study, terms: list[int]) -> list[Array]:
    """For each term, the covariance of its columns between subjects at one time, or else at neighbouring times."""
    times, by_term = study.distinct_times, [study.terms[term].columns for term in terms]
    firsts = np.unique(np.linspace(0, len(times) - 2, _MAX_JUDGED_TIMES).round().astype(int))
    positions = np.union1d(firsts, firsts + 1)
    judged = times[positions]

    def by_time(study: Study) -> tuple[Array, ...]:
        place = np.minimum(np.searchsorted(judged, study.time), len(judged) - 1)
        is_used = (judged[place] == study.time) & study.is_first_at_its_time
        found = [np.bincount(place[is_used], minlength=len(judged))]
        for columns in by_term:
            values = study.values(columns)[is_used]
            found += [np.array([np.bincount(place[is_used], x, len(judged)) for x in values.T]), values.T @ values]
        return tuple(found)

    counts, *sums = study.passes.sum(by_time, study)
    n_ties, before, variances = counts.sum() - len(counts), np.searchsorted(positions, firsts), []
    for totals, squares in zip(sums[::2], sums[1::2], strict=True):
        means = totals / counts
        steps = means[:, before + 1] - means[:, before]
        is_shared = n_ties >= min(_MIN_TIES, len(counts))
        variances.append((squares - means @ totals.T) / n_ties if is_shared else steps @ steps.T / (2 * len(firsts)))
    return variances
