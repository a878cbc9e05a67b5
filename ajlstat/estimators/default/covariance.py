"""The default fit's working covariance: what the user asked for each outcome, and its estimate at each stage."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from ajlstat.arrays import Array, positions_by_value, run_products
from ajlstat.covariance.estimation import Estimate, estimate_covariance
from ajlstat.covariance.protocol import Covariance, Visits, n_parameters
from ajlstat.covariance.residuals import Residuals
from ajlstat.covariance.selection import Request, choose_covariances, estimate_structure, tolerance
from ajlstat.covariance.structures import identified, independence
from ajlstat.covariance.unstructured import Unstructured, check_schedule, roughness_notes, unsupported
from ajlstat.design.passes import sum_over_clusters
from ajlstat.design.study import Chunk, Study
from ajlstat.design.working import WorkingModel
from ajlstat.errors import FormulaError
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.inference.sandwich import needs_the_model
from ajlstat.language import keyword
from ajlstat.regression.gls import StructureFit
from ajlstat.regression.outcome_covariance import fits_exactly
from ajlstat.regression.reml import restricted_estimate

# The deviance that REML leaves unclaimed for each cell, where all is prespecified.
_EXACT_TOLERANCE_A_CELL = 1e-10
# A plan that names one of these means a mixed model for each outcome.
_NEVER_SHARED = ("slopes", "mixed+slopes", "unstructured")


class CovarianceSearch:
    """Each method takes the present fit, and gives a covariance for each outcome."""

    def __init__(self, working: WorkingModel, asked: Sequence[str], *, is_prespecified: bool) -> None:
        self.study, self.asked, self.is_prespecified = working.study, asked, is_prespecified
        weights = self.study.probability_weights
        self._weighs_all = weights is not None
        self._weights_change = self._weighs_all and self.study.passes.sum(_n_changes, weights, self.study.starts) > 0
        self.names = [self._usable(name, visits) for name, visits in zip(asked, working.visits, strict=True)]
        for name, visits, outcome in zip(self.names, working.visits, self.study.outcome_names, strict=True):
            if name == "unstructured":
                check_schedule(visits, outcome)
        self.converged = True
        self._chosen: dict[tuple[bool, bool], list[Covariance]] = {}
        # The outcomes that some fit has left no correlation to estimate.
        self.were_sure = np.zeros(self.study.n_outcomes, dtype=bool)

    def _usable(self, name: str, visits: Visits) -> str:
        if self.study.fixed_effects and name == "unstructured":
            raise FormulaError(
                f"{keyword('cov_struct', 'unstructured')} cannot be estimated with {keyword('fixed_effects', True)}, "
                f"which takes up part of it. Drop one, or use {keyword('cov_struct', 'mixed')}."
            )
        if self._weights_change:
            if name not in ("auto", "independence"):
                raise FormulaError(
                    f"{keyword('cov_struct', name)} would bias the estimates, since the probability weights change "
                    f"within subjects. Leave it out, or use {keyword('cov_struct', 'independence')}. The errors allow "
                    "for any correlation."
                )
            return "independence"
        if name == "auto":
            # Fixed effects mean the within estimator, unless the errors must rest on the covariance.
            return "independence" if self.study.fixed_effects and not needs_the_model(self.study) else name
        return name if name == "unstructured" else identified(name, visits)

    def notes(self, fit: StructureFit) -> list[str]:
        pairs = dict.fromkeys(zip(self.asked, self.names, strict=True))
        cause = "With fixed effects, the" if self.study.fixed_effects else "The"
        notes = [
            f"{cause} visits cannot identify {keyword('cov_struct', asked)}, so {used!r} was used."
            for asked, used in pairs
            if asked not in ("auto", used)
        ]
        is_independent = [covariance.is_independent for covariance in fit.regression.design.working.covariances]
        notes += [
            f"Near separation, the correlation of {self.study.outcome_names[k]!r} cannot be estimated, so "
            f"'independence' was used in place of {keyword('cov_struct', self.asked[k])}."
            for k in np.flatnonzero(self.were_sure & is_independent).tolist()
            if self.names[k] != "independence" and (self.asked[k] != "auto" or needs_the_model(self.study))
        ]
        if "unstructured" in self.names and not all(term.options.shape == "visits" for term in self.study.terms):
            notes += roughness_notes(self.study.n_subjects, len(self.study.distinct_times))
        return notes

    def stable(self, fit: StructureFit) -> list[Covariance]:
        """The fit's own, but independence for an outcome that it mostly predicts surely, or that has run off.

        The few Pearson residuals that are left say nothing of a correlation. Any that is assumed carries them over to
        cells of all but no variance, and scoring then runs off to infinity.
        """
        working = fit.regression.design.working
        is_sure = np.broadcast_to(fit.is_mostly_sure | fit.has_run_off, self.were_sure.shape)
        self.were_sure |= is_sure
        return [
            independence(working.visits[0]) if sure and not covariance.is_independent else covariance
            for covariance, sure in zip(working.covariances, is_sure, strict=True)
        ]

    def provisional(self, fit: StructureFit) -> list[Covariance]:
        """While terms are missing from the mean, its residuals say little of the structure. All take "mixed"."""
        visits = fit.regression.design.working.visits[0]
        names = [identified("mixed", visits) if name in ("auto", "unstructured") else name for name in self.names]

        def estimate(name: str, residuals: Residuals, _: list[int]) -> Sequence[Covariance]:
            return [estimate_structure(name, residuals, weighs_all=self._weighs_all).covariance] * len(residuals)

        return self._by_name(fit, names, estimate)

    def chosen(self, fit: StructureFit) -> list[Covariance]:
        """Each outcome's structure, and who shares with whom. One stands if its values have held since its choice."""
        working, study = fit.regression.design.working, self.study
        is_serial, may_scale = keeps_serial(study, list(fit.structure)), not _has_averaged_effects(fit)

        def choose(name: str, residuals: Residuals, outcomes: list[int]) -> Sequence[Covariance]:
            if name == "unstructured":
                return [
                    _unstructured(residuals.only([j]), working.visits[k], study.outcome_names[k])
                    for j, k in enumerate(outcomes)
                ]
            # With few subjects the errors rest on the covariance, and the data are too few to object to sharing.
            may_share = name not in _NEVER_SHARED and not needs_the_model(self.study)
            request = Request(
                name=name,
                may_share=may_share,
                repetition=study.repetition,
                keeps_serial=is_serial,
                weighs_all=self._weighs_all,
                may_scale=may_scale,
            )
            return choose_covariances(residuals, request)

        last = self._chosen.get((is_serial, may_scale), [])
        stands = [n_parameters(each) > 0 and each in last for each in working.covariances]
        names = [None if is_held else name for name, is_held in zip(self.names, stands, strict=True)]
        found = self._chosen[is_serial, may_scale] = self._by_name(fit, names, choose)
        return found

    def _by_name(
        self,
        fit: StructureFit,
        names: Sequence[str | None],
        estimate: Callable[[str, Residuals, list[int]], Sequence[Covariance]],
    ) -> list[Covariance]:
        """An outcome without a name keeps its covariance."""
        working, is_exact = fit.regression.design.working, fits_exactly(self.study, fit.regression.residuals)
        is_exact = is_exact | fit.is_mostly_sure
        residuals, found = _sampled(fit), list(working.covariances)
        kinds = zip(names, is_exact.tolist(), (family.is_linear for family in self.study.families), strict=True)
        for (name, exact, _), outcomes in positions_by_value(kinds).items():
            if name is None:
                continue
            if exact or name == "independence":
                covariances: Sequence[Covariance] = [independence(working.visits[0])] * len(outcomes)
            else:
                covariances = estimate(name, residuals.only(outcomes), outcomes)
            for k, covariance in zip(outcomes, covariances, strict=True):
                found[k] = covariance
        return found

    def updated(self, fit: StructureFit) -> list[Covariance]:
        """The same structures on the new residuals. Each stays unless clearly beaten, so that the search settles."""
        residuals = _sampled(fit)

        def update(covariance: Covariance, outcomes: list[int]) -> Covariance:
            shared = residuals.only(outcomes)
            limit = 2 * tolerance(shared) + SETTINGS.held_deviance * float(shared.counts.sum())
            return estimate_covariance(covariance, shared.likelihood, limit).covariance

        return self._each_shared(fit, update)

    def _needs_no_reml(self, fit: StructureFit) -> bool:
        """Whether a searched mean takes up so little of a large study that its residuals serve as the errors."""
        n_subjects = min(visits.layout.n_seen for visits in fit.regression.design.working.visits)
        n_needed = max(SETTINGS.many_subjects[0], SETTINGS.many_subjects[1] * fit.n_fitted.max())
        return n_subjects > n_needed and not self.is_prespecified and "unstructured" not in self.names

    def restricted(self, fit: StructureFit) -> list[Covariance]:
        """The same structures, by REML on all rows."""
        design, self.converged = fit.regression.design, True

        def estimate(covariance: Covariance, outcomes: list[int]) -> Covariance:
            if self._needs_no_reml(fit):
                shared = Residuals.of(design.working.visits, fit.regression.residuals).only(outcomes)
                limit = SETTINGS.negligible_deviance * len(outcomes)
                return estimate_covariance(covariance, shared.likelihood, limit).covariance
            n_cells = float(design.working.counts[outcomes].sum())
            limit = _EXACT_TOLERANCE_A_CELL * n_cells + (1e-8 if self.is_prespecified else SETTINGS.negligible_deviance)
            found = restricted_estimate(fit.regression, outcomes, limit)
            _check_regular(found, self.study.outcome_names[outcomes[0]])
            self.converged &= found.converged
            return found.covariance

        return self._each_shared(fit, estimate)

    def _each_shared(
        self, fit: StructureFit, estimate: Callable[[Covariance, list[int]], Covariance]
    ) -> list[Covariance]:
        found = list(fit.regression.design.working.covariances)
        is_exact = fits_exactly(self.study, fit.regression.residuals) | fit.is_mostly_sure
        for covariance, outcomes in positions_by_value(list(found)).items():
            inexact = [k for k in outcomes if not is_exact[k]]
            if inexact and n_parameters(covariance):
                new = estimate(covariance, inexact)
                for k in outcomes:
                    found[k] = new
        return found


