"""A parsed formula: its terms, merged and checked as a whole."""

from dataclasses import dataclass, replace
from functools import cached_property

from ajlstat import limits
from ajlstat.errors import FormulaError
from ajlstat.formula.expression import Factor
from ajlstat.formula.options import ADJUSTER, TermOptions

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class TermSpec:
    """A product of factors, with its options. ``swept`` marks one that ``.`` brought in.

    A term that arrives already encoded has its columns side by side in ``factors``, and the labels of the
    factors that they were computed from in ``made_of``.
    """

    label: str
    factors: tuple[Factor, ...]
    options: TermOptions
    swept: bool = False
    made_of: frozenset[str] | None = None

    @cached_property
    def key(self) -> frozenset[str]:
        return self.made_of or frozenset(factor.label for factor in self.factors)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. The first term is the intercept."""

    text: str
    outcomes: tuple[Factor, ...]
    terms: tuple[TermSpec, ...]
    offsets: tuple[Factor, ...] = ()


def written_columns(summands: list[tuple[bool, TermSpec]]) -> set[str]:
    """The columns that are a term of their own, as they stand or transformed. '.' leaves them alone."""
    written = [term.factors[0] for added, term in summands if added and not term.swept and len(term.factors) == 1]
    return {factor.variables[0] for factor in written if len(factor.variables) == 1}


def assemble(text: str, outcomes: tuple[Factor, ...], summands: list[tuple[bool, TermSpec]]) -> Formula:
    """Apply (is added, term) pairs in order, merge a term that is written twice, and check the whole."""
    if len(outcomes) > limits.MAX_OUTCOMES:
        raise FormulaError(f"{len(outcomes):,} outcomes are past the limit of {limits.MAX_OUTCOMES}. Fit fewer.")
    spent = written_columns(summands)
    terms: dict[frozenset[str], TermSpec] = {}
    for added, term in summands:
        if not added:
            terms.pop(term.key, None)
        elif not (term.swept and len(term.factors) == 1 and term.factors[0].variables[0] in spent):
            terms[term.key] = merge(terms[term.key], term) if term.key in terms else term
    if len(terms) > limits.MAX_TERMS:
        raise FormulaError(f"{len(terms):,} terms are past the limit of {limits.MAX_TERMS:,}. Screen them first.")
    intercept = terms.pop(frozenset(), TermSpec(INTERCEPT, (), TermOptions()))
    intercept = replace(intercept, options=replace(intercept.options, select=False))
    formula = Formula(text, outcomes, (intercept, *terms.values()))
    _check_labels(formula)
    return formula


def _check_labels(formula: Formula) -> None:
    labels = [outcome.label for outcome in formula.outcomes]
    for label in labels:
        if labels.count(label) > 1:
            raise FormulaError(f"The outcome {label!r} is written twice. Remove one.")
    responses = {outcome.variables[0] for outcome in formula.outcomes if len(outcome.variables) == 1}
    seen = {INTERCEPT}
    for term in formula.terms[1:]:
        if term.label in seen:
            raise FormulaError(f"Two terms would both be labelled {term.label!r}. Rename that column.")
        if len(term.key) > limits.MAX_CROSSED_FACTORS:
            raise FormulaError(
                f"The term {term.label!r} is past the limit of {limits.MAX_CROSSED_FACTORS} crossed factors. "
                "Write interactions of lower order."
            )
        seen.add(term.label)
        for factor in term.factors:
            if factor in formula.outcomes or not responses.isdisjoint(factor.variables):
                raise FormulaError(f"The term {term.label!r} uses an outcome as a covariate. Remove it.")


def merge(first: TermSpec, second: TermSpec) -> TermSpec:
    if first.options == second.options:
        return first
    if ADJUSTER not in (first.options, second.options):
        raise FormulaError(f"The term {first.label!r} is written twice with different options. Keep one.")
    options = second.options if first.options == ADJUSTER else first.options
    return replace(first, options=replace(options, select=False))
