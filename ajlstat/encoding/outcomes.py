"""The left side of the formula: evaluated cell by cell, and checked."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ajlstat.arrays import Array, filled_in
from ajlstat.design.study import complete_correlations
from ajlstat.encoding.coding import Coding, FactorLearner
from ajlstat.errors import DataError, FormulaError, listing
from ajlstat.families import Family
from ajlstat.formula.expression import Factor
from ajlstat.formula.syntax import as_written
from ajlstat.language import keyword
from ajlstat.rowwise import Passes
from ajlstat.tables.columns import holds_booleans, holds_words, read_labels
from ajlstat.tables.rows import check_finite
from ajlstat.tables.variables import Variables

# Counts are whole, skewed to the right, and reach down to this part of their mean. Heights and weights do not.
_COUNT_FLOOR = 0.25


def observed_rows(outcome: Factor, family: Family, variables: Variables) -> Array:
    """For each visit, whether all the columns of an outcome have a value."""
    if outcome.code is not None:
        return present_rows(outcome, variables.kinds(outcome), variables)
    name = outcome.variables[0]
    column = variables.tables.specimen(name)
    if not (outcome.as_labels[0] or holds_words(column, name)):
        return present_rows(outcome, ("number",), variables)
    check_labels(outcome, read_labels(variables.tables.column(name)[0], name).categories.tolist(), family)
    return present_rows(outcome, ("label",), variables)


def present_rows(factor: Factor, kinds: tuple[str, ...], variables: Variables) -> Array:
    return variables.present(zip(factor.variables, kinds, strict=True))


def check_labels(outcome: Factor, levels: list[Any], family: Family, expression: str | None = None) -> None:
    """Only a binary outcome may have labels. ``expression`` is that of an outcome which R computed into a column."""
    if len(levels) <= 2 and family.name == "binomial":
        return
    name = as_written(outcome.label) if outcome.label.isidentifier() or outcome.code is None else outcome.label
    coded = f"I({expression or name} == {levels[-1]!r})"
    remedy = f"Code it as 0 and 1, as {coded} does, or pass {keyword('family', 'binomial')}."
    remedy = (
        remedy
        if len(levels) <= 2
        else f"Give each a score, or model one as {coded} with {keyword('family', 'binomial')}."
    )
    raise DataError(f"The outcome {outcome.label!r} should hold numbers, but has labels ({listing(levels)}). {remedy}")


def read_outcome(
    outcome: Factor, family: Family, learner: FactorLearner, rows: Array, present: Array
) -> tuple[Coding, Array]:
    """An outcome's coding, and its values at ``rows``, NaN where not ``present``. Of two labels, the second is 1."""
    variables, passes, name = learner.variables, learner.passes, outcome.variables[0]
    used = passes.take(rows, present)
    column = variables.tables.specimen(name)
    if outcome.code is None and not (outcome.as_labels[0] or holds_words(column, name)):
        coding = Coding(outcome, (outcome.label,), ("number",), is_boolean=holds_booleans(column))
        found = variables.values(name, "number", used)
    else:
        coding, found = learner.learn(outcome if outcome.code else replace(outcome, as_labels=(True,)), used)
        if coding.levels is not None:
            check_labels(outcome, list(coding.levels), family)
        if coding.levels is None and len(coding.names) != 1:
            raise FormulaError(f"The outcome {outcome.label!r} must be one column of numbers. Recode it.")
        found = passes.map(np.ravel, found)
    check_finite(found, outcome.label, used, variables.tables)
    if wrong := variables.tables.offending(family.is_invalid, found, used):
        remedy = (
            f" Give a proportion, with its number of trials as {keyword('weights')}."
            if family.name == "binomial"
            else ""
        )
        raise DataError(
            f"The {family.name} outcome {outcome.label!r} must be {family.valid_range}, but is {wrong.values} in "
            f"{wrong.rows}. Correct those, or set them to missing.{remedy}"
        )
    if family.link == "log" and passes.sum(np.sum, found) < 0:
        raise DataError(f"The outcome {outcome.label!r} is negative on average, which a log link cannot fit.")
    return coding, passes.map(filled_in, found, present, np.nan)


def event_of(coding: Coding, family: Family) -> str | None:
    """The label that a binomial outcome's 1 stands for."""
    if family.name != "binomial":
        return None
    return str(coding.levels[-1]) if coding.levels else "True" if coding.is_boolean else "1"


def family_notes(
    outcomes: Array, names: list[str], asked: Sequence[Family | None], passes: Passes
) -> tuple[list[str], list[str]]:
    """On outcomes that are Gaussian because no family was given: the binary ones, and those that may be counts."""
    (low, high), mean, binary, counts = passes.range(outcomes), passes.mean(outcomes), [], []

    def sums(values: Array) -> Array:
        parts = (values > low) & (values < high), values % 1 > 0, (values - mean) ** 2 * (values - mean)
        return np.array([np.nansum(part, axis=0) for part in parts])

    n_between, n_fractions, skewness = passes.sum(sums, outcomes)
    for k, name in ((k, names[k]) for k, family in enumerate(asked) if family is None):
        if not n_between[k]:
            binary.append(
                f"The outcome {name!r} is binary. The model is linear: effects are differences in its mean, "
                f"and predictions can fall outside its range. For odds ratios, pass {keyword('family', 'binomial')}."
            )
        elif 0 <= low[k] < _COUNT_FLOOR * mean[k] and not n_fractions[k] and skewness[k] > 0:
            counts.append(name)
    remedy = (
        f"{keyword('family', 'poisson')} gives rate ratios, and no negative fitted value. "
        f"{keyword('family', 'gaussian')} ends this note."
    )
    return binary, [f"{listing(counts)} may hold counts. If so, {remedy}"] if counts else []


def check_outcomes(outcomes: Array, names: list[str], passes: Passes) -> None:
    """Refuse outcomes with nothing of their own to model."""
    by_range: dict[tuple[float, float], list[int]] = defaultdict(list)
    for k, (name, low, high) in enumerate(zip(names, *passes.range(outcomes), strict=True)):
        if high - low <= max(1e-13 * abs(high), 1e-150):
            raise DataError(f"The outcome {name!r} is constant ({high:g}), so there is nothing to fit. Remove it.")
        for other in by_range[low, high]:
            if all(passes.collect(_are_equal, outcomes, other, k)):
                raise _repeat_error([names[other], name])
        by_range[low, high].append(k)
    if len(names) > 1 and (correlations := complete_correlations(outcomes, passes, len(names) + 10)) is not None:
        # Several outcomes may well have a fixed sum, as the parts of a composition do. Two that do are one.
        for pair in np.argwhere(np.triu(np.abs(correlations), 1) > 1 - 1e-12):
            raise _repeat_error([names[k] for k in pair])


def _are_equal(outcomes: Array, first: int, second: int) -> bool:
    return np.array_equal(outcomes[:, first], outcomes[:, second], equal_nan=True)


def _repeat_error(names: list[str]) -> DataError:
    return DataError(
        f"The outcomes {listing(names)} are identical or exactly collinear, so one adds nothing. Remove one."
    )