def _n_changes(weights: Array, starts: Array) -> int:
    """The rows whose weight is not their subject's first, apart from rounding."""
    return int((~np.isclose(weights, np.repeat(weights[starts[:-1]], np.diff(starts)), rtol=1e-6, atol=0)).sum())


def _has_averaged_effects(fit: StructureFit) -> bool:
    """Whether an effect whose shape the user gave stands for an average over the visits.

    A scale that changes with time would make it that of the quietest. It does if the model has no other slopes, or if
    the residuals show that it changes: by the robust score test of a further line or parabola in time.
    """
    design, study = fit.regression.design, fit.regression.design.study
    options = {term: study.terms[term].options for term in fit.structure if term > 0}
    given = [j for j, each in options.items() if not (each.select or each.is_searched or each.shape == "visits")]
    if not given or len(given) == len(options):
        return bool(given)
    columns, weighted = study.columns_of(given), design.working.precision(fit.regression.residuals)
    center, spread = study.passes.mean(study.time), study.passes.deviation(study.time) or 1.0

    def part(chunk: Chunk) -> tuple[Array, Array]:
        time, lengths = (study.time[chunk.rows, None] - center) / spread, study.visits[chunk.subjects]
        changes = np.hstack([time * weighted[chunk.rows], (time**2 - 1) * weighted[chunk.rows]])
        scores = run_products(study.values(columns, chunk), changes, lengths)
        return scores.sum(axis=0), (scores**2).sum(axis=0)

    totals, squares = sum_over_clusters(study, part, width=len(columns) * study.n_outcomes)
    return bool((totals**2 > special.chdtri(1, SETTINGS.test_level / totals.size) * squares).any())


def keeps_serial(study: Study, terms: list[int]) -> bool:
    """Whether the errors of a changing covariate rest on serial correlation, which so few series cannot rule out."""
    return needs_the_model(study) and bool(study.covariates.is_varying[study.columns_of(terms)].any())


def layout(covariances: Sequence[Covariance]) -> list[tuple[str, int, list[int]]]:
    """The structures and who shares them, apart from their values."""
    return [(each.name, n_parameters(each), outcomes) for each, outcomes in positions_by_value(covariances).items()]


def _sampled(fit: StructureFit) -> Residuals:
    working = fit.regression.design.working
    return Residuals.sampled(working.visits, fit.regression.residuals, working.study.subject_ranks)


def _unstructured(residuals: Residuals, visits: Visits, outcome: str) -> Covariance:
    start = Unstructured.identity(visits.observed_times)
    found = estimate_covariance(start, residuals.likelihood, tolerance(residuals))
    _check_regular(found, outcome)
    return found.covariance


def _check_regular(found: Estimate[Any], outcome: str) -> None:
    if isinstance(found.covariance, Unstructured) and (found.covariance.is_singular or not found.converged):
        raise unsupported(outcome, "one visit is all but determined by the others, or too few subjects were seen at it")
