"""Results, laid out as the R package presents them. Nothing is computed here."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from ajlstat.errors import FormulaError, warn
from ajlstat.results.panels import choose_panels, plotted_basis, plotted_times
from ajlstat.results.prediction import Prediction
from ajlstat.results.results import AJLResults, fitted_of, load

_MAX_TERMS, _MAX_OUTCOMES = 6, 4


def describe(results: AJLResults) -> dict[str, Any]:
    """The fields of R's object: what is small enough to copy, and the saved file, from which all else can be asked."""
    fitted, tuning = fitted_of(results), results.tuning
    description, recipe = fitted.catalog.description, fitted.recipe
    working = results.working_covariance
    scalars = ("nobs", "n_groups", "llf", "df_model", "aic", "bic", "hbic", "converged", "cov_type")
    return {
        "formula_text": description.formula,
        "outcomes": list(description.outcomes),
        "time": recipe.time.name,
        "groups": list(recipe.groups) or None,
        "selected_terms": results.selected_terms,
        "term_table": results.terms.reset_index(),
        "changepoints": results.changepoints,
        "statistics": {name: getattr(results, name) for name in scalars},
        "rsquared": results.rsquared,
        "working_covariance": {name: working[name] for name in ("structure", "subject", "serial", "noise", "range")}
        | {"outcomes": working["outcomes"].to_numpy().ravel(), "by_outcome": working["by_outcome"].reset_index()},
        "tuning": tuning | {"weights": tuning["weights"].reset_index()},
        "factors": list(recipe.codings),
        "stored": _saved(results),
    }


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


def intervals(prediction: Prediction, alpha: float) -> pd.DataFrame:
    """A row for each outcome and row of the data."""
    wide, mean = prediction.summary_frame(alpha), prediction.predicted_mean
    names = {"estimate": "mean", "se": "mean_se", "lower": "mean_ci_lower", "upper": "mean_ci_upper"}
    index = pd.MultiIndex.from_product([mean.columns, range(1, len(mean) + 1)], names=["outcome", "row"])
    columns = {name: wide[statistic].to_numpy().T.ravel() for name, statistic in names.items()}
    return pd.DataFrame(columns, index).reset_index()


def curves(results: AJLResults, terms: Any, outcomes: Any, alpha: float, simultaneous: bool) -> dict[str, Any]:
    """The bands to draw. By default, as many as one page holds."""
    report, catalog = fitted_of(results).report, fitted_of(results).catalog
    shown = choose_panels(report, catalog, terms, outcomes, max_terms=_MAX_TERMS, max_outcomes=_MAX_OUTCOMES)
    bands = []
    for label in dict.fromkeys(shown.labels):
        times = catalog.time.from_axis(plotted_times(plotted_basis(catalog, label)))
        bands.append(results.conf_band(label, times, alpha, simultaneous))
    names = list(dict.fromkeys(catalog.description.outcomes[k] for k in shown.outcomes))
    band = pd.concat(bands)
    return {"band": band[band["outcome"].isin(names)], "outcomes": names, "is_partial": shown.is_partial}
