"""The one function that R calls, whichever language is the host: `serve`, from bytes to bytes."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from ajlstat.encoding.roles import CLUSTERS_NEED_GROUPS, Roles
from ajlstat.errors import AJLError, DataError
from ajlstat.rbridge import frames, wire
from ajlstat.rbridge.draft import Draft
from ajlstat.rbridge.tables import RTables, spread
from ajlstat.rbridge.wire import plain
from ajlstat.rbridge.workers import workers_under_r
from ajlstat.results.results import AJLResults, fitted_of

# What R refers to by token: fits, bootstraps, and requests that are between their two steps.
_held: dict[str, Any] = {}


def serve(message: Any) -> bytearray:
    """Answer a request. Errors and warnings travel as text, because neither transport carries them well."""
    return reply(lambda: _answer(wire.decode(bytes(message))))


def reply(work: Callable[[], Any]) -> bytearray:
    value, error = None, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            value = work()
        except AJLError as problem:
            error = str(problem)
        except KeyboardInterrupt:
            error = "Interrupted."
        except Exception as problem:
            error = f"{type(problem).__name__}: {problem}"
    notes = list(dict.fromkeys(str(warning.message) for warning in caught))
    return bytearray(wire.encode({"value": value, "error": error, "warnings": notes}))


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


def _draft(formula: Any, data: Any, baseline: Any, groups: Any, **others: Any) -> dict[str, Any]:
    if groups is None and others["clusters"] is not None:
        raise DataError(CLUSTERS_NEED_GROUPS)
    roles = Roles(groups=(groups,) if isinstance(groups, str) else tuple(groups or ()), fixed_effects=False, **others)
    keys = roles.keys([list(table["names"]) for table in (data, baseline) if table])
    draft = Draft(RTables(data, baseline, keys), formula, roles)
    return draft.tables.positions(draft.rows) | {"token": _hold(draft)}


def _fit(draft: Draft, values: Any, regularized: bool, **options: Any) -> dict[str, Any]:
    model = draft.model(values, *(options.pop(name) for name in ("df", "degree", "knots", "missing", "fixed_effects")))
    return hand_over((model.fit_regularized if regularized else model.fit)(**options))


def _new_data(results: AJLResults, data: Any, baseline: Any, sources: dict[str, Any]) -> dict[str, Any]:
    tables = RTables(data, baseline, fitted_of(results).recipe.groups)
    rows = {label: tables.present(names) for label, names in sources.items()}
    return tables.positions(rows) | {"token": _hold((results, tables, rows))}


def _predict_new(pending: Any, values: dict[str, Any], alpha: Any, extrapolate: Any) -> Any:
    results, tables, rows = pending
    computed: dict[str, Any] = {}
    for label, present in rows.items():
        names = fitted_of(results).recipe.codings[label].factor.variables
        columns = values.get(label, dict.fromkeys(names))
        if tuple(columns) != names:
            raise DataError(f"{label!r} gives other columns than it did in the fit. Check its inputs.")
        computed |= {name: spread(column, present, present) for name, column in columns.items()}
    return _predict(results, alpha, *tables.extended(computed), extrapolate)


def _predict(results: AJLResults, alpha: Any, *arguments: Any) -> Any:
    if alpha is None:
        return results.predict(*arguments)
    return frames.intervals(results.get_prediction(*arguments), alpha)


def _contrast(results: AJLResults, columns: Any, weights: Any, at: Any, minus: Any, alpha: Any) -> Any:
    weighted = dict(zip(columns, weights.tolist(), strict=True))
    return results.contrast(weighted, at, minus, alpha=alpha).reset_index()


def _bootstrap(results: AJLResults, **options: Any) -> dict[str, Any]:
    found = results.bootstrap(**options)
    fields = {
        "n_boot": found.n_boot,
        "selection_frequency": found.selection_frequency.reset_index(),
        "changepoints": found.changepoints.assign(replicate=found.changepoints["replicate"] + 1),
    }
    return {"fields": fields, "token": _hold(found)}


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "draft": _draft,
    "fit": _fit,
    "restore": lambda stored: _hold(frames.restore(stored)),
    "release": _release,
    "summary": lambda results: results.summary().as_text(),
    "coefficients": frames.coefficients,
    "vcov": lambda results: results.cov_params().to_numpy().ravel(),
    "conf_band": lambda subject, **options: subject.conf_band(**options),
    "contrast": _contrast,
    "curves": frames.curves,
    "residuals": lambda results: results.resid,
    "predict": _predict,
    "new_data": _new_data,
    "predict_new": _predict_new,
    "bootstrap": _bootstrap,
}
