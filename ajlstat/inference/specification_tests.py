"""Notes on what the fit assumes and the data dispute. Each names only causes that the study's layout allows."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ajlstat.arrays import Array, run_firsts, run_sums
from ajlstat.basis.functions import Basis
from ajlstat.covariance.structures import independence
from ajlstat.design.curves import Curves, TermCurves
from ajlstat.design.features import Block
from ajlstat.design.products import Design
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.errors import listing
from ajlstat.inference.joint_test import joint_test
from ajlstat.inference.sandwich import MIN_CLUSTERS, sandwich, with_difference
from ajlstat.language import keyword, spelt
from ajlstat.regression.outcome_covariance import fits_exactly
from ajlstat.regression.prior import Prior
from ajlstat.regression.regression import Regression
from ajlstat.rowwise import Passes

# Each is over all the terms that are tested.
_WITHIN_LEVEL, _WHITENING_LEVEL = 0.05, 0.01
# Differences within this many standard errors are not worth a note, however consistent.
_NEGLIGIBLE = 0.5
# A column whose subject means vary less than this part of it compares no subjects with each other.
_MIN_BETWEEN_SHARE = 1e-6
# A sandwich cannot show how an estimate varies that rests on so few subjects or clusters.
_FEW = 2
# A wider term is an adjuster, whose own estimates no one reads.
_MAX_TESTED_COLUMNS = 100


def assumption_notes(regression: Regression, of_time: Collection[int]) -> list[str]:
    """The terms ``of_time`` are of time alone."""
    study = regression.design.study
    if study.n_clusters < MIN_CLUSTERS or fits_exactly(study, regression.residuals).all():
        return []
    # A subject's mean of these, and of their products, only says when it was seen.
    trends = {
        term.label for j, term in enumerate(study.terms) if any(member in of_time for member in (j, *term.parents))
    }
    notes, confounded = [], _differing_within(regression, trends)
    remedy = keyword("fixed_effects", True) if study.is_linear else "each subject's mean of it as an adjuster,"
    if lagged := [
        term.label for term in study.terms if term.is_lagged_outcome and term.label in regression.curves.by_label
    ]:
        notes.append(
            f"{listing(lagged)} is determined by an earlier value of an outcome. Its coefficient says how well that "
            "predicts, in part through lasting differences between subjects, and is no effect. Those of other terms "
            "are given that earlier value."
        )
    elif confounded:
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
    if design is regression.design:
        gram, cross = regression.gram, design.cross(blocks, regression.residuals)
    else:
        gram, cross = design.normal_equations(blocks, regression.residuals)
    other = replace(regression, design=design, blocks=blocks, gram=gram, prior=prior)
    shift = other.solution(cross)
    return replace(other, residuals=design.residuals(regression.residuals, blocks, shift)), shift


def _differing_within(regression: Regression, untested: Collection[str]) -> list[str]:
    """The changing terms whose subject means have an effect of their own, under independence (Mundlak 1978)."""
    study, held, passes = regression.design.study, regression.design.study.covariates, regression.passes
    means, counts = [], {}
    for term, block in [] if study.fixed_effects else _varying_terms(regression):
        by_subject = passes.map(_subject_means, study, block.columns)
        # A mean that only a few subjects differ in, as for a policy in one state, cannot be tested.
        can_test = passes.sum(_n_differing, by_subject, _usual(by_subject, passes)) > _FEW
        if can_test.any() and term.label not in untested:
            means.append(passes.take(by_subject, np.s_[:, can_test]))
            counts[term.label] = int(can_test.sum())
    if not means:
        return []
    n_added = sum(counts.values())
    covariates = replace(
        held,
        baseline=passes.map(lambda old, new: np.vstack([old, np.column_stack(new).T]), held.baseline, means),
        is_varying=np.append(held.is_varying, np.zeros(n_added, dtype=bool)),
        slot=np.append(held.slot, (~held.is_varying).sum() + np.arange(n_added)),
    )
    design = Design(WorkingModel.independent(study.changed(covariates=covariates), regression.design.working.weights))
    pvalues = added_columns_pvalues(regression, design, list(counts.values()))
    return [label for label, pvalue in zip(counts, pvalues, strict=True) if pvalue < _WITHIN_LEVEL / len(means)]


def added_columns_pvalues(regression: Regression, design: Design, counts: list[int]) -> list[float]:
    """Robust tests of constant effects of the further columns of a ``design``, for sets of so many."""
    study, intercept, n_added = regression.design.study, regression.blocks[0].basis, sum(counts)
    constant = Basis("constant", intercept.lower, intercept.upper)
    blocks = [*regression.blocks, Block(study.n_columns + np.arange(n_added), constant)]
    prior = regression.prior and Prior.joined([regression.prior, Prior.flat(n_added, study.n_outcomes)])
    wider, shift = _refitted(regression, design, blocks, prior)
    added, shift = np.eye(len(shift))[-n_added:], shift[-n_added:]
    curves = Curves((TermCurves("", ("",) * n_added, constant, 0),), shift)
    errors = sandwich(replace(wider, to_reported=added, curves=curves, pinned=None, allow_for_shocks=False), "CR2")
    stops = np.cumsum(counts)
    return [joint_test(errors, shift, slice(stop - n, stop)).pvalue for n, stop in zip(counts, stops, strict=True)]


def _moved_by_whitening(regression: Regression, explained: list[str]) -> list[str]:
    """The terms on which the fit and that under independence disagree: a Hausman test by cluster."""
    working, blocks = regression.design.working, regression.blocks
    # An effect that differs within and between subjects moves all others with it, and has its own note.
    if explained or all(covariance.is_independent for covariance in working.covariances):
        return []
    design = regression.design.under([independence(working.visits[0])] * len(working.visits))
    # A penalty weighs differently under each covariance, so both fits are without one.
    unpenalised = regression.prior and regression.prior.unpenalised()
    positions = [j for j, block in enumerate(blocks) if len(block.columns) <= _MAX_TESTED_COLUMNS]
    tested = _reporting_only(regression, positions)
    (as_fitted, own_shift), (other, shift) = (
        _refitted(tested, each, blocks, unpenalised) for each in (regression.design, design)
    )
    plain, difference = with_difference(other, as_fitted)
    shift, terms = tested.to_reported @ (shift - own_shift), tested.curves.terms
    return [
        term.label
        for term, block in zip(terms, (blocks[j] for j in positions), strict=True)
        if joint_test(plain, shift, term.rows).statistic > _NEGLIGIBLE**2
        and joint_test(difference, shift, term.rows).pvalue < _WHITENING_LEVEL / len(terms)
        and not _rests_on_few(working.study, block)
    ]


def _reporting_only(regression: Regression, positions: list[int]) -> Regression:
    terms, rows = list[TermCurves](), list[int]()
    for term in (regression.curves.terms[j] for j in positions):
        terms.append(replace(term, start=len(rows)))
        rows += range(term.rows.start, term.rows.stop)
    curves = Curves(tuple(terms), regression.curves.coefficients[rows])
    return replace(regression, to_reported=regression.to_reported[rows], curves=curves)


def _subject_means(study: Study, columns: Array) -> Array:
    return run_sums(study.values(columns), study.starts) / study.visits[:, None]


def _n_differing(values: Array, usual: Array) -> Array:
    return ((values - usual) ** 2 > _MIN_BETWEEN_SHARE).sum(axis=0)


def _usual(values: Array, passes: Passes) -> Array:
    """The value that all but a few of the rows have in each column, if there is one."""
    count = 2 * _FEW + 1
    return np.median(np.vstack(passes.collect(lambda values: values[:count], values))[:count], axis=0)


def _rests_on_few(study: Study, block: Block) -> bool:
    """Whether a column marks only a few clusters."""
    passes, values = study.passes, study.passes.map(Study.values, study, block.columns)
    usual = _usual(passes.map(run_firsts, values, study.cluster_rows), passes)
    is_marked = passes.map(lambda values: np.abs(values - usual) > 1e-9, values)
    n_marked = passes.sum(
        lambda marks, starts: (run_sums(marks, starts) > 0).sum(axis=0), is_marked, study.cluster_rows
    )
    return bool(((n_marked > 0) & (n_marked <= _FEW)).any())


def _causes(regression: Regression) -> str:
    """What could make the working covariance matter in this study, each with its remedy."""
    study, causes = regression.design.study, []
    is_complete_panel = study.is_complete and set(study.passes.range(study.visits)) == {len(study.distinct_times)}
    if not is_complete_panel:
        leave = any(group.visits.share_leaving > 0 for group in regression.design.working.groups)
        verdict = (
            "This fit allows for that as far as its covariance is right: see "
            f"{spelt('plot_diagnostics()', 'residuals()')}."
        )
        verdict = verdict if study.is_linear else "Outside the Gaussian family, that biases the estimates."
        causes.append(f"{'Dropout' if leave else 'Which visits are seen'} may depend on earlier outcomes. {verdict}")
    if _varying_terms(regression):
        causes.append(
            "A changing covariate may act with a delay, or respond to earlier outcomes: add its lagged value."
        )
    if not all(term.options.is_flexible for term in study.terms if term.label in regression.curves.by_label):
        causes.append("A curve may be too rigid for the data: free its shape.")
    return " ".join(causes)
