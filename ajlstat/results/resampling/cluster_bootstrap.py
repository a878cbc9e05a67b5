"""The cluster bootstrap: the whole fit, selection included, on each resample."""

from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

import numpy as np

from ajlstat.basis.splines import Splines
from ajlstat.design.curves import Curves
from ajlstat.design.identification import undetermined_columns
from ajlstat.design.study import Study
from ajlstat.encoding.filling import Filling
from ajlstat.encoding.prepare import Prepared
from ajlstat.errors import AJLError, DataError, check_integer, counted, warn
from ajlstat.estimators.fit import Change, Estimator
from ajlstat.inference.sandwich import MIN_CLUSTERS
from ajlstat.parallel import Progress, progress_bar, run_tasks

T = TypeVar("T")


class Replicate(NamedTuple):
    """One resample's fit. ``undetermined`` has the (label, position) of each column that it says nothing of."""

    curves: Curves
    changes: list[Change]
    converged: bool
    undetermined: set[tuple[str, int]]


def replicate(estimator: Estimator, splines: Splines, labels: Collection[str], study: Study) -> Replicate:
    """``labels`` are the terms of the study's own fit."""
    with progress_bar(False, "") as bar:
        fit = estimator.refit(study, splines, bar)
    curves = fit.regression.curves
    kept = [j for j, term in enumerate(study.terms) if term.label in curves.by_label]
    # A term may have been dropped only because the resample lacks the few subjects in whom it varies.
    lost = [j for j, term in enumerate(study.terms) if term.label in labels and j not in kept]
    open_columns = set(undetermined_columns(study, kept, splines.constant).tolist())
    for term in lost:
        open_columns |= set(undetermined_columns(study, [0, term], splines.constant).tolist()) - {0}
    terms = (study.terms[j] for j in (*kept, *lost))
    undetermined = {(term.label, j - term.start) for term in terms for j in term.columns.tolist() if j in open_columns}
    return Replicate(curves, fit.changes, fit.converged, undetermined)


def on_resamples(
    statistic: Callable[[Study], T],
    prepared: Prepared,
    *,
    n_boot: int,
    seed: int,
    n_jobs: int | None,
    progress: Progress,
) -> dict[int, T]:
    """A statistic on each bootstrap resample that allows it, by the resample's position. Failures are reported."""
    study = prepared.study
    if study.n_clusters < MIN_CLUSTERS:
        unit = "subjects" if study.n_clusters == study.n_subjects else "clusters"
        raise DataError(
            f"The bootstrap resamples {unit}, and needs at least {MIN_CLUSTERS}; there are {study.n_clusters}. "
            "Use conf_band."
        )
    seeds = np.random.SeedSequence(check_integer("seed", seed, 0)).spawn(check_integer("n_boot", n_boot, 2))
    with progress_bar(progress, "Bootstrap", len(seeds)) as bar:
        found = run_tasks(_on_resample, (statistic, study, prepared.filling), seeds, n_jobs, bar)
    values = {position: value for position, value in enumerate(found) if not isinstance(value, str)}
    if failures := [value for value in found if isinstance(value, str)]:
        message = f"{counted(len(failures), 'resample')} of {len(found)} could not be fitted. The first: {failures[0]}"
        if len(values) < 2:
            raise DataError(message)
        warn(message)
    return values


def _on_resample(shared: tuple[Callable[[Study], T], Study, Filling | None], seed: np.random.SeedSequence) -> T | str:
    """The statistic on one resample, or why there is none."""
    statistic, study, filling = shared
    clusters = np.sort(np.random.default_rng(seed).integers(study.n_clusters, size=study.n_clusters))
    study = study if filling is None else filling.applied(study, np.bincount(clusters, minlength=study.n_clusters))
    resample = study.take(clusters)
    if not resample.observed.any(axis=0).all():
        return "An outcome was missing throughout."
    try:
        return statistic(resample)
    except AJLError as error:
        return str(error)
