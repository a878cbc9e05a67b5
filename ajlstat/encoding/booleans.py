"""The products in which a boolean stays a column of 0 and 1, and gets none for False.

Elsewhere it is a factor, as in patsy. But in ``flag + flag:t`` the intercept curve already has the False group's trend,
and in ``x + center(x):flag`` another term has its slope.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from ajlstat import limits
from ajlstat.basis.functions import Basis
from ajlstat.basis.splines import START_INTERCEPT_SIZE, Splines
from ajlstat.design.identification import repeating_terms
from ajlstat.design.study import Study, Term
from ajlstat.encoding.coding import Coding
from ajlstat.encoding.recipe import TermRecipe
from ajlstat.errors import listing

# With so many rows at each time on average, a searched intercept can follow every one of them.
_ROWS_A_TIME = 3


def needless_as_factors(
    study: Study, recipes: Mapping[str, TermRecipe], codings: Mapping[str, Coding], df: Any
) -> set[str]:
    """The labels of products with a boolean whose columns for False are all 0, or repeat what the model has."""
    needless, suspects = set(), []
    for position, term in enumerate(study.terms[1:], start=1):
        factors = recipes[term.label].factors
        if len(factors) > 1 and (booleans := [label for label in factors if codings[label].is_boolean]):
            if all(f"{label}[True]" in name for label in booleans for name in term.names):
                needless.add(term.label)
            elif not term.options.select or study.covariates.is_varying[term.start]:
                suspects.append(position)
    if suspects:
        splines = Splines(study.distinct_times, None, 3, "quantile")
        repeating = repeating_terms(study, suspects, _intercept_basis(study, splines, df), splines.constant)
        needless |= {study.terms[position].label for position in repeating}
    return needless


def narrowing_notes(as_factors: Sequence[Term], terms: Sequence[Term]) -> list[str]:
    """On the terms that have fewer columns than they had with every boolean as a factor."""
    widths = {term.label: len(term.own_names) for term in as_factors}
    if not (narrower := [term.label for term in terms if len(term.own_names) < widths.get(term.label, 0)]):
        return []
    return [
        f"In {listing(narrower)} a boolean counts as 0 or 1, since columns for False would repeat the intercept curve "
        "or other terms."
    ]


def _intercept_basis(study: Study, splines: Splines, df: Any) -> Basis:
    """The functions that the intercept may take on, under the model's ``df``."""
    options, n_times = study.terms[0].options, len(splines.times)
    size = options.df or (int(df) if isinstance(df, Integral) else None)
    is_scheduled = n_times <= min(limits.MAX_BASIS_SIZE, study.n_rows // _ROWS_A_TIME)
    if is_scheduled and (options.shape == "visits" or (options.is_flexible and size is None)):
        return splines.visits
    if options.shape in ("auto", "smooth", "visits"):
        return splines.plain(size or START_INTERCEPT_SIZE)
    return splines.line if options.shape in ("linear", "segmented") else splines.constant
