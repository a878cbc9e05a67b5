"""Notes on what the fit assumes and the data dispute. Each names only causes that the study's layout allows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.covariance.structures import independence
from ajlstat.design.curves import Curves, Regression, TermCurves
from ajlstat.design.prior import Prior
from ajlstat.design.products import Block, Design
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.errors import listing
from ajlstat.inference.criteria import fits_exactly
from ajlstat.inference.joint import joint_test
from ajlstat.inference.sandwich import MIN_CLUSTERS, sandwich

# Each is over all the terms that are tested.
_WITHIN_LEVEL, _WHITENING_LEVEL = 0.05, 0.01
# Differences within this many standard errors are not worth a note, however consistent.
_NEGLIGIBLE = 0.5
# A column whose subject means vary less than this part of it compares no subjects with each other.
_MIN_BETWEEN_SHARE = 1e-6


def assumption_notes(regression: Regression) -> list[str]:
    study = regression.design.study
    if study.n_clusters < MIN_CLUSTERS or fits_exactly(study, regression.residuals).all():
        return []
    notes, confounded = [], _differing_within(regression)
    remedy = "fixed_effects=True" if study.is_linear else "each subject's mean of it as an adjuster,"
    if confounded:
        notes.append(
            f"The effect of {listing(confounded)} is not the same within subjects as between them, so the estimate "
            f"is a mixture of the two. With {remedy} it comes from changes within subjects alone, which "
            "lasting differences between them cannot confound."
        )
    if (causes := _causes(regression)) and (labels := _moved_by_whitening(regression, confounded)):
        notes.append(f"The working covariance changes the estimate of {listing(labels)} by more than chance. {causes}")
    return notes


def _varying_terms(regression: Regression) -> list[tuple[TermCurves, Block]]:
    is_varying = regression.design.study.covariates.is_varying
    pairs = zip(regression.curves.terms, regression.blocks, strict=True)
    return [(term, block) for term, block in pairs if is_varying[block.columns].any()]


def _refitted(
    regression: Regression, design: Design, blocks: list[Block], prior: Prior | None
) -> tuple[Regression, Array]:
    """The fit of the regression's residuals on another design, and its coefficients."""
    gram = regression.gram if design is regression.design else design.gram(blocks)
    other = replace(regression, design=design, blocks=blocks, gram=gram, prior=prior)
    shift = other.coefficients_of(regression.residuals)
    return replace(other, residuals=regression.residuals - design.fitted(blocks, shift)), shift


def _differing_within(regression: Regression) -> list[str]:
    """The changing terms whose subject means have an effect of their own, under independence (Mundlak 1978)."""
    study, held = regression.design.study, regression.design.study.covariates
    means = {}
    for term, block in [] if study.fixed_effects else _varying_terms(regression):
        own = np.add.reduceat(study.values(block.columns), study.starts[:-1]) / study.visits[:, None]
        # A mean that only a few subjects differ in, as for a policy in one state, cannot be tested.
        differ = (np.abs(own - np.median(own, axis=0)) ** 2 > _MIN_BETWEEN_SHARE).sum(axis=0)
        if (differ >= MIN_CLUSTERS / 2).any():
            means[term.label] = own[:, differ >= MIN_CLUSTERS / 2].T
    if not means:
        return []
    added = np.vstack(list(means.values()))
    covariates = replace(
        held,
        baseline=np.vstack([held.baseline, added]),
        is_varying=np.append(held.is_varying, np.zeros(len(added), dtype=bool)),
        slot=np.append(held.slot, len(held.baseline) + np.arange(len(added))),
    )
    intercept = regression.blocks[0].basis
    constant = Basis("constant", intercept.lower, intercept.upper)
    blocks = [*regression.blocks, Block(study.n_columns + np.arange(len(added)), constant)]
    design = Design(WorkingModel.independent(replace(study, covariates=covariates), regression.design.working.weights))
    prior = regression.prior and Prior.joined([regression.prior, Prior.flat(len(added), study.n_outcomes)])
    wider, shift = _refitted(regression, design, blocks, prior)
    curves = Curves((TermCurves("", ("",) * len(shift), constant, 0),), shift)
    wider = replace(wider, to_reported=np.eye(len(shift)), curves=curves, pinned=None)
    errors, stops = sandwich(wider, "CR2"), len(shift) - len(added) + np.cumsum([len(own) for own in means.values()])
    return [
        label
        for (label, own), stop in zip(means.items(), stops, strict=True)
        if joint_test(errors, shift, slice(stop - len(own), stop)).pvalue < _WITHIN_LEVEL / len(means)
    ]


def _moved_by_whitening(regression: Regression, explained: list[str]) -> list[str]:
    """The terms on which the fit and that under independence disagree: a Hausman test by cluster."""
    working, blocks = regression.design.working, regression.blocks
    # An effect that differs within and between subjects moves all others with it, and has its own note.
    if explained or all(covariance.is_independent for covariance in working.covariances):
        return []
    design = regression.design.under([independence(working.visits[0])] * len(working.visits))
    # A penalty weighs differently under each covariance, so both fits are without one.
    unpenalised = regression.prior and regression.prior.unpenalised()
    (own, own_shift), (other, shift) = (
        _refitted(regression, each, blocks, unpenalised) for each in (regression.design, design)
    )
    own, other = replace(own, separated=None), replace(other, separated=None)
    plain, influence = sandwich(other, "CR1S"), sandwich(own, "CR1S").influence
    difference = replace(plain, influence=np.subtract(plain.influence, influence, out=influence))
    shift, terms = regression.to_reported @ (shift - own_shift), regression.curves.terms
    tested = [
        (term, block) for term, block in zip(terms, blocks, strict=True) if not _rests_on_few(working.study, block)
    ]
    return [
        term.label
        for term, _ in tested
        if joint_test(plain, shift, term.rows).statistic > _NEGLIGIBLE**2
        and joint_test(difference, shift, term.rows).pvalue < _WHITENING_LEVEL / len(terms)
    ]


def _rests_on_few(study: Study, block: Block) -> bool:
    """Whether a column marks so few clusters that a sandwich cannot show how its estimates vary."""
    values = study.values(block.columns)
    differs = np.logical_or.reduceat(np.abs(values - np.median(values, axis=0)) > 1e-9, study.cluster_rows[:-1])
    return bool(((differs.sum(axis=0) > 0) & (differs.sum(axis=0) < MIN_CLUSTERS / 2)).any())


def _causes(regression: Regression) -> str:
    """What could make the working covariance matter in this study, each with its remedy."""
    study, causes = regression.design.study, []
    is_complete_panel = study.is_complete and (study.visits == len(study.distinct_times)).all()
    if not is_complete_panel:
        leave = any(group.visits.share_leaving > 0 for group in regression.design.working.groups)
        verdict = "This fit allows for that as far as its covariance is right: see plot_diagnostics()."
        verdict = verdict if study.is_linear else "Outside the Gaussian family, that biases the estimates."
        causes.append(f"{'Dropout' if leave else 'Which visits are seen'} may depend on earlier outcomes. {verdict}")
    if _varying_terms(regression):
        causes.append(
            "A changing covariate may act with a delay, or respond to earlier outcomes: add its lagged value."
        )
    if not all(term.options.is_flexible for term in study.terms if term.label in regression.curves.by_label):
        causes.append("A curve may be too rigid for the data: free its shape.")
    return " ".join(causes)
