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
# 95% of the limiting likelihood ratio for the place of a break (Siegmund 1988).
LOCATION_CUTOFF = 7.35
_MAX_LOCATIONS = 500


def n_locations(n_times: int) -> int:
    """The places that a search tries. Past some hundreds, neighbours are too alike to count apart."""
    return min(max(n_times - 1, 1), _MAX_LOCATIONS)


def function_charge(width: int) -> float:
    """A little over AIC's 2 a coefficient: smoothness is for prediction, and should not be starved."""
    return 2.0 * width + 2.0


def jump_charge(width: int, locations: int) -> float:
    """A jump must be significant after its search, and never costs less than a smooth function."""
    return max(float(special.chdtri(width, JUMP_LEVEL / locations)), function_charge(width) + 2 * math.log(locations))


def term_threshold(n_coefficients: int, n_jumps: int, locations: int, n_candidates: int) -> float:
    """The gain that keeps a term with this many coefficients."""
    searched = locations if n_jumps else 1
    return float(special.chdtri(n_coefficients, TERM_LEVEL / (max(n_candidates, 1) * searched)))
