"""The gaps in candidates, and how they are filled: once for the study, and afresh for each resample of it.

A term that is one number as it stands is filled in the study's own columns. Any other with a gap is formed again from
its factors, once those are filled. A categorical one is filled with its levels' probabilities.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, run_firsts, run_sums
from ajlstat.design.completion import completed
from ajlstat.design.imputation import Incomplete
from ajlstat.design.study import Study
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.recipe import TermRecipe


class Ingredient(NamedTuple):
    """A factor's ``values``, for each row if it ``is_varying`` and else for each subject. They are NaN in its gaps."""

    coding: Coding
    values: Array
    is_varying: bool

    @property
    def width(self) -> int:
        return len(self.coding.levels or self.coding.names)

    @property
    def columns(self) -> Array:
        """For use within a pass."""
        return self.coding.indicators(self.values).T


@dataclass(frozen=True)
class Filling:
    """The terms that are ``formed`` from the ``ingredients``."""

    formed: Mapping[str, TermRecipe]
    ingredients: Mapping[str, Ingredient]

    def applied(self, study: Study, counts: Array | None = None) -> Study:
        """The study with its gaps filled. The regressions count each cluster so many times.

        Or else they count it once, and the study's own arrays are filled.
        """
        held, passes = study.covariates, study.passes
        if counts is None:
            weights = passes.map(np.ones_like, study.visits, float)
        else:
            held = replace(held, baseline=held.baseline.copy(), varying=held.varying.copy())
            study = study.changed(covariates=held)
            # A repeated subject is no further evidence, so the weights add up to the effective number (Kish).
            weights = np.repeat(counts * (counts.sum() / (counts @ counts)), np.diff(study.cluster_starts))
        baseline, of_subjects, varying, of_visits = completed(
            study, self._table(study, is_varying=False), self._table(study, is_varying=True), weights
        )
        study = study.changed(covariates=replace(held, baseline=baseline, varying=varying))
        if self.formed:
            baseline, varying = passes.map(self._formed, study, of_subjects, of_visits)
        return study.changed(covariates=replace(held, baseline=baseline, varying=varying))

    def _table(self, study: Study, *, is_varying: bool) -> Incomplete:
        """An earlier outcome must fill nothing."""
        held = study.covariates
        assert held.gaps is not None
        terms = [
            j for j, term in enumerate(study.terms) if j and not (term.is_lagged_outcome or term.label in self.formed)
        ]
        columns = study.columns_of(terms)
        ingredients = [each for each in self.ingredients.values() if each.is_varying == is_varying]
        store, n_stored = held.varying if is_varying else held.baseline, int((held.is_varying == is_varying).sum())
        extra = study.passes.map(lambda store: np.vstack([store[:0], *(each.columns for each in ingredients)]), store)
        positions = n_stored + np.arange(sum(each.width for each in ingredients))
        used = np.append(held.slot[columns[held.is_varying[columns] == is_varying]], positions)
        forced = study.columns_of([j for j in terms if not study.terms[j].options.select])
        return Incomplete(
            store, held.gaps[is_varying], extra, used, held.slot[forced[held.is_varying[forced] == is_varying]]
        )

    def _formed(self, study: Study, of_subjects: Array, of_visits: Array) -> tuple[Array, Array]:
        held, rest, values = study.covariates, [of_subjects, of_visits], {}
        for label, each in self.ingredients.items():
            columns, rest[each.is_varying] = np.split(rest[each.is_varying], [each.width])
            values[label] = (columns if each.coding.levels is None else _as_probabilities(columns)).T
        stores = held.baseline.copy(), held.varying.copy()
        for term in (term for term in study.terms if term.label in self.formed):
            recipe, is_varying = self.formed[term.label], bool(held.is_varying[term.start])
            parts = {label: self.ingredients[label] for label in recipe.factors}
            codings, by_row = {label: part.coding for label, part in parts.items()}, _any_varies(parts)
            spread = {
                label: values[label] if part.is_varying == by_row else values[label][study.subject]
                for label, part in parts.items()
            }
            columns = recipe.columns(codings, spread)[:, list(map(recipe.names(codings).index, term.names))]
            columns = columns if by_row == is_varying else run_firsts(columns, study.starts)
            stores[is_varying][held.slot[term.columns]] = (
                (columns - held.center[term.columns]) / held.scale[term.columns]
            ).T
        return stores


def _any_varies(ingredients: Mapping[str, Ingredient]) -> bool:
    return any(each.is_varying for each in ingredients.values())


def _as_probabilities(columns: Array) -> Array:
    columns = np.maximum(columns, 1e-300)
    return columns / columns.sum(axis=0)


def with_gaps_marked(study: Study) -> Study:
    held = study.covariates
    gaps = study.passes.map(np.isnan, held.baseline), study.passes.map(np.isnan, held.varying)
    return study.changed(covariates=replace(held, gaps=gaps))


def standardized(study: Study) -> Study:
    """With the filled columns at mean 0 and variance 1 again. In memory, that is done to the study's own arrays."""
    held, passes = study.covariates, study.passes
    center, scale, stores = held.center.copy(), held.scale.copy(), []
    shares = passes.map(np.divide, study.weights, study.n_rows)
    for store, share, is_kind in (
        (held.baseline, passes.map(run_sums, shares, study.starts), ~held.is_varying),
        (held.varying, shares, held.is_varying),
    ):
        is_intercept = np.flatnonzero(is_kind) == 0
        mean = passes.sum(np.einsum, "cn,n->c", store, share) * ~is_intercept
        deviation = np.sqrt(passes.sum(lambda x, w: np.einsum("cn,cn,n->c", x, x, w), store, share) - mean**2)
        center[is_kind] += scale[is_kind] * mean
        scale[is_kind] *= np.where(is_intercept, 1.0, deviation)
        stores.append(passes.map(_rescaled, store, mean, np.where(is_intercept, 1.0, deviation), passes.may_overwrite))
    return study.changed(covariates=replace(held, baseline=stores[0], varying=stores[1], center=center, scale=scale))


def _rescaled(store: Array, mean: Array, deviation: Array, in_place: bool) -> Array:
    store = np.subtract(store, mean[:, None], out=store if in_place else None)
    store /= deviation[:, None]
    return store
