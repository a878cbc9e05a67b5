"""What a finished search has to say of its own limits, and of what it found in the data."""

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.study import Study
from ajlstat.errors import listing
from ajlstat.estimators.default.search import Search
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.language import keyword

# So many gaps at one time, and no value, are by design and not by chance.
_ROWS_OF_A_VISIT = 20


def _skips_a_visit(study: Study, column: int) -> bool:
    if study.covariates.gaps is None or not study.covariates.is_varying[column]:
        return False
    times = study.distinct_times

    def counts(study: Study) -> Array:
        is_seen = ~np.isnan(study.observed_values(np.array([column]))[:, 0])
        return np.bincount(np.searchsorted(times, study.time[is_seen]), minlength=len(times))

    return bool(((study.passes.sum(counts, study) == 0) & (study.time_counts >= _ROWS_OF_A_VISIT)).any())


def search_notes(search: Search) -> list[str]:
    fit, space = search.fit, search.space
    notes, structure, terms = search.covariance.notes(fit), fit.structure, space.study.terms
    if not space.has_room(structure) and len(structure) < len(terms):
        notes.append(
            f"The search stopped at about {space.room} candidate columns, the most that it "
            "takes on for these data. More terms may matter."
        )
    most = max(len(space.searched_breaks(*pair)) for pair in structure.items())
    if most >= space.max_breaks == SETTINGS.max_breaks:
        notes.append(f"The search stopped at {most} breaks in one term. Raise max_changepoints to look further.")
    asking = [j for j in structure if terms[j].options.searches_jumps or terms[j].options.searches_bends]
    if wide := [terms[j].label for j in asking if space.searched_order(j) is None]:
        notes.append(
            f"With over {SETTINGS.max_breaking_columns} columns, {listing(wide)} had no search for breaks. Give their "
            f"times with {keyword('breaks')} or {keyword('bends')}, or merge levels."
        )
    if fit.is_separated.any():
        names = [space.study.outcome_names[k] for k in np.flatnonzero(fit.is_separated)]
        notes.append(
            f"In {listing(names)} some time or group has no events, or only events, so that an estimate would be "
            "infinite (separation). Firth's prior keeps it finite. Its size and error there are rough."
        )
    if (is_near := fit.is_near_separation & ~fit.is_separated).any():
        names = [space.study.outcome_names[k] for k in np.flatnonzero(is_near)]
        notes.append(
            f"Most values of {listing(names)} are predicted almost surely (near separation), so that the fit rests "
            "on few rows. Its shapes, changepoints and errors are rough."
        )
    if search.joining.joint is not None:
        notes.append(
            "Subjects differ in which values they have, so the outcomes are fitted as one mixed model. That allows "
            f"for dropout that follows {listing(space.study.outcome_names[k] for k in search.joining.joint.outcomes)}."
        )
    if unseen := [terms[j].label for j in structure if _skips_a_visit(space.study, terms[j].start)]:
        notes.append(
            f"At some visits nobody has a value of {listing(unseen)}. There it is interpolated or extrapolated, and "
            "the other effects are adjusted for it only as far as that is right."
        )
    if fit.closed[0].basis.shocks:
        notes.append(
            "Subjects share a shock at each time, as with a panel's year effects. The intercept follows these, "
            "and jumps and covariates of time are judged against them."
        )
    of_time = sorted(space.trends.of_time_alone(structure)) if space.may_tilt(0) else []
    if of_time and not space.has_own_trend and fit.closed[0].basis.kind != "visits":
        notes.append(
            f"At one time, subjects do not differ in {listing(terms[j].label for j in of_time)}. Such an effect is "
            "judged beside a trend, and is what the intercept's curve does not explain."
            if space.study.n_subjects > 1
            else f"The effect of {listing(terms[j].label for j in of_time)} is judged beside a trend."
        )
    return notes
