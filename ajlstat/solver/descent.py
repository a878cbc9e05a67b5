"""The compiled block coordinate descent on a working set of J columns.

Layouts, chosen so that one entry of the gradient is one contiguous dot product:

    beta           K × (M · J), entry [k, m · J + j]
    linear         J × K × M
    gram           J × patterns × M × (width · J); row [j, ·, m] meets beta[k, offsets[m] · J:], times
                   row_scales[m]. Where all M rows are the same, one is stored.
    prices         J × K × (M − 1), the fusion penalty on each difference; or None, which leaves fusion uncompiled

The last J of beta and gram is padded with zeros to whole cache lines.

A block of c columns has s = c · M coordinates for each outcome. From ``matrix_at[b]`` on, ``matrices`` holds
three s × s matrices for each pattern: the eigenvectors of its Gram block as rows, the same as columns, and that
block in the basis's own coordinates. Each is block diagonal, and only its blocks of size ``pieces[b]`` are stored.
From ``value_at[b]`` on, ``values`` holds each pattern's s eigenvalues. A direction that the block may not use has
eigenvalue 0. ``to_basis`` is followed by its transpose.
"""

import math

import numpy as np

from ajlstat.arrays import Array
from ajlstat.compiled import helper, kernel
from ajlstat.solver.updates import dot, dots, update_fused, update_smooth

GENERAL, DIAGONAL, FUSED = range(3)
MEMORY = 5  # sweeps between two extrapolations


@helper
def _column_scores(
    j: int, beta: Array, linear: Array, gram: Array, row_scales: Array, offsets: Array, pattern: Array, out: Array
) -> None:
    """out[k · M + m] ← minus the gradient of the loss in column j."""
    _, n_patterns, n_rows, length = gram.shape
    size, n_outcomes, entries = len(offsets), len(pattern), gram.reshape(-1)
    n_columns = len(beta) // (size * n_outcomes)
    if n_rows == 1 and n_patterns == 1:
        dots(
            entries, j * length, beta, np.int64(0), n_columns, length, out, np.int64(0), np.int64(1), n_outcomes * size
        )
    else:
        together = n_outcomes if n_patterns == 1 else 1
        for m in range(size):
            for k in range(0, n_outcomes, together):
                row, start = ((j * n_patterns + pattern[k]) * size + m) * length, (k * size + offsets[m]) * n_columns
                dots(entries, row, beta, start, size * n_columns, length, out, k * size + m, size, together)
    for k in range(n_outcomes):
        target, at_zero = out[k * size :], linear[(j * n_outcomes + k) * size :]
        for m in range(size):
            target[m] = at_zero[m] - row_scales[m] * target[m]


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
    prices: Array | None,
    to_basis: Array,
    spare: Array,
) -> float:
    """The objective at ``other`` minus that at ``beta``, without the cancellation of subtracting the two."""
    size, n_outcomes, n_columns = len(offsets), len(pattern), len(beta) // (len(offsets) * len(pattern))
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
                    if prices is not None and kinds[block] == FUSED and m > 0:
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
    prices: Array | None,
    to_basis: Array,
    pieces: Array,
    matrices: Array,
    matrix_at: Array,
    values: Array,
    value_at: Array,
    tolerance: float,
    max_sweeps: int,
    local: Array,
    work: Array,
    history: Array | None,
    spare: Array,
) -> bool:
    """Sweep until, summed over a full sweep, the blocks miss their optimality conditions by under ``tolerance``.

    ``beta``, ``linear``, ``prices`` and ``to_basis`` are flat. The last four arguments are scratch space.
    Without a ``history`` it does not extrapolate, and compiles in two thirds of the time.
    """
    size, n_outcomes, n_columns = len(offsets), len(pattern), len(beta) // (len(offsets) * len(pattern))
    visit_zeros, stored, scores, last_missed = True, 0, spare[2], 0.0
    # Copies go through views, since an index that starts at 0 needs no check for counting from the end.
    block_scores, current, by_column = local[0], local[1], beta.reshape(n_outcomes, size, n_columns)
    for _ in range(max_sweeps):
        missed = 0.0
        for block in range(len(kinds)):
            first, width = starts[block], starts[block + 1] - starts[block]
            span = width * size
            for k in range(n_outcomes):
                for column in range(width):
                    in_beta, in_block = by_column[k, :, first + column], current[k * span + column * size :]
                    for m in range(size):
                        in_block[m] = in_beta[m]
            if not visit_zeros and dot(current, 0, current, 0, n_outcomes * span) == 0:
                continue
            for column in range(width):
                _column_scores(first + column, beta, linear, gram, row_scales, offsets, pattern, scores)
                for k in range(n_outcomes):
                    found, in_block = scores[k * size :], block_scores[k * span + column * size :]
                    for m in range(size):
                        in_block[m] = found[m]
            at, piece, level = matrix_at[block], pieces[block], levels[block]
            if prices is not None and kinds[block] == FUSED:
                largest = 1e-300
                for i in range(value_at[block], value_at[block + 1]):
                    largest = values[i] if values[i] > largest else largest
                where = first * n_outcomes * (size - 1)
                missed += update_fused(
                    local, span, piece, size, pattern, matrices, at, largest, level, prices, where, to_basis, work
                )
            else:
                at = -1 if kinds[block] == DIAGONAL else at
                missed += update_smooth(local, span, piece, pattern, matrices, at, values, value_at[block], level)
            for k in range(n_outcomes):
                for column in range(width):
                    in_beta, in_block = by_column[k, :, first + column], current[k * span + column * size :]
                    for m in range(size):
                        in_beta[m] = in_block[m]
        if missed <= tolerance and visit_zeros:
            return True
        # Blocks at 0 seldom move, so they wait for a sweep that may well be the last.
        is_nearly_done = missed * missed <= 2 * tolerance * last_missed or missed <= tolerance
        visit_zeros, last_missed = is_nearly_done or stored == MEMORY, missed
        if history is None:
            continue
        for i in range(len(beta)):
            history[stored, i] = beta[i]
        stored += 1
        if stored > MEMORY and is_nearly_done:
            stored = 0
        elif stored > MEMORY:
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
