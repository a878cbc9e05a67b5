"""What a figure of the curves or of the means shows. Matplotlib and R both draw from these."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.encoding.events import start_of
from ajlstat.errors import FormulaError, warn
from ajlstat.families import GAUSSIAN, Family
from ajlstat.inference.estimates import dense_times
from ajlstat.language import keyword
from ajlstat.results.catalog import Catalog
from ajlstat.results.fitted import Fitted
from ajlstat.results.plots.observed import Observed
from ajlstat.results.plots.picture import Panel, Picture, Series, caption
from ajlstat.results.prediction.average_subject import average_band, has_an_average_subject
from ajlstat.results.prediction.bands import Band, curve_band, one_period
from ajlstat.results.prediction.means import Means

_N_TIMES, _MAX_COLUMNS_WITH_POINTS = 150, 10
# Up to so many visits get bars in place of a ribbon. An event study has them by custom.
_MAX_BARRED_VISITS, _MAX_BARRED_SINCE = 12, 50
MAX_OUTCOMES = 8


def curve_picture(
    fitted: Fitted,
    terms: Any,
    outcomes: Any,
    *,
    max_terms: int,
    max_outcomes: int,
    alpha: float = 0.05,
    simultaneous: bool = False,
) -> Picture:
    """The terms that were asked for, or else the strongest, without constant adjusters."""
    report, catalog = fitted.report, fitted.catalog
    chosen = {*report.tuning["weights"], *report.searched}
    worthy = [term.label for term in catalog.curves.terms[1:] if term.basis.size > 1 or term.label in chosen]
    worthy += [term.label for term in catalog.curves.terms if term.basis.event and term.label not in worthy]
    labels = report.strongest(max_terms, among=worthy) if terms is None else list(dict.fromkeys(catalog.terms(terms)))
    shown, observed = _outcomes(catalog, outcomes, max_outcomes), _observed(fitted, True)
    if not labels:
        raise FormulaError("There is nothing to plot: name at least one term and one outcome.")
    panels = []
    for label in labels:
        panels += (_average if label == catalog.curves.terms[0].label else _effect)(
            fitted, label, shown, observed, alpha, simultaneous
        )
        panels += _one_period(fitted, label, shown, alpha, simultaneous)
    words = caption(panels, observed, alpha, simultaneous, len(report.terms) > 1 and len(catalog.axes) == 1)
    if observed and catalog.curves.terms[0].label in labels and any(_moves_its_points(fitted, k) for k in shown):
        words += " Observed means are adjusted to the average subject."
    if terms is None and len(labels) <= len(worthy):
        words += f" These are the strongest terms; name others with {keyword('terms')}."
    return Picture(panels, len(shown), words + _of_other_outcomes(catalog, outcomes, shown))


def wants_an_overview(fitted: Fitted, terms: Any, outcomes: Any) -> bool:
    return terms is None and outcomes is None and len(fitted.catalog.description.outcomes) > MAX_OUTCOMES


def _of_other_outcomes(catalog: Catalog, asked: Any, shown: list[int]) -> str:
    is_partial = asked is None and len(shown) < len(catalog.description.outcomes)
    return f" These are the first outcomes; name others with {keyword('outcomes')}." * is_partial


def _outcomes(catalog: Catalog, asked: Any, most: int) -> list[int]:
    if not (shown := catalog.outcomes(None)[:most] if asked is None else list(dict.fromkeys(catalog.outcomes(asked)))):
        raise FormulaError("There is nothing to plot: name at least one term and one outcome.")
    return shown


def _observed(fitted: Fitted, is_wanted: bool) -> Observed | None:
    return Observed(fitted.sample, fitted.report.covariances) if is_wanted and fitted.sample else None


def _counts(observed: Observed | None, outcome: int, rows: Array | bool = True) -> Array | None:
    return observed.counts(outcome, rows) if observed else None


def _panel(fitted: Fitted, observed: Observed | None, breaking: Collection[str], **fields: Any) -> Panel:
    points = (
        point for point in fitted.report.changepoints if point.label in breaking and point.outcome == fields["outcome"]
    )
    has_subjects = observed is not None and observed.study.n_subjects > 1
    n_barred = len(fields["times"]) * (len(fields["times"]) <= _MAX_BARRED_VISITS)
    fields = {"scale": fitted.catalog.time, "clock": "study", "n_barred": n_barred, **fields}
    return Panel(
        periods=observed.times if observed else np.empty(0),
        breaks=sorted({(point.at.time, point.lower, point.upper) for point in points}),
        subjects=observed.subjects(fields["outcome"]) if observed and has_subjects else None,
        **fields,
    )


def _of_outcome(band: Band, outcome: int, family: Family = GAUSSIAN) -> Band:
    """On the scale of its mean, apart from the standard error."""
    of_outcome = Band(*(part[:, outcome] for part in band))
    return Band(*(part if name == "se" else family.mean(part) for name, part in of_outcome._asdict().items()))


def _mean_label(catalog: Catalog, outcome: int) -> str:
    name, event = catalog.description.outcomes[outcome], catalog.description.events[outcome]
    return name if event is None else f"P({name} = {event})"


def _moves_its_points(fitted: Fitted, outcome: int) -> bool:
    """Under a link, or after an event, the mean of all subjects is not the average subject's."""
    is_linear = fitted.catalog.description.families[outcome].is_linear
    return (len(fitted.report.terms) > 1 and not is_linear) or len(fitted.catalog.axes) > 1


