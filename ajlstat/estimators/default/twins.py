"""Terms that carry the same information, or nearly."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.design.products import mean_products
from ajlstat.design.study import Study
from ajlstat.linalg import inverse_root

# A near twin shares this part of its variance with one term, or this part with several together.
_WITH_ONE, _WITH_SEVERAL = 0.5, 0.9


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


def near_twins(study: Study, kept: list[int]) -> dict[int, int]:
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
    return {j: kept[with_each[j].argmax()] for j in np.flatnonzero(is_twin).tolist() if j > 0 and j not in kept}
