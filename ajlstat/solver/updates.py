"""Compiled updates of one block of coefficients, given the rest. `descent` describes the layouts."""

import math

import numpy as np

from ajlstat.arrays import Array
from ajlstat.compiled import helper, inlined


@helper
def dot(left: Array, i: int, right: Array, j: int, count: int) -> float:
    total = 0.0
    i, j = np.uint64(i), np.uint64(j)  # type: ignore[assignment]
    for step in range(np.uint64(count)):  # unsigned indices let the loop vectorise
        total += left[i + step] * right[j + step]
    return total


@helper
def dots(
    left: Array, i: int, right: Array, j: int, stride: int, length: int, out: Array, at: int, gap: int, count: int
) -> None:
    """out[at + n · gap] ← left[i:] · right[j + n · stride:] for n below ``count``, four at a time to share loads."""
    for n in range(0, count - 3, 4):
        a, b = np.uint64(j + n * stride), np.uint64(j + (n + 1) * stride)
        c, d = np.uint64(j + (n + 2) * stride), np.uint64(j + (n + 3) * stride)
        first = second = third = fourth = 0.0
        for step in range(np.uint64(length)):
            value = left[np.uint64(i) + step]
            first += value * right[a + step]
            second += value * right[b + step]
            third += value * right[c + step]
            fourth += value * right[d + step]
        out[at + n * gap], out[at + (n + 1) * gap] = first, second
        out[at + (n + 2) * gap], out[at + (n + 3) * gap] = third, fourth
    for n in range(count - count % 4, count):
        out[at + n * gap] = dot(left, i, right, j + n * stride, length)


@helper
def _total_variation(x: Array, at: int, size: int, prices: Array, price_at: int, step: float, work: Array) -> None:
    """x ← argmin ½‖u − x‖² + step Σ price_m |u_(m+1) − u_m| on x[at:at + size], by dynamic programming.

    The derivative of the best cost up to m is piecewise linear and increasing in u_m. Its knots are kept in
    work[0], and the change of slope and of intercept at each in work[1] and work[2]. Clipping it at ±price
    gives the interval work[3], work[4] to which u_m is confined given u_(m+1).
    """
    first, last, previous = size, size - 1, 0.0
    for m in range(size):
        price = step * prices[price_at + m] if m < size - 1 else 0.0
        slope, intercept = 1.0, -x[at + m] - previous
        while first <= last and slope * work[0, first] + intercept < -price:
            slope += work[1, first]
            intercept += work[2, first]
            first += 1
        work[3, m] = (-price - intercept) / slope
        top_slope, top_intercept = 1.0, -x[at + m] + previous
        while first <= last and top_slope * work[0, last] + top_intercept > price:
            top_slope -= work[1, last]
            top_intercept -= work[2, last]
            last -= 1
        work[4, m] = (price - top_intercept) / top_slope
        first -= 1
        last += 1
        work[0, first], work[1, first], work[2, first] = work[3, m], slope, intercept + price
        work[0, last], work[1, last], work[2, last] = work[4, m], -top_slope, price - top_intercept
        previous = price
    value = work[3, size - 1]
    for m in range(size - 1, -1, -1):
        value = work[3, m] if value < work[3, m] else work[4, m] if value > work[4, m] else value
        x[at + m] = value


@helper
def _shrink(target: Array, curvature: Array, count: int, level: float, norm: float) -> None:
    """target ← argmin Σ (½ curvature u² − target u) + level ‖u‖, by Newton's method on ‖u‖ from ``norm``."""
    if dot(target, 0, target, 0, count) <= level * level:
        for i in range(count):
            target[i] = 0.0
        return
    if level == 0:
        for i in range(count):
            target[i] = target[i] / curvature[i] if curvature[i] > 0 else 0.0
        return
    for _ in range(60):
        total = slope = 0.0
        for i in range(count):
            inverse = 1 / (curvature[i] * norm + level)
            share = (target[i] * inverse) ** 2
            total += share
            slope += share * curvature[i] * inverse
        move = total * (math.sqrt(total) - 1) / slope
        norm = norm + move if norm + move > 0 else 0.0
        if abs(move) <= 1e-8 * norm:
            break
    for i in range(count):
        target[i] *= norm / (curvature[i] * norm + level)


