"""Results, laid out as the R package presents them. Nothing is computed here."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.design.curves import TermCurves
from ajlstat.errors import FormulaError, check_alpha, warn
from ajlstat.inference.report import Report
from ajlstat.results.catalog import Catalog
from ajlstat.results.plots.overview import overview
from ajlstat.results.plots.panels import curve_picture, wants_an_overview
from ajlstat.results.plots.picture import Picture
from ajlstat.results.prediction.predictor import Prediction
from ajlstat.results.results import AJLResults, fitted_of, load

_MAX_TERMS, _MAX_OUTCOMES = 6, 4


def describe(results: AJLResults) -> dict[str, Any]:
    """The fields of R's object: what is small enough to copy, and the saved file, from which all else can be asked."""
    fitted, tuning = fitted_of(results), results.tuning
    description, recipe = fitted.catalog.description, fitted.recipe
    scalars = ("nobs", "n_groups", "llf", "df_model", "aic", "bic", "hbic", "converged", "cov_type", "qic")
    return {
        "formula_text": description.formula,
        "outcomes": list(description.outcomes),
        "time": recipe.time.name,
        "groups": list(recipe.groups) or None,
        "selected_terms": results.selected_terms,
        "term_table": results.terms.reset_index(),
        "changepoints": by_clock(results.changepoints),
        "statistics": {name: getattr(results, name) for name in scalars},
        "rsquared": results.rsquared,
        "tuning": tuning | {"weights": tuning["weights"].reset_index()},
        "fit_history": None if fitted.history is None else results.fit_history,
        "factors": [*recipe.codings, *(offset.coding.factor.label for offset in recipe.offsets)],
        "stored": _saved(results),
        **later_fields(results),
    }


def later_fields(results: AJLResults) -> dict[str, Any]:
    """Those that an object from the first release lacks, and gets from its file."""
    fitted, working = fitted_of(results), results.working_covariance
    report, description, recipe = fitted.report, fitted.catalog.description, fitted.recipe
    between, codings = working["between_outcomes"], recipe.codings.values()
    n_rows = description.n_rows - max(description.n_missing_cells) - len(report.estimates.curves.coefficients)
    offsets = [
        (description.outcomes[k], each.coding.factor.label, each.is_exposure)
        for each in recipe.offsets
        for k in each.outcomes
    ]
    return {
        "working_covariance": {
            "outcomes": working["outcomes"].to_numpy().ravel(),
            "by_outcome": working["by_outcome"].reset_index(),
            "by_visit": {name: matrix.reset_index(drop=True) for name, matrix in working["by_visit"].items()},
            "between_outcomes": None
            if between is None
            else between.set_axis([":".join(pair) for pair in between], axis=1).reset_index(drop=True),
        },
        "links": [family.link for family in description.families],
        "families": [family.name for family in description.families],
        "family_parameters": [family.parameter or np.nan for family in description.families],
        "offsets": pd.DataFrame(offsets, columns=["outcome", "label", "is_exposure"]),
        "method": report.method,
        "has_candidates": report.method != "default" or bool(report.tuning["weights"] or report.probabilities),
        "is_comparable": np.concatenate([_is_comparable(term, report) for term in report.estimates.curves.terms]),
        "sigma": report.error_sd * recipe.mean_weight**0.5,
        "df_residual": max(n_rows, 1) if description.n_clusters == 1 else description.n_clusters - 1,
        "variables": list(dict.fromkeys(name for coding in codings for name in coding.factor.variables)),
        "starts": {coding.factor.label: coding.factor.variables[0] for coding in codings if coding.is_event},
        "offset_variables": [name for offset in recipe.offsets for name in offset.coding.factor.variables],
    }


def _is_comparable(term: TermCurves, report: Report) -> Array:
    """Whether each coefficient would mean the same in a fit to other values. Of a searched curve only the mean does."""
    is_fixed = not term.basis.means and (term.label not in report.searched or term.basis.kind == "visits")
    is_mean = (np.arange(term.basis.size) == 0) & bool(term.basis.means)
    return np.tile(is_mean | is_fixed, len(term.names))


def _saved(results: AJLResults) -> bytes | None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.ajl")
        try:
            results.save(path)
        except FormulaError as error:
            warn(f"This fit works now, but will not after saveRDS() and readRDS(). {error}")
            return None
        return path.read_bytes()


def restore(stored: bytes) -> AJLResults:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.ajl")
        path.write_bytes(stored)
        return load(path)


