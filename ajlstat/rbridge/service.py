"""The one function that R calls, whichever language is the host: `serve`, from bytes to bytes."""

import uuid
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import fields
from typing import Any

import pandas as pd

from ajlstat.encoding.roles import CLUSTERS_NEED_GROUPS, Roles
from ajlstat.errors import AJLError, DataError
from ajlstat.estimators.default.estimator import DefaultEstimator
from ajlstat.estimators.paper.estimator import PaperEstimator
from ajlstat.families import with_link
from ajlstat.language import speaking_r
from ajlstat.model import with_rows
from ajlstat.rbridge import frames, linear, wire
from ajlstat.rbridge.draft import Draft
from ajlstat.rbridge.margins import margins
from ajlstat.rbridge.tables import RTables, spread
from ajlstat.rbridge.wire import plain
from ajlstat.rbridge.workers import workers_under_r
from ajlstat.results.compare import compare
from ajlstat.results.plots.panels import mean_picture, plotted_means
from ajlstat.results.pooling.estimates import PooledMeans
from ajlstat.results.pooling.pooled import PooledResults, imputations_of, pool
from ajlstat.results.prediction.means import Means
from ajlstat.results.results import AJLResults, fitted_of
from ajlstat.results.summary.cells import Style

# What R refers to by token: fits, bootstraps, and requests that are between their two steps.
_held: dict[str, Any] = {}


def serve(message: Any) -> bytearray:
    """Answer a request. Errors and warnings travel as text, because neither transport carries them well."""
    return reply(lambda: _answer(wire.decode(bytes(message))))


def reply(work: Callable[[], Any]) -> bytearray:
    value, error, is_interrupted = None, None, False
    with warnings.catch_warnings(record=True) as caught, speaking_r():
        warnings.simplefilter("always", UserWarning)
        try:
            value = work()
        except AJLError as problem:
            error = str(problem)
        except KeyboardInterrupt:
            is_interrupted = True
        except Exception as problem:
            error = f"{type(problem).__name__}: {problem}"
    notes = list(dict.fromkeys(str(warning.message) for warning in caught))
    return bytearray(wire.encode({"value": value, "error": error, "warnings": notes, "is_interrupted": is_interrupted}))


def _answer(request: dict[str, Any]) -> Any:
    """Run the operation that a request names.

    ``options`` are short values, made plain; ``payload`` has tables and the like, as they came.
    """
    arguments = {name: plain(value) for name, value in request["options"].items()} | request["payload"]
    subject = [] if request["token"] is None else [_held[plain(request["token"])]]
    with nullcontext() if arguments.get("n_jobs") is None else workers_under_r():
        return _OPERATIONS[plain(request["operation"])](*subject, **arguments)


def _hold(value: Any) -> str:
    token = uuid.uuid4().hex
    _held[token] = value
    return token


def _release(tokens: Any) -> None:
    for token in tokens:
        _held.pop(token, None)


def hand_over(results: AJLResults) -> dict[str, Any]:
    return {"fields": frames.describe(results), "token": _hold(results)}


def _draft(
    formula: Any,
    data: Any,
    baseline: Any,
    groups: Any,
    family: Any,
    offset: Any,
    exposure: Any,
    missing: Any,
    **others: Any,
) -> dict[str, Any]:
    if groups is None and others["clusters"] is not None:
        raise DataError(CLUSTERS_NEED_GROUPS)
    families = {outcome: with_link(**options) for outcome, options in _by_outcome(family).items()}
    roles = Roles(
        groups=(groups,) if isinstance(groups, str) else tuple(groups or ()),
        fixed_effects=False,
        family=families.get(None, families or None),
        offset=_by_outcome(offset),
        exposure=_by_outcome(exposure),
        **others,
    )
    keys = roles.keys([list(table["names"]) for table in (data, baseline) if table])
    draft = Draft(RTables(data, baseline, keys), formula, roles, missing)
    return draft.tables.positions(draft.rows) | {"token": _hold(draft)}


def _by_outcome(given: dict[str, Any]) -> dict[Any, Any]:
    """R names what is for all outcomes ""."""
    return {outcome or None: value for outcome, value in given.items()}


def _fit(draft: Draft, values: Any, regularized: bool, stored: bytes | None = None, **options: Any) -> Any:
    """Fit or, given the ``stored`` fit, only join it to its rows again."""
    del options["missing"]  # The draft has it.
    saved = None if stored is None else frames.restore(stored)
    recipe = None if saved is None else fitted_of(saved).recipe
    model = draft.model(values, recipe, *(options.pop(name) for name in ("df", "degree", "knots", "fixed_effects")))
    if saved is None:
        return hand_over((model.fit_regularized if regularized else model.fit)(**options))
    kind = PaperEstimator if regularized else DefaultEstimator
    estimator = kind(**{field.name: options[field.name] for field in fields(kind)})
    return _hold(with_rows(model, saved, estimator))


def _new_data(results: AJLResults, data: Any, baseline: Any, sources: dict[str, Any], is_grid: bool) -> dict[str, Any]:
    tables = RTables(data, baseline, () if is_grid else fitted_of(results).recipe.groups)
    rows = {label: tables.present(names) for label, names in sources.items()}
    return tables.positions(rows) | {"token": _hold((results, tables, rows))}


