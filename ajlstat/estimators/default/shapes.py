"""Choosing each term's shape in turn, with the others profiled out through one Gram matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.design.products import Block, Design, spans
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.gains import Pool, Scorer
from ajlstat.estimators.default.structure import Spaces, Structure
from ajlstat.linalg import inverse_root

_MAX_PASSES, _EXTRA_JUMPS = 6, 5
_ROWS_FOR_A_FREE_FUNCTION = 8


class Choice(NamedTuple):
    """A rung, and steps by their position in the dictionary's breaks."""

    rung: int
    steps: tuple[int, ...]


@dataclass(frozen=True)
class Dictionary:
    """All that a term may use: ``basis`` has its richest rung and every break open to it.

    ``features`` (functions × columns) locates these in the Gram matrix, where the smooth functions are
    ordered so that each rung is the first so many.
    """

    rungs: list[Basis]
    basis: Basis
    known: tuple[int, ...]
    features: Array

    def used(self, choice: Choice) -> Array:
        steps = (self.basis.smooth_size + step for step in choice.steps)
        return self.features[[*range(self.rungs[choice.rung].size), *steps]].ravel()

    def choice_for(self, basis: Basis) -> Choice:
        """The least choice that holds the basis, or as much of it as the dictionary can."""
        smooth = basis.with_breaks(())
        holds = (number for number, rung in enumerate(self.rungs) if union([rung, smooth]) == rung)
        steps = {number for number, time in enumerate(self.basis.breaks) if time in basis.breaks}
        return Choice(next(holds, len(self.rungs) - 1), tuple(sorted(steps.union(self.known))))

    def basis_for(self, choice: Choice) -> Basis:
        return self.rungs[choice.rung].with_breaks(self.basis.breaks[step] for step in choice.steps)


@lru_cache(maxsize=64)
def nested_functions(rungs: tuple[Basis, ...]) -> Array:
    """Coefficients on the last rung of functions whose first ``rung.size`` span each rung."""
    functions = np.empty((rungs[-1].size, 0))
    for rung in rungs:
        new = embedding(rung, rungs[-1])
        new = new / np.linalg.norm(new, axis=0)
        new = np.linalg.svd(new - functions @ (functions.T @ new), full_matrices=False)[0]
        functions = np.hstack([functions, new[:, : rung.size - functions.shape[1]]])
    return functions


class ShapeSearch:
    """One round of the search, under one working covariance and with jumps on a fixed ``grid``."""

    def __init__(
        self, design: Design, spaces: Spaces, structure: Structure, outcomes: Array, scorer: Scorer, grid: list[float]
    ) -> None:
        self.study, self.spaces, self.scorer = design.study, spaces, scorer
        self.locations = thresholds.n_locations(len(self.study.distinct_times))
        rungs = {number: self._rungs(number, structure) for number in structure}
        known = {time for number in structure for time in spaces.known_breaks(number)}
        blocks = []
        for number, own in rungs.items():
            searches = spaces.searches_jumps(number) and own[-1].kind != "visits"
            breaks = [*grid, *known] if searches else spaces.known_breaks(number)
            blocks.append(Block(self.study.terms[number].columns, own[-1].with_breaks(breaks)))
        self.gram, self.cross = design.gram(blocks), design.cross(blocks, outcomes)
        self.dictionaries: dict[int, Dictionary] = {}
        for (number, own), (columns, basis), span in zip(rungs.items(), blocks, spans(blocks), strict=True):
            features = np.arange(span.start, span.stop).reshape(len(columns), -1).T
            steps = tuple(basis.breaks.index(time) for time in spaces.known_breaks(number))
            self.dictionaries[number] = Dictionary(own, basis, steps, features)
            change = block_diag(*[nested_functions(tuple(own))] * len(columns))
            self._reorder(features[: basis.smooth_size].T.ravel(), change)
        self.choices = {number: self.dictionaries[number].choice_for(basis) for number, basis in structure.items()}

    def _rungs(self, number: int, structure: Structure) -> list[Basis]:
        """The intercept's rungs also hold the bases that options fix for other terms."""
        rungs = self.spaces.rungs(number)
        if number or not self.study.terms[0].options.is_flexible:
            return rungs
        fixed = [self.spaces.rungs(j)[0] for j in structure if not self.study.terms[j].options.searches_smoothness]
        return list({basis.size: basis for basis in (union([rung, *fixed]) for rung in rungs)}.values())

    def _reorder(self, features: Array, change: Array) -> None:
        self.gram[:, features] = change.T @ self.gram[:, features]
        self.gram[:, :, features] = self.gram[:, :, features] @ change
        self.cross[features] = change.T @ self.cross[features]

    def run(self, max_size: Mapping[int, float], max_jumps: Mapping[int, int]) -> Structure:
        """The structure at which no one term can do better. Each is held to a smooth size and a count of jumps."""
        slopes = [number for number in self.choices if number]
        free_intercept = self._free_intercept()
        settled = 0
        for visit in range(_MAX_PASSES * len(slopes)):
            number = slopes[visit % len(slopes)]
            before = self.choices.get(number)
            # With the intercept left free, a slope cannot profit from a jump that belongs to the intercept.
            intercept = self.dictionaries[0].used(self.choices[0]) if free_intercept is None else free_intercept
            self._choose(
                number, intercept, Choice(0, self.dictionaries[number].known), max_size[number], max_jumps[number]
            )
            settled = settled + 1 if self.choices.get(number) == before else 1
            if settled >= len(slopes):
                break
        structure = self.spaces.with_parents(self._structure())
        least = Choice(0, self.dictionaries[0].known)
        if self.study.terms[0].options.is_flexible:
            least = self.dictionaries[0].choice_for(self.spaces.closed(structure | {0: self.spaces.start(0, 1)})[0])
        self._choose(0, np.empty(0, dtype=int), least, max_size[0], max_jumps[0])
        rung, steps = self.choices[0]
        own = tuple(step for step in steps if step not in least.steps or step in self.dictionaries[0].known)
        return structure | {0: self.dictionaries[0].basis_for(Choice(rung, own))}

    def _structure(self) -> Structure:
        ordered = (number for number in self.dictionaries if number in self.choices)
        return {number: self.dictionaries[number].basis_for(self.choices[number]) for number in ordered}

    def _free_intercept(self) -> Array | None:
        """Features that span the intercept's whole dictionary, if the rows can spare so many."""
        features = self.dictionaries[0].features.ravel()
        gram = self.gram[:, features][:, :, features].sum(axis=0)
        scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-280))
        _, order, rank, _ = lapack.dpstrf(gram * scale * scale[:, None], tol=1e-9)
        affordable = self.study.n_subjects > 2 or rank * _ROWS_FOR_A_FREE_FUNCTION <= self.study.n_rows
        return features[order[:rank] - 1] if affordable and 3 * rank <= self.study.n_rows else None

    def _pool(self, number: int, intercept: Array) -> Pool:
        own = self.dictionaries[number].features
        slopes = (self.dictionaries[j].used(choice) for j, choice in self.choices.items() if j not in (0, number))
        others = np.concatenate([intercept, *slopes])
        both, n = np.append(others, own), len(others)
        information, scores, lengths = [], [], []
        for whole in self.gram:
            gram = whole.take(both, axis=0).take(both, axis=1)
            root = inverse_root(gram[:n, :n])[0]
            shared = gram[n:, :n] @ root
            information.append((gram[n:, n:] - shared @ shared.T).reshape(own.shape * 2))
            scores.append(self.cross[own] - (shared @ (root.T @ self.cross[others])).reshape(*own.shape, -1))
            lengths.append(gram.diagonal()[n:].reshape(own.shape).mean(axis=1))
        return Pool(self.scorer, np.array(information), np.array(scores), np.array(lengths))

    def _choose(self, number: int, intercept: Array, least: Choice, max_size: float, max_jumps: int) -> None:
        dictionary = self.dictionaries[number]
        dictionary = replace(dictionary, rungs=[rung for rung in dictionary.rungs if rung.size <= max_size])
        may_drop = self.study.terms[number].options.select and not any(
            number in self.study.terms[other].parents for other in self.choices
        )
        max_jumps *= self.spaces.searches_jumps(number)
        if len(dictionary.rungs) == least.rung + 1 and not (may_drop or max_jumps):
            self.choices[number] = least
            return
        level = self.spaces.level_per_term(thresholds.TERM_LEVEL, {number, *self.choices}) if may_drop else None
        choice = best_shape(self._pool(number, intercept), dictionary, least, self.locations, max_jumps, level)
        if choice is None:
            self.choices.pop(number, None)
        else:
            self.choices[number] = choice