def _average(
    fitted: Fitted, label: str, shown: list[int], observed: Observed | None, alpha: float, simultaneous: bool
) -> list[Panel]:
    report, times, panels = fitted.report, mean_times(fitted.catalog), []
    is_known, has_terms = has_an_average_subject(fitted), len(report.terms) > 1
    band = (
        average_band(fitted, times, alpha, simultaneous)
        if is_known
        else curve_band(report, label, 0, times, alpha, simultaneous)
    )
    title = f"{label}: {'average subject' if is_known else 'at covariates of 0'}" if has_terms else "Mean"
    has_events = len(fitted.catalog.axes) > 1
    title = "Average subject, with no event" if has_events else title
    for k in shown:
        family, points = fitted.catalog.description.families[k], observed.means(k) if observed and is_known else None
        if observed and is_known and _moves_its_points(fitted, k):
            points = family.mean(average_band(fitted, observed.times).estimate[:, k] + observed.mean_residuals(k))
        series = [Series(label, _of_outcome(band, k, family), points, _counts(observed, k))]
        fields = {"title": title, "label": _mean_label(fitted.catalog, k), "is_effect": False}
        panels.append(_panel(fitted, observed, [label], term=label, outcome=k, times=times, series=series, **fields))
    return panels


def _effect(
    fitted: Fitted, label: str, shown: list[int], observed: Observed | None, alpha: float, simultaneous: bool
) -> list[Panel]:
    catalog, names, panels = fitted.catalog, fitted.catalog.names(label), []
    basis, axis = catalog.curves.by_label.get(label, catalog.curves.terms[0]).basis, catalog.axis_of(label)
    times = _plotted_times(basis)
    clock: dict[str, Any] = {}
    if basis.event is not None:
        # The last visit before the leads stands for all that are the reference.
        times = np.append(-(basis.leads + 1) * basis.event.gap, times)
        is_barred = (basis.kind == "visits" and len(times) <= _MAX_BARRED_SINCE) or basis.lower == basis.upper
        clock = {"scale": axis.scale, "clock": "event", "n_barred": len(times) if is_barred else basis.leads + 1}
        if observed:
            since = observed.study.clock(basis.event)
            observed = None if is_barred else observed.on(np.where(since >= 0, since, np.nan))
    bands = [curve_band(fitted.report, label, column, times, alpha, simultaneous) for column in range(len(names))]
    has_points = label in fitted.stored.columns and len(names) <= _MAX_COLUMNS_WITH_POINTS
    for k in shown:
        points: list[Any] = [None] * len(names)
        if observed and has_points:
            departures = observed.departures(label, k)
            points = [
                catalog.curves.values(label, j, observed.times)[:, k] + departures[:, j] for j in range(len(names))
            ]
        series = [
            Series(name, _of_outcome(band, k), observed_points, _counts(observed, k))
            for name, band, observed_points in zip(names, bands, points, strict=True)
        ]
        title = names[0] if len(names) == 1 else label
        fields = {"title": title, "label": _effect_label(catalog, k), "is_effect": True, **clock}
        panels.append(_panel(fitted, observed, [label], term=label, outcome=k, times=times, series=series, **fields))
    return panels


def _effect_label(catalog: Catalog, outcome: int) -> str:
    family, name = catalog.description.families[outcome], catalog.description.outcomes[outcome]
    return f"effect on {name}" if family.is_linear else f"effect on {family.link} {name}"


def _one_period(fitted: Fitted, label: str, shown: list[int], alpha: float, simultaneous: bool) -> list[Panel]:
    """A term's cycle, unless its whole course is no longer. The intercept's is the average subject's."""
    report, catalog, term = fitted.report, fitted.catalog, fitted.catalog.curves.by_label.get(label)
    if term is None or not term.basis.cycles or (period := term.basis.cycles[-1].period) >= np.ptp(catalog.axis.ends):
        return []

    def bands(times: Array) -> list[Band]:
        if term.start == 0 and has_an_average_subject(fitted):
            return [average_band(fitted, times, alpha, simultaneous, "cycle")]
        return [curve_band(report, label, j, times, alpha, simultaneous, part="cycle") for j in range(len(term.names))]

    times, observed, panels = one_period(term.basis, catalog.time), None, []
    if fitted.sample and len(term.names) <= _MAX_COLUMNS_WITH_POINTS:
        phases = np.round((fitted.sample.prepared.study.time - times[0]) / period, 3) % 1
        observed = Observed(fitted.sample, report.covariances, times[0] + period * np.round(phases, 3))
    curves, at_periods = bands(times), bands(observed.times if observed else times)
    for k in shown:
        points: Any = [None] * len(term.names)
        if observed:
            points = np.array([band.estimate[:, k] for band in at_periods]) + observed.departures(label, k).T
        series = [
            Series(name, _of_outcome(band, k), at, _counts(observed, k))
            for name, band, at in zip(term.names, curves, points, strict=True)
        ]
        fields = {
            "title": f"{label}: one period",
            "label": _effect_label(catalog, k),
            "is_effect": True,
            "clock": "cycle",
        }
        panel = _panel(fitted, observed, [], term=label, outcome=k, times=times, series=series, **fields)
        panels.append(panel._replace(subjects=None))
    return panels


