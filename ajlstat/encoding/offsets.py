"""Offsets and exposures: the known parts of the linear predictors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ajlstat.arrays import Array, filled_in
from ajlstat.encoding.coding import FactorLearner
from ajlstat.encoding.inputs import Inputs
from ajlstat.encoding.recipe import Offset
from ajlstat.errors import DataError, FormulaError, suggestion
from ajlstat.families import Family
from ajlstat.formula.expression import Factor, column_factor
from ajlstat.language import keyword, spelt
from ajlstat.tables.rows import check_finite


class Asked(NamedTuple):
    factor: Factor
    outcomes: tuple[int, ...]
    is_exposure: bool


def asked_offsets(inputs: Inputs, families: Sequence[Family], notes: list[str]) -> list[Asked]:
    """One for all outcomes serves them all if it is an offset, and those with a log link if it is an exposure."""
    names, everyone = [outcome.label for outcome in inputs.formula.outcomes], tuple(range(len(families)))
    found = [Asked(factor, everyone, False) for factor in inputs.formula.offsets]
    for role, given in (("offset", inputs.roles.offset), ("exposure", inputs.roles.exposure)):
        for outcome, column in (given or {}).items():
            if outcome is not None and outcome not in names:
                raise FormulaError(f"{role} names {outcome!r}, which is no outcome. {suggestion(outcome, names)}")
            outcomes = everyone if outcome is None else (names.index(outcome),)
            outcomes = tuple(k for k in outcomes if role == "offset" or families[k].link == "log")
            if not outcomes:
                raise FormulaError(
                    f"{keyword('exposure', column)} needs an outcome with a log link, such as "
                    f"{keyword('family', 'poisson')} gives. For another link, use {keyword('offset')}."
                )
            found.append(Asked(column_factor(column), outcomes, role == "exposure"))
    for each in found:
        if len({families[k].link for k in each.outcomes}) > 1:
            notes.append(
                f"The offset {each.factor.label!r} is added for every outcome, though their links differ. To give it "
                f"to some, pass {keyword('offset')} {spelt('a dict', 'a named list')} by outcome."
            )
    return found


def read_offsets(
    asked: list[Asked], learner: FactorLearner, rows: Array, outcomes: Array, n_outcomes: int
) -> tuple[Array | None, tuple[Offset, ...]]:
    """Their sum for each of ``rows`` and outcome, and how to compute them again. Missing cells may get NaN."""
    passes, tables, parts, recipes = learner.passes, learner.variables.tables, [], []
    for factor, served, is_exposure in asked:
        is_used = passes.map(lambda outcomes, served: ~np.isnan(outcomes[:, served]).all(axis=1), outcomes, served)
        used = passes.take(rows, is_used)
        coding, values = learner.learn(factor, used)
        if coding.levels is not None or len(coding.names) != 1:
            raise DataError(f"The offset or exposure {factor.label!r} must be one column of numbers. Convert it.")
        check_finite(values, factor.label, used, tables)
        if is_exposure and (empty := tables.offending(lambda values: values[:, 0] <= 0, values, used)):
            raise DataError(
                f"The exposure {factor.label!r} must be positive, but is {empty.values} in {empty.rows}. Remove those "
                "rows."
            )
        recipes.append(Offset(coding, served, is_exposure))
        if coding.replays and passes.count(is_used) < passes.sum(len, rows):
            # The other cells have fitted values too.
            pairs = zip(factor.variables, coding.kinds, strict=True)
            is_used = passes.take(learner.variables.present(pairs), rows)
            inputs = learner.variables.series(factor, coding.kinds, passes.take(rows, is_used))
            values = passes.map(coding.values_from, inputs, learner.functions(factor))
        parts.append(passes.map(_by_outcome, recipes[-1], values, is_used, n_outcomes))
    return passes.map(sum, parts) if parts else None, tuple(recipes)


def _by_outcome(offset: Offset, values: Array, is_used: Array, n_outcomes: int) -> Array:
    return offset.by_outcome(filled_in(values.ravel(), is_used, np.nan), n_outcomes)
