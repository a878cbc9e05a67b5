"""Checks that the effects of terms can be told apart."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis, embedding
from ajlstat.design.curves import blocks_of
from ajlstat.design.features import Block, spans
from ajlstat.design.products import Design
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.errors import FormulaError, listing
from ajlstat.language import default_fit
from ajlstat.linalg import inverse_root

_ROUNDING = 1e-8


def check_forced_terms(study: Study, intercept: Basis, *, may_give_up: bool) -> None:
    """Refuse forced terms that are collinear, or that repeat functions of the ``intercept`` which it must keep."""
    if not (forced := _forced(study)):
        return
    constant = Basis("constant", intercept.lower, intercept.upper)
    products = _Products(study, forced, intercept, constant)
    if labels := [study.terms[term].label for term in products.collinear(products.whole, forced)]:
        raise FormulaError(
            f"The forced terms {listing(labels)} are collinear, so their effects cannot be told apart. Remove one."
        )
    repeating = products.collinear(products.net, forced)
    # An age at entry and a present age repeat the time between them, but neither is a trend.
    margins = {parent for term in repeating for parent in study.terms[term].parents}
    has_baseline = any(not study.covariates.is_varying[study.terms[j].start] for j in set(repeating) - margins)
    if repeating and (has_baseline or not may_give_up):
        others = "" if has_baseline else f", write a product as one column with I(a * b), or use {default_fit()}"
        raise FormulaError(
            f"The forced terms {listing(study.terms[j].label for j in repeating)} repeat the intercept curve, which "
            f"can already follow any function of time. Remove one{others}."
        )
    if study.fixed_effects and repeating:
        pooled = _Products(replace(study, fixed_effects=False), forced, intercept, constant)
        of_time = pooled.collinear(pooled.net, forced)
        if labels := [study.terms[term].label for term in repeating if term not in of_time]:
            raise FormulaError(
                f"The forced terms {listing(labels)} repeat the intercept curve and the subjects' fixed effects, as "
                f"an age does. Remove them, and write {study.time_name} for a trend."
            )
    if labels := [study.terms[j].label for j in repeating if not _may_displace(study, j, intercept)]:
        raise FormulaError(
            f"The forced terms {listing(labels)} repeat the intercept curve, which has a value for each visit. Remove "
            "them, or leave the shapes by visit out, so that they can be judged against a smooth curve."
        )


def can_do_without(study: Study, left: Study, constant: Basis) -> bool:
    """Whether the forced terms can be estimated from the cells that are ``left`` without the visits of no error.

    They cannot if a product, as in ``arm * C(month)``, gives those visits an effect of their own. They then harm none.
    """
    needing = _collinear_forced(left, constant)
    if not needing or not (needing := needing - _collinear_forced(study, constant)):
        return True
    if not any(set(study.terms[term].parents) - {0} for term in needing):
        raise FormulaError(
            f"{listing(study.terms[term].label for term in sorted(needing))} measures change from a visit at which an "
            "outcome has no error, such as the baseline, and which would distort the other effects. Remove that "
            "visit's rows, or the term: the intercept is a curve already."
        )
    return False


def _collinear_forced(study: Study, constant: Basis) -> set[int]:
    if not (forced := _forced(study)):
        return set()
    products = _Products(study, forced, constant, constant)
    return set(products.collinear(products.net, forced))


def _may_displace(study: Study, term: int, intercept: Basis) -> bool:
    """Whether a term may take over a direction of the intercept's free functions.

    From a value at each visit, it must be a trend, a product or the main effect of one. The errors of another
    covariate of time would ignore that visits differ by chance.
    """
    if study.terms[term].options.select:
        return False
    is_of_a_product = study.terms[term].is_product or any(term in other.parents for other in study.terms)
    if intercept.size < len(study.distinct_times) or is_of_a_product:
        return True
    return holds_the_line(study, [term], Basis("linear", intercept.lower, intercept.upper, 1))


def holds_the_line(study: Study, terms: list[int], line: Basis) -> bool:
    """Whether a combination of these terms' columns is the time itself."""
    if not study.covariates.is_varying[study.columns_of(terms)].any():
        return False
    products = _Products(study, terms, line, Basis("constant", line.lower, line.upper))
    return bool(products.collinear(products.net, terms))


