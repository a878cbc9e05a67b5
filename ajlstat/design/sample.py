"""Work on some of a large study's subjects. It is done where the rows are, and only its answer comes back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ajlstat.arrays import Array, ranges
from ajlstat.design.products import Design
from ajlstat.design.study import NO_COVARIATES, Study
from ajlstat.design.working import WorkingModel

T = TypeVar("T")


def on_a_sample(function: Callable[[Design, Array], T], design: Design, values: Array, stride: int) -> T:
    """``function(design, values)`` on one subject in every ``stride``, each as a cluster of its own."""
    if stride <= 1:
        return function(design, values)
    study, covariances = design.study, design.working.covariances
    held = replace(study.covariates, baseline=NO_COVARIATES.baseline, varying=NO_COVARIATES.varying, gaps=None)
    names = ("terms", "outcome_names", "families", "fixed_effects")
    with_rows = partial(Study, **{name: getattr(study, name) for name in names})

    def on_all(parts: list[tuple[Array, ...]]) -> T:
        visits, time, weights, values, baseline, varying = (
            np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
        )
        sample = with_rows(
            time=time,
            starts=np.append(0, np.cumsum(visits)),
            cluster_starts=np.arange(len(visits) + 1),
            source=np.arange(len(visits)),
            outcomes=np.where(weights > 0, values, np.nan).T.copy(),
            weights=np.ones(len(time)),
            covariates=replace(held, baseline=baseline, varying=varying),
        )
        return function(Design(WorkingModel.independent(sample, weights.T).under(covariances)), sample.outcomes)

    return study.passes.gathered(on_all, _of_subjects, study, design.working.weights, values, stride)


def _of_subjects(study: Study, weights: Array, values: Array, stride: int) -> tuple[Array, ...]:
    """Subjects or rows run along the last axis of each."""
    subjects, held = np.flatnonzero(study.subject_ranks % stride == 0), study.covariates
    rows = ranges(study.starts[subjects], study.starts[subjects + 1])
    stores = held.baseline.take(subjects, axis=1), held.varying.take(rows, axis=1)
    return study.visits[subjects], study.time[rows], weights[rows].T, values[rows].T, *stores
