"""One term's choice of a smooth part and jumps. This is where a jump is accepted, pending its robust test."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, embedding, union
from ajlstat.estimators.default import thresholds
from ajlstat.estimators.default.gains import Pool, first_best

# A poorer smooth part may have this many more jumps than the best shape so far.
_EXTRA_JUMPS = 5


class Choice(NamedTuple):
    """A smooth part and steps, by their positions in the dictionary's nested bases and breaks."""

    smooth: int
    steps: tuple[int, ...]


@dataclass(frozen=True)
class Dictionary:
    """All that a term may use: ``basis`` has its richest smooth part and every break open to it.

    ``features`` (functions × columns) locates these in the Gram matrix, where the smooth functions are
    ordered so that each nested basis is the first so many.
    """

    nested: list[Basis]
    basis: Basis
    known: tuple[int, ...]
    features: Array

    def used(self, choice: Choice) -> Array:
        steps = (self.basis.smooth_size + step for step in choice.steps)
        return self.features[[*range(self.nested[choice.smooth].size), *steps]].ravel()

    def choice_for(self, basis: Basis) -> Choice:
        """The least choice that holds the basis, or as much of it as the dictionary can."""
        smooth = basis.with_breaks(())
        holds = (position for position, each in enumerate(self.nested) if union([each, smooth]) == each)
        steps = {position for position, each in enumerate(self.basis.breaks) if each in basis.breaks}
        return Choice(next(holds, len(self.nested) - 1), tuple(sorted(steps.union(self.known))))

    def basis_for(self, choice: Choice) -> Basis:
        return self.nested[choice.smooth].with_breaks(self.basis.breaks[step] for step in choice.steps)


@lru_cache(maxsize=64)
def nested_functions(bases: tuple[Basis, ...]) -> Array:
    """Coefficients on the last of nested bases, of functions whose first ``basis.size`` span each basis."""
    functions = np.empty((bases[-1].size, 0))
    for basis in bases:
        new = embedding(basis, bases[-1])
        new = new / np.linalg.norm(new, axis=0)
        new = np.linalg.svd(new - functions @ (functions.T @ new), full_matrices=False)[0]
        functions = np.hstack([functions, new[:, : basis.size - functions.shape[1]]])
    return functions


def best_shape(
    pool: Pool, dictionary: Dictionary, *, least: Choice, locations: int, max_jumps: int, level: float | None
) -> Choice | None:
    """The shape of one term that scores best, given the other terms.

    A shape is a smooth part of m functions and a set J of jumps, and holds at least ``least``. Its score is

        gain(m, J) − function_penalty · m − jump_penalty · |J|

    where the gain is the fall in the standardised sum of squares (see `Pool`), and a known break counts as a
    function. Each smooth part takes its jumps greedily, and then each jump is placed again given the others.

    Given a ``level``, only shapes whose gain is significant at it compete, and there may be none.
    """
    width = pool.scores.shape[2] * pool.scores.shape[3]
    function_penalty, jump_penalty = thresholds.function_penalty(width), thresholds.jump_penalty(width, locations)
    pools = _steps_net_of_smooth_parts(pool, dictionary, least)
    best, best_score, most = None, -np.inf, max_jumps
    # Rich smooth parts first: they need few jumps, and a poorer one cannot afford many more than the best so far.
    for smooth in reversed(range(least.smooth, len(pools))):
        steps, gain = _add_jumps(pools[smooth], jump_penalty, most)
        needs_a_staircase = len(steps) == most and most < max_jumps
        if needs_a_staircase:
            continue
        if len(steps) > 1:
            steps, gain = _place_again(pools[smooth], steps, jump_penalty)
        size = dictionary.nested[smooth].size + len(least.steps)
        score = gain - function_penalty * size - jump_penalty * len(steps)
        if score <= best_score:
            continue
        if level is None or gain > thresholds.term_threshold(size, len(steps), width, locations, level):
            best, best_score = Choice(smooth, tuple(sorted((*least.steps, *steps)))), score
            most = min(max_jumps, len(steps) + _EXTRA_JUMPS)
    return best


def _steps_net_of_smooth_parts(pool: Pool, dictionary: Dictionary, least: Choice) -> list[Pool]:
    """For each nested basis, the pool of steps once that basis and the steps of ``least`` are taken."""
    n_smooth = dictionary.basis.smooth_size
    for step in least.steps:
        pool = pool.take(n_smooth + step)
    pools, taken = [], 0
    for basis in dictionary.nested:
        added = basis.size - taken
        pool, taken = pool.take(0, added).tail(added), basis.size
        pools.append(pool.tail(n_smooth - taken))
    return pools


def _best_step(pool: Pool) -> tuple[int, float]:
    """The step that gains most, and its gain."""
    gains = pool.gains()
    step = first_best(gains)
    return step, float(gains[step])


def _add_jumps(pool: Pool, penalty: float, most: int) -> tuple[list[int], float]:
    """Add jumps greedily while they pay."""
    steps: list[int] = []
    while len(steps) < most and pool.scores.shape[1]:
        step, gain = _best_step(pool)
        if gain <= penalty:
            break
        steps.append(step)
        pool = pool.take(step)
    return steps, pool.gain


def _place_again(pool: Pool, steps: list[int], penalty: float) -> tuple[list[int], float]:
    """Re-place each jump given the others, and drop those that no longer pay."""
    placed: list[int] = []
    for position in range(len(steps)):
        others = pool
        for step in steps[position + 1 :]:
            others = others.take(step)
        step, gain = _best_step(others)
        if gain > penalty:
            placed.append(step)
            pool = pool.take(step)
    return placed, pool.gain