def best_shape(
    pool: Pool, dictionary: Dictionary, least: Choice, locations: int, max_jumps: int, level: float | None
) -> Choice | None:
    """The rung and steps, from ``least`` up, whose gain most exceeds their charges.

    Given a ``level``, only shapes that are significant at it compete, and there may be none.
    """
    width = pool.scores.shape[2] * pool.scores.shape[3]
    function_charge, jump_charge = thresholds.function_charge(width), thresholds.jump_charge(width, locations)
    n_smooth = dictionary.basis.smooth_size
    for step in least.steps:
        pool = pool.take(n_smooth + step)
    at_rung, taken = [], 0
    for rung in dictionary.rungs:
        pool, taken = pool.take(0, rung.size - taken).tail(rung.size - taken), rung.size
        at_rung.append(pool.tail(n_smooth - taken))

    best, best_score, most = None, -np.inf, max_jumps
    # Rich rungs first: they need few jumps, and a poorer one cannot afford many more than the best so far.
    for number in range(len(at_rung) - 1, least.rung - 1, -1):
        steps, gain = _add_jumps(at_rung[number], jump_charge, most)
        if len(steps) == most < max_jumps:
            continue  # It takes a staircase to stand in for the smooth part.
        if len(steps) > 1:
            steps, gain = _place_again(at_rung[number], steps, jump_charge)
        size = dictionary.rungs[number].size + len(least.steps)
        score = gain - function_charge * size - jump_charge * len(steps)
        if score > best_score and (
            not level or gain > thresholds.term_threshold(size, len(steps), width, locations, level)
        ):
            best, best_score = Choice(number, tuple(sorted((*least.steps, *steps)))), score
            most = min(max_jumps, len(steps) + _EXTRA_JUMPS)
    return best


def _best_step(pool: Pool) -> tuple[int, float]:
    gains = pool.gains()
    step = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))
    return step, float(gains[step])


def _add_jumps(pool: Pool, charge: float, most: int) -> tuple[list[int], float]:
    """Add jumps greedily while they pay."""
    steps: list[int] = []
    while len(steps) < most and pool.scores.shape[1]:
        step, gain = _best_step(pool)
        if gain <= charge:
            break
        steps.append(step)
        pool = pool.take(step)
    return steps, pool.gain


def _place_again(pool: Pool, steps: list[int], charge: float) -> tuple[list[int], float]:
    """Re-place each jump given the others, and drop those that no longer pay."""
    placed: list[int] = []
    for position in range(len(steps)):
        others = pool
        for step in steps[position + 1 :]:
            others = others.take(step)
        step, gain = _best_step(others)
        if gain > charge:
            placed.append(step)
            pool = pool.take(step)
    return placed, pool.gain