@helper
def _apply(matrix: Array, at: int, span: int, piece: int, source: Array, start: int, out: Array) -> None:
    """out ← matrix @ source, on the stretch start:start + span of both. The matrix has diagonal blocks of ``piece``."""
    for first in range(0, span, piece):
        dots(source, start + first, matrix, at + first * piece, piece, piece, out, start + first, np.int64(1), piece)


@inlined
def update_smooth(
    local: Array,
    span: int,
    piece: int,
    pattern: Array,
    vectors: Array,
    at: int,
    values: Array,
    value_at: int,
    level: float,
) -> float:
    """The exact minimiser over a block without fusion; ``at`` is negative if its Gram block is diagonal.

    local[0] holds the scores and local[1] the coefficients, which are replaced. Returns δ'Gδ for the move δ.
    """
    scores, current, target, curvature, rotated = local[0], local[1], local[2], local[3], local[4]
    count = span * len(pattern)
    for k in range(len(pattern)):
        if at >= 0:
            _apply(vectors, at + 3 * pattern[k] * span * piece, span, piece, scores, k * span, target)
            _apply(vectors, at + 3 * pattern[k] * span * piece, span, piece, current, k * span, rotated)
        of_outcome, eigenvalues = curvature[k * span :], values[value_at + pattern[k] * span :]
        for i in range(span):
            of_outcome[i] = eigenvalues[i]
    if at < 0:
        for i in range(count):
            target[i], rotated[i] = scores[i], current[i]
    for i in range(count):
        target[i] = (target[i] + curvature[i] * rotated[i]) * (curvature[i] > 0)
    _shrink(target, curvature, count, level, math.sqrt(dot(current, 0, current, 0, count)))
    change = 0.0
    for i in range(count):
        change += curvature[i] * (target[i] - rotated[i]) ** 2
        current[i] = target[i]
    if at >= 0:
        for k in range(len(pattern)):
            _apply(vectors, at + (3 * pattern[k] + 1) * span * piece, span, piece, target, k * span, current)
    return change


@helper
def update_fused(
    local: Array,
    span: int,
    piece: int,
    size: int,
    pattern: Array,
    matrices: Array,
    at: int,
    largest: float,
    level: float,
    prices: Array,
    price_at: int,
    to_basis: Array,
    work: Array,
) -> float:
    """Accelerated proximal gradient steps on a fused block, in the basis's own coordinates.

    The proximal map is the total-variation map followed by group shrinkage. Returns the squared size of
    the first step, on the scale of the loss: 0 exactly where the block's optimality conditions hold.
    """
    point, last, linear, current, trial = local[0], local[1], local[2], local[3], local[4]
    n_outcomes = len(pattern)
    count = span * n_outcomes
    for start in range(0, count, size):
        _apply(to_basis, np.int64(0), size, size, point, start, linear)
        _apply(to_basis, np.int64(0), size, size, last, start, current)
    for i in range(count):
        point[i] = current[i]
    first, momentum = 0.0, 1.0
    for iteration in range(200):
        for k in range(n_outcomes):
            _apply(matrices, at + (3 * pattern[k] + 2) * span * piece, span, piece, point, k * span, trial)
        for i in range(count):
            if iteration == 0:
                linear[i] += trial[i]
            trial[i] = point[i] + (linear[i] - trial[i]) / largest
        for k in range(n_outcomes):
            for column in range(span // size):
                where = price_at + (column * n_outcomes + k) * (size - 1)
                _total_variation(trial, k * span + column * size, size, prices, where, 1 / largest, work)
        norm = math.sqrt(dot(trial, 0, trial, 0, count))
        kept = 1 - level / (largest * norm) if largest * norm > level else 0.0
        moved = against = 0.0
        for i in range(count):
            trial[i] *= kept
            moved += (trial[i] - point[i]) ** 2
            against += (point[i] - trial[i]) * (trial[i] - current[i])
        momentum = 1.0 if against > 0 else momentum + 1
        for i in range(count):
            point[i] = trial[i] + (momentum - 1) / (momentum + 2) * (trial[i] - current[i])
            current[i] = trial[i]
        if iteration == 0:
            first = moved
        if moved <= 1e-3 * first or moved <= 1e-30 * norm * norm:
            break
    for start in range(0, count, size):
        _apply(to_basis, size * size, size, size, current, start, last)
    return 10 * largest * first
