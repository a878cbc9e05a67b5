"""Run by adelie's own interpreter: python adelie_path.py PROBLEM.npz ANSWER.npz

The time covers building the N × pM design from the columns, and the path.
"""

import sys
import time

import adelie
import numpy as np
from scipy.interpolate import BSpline


def solve(problem, lambdas):
    basis = BSpline.design_matrix(problem["t"], problem["knots"], 3).toarray()
    columns, outcomes = np.column_stack([np.ones(len(basis)), problem["x"]]), problem["y"]
    # Column-major, which adelie is several times faster on.
    design = np.multiply(columns.T[:, None], basis.T, order="C").reshape(-1, len(basis)).T
    return adelie.grpnet(
        design,
        adelie.glm.multigaussian(outcomes),
        groups=np.arange(columns.shape[1]) * basis.shape[1],
        penalty=np.append(0.0, np.ones(columns.shape[1] - 1)),
        lmda_path=lambdas / outcomes.shape[1],
        intercept=False,
        early_exit=False,
        tol=1e-9,
        n_threads=1,
        progress_bar=False,
    )


if __name__ == "__main__":
    given = dict(np.load(sys.argv[1]))
    solve(given, given["lambdas"][:5])
    seconds = []
    for _ in range(int(given["repeats"])):
        start = time.perf_counter()
        state = solve(given, given["lambdas"])
        seconds.append(time.perf_counter() - start)
    coefficients = state.betas.toarray().reshape(len(given["lambdas"]), -1, given["y"].shape[1])
    np.savez(sys.argv[2], seconds=np.median(seconds), coefficients=coefficients)
