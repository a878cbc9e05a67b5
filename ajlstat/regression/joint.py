"""The outcomes as one mixed model, which allows for dropout and missing cells that depend on any of them.

Each outcome is fitted under its own covariance V. What the joint one adds is a correction δ to the coefficients of a
small design D: the joint GLS estimate less the separate ones. The fit of y + Dδ is then the joint fit in all that D
spans. With the scores z of `subject_lines`, B = U'WD and C = S⁻¹ − I, Woodbury's identity gives

    (D'V⁻¹D + Σ B'CB) δ = Σ B'Cz

over the subjects, for residuals that are orthogonal to D.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, positions_by_value, ranges, run_products, run_sums
from ajlstat.covariance.between_outcomes import BetweenOutcomes, Schedules, deviance, estimate_between, merged
from ajlstat.covariance.subject_lines import SubjectLines
from ajlstat.design.features import Block
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.products import Design
from ajlstat.design.study import Chunk, Study
from ajlstat.design.working import WorkingModel
from ajlstat.linalg import inverse_root, pairwise_correlations
from ajlstat.regression.outcome_covariance import deviations

# Correlations that only forecasts use are estimated from about so many subjects.
_ENOUGH_SUBJECTS = 2000
_LEAST_EIGENVALUE = 0.01  # of Ω, which is singular for parts of a whole
_MAX_ALTERNATIONS = 20


def is_uneven(study: Study) -> bool:
    """Whether some subjects have more values of an outcome than others do."""
    return bool(np.ptp(study.passes.range(study.passes.map(run_sums, study.observed, study.starts)), axis=0).any())


def _lines(working: WorkingModel, outcomes: Sequence[int], subjects: Array) -> SubjectLines:
    taken = {visits: visits.take(subjects) for visits in {working.visits[k] for k in outcomes}}
    covariances = [working.covariances[k] for k in outcomes]
    return SubjectLines(covariances, [taken[working.visits[k]] for k in outcomes])


def _width(study: Study, n_outcomes: int, size: int) -> int:
    return n_outcomes * (size + 8) + 8 * n_outcomes * (size + 2 * n_outcomes) * study.n_subjects // study.n_rows


def _estimated(
    working: WorkingModel, errors: Array, start: BetweenOutcomes, tolerance: float, stride: int = 1
) -> BetweenOutcomes:
    """From standardised errors of the outcomes in ``start``, in every so many subjects."""
    study, passes, size = working.study, working.passes, len(start.outcomes)

    def part(chunk: Chunk) -> tuple[list[Schedules], Array]:
        subjects = chunk.subjects.start + np.flatnonzero(study.subject_ranks[chunk.subjects] % stride == 0)
        if not len(subjects):
            return [], np.zeros((2, size, size))
        lines, rows = _lines(working, start.outcomes, subjects), ranges(*study.starts[[subjects, subjects + 1]])
        scores = lines.scores(whitened := lines.whitened(errors[rows]))
        within = lines.within(whitened, scores)
        is_informative = np.abs(within) > 1e-9
        return [Schedules.of(lines, scores)], np.array([within.T @ within, (within**2).T @ is_informative])

    width = _width(study, size, 0) // stride
    parts, sums = passes.map(lambda study: sum_over_clusters(study, part, width=width), study)
    parts = passes.map(merged, parts)
    products, squares = passes.sum(np.copy, sums)
    remainders = pairwise_correlations(products, squares, _LEAST_EIGENVALUE)
    return estimate_between(replace(start, remainders=remainders), partial(passes.sum, deviance, parts), tolerance)


def _unrelated(outcomes: Sequence[int]) -> BetweenOutcomes:
    return BetweenOutcomes(tuple(outcomes), np.eye(2 * len(outcomes)), np.eye(len(outcomes)))


def between_outcomes(
    working: WorkingModel, residuals: Array, outcomes: Sequence[int], tolerance: float
) -> BetweenOutcomes:
    """From the residuals of a fit that needs no correction."""
    scale = deviations(working, working.whiten(residuals), 0)[list(outcomes)]
    errors = working.passes.map(lambda residuals: residuals[:, list(outcomes)] / scale, residuals)
    stride = max(working.study.n_subjects // _ENOUGH_SUBJECTS, 1)
    return _estimated(working, errors, _unrelated(outcomes), tolerance, stride)


class _Subjects(NamedTuple):
    """On a chunk, for K outcomes and q coefficients: WD and the whitened errors, and each subject's B, z, C and A.

    The subjects at ``first`` have the distinct schedules, which ``counts`` of them share.
    """

    designs: list[Array]
    whitened: Array
    of_design: Array
    scores: Array
    adjustment: Array
    loadings: Array
    first: Array
    counts: Array


@dataclass(frozen=True, kw_only=True)
class JointFit:
    """The correction, for the outcomes of ``between``. Each has the standard deviation in ``scale``.

    The ``errors`` are their standardised residuals from the separate fits. The ``roots`` (K × q × q) make each D'V⁻¹D
    the identity, and on those coordinates the correction is ``step`` (K × q), and its ``covariance`` is Kq × Kq.
    """

    design: Design
    blocks: list[Block]
    between: BetweenOutcomes
    scale: Array
    errors: Array
    roots: Array
    step: Array
    covariance: Array

    @property
    def outcomes(self) -> list[int]:
        return list(self.between.outcomes)

    @property
    def to_coefficients(self) -> Array:
        """K × q × q, from the coordinates of the step."""
        return self.roots * self.scale[:, None, None]

    @property
    def shift(self) -> Array:
        """Dδ for all the study's outcomes."""
        coefficients = np.zeros((self.step.shape[1], self.design.study.n_outcomes))
        coefficients[:, self.outcomes] = np.einsum("kab,kb->ak", self.to_coefficients, self.step)
        return self.design.fitted(self.blocks, coefficients)

    @property
    def width(self) -> int:
        return _width(self.design.study, *self.step.shape)

    def _on(self, chunk: Chunk) -> _Subjects:
        subjects = np.arange(chunk.subjects.start, chunk.subjects.stop)
        lines, matrix = _lines(self.design.working, self.outcomes, subjects), self.design.matrix(self.blocks, chunk)
        designs, of_design = [matrix] * len(self.roots), np.empty((len(subjects), len(self.roots), 2, matrix.shape[1]))
        for members in positions_by_value(self.design.working.group_of[self.outcomes].tolist()).values():
            alike = lines.outcomes[members[0]]
            design = alike.whitener.forward(matrix @ self.roots[members[0]])
            of_design[:, members] = run_products(alike.basis, design, lines.sizes)[:, None]
            for k in members:
                designs[k] = design
        whitened, (first, position) = lines.whitened(self.errors[chunk.rows]), lines.schedules()
        precisions = np.linalg.inv(self.between.of_scores(lines.loadings[first], lines.overlap(first)))
        adjustment = (precisions - np.eye(precisions.shape[1]))[position]
        return _Subjects(
            designs,
            whitened,
            of_design,
            lines.scores(whitened),
            adjustment,
            lines.loadings,
            first,
            np.bincount(position),
        )

    def solved(self) -> JointFit:
        n_outcomes, size = self.step.shape

        def part(chunk: Chunk) -> tuple[Array, Array]:
            found = self._on(chunk)
            gram, count = np.empty((n_outcomes, size, n_outcomes, size)), 2 * len(found.scores)
            by_outcome = found.of_design.transpose(1, 3, 0, 2).reshape(n_outcomes, size, count)
            for k in range(n_outcomes):
                adjusted = found.adjustment[:, 2 * k :, 2 * k : 2 * k + 2] @ found.of_design[:, k]
                adjusted = adjusted.reshape(-1, n_outcomes - k, 2, size).swapaxes(0, 1).reshape(-1, count, size)
                gram[k:, :, k] = by_outcome[k:] @ adjusted
                gram[k, :, k + 1 :] = gram[k + 1 :, :, k].transpose(2, 0, 1)
            return gram, _adjusted(found, found.scores).sum(axis=0)

        gram, cross = sum_over_clusters(self.design.study, part, width=self.width)
        covariance = np.linalg.inv(np.eye(cross.size) + gram.reshape(cross.size, -1))
        return replace(self, step=(covariance @ cross.ravel()).reshape(cross.shape), covariance=covariance)

    def influence(self, chunk: Chunk) -> Array:
        """Clusters × K × q: each one's on the step, which is that on the joint estimate less that on the separate."""
        found, study = self._on(chunk), self.design.study
        starts = study.starts[chunk.subjects.start : chunk.subjects.stop + 1] - chunk.rows.start
        separate, joint = np.empty((2, len(found.scores), *self.step.shape))
        for k, design in enumerate(found.designs):
            separate[:, k] = run_sums(design * found.whitened[:, k, None], starts)
            joint[:, k] = separate[:, k] - run_sums(design * (design @ self.step[k])[:, None], starts)
        moved = np.einsum("skaq,kq->ska", found.of_design, self.step).reshape(found.scores.shape)
        joint += _adjusted(found, found.scores - moved)
        by_subject = (joint.reshape(len(joint), -1) @ self.covariance).reshape(joint.shape) - separate
        return run_sums(
            by_subject, study.cluster_starts[chunk.clusters.start : chunk.clusters.stop + 1] - chunk.subjects.start
        )

    def errors_of_correlations(self) -> Array:
        """A square root (· × K × q) of what the step owes to the error in Γ, by the delta method.

        Under dropout it does not vanish with many subjects (Kenward and Molenberghs 1998). A change dΓ moves the step
        by −covariance · Σ B'S⁻¹A dΓ A'S⁻¹(z − Bδ).
        """
        n_outcomes, size = self.step.shape

        def part(chunk: Chunk) -> tuple[Array, Array]:
            found, width = self._on(chunk), 2 * n_outcomes
            by_outcome = (found.adjustment + np.eye(width)).reshape(-1, width, n_outcomes, 2)
            weighted = (by_outcome.swapaxes(1, 2) @ found.loadings).swapaxes(1, 2).reshape(-1, width, width)
            left = found.scores - np.einsum("skaq,kq->ska", found.of_design, self.step).reshape(found.scores.shape)
            paired = weighted.reshape(-1, n_outcomes, 2, width)
            of_step = (found.of_design.swapaxes(2, 3) @ paired).reshape(len(left), -1, width)
            slopes = self.between.slopes(of_step, np.einsum("sa,sab->sb", left, weighted))
            precisions = (found.loadings[found.first].swapaxes(2, 3) @ paired[found.first]).reshape(-1, width, width)
            return slopes, self.between.information(found.counts, precisions)

        root = self.between.errors_of(*sum_over_clusters(self.design.study, part, width=self.width))
        return (root @ self.covariance).reshape(-1, n_outcomes, size)


