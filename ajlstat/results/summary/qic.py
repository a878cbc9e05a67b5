"""The criterion that needs no likelihood."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.families import by_outcome
from ajlstat.inference.estimates import Estimates
from ajlstat.inference.report import Report
from ajlstat.results.designs import designs
from ajlstat.results.sample import Sample, rows_of


def qic(sample: Sample, report: Report) -> float:
    """Pan's (2001) criterion, summed over the outcomes: −2 (quasi-likelihood under independence) + 2 tr(ΩV).

    V is the coefficients' covariance, and Ω their information under independence. A binomial outcome's first part is
    its deviance D. Any other has an estimated dispersion, and so n log(D / n) for its n cells.
    """
    study, estimates = sample.prepared.study, report.estimates
    if study.fixed_effects:
        return np.nan
    deviances, squares, traces = study.passes.sum(_sums, study, sample.means, *sample.linearized(), estimates)
    counts = study.n_observed
    is_binomial = np.array([family.name == "binomial" for family in study.families])
    dispersions = np.where(is_binomial, 1 / study.mean_weight, squares / counts)
    misfits = np.where(is_binomial, deviances, counts * np.log(np.maximum(deviances, 1e-300) / counts))
    return float((misfits + 2 * traces / np.maximum(dispersions, 1e-300)).sum())


def _sums(study: Study, means: Array, residuals: Array, weights: Array, estimates: Estimates) -> tuple[Array, ...]:
    """Each outcome's deviance, its Pearson statistic, and tr(ΩV) at unit dispersion."""
    deviances = by_outcome(study.families, "deviance", np.where(study.observed, study.outcomes, means), means)
    traces, every = np.zeros(study.n_outcomes), np.arange(estimates.size)
    for rows, design in designs(estimates.curves, rows_of(study, estimates.curves.by_label)):
        traces += [
            weights[rows, k] @ ((design @ estimates.block(k, every)) * design).sum(axis=1) for k in range(len(traces))
        ]
    return study.mean_weight * study.weights @ deviances, np.nansum(weights * residuals**2, axis=0), traces
