"""Hypotheses on a term that is a margin of interactions, for the tests of types II and III.

Each is a matrix of combinations × one outcome's coefficients.
"""

from functools import reduce
from typing import Any

import numpy as np
from scipy import linalg

from ajlstat.arrays import Array
from ajlstat.design.curves import TermCurves
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.recipe import Product, Recipe
from ajlstat.inference.estimates import dense_times, mean_over
from ajlstat.results.results import AJLResults, fitted_of


def margins(results: AJLResults) -> dict[str, Any]:
    """For each such term: its effect ``averaged`` over its ``interactions``, its ``own`` one, and theirs."""
    fitted, found = fitted_of(results), {}
    recipe, curves = fitted.recipe, fitted.report.estimates.curves
    factors = {label: set(term.factors) for label, term in recipe.terms.items()}
    for term in curves.terms[1:]:
        on_its_clock = (other for other in curves.terms[1:] if other.basis.event == term.basis.event)
        if higher := [other for other in on_its_clock if factors[other.label] > factors[term.label]]:
            every = [term, *higher]
            functions = _functions(every, any(each.label in fitted.report.searched for each in every))
            averaged, parts = [], []
            for each, weights, of_time in zip(every, _averages(recipe, every), functions, strict=True):
                placed = np.eye(len(curves.coefficients))[each.rows]
                averaged.append(np.kron(weights, of_time) @ placed)
                parts.append(np.kron(np.eye(len(each.names)), of_time) @ placed)
            hypotheses = {"averaged": np.sum(averaged, axis=0), "own": parts[0], "interactions": np.vstack(parts[1:])}
            found[term.label] = {name: linalg.orth(rows.T, 1e-10).ravel() for name, rows in hypotheses.items()}
    return found


def _functions(terms: list[TermCurves], is_searched: bool) -> list[Array]:
    """Each basis at all times. A Wald test of shrunk curves is not to be trusted, so those are averaged over time."""
    if is_searched:
        return [mean_over(term.basis, term.basis.lower, term.basis.upper)[None] for term in terms]
    times = np.unique(np.concatenate([dense_times(term.basis, 4 * term.basis.size) for term in terms]))
    return [term.basis(times[times >= term.basis.lower]) for term in terms]


def _averages(recipe: Recipe, terms: list[TermCurves]) -> list[Array]:
    """What each term's columns add to the first one's effects, with other factors averaged and other numbers at 0."""
    labels = list(dict.fromkeys(label for term in terms for label in recipe.terms[term.label].factors))
    settings = [_settings(recipe.codings[label]) for label in labels]
    cells = np.indices([len(each) for each in settings]).reshape(len(labels), -1)
    values = {label: each[rows] for label, each, rows in zip(labels, settings, cells, strict=True)}

    def operator(product: Product, label: str, size: int) -> Array:
        coding, is_full = recipe.codings[label], dict(product).get(label)
        if is_full is None:
            return np.full((1, size), 1 / size) if coding.levels or coding.is_boolean else np.eye(1, size)
        return np.eye(size) if is_full else np.diff(np.eye(size), axis=0)

    effects = np.vstack(
        [
            reduce(np.kron, [operator(product, label, len(each)) for label, each in zip(labels, settings, strict=True)])
            for product in recipe.terms[terms[0].label].products
        ]
    )
    coded = (recipe.terms[term.label] for term in terms)
    return [effects @ term.columns(recipe.codings, values)[:, term.kept] for term in coded]


def _settings(coding: Coding) -> Array:
    """Each level, or else 0 and then 1 in each column."""
    size = len(coding.names)
    return np.arange(len(coding.levels)) if coding.levels else np.eye(size + 1, size, -1)