def _adjusted(found: _Subjects, scores: Array) -> Array:
    """B'Cz for each subject: subjects × K × q."""
    weighted = np.einsum("sab,sb->sa", found.adjustment, scores).reshape(len(scores), -1, 2)
    return np.einsum("skaq,ska->skq", found.of_design, weighted)


def joint_fit(
    design: Design,
    blocks: list[Block],
    residuals: Array,
    outcomes: Sequence[int],
    start: BetweenOutcomes | None,
    tolerance: float,
) -> JointFit:
    """Estimate the correction and Γ in turn, until the former moves by under ``tolerance`` of a standard error."""
    working, passes, chosen = design.working, design.study.passes, list(outcomes)
    grams, cross = design.normal_equations(blocks, residuals)
    found = [inverse_root(gram)[0] for gram in grams]
    roots = np.array([np.pad(root, ((0, 0), (0, len(root) - root.shape[1]))) for root in found])[working.group_of]
    residuals = design.residuals(residuals, blocks, np.einsum("kab,kcb,ck->ak", roots, roots, cross, optimize=True))
    scale = deviations(working, working.whiten(residuals), np.count_nonzero(roots.any(axis=1), axis=1))[chosen]
    fit = JointFit(
        design=design,
        blocks=blocks,
        between=start if start is not None and start.outcomes == tuple(chosen) else _unrelated(chosen),
        scale=scale,
        errors=passes.map(lambda residuals: residuals[:, chosen] / scale, residuals),
        roots=roots[chosen],
        step=np.zeros((len(chosen), len(cross))),
        covariance=np.empty(0),
    )
    fit = fit.solved() if fit.between is start else fit
    for _ in range(_MAX_ALTERNATIONS):
        errors = passes.map(lambda errors, shift: errors - shift[:, chosen] / scale, fit.errors, fit.shift)
        before, fit = fit.step, replace(fit, between=_estimated(working, errors, fit.between, tolerance**2)).solved()
        if np.linalg.norm(fit.step - before, axis=1).max() < tolerance:
            break
    return fit
