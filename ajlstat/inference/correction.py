"""What the correction of a joint fit adds to the errors of the fit that it shifts."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Chunk
from ajlstat.inference.projection import Projection
from ajlstat.regression.joint import JointFit
from ajlstat.regression.regression import Regression


class Correction:
    """``to_scores`` (q × rank) takes an outcome's step to what it adds to Q'y, in the terms of its `Projection`."""

    def __init__(self, joint: JointFit, regression: Regression, by_outcome: list[Projection]) -> None:
        size, self.joint = len(regression.to_reported), joint
        cross = regression.design.gram([*regression.blocks, *joint.blocks], first=size)[:, :, :size]
        self.to_scores = {
            k: to_coefficients.T @ cross[by_outcome[k].group] @ by_outcome[k].root
            for k, to_coefficients in zip(joint.outcomes, joint.to_coefficients, strict=True)
        }

    def add_to(self, scores: list[Array], designs: list[Projection], chunk: Chunk) -> None:
        """The clusters' scores of each design, which are clusters × its outcomes × its rank."""
        influence = dict(zip(self.joint.outcomes, self.joint.influence(chunk).swapaxes(0, 1), strict=True))
        for of_design, design in zip(scores, designs, strict=True):
            for position, k in enumerate(design.outcomes.tolist()):
                if k in influence:
                    of_design[:, position] += influence[k] @ self.to_scores[k]

    def net_of_design(self, bases: list[Array], chunk: Chunk) -> list[Array]:
        """Each outcome's Q on a chunk, less its part in the correction's design."""
        joint, bases = self.joint, list(bases)
        whitened, group_of = joint.design.whitened(joint.blocks, chunk), joint.design.working.group_of
        for k, root, scale in zip(joint.outcomes, joint.roots, joint.scale, strict=True):
            bases[k] = bases[k] - whitened[group_of[k]] @ (root @ self.to_scores[k] / scale)
        return bases

    def model_influence(self, by_outcome: list[Projection]) -> Array:
        """A square root of the joint model's covariance for that part. It is independent of the rest."""
        return self._reported(
            np.linalg.cholesky(self.joint.covariance).T.reshape(-1, *self.joint.step.shape), by_outcome
        )

    def influence_of_correlations(self, by_outcome: list[Projection]) -> Array:
        """The same for the error that comes from estimating them."""
        return self._reported(self.joint.errors_of_correlations(), by_outcome)

    def _reported(self, root: Array, by_outcome: list[Projection]) -> Array:
        joint = self.joint
        found = np.zeros((len(root), len(by_outcome), len(by_outcome[0].loadings)))
        for position, k in enumerate(joint.outcomes):
            found[:, k] = root[:, position] @ self.to_scores[k] @ by_outcome[k].maps[k].of_scores.T
        return found