def _extend(pending: Any, values: dict[str, Any]) -> str:
    """Hold the tables of `_new_data`, with the columns that R has computed from them."""
    results, tables, rows = pending
    variables = {coding.factor.label: coding.factor.variables for coding in fitted_of(results).recipe.every_coding}
    computed: dict[str, Any] = {}
    for label, present in rows.items():
        names = variables.get(label, (label,))
        columns = values.get(label, dict.fromkeys(names))
        if tuple(columns) != names:
            raise DataError(f"{label!r} gives other columns than it did in the fit. Check its inputs.")
        computed |= {name: spread(column, present, present) for name, column in columns.items()}
    return _hold(tables.extended(computed))


def _visits(token: str | list[str] | None) -> Any:
    """The first of the tables that `_extend` holds, or that of each of several tokens."""
    if isinstance(token, list):
        return [_visits(each or None) for each in token]
    return None if token is None else _held[token][0]


def _predict(results: AJLResults, alpha: Any, interval: str, data: Any, history: Any, **options: Any) -> Any:
    options |= dict(zip(("data", "baseline"), _held[data], strict=True)) if data else {}
    options |= {"history": _visits(history)}
    if interval == "se":
        return results.get_prediction(**options).se_mean
    if interval == "none":
        return results.predict(**options)
    return frames.intervals(results.get_prediction(**options), alpha, interval)


def _residuals(results: AJLResults, kind: str) -> Any:
    if kind == "response":
        return results.resid
    sample = fitted_of(results).rows("residuals()")
    return pd.DataFrame(sample.in_input_order(sample.scaled_residuals(kind)), columns=results.params.columns)


def _summary(results: AJLResults, outcome: Any, width: int, digits: int) -> str:
    from ajlstat.results.summary.sections import summarize

    fitted = fitted_of(results)
    position = None if outcome is None else fitted.catalog.outcomes([outcome])[0]
    return summarize(fitted, position, Style(width, digits)).as_text()


def _grid(results: AJLResults, by: Any, at: Any, is_plotted: bool = False, **options: Any) -> dict[str, Any]:
    """The first step towards means: the table on which R is to compute its expressions."""
    fitted = fitted_of(results)
    means = plotted_means(fitted, by, at) if is_plotted else Means(fitted, by=by, at=at, **options)
    return {"token": _hold(means), "table": means.grid.table}


def _pool(tokens: Any) -> dict[str, Any]:
    pooled = pool([_held[token] for token in tokens])
    return {"fields": {"term_table": pooled.terms.reset_index()}, "token": _hold(pooled)}


def _pooled_grid(pooled: PooledResults, by: Any, times: Any, at: Any, alpha: Any) -> dict[str, Any]:
    means = PooledMeans(imputations_of(pooled), by, times, at, alpha)
    return {"token": _hold(means), "tables": {str(j): each.grid.table for j, each in enumerate(means.each)}}


def _pooled_summary(pooled: PooledResults, width: int, digits: int) -> str:
    from ajlstat.results.pooling.summary import summarize

    return summarize(imputations_of(pooled), Style(width, digits)).as_text()


def _contrast(results: AJLResults, columns: Any, weights: Any, at: Any, minus: Any, alpha: Any) -> Any:
    weighted = dict(zip(columns, weights.tolist(), strict=True))
    return results.contrast(weighted, at, minus, alpha=alpha).reset_index()


def _bootstrap(results: AJLResults, **options: Any) -> dict[str, Any]:
    found = results.bootstrap(**options)
    fields = {
        "n_boot": found.n_boot,
        "selection_frequency": found.selection_frequency.reset_index(),
        "changepoints": frames.by_clock(found.changepoints).assign(replicate=found.changepoints["replicate"] + 1),
    }
    return {"fields": fields, "token": _hold(found)}


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "draft": _draft,
    "fit": _fit,
    "restore": lambda stored: _hold(frames.restore(stored)),
    "release": _release,
    "later_fields": frames.later_fields,
    "summary": _summary,
    "terms_by_outcome": lambda results: results.terms_by_outcome.reset_index(),
    "coefficients": frames.coefficients,
    "vcov": lambda results: results.cov_params().to_numpy().ravel(),
    "conf_band": lambda subject, **options: frames.by_clock(subject.conf_band(**options)),
    "contrast": _contrast,
    "curves": frames.curves,
    "residuals": _residuals,
    "new_data": _new_data,
    "extend": _extend,
    "predict": _predict,
    "grid": _grid,
    "marginal_means": lambda means, table: means.marginal(_visits(table)),
    "mean_differences": lambda means, table, **options: means.differences(table=_visits(table), **options),
    "mean_picture": lambda means, table, **options: frames.picture(
        means.catalog, mean_picture(means, table=_visits(table), **options)
    ),
    "pool": _pool,
    "pooled_grid": _pooled_grid,
    "pooled_summary": _pooled_summary,
    "bootstrap": _bootstrap,
    "cross_validate": lambda results, **options: results.cross_validate(**options).reset_index(),
    "compare": lambda tokens: compare(*(_held[token] for token in tokens)),
    "basis": lambda results, table, for_means: linear.basis(results, _held[table], for_means),
    "own_design": linear.own_design,
    "margins": margins,
    "dof": linear.dof,
    "wald": linear.wald,
    "restrictions": lambda results, smaller: linear.restrictions(results, _held[smaller]),
    "predict_with": lambda results, table, **options: linear.predict_with(results, _held[table], **options),
}
