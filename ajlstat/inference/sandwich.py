"""Covariance of the coefficients: the sandwich by cluster on the whitened rows, or the model's own."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk, Study
from ajlstat.errors import DataError, FormulaError
from ajlstat.inference.cluster_errors import POWER, ClusterScores, cluster_errors, plain_dof
from ajlstat.inference.coefficient_covariance import Factored
from ajlstat.inference.correction import Correction
from ajlstat.inference.degrees_of_freedom import DofMethod
from ajlstat.inference.meat import Meat, are_summed
from ajlstat.inference.model_errors import model_dof, model_influence
from ajlstat.inference.projection import projections
from ajlstat.inference.satterthwaite_contrasts import satterthwaite_sums
from ajlstat.inference.shocks import Shocks, common_shocks
from ajlstat.language import keyword
from ajlstat.regression.joint import JointFit
from ajlstat.regression.outcome_covariance import decorrelator, deviations, outcome_covariance
from ajlstat.regression.regression import Regression

CovType = Literal["CR0", "CR1", "CR1S", "CR2", "CR3", "model"]
MIN_CLUSTERS = 6


class Shrinkage(NamedTuple):
    """Independent sources of error (· × q), and the position of the term whose prior each belongs to."""

    vectors: Array
    term: Array


@dataclass(frozen=True, kw_only=True)
class Sandwich:
    """For q reported coefficients and K outcomes.

    The covariance is Σ_i influence[i] influence[i]' over the rows of ``influence`` (· × K × q), which are clusters and
    then any stand-ins for model-based variance. If it ``is_summed``, fewer rows with the same products take the
    clusters' place. ``loadings[k] @ loadings[k].T`` is outcome k's model-based covariance at unit variance, and
    ``deviations[k]`` its standard deviation.
    ``null[k]`` spans the directions that its rows do not determine.

    A penalised fit also errs by what its prior shrinks away. With A = Z'V⁻¹Z + P, that adds A⁻¹PA⁻¹ (Wahba 1983). Its
    root for each outcome is in ``shrinkage``. Any common ``shocks`` add further rows like those of ``influence``.
    """

    influence: Array
    dof_method: list[DofMethod]
    loadings: list[Array]
    null: list[Array]
    deviations: Array
    decorrelator: Array
    is_robust: bool
    is_summed: bool
    n_subjects: int
    shrinkage: list[Shrinkage]
    shocks: Array

    @property
    def covariance(self) -> Factored:
        sources = np.concatenate([self.influence, self.shocks])
        by_outcome = (np.vstack([sources[:, k], vectors]) for k, (vectors, _) in enumerate(self.shrinkage))
        return Factored(np.array([each.T @ each for each in by_outcome]), sources)


def needs_the_model(study: Study) -> bool:
    """Whether subjects are too few for a sandwich. Few clusters still get one: the model knows nothing of them."""
    return study.n_clusters < MIN_CLUSTERS and study.n_clusters == study.n_subjects


def check_cov_type(study: Study, cov_type: str) -> None:
    """Refuse model-based errors under probability weights, which say nothing of a row's variance."""
    if study.probability_weights is not None and cov_type == "model":
        raise FormulaError(
            f"{keyword('cov_type', 'model')} cannot serve probability_weights, which need a sandwich. Leave it out."
        )
    if study.probability_weights is not None and needs_the_model(study):
        raise DataError(
            f"probability_weights need a sandwich, and so at least {MIN_CLUSTERS} subjects; there are "
            f"{study.n_subjects}. If the rows are independent, make each a subject of its own."
        )


