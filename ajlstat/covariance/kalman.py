"""Kalman recursions for errors that are a subject effect + exponential decay in time + noise.

The state is (subject effect, decaying part), and a visit sees their sum. With V the covariance of one
subject's errors and V⁻¹ = W'W, W lower triangular, these kernels apply W and W' in O(visits).

``gains`` has a row for each visit, with the columns below. A missing cell has zero gains and precision.
"""

from __future__ import annotations

import math

from ajlstat.arrays import Array
from ajlstat.compiled import kernel

N_GAINS = 6
CARRY, DECAY, SUBJECT_GAIN, SERIAL_GAIN, PRECISION, WEIGHT = range(N_GAINS)


@kernel
def fill_gains(
    gaps: Array, observed: Array, subject: float, serial: float, noise: float, serial_range: float, gains: Array
) -> float:
    """Fill all but the weights, and return log det V. ``gaps`` is negative at a subject's first visit."""
    log_determinant, running = 0.0, 1.0
    p_subject = p_cross = p_serial = 0.0
    last_gap, decay = -1.0, 0.0
    for row in range(len(gaps)):
        if gaps[row] < 0:
            p_subject, p_cross, p_serial = subject, 0.0, serial
            gains[row, CARRY] = gains[row, DECAY] = 0.0
        else:
            if abs(gaps[row] - last_gap) > 1e-13 * last_gap:
                last_gap, decay = gaps[row], math.exp(-gaps[row] / serial_range)
            p_cross *= decay
            p_serial = serial + decay * decay * (p_serial - serial)
            gains[row, CARRY], gains[row, DECAY] = 1.0, decay
        if observed[row]:
            variance = p_subject + 2 * p_cross + p_serial + noise + 1e-14
            with_subject, with_serial = p_subject + p_cross, p_cross + p_serial
            gains[row, SUBJECT_GAIN] = with_subject / variance
            gains[row, SERIAL_GAIN] = with_serial / variance
            gains[row, PRECISION] = 1 / math.sqrt(variance)
            p_subject -= with_subject * with_subject / variance
            p_cross -= with_subject * with_serial / variance
            p_serial -= with_serial * with_serial / variance
            running *= variance
            if running < 1e-200:
                log_determinant, running = log_determinant + math.log(running), 1.0
        else:
            gains[row, SUBJECT_GAIN] = gains[row, SERIAL_GAIN] = gains[row, PRECISION] = 0.0
    return log_determinant + math.log(running)


@kernel
def forward(gains: Array, values: Array, state: Array) -> None:
    """values ← W values, in place. ``state`` is 2 × columns of zeros."""
    level, serial = state[0], state[1]
    for row in range(len(values)):
        carry, decay, weight = gains[row, CARRY], gains[row, DECAY], gains[row, WEIGHT]
        to_level, to_serial, precision = (gains[row, SUBJECT_GAIN], gains[row, SERIAL_GAIN], gains[row, PRECISION])
        line = values[row]
        for column in range(len(line)):
            expected_level, expected_serial = carry * level[column], decay * serial[column]
            innovation = weight * line[column] - expected_level - expected_serial
            level[column] = expected_level + to_level * innovation
            serial[column] = expected_serial + to_serial * innovation
            line[column] = precision * innovation


@kernel
def backward(gains: Array, values: Array, state: Array) -> None:
    """values ← W' values, in place: `forward` differentiated in reverse."""
    level, serial = state[0], state[1]
    for row in range(len(values) - 1, -1, -1):
        carry, decay, weight = gains[row, CARRY], gains[row, DECAY], gains[row, WEIGHT]
        to_level, to_serial, precision = (gains[row, SUBJECT_GAIN], gains[row, SERIAL_GAIN], gains[row, PRECISION])
        line = values[row]
        for column in range(len(line)):
            pull = precision * line[column] + to_level * level[column] + to_serial * serial[column]
            level[column] = carry * (level[column] - pull)
            serial[column] = decay * (serial[column] - pull)
            line[column] = weight * pull


@kernel
def precision_parts(gains: Array, values: Array, diagonal: Array, state: Array) -> None:
    """diagonal ← the diagonal of V⁻¹, and values ← (the part of V⁻¹ above it) @ values, in place.

    The sum of squared innovations from a visit on is quadratic in the state z there: z'Nz − 2g'z + const.
    N is (n11, n12, n22) and g is ``state``.
    """
    level, serial = state[0], state[1]
    n11 = n12 = n22 = 0.0
    for row in range(len(values) - 1, -1, -1):
        carry, decay, weight = gains[row, CARRY], gains[row, DECAY], gains[row, WEIGHT]
        to_level, to_serial = gains[row, SUBJECT_GAIN], gains[row, SERIAL_GAIN]
        m1, m2 = n11 * to_level + n12 * to_serial, n12 * to_level + n22 * to_serial
        own = gains[row, PRECISION] ** 2 + to_level * m1 + to_serial * m2
        diagonal[row] = weight * weight * own
        line = values[row]
        for column in range(len(line)):
            value = weight * line[column]
            later = to_level * level[column] + to_serial * serial[column]
            level[column] = carry * (level[column] - later + (own - m1) * value)
            serial[column] = decay * (serial[column] - later + (own - m2) * value)
            line[column] = -weight * later
        n11, n12, n22 = (
            carry * (n11 - 2 * m1 + own),
            carry * decay * (n12 - m1 - m2 + own),
            decay * decay * (n22 - 2 * m2 + own),
        )
