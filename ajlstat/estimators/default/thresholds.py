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
JUMP_GUARD_LEVEL = 0.1
TERM_GUARD_LEVEL = 0.03
# The screens only nominate, so they are generous: about this many noise terms get through.
FALSE_NOMINATIONS = 1.0
# 95% of the limiting likelihood ratio for the place of a break (Siegmund 1988).
LOCATION_CUTOFF = 7.35
_MAX_GUARDED_LOCATIONS = 100


def n_locations(n_times: int) -> int:
    """The places that a search tries."""
    return max(n_times - 1, 1)


def jump_guard_level(locations: int) -> float:
    """The gain has already paid for the whole search, and the robust test's far tail is weak."""
    return JUMP_GUARD_LEVEL / min(locations, _MAX_GUARDED_LOCATIONS)


def function_charge(width: int) -> float:
    """A little over AIC's 2 a coefficient: smoothness is for prediction, and should not be starved."""
    return 2.0 * width + 2.0


def jump_charge(width: int, locations: int) -> float:
    """A jump must be significant after its search, and never costs less than a smooth function."""
    return max(float(special.chdtri(width, JUMP_LEVEL / locations)), function_charge(width) + 2 * math.log(locations))


def level_per_term(level: float, n_candidates: int, n_others: int) -> float:
    """Bonferroni's share, eased by the other candidates in the model as in a step-down test of discoveries."""
    return level * (1 + min(n_others, 10) / 4) / max(n_candidates, 1)


def term_threshold(size: int, n_jumps: int, width: int, locations: int, level: float) -> float:
    """The gain that keeps a term of ``size`` functions and some searched jumps: significant, and worth its size."""
    significant = special.chdtri((size + n_jumps) * width, level / (locations if n_jumps else 1))
    return max(float(significant), function_charge(width) * size)
