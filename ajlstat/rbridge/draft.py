"""A model that R has asked for, between reading its formula and receiving the values of its expressions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ajlstat.arrays import Array
from ajlstat.encoding.inputs import Inputs
from ajlstat.encoding.outcomes import check_labels
from ajlstat.encoding.prepare import Missing, Prepared, is_fillable, prepare
from ajlstat.encoding.recipe import Recipe
from ajlstat.encoding.roles import Roles
from ajlstat.errors import DataError, FormulaError, suggestion
from ajlstat.families import GAUSSIAN, asked_families
from ajlstat.formula.expression import Factor, column_factor
from ajlstat.formula.options import ADJUSTER, TermOptions, term_options
from ajlstat.formula.terms import INTERCEPT, Formula, TermSpec, add_event, assemble, with_event_options
from ajlstat.model import AJL, model_from_prepared
from ajlstat.rbridge.levels import fitted_orders, in_order
from ajlstat.rbridge.tables import RTables, spread
from ajlstat.rbridge.wire import plain
from ajlstat.tables.columns import read_labels
from ajlstat.tables.rows import check_finite
from ajlstat.tables.table import Tables
from ajlstat.tables.timescale import TimeScale


class Draft:
    """Until `model`, a factor's ``variables`` are the columns that it is computed from. None ever has code."""

    def __init__(self, tables: RTables, formula: dict[str, Any], roles: Roles, missing: Missing) -> None:
        self.tables, self.roles, self.missing = tables, roles, missing
        self.time, self.weights, self.clusters = roles.time, roles.weight_columns, roles.clusters
        self.sources: dict[str, Any] = formula["sources"]
        self.outcome_texts: list[str] = list(formula["outcome_texts"])
        self.formula = self._assembled(formula)
        self.rows = self._rows_to_evaluate()

    def _assembled(self, given: dict[str, Any]) -> Formula:
        names, starts, events = self.tables.joined.names, {}, dict[str, TermOptions]()
        for event in given["events"]:
            starts[label := plain(event["label"])] = plain(event["start"])
            add_event(events, label, term_options(plain(event["options"]), repr(plain(event["text"])), of_event=True))

        def factor(label: str) -> Factor:
            variables = (starts[label],) if label in starts else tuple(self.sources.get(label, [label]))
            for name in variables:
                if name not in names:
                    raise FormulaError(f"There is no column {name!r}. {suggestion(name, names)}")
            return Factor(label, variables, (False,) * len(variables), is_event=label in starts)

        options = [ADJUSTER] + [
            term_options({name: plain(value) for name, value in tv["options"].items()}, repr(plain(tv["text"])))
            for tv in given["tvs"]
        ]
        labels, summands = iter(given["factors"]), []
        for added, swept, tv, size in zip(given["added"], given["swept"], given["tv"], given["size"], strict=True):
            factors = tuple(factor(next(labels)) for _ in range(int(size)))
            label = ":".join(each.label for each in factors) or INTERCEPT
            term = TermSpec(label, factors, options[int(tv)], bool(swept))
            summands.append((bool(added), with_event_options(term, events)))
        formula = assemble(plain(given["text"]), tuple(map(factor, given["outcomes"])), summands)
        return replace(formula, offsets=tuple(map(factor, given["offsets"])))

    def _rows_to_evaluate(self) -> dict[str, Array]:
        """As in a Python formula, an expression sees the rows that the fit uses, less those where it is missing."""
        factors = [
            *self.formula.outcomes,
            *self.formula.offsets,
            *(factor for term in self.formula.terms for factor in term.factors),
        ]
        computed = [factor for factor in factors if factor.label in self.sources]
        if not computed:
            return {}
        present, joined = self.tables.present, self.tables.joined
        used = ~np.isnan(TimeScale.learn(joined.visits.column(self.time), self.time, [])[1])
        used &= present([*joined.groups, *self.weights])
        for term in self.formula.terms[1:]:
            parts = [present(factor.variables) for factor in term.covariates]
            # A term with an empty factor is set aside, and costs no row.
            if parts and all(part.any() for part in parts) and not is_fillable(term, self.missing):
                used &= np.logical_and.reduce(parts)
        used &= np.logical_or.reduce([present(outcome.variables) for outcome in self.formula.outcomes])
        return {factor.label: used & present(factor.variables) for factor in computed}

    def model(
        self,
        values: dict[str, dict[str, Any]],
        saved: Recipe | None,
        df: Any,
        degree: Any,
        knots: Any,
        fixed_effects: bool,
    ) -> AJL:
        """The model, given each expression's columns by name, on its `rows`. A ``saved`` fit keeps its orders."""
        computed, factors = {}, {}
        for label, rows in self.rows.items():
            columns = values.get(label, {label: None})
            present = self.tables.present(self.sources[label])
            for name, column in columns.items():
                if column is not None:
                    undefined = np.where(pd.isna(column), np.nan, 0.0)
                    check_finite(undefined, label, np.flatnonzero(rows), self.tables.joined)
                computed[name] = spread(column, rows, present)
            is_text = any(computed[name].dtype.kind == "O" for name in columns)
            factors[label] = Factor(label, tuple(columns), (is_text,) * len(columns))
        self._check_names(computed)

        def final(factor: Factor) -> Factor:
            if factor.label in factors:
                return factors[factor.label]
            if factor.is_event:
                return factor
            # An R factor is one whatever its levels look like.
            dtype = self.tables.joined.column(factor.label)[0].dtype
            return replace(factor, as_labels=(isinstance(dtype, pd.CategoricalDtype),))

        outcomes = tuple(map(final, self.formula.outcomes))
        for outcome in outcomes:
            if len(outcome.variables) > 1:
                raise FormulaError(f"The outcome {outcome.label!r} must be one column of numbers. Recode it.")
        terms = tuple(replace(term, factors=tuple(map(final, term.factors))) for term in self.formula.terms)
        orders = self.tables.orders | ({} if saved is None else fitted_orders(saved))
        keys = {self.time, self.clusters, *self.tables.joined.groups}
        orders = {name: levels for name, levels in orders.items() if name not in keys}
        data, baseline = self.tables.extended(computed)
        baseline = None if baseline is None else in_order(baseline, orders)
        tables = Tables(in_order(data, orders), baseline, self.tables.joined.groups)
        self._check_labels(outcomes, tables)
        formula = replace(self.formula, outcomes=outcomes, terms=terms, offsets=tuple(map(final, self.formula.offsets)))
        # A matrix column is its own source, and only its columns can be given values.
        sources = {label: tuple(names) for label, names in self.sources.items() if list(names) != [label]}
        inputs = Inputs(formula, tables, replace(self.roles, fixed_effects=fixed_effects), sources)
        prepared = prepare(inputs, self.missing, {})
        self._check_rows(prepared, tables)
        return model_from_prepared(prepared, df=df, degree=degree, knots=knots)

    def _check_names(self, computed: dict[str, Any]) -> None:
        read = {factor.label for term in self.formula.terms for factor in term.covariates}
        read |= {factor.label for factor in (*self.formula.outcomes, *self.formula.offsets)}
        for name in (read - set(self.sources)) | {self.time, *self.weights, self.clusters, *self.tables.joined.groups}:
            if name in computed:
                raise FormulaError(f"{name!r} names both a column and an expression of the formula. Rename the column.")

    def _check_labels(self, outcomes: tuple[Factor, ...], tables: Tables) -> None:
        """From here on a computed outcome passes for a column, and a remedy would spell it as one."""
        families = asked_families(self.roles.family, [outcome.label for outcome in outcomes])
        for outcome, family, text in zip(outcomes, families, self.outcome_texts, strict=True):
            if outcome.label in self.sources and outcome.as_labels[0]:
                name = outcome.variables[0]
                levels = read_labels(tables.column(name)[0], name).categories.tolist()
                check_labels(outcome, levels, family or GAUSSIAN, text)

    def _check_rows(self, prepared: Prepared, tables: Tables) -> None:
        """Text can turn out to be missing only as it is read, after R has evaluated."""
        lost = np.zeros(len(tables.visits), dtype=bool)
        for rows in self.rows.values():
            lost |= rows
        lost[prepared.rows] = False
        if prepared.left_out is not None:
            lost[prepared.left_out] = False
        lagged = {term.label for term in prepared.study.terms if term.is_lagged_outcome}
        needed = [*self.formula.offsets, *map(column_factor, self.roles.offset_columns)]
        needed += [factor for term in self.formula.terms if term.label in lagged for factor in term.factors]
        lost &= self.tables.present(name for factor in needed for name in factor.variables)
        if lost.any():
            raise DataError(
                f"Text that stands for a missing value, such as 'NA' or a blank, would drop "
                f"{tables.describe_rows(np.flatnonzero(lost))} after the formula was evaluated. Set it to NA first."
            )
