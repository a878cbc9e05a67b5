"""What the default fit asks of a function, a jump and a term before it keeps one.

A gain is the fall in the standardised sum of squares, so chi-squared where there is nothing to find.
``width`` is the coefficients that one function of time brings: the term's columns × outcomes.
"""

from __future__ import annotations

import math

from scipy import special

# Chances that noise alone gives a term some jump, and gives the model some term.
JUMP_LEVEL = 0.005
TERM_LEVEL = 0.05
# The cluster-robust tests that back those up. A term's is stricter, since its shape was picked from several.
JUMP_TEST_LEVEL = 0.1
TERM_TEST_LEVEL = 0.03
# The screens only nominate, so they are generous: about this many noise terms get through.
FALSE_NOMINATIONS = 1.0
# 95% of the limiting likelihood ratio for the place of a break (Siegmund 1988).
LOCATION_CUTOFF = 7.35
_MAX_TESTED_LOCATIONS = 100
# Each other candidate in the model eases a term's level by this part of Bonferroni's, up to so many of them.
_EASING, _MAX_EASING_TERMS = 0.25, 10


def jump_test_level(locations: int) -> float:
    """The level of a jump's robust test.

    It is corrected for few places: the gain has paid for the whole search, and this test's far tail is weak.
    """
    return JUMP_TEST_LEVEL / min(locations, _MAX_TESTED_LOCATIONS)


def function_penalty(width: int) -> float:
    """The gain that one smooth function must bring.

    It is a little over AIC's 2 a coefficient: smoothness is for prediction, and should not be starved.
    """
    return 2.0 * width + 2.0


def jump_penalty(width: int, locations: int) -> float:
    """The gain that a jump must bring: significant after its search, and never less than a smooth function's."""
    return max(float(special.chdtri(width, JUMP_LEVEL / locations)), function_penalty(width) + 2 * math.log(locations))


def level_per_term(level: float, n_candidates: int, n_others: int) -> float:
    """Bonferroni's share, eased by the other candidates in the model as in a step-down test of discoveries."""
    return level * (1 + _EASING * min(n_others, _MAX_EASING_TERMS)) / max(n_candidates, 1)


def term_threshold(size: int, n_jumps: int, width: int, locations: int, level: float) -> float:
    """The gain that keeps a term of ``size`` functions and some searched jumps: significant, and worth its size."""
    significant = special.chdtri((size + n_jumps) * width, level / (locations if n_jumps else 1))
    return max(float(significant), function_penalty(width) * size)
