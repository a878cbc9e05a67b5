"""The structured solver: block coordinate descent on a working set, checked against every other term."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.solver.newton import newton_step
from ajlstat.solver.problem import Penalty, Problem, Solution, snap_ties
from ajlstat.solver.working_set import WorkingSet

MAX_ROUNDS = 100


class BlockDescent:
    """Solves one problem under a sequence of penalties, each from the last one's solution.

    Unless it ``is_accelerated`` it takes more sweeps, and less time to compile.
    """

    def __init__(self, problem: Problem, *, is_accelerated: bool = True) -> None:
        self.problem = problem
        self.working = WorkingSet(problem, is_accelerated=is_accelerated)
        self.score_norms = problem.norms(problem.operator.linear)
        self._is_solved = False
        self._trail: list[tuple[Array, Array]] = []

    def solve(self, penalty: Penalty, tolerance: float, effort: float = 1.0) -> Solution:
        """Minimise until the optimality conditions hold to ``tolerance``, relative to the loss at 0.

        ``effort`` is the share of the usual limit on iterations that this solve may use.
        """
        working, operator = self.working, self.problem.operator
        self._admit(np.flatnonzero((penalty.group == 0) & ~working.holds))
        if self._is_solved:
            self._admit(self._violators(penalty))
        while True:
            converged = self._descend(penalty, tolerance * operator.null_loss, round(effort * MAX_ROUNDS))
            if (working.holds | np.isinf(penalty.group)).all():
                break
            self.score_norms = self.problem.norms(operator.scores(working.columns, working.coefficients))
            violators = self._violators(penalty)
            if not len(violators):
                break
            self._admit(violators)
        self._is_solved = True
        return self._solution(converged)

    def extrapolate(self) -> None:
        """Before the next of a sequence of evenly spaced penalties, carry on as the last solutions went."""
        working = self.working
        self._trail = [*self._trail[-2:], (working.beta.copy(), np.asarray(working.beta.any(axis=(0, 1))))]
        if len(self._trail) == 3:
            shared = len(self._trail[0][1])
            oldest, older, last = (beta[:, :, :shared] for beta, _ in self._trail)
            long_moving, was_moving, is_moving = (1.0 * moving[:shared] for _, moving in self._trail)
            slope, bend = was_moving * is_moving, long_moving * is_moving
            working.beta[:, :, :shared] += (slope + bend) * last - (slope + 2 * bend) * older + bend * oldest

    def _admit(self, terms: Array) -> None:
        if len(terms):
            self.working.add(terms)

    def _violators(self, penalty: Penalty) -> Array:
        """If any term left out would move from 0: the worst of them, and those next in line.

        Fusion can only keep a term at 0, so ignoring it here errs on the safe side.
        """
        outside = np.flatnonzero(~self.working.holds)
        excess = self.score_norms[outside] / penalty.group[outside]
        n_violators = int((excess > 1 + 1e-9).sum())
        if not n_violators:
            return outside[:0]
        count = min(int((excess > 0.85).sum()), max(10, len(self.working.terms)))
        if 2 * count >= len(outside) and len(self.working.terms) > 20:
            # So few would stay outside that checking them costs more than holding them.
            count = int((excess > 0).sum())
        return outside[np.argsort(-excess, kind="stable")[:count]]

    def _descend(self, penalty: Penalty, tolerance: float, rounds: int) -> bool:
        working = self.working
        working.price(penalty)
        if len(working.terms) > 1 and not working.levels.any() and not working.is_fused.any():
            # Least squares: one step solves it, and a second mends the rounding.
            newton_step(working)
            if newton_step(working):
                return True
        # About as much work in sweeps as one Newton step takes.
        sweeps = max(60, len(working.columns) * working.size**2 // (5 * self.problem.operator.width))
        for _ in range(rounds):
            if working.descend(tolerance, sweeps):
                return True
            newton_step(working)
        return False

    def _solution(self, converged: bool) -> Solution:
        working = self.working
        in_use = working.in_use()
        used = np.flatnonzero(np.repeat(in_use, np.diff(working.starts)))
        used = used[np.argsort(working.columns[used])]
        coefficients = (self.problem.operator.to_basis @ working.beta).T[used]
        if working.is_fused.any():
            coefficients = snap_ties(coefficients, working.prices[used], 1e-11)
        return Solution(np.sort(working.terms[in_use]), working.columns[used], coefficients, converged)
