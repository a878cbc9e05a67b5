"""A part of a curve, with its mixture of priors collapsed into the one that gives the same posterior mean."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis


class Part(NamedTuple):
    """Some ``functions`` on a ``basis``, with each outcome's prior ``variances`` along them (K × m).

    Each outcome has ``weights`` (K × c) on the components, under which the estimates are ``ratios`` (K × c × m) times
    their average. Of the prior's variance, the posterior has the share ``left``.
    """

    basis: Basis
    functions: Array
    variances: Array
    weights: Array
    ratios: Array
    left: Array
    design_effects: Array

    @staticmethod
    def matching(
        basis: Basis, functions: Array, weights: Array, posterior: Array, information: Array, design_effects: Array
    ) -> Part:
        """From each component's ``posterior`` variances (c × m). What the ``weights`` lack of 1 is its absence."""
        weights = np.column_stack([weights, np.maximum(1 - weights.sum(axis=1), 0)])
        posterior = np.vstack([posterior, np.zeros(posterior.shape[1])])
        average = np.maximum(weights @ posterior, 1e-100)
        left = np.maximum(1 - average * information, 1e-14)
        return Part(basis, functions, average / left, weights, posterior / average[:, None], left, design_effects)

    def spread(self, values: Array, moves: Array, design_effects: Array) -> Array:
        """The variance between its components, and the design effects on what its prior leaves, for each outcome.

        ``values`` (K × m × columns) are its estimates, and ``moves`` (K × basis × m) what each does to the curve.
        """
        width, root = values.shape[2], np.linalg.qr(np.sqrt(self.weights)[:, :, None] * (self.ratios - 1), mode="r")
        rows = np.einsum("krm,kmc,kbm->krcb", root, values, moves).reshape(len(values), -1, width * moves.shape[1])
        beyond_model = np.maximum(design_effects - 1, 0)[:, None] * self.variances * self.left**2
        return rows.swapaxes(1, 2) @ rows + np.kron(
            np.eye(width), (moves * beyond_model[:, None]) @ moves.swapaxes(1, 2)
        )
