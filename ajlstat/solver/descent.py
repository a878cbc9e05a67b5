"""The compiled block coordinate descent on a working set of J columns.

Layouts, chosen so that one entry of the gradient is one contiguous dot product:

    beta           K × (M · J), entry [k, m · J + j]
    linear         J × K × M
    gram           J × patterns × M × (width · J); row [j, ·, m] meets beta[k, offsets[m] · J:], times
                   row_scales[m]. Where all M rows are the same, one is stored.
    prices         J × K × (M − 1), the fusion penalty on each difference

A block of c columns has s = c · M coordinates for each outcome. From ``matrix_at[b]`` on, ``matrices`` holds
for each pattern the s × s eigenvectors of its Gram block (as rows), then that block in the basis's own
coordinates. From ``value_at[b]`` on, ``values`` holds each pattern's s eigenvalues. A direction that the block
may not use has eigenvalue 0.
"""

from __future__ import annotations

import math

import numpy as np

from ajlstat.compiled import helper, kernel
from ajlstat.design.study import Array

GENERAL, DIAGONAL, FUSED = range(3)
MEMORY = 5  # sweeps between two extrapolations


@helper
def _dot(left: Array, i: int, right: Array, j: int, count: int) -> float:
    total = 0.0
    i, j = np.uint64(i), np.uint64(j)  # type: ignore[assignment]
    for step in range(np.uint64(count)):  # unsigned indices let the loop vectorise
        total += left[i + step] * right[j + step]
    return total


