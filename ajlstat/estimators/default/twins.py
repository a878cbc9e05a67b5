"""Terms that carry the same information, or nearly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.curves import blocks_of
from ajlstat.design.features import Block, spans
from ajlstat.design.products import Design
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.estimators.default.settings import SETTINGS
from ajlstat.estimators.default.space import SearchSpace
from ajlstat.linalg import NEGLIGIBLE_SHARE, correlations, inverse_root


def first_twins(space: SearchSpace, terms: list[int]) -> list[int]:
    """Each term, or the first by name of those that are the same covariate in other units.

    The data cannot choose between such twins, and the order of the formula must not.
    """
    study, chosen, widths = space.study, [], np.diff(space.study.term_starts)[terms]
    for term, products in zip(terms, space.products(terms).T[widths.cumsum() - widths], strict=True):
        alike = np.flatnonzero(np.abs(np.abs(products[study.term_starts[:-1]]) - 1) < 1e-12).tolist()
        sorts = {j: (len(study.terms[j].names), study.terms[j].options, study.terms[j].parents) for j in (term, *alike)}
        twins = [j for j, sort in sorts.items() if sort == sorts[term] and sort[0] == 1]
        chosen.append(min(twins, key=lambda j: study.terms[j].label, default=term))
    return list(dict.fromkeys(chosen))


class Pairs(NamedTuple):
    """Twins, as the positions of their ``terms`` (· × 2), with their correlations."""

    terms: Array
    correlations: Array

    def only(self, chosen: Array) -> Pairs:
        return Pairs(self.terms[chosen], self.correlations[chosen])


def strongest_pairs(study: Study, terms: list[int]) -> Pairs:
    """Each of these terms that has one column, with the one that is most like it, if they are twins that differ."""
    by_label = sorted(terms, key=lambda j: study.terms[j].label)
    single = np.array([j for j in by_label if len(study.terms[j].names) == 1], dtype=int)
    if len(single) < 2:
        return Pairs(np.empty((0, 2), dtype=int), np.empty(0))
    block = Block(study.term_starts[single], Basis("constant", *study.distinct_times[[0, -1]]))
    between = correlations(Design(WorkingModel.independent(study)).gram([block]).sum(axis=0))
    shared = np.where(between**2 < 1 - 1e2 * NEGLIGIBLE_SHARE, between**2, 0)
    pairs = np.unique(np.sort(np.column_stack([np.arange(len(single)), shared.argmax(axis=1)])), axis=0)
    pairs = pairs[shared[*pairs.T] >= SETTINGS.twin_share]
    return Pairs(single[pairs], between[*pairs.T])


def _units(study: Study) -> Array:
    return np.where(study.covariates.is_varying[study.term_starts[:-1]], study.n_rows, study.n_subjects)


def _beyond_chance(share: Array, chance: Array) -> Array:
    return np.where(chance < 1, (share - chance) / np.maximum(1 - chance, 1e-9), 0.0)


def _shared_variance(study: Study, model: list[int], products: Array) -> Array:
    """Of every term with each in the ``model``, from the mean ``products`` of their columns, which are orthonormal.

    It is the share of the narrower of the two, beyond what so many columns would share by chance.
    """
    widths, units = np.diff(study.term_starts), _units(study)
    by_term = np.add.reduceat(products**2, study.term_starts[:-1])
    shared = np.add.reduceat(by_term, np.cumsum(widths[model]) - widths[model], axis=1)
    chance = np.maximum.outer(widths, widths[model]) / np.maximum.outer(units, units[model])
    return _beyond_chance(shared / np.minimum.outer(widths, widths[model]), chance)


def twins_of(study: Study, model: list[int], products: Array, outside: Array, most: int) -> dict[int, list[int]]:
    """For terms in the ``model``, those ``outside`` it that are their twins: the closest, up to ``most`` in all."""
    shared, twins = _shared_variance(study, model, products)[outside], dict[int, list[int]]()
    for position in np.argsort(-shared.max(axis=1), kind="stable")[:most].tolist():
        if shared[position].max() >= SETTINGS.twin_share:
            twins.setdefault(model[shared[position].argmax()], []).append(int(outside[position]))
    return {term: sorted(others, key=lambda j: study.terms[j].label) for term, others in twins.items()}


def near_twins(space: SearchSpace, kept: list[int]) -> dict[int, int]:
    """The other terms that could stand in for one of the ``kept``, each with the one that it is most like."""
    if not kept:
        return {}
    study, intercept = space.study, space.splines.plain(SETTINGS.lasso_size)
    columns, widths = study.columns_of(kept), np.diff(study.term_starts)
    products, starts = space.products(kept), study.term_starts[:-1]
    with_each = _shared_variance(study, kept, products)
    explained = ((products @ inverse_root(products[columns])[0]) ** 2).sum(axis=1)
    with_all = _beyond_chance(np.add.reduceat(explained, starts) / widths, len(columns) / _units(study))
    is_twin = (with_each.max(axis=1) >= SETTINGS.twin_share) | (with_all >= SETTINGS.share_with_several)
    twins = {j: kept[with_each[j].argmax()] for j in np.flatnonzero(is_twin).tolist() if j > 0 and j not in kept}
    changing = [j for j in twins if study.covariates.is_varying[starts[j]]][: SETTINGS.max_twins]
    unlike = _alike_only_in_time(study, {j: twins[j] for j in changing}, kept, intercept) if changing else []
    return {j: twin for j, twin in twins.items() if j not in unlike}


def _alike_only_in_time(study: Study, twins: dict[int, int], kept: list[int], intercept: Basis) -> list[int]:
    """Those that share little with the ``kept`` once a curve on ``intercept`` and any fixed effects are taken out."""
    constant = Basis("constant", intercept.lower, intercept.upper)
    blocks = blocks_of(study, {0: intercept} | dict.fromkeys([*kept, *twins], constant))
    gram, (of_time, *others) = Design(WorkingModel.independent(study)).gram(blocks).sum(axis=0), spans(blocks)
    explained = gram[:, of_time] @ inverse_root(gram[of_time, of_time])[0]
    net, model = gram - explained @ explained.T, slice(of_time.stop, others[len(kept) - 1].stop)

    def root(span: slice) -> Array:
        return inverse_root(net[span, span], gram.diagonal()[span])[0]

    unlike, of_model = [], root(model)
    for (term, twin), span in zip(twins.items(), others[len(kept) :], strict=True):
        own = root(span)
        width = min(own.shape[1], len(study.terms[twin].names))
        if ((own.T @ net[span, model] @ of_model) ** 2).sum() < SETTINGS.twin_share * width:
            unlike.append(term)
    return unlike