def sandwich(
    regression: Regression, cov_type: str, prespecified: Collection[str] | None = None, joint: JointFit | None = None
) -> Sandwich:
    """The covariance of a regression's coefficients, and their degrees of freedom.

    Those of CR2 and CR3 are exact for each coefficient, and for combinations within the ``prespecified`` terms. If
    that is None they are rough and quick: each coefficient's alone, without the small sum over pairs of clusters.
    The errors allow for the shift of any ``joint`` fit.
    """
    projected = _Projected(regression)
    correction = None if joint is None else Correction(joint, regression, projected.by_outcome)
    if cov_type == "model":
        influence = model_influence(regression, projected.by_outcome, projected.covariance, correction)
        return projected.sandwich(influence, model_dof(regression, projected.by_outcome), is_robust=False)
    designs = projected.designs
    totals = satterthwaite_sums(regression, designs, prespecified) if cov_type in POWER else []
    scores = ClusterScores(
        regression,
        designs,
        projected.whitened,
        cov_type,
        totals=totals,
        finds_singletons=prespecified is not None,
        correction=correction,
    )
    found = cluster_errors(
        regression, scores, totals, projected.covariance, projected.shocks, is_summed=projected.is_summed
    )
    influence = found.influence
    if correction is not None:
        influence = np.concatenate([influence, correction.influence_of_correlations(projected.by_outcome)])
    return projected.sandwich(influence, [found.dof_method[designs.index(each)] for each in projected.by_outcome])


def with_difference(first: Regression, second: Regression) -> tuple[Sandwich, Sandwich]:
    """Of two fits of one design: a rough CR1S of the first, and that of the difference between their coefficients.

    Their covariances between different terms mean nothing.
    """
    projected, terms = _Projected(first), first.curves.terms
    is_summed, shape = projected.is_summed, (len(projected.by_outcome), len(first.to_reported))
    errors = projected.sandwich(np.empty((0, *shape)), list(map(plain_dof, projected.by_outcome)))
    both = [
        ClusterScores(regression, fit.designs, fit.whitened, "CR1S", finds_singletons=False)
        for regression, fit in ((first, projected), (second, _Projected(second)))
    ]

    def part(chunk: Chunk) -> tuple[tuple[Meat, ...], ...]:
        one, two = (scores.influence(scores.on(chunk)[0]) for scores in both)
        return tuple(
            tuple(Meat(each[:, :, term.rows].reshape(len(each), -1), is_summed) for term in terms)
            for each in (one, one - two)
        )

    def joined(meats: tuple[Meat, ...]) -> Sandwich:
        by_term = [meat.stacked() for meat in meats]
        influence = np.zeros((max(map(len, by_term)), *shape))
        for term, rows in zip(terms, by_term, strict=True):
            influence[: len(rows), :, term.rows] = rows.reshape(len(rows), shape[0], -1)
        return replace(errors, influence=influence)

    plain, difference = map(joined, sum_over_clusters(first.design.study, part, width=2 * first.gram.shape[1]))
    return plain, difference


class _Projected:
    """What every kind of sandwich starts from."""

    def __init__(self, regression: Regression) -> None:
        self.working = working = regression.design.working
        self.whitened = working.whiten(regression.residuals)
        self.designs = projections(regression, deviations(working, self.whitened, 0))
        design_of = {outcome: design for design in self.designs for outcome in design.outcomes.tolist()}
        self.by_outcome = [design_of[k] for k in range(len(design_of))]
        self.maps = [design.maps[k] for k, design in enumerate(self.by_outcome)]
        self.residual_dof = np.array([maps.residual_dof for maps in self.maps])
        inflation = np.sqrt(np.maximum(working.counts, 1) / self.residual_dof)
        self.covariance = outcome_covariance(working, self.whitened) * inflation * inflation[:, None]
        self.is_summed = are_summed(working.study, len(self.maps) * len(regression.to_reported))
        self.regression = regression

    @cached_property
    def shocks(self) -> Shocks | None:
        return common_shocks(self.regression, self.designs, self.covariance)

    def sandwich(self, influence: Array, dof_method: list[DofMethod], *, is_robust: bool = True) -> Sandwich:
        parts = zip(self.covariance.diagonal(), self.maps, self.by_outcome, strict=True)
        return Sandwich(
            influence=influence,
            shocks=influence[:0] if self.shocks is None else self.shocks.influence,
            dof_method=dof_method,
            loadings=[maps.loadings for maps in self.maps],
            null=[design.null for design in self.by_outcome],
            deviations=np.sqrt(self.covariance.diagonal()),
            decorrelator=decorrelator(self.working, self.whitened, self.working.counts - self.residual_dof),
            is_robust=is_robust,
            is_summed=self.is_summed,
            n_subjects=self.working.study.n_subjects,
            shrinkage=[
                Shrinkage(variance**0.5 * maps.shrinkage, design.prior_block) for variance, maps, design in parts
            ],
        )
