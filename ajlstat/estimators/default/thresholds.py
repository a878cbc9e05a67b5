"""What the default fit asks of a line, wiggles, a break and a term before it keeps one.

Gains and charges are in deviance, so chi-squared where there is nothing to find. ``width`` is the coefficients that
one function of time brings: the term's columns × outcomes.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from ajlstat.arrays import Array
from ajlstat.basis.breaks import BEND, JUMP

# Chances that noise alone gives a term some break, and gives the model some term. A jump has further checks to pass.
BREAK_LEVEL = {JUMP: 0.01, BEND: 0.008}
TERM_LEVEL = 0.05
# A term must pass two tests, its gain in any of several shapes and a robust one. With these parts of its level for
# each, noise passes both about as often as the level says.
GAIN_SHARE, ROBUST_SHARE = 0.4, 0.5
# The robust test of one outcome is this many times easier if that outcome's own gain passes too. The gain then assumes
# nothing of how outcomes correlate, and the level lies in the robust test's far tail, which is conservative.
SINGLE_OUTCOME_LENIENCE = 4.0
# A term that has once passed both its tests stays at a level this many times easier, so that it does not flicker.
STAYING = 3.0
BREAK_TEST_LEVEL = 0.1  # of a break's robust test
# The screens only nominate, so they are generous: about this many noise terms get through. Their level is also at
# least so many times a term's.
FALSE_NOMINATIONS, NOMINATION_MARGIN = 1.0, 3.0
# 95% of the limiting likelihood ratio for the place of a jump (Siegmund 1988), and of a bend. That has χ²'s 3.84
# only in the limit, since the profile has a corner at each visit.
LOCATION_CUTOFF = {JUMP: 7.35, BEND: 4.5}
# What it costs to have wiggles at all, an uneven stiffness, a roughness for one more outcome, and scatter in one.
WIGGLE_CHARGE, STIFFNESS_CHARGE, OWN_ROUGHNESS_CHARGE, SCATTER_CHARGE = 1.5, 2.0, 5.0, 4.0
# Steps are far easier to read than a line with steps, so that line must gain a little more.
LINE_BESIDE_JUMPS_CHARGE = 2.0
# A gradual change must fit this much better than a jump, to be taken instead. A line has paid some of that already.
GRADUAL_CHARGE, GRADUAL_LINE_CHARGE, LEAST_MARGIN = 6.0, 4.5, 0.25
# Real curves wiggle and scatter with heavier tails than a normal prior's. A break that is judged against them alone,
# and not against the errors, must gain this much more.
HEAVY_TAILS = 0.8
_LINE_LEVEL, _SHOCK_LEVEL, _NOISE_LEVEL = 0.08, 0.05, 0.02
# Nearby places give nearly the same break. A search is worth at most this many independent tries.
_MAX_TRIES = {JUMP: 300, BEND: 8}
_MAX_TESTED_LOCATIONS = 100
# A line, wiggles, or a jump in one gap that the data chose are worth this many tries at a significant term.
_LINE_TRIES, _WIGGLE_TRIES, _JUMP_TRIES = 2.5, 5.0, 3.0
# Each other candidate in the model eases a term's level by this part of Bonferroni's, up to so many of them.
_EASING, _MAX_EASING_TERMS = 0.4, 10


def break_tries(locations: int, order: int) -> int:
    return min(locations, _MAX_TRIES[order])


@lru_cache(maxsize=256)
def break_penalty(width: int, locations: int, order: int) -> float:
    """The gain that a break must bring: significant after its search."""
    return float(special.chdtri(width, BREAK_LEVEL[order] / break_tries(locations, order)))


def break_test_level(locations: int, order: int) -> float:
    """The level of a break's robust test.

    It is corrected for few places: the gain has paid for the whole search, and this test's far tail is weak.
    """
    return BREAK_TEST_LEVEL / min(break_tries(locations, order), _MAX_TESTED_LOCATIONS)


def line_charge(width: int, correlation: Array) -> float:
    """What a slope in time must gain."""
    return _repeats(correlation) * float(special.chdtri(width / _repeats(correlation), _LINE_LEVEL))


def ramp_charge(correlation: Array, margin: float) -> float:
    """By how much a gradual change must fit better than a jump, to be taken instead.

    A jump that outdoes its penalty only by a small ``margin``, as a part of it, gets less benefit of the doubt.
    """
    return _repeats(correlation) * GRADUAL_CHARGE * min(margin, 1.0)


def _repeats(correlation: Array) -> float:
    """How many times over outcomes with this correlation give the same evidence."""
    return float((correlation**2).sum()) / len(correlation)


def is_noise(gains: Array, dofs: Array, correlation: Array) -> bool:
    """Whether each outcome's gain, and their sum, is no more than chance gives so many degrees of freedom."""
    repeats = _repeats(correlation)
    together = special.chdtrc(dofs.sum() / repeats, max(gains.sum(), 0) / repeats)
    return bool(min(together, special.chdtrc(dofs, np.maximum(gains, 0)).min() * len(gains)) > _NOISE_LEVEL)


def shock_threshold(dof: int) -> float:
    """The sum of squares, in so many fast frequencies, that shows shocks."""
    return float(special.chdtri(dof, _SHOCK_LEVEL)) if dof > 0 else float("inf")


def level_per_term(n_candidates: int, n_others: int, fdr: float | None) -> float:
    """The chance that one candidate with no effect gets in, when ``n_others`` are in the model.

    For a false discovery rate it is Benjamini and Hochberg's. Otherwise it is Bonferroni's share, eased a little.
    """
    if fdr is not None:
        return fdr * (n_others + 1) / max(n_candidates, 1)
    return TERM_LEVEL * (1 + _EASING * min(n_others, _MAX_EASING_TERMS)) / max(n_candidates, 1)


def outcome_shares(n_outcomes: int) -> tuple[float, float]:
    """The parts of a term's level for all outcomes together, and for each one alone.

    A sum over outcomes dilutes an effect on one, so the single outcomes have half between them. The fewer they are, the
    more their tests repeat the sum's, which then keeps more than the other half.
    """
    return (1 + 1 / n_outcomes) / 2, 1 / (2 * n_outcomes)


def excess(
    together: Array | float, best_alone: Array | float, dof: Array | int, n_outcomes: int, level: float
) -> Array:
    """By how much gains pass at a level, over all outcomes or in the best one. ``dof`` is for one outcome."""
    distinct, which = np.unique(dof, return_inverse=True)
    joint, single = (min(level * share, 1.0) for share in outcome_shares(n_outcomes))
    needed = special.chdtri(distinct * n_outcomes, joint)[which], special.chdtri(distinct, single)[which]
    return np.maximum(together - needed[0], best_alone - needed[1])


def shape_tries(*, has_line: bool, has_wiggles: bool, locations: int) -> float:
    smooth = _WIGGLE_TRIES if has_wiggles else _LINE_TRIES if has_line else 1
    return smooth * (_JUMP_TRIES * locations if locations > 1 else 1)
