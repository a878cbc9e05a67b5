"""Abrupt changes in a function of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array

JUMP, BEND = 0, 1
KINDS = {JUMP: "jump", BEND: "bend"}


class Break(NamedTuple):
    """A change at ``time`` in the derivative of this ``order``: a `JUMP` in the level, or a `BEND` in the slope."""

    time: float
    order: int = JUMP


def break_functions(breaks: Sequence[Break], times: Array) -> Array:
    """Times × breaks: (t − time)^order from each break's time on, and 0 before it."""
    values = (times[:, None] >= np.array([each.time for each in breaks])).astype(float)
    for position, each in enumerate(breaks):
        if each.order != JUMP:
            values[:, position] *= (times - each.time) ** each.order
    return values
