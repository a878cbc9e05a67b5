"""Checks that the effects of terms can be told apart."""

from __future__ import annotations

import re

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.curves import blocks_of
from ajlstat.design.features import spans
from ajlstat.design.products import Design
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.errors import FormulaError, listing
from ajlstat.formula.syntax import split
from ajlstat.linalg import inverse_root

_AT_A_TIME = 20  # candidates in one pass
_CURVES = re.compile(r"(\w+::)?(bs|ns|cr|cc|poly|I|np\.\w+|log|sqrt)\(")


def check_forced_terms(study: Study, intercept: Basis, constant: Basis) -> None:
    """Refuse forced terms whose columns are collinear, or lie within the intercept's richest curve."""
    if not (forced := _forced(study)):
        return
    products = _Products(study, forced, intercept, constant)
    levels = " and the subjects' fixed effects" if study.fixed_effects else ""
    for gram, cause, remedy in (
        (products.whole, "are collinear, so their effects cannot be told apart", lambda *_: "Remove one."),
        (
            products.net,
            f"repeat the intercept curve{levels}, which can already follow any function of time",
            _without_time,
        ),
    ):
        if labels := [study.terms[term].label for term in products.collinear(gram, forced)]:
            raise FormulaError(f"The forced terms {listing(labels)} {cause}. {remedy(study, labels)}")


def repeating_terms(study: Study, suspects: list[int], intercept: Basis, constant: Basis) -> list[int]:
    """Those that hold part of the intercept's curve or, if they are forced, of that and the other forced terms."""
    candidates = [term for term in suspects if study.terms[term].options.select]
    found = []
    if len(candidates) < len(suspects):
        products = _Products(study, forced := _forced(study), intercept, constant)
        found += [term for term in products.collinear(products.net, forced) if term in suspects]
    for batch in (candidates[start : start + _AT_A_TIME] for start in range(0, len(candidates), _AT_A_TIME)):
        products = _Products(study, batch, intercept, constant)
        found += [term for term in batch if products.collinear(products.net, [term])]
    return found


def _forced(study: Study) -> list[int]:
    return [term for term in range(1, len(study.terms)) if not study.terms[term].options.select]


class _Products:
    """The Gram matrix of some terms' constant effects, ``whole`` and ``net`` of the intercept's curve."""

    def __init__(self, study: Study, terms: list[int], intercept: Basis, constant: Basis) -> None:
        if spare := [j for term in terms for j in study.terms[term].spare_columns]:
            study = study.without_columns(np.array(spare))
        blocks = blocks_of(study, {0: intercept} | dict.fromkeys(terms, constant))
        gram = Design(WorkingModel.independent(study)).gram(blocks).sum(axis=0)
        own = slice(intercept.size, None)
        explained = gram[own, : intercept.size] @ inverse_root(gram[: intercept.size, : intercept.size])[0]
        self.whole, self.net = gram[own, own], gram[own, own] - explained @ explained.T
        self.columns = dict(zip(terms, (np.arange(own.start, own.stop) for own in spans(blocks[1:])), strict=True))

    def collinear(self, gram: Array, terms: list[int]) -> list[int]:
        """Those of these terms that take part in a combination of their columns that is 0."""
        columns = np.concatenate([self.columns[term] for term in terms])
        null = inverse_root(gram[np.ix_(columns, columns)], self.whole.diagonal()[columns])[1]
        if not null.size:
            return []
        taking_part = columns[np.abs(null).max(axis=1) > 1e-4 * np.abs(null).max()]
        return [term for term in terms if np.isin(self.columns[term], taking_part).any()]


def _without_time(study: Study, labels: list[str]) -> str:
    """What to write for forced terms that are functions of time, and for their products with others."""
    named = re.compile(rf"(?<![\w.]){re.escape(study.time_name)}(?![\w.])")
    for label in (term.label for term in study.terms if not term.options.select):
        factors = [text.strip() for _, text in split(label, ":")]
        of_time = [factor for factor in factors if factor in labels or named.search(factor)]
        if 0 < len(of_time) < len(factors):
            others = ":".join(factor for factor in factors if factor not in of_time)
            shape = "linear" if of_time == [study.time_name] else "smooth" if _CURVES.match(of_time[0]) else "visits"
            return (
                f'For an effect that changes with time, write tv({others}, shape="{shape}") in place of all the terms '
                f"with {listing(of_time)}, and add select=False if it must stay."
            )
    return "Remove them."


def undetermined_columns(study: Study, terms: list[int], constant: Basis) -> Array:
    """Those columns of these terms, the intercept first, whose constant effects the rows cannot tell apart."""
    columns, held = study.columns_of(terms), study.covariates
    blocks = blocks_of(study, dict.fromkeys(terms, constant))
    null = inverse_root(
        Design(WorkingModel.independent(study)).gram(blocks).sum(axis=0), np.full(len(columns), study.n_rows)
    )[1]
    if not null.size:
        return columns[:0]
    # The intercept is stated at 0, and not at the columns' centres.
    null[0] -= (held.center / held.scale)[columns[1:]] @ null[1:]
    return columns[np.abs(null).max(axis=1) > 1e-6 * np.abs(null).max()]
