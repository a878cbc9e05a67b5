"""Cross-validation of the whole fit, selection included, by folds of whole clusters."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.basis.splines import Splines
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.encoding.filling import Filling
from ajlstat.errors import AJLError, ConvergenceWarning, DataError, check_integer, counted, listing, warn
from ajlstat.estimators.fit import Estimator
from ajlstat.families import by_outcome
from ajlstat.language import keyword
from ajlstat.parallel import progress_bar, run_tasks
from ajlstat.results.designs import linear_predictors
from ajlstat.results.sample import Sample, rows_of


class _HeldOut(NamedTuple):
    """The summed deviance of each held-out cluster and outcome, under the model and under the intercept alone."""

    model: Array
    null: Array
    converged: bool


def cross_validate(sample: Sample, folds: int, seed: int, n_jobs: int | None) -> pd.DataFrame:
    study = sample.prepared.study
    unit = "subject" if study.n_clusters == study.n_subjects else "cluster"
    if check_integer("folds", folds, 2) > study.n_clusters:
        raise DataError(
            f"{keyword('folds', folds)} holds out whole {unit}s, but the study has {counted(study.n_clusters, unit)}."
        )
    fold = study.folds(int(folds), check_integer("seed", seed, 0))
    with progress_bar("auto", "Cross-validation", int(folds)) as bar:
        tasks = [fold == number for number in range(int(folds))]
        found = run_tasks(
            _held_out, (sample.estimator, sample.splines, study, sample.prepared.filling), tasks, n_jobs, bar
        )
    if unsettled := sum(not each.converged for each in found):
        warn(f"The fit of {counted(unsettled, 'fold')} of {folds} did not converge.", ConvergenceWarning)
    model, null = (np.vstack([each[j] for each in found]) for j in (0, 1))
    sizes = np.add.reduceat(study.weights[:, None] * study.observed, study.cluster_rows[:-1])[
        np.argsort(fold, kind="stable")
    ]
    error = model.sum(axis=0) / sizes.sum(axis=0)
    se = np.sqrt(((model - error * sizes) ** 2).sum(axis=0) * len(sizes) / (len(sizes) - 1)) / sizes.sum(axis=0)
    columns = {"error": error, "se": se, "null_error": null.sum(axis=0) / sizes.sum(axis=0)}
    return pd.DataFrame(columns, pd.Index(study.outcome_names, name="outcome"))


def _held_out(shared: tuple[Estimator, Splines, Study, Filling | None], is_held_out: Array) -> _HeldOut:
    estimator, splines, study, filling = shared
    study = study if filling is None else filling.applied(study, 1 - is_held_out)
    training, test = study.take(np.flatnonzero(~is_held_out)), study.take(np.flatnonzero(is_held_out))
    is_flat = ~(np.fmax.reduce(training.outcomes) > np.fmin.reduce(training.outcomes))
    if is_flat.any():
        names = [name for name, flat in zip(study.outcome_names, is_flat, strict=True) if flat]
        raise DataError(f"Without one of the folds, {listing(names)} is constant or missing. Use more folds.")
    try:
        with progress_bar(False, "") as bar:
            fits = [estimator.refit(fitted_to, splines, bar) for fitted_to in (training, training.intercept_only())]
    except AJLError as error:
        raise DataError(f"The model cannot be fitted without one of the folds: {error}") from None
    deviances = []
    for curves in (fit.regression.curves for fit in fits):
        means = by_outcome(study.families, "mean", linear_predictors(curves, rows_of(test, curves.by_label)))
        if study.fixed_effects:
            means += np.nan_to_num(WorkingModel.independent(test).subject_means(test.outcomes - means))[test.subject]
        cells = by_outcome(study.families, "deviance", np.where(test.observed, test.outcomes, means), means)
        weights = test.weights * test.mean_weight / study.mean_weight
        deviances.append(np.add.reduceat(weights[:, None] * cells, test.cluster_rows[:-1]))
    return _HeldOut(deviances[0], deviances[1], all(fit.converged for fit in fits))