@helper
def _dots(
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
        out[at + n * gap] = _dot(left, i, right, j + n * stride, length)


@helper
def _column_scores(
    j: int, beta: Array, linear: Array, gram: Array, row_scales: Array, offsets: Array, pattern: Array, out: Array
) -> None:
    """out[k · M + m] ← minus the gradient of the loss in column j."""
    n_columns, n_patterns, n_rows, length = gram.shape
    size, n_outcomes, entries = len(offsets), len(pattern), gram.reshape(-1)
    if n_rows == 1 and n_patterns == 1:
        _dots(
            entries, j * length, beta, np.int64(0), n_columns, length, out, np.int64(0), np.int64(1), n_outcomes * size
        )
    else:
        together = n_outcomes if n_patterns == 1 else 1
        for m in range(size):
            for k in range(0, n_outcomes, together):
                row, start = ((j * n_patterns + pattern[k]) * size + m) * length, (k * size + offsets[m]) * n_columns
                _dots(entries, row, beta, start, size * n_columns, length, out, k * size + m, size, together)
    for k in range(n_outcomes):
        for m in range(size):
            out[k * size + m] = linear[(j * n_outcomes + k) * size + m] - row_scales[m] * out[k * size + m]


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
    if _dot(target, 0, target, 0, count) <= level * level:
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
def _apply(matrix: Array, at: int, size: int, source: Array, start: int, out: Array, transposed: int) -> None:
    """out ← matrix @ source, or its transpose, on the stretch start:start + size of both."""
    for i in range(size):
        if transposed:
            total = 0.0
            for j in range(size):
                total += matrix[at + j * size + i] * source[start + j]
            out[start + i] = total
        else:
            out[start + i] = _dot(matrix, at + i * size, source, start, size)


@helper
def _update_smooth(
    local: Array, span: int, pattern: Array, vectors: Array, at: int, values: Array, value_at: int, level: float
) -> float:
    """The exact minimiser over a block without fusion; ``at`` is negative if its Gram block is diagonal.

    local[0] holds the scores and local[1] the coefficients, which are replaced. Returns δ'Gδ for the move δ.
    """
    scores, current, target, curvature, rotated = local[0], local[1], local[2], local[3], local[4]
    count = span * len(pattern)
    for k in range(len(pattern)):
        if at >= 0:
            _apply(vectors, at + 2 * pattern[k] * span * span, span, scores, k * span, target, 0)
            _apply(vectors, at + 2 * pattern[k] * span * span, span, current, k * span, rotated, 0)
        for i in range(k * span, (k + 1) * span):
            if at < 0:
                target[i], rotated[i] = scores[i], current[i]
            curvature[i] = values[value_at + (pattern[k] - k) * span + i]
            target[i] = target[i] + curvature[i] * rotated[i] if curvature[i] > 0 else 0.0
    _shrink(target, curvature, count, level, math.sqrt(_dot(current, 0, current, 0, count)))
    change = 0.0
    for i in range(count):
        change += curvature[i] * (target[i] - rotated[i]) ** 2
        current[i] = target[i]
    if at >= 0:
        for k in range(len(pattern)):
            _apply(vectors, at + 2 * pattern[k] * span * span, span, target, k * span, current, 1)
    return change


@helper
def _update_fused(
    local: Array,
    span: int,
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
        _apply(to_basis, 0, size, point, start, linear, 0)
        _apply(to_basis, 0, size, last, start, current, 0)
    for i in range(count):
        point[i] = current[i]
    first, momentum = 0.0, 1.0
    for iteration in range(200):
        for k in range(n_outcomes):
            _apply(matrices, at + (2 * pattern[k] + 1) * span * span, span, point, k * span, trial, 0)
        for i in range(count):
            if iteration == 0:
                linear[i] += trial[i]
            trial[i] = point[i] + (linear[i] - trial[i]) / largest
        for k in range(n_outcomes):
            for column in range(span // size):
                where = price_at + (column * n_outcomes + k) * (size - 1)
                _total_variation(trial, k * span + column * size, size, prices, where, 1 / largest, work)
        norm = math.sqrt(_dot(trial, 0, trial, 0, count))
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
        _apply(to_basis, 0, size, current, start, last, 1)
    return 10 * largest * first


@helper
def _anderson(history: Array, system: Array, out: Array) -> None:
    """out ← the affine combination of the iterates in ``history`` whose steps sum to the least."""
    count = history.shape[1]
    for a in range(MEMORY):
        for b in range(a + 1):
            total = 0.0
            for i in range(count):
                total += (history[a + 1, i] - history[a, i]) * (history[b + 1, i] - history[b, i])
            system[a, b] = system[b, a] = total
        system[a, a] = system[a, a] * (1 + 1e-10) + 1e-300
        system[a, MEMORY] = 1.0
    for a in range(MEMORY):
        for b in range(MEMORY):
            factor = system[b, a] / system[a, a] if a != b else 0.0
            for c in range(MEMORY + 1):
                system[b, c] -= factor * system[a, c]
    total = 0.0
    for a in range(MEMORY):
        total += system[a, MEMORY] / system[a, a]
    for i in range(count):
        out[i] = history[MEMORY, i]
    for a in range(MEMORY - 1):
        weight = system[a, MEMORY] / system[a, a] / total
        for i in range(count):
            out[i] += weight * (history[a + 1, i] - history[MEMORY, i])


@kernel
def objective_change(
    beta: Array,
    other: Array,
    linear: Array,
    gram: Array,
    row_scales: Array,
    offsets: Array,
    pattern: Array,
    starts: Array,
    kinds: Array,
    levels: Array,
    prices: Array,
    to_basis: Array,
    spare: Array,
) -> float:
    """The objective at ``other`` minus that at ``beta``, without the cancellation of subtracting the two."""
    size, n_outcomes, n_columns = len(offsets), len(pattern), starts[len(kinds)]
    middle, scores = spare[1], spare[2]
    for i in range(len(beta)):
        middle[i] = (beta[i] + other[i]) / 2
    change = 0.0
    for block in range(len(kinds)):
        before = after = 0.0
        for j in range(starts[block], starts[block + 1]):
            is_scored = False
            for m in range(size):
                for k in range(n_outcomes):
                    i = (k * size + m) * n_columns + j
                    before += beta[i] * beta[i]
                    after += other[i] * other[i]
                    if other[i] != beta[i]:
                        if not is_scored:
                            _column_scores(j, middle, linear, gram, row_scales, offsets, pattern, scores)
                            is_scored = True
                        change -= (other[i] - beta[i]) * scores[k * size + m]
                    if kinds[block] == FUSED and m > 0:
                        old = new = 0.0
                        for w in range(size):
                            difference = to_basis[m * size + w] - to_basis[(m - 1) * size + w]
                            old += difference * beta[(k * size + w) * n_columns + j]
                            new += difference * other[(k * size + w) * n_columns + j]
                        change += prices[(j * n_outcomes + k) * (size - 1) + m - 1] * (abs(new) - abs(old))
        if after != before:
            change += levels[block] * (math.sqrt(after) - math.sqrt(before))
    return change


@kernel
def descend(
    beta: Array,
    linear: Array,
    gram: Array,
    row_scales: Array,
    offsets: Array,
    pattern: Array,
    starts: Array,
    kinds: Array,
    levels: Array,
    prices: Array,
    to_basis: Array,
    matrices: Array,
    matrix_at: Array,
    values: Array,
    value_at: Array,
    tolerance: float,
    max_sweeps: int,
    local: Array,
    work: Array,
    history: Array,
    spare: Array,
) -> bool:
    """Sweep until, summed over a full sweep, the blocks miss their optimality conditions by under ``tolerance``.

    ``beta``, ``linear``, ``prices`` and ``to_basis`` are flat. The last four arguments are scratch space.
    """
    size, n_outcomes, n_columns = len(offsets), len(pattern), starts[len(kinds)]
    visit_zeros, stored, scores = True, 0, spare[2]
    for _ in range(max_sweeps):
        missed = 0.0
        for block in range(len(kinds)):
            first, span = starts[block], (starts[block + 1] - starts[block]) * size
            is_zero = True
            for k in range(n_outcomes):
                for column in range(span // size):
                    for m in range(size):
                        value = beta[(k * size + m) * n_columns + first + column]
                        local[1, k * span + column * size + m] = value
                        is_zero &= value == 0
            if is_zero and not visit_zeros:
                continue
            for column in range(span // size):
                _column_scores(first + column, beta, linear, gram, row_scales, offsets, pattern, scores)
                for k in range(n_outcomes):
                    for m in range(size):
                        local[0, k * span + column * size + m] = scores[k * size + m]
            at, level = matrix_at[block], levels[block]
            if kinds[block] == FUSED:
                largest = 1e-300
                for i in range(value_at[block], value_at[block + 1]):
                    largest = values[i] if values[i] > largest else largest
                where = first * n_outcomes * (size - 1)
                missed += _update_fused(
                    local, span, size, pattern, matrices, at, largest, level, prices, where, to_basis, work
                )
            else:
                at = -1 if kinds[block] == DIAGONAL else at
                missed += _update_smooth(local, span, pattern, matrices, at, values, value_at[block], level)
            for k in range(n_outcomes):
                for column in range(span // size):
                    for m in range(size):
                        beta[(k * size + m) * n_columns + first + column] = local[1, k * span + column * size + m]
        if missed <= tolerance and visit_zeros:
            return True
        visit_zeros = missed <= tolerance or stored == MEMORY
        for i in range(len(beta)):
            history[stored, i] = beta[i]
        stored += 1
        if stored > MEMORY:
            other = spare[0]
            _anderson(history, work, other)
            change = objective_change(
                beta, other, linear, gram, row_scales, offsets, pattern, starts, kinds, levels, prices, to_basis, spare
            )
            for i in range(len(beta)):
                if change < 0:
                    beta[i] = other[i]
                history[0, i] = beta[i]
            stored = 1
    return False
