"""Terms that share a part, such as x in ``x:g + x:h``.

patsy gives that part to the first of them. A search would then keep the first for the sake of the second, so it is run
with each term whole. The fit that is reported has the part once, in the first term that stays.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ajlstat.design.products import mean_products
from ajlstat.design.study import Study
from ajlstat.encoding.prepare import Prepared
from ajlstat.estimators.fit import Fit
from ajlstat.linalg import inverse_root

_MIN_SHARE = 1e-9


def fit_whole(prepared: Prepared, fit: Callable[[Study], Fit]) -> tuple[Prepared, Fit]:
    """The fit, and the coding that it is of. If terms that share a part both stay, they are fitted again without it."""
    whole = fit(prepared.study)
    kept = whole.regression.curves.by_label
    if (coded := coded_for(prepared, kept)) is prepared:
        return prepared, whole
    terms = (
        replace(term, options=replace(term.options, select=False), is_held=True)
        if term.label in kept and term.options.select
        else term
        for term in coded.study.terms
    )
    again = fit(replace(coded.study, terms=tuple(terms)))
    return coded, replace(again, probabilities=whole.probabilities | again.probabilities)


def as_patsy_codes_it(prepared: Prepared) -> Prepared:
    return _without(prepared, [j for term in prepared.study.terms if term.n_margin for j in term.margin_columns])


def coded_for(prepared: Prepared, kept: Collection[str]) -> Prepared:
    """Without the margin columns of these terms that others of them hold."""
    study = prepared.study
    terms = [term for term in study.terms if term.label in kept]
    extra = [j for term in terms for j in term.margin_columns]
    if not extra:
        return prepared
    columns = np.array([*(j for term in terms for j in term.columns if j not in extra), *extra])
    gram, repeated = mean_products(study, columns)[columns], []
    for position in range(len(columns) - len(extra), len(columns)):
        explained = ((gram[position, :position] @ inverse_root(gram[:position, :position])[0]) ** 2).sum()
        if gram[position, position] - explained < _MIN_SHARE:
            repeated.append(columns[position])
    return _without(prepared, repeated)


def _without(prepared: Prepared, columns: list[int]) -> Prepared:
    if not columns:
        return prepared
    recipes = dict(prepared.recipe.terms)
    for term in prepared.study.terms[1:]:
        if term.n_margin:
            pairs = zip(recipes[term.label].kept, term.columns, strict=True)
            recipes[term.label] = replace(
                recipes[term.label], kept=tuple(j for j, column in pairs if column not in columns)
            )
    study = prepared.study.without_columns(np.array(columns))
    return replace(prepared, study=study, recipe=replace(prepared.recipe, terms=recipes))
