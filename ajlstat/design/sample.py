"""Work on some of a large study's subjects. It is done where the rows are, and only its answer comes back."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from ajlstat.arrays import Array, ranges
from ajlstat.design.study import Study
from ajlstat.rowwise import IN_MEMORY

T = TypeVar("T")


def on_a_sample(function: Callable[[Study], T], study: Study, stride: int) -> T:
    """``function`` of one subject in every ``stride``, each as a cluster of its own, and with no events."""
    return study.passes.gathered(lambda parts: function(_joined(parts)), _of_subjects, study, stride)


def _of_subjects(study: Study, stride: int) -> Study:
    subjects, held = np.flatnonzero(study.subject_ranks % stride == 0), study.covariates
    rows = ranges(study.starts[subjects], study.starts[subjects + 1])
    baseline, varying = held.baseline.take(subjects, axis=1), held.varying.take(rows, axis=1)
    return _with_rows(study, study.visits[subjects], baseline, varying, lambda values: values(study)[rows])


def _joined(parts: list[Study]) -> Study:
    def joined(values: Callable[[Study], Array], axis: int = 0) -> Array:
        return np.concatenate([values(part) for part in parts], axis=axis)

    baseline, varying = (joined(attrgetter(name), 1) for name in ("covariates.baseline", "covariates.varying"))
    return _with_rows(parts[0], joined(attrgetter("visits")), baseline, varying, joined)


def _with_rows(
    study: Study, visits: Array, baseline: Array, varying: Array, rows_of: Callable[[Callable[[Study], Any]], Array]
) -> Study:
    """``rows_of`` gives the new values of anything that a study has by row."""
    names = ("time", "outcomes", "weights", "offsets", "probability_weights")
    by_row: dict[str, Any] = {name: rows_of(attrgetter(name)) for name in names if getattr(study, name) is not None}
    return replace(
        study,
        starts=np.append(0, np.cumsum(visits)),
        cluster_starts=np.arange(len(visits) + 1),
        source=np.arange(len(visits)),
        covariates=replace(study.covariates, baseline=baseline, varying=varying, gaps=None),
        event_times={},
        ranks=None,
        passes=IN_MEMORY,
        **by_row,
    )
