"""Kalman recursions for errors that are a subject's level and slope + exponential decay in time + noise.

The state is (level, slope, decaying part). A visit's error, times its weight, is h'state + noise, with the loadings
h = (LEVEL_LOADING, SLOPE_LOADING, 1). With V the covariance of one subject's errors and V⁻¹ = W'W, W lower
triangular, these kernels apply W and W' in O(visits).

``gains`` has a row for each visit, with the columns below. A missing cell has zero gains and precision.
"""

import math

from ajlstat.arrays import Array
from ajlstat.compiled import helper, kernel

JITTER = 1e-14  # added to the noise, so that tied times leave a variance
N_GAINS = 9
CARRY, DECAY, LEVEL_LOADING, SLOPE_LOADING, LEVEL_GAIN, SLOPE_GAIN, SERIAL_GAIN, PRECISION, WEIGHT = range(N_GAINS)


@kernel
def fill_gains(
    gaps: Array, loadings: Array, weights: Array, variances: Array, serial_range: float, is_fixed: bool, gains: Array
) -> float:
    """Fill in the gains, and return log det V.

    ``gaps`` is negative at a subject's first visit, ``loadings`` (2 × visits) are the level's and slope's, and
    ``weights`` are the inverse scales of the errors. ``variances`` are of the level, level with slope, slope,
    decaying part and noise.

    A level that ``is_fixed`` has infinite variance, and is not scaled by the weights. The first observed visit then
    sets it exactly, and carries no information.
    """
    serial, noise = variances[3], variances[4]
    log_determinant, running = 0.0, 1.0
    p11 = p12 = p13 = p22 = p23 = p33 = 0.0
    last_gap, decay, is_unknown = -1.0, 0.0, False
    for row in range(len(gaps)):
        if gaps[row] < 0:
            p11, p12, p22, p33 = variances[0], variances[1], variances[2], serial
            p13 = p23 = gains[row, CARRY] = gains[row, DECAY] = 0.0
            is_unknown = is_fixed
        else:
            if serial > 0 and abs(gaps[row] - last_gap) > 1e-13 * last_gap:
                last_gap, decay = gaps[row], math.exp(-gaps[row] / serial_range)
            p13, p23, p33 = decay * p13, decay * p23, serial + decay * decay * (p33 - serial)
            gains[row, CARRY], gains[row, DECAY] = 1.0, decay
        weight = weights[row]
        h1, h2 = weight if is_fixed else loadings[0, row], loadings[1, row]
        k1 = k2 = k3 = precision = 0.0
        if weight > 0:
            c1, c2, c3 = p11 * h1 + p12 * h2 + p13, p12 * h1 + p22 * h2 + p23, p13 * h1 + p23 * h2 + p33
            variance = c1 * h1 + c2 * h2 + c3 + noise + JITTER
            if is_unknown:
                k1, is_unknown = 1 / h1, False
                p11, p12, p13 = p11 - 2 * k1 * c1 + k1 * k1 * variance, p12 - k1 * c2, p13 - k1 * c3
            else:
                inverse = 1 / variance
                k1, k2, k3, precision = c1 * inverse, c2 * inverse, c3 * inverse, math.sqrt(inverse)
                p11, p12, p13 = p11 - k1 * c1, p12 - k1 * c2, p13 - k1 * c3
                p22, p23, p33 = p22 - k2 * c2, p23 - k2 * c3, p33 - k3 * c3
                running *= variance / (weight * weight)
                if not 1e-100 < running < 1e100:
                    log_determinant, running = log_determinant + math.log(running), 1.0
        gains[row, LEVEL_LOADING], gains[row, SLOPE_LOADING] = h1, h2
        gains[row, LEVEL_GAIN], gains[row, SLOPE_GAIN], gains[row, SERIAL_GAIN] = k1, k2, k3
        gains[row, PRECISION], gains[row, WEIGHT] = precision, weight
    return log_determinant + math.log(running)