def by_clock(frame: pd.DataFrame) -> pd.DataFrame:
    """R's columns have one type, so beside dates the days since an event go to ``since``, ``since_lower`` and so on."""
    if frame["time"].dtype != object:
        return frame
    is_since, columns = frame["time"].map(lambda time: isinstance(time, float)).astype(bool), {}
    for name in (name for name in ("time", "lower", "upper") if name in frame and frame[name].dtype == object):
        columns[name] = pd.Series(frame[name].mask(is_since, pd.NaT).tolist(), frame.index)
        columns["since" if name == "time" else f"since_{name}"] = frame[name].where(is_since).astype(float)
    return frame.assign(**columns)


def coefficients(results: AJLResults, alpha: float) -> pd.DataFrame:
    """A row for each outcome and coefficient, under broom's names."""
    limits = results.conf_int(alpha)
    parts = {"estimate": results.params, "std.error": results.bse, "statistic": results.tvalues}
    parts |= {"df": results.dof, "p.value": results.pvalues}
    return pd.DataFrame(
        {"outcome": limits.index.get_level_values(0), "term": limits.index.get_level_values(1)}
        | {name: part.to_numpy().T.ravel() for name, part in parts.items()}
        | {"conf.low": limits["lower"].to_numpy(), "conf.high": limits["upper"].to_numpy()}
    )


def intervals(prediction: Prediction, alpha: float, interval: str) -> pd.DataFrame:
    """A row for each outcome and row of the data."""
    wide, mean = prediction.summary_frame(alpha), prediction.predicted_mean
    of = "mean" if interval == "confidence" else "obs"
    names = {"estimate": "mean", "se": "mean_se", "lower": f"{of}_ci_lower", "upper": f"{of}_ci_upper"}
    index = pd.MultiIndex.from_product([mean.columns, range(1, len(mean) + 1)], names=["outcome", "row"])
    columns = {name: wide[statistic].to_numpy().T.ravel() for name, statistic in names.items()}
    return pd.DataFrame(columns, index).reset_index()


def picture(catalog: Catalog, found: Picture) -> dict[str, Any]:
    """A figure as frames, in which ``panel`` counts from 1. Its ``band`` opens with the columns of `conf_band`."""
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in ("band", "points", "breaks", "subjects")}
    for number, panel in enumerate(found.panels, start=1):
        time = panel.scale.from_axis
        for series in panel.series:
            labels = {"term": panel.term, "column": series.name, "outcome": catalog.description.outcomes[panel.outcome]}
            parts["band"].append(
                pd.DataFrame(labels | {"time": time(panel.times), **series.band._asdict(), "panel": number}).assign(
                    is_barred=(np.arange(len(panel.times)) < panel.n_barred) & (panel.clock == "event"),
                    unbroken=np.nan if series.unbroken is None else series.unbroken,
                )
            )
            values = np.empty(0) if series.points is None else series.points
            points = {
                "panel": number,
                "column": series.name,
                "time": time(panel.periods[: len(values)]),
                "value": values,
                "area": panel.areas(series) if len(values) else values,
            }
            parts["points"].append(pd.DataFrame(points).dropna())
        ends = zip(("time", "lower", "upper"), np.reshape(panel.breaks, (-1, 3)).T, strict=True)
        parts["breaks"].append(pd.DataFrame({"panel": number, **{name: time(end) for name, end in ends}}))
        times, counts = panel.subjects or (np.empty(0), np.empty(0, dtype=int))
        parts["subjects"].append(pd.DataFrame({"panel": number, "time": time(times), "count": counts}))
    return {name: by_clock(pd.concat(frames, ignore_index=True)) for name, frames in parts.items()} | {
        "panels": pd.DataFrame(found.panels)[["title", "label", "is_effect", "clock"]].assign(
            time_name=[panel.scale.name for panel in found.panels]
        ),
        "n_outcomes": found.n_outcomes,
        "caption": found.caption,
    }


def curves(results: AJLResults, terms: Any, outcomes: Any, alpha: float, simultaneous: bool) -> dict[str, Any]:
    """By default, as many as one page holds."""
    check_alpha(alpha)
    if wants_an_overview(fitted_of(results), terms, outcomes):
        found = overview(fitted_of(results))
        index = pd.MultiIndex.from_product([found.outcomes, found.columns], names=["outcome", "column"])
        cells = pd.DataFrame({"tvalue": found.tvalues.ravel(), "is_clear": found.is_clear.ravel()}, index)
        return {"overview": cells.reset_index(), "caption": found.caption}
    options: dict[str, Any] = {
        "max_terms": _MAX_TERMS,
        "max_outcomes": _MAX_OUTCOMES,
        "alpha": alpha,
        "simultaneous": simultaneous,
    }
    return picture(fitted_of(results).catalog, curve_picture(fitted_of(results), terms, outcomes, **options))
