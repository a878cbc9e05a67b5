"""Checks that the effects of terms can be told apart."""

from __future__ import annotations

import numpy as np

from ajlstat.arrays import Array
from ajlstat.basis.functions import Basis
from ajlstat.design.curves import blocks_of
from ajlstat.design.products import Design, spans
from ajlstat.design.study import Study
from ajlstat.design.working import WorkingModel
from ajlstat.errors import FormulaError, listing
from ajlstat.linalg import inverse_root


def check_forced_terms(study: Study, intercept: Basis, constant: Basis) -> None:
    """Refuse forced terms whose columns are collinear, or lie within the intercept's richest curve."""
    forced = [term for term in range(1, len(study.terms)) if not study.terms[term].options.select]
    if not forced:
        return
    blocks = blocks_of(study, {0: intercept} | dict.fromkeys(forced, constant))
    gram = Design(WorkingModel.independent(study)).gram(blocks).sum(axis=0)
    own = slice(intercept.size, None)
    explained = gram[own, : intercept.size] @ inverse_root(gram[: intercept.size, : intercept.size])[0]
    levels = " and the subjects' fixed effects" if study.fixed_effects else ""
    for rest, remedy in (
        (gram[own, own], "are collinear, so their effects cannot be told apart. Remove one"),
        (
            gram[own, own] - explained @ explained.T,
            f"repeat the intercept curve{levels}, which can already follow any function of time. Remove them",
        ),
    ):
        null = inverse_root(rest, gram.diagonal()[own])[1]
        if null.size:
            weight = np.abs(null).max(axis=1) / np.abs(null).max()
            pairs = zip(forced, spans(blocks[1:]), strict=True)
            labels = [study.terms[term].label for term, span in pairs if weight[span].max() > 1e-4]
            raise FormulaError(f"The forced terms {listing(labels)} {remedy}.")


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
