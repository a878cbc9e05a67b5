"""Terms that carry the same information, or nearly."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.curves import blocks_of
from ajlstat.design.features import spans
from ajlstat.design.products import Design, mean_products
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.linalg import inverse_root

# A near twin shares this part of its variance with one term, or this part with several together.
_WITH_ONE, _WITH_SEVERAL = 0.5, 0.9
# Of one that changes, at least this part must be more than a common trend. So many are checked for that.
_NET_OF_TIME, _MAX_CHECKED = 0.4, 200


def first_twins(study: Study, terms: list[int]) -> list[int]:
    """Each term, or the first by name of those that are the same covariate in other units.

    The data cannot choose between such twins, and the order of the formula must not.
    """
    chosen = []
    for term, products in zip(terms, mean_products(study, study.term_starts[terms]).T, strict=True):
        alike = np.flatnonzero(np.abs(np.abs(products[study.term_starts[:-1]]) - 1) < 1e-12).tolist()
        own, twins = study.terms[term], [term]
        if len(own.names) == 1:
            twins += [
                j
                for j in alike
                if (len(study.terms[j].names), study.terms[j].options, study.terms[j].parents)
                == (1, own.options, own.parents)
            ]
        chosen.append(min(twins, key=lambda j: study.terms[j].label))
    return list(dict.fromkeys(chosen))


def near_twins(study: Study, kept: list[int], intercept: Basis) -> dict[int, int]:
    """The other terms that could stand in for one of the ``kept``, each with the one that it is most like.

    Each term's columns must be orthonormal. The share of variance is that of the narrower of two terms, beyond what so
    many columns would share by chance.
    """
    if not kept:
        return {}
    columns, widths = study.columns_of(kept), np.diff(study.term_starts)
    products, starts = mean_products(study, columns), study.term_starts[:-1]
    units = np.where(study.covariates.is_varying[starts], study.n_rows, study.n_subjects)

    def beyond_chance(share: Array, chance: Array) -> Array:
        return np.where(chance < 1, (share - chance) / np.maximum(1 - chance, 1e-9), 0.0)

    shared = np.add.reduceat(np.add.reduceat(products**2, starts), np.cumsum(widths[kept]) - widths[kept], axis=1)
    chance = np.maximum.outer(widths, widths[kept]) / np.maximum.outer(units, units[kept])
    with_each = beyond_chance(shared / np.minimum.outer(widths, widths[kept]), chance)
    explained = ((products @ inverse_root(products[columns])[0]) ** 2).sum(axis=1)
    with_all = beyond_chance(np.add.reduceat(explained, starts) / widths, len(columns) / units)
    is_twin = (with_each.max(axis=1) >= _WITH_ONE) | (with_all >= _WITH_SEVERAL)
    twins = {j: kept[with_each[j].argmax()] for j in np.flatnonzero(is_twin).tolist() if j > 0 and j not in kept}
    changing = [j for j in twins if study.covariates.is_varying[starts[j]]][:_MAX_CHECKED]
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
        if ((own.T @ net[span, model] @ of_model) ** 2).sum() < _NET_OF_TIME * width:
            unlike.append(term)
    return unlike
