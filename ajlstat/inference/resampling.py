"""Resampling whole clusters."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ajlstat.design.study import Study
from ajlstat.errors import AJLError, DataError, check_integer, counted, warn
from ajlstat.inference.sandwich import MIN_CLUSTERS
from ajlstat.parallel import Progress, progress_bar, run_tasks

T = TypeVar("T")


def on_resamples(
    statistic: Callable[[Study], T], study: Study, *, n_boot: int, seed: int, n_jobs: int | None, progress: Progress
) -> dict[int, T]:
    """A statistic on each bootstrap resample that allows it, by the resample's position. Failures are reported."""
    if study.n_clusters < MIN_CLUSTERS:
        unit = "subjects" if study.n_clusters == study.n_subjects else "clusters"
        raise DataError(
            f"The bootstrap resamples {unit}, and needs at least {MIN_CLUSTERS}; there are {study.n_clusters}. "
            "Use conf_band."
        )
    seeds = np.random.SeedSequence(check_integer("seed", seed, 0)).spawn(check_integer("n_boot", n_boot, 2))
    with progress_bar(progress, "Bootstrap", len(seeds)) as bar:
        found = run_tasks(_on_resample, (statistic, study), seeds, n_jobs, bar)
    values = {position: value for position, value in enumerate(found) if not isinstance(value, str)}
    if failures := [value for value in found if isinstance(value, str)]:
        message = f"{counted(len(failures), 'resample')} of {len(found)} could not be fitted. The first: {failures[0]}"
        if len(values) < 2:
            raise DataError(message)
        warn(message)
    return values


def _on_resample(shared: tuple[Callable[[Study], T], Study], seed: np.random.SeedSequence) -> T | str:
    """The statistic on one resample, or why there is none."""
    statistic, study = shared
    resample = study.take(np.sort(np.random.default_rng(seed).integers(study.n_clusters, size=study.n_clusters)))
    if not resample.observed.any(axis=0).all():
        return "An outcome was missing throughout."
    try:
        return statistic(resample)
    except AJLError as error:
        return str(error)