def retained_by_intercept(study: Study, free: Mapping[int, Basis], blocks: list[Block], gram: Array) -> Array | None:
    """The combinations of the intercept's free functions that it keeps, if forced terms repeat any of them.

    ``free`` has each block's unpenalised functions. Of all curves that fit alike, those that are kept change least, so
    that a repeated line or jump has the coefficient 0.
    """
    intercept = free[0]
    parts = [
        (np.kron(np.eye(len(block.columns)), embedding(basis, block.basis)), span)
        for (term, basis), block, span in zip(free.items(), blocks, spans(blocks), strict=True)
        if term == 0 or _may_displace(study, term, intercept)
    ]
    features = np.concatenate([np.arange(span.start, span.stop) for _, span in parts])
    directions = linalg.block_diag(*(part for part, _ in parts))
    gram = directions.T @ gram[np.ix_(features, features)] @ directions
    of_intercept, roughness = slice(0, intercept.size), intercept.roughness
    # What the rows leave open of the intercept by itself stays open.
    repeated, unseen = inverse_root(gram)[1][of_intercept], inverse_root(gram[of_intercept, of_intercept])[1]
    repeated = (
        repeated
        - unseen @ np.linalg.lstsq(unseen.T @ roughness @ unseen, unseen.T @ roughness @ repeated, rcond=None)[0]
    )
    lengths = np.sqrt(np.maximum(gram.diagonal()[of_intercept], 1e-300))
    given_up = inverse_root(repeated.T @ roughness @ repeated, np.full(repeated.shape[1], 1 / lengths.max() ** 2))[0]
    if not given_up.size:
        return None
    constraints = (roughness @ repeated @ given_up).T / lengths
    constraints[np.abs(constraints) < _ROUNDING * np.abs(constraints).max()] = 0.0
    retained = linalg.null_space(constraints)
    return np.where(np.abs(retained) > _ROUNDING, retained, 0.0) * lengths.max() / lengths[:, None]


def _forced(study: Study) -> list[int]:
    return [term for term in range(1, len(study.terms)) if not study.terms[term].options.select]


class _Products:
    """The Gram matrix of some terms' constant effects, ``whole`` and ``net`` of the intercept's curve."""

    def __init__(self, study: Study, terms: list[int], intercept: Basis, constant: Basis) -> None:
        if extra := [j for term in terms for j in study.terms[term].margin_columns]:
            study = study.without_columns(np.array(extra))
        blocks = blocks_of(study, {0: intercept} | dict.fromkeys(terms, constant))
        gram = Design(WorkingModel.independent(study)).gram(blocks).sum(axis=0)
        of_terms = slice(intercept.size, None)
        explained = gram[of_terms, : intercept.size] @ inverse_root(gram[: intercept.size, : intercept.size])[0]
        self.whole, self.net = gram[of_terms, of_terms], gram[of_terms, of_terms] - explained @ explained.T
        self.columns = dict(zip(terms, (np.arange(span.start, span.stop) for span in spans(blocks[1:])), strict=True))

    def collinear(self, gram: Array, terms: list[int]) -> list[int]:
        """Those of these terms that take part in a combination of their columns that is 0."""
        columns = np.concatenate([self.columns[term] for term in terms])
        null = inverse_root(gram[np.ix_(columns, columns)], self.whole.diagonal()[columns])[1]
        if not null.size:
            return []
        taking_part = columns[np.abs(null).max(axis=1) > 1e-4 * np.abs(null).max()]
        return [term for term in terms if np.isin(self.columns[term], taking_part).any()]


def undetermined_columns(study: Study, terms: list[int], constant: Basis) -> Array:
    """Those columns of these terms, the intercept first, whose constant effects the rows cannot tell apart."""
    columns, held = study.columns_of(terms), study.covariates
    blocks = blocks_of(study, dict.fromkeys(terms, constant))
    gram = Design(WorkingModel.independent(study)).gram(blocks).sum(axis=0)
    null = inverse_root(gram, np.full(len(columns), study.n_rows))[1]
    if not null.size:
        return columns[:0]
    # The intercept is stated at 0, and not at the columns' centres.
    null[0] -= (held.center / held.scale)[columns[1:]] @ null[1:]
    return columns[np.abs(null).max(axis=1) > 1e-6 * np.abs(null).max()]