def plotted_means(fitted: Fitted, by: Any, at: Any) -> Means:
    catalog, times = fitted.catalog, mean_times(fitted.catalog)
    if len(times) > _MAX_BARRED_VISITS and len(catalog.axes) > 1:
        # Each cohort's mean jumps at its start.
        cohorts = (
            label for event in fitted.recipe.events for label in fitted.population().variables[event.start].values
        )
        starts = np.array([start_of(label, catalog.time) for label in cohorts])
        starts = starts[(starts > times[0]) & (starts <= times[-1]) & (catalog.axis.visit_times is None)]
        times = np.union1d(times, [*starts, *(starts - 1e-6 * np.ptp(times))])
    return Means(fitted, by, catalog.time.from_axis(times), at, 0.05, False)


def mean_picture(
    means: Means, outcomes: Any, data: bool, counterfactual: bool, table: pd.DataFrame | None = None
) -> Picture:
    """``table`` is as in `Grid.averaged`."""
    fitted, catalog, grid = means.fitted, means.catalog, means.grid
    shown, observed, rows = _outcomes(catalog, outcomes, MAX_OUTCOMES), _observed(fitted, data), grid.averaged(table)
    bands = [means.trajectory(rows, position).band for position in range(len(grid.settings))]
    choices = {name: list(dict.fromkeys(setting[name] for setting in grid.settings)) for name in grid.shown}
    settings = [{name: setting[name] for name in grid.shown} for setting in grid.settings]
    names = [
        ", ".join(f"{name} = {_short(value)}" for name, value in setting.items()) or "fitted mean"
        for setting in settings
    ]
    groups = [observed.rows_at(setting, choices) if observed else True for setting in settings]
    intercept = catalog.curves.terms[0].label
    breaking = [intercept, *(label for label in grid.kept if set(grid.shown) & set(grid.population.reads[label]))]
    breaking = [label for label in breaking if catalog.axis_of(label).event is None]
    unbroken = [means.without_breaks(rows, j) for j in range(len(bands))] if counterfactual and _breaks(catalog) else []
    panels = []
    for k in shown:
        family = catalog.description.families[k]
        series = [
            Series(
                name,
                _of_outcome(band, k, family),
                observed.means(k, chosen_rows) if observed else None,
                _counts(observed, k, chosen_rows),
                family.mean(unbroken[j][:, k]) if unbroken else None,
            )
            for j, (name, band, chosen_rows) in enumerate(zip(names, bands, groups, strict=True))
        ]
        fields = {"term": intercept, "title": "", "label": _mean_label(catalog, k), "is_effect": False}
        panels.append(_panel(fitted, observed, breaking, outcome=k, times=means.times, series=series, **fields))
    held = {name for label in grid.kept for name in grid.population.reads[label]} - {*grid.shown, *grid.starts}
    words = caption(panels, observed, means.alpha, False, bool(held - {catalog.time.name}))
    return Picture(panels, len(shown), words + _of_other_outcomes(catalog, outcomes, shown))


def _breaks(catalog: Catalog) -> bool:
    """Whether the model has any break or event. If not, it warns."""
    if not (found := any(term.basis.breaks or term.basis.event for term in catalog.curves.terms)):
        warn("The model has no break and no event, so there is no counterfactual course to draw.")
    return found


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _plotted_times(basis: Basis) -> Array:
    """Times on the axis that keep a jump sharp. A curve that follows each visit says nothing of those between."""
    if basis.shocks:
        return np.unique([*basis.shocks, *basis.break_times, *(basis.break_times - 1e-6 * (basis.upper - basis.lower))])
    return np.append(basis.lead_times, basis.centers) if basis.kind == "visits" else dense_times(basis, _N_TIMES)


def mean_times(catalog: Catalog) -> Array:
    """The same for a mean, which holds every term."""
    bases = catalog.axis.bases
    if (visits := catalog.axis.visit_times) is not None:
        return visits
    cycles = tuple({cycle for basis in bases for cycle in basis.cycles})
    return _plotted_times(replace(bases[0], cycles=cycles).with_breaks(at for basis in bases for at in basis.breaks))
