"""A Newton step on the current structure, for problems on which coordinate descent crawls.

With the zero blocks, the fused runs and the signs of the other differences held, the objective is smooth.
Uncentred or nearly collinear columns, which slow the descent, cost Newton's method nothing.
"""

import numpy as np
from scipy.linalg import block_diag

from ajlstat.arrays import Array
from ajlstat.linalg import inverse_root
from ajlstat.solver.problem import dense_gram, snap_ties
from ajlstat.solver.working_set import WorkingSet

MAX_SIZE = 4000


def runs(coefficients: Array, is_fused: Array) -> Array:
    """M × runs indicators of the stretches of equal coefficients, where ``is_fused`` lets neighbours tie."""
    run = np.append(0, np.cumsum((np.diff(coefficients) != 0) | ~is_fused))
    return np.eye(run[-1] + 1)[run]


def newton_step(working: WorkingSet) -> bool:
    """Move along the Newton direction as far as the objective falls. Returns False if too large to try."""
    operator, size = working.problem.operator, working.size
    block = np.repeat(np.arange(len(working.terms)), np.diff(working.starts))
    used = np.flatnonzero(working.in_use()[block])
    if not 0 < len(used) * size <= MAX_SIZE:
        return False
    block, prices = block[used], working.prices[used]
    gram = dense_gram(working.gram[used][..., used], operator)
    current = working.coefficients[used]
    in_basis = snap_ties(operator.to_basis @ current, prices, 1e-11)
    signed = np.pad(prices * np.sign(np.diff(in_basis, axis=1)), ((0, 0), (1, 1), (0, 0)))
    pull = operator.linear[working.columns[used]] + operator.to_basis.T @ np.diff(signed, axis=1)

    # The group norm's Hessian is ridge · (I − uu'), u the block's direction. The uu' go in by Woodbury.
    norms = np.sqrt(np.bincount(block, (current**2).sum(axis=(1, 2)), len(working.terms)))
    shrunk = np.flatnonzero((norms > 0) & (working.levels > 0))
    ridges = np.zeros(len(norms))
    ridges[shrunk] = working.levels[shrunk] / norms[shrunk]
    ridge = np.repeat(ridges[block], size)
    membership = np.repeat(block[:, None] == shrunk, size, axis=0) * (np.sqrt(ridges[shrunk]) / norms[shrunk])
    from_basis = np.linalg.inv(operator.to_basis)
    constant = working.problem.constant_direction[:, None]
    is_constant = working.problem.is_constant[working.terms[block]]

    solved, directions = [], []
    for k, pattern in enumerate(operator.pattern):
        start_values, hessian = current[:, :, k].ravel(), gram[pattern] + np.diag(ridge)
        free = block_diag(
            *(
                constant if is_constant[j] else from_basis @ runs(in_basis[j, :, k], prices[j, :, k] > 0)
                for j in range(len(used))
            )
        )
        root = free @ inverse_root(free.T @ hessian @ free)[0]
        directions.append(membership * start_values[:, None])
        right = np.column_stack([pull[:, :, k].ravel() - hessian @ start_values, directions[-1]])
        solved.append(root @ (root.T @ right))
    stacked, inner = np.vstack(solved), np.vstack(directions).T @ np.vstack(solved)
    correction = np.linalg.lstsq(np.eye(len(shrunk)) - inner[:, 1:], inner[:, 0], rcond=1e-12)[0]
    step = np.zeros_like(working.beta)
    step[:, :, used] = (stacked[:, 0] + stacked[:, 1:] @ correction).reshape(-1, len(used), size).swapaxes(1, 2)
    for length in 0.5 ** np.arange(20):
        if working.move_if_better(working.beta + length * step):
            break
    return True
