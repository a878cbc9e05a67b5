"""The two ways in: a formula with its tables, or ready matrices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.encoding.coding import FactorLearner
from ajlstat.encoding.patsy_variables import tied_names
from ajlstat.encoding.recipe import Recipe
from ajlstat.encoding.roles import Roles
from ajlstat.errors import DataError
from ajlstat.formula.expression import column_factor
from ajlstat.formula.options import TermOptions
from ajlstat.formula.parse import parse
from ajlstat.formula.terms import INTERCEPT, Formula, TermSpec, assemble
from ajlstat.tables.table import Table, Tables, as_frame, same_index


@dataclass(frozen=True)
class Inputs:
    """A formula, its tables, and the ``roles`` by name.

    Where R has computed a factor's columns, ``sources`` has the columns that it was computed from. ``tied``
    names what a patsy matrix does not let be set by itself. If the result cannot keep the rows, ``row_finder``
    makes what finds them in the user's table again.
    """

    formula: Formula
    tables: Tables
    roles: Roles
    sources: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    tied: tuple[str, ...] = ()
    learner: type[FactorLearner] = FactorLearner
    row_finder: Callable[..., Any] | None = None


def from_formula(text: str, data: Any, baseline: Any, roles: Roles, context: Mapping[str, Any]) -> Inputs:
    frame, named = roles.named_in(as_frame(data))
    tables = _tables(frame, baseline, named)
    levels = tables.visits.levels
    formula = parse(text, tables.names | dict.fromkeys(levels), [*named.columns, *levels], context)
    return Inputs(formula, tables, named)


def _tables(frame: pd.DataFrame, baseline: Any, roles: Roles) -> Tables:
    holders = [Table(frame)] if baseline is None else [Table(frame), Table(baseline, "baseline")]
    for name in (roles.time, *roles.groups):
        holders[0].column(name)
    return Tables(frame, baseline, roles.keys(holders))


def from_matrices(endog: Any, exog: Any, baseline: Any, roles: Roles) -> Inputs:
    """Each column of ``exog`` is a term, or each term of a patsy matrix. So is each column of ``baseline``."""
    index = same_index({"endog": endog, "exog": exog, **vars(roles)})
    outcomes = matrix_frame(endog, "y")
    covariates = outcomes.iloc[:, :0] if exog is None else matrix_frame(exog, "x")
    if len(covariates) != len(outcomes):
        raise DataError(f"endog has {len(outcomes):,} rows and exog {len(covariates):,}. They must match.")
    frame = pd.concat([outcomes.reset_index(drop=True), covariates.reset_index(drop=True)], axis=1)
    frame, named = roles.named_in(frame if index is None else frame.set_axis(index))
    tables = _tables(frame, baseline, named)
    specs = _patsy_terms(exog.design_info) if hasattr(exog, "design_info") else []
    spent = {*outcomes.columns, *named.columns, *(covariates.columns if specs else ())}
    # The column of ones that patsy or statsmodels' add_constant puts there is the intercept curve's.
    spent.update(n for n in (INTERCEPT, "const") if n in covariates and np.all(covariates[n].isin([1])))
    plain = [name for name in tables.names if name not in spent]
    tied = tied_names(exog.design_info, plain) if specs else ()
    specs += [TermSpec(name, (column_factor(name),), TermOptions()) for name in plain]
    right = " + ".join(spec.label for spec in specs)
    text = f"{' + '.join(outcomes.columns)} ~ {f'tv({right})' if specs else '1'}"
    formula = assemble(text, tuple(map(column_factor, outcomes.columns)), [(True, spec) for spec in specs])
    return Inputs(formula, tables, named, tied=tied)


def _patsy_terms(design_info: Any) -> list[TermSpec]:
    return [
        TermSpec(
            term.name(),
            tuple(map(column_factor, design_info.column_names[span])),
            TermOptions(),
            made_of=frozenset(factor.name() for factor in term.factors),
        )
        for term, span in design_info.term_slices.items()
        if term.factors
    ]


@dataclass(frozen=True)
class PatsyColumns:
    """How to compute the columns of a model's patsy matrix, if it was given one."""

    design_info: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        """patsy's transforms cannot be pickled."""
        return PatsyColumns, ()

    def added_to(self, data: Any, recipe: Recipe) -> Any:
        """New data with those of the matrix's columns that the recipe needs and that are not there."""
        if self.design_info is None:
            return data
        import patsy

        frame, needed, design_info = as_frame(data), recipe.codings, self.design_info
        terms = [
            name
            for name, span in design_info.term_name_slices.items()
            if any(column in needed and column not in frame for column in design_info.column_names[span])
        ]
        if not terms:
            return frame
        plain = frame.reset_index(drop=True)
        try:
            (built,) = patsy.build_design_matrices([design_info.subset(terms)], plain, return_type="dataframe")
        except patsy.PatsyError as error:
            raise DataError(f"patsy cannot encode the new data: {error.message}") from None
        built = built.reindex(plain.index).set_axis(frame.index)
        return pd.concat([frame.drop(columns=built.columns, errors="ignore"), built], axis=1)


def matrix_frame(matrix: Any, letter: str) -> pd.DataFrame:
    """A frame with text column names: the matrix's own, or y1, y2, ... as in statsmodels."""
    if isinstance(matrix, pd.Series):
        frame = matrix.to_frame(letter if matrix.name is None else matrix.name)
    elif hasattr(matrix, "columns") or isinstance(matrix, Mapping):
        frame = as_frame(matrix)
    else:
        values = matrix if np.ma.isMaskedArray(matrix) else np.asarray(matrix)
        if values.ndim not in (1, 2):
            raise DataError(f"endog and exog must have one or two dimensions, not {values.ndim}.")
        frame = pd.DataFrame(values, copy=np.ma.isMaskedArray(values))
        if hasattr(matrix, "design_info"):
            frame.columns = matrix.design_info.column_names
    if isinstance(frame.columns, pd.RangeIndex):
        numbered = [f"{letter}{number + 1}" for number in frame.columns]
        return frame.set_axis(["y"] if numbered == ["y1"] else numbered, axis=1)
    return frame.set_axis([str(name) for name in frame.columns], axis=1)