@kernel
def forward(gains: Array, values: Array, state: Array) -> None:
    """values ← W values, in place. ``state`` is 3 × columns of zeros."""
    level, slope, serial = state[0], state[1], state[2]
    for row in range(len(values)):
        carry, decay = gains[row, CARRY], gains[row, DECAY]
        h1, h2 = gains[row, LEVEL_LOADING], gains[row, SLOPE_LOADING]
        k1, k2, k3 = gains[row, LEVEL_GAIN], gains[row, SLOPE_GAIN], gains[row, SERIAL_GAIN]
        precision, weight = gains[row, PRECISION], gains[row, WEIGHT]
        line = values[row]
        for column in range(len(line)):
            z1, z2, z3 = carry * level[column], carry * slope[column], decay * serial[column]
            innovation = weight * line[column] - h1 * z1 - h2 * z2 - z3
            level[column] = z1 + k1 * innovation
            slope[column] = z2 + k2 * innovation
            serial[column] = z3 + k3 * innovation
            line[column] = precision * innovation


@helper
def _from_the_end(step: int, count: int) -> int:
    """If the compiler can see that rows are taken backwards, it leaves the loop over their columns unvectorised."""
    return (2 * count - 1 - step) % count


@kernel
def backward(gains: Array, values: Array, state: Array) -> None:
    """values ← W' values, in place: `forward` differentiated in reverse."""
    level, slope, serial = state[0], state[1], state[2]
    for step in range(len(values)):
        row = _from_the_end(step, len(values))
        carry, decay = gains[row, CARRY], gains[row, DECAY]
        h1, h2 = gains[row, LEVEL_LOADING], gains[row, SLOPE_LOADING]
        k1, k2, k3 = gains[row, LEVEL_GAIN], gains[row, SLOPE_GAIN], gains[row, SERIAL_GAIN]
        precision, weight = gains[row, PRECISION], gains[row, WEIGHT]
        line = values[row]
        for column in range(len(line)):
            z1, z2, z3 = level[column], slope[column], serial[column]
            pull = precision * line[column] + k1 * z1 + k2 * z2 + k3 * z3
            level[column] = carry * (z1 - h1 * pull)
            slope[column] = carry * (z2 - h2 * pull)
            serial[column] = decay * (z3 - pull)
            line[column] = weight * pull


@kernel
def precision_parts(gains: Array, values: Array, diagonal: Array, state: Array) -> None:
    """diagonal ← the diagonal of V⁻¹, and values ← (the part of V⁻¹ above it) @ values, in place.

    The sum of squared innovations from a visit on is quadratic in the state z there: z'Nz − 2g'z + const.
    N is (n11, …, n33) and g is ``state``.
    """
    level, slope, serial = state[0], state[1], state[2]
    n11 = n12 = n13 = n22 = n23 = n33 = 0.0
    for step in range(len(values)):
        row = _from_the_end(step, len(values))
        carry, decay, weight = gains[row, CARRY], gains[row, DECAY], gains[row, WEIGHT]
        h1, h2 = gains[row, LEVEL_LOADING], gains[row, SLOPE_LOADING]
        k1, k2, k3 = gains[row, LEVEL_GAIN], gains[row, SLOPE_GAIN], gains[row, SERIAL_GAIN]
        m1, m2, m3 = n11 * k1 + n12 * k2 + n13 * k3, n12 * k1 + n22 * k2 + n23 * k3, n13 * k1 + n23 * k2 + n33 * k3
        entry = gains[row, PRECISION] ** 2 + k1 * m1 + k2 * m2 + k3 * m3
        diagonal[row] = weight * weight * entry
        line = values[row]
        for column in range(len(line)):
            value = weight * line[column]
            later = k1 * level[column] + k2 * slope[column] + k3 * serial[column]
            level[column] = carry * (level[column] - h1 * later + (entry * h1 - m1) * value)
            slope[column] = carry * (slope[column] - h2 * later + (entry * h2 - m2) * value)
            serial[column] = decay * (serial[column] - later + (entry - m3) * value)
            line[column] = -weight * later
        n11 = carry * (n11 - 2 * h1 * m1 + entry * h1 * h1)
        n12 = carry * (n12 - h1 * m2 - h2 * m1 + entry * h1 * h2)
        n22 = carry * (n22 - 2 * h2 * m2 + entry * h2 * h2)
        n13 = carry * decay * (n13 - h1 * m3 - m1 + entry * h1)
        n23 = carry * decay * (n23 - h2 * m3 - m2 + entry * h2)
        n33 = decay * decay * (n33 - 2 * m3 + entry)
